"""The stage of a finished shield: it filters through that shield's guard, remembers the steps, and refits."""

import warnings
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array, as_count
from safe_shield.core.errors import InfeasibleError, ShieldWarning
from safe_shield.core.excess import is_outside, well_inside
from safe_shield.data.transitions import Transitions
from safe_shield.learning import refit
from safe_shield.learning.limits import as_plan, changed_limits
from safe_shield.learning.memory import Memory
from safe_shield.runtime.codes import CHANGED, REJECTED, UNCERTIFIED, bits, union
from safe_shield.runtime.fail_safe import matches
from safe_shield.runtime.guard import Guard, Past
from safe_shield.runtime.screen import Screen
from safe_shield.runtime.shield import Shield
from safe_shield.supervision.alarm import CeilingAlarm, PromiseAlarm
from safe_shield.supervision.constraints import Check
from safe_shield.supervision.evidence import EvidenceCounter
from safe_shield.supervision.price import USUAL_RULE
from safe_shield.supervision.stage import Options, Stage
from safe_shield.supervision.step import Step


class ShieldStage(Stage):
    """Runs a polytope or a plan, or in a loop a frozen critic.

    Attributes:
        attempts: the fits that have spent their share of the confidence.
        stored_at_alarm: how many steps the memory had taken when the alarm fired.
    """

    guard: Guard
    screen: Screen
    price_rule = USUAL_RULE

    def __init__(self, shield: Shield, options: Options) -> None:
        request = shield.certificate.request
        self._options = options
        self._use(shield, shield.engine.guard(options.count))
        self._renew_alarm()
        self.memory = Memory(options.memory, options.count, self.guard.states.shape[1], shield.action_set.dim)
        self.attempts = request.refit + request.refits_tried
        self.stored_at_alarm = 0
        self.saturated: Array | None = None
        self._width = shield.safe_set.dim + len(shield.certificate.disturbance_names)
        # Whether the plant has just started, or got the fail-safe action.
        self._undriven = np.ones(options.count, bool)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """A kernel's tables may be those of an earlier release, so the guard is built anew."""
        vars(self).update(stored)
        guard = self.shield.engine.guard(self._options.count)
        guard.restore(vars(self.guard))
        self.guard = self.screen.guard = guard
        self._count_evidence()

    @property
    def shield(self) -> Shield:
        return self._shield

    @property
    def limits_pending(self) -> bool:
        return self.guard.limits_pending

    def risk(self) -> float | None:
        if self._evidence is not None:
            self._evidence.flush()
        return self.shield.usage.entered_in(self.shield.certificate).risk if self.promises else None

    def idle_action(self) -> Array:
        return self.shield.equilibrium_action

    def start(self, rows: Array, check: Check, previous: Array | None) -> Array:
        readings = check.readings[rows, : self._width]
        covered = self.screen.start(readings, rows, previous)
        self.memory.begin_episode(rows)
        self._undriven[rows] = True
        if self._evidence is not None:
            self._evidence.restart(rows)
        if check.saturated is not None:
            self.saturated = np.where(rows, check.saturated, False if self.saturated is None else self.saturated)
            covered = covered & ~check.saturated[rows]
        return np.asarray(covered & self.guard.limits.contains(readings[:, : self.guard.limits.dim]))

    def resume(self, states: Array, past: Past) -> Array:
        """Take over in the middle of episodes, and say whether the promise holds from there."""
        return self.guard.resume(self.shield.certificate.request.unwrap(states), past)

    def act(self, proposals: Array, out: Array, codes: Array, permitted: Array | None = None) -> None:
        self.screen.alarmed = self.alarm.fired
        if permitted is None:
            self.screen.act(proposals, out, codes, self._options.mode)
        else:
            self.screen.act(self._within(permitted, proposals), out, codes, self._options.mode)
            codes[:, 0] |= bits((out != proposals)[:, 0], CHANGED)
        if self.saturated is not None:
            codes[self.saturated] |= UNCERTIFIED
        if self._options.fail_safe is not None:
            self._let_fail_safe_pass(self._options.fail_safe, proposals, out, codes)

    def observe(self, step: Step, check: Check, actions: Array, codes: Array) -> None:
        readings = check.readings
        if step.rows is not None or readings.shape[1] != self._width:
            readings = readings[:, : self._width].copy()
            if step.rows is not None:  # A reset is no step of the plant, so it says nothing about the model.
                readings[~step.rows] = np.nan
        before = self.guard.states
        planless = codes[:, 0] & UNCERTIFIED > 0 if union(codes) & UNCERTIFIED else False
        self.screen.alarmed = self.alarm.fired
        self.screen.observe(actions, readings, codes)
        self.memory.add(before, actions, self.guard.states, step.rows)
        found = union(codes)
        if check.missing is not None or found & REJECTED:
            self.memory.begin_episode(~np.isfinite(self.guard.states).all(axis=1))
        if not self.alarm.fired:
            self.stored_at_alarm = self.memory.added
            if self._evidence is not None and check.clear and step.rows is None and found <= CHANGED:
                self._evidence.add_usual(readings)
            elif self._evidence is not None:
                explained = np.any([each for each in (self.saturated, self.excused) if each is not None], axis=0)
                self._evidence.add(readings, planless & ~explained, codes[:, 0])
        self._note_actions(actions)
        self.saturated = check.saturated

    def observe_run(self, states: Array, readings: Array, actions: Array) -> None:
        """Remember steps of a lone plant that the screen has taken as usual. `states` has one more row."""
        self.memory.add(states[:-1], actions, states[1:], None)
        self.stored_at_alarm = self.memory.added
        self._note_actions(actions[-1:])
        if self._evidence is not None:
            self._evidence.add_usual(readings)
            self._evidence.flush()

    def masks(self, *, only_safe_action: bool) -> Array:
        return self.guard.masks(only_safe_action=only_safe_action)

    def transitions(self) -> Transitions:
        data = refit.remembered(self.shield, self.memory, self.memory.count)
        polytope = self.shield.certificate.stateless
        return data if polytope is None or len(data) <= polytope.stacking.depth else polytope.stacking.stack(data)

    def set_limits(self, safe_set: Any, avoid: Any, awaited: Array | None) -> None:
        limits = changed_limits(self.guard.limits, safe_set, avoid, self.shield.certificate)
        shield = as_plan(self.shield)
        if shield is self.shield:
            self.guard.set_limits(limits)
            self._count_evidence()
            return
        states = self.guard.states
        guard = shield.engine.guard(len(states))
        covered = guard.resume(states, self.memory.past())
        codes = np.zeros((len(states), 1), np.uint8)
        if awaited is not None:  # The plants already have an action, so the plan must begin with it.
            guard.act(awaited.copy(), np.empty_like(awaited), codes, self._options.mode)
        if (self.shield.covers(states) & ~(covered & (codes[:, 0] == 0))).any():
            raise InfeasibleError(
                "Moving a polytope's limits hands the plant over to a plan, and none fits so near a limit. Try "
                "again further inside, where proposing NaN takes the plant, or learn the shield with "
                'method="plan".'
            )
        guard.set_limits(limits)
        self._use(shield, guard)

    def refit(self, recent: int | None, data: Transitions | None) -> refit.RefitResult:
        """Learn from the memory, and swap the new shield in if it is certified, better and holds the current state."""
        if self.limits_pending:
            return refit.RefitResult(False, "new limits are pending")
        old = self.shield.certificate
        discredited = self.alarm.fired
        count = self.memory.added - self.stored_at_alarm if discredited else self.memory.count
        count = count if recent is None else as_count(recent, "recent")
        self.attempts += 1
        usage = self.shield.usage
        usage.refits_tried = max(usage.refits_tried, self.attempts - old.request.refit)
        rows = refit.remembered(self.shield, self.memory, count)
        limits = self.guard.limits
        shield, result = refit.propose(
            self.shield, rows, data, self.attempts, discredited=discredited, limits_moved=limits != old.request.limits
        )
        if not result.swapped:
            return result
        try:
            engine = shield.engine if limits == shield.engine.limits else shield.engine.with_limits(limits)
        except InfeasibleError:
            return refit.RefitResult(False, "the new shield cannot keep the limits in force")
        states = self.guard.states
        guard = engine.guard(len(states))
        if not guard.resume(states, self.memory.past())[np.isfinite(states).all(axis=1)].all():
            return refit.RefitResult(False, "the new set does not hold the current state")
        self._use(shield, guard)
        if discredited or shield.certificate.risk != old.risk:
            self._renew_alarm()
        if discredited:
            self.memory.count = min(count, self.memory.count)
        for finding in shield.certificate.findings:
            if finding.kind not in {each.kind for each in old.findings}:
                warnings.warn(f"After a refit: {finding}", ShieldWarning, stacklevel=4)
        return result

    def _use(self, shield: Shield, guard: Guard) -> None:
        certificate = shield.certificate
        self._shield = shield
        self.guard = guard
        self.screen = Screen(shield.engine, guard)
        self.low = shield.engine.low
        self.high = shield.engine.high
        self.confidence = certificate.confidence
        self.sensors = certificate.request.sensors
        # No step of a doubtful shield is reported as certified, but the alarm still watches those within its set.
        self.promises = certificate.grade in ("proved", "measured")
        self.tracks = certificate.grade == "tracked"
        self._count_evidence()

    def _note_actions(self, actions: Array) -> None:
        if self._options.fail_safe is not None:
            self._undriven = matches(actions, self._options.fail_safe)

    def _count_evidence(self) -> None:
        measured = self.shield.certificate.grade == "measured"
        self._evidence = EvidenceCounter(self.shield, self.guard.limits, self._options.count) if measured else None

    def _renew_alarm(self) -> None:
        count = self._options.count
        certificate = self.shield.certificate
        if self.tracks:
            self.alarm = CeilingAlarm(count, certificate.request.risk)
        else:
            self.alarm = PromiseAlarm(count, certificate.risk, self.shield.engine.settling)

    def _within(self, permitted: Array, proposals: Array) -> Array:
        """Replace each proposal that the shield would change by the nearest that both it and the plant allow."""
        safe = self.masks(only_safe_action=False)
        levels = self.shield.action_set.bounds()[0] + np.arange(safe.shape[1])
        both = safe & permitted
        wanted = np.where(np.isfinite(proposals), proposals, self.shield.equilibrium_action)
        nearest = levels[np.where(both, np.abs(levels - wanted), np.inf).argmin(axis=1)]
        replaced = both.any(axis=1) & ~(safe & (levels == proposals)).any(axis=1)
        return np.where(replaced[:, None], nearest[:, None], proposals)

    def _let_fail_safe_pass(self, fail_safe: Array, proposals: Array, out: Array, codes: Array) -> None:
        """Give the fail-safe action to each plant that asks for it and would rest under it, whatever the log has shown.

        Where the promise holds, the shield must have changed it only to keep to the logged actions, away from any
        limit. Elsewhere the plant must have just started or have had it already, so that no recovery is broken off.
        """
        self.excused = None
        if self.tracks or not union(codes) & CHANGED or not (asked := matches(proposals, fail_safe)).any():
            return
        asked &= ~matches(out, fail_safe) & self.screen.rests(np.tile(fail_safe, (len(asked), 1)))
        if not asked.any():
            return
        near = is_outside(well_inside(self.guard.limits, self.shield.engine.view()), self.screen.readings)
        only_clipped = matches(out, np.clip(fail_safe, self.low, self.high))
        self.excused = asked & np.where(codes[:, 0] & UNCERTIFIED > 0, self._undriven, only_clipped & ~near)
        out[self.excused] = proposals[self.excused]
        codes[self.excused] = UNCERTIFIED
