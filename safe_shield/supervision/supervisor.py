"""A shield in the loop of one or many plants. Every wrapper is a thin layer over this."""

import warnings
from itertools import compress
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array, as_choice, as_count
from safe_shield.core.errors import AlarmError, InfeasibleError, ShieldWarning
from safe_shield.core.spaces import SetLike
from safe_shield.data.transitions import Transitions
from safe_shield.learning import refit
from safe_shield.learning.limits import as_plan, changed_limits
from safe_shield.learning.memory import Memory
from safe_shield.runtime.codes import (
    CHANGED,
    COUNT,
    EXCEEDED,
    EXIT,
    FALLBACK,
    PERSISTED,
    REJECTED,
    UNCERTIFIED,
    VIOLATION,
)
from safe_shield.runtime.guard import Guard, Past
from safe_shield.runtime.shield import MODES, Shield
from safe_shield.supervision.alarm import Alarm
from safe_shield.supervision.readings import DoubtfulViolations, breaks_stated_limits
from safe_shield.supervision.report import RiskReport

DEFAULT_MEMORY = 20_000
_RESPONSES = {
    "warn": "Steps are flagged as uncertified until a refit succeeds.",
    "fallback": "The safe controller runs, and steps are flagged as uncertified, until a refit succeeds.",
    "raise": "Learn a new shield from recent data.",
}
_TOO_MANY_SURPRISES = (
    "the plant passes its margins far more often than the certified risk of {risk:.3g} allows, so it has changed or "
    "breaks an assumption."
)
_WILD_READINGS = (
    "readings that the plant cannot have produced have persisted, so a sensor has failed or the plant has changed. The "
    "shield has started afresh from them."
)
_SURPRISE = EXIT | EXCEEDED


class Supervisor:
    """Filters actions, tracks history and risk, sounds the alarm and refits, for `count` plants in step.

    Call `start` for each plant that begins an episode, then `act` and `observe` in turn.
    """

    stopping = ()  # It never asks for an early reset.
    _unchecked: int

    def __init__(
        self, shield: Shield, count: int, mode: str, on_alarm: str, refit_every: int | None, memory: int
    ) -> None:
        if not isinstance(shield, Shield):
            raise TypeError(f"shield must be a Shield, from learn_shield or Shield.load, got {type(shield).__name__}")
        self.mode = as_choice(mode, "mode", MODES)
        self._on_alarm = as_choice(on_alarm, "on_alarm", tuple(_RESPONSES))
        self._refit_every = 0 if refit_every is None else as_count(refit_every, "refit_every")
        self._use(shield, shield.engine.guard(count))
        self._memory = Memory(as_count(memory, "memory", 0), count, self.states.shape[1], shield.action_set.dim)
        if self._refit_every and not memory:
            raise ValueError("refit_every needs a memory of at least one transition")
        self.alarm = Alarm(shield.certificate.risk)
        self.codes = np.zeros((count, 1), np.uint8)
        self._actions = np.zeros((count, len(shield.equilibrium_action)))
        self._tally, self._awaited = [0] * COUNT, False
        self._steps = self._refits = self._alarm_step = 0
        request, self._next_refit = shield.certificate.request, self._refit_every
        self._attempts, self._stored_at_alarm = request.refit + request.refits_tried, 0
        self._seen = np.ones(count, bool)  # False while a plant's reading is saturated.
        self._doubtful_violations, self._doubtful_steps, self._alarm_cause = (
            DoubtfulViolations(),
            0,
            _TOO_MANY_SURPRISES,
        )

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """Go on from a pickle of any release. Its kernels' tables may be outdated, so the guard is built anew."""
        shield, count = stored["shield"], len(stored["codes"])
        Supervisor.__init__(self, shield, count, stored["mode"], stored["_on_alarm"], None, 0)
        if "_guard" in stored:
            self._guard.restore(vars(stored["_guard"]))
        else:  # Release 0.1 kept the states here.
            self._guard.restore(stored)
            stored["_memory"].upgrade(count)
            self._stored_at_alarm = stored["_memory"].added - (stored["_steps"] - stored["_alarm_step"])
        vars(self).update({name: stored[name] for name in vars(self).keys() & stored.keys() - {"_guard"}})
        self._tally = [*self._tally, *[0] * (COUNT - len(self._tally))]

    @property
    def states(self) -> Array:
        """The present state of each plant."""
        return self._guard.states

    @property
    def guard(self) -> Guard:
        """What filters the actions."""
        return self._guard

    @property
    def actions(self) -> Array:
        """The last action of each plant."""
        return self._actions

    def start(self, outputs: Array, rows: Any = slice(None), previous: Array | None = None) -> list[int]:
        """Begin an episode for the plants in `rows`, and return the code of each first state."""
        request, plants = self.shield.certificate.request, np.arange(len(self.codes))[rows].tolist()
        outputs = request.unwrap(np.asarray(outputs, dtype=np.float64))
        covered = self._guard.start(outputs, rows, previous) & (not self.alarm.fired)
        self._memory.begin_episode(rows)
        self._unsettle(len(plants))
        self._doubtful_violations.confirm(plants)
        self._awaited, self._seen[rows] = False, request.sees(outputs)
        codes: list[int] = (UNCERTIFIED * ~(covered & self._seen[rows]) | self.doubt).tolist()
        allowed = self._guard.limits.contains(outputs[:, : request.safe_set.dim])
        for index in range(len(plants)) if self.limits_pending else np.flatnonzero(~allowed):
            kept = self._guard.limits_in_force(plants[index])
            if not kept.contains(outputs[index, : kept.dim]):
                codes[index] |= UNCERTIFIED | VIOLATION * breaks_stated_limits(request, kept, outputs[index])
        return codes

    def resume(self, states: Array, past: Past) -> Array:
        """Take over in the middle of episodes, and say whether the promise holds from there."""
        return self._guard.resume(self.shield.certificate.request.unwrap(states), past)

    def idle_action(self) -> Array:
        """Return the action that stands for none."""
        return self.shield.equilibrium_action

    @property
    def limits_pending(self) -> bool:
        """Whether any plant still keeps limits that `set_limits` has replaced."""
        return self._guard.limits_pending

    def set_limits(self, safe_set: SetLike | None, avoid: Any) -> None:
        """Replace the safe set, the obstacles, or both."""
        limits = changed_limits(self._guard.limits, safe_set, avoid, self.shield.certificate)
        shield, guard = as_plan(self.shield), self._guard
        if shield is not self.shield:
            guard = shield.engine.guard(len(self.states))
            covered, codes = guard.resume(self.states, self._memory.past()), np.zeros_like(self.codes)
            if self._awaited:  # The plants already have an action, so the plan must begin with it.
                guard.act(self._actions.copy(), np.empty_like(self._actions), codes, self.mode)
            if (self.shield.covers(self.states) & ~(covered & (codes[:, 0] == 0))).any():
                raise InfeasibleError(
                    "Moving a polytope's limits hands the plant over to a plan, and none fits so near a limit. Try "
                    'again a few steps later, or learn the shield with method="plan".'
                )
        guard.set_limits(limits)
        self._use(shield, guard)

    def act(self, proposals: Array, dtype: Any, permitted: Array | None = None) -> Array:
        """Return the actions to apply, safe as `dtype`, and put what was done in `codes`.

        `permitted` masks the discrete actions that the plants themselves allow; a correction keeps to them if it can.
        """
        out, fired = np.empty(proposals.shape, dtype), self.alarm.fired
        if fired and self._on_alarm == "raise":
            self._respond()
        if fired and self._on_alarm == "fallback":
            proposals = np.full(proposals.shape, np.nan)
        self._guard.act(
            proposals if permitted is None else self._within(permitted, proposals), out, self.codes, self.mode
        )
        if permitted is not None:
            self.codes |= (out != proposals).astype(np.uint8) * CHANGED
        if fired:
            self.codes |= UNCERTIFIED
        if self._sensors is not None:
            self.codes[~self._seen] |= UNCERTIFIED
        self._actions[...], self._awaited = out, True
        return out

    def observe(self, outputs: Array, active: Array | None = None) -> list[int]:
        """Take the outputs that followed `act`, and return each step's code. Rows not `active` did not step.

        `outputs` must be a contiguous float64 array that the caller does not use again.
        """
        guard, sensors = self._guard, self._sensors
        if sensors is not None:
            outputs = sensors.unwrap(outputs)
            self._seen = ~sensors.saturated(outputs)
        if active is not None:  # A reset is no step of the plant, so it says nothing about the model.
            outputs[~active] = np.nan
        before = guard.states
        kept = guard.observe(self._actions, outputs, self.codes)
        return self.account(before, outputs, kept, active)

    def account(self, before: Array, outputs: Array, kept: Array | None, active: Array | None) -> list[int]:
        """Remember and count the step that the guard has just observed, and return its codes."""
        self._awaited, sensors = False, self._sensors
        if active is not None:
            kept = active if kept is None else kept & active
        self._memory.add(before, self._actions, self._guard.states, kept)
        codes: list[int] = self.codes.ravel().tolist()
        if kept is not None or sensors is not None or self._doubtful_violations.waiting:
            codes = [self._reviewed(row, code, outputs[row]) for row, code in enumerate(codes)]
        self._count(codes if active is None else list(compress(codes, active)))
        return [code | self.doubt for code in codes] if self.doubt else codes

    @property
    def can_batch(self) -> bool:
        """Whether a certified step with no surprise needs nothing but to be counted and remembered."""
        busy = self._sensors is not None or self._refit_every or self.alarm.fired or self._doubtful_violations.waiting
        return self.shield.engine.states_are_readings and not busy

    def account_for_uneventful(self, readings: Array, actions: Array, codes: list[int]) -> None:
        """Remember and count such steps of one plant. Its last action awaits its reading."""
        self._memory.add(readings[:-1], actions[:-1], readings[1:], None)
        self._actions[...], changed = actions[-1], sum(codes)
        self._tally[CHANGED] += changed
        self._tally[0] += len(codes) - changed
        self._steps += len(codes)
        self.alarm.add_quiet(len(codes))
        if self._settling is not None:
            self.shield.ledger.steps += max(len(codes) - self._unchecked, 0)
            self._unchecked = max(self._unchecked - len(codes), 0)

    def overrule(self, applied: Array) -> None:
        """Say that the plants got these actions, and not those of the last `act`."""
        differs = ~np.isclose(applied, self._actions, rtol=1e-6, atol=0).all(axis=1)
        self._actions[...] = applied
        self.codes[differs] |= UNCERTIFIED

    def masks(self) -> Array:
        """Return which discrete actions would pass unchanged."""
        return self._guard.masks(only_safe_action=self.alarm.fired and self._on_alarm == "fallback")

    def transitions(self) -> Transitions:
        """Return the remembered steps, with the applied actions."""
        data, polytope = (
            refit.remembered(self.shield, self._memory, self._memory.count),
            self.shield.certificate.stateless,
        )
        return data if polytope is None or len(data) <= polytope.stacking.depth else polytope.stacking.stack(data)

    def refit(self, recent: int | None = None, data: Transitions | None = None) -> refit.RefitResult:
        """Learn from the memory, and swap the new shield in if it is certified, better and holds the current state."""
        if self.limits_pending:
            return refit.RefitResult(False, "new limits are pending")
        fired, count = self.alarm.fired, self._memory.count
        if recent is not None:
            count = as_count(recent, "recent")
        elif fired:
            count = self._memory.added - self._stored_at_alarm
        self._attempts += 1
        ledger = self.shield.ledger
        ledger.refits_tried = max(ledger.refits_tried, self._attempts - self.shield.certificate.request.refit)
        known, risk = self.shield.certificate.findings, self.shield.certificate.risk
        rows = refit.remembered(self.shield, self._memory, count)
        moved = self._guard.limits != self.shield.certificate.request.limits
        shield, result = refit.propose(self.shield, rows, data, self._attempts, discredited=fired, limits_moved=moved)
        if result.swapped:
            try:
                guard = self._guard_for(shield)
            except InfeasibleError:
                return refit.RefitResult(False, "the new shield cannot keep the limits in force")
            if not guard.resume(self.states, self._memory.past())[np.isfinite(self.states).all(axis=1)].all():
                return refit.RefitResult(False, "the new set does not hold the current state")
            self._use(shield, guard)
            self._refits += 1
            if fired or shield.certificate.risk != risk:
                self.alarm = Alarm(shield.certificate.risk)
            if fired:
                self._memory.count = min(count, self._memory.count)
            for finding in self.shield.certificate.findings:
                if finding.kind not in {each.kind for each in known}:
                    warnings.warn(f"After a refit: {finding}", ShieldWarning, stacklevel=3)
        return result

    def refit_if_due(self) -> None:
        """Refit if the schedule says so."""
        if self._refit_every and self._steps >= self._next_refit:
            self._next_refit = self._steps + self._refit_every
            self.refit()

    def report(self) -> RiskReport:
        """Return the counts so far."""

        def total(bits: int, unless: int = 0) -> int:
            return sum(count for code, count in enumerate(self._tally) if code & bits and not code & unless)

        return RiskReport(
            steps=self._steps,
            violations=total(VIOLATION) + self._doubtful_violations.confirmed,
            interventions=total(CHANGED),
            uncertified_steps=total(UNCERTIFIED) + self._doubtful_steps,
            exits=total(EXIT, unless=UNCERTIFIED),
            surprises=total(_SURPRISE, unless=UNCERTIFIED),
            fallbacks=total(FALLBACK),
            refits=self._refits,
            alarm=self.alarm.fired,
            confidence=self.shield.certificate.confidence,
            rejected_readings=total(REJECTED),
            risk=None if self.doubt else self.shield.ledger.entered_in(self.shield.certificate).risk,
        )

    def _use(self, shield: Shield, guard: Guard) -> None:
        self.shield, self._guard, self._sensors = shield, guard, shield.certificate.request.sensors
        # No step of a doubtful shield is reported as certified, but the alarm still watches those within its set.
        self.doubt = UNCERTIFIED * (shield.certificate.grade == "doubtful")
        self._settling, self._unchecked = shield.engine.steps_before_evidence, 0

    def _reviewed(self, row: int, code: int, reading: Array) -> int:
        """Return a step's code without a violation that its reading does not bear out."""
        if not (code & (VIOLATION | REJECTED) or row in self._doubtful_violations.waiting):
            return code
        kept = self._guard.limits_in_force(row)
        if code & VIOLATION and not breaks_stated_limits(self.shield.certificate.request, kept, reading):
            code ^= VIOLATION
        if code & REJECTED:
            self._memory.begin_episode([row])
        return self._doubtful_violations.settle(row, code, reading, kept)

    def _guard_for(self, shield: Shield) -> Guard:
        """Return a guard that keeps the limits in force."""
        engine, limits = shield.engine, self._guard.limits
        if limits != shield.certificate.request.limits:
            engine = engine.with_limits(limits)
        return engine.guard(len(self.states))

    def _within(self, permitted: Array, proposals: Array) -> Array:
        """Replace each proposal that the shield would change by the nearest that both it and the plant allow."""
        safe = self.masks()
        levels, both = self.shield.action_set.bounds()[0] + np.arange(safe.shape[1]), safe & permitted
        wanted = np.where(np.isfinite(proposals), proposals, self.shield.equilibrium_action)
        nearest = levels[np.where(both, np.abs(levels - wanted), np.inf).argmin(axis=1)]
        replaced = both.any(axis=1) & ~(safe & (levels == proposals)).any(axis=1)
        return np.where(replaced[:, None], nearest[:, None], proposals)

    def _count(self, codes: list[int]) -> None:
        fired, cause = self.alarm.fired, _TOO_MANY_SURPRISES
        for code in codes:
            self._tally[code] += 1
            if code >= PERSISTED:
                self.alarm.fired, cause = True, _WILD_READINGS
            if not code & UNCERTIFIED:
                self.alarm.update(code & _SURPRISE > 0)
            if self._settling is not None:
                self._add_evidence(code)
        if self.doubt:
            self._doubtful_steps += sum(not code & UNCERTIFIED for code in codes)
        self._steps += len(codes)
        if self.alarm.fired and not fired:
            self._alarm_step, self._stored_at_alarm, self._alarm_cause = self._steps, self._memory.added, cause
            self._respond()

    def _add_evidence(self, code: int) -> None:
        """A step is evidence if it was certified, and the memory had settled so that its margins could be checked."""
        ledger = self.shield.ledger
        if code & (UNCERTIFIED | REJECTED):
            self._unsettle(1)
        elif self._unchecked and not code & _SURPRISE:
            self._unchecked -= 1
        else:
            ledger.steps += 1
            ledger.surprises += code & _SURPRISE > 0

    def _unsettle(self, plants: int) -> None:
        settling = self._settling or 0
        self._unchecked = min(self._unchecked + plants * settling, len(self.codes) * settling)

    def _respond(self) -> None:
        cause = self._alarm_cause.format(risk=self.shield.certificate.risk)
        message = f"Risk alarm at step {self._alarm_step:,}: {cause} {_RESPONSES[self._on_alarm]}"
        if self._on_alarm == "raise":
            raise AlarmError(message)
        warnings.warn(message, ShieldWarning, stacklevel=5)
