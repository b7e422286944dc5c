"""The stage of a critic, which may learn from each step."""

from copy import deepcopy

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.rates import Tally
from safe_shield.core.task_limits import TaskLimit
from safe_shield.data.transitions import Transitions
from safe_shield.design.critic.replay import GOES_ON, HIDDEN, TERMINATED
from safe_shield.models.critic.settings import YOUTH
from safe_shield.models.request import Request
from safe_shield.proof.critic.certificate import CriticCertificate
from safe_shield.runtime.critic.filter import resting_action
from safe_shield.runtime.critic.numpy_kernel import CODE, NOTES
from safe_shield.runtime.shield import Shield
from safe_shield.supervision.alarm import CeilingAlarm
from safe_shield.supervision.constraints import Check
from safe_shield.supervision.price import RULE_FOR_FALLS, USUAL_RULE, Price
from safe_shield.supervision.stage import DEFAULT_MEMORY, Options, Stage
from safe_shield.supervision.step import Step
from safe_shield.supervision.task.critic import Critic


class LearnedStage(Stage):
    """The `risk` of its request is the ceiling on the rate of violations."""

    tracks = True
    tally: Tally

    def __init__(
        self,
        limits: tuple[TaskLimit, ...],
        request: Request,
        saved: CriticCertificate | None,
        options: Options,
        price: Price,
        rng: np.random.Generator,
    ) -> None:
        self.critic = Critic(limits, request, saved, options.count, rng)
        self.alarm = CeilingAlarm(options.count, request.risk)
        self.low, self.high = request.action_set.bounds()
        self.confidence = request.confidence
        self.tally = Tally() if saved is None else deepcopy(saved.tally)
        self._options = options
        self._price = price
        self._runs = np.zeros(options.count, int)  # The violations in a row of this episode.
        self._notes = np.zeros((options.count, NOTES))
        self._snapshot: tuple[int, Shield] | None = None

    @property
    def shield(self) -> Shield:
        """A copy of what it has learned so far."""
        if self._snapshot is None or self._snapshot[0] != self.tally.steps:
            self._snapshot = self.tally.steps, Shield(self.critic.certificate(self.tally, self._price.multiplier))
        return self._snapshot[1]

    def idle_action(self) -> Array:
        return resting_action(self.low, self.high)

    def start(self, rows: Array, check: Check, previous: Array | None) -> Array:
        known = not np.isnan(check.excess[rows]).any()
        self.critic.fit_sizes(check.readings.shape[1], check.excess.shape[1] if known else self.critic.margins)
        self.critic.start(rows, check.readings[rows], self._excess(check)[rows] if known else np.nan)
        self._runs[rows] = 0
        self._snapshot = None
        return np.zeros(np.count_nonzero(rows), bool)

    def act(self, proposals: Array, out: Array, codes: Array, permitted: Array | None = None) -> None:
        self._notes = self.critic.act(proposals, out, permitted, learning=self._options.learning)
        codes[:, 0] = self._notes[:, CODE]

    def observe(self, step: Step, check: Check, actions: Array, codes: Array) -> None:
        self.follow(step, check, actions)
        self.stopping = None
        if self._options.learning:
            self.critic.learn_if_due()
            self._runs = (self._runs + 1) * (not check.clear and check.outside())
            if self._options.may_reset and (strayed := self.critic.strayed(self._runs)).any():
                self.stopping = strayed
            # The corrections of a young critic are not the agent's doing.
            settings = self.critic.settings
            self.price_rule = None if settings.age < YOUTH else RULE_FOR_FALLS if settings.falls else USUAL_RULE

    def follow(self, step: Step, check: Check, actions: Array) -> None:
        """Move on by a step, and keep it to learn from, whoever chose its actions."""
        if check.excess.shape[1] != self.critic.margins and not np.isnan(check.excess).all():
            self.critic.fit_sizes(check.readings.shape[1], check.excess.shape[1])
        excess = self._excess(check)
        if self._options.learning:
            facts = np.full((len(actions), 3), [False, GOES_ON, True])  # The event, the ending, and whether it stepped.
            if check.events is not None:
                facts[:, 0] = check.events
            if step.hidden is not None:
                facts[step.hidden, 1] = HIDDEN
            if step.terminated is not None:
                facts[step.terminated, 1] = TERMINATED
            if step.rows is not None:
                facts[:, 2] = step.rows
            self.critic.remember(actions.copy(), self._notes, check.readings, excess, facts)
        self.critic.advance(check.readings, excess)

    def masks(self, *, only_safe_action: bool) -> Array:
        return self.critic.masks()

    def transitions(self) -> Transitions:
        return Transitions(*self.critic.remembered(DEFAULT_MEMORY))

    def _excess(self, check: Check) -> Array:
        """Return at least one column. The critic knows all of a plant's margins, or none."""
        excess = check.excess
        if excess.shape[1] != self.critic.margins or not excess.size:
            return np.full((len(excess), self.critic.margins or 1), np.nan)
        return excess if check.clear else np.where(np.isnan(excess).any(axis=1, keepdims=True), np.nan, excess)
