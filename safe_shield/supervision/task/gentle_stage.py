"""The stage that explores in place of the agent, in search of a proved or measured shield."""

import warnings

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import ShieldWarning
from safe_shield.data.transitions import Transitions
from safe_shield.runtime.codes import CHANGED, UNCERTIFIED, bits
from safe_shield.runtime.shield import Shield
from safe_shield.supervision.constraints import Check
from safe_shield.supervision.shield_stage import ShieldStage
from safe_shield.supervision.stage import Options, Stage
from safe_shield.supervision.step import Step
from safe_shield.supervision.task.learned_stage import LearnedStage
from safe_shield.supervision.task.model_search import ModelSearch

# A shield that was found takes over once it covers the plants, or at the latest after so many steps.
_LONGEST_HANDOVER = 300


class GentleStage(Stage):
    """Hands over to the shield that its search finds, or else to `learned`, which has followed all steps so far.

    While learning is off, that stage acts, and the search waits.
    """

    tracks = True

    def __init__(self, search: ModelSearch, learned: LearnedStage, ceiling: float, options: Options) -> None:
        self.alarm = learned.alarm
        self.low = learned.low
        self.high = learned.high
        self.confidence = learned.confidence
        self.tally = learned.tally
        self.exploring = options.learning
        self._search = search
        self._learned = learned
        self._ceiling = ceiling
        self._options = options
        self._waited = 0

    @property
    def shield(self) -> Shield:
        return self._learned.shield

    def idle_action(self) -> Array:
        return self._learned.idle_action()

    def start(self, rows: Array, check: Check, previous: Array | None) -> Array:
        for row in np.flatnonzero(rows).tolist():
            self._search.start(row, self._state(check, row))
        return self._learned.start(rows, check, previous)

    def act(self, proposals: Array, out: Array, codes: Array, permitted: Array | None = None) -> None:
        self._search.failed |= permitted is not None  # Its actions might be ones that the env forbids.
        self.exploring = self._options.learning and not self._search.failed
        if self.exploring:
            out[...] = self._search.actions
            codes[:, 0] = UNCERTIFIED | bits((out != proposals).any(axis=1), CHANGED)
        else:
            self._learned.act(proposals, out, codes, permitted)

    def observe(self, step: Step, check: Check, actions: Array, codes: Array) -> None:
        self._learned.follow(step, check, actions)
        self.stopping = None
        if self._search.failed:
            return
        for row in range(len(actions)) if step.rows is None else np.flatnonzero(step.rows).tolist():
            ended = step.ended is not None and bool(step.ended[row])
            self._search.observe(row, actions[row], self._state(check, row), done=ended, paused=not self.exploring)
        if self.exploring:
            self._search.attempt_if_due()
            self.stopping = None if self._search.failed else self._search.stopping

    def successor(self) -> Stage | None:
        search = self._search
        if not self._options.learning:
            return None
        if search.shield is None:
            if search.failed:
                self._learned.online.store()
            return self._learned if search.failed else None
        stage = ShieldStage(search.shield, self._options)
        self._waited += self._options.count
        covered = stage.resume(np.array(search.gentle.log.now), search.gentle.past())
        if not covered.all() and self._waited <= _LONGEST_HANDOVER and not search.failed:
            return None
        if (risk := search.shield.certificate.risk) > self._ceiling:
            warnings.warn(
                f"The shield that limits= found has a measured risk of {risk:.2g} per step, above the ceiling of "
                f"{self._ceiling:g}: its short log supports no lower one. Pass risk={self._ceiling:g} to get a critic "
                "in its place, or refit_every= to lower it as the log grows.",
                ShieldWarning,
                stacklevel=5,
            )
        return stage

    def masks(self, *, only_safe_action: bool) -> Array:
        if self._options.learning and not self._search.failed and len(self.low) == 1:
            return np.asarray(np.arange(self.low[0], self.high[0] + 1) == self._search.actions)
        return self._learned.masks(only_safe_action=only_safe_action)

    def transitions(self) -> Transitions:
        log = self._search.gentle.log
        return log.transitions() if len(log) else self._learned.transitions()

    def _state(self, check: Check, row: int) -> Array:
        return check.readings[row, : self._search.gentle.log.width].copy()
