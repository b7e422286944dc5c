"""All that lies between an env and a stage. Every wrapper and loop is a thin layer over this."""

import warnings
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import AlarmError, ShieldWarning
from safe_shield.core.obstacles import as_obstacles
from safe_shield.core.sensors import NO_BOUND
from safe_shield.core.spaces import SetLike, as_polytope
from safe_shield.data.transitions import Transitions
from safe_shield.learning.refit import RefitResult
from safe_shield.runtime.codes import CHANGED, UNCERTIFIED, VIOLATION, bits, union
from safe_shield.runtime.fail_safe import matches
from safe_shield.runtime.shield import Shield
from safe_shield.supervision.constraints import Constraints
from safe_shield.supervision.ledger import Ledger
from safe_shield.supervision.price import Price
from safe_shield.supervision.report import RiskReport
from safe_shield.supervision.shield_stage import ShieldStage
from safe_shield.supervision.stage import Options, Stage
from safe_shield.supervision.step import Step

_UNTIL = "until a refit succeeds or you call clear_alarm()"
_RESPONSES = {
    "warn": f"Filtering goes on, and no step is certified, {_UNTIL}. To stop the plant here, pass fail_safe=.",
    "fallback": f"The safe controller runs, and no step is certified, {_UNTIL}.",
    "raise": "Check the plant and its sensors, and then call clear_alarm() or learn a new shield from recent data.",
}
# An action that differs from the shield's by more than this share was not the shield's.
_OVERRULED = 1e-6


class Core:
    """Asks the stage, applies the fail-safe, keeps the ledger and charges the price, for several plants in step.

    Call `start` for plants that begin an episode, then `act`, `observe` and `announce` in turn.

    Attributes:
        codes: a column with what is known of each plant's present step.
        actions: the last action of each plant.
        awaited: whether those still await their readings.
        withheld: `UNCERTIFIED` if the stage's word does not count, and else 0.
        next_refit: the step from which a scheduled refit is due.
    """

    def __init__(self, stage: Stage, constraints: Constraints, options: Options, price: Price | None = None) -> None:
        self.options = options
        self.price = price or Price()
        self.ledger = Ledger(constraints, options.count)
        self.codes = np.zeros((options.count, 1), np.uint8)
        self.actions = np.zeros((options.count, len(stage.low)))
        self.awaited = False
        self.refits = 0
        self.next_refit = options.refit_every or np.inf
        self.alarm_step: int | None = None  # Once the alarm has been announced.
        self._overruled: Array | None = None
        self._restated: Constraints | None = None
        self._adopt(stage)

    @classmethod
    def of(cls, shield: Shield, options: Options, price: Price | None = None) -> "Core":
        """Return the core of a finished shield, which judges by that shield's own limits."""
        certificate = shield.certificate
        joint_set = certificate.request.stated_joint_set
        constraints = Constraints.of_states(certificate.stated_limits, joint_set, complete=certificate.sees_all)
        return cls(ShieldStage(shield, options), constraints, options, price)

    def start(self, step: Step, previous: Array | None = None) -> Array:
        """Begin an episode for the plants of this step, and return a vector with the code of each first state."""
        if self._restated is not None:
            self._restate(self._restated)
        rows = np.ones(len(self.codes), bool) if step.rows is None else step.rows
        check = self.ledger.start(step, rows)
        covered = np.zeros(len(rows), bool)
        covered[rows] = self.stage.start(rows, check, previous) & (not self.stage.alarm.fired)
        self.stage.alarm.restart(rows)
        self.awaited = False
        self._overruled = None
        outside = check.outside()
        return bits(~covered | outside, UNCERTIFIED) | bits(outside, VIOLATION) | self.withheld

    def act(self, proposals: Array, dtype: Any, permitted: Array | None = None) -> Array:
        """Return the actions to apply, safe as `dtype`, and put what was done in `codes`."""
        if self._restated is not None:
            self._restate(self._restated)
        if (successor := self.stage.successor()) is not None:
            self._adopt(successor)
        if self.ledger.steps >= self.next_refit:
            self.next_refit = self.ledger.steps + (self.options.refit_every or 0)
            self.refit()
        out = np.empty(proposals.shape, dtype)
        if self.stage.alarm.fired:
            self._act_in_alarm(proposals, out, permitted)
        else:
            self.stage.act(proposals, out, self.codes, permitted)
        self.actions[...] = out
        self.awaited = True
        return out

    def overrule(self, applied: Array) -> None:
        """Say that the plants got these actions, and not those of the last `act`."""
        same = np.abs(applied - self.actions) <= _OVERRULED * np.abs(self.actions)
        self._overruled = np.asarray(~same.all(axis=1))
        self.actions[...] = applied

    def observe(self, step: Step) -> Array:
        """Take what followed `act`, and return a vector with each step's code."""
        stage = self.stage
        if not self.awaited:  # An `AlarmError` came in place of the action.
            self.codes[...] = UNCERTIFIED
        check = self.ledger.measure(step, self.actions)
        stage.observe(step, check, self.actions, self.codes)
        codes = self.codes[:, 0]
        excused = stage.excused
        if self._overruled is not None:
            codes |= bits(self._overruled, UNCERTIFIED)
            excused = self._overruled if excused is None else excused | self._overruled
            self._overruled = None
        if step.rows is not None:
            codes[~step.rows] = 0
        self.ledger.record(step, check, codes)
        stage.alarm.hear(codes, step.rows, self.ledger.runs, check.missing, excused)
        self.awaited = False
        if self.price.adapts and self.options.learning and stage.price_rule is not None and not stage.alarm.fired:
            taken = slice(None) if step.rows is None else step.rows
            self.price.update(np.ravel(step.rewards)[taken], codes[taken] & CHANGED, stage.price_rule)
        return codes | self.withheld if self.withheld else codes.copy()

    def announce(self) -> None:
        """Warn, or raise `AlarmError`, if the last step fired the alarm."""
        if self.stage.alarm.fired and self.alarm_step is None:
            self.alarm_step = self.ledger.steps
            self._respond()

    def cut_short(self, step: Step) -> Array | None:
        """Say which episodes must end now, as a time limit would end them, if any."""
        if (rows := self.stage.stopping) is None or not self.options.may_reset:
            return None
        rows = rows & (True if step.ended is None else ~step.ended) & (True if step.rows is None else step.rows)
        return rows if rows.any() else None

    def charges(self, proposals: Array, codes: Array) -> Array | None:
        """Return the reward that each plant loses for its correction, or None if none does."""
        if not self.price.penalty or not union(codes) & CHANGED:
            return None
        return np.asarray(self.price.charges(proposals, self.actions) * (codes & CHANGED))

    def masks(self) -> Array:
        """Return which discrete actions would pass unchanged."""
        masks = self.stage.masks(only_safe_action=False)
        if not self.stage.alarm.fired:
            return masks
        if self.options.fail_safe is not None:
            levels = self.stage.shield.action_set.bounds()[0] + np.arange(masks.shape[1])
            return np.tile(levels == self.options.fail_safe, (len(masks), 1))
        return np.where(self._barred()[:, None], self.stage.masks(only_safe_action=True), masks)

    def set_limits(self, safe_set: SetLike | None, avoid: Any) -> None:
        """Replace the safe set, the obstacles, or both. The ledger judges every later action by them."""
        self.stage.set_limits(safe_set, avoid, self.actions if self.awaited else None)
        dim = self.stage.shield.safe_set.dim
        self._restated = (self._restated or self.ledger.constraints).restated(
            None if safe_set is None else as_polytope(safe_set, "safe_set", dim),
            None if avoid is None else as_obstacles(avoid, dim),
        )
        self._adopt(self.stage)

    def refit(self, recent: int | None = None, data: Transitions | None = None) -> RefitResult:
        """Let the stage learn a new shield. That ends an alarm."""
        if result := self.stage.refit(recent, data):
            self.refits += 1
            self._adopt(self.stage)
        return result

    def clear_alarm(self) -> None:
        """End an alarm, and forget what led up to it."""
        self.stage.alarm.clear()
        self.ledger.runs[:] = 0
        self.alarm_step = None

    def report(self) -> RiskReport:
        """Return the counts so far."""
        stage = self.stage
        tally = self.ledger.tallies[0]
        tracked = stage.tracks and not self.ledger.constraints.blind
        return RiskReport(
            **self.ledger.totals(),
            refits=self.refits,
            alarm=stage.alarm.fired,
            alarm_cause=stage.alarm.cause,
            confidence=stage.confidence,
            tracked_bound=tally.bound(stage.confidence) if tracked else None,
            recent_steps=tally.recent_steps * tracked,
            risk=stage.risk(),
            certifying=self.ledger.certifying and not stage.limits_pending and not stage.alarm.fired,
        )

    def _adopt(self, stage: Stage) -> None:
        """Run this stage from now on, or go on with it after its shield has changed."""
        sensors = stage.sensors
        distorts = sensors is not None and (sensors.period.any() or (np.abs(sensors.visible) < NO_BOUND).any())
        self.stage = stage
        self.withheld = 0 if stage.promises else UNCERTIFIED
        self.ledger.promised = stage.promises
        self.ledger.glitches = sensors is not None and sensors.glitches
        self.ledger.constraints.sensors = sensors if distorts else None
        self.ledger.tallies[1:] = [] if stage.tally is None else [stage.tally]
        self.alarm_step = self.alarm_step if stage.alarm.fired else None

    def _restate(self, constraints: Constraints) -> None:
        self.ledger.constraints = constraints
        self._restated = None
        self.stage.alarm.restart(~self.stage.alarm.barred)
        self._adopt(self.stage)

    def _barred(self) -> Array:
        return np.asarray(self.stage.alarm.barred | (self.options.on_alarm == "fallback"))

    def _act_in_alarm(self, proposals: Array, out: Array, permitted: Array | None) -> None:
        if self.options.on_alarm == "raise":
            self._respond()
        heeded = proposals.copy()
        heeded[self._barred()] = np.nan
        self.stage.act(heeded, out, self.codes, permitted)
        if (fail_safe := self.options.fail_safe) is not None:
            out[...] = np.where(matches(proposals, fail_safe)[:, None], proposals, fail_safe)
        self.codes[:, 0] &= 0xFF ^ CHANGED
        self.codes[:, 0] |= bits((out != proposals).any(axis=1), CHANGED) | UNCERTIFIED

    def _respond(self) -> None:
        response = _RESPONSES[self.options.on_alarm]
        if self.options.fail_safe is not None and self.options.on_alarm != "raise":
            response = f"The fail-safe action runs {_UNTIL}."
        message = f"Risk alarm at step {self.alarm_step or self.ledger.steps:,}: {self.stage.alarm.cause}. {response}"
        if self.options.on_alarm == "raise":
            raise AlarmError(message)
        warnings.warn(message, ShieldWarning, stacklevel=4)
