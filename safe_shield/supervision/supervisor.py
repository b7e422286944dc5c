"""A shield in the loop of one or many plants. Every wrapper is a thin layer over this."""

import math
import warnings
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array, as_choice, as_count
from safe_shield.core.errors import AlarmError, InfeasibleError, ShieldWarning
from safe_shield.core.spaces import SetLike
from safe_shield.data.transitions import Transitions
from safe_shield.learning import refit
from safe_shield.learning.limits import as_plan, changed_limits
from safe_shield.learning.memory import Memory
from safe_shield.runtime.codes import CHANGED, EXCEEDED, EXIT, FALLBACK, UNCERTIFIED, VIOLATION
from safe_shield.runtime.guard import Guard
from safe_shield.runtime.plan_guard import Planning
from safe_shield.runtime.shield import MODES, Shield
from safe_shield.supervision.alarm import Alarm
from safe_shield.supervision.report import RiskReport

DEFAULT_MEMORY = 20_000
_RESPONSES = {
    "warn": "Steps are flagged as uncertified until a refit succeeds.",
    "fallback": "The safe controller runs, and steps are flagged as uncertified, until a refit succeeds.",
    "raise": "Learn a new shield from recent data.",
}
_CODES = 64
_SURPRISE = EXIT | EXCEEDED


class Supervisor:
    """Filters actions, tracks history and risk, sounds the alarm and refits, for `count` plants in step.

    Call `start` for each plant that begins an episode, then `act` and `observe` in turn.
    """

    def __init__(
        self, shield: Shield, count: int, mode: str, on_alarm: str, refit_every: int | None, memory: int
    ) -> None:
        if not isinstance(shield, Shield):
            raise TypeError(f"shield must be a Shield, from learn_shield or Shield.load, got {type(shield).__name__}")
        self.shield, self.mode = shield, as_choice(mode, "mode", MODES)
        self._on_alarm = as_choice(on_alarm, "on_alarm", tuple(_RESPONSES))
        self._refit_every = 0 if refit_every is None else as_count(refit_every, "refit_every")
        self._guard: Guard = shield.engine.guard(count)
        self._memory = Memory(as_count(memory, "memory", 0), count, self.states.shape[1], shield.action_set.dim)
        if self._refit_every and not memory:
            raise ValueError("refit_every needs a memory of at least one transition")
        self.alarm = Alarm(shield.certificate.risk)
        self.codes = np.zeros((count, 1), np.uint8)
        self._actions = np.zeros((count, len(shield.equilibrium_action)))
        self._tally, self._awaited = [0] * _CODES, False
        self._steps = self._refits = self._alarm_step = 0
        request, self._next_refit = shield.certificate.request, self._refit_every
        self._attempts, self._stored_at_alarm = request.refit + request.refits_tried, 0

    @property
    def states(self) -> Array:
        """The present state of each plant."""
        return self._guard.states

    def start(self, outputs: Array, rows: Any = slice(None), previous: Array | None = None) -> list[int]:
        """Begin an episode for the plants in `rows`, and return the code of each first state."""
        covered = self._guard.start(np.asarray(outputs, dtype=np.float64), rows, previous) & (not self.alarm.fired)
        self._memory.begin_episode(rows)
        self._awaited = False
        allowed = self._guard.allows(outputs[:, : self.shield.safe_set.dim], rows)
        codes: list[int] = (UNCERTIFIED * ~(covered & allowed) | VIOLATION * ~allowed).tolist()
        return codes

    @property
    def limits_pending(self) -> bool:
        """Whether any plant still keeps limits that `set_limits` has replaced."""
        return self._guard.limits_pending

    def set_limits(self, safe_set: SetLike | None, avoid: Any) -> None:
        """Replace the safe set, the obstacles, or both."""
        limits = changed_limits(self._guard.limits, safe_set, avoid, self.shield.certificate.state_names)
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
        self.shield, self._guard = shield, guard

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
        self._actions[...], self._awaited = out, True
        return out

    def observe(self, outputs: Array, active: Array | None = None) -> list[int]:
        """Take the outputs that followed `act`, and return each step's code. Rows not `active` did not step.

        `outputs` must be a contiguous float64 array that the caller does not use again.
        """
        guard, self._awaited = self._guard, False
        before = guard.states
        kept = guard.observe(self._actions, outputs, self.codes)
        if active is not None:
            kept = active if kept is None else kept & active
        self._memory.add(before, self._actions, guard.states, kept)
        codes: list[int] = self.codes.ravel().tolist()
        self._count(codes if active is None else self.codes[active, 0].tolist())
        return codes

    def follows_on(self, outputs: Array) -> bool:
        """Say whether `observe` can take these outputs. If not, the episode must start anew."""
        return self._guard.bridges_gaps or math.isfinite(outputs.sum() + self._guard.states.sum())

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
        return refit.remembered(self.shield, self._memory, self._memory.count)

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
        shield, result = refit.propose(self.shield, rows, data, self._attempts, discredited=fired)
        if result.swapped:
            try:
                guard = self._guard_for(shield)
            except InfeasibleError:
                return refit.RefitResult(False, "the new shield cannot keep the limits in force")
            if not guard.resume(self.states, self._memory.past())[np.isfinite(self.states).all(axis=1)].all():
                return refit.RefitResult(False, "the new set does not hold the current state")
            self.shield, self._guard = shield, guard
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
            violations=total(VIOLATION),
            interventions=total(CHANGED),
            uncertified_steps=total(UNCERTIFIED),
            exits=total(EXIT, unless=UNCERTIFIED),
            surprises=total(_SURPRISE, unless=UNCERTIFIED),
            fallbacks=total(FALLBACK),
            refits=self._refits,
            alarm=self.alarm.fired,
            confidence=self.shield.certificate.confidence,
        )

    def _guard_for(self, shield: Shield) -> Guard:
        """Return a guard that keeps the limits in force."""
        engine, limits = shield.engine, self._guard.limits
        if isinstance(engine, Planning) and limits != shield.certificate.request.limits:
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
        fired = self.alarm.fired
        for code in codes:
            self._tally[code] += 1
            if not code & UNCERTIFIED:
                self.alarm.update(code & _SURPRISE > 0)
        self._steps += len(codes)
        if self.alarm.fired and not fired:
            self._alarm_step, self._stored_at_alarm = self._steps, self._memory.added
            self._respond()

    def _respond(self) -> None:
        message = (
            f"Risk alarm at step {self._alarm_step:,}: the plant passes its margins far more often than the certified "
            f"risk of {self.shield.certificate.risk:.3g} allows, so it has changed or breaks an assumption. "
            f"{_RESPONSES[self._on_alarm]}"
        )
        if self._on_alarm == "raise":
            raise AlarmError(message)
        warnings.warn(message, ShieldWarning, stacklevel=5)
