"""The engine of a plan shield with a linear model."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.obstacles import StateLimits
from safe_shield.proof.plan_certificate import PlanCertificate
from safe_shield.proof.plan_end import PlanEnd
from safe_shield.proof.tube import Tube
from safe_shield.runtime import compiled
from safe_shield.runtime.fences import check_modelled, no_equilibrium
from safe_shield.runtime.plan import numpy_kernel, numpy_rollout
from safe_shield.runtime.plan.homes import find_homes
from safe_shield.runtime.plan.tables import lay_out
from safe_shield.runtime.plan_guard import Planning

# A guard that takes over replays this many settling times of the past.
_REPLAYED = 3


class PlanEngine(Planning):
    """The tables of a plan certificate, bound to the compiled kernel or to NumPy's."""

    def __init__(
        self, certificate: PlanCertificate, tube: Tube, end: PlanEnd, limits: StateLimits | None = None
    ) -> None:
        self._certificate, self.tube, self._end = certificate, tube, end
        self.limits = limits or certificate.request.limits
        tables, box = lay_out(certificate, tube, end, self.limits), certificate.output_box()
        simple = limits is None and not self.limits.avoid
        homes = find_homes(tables, box - certificate.backup.centre[: tables.p], centre_will_do=simple)
        if not len(homes):
            raise no_equilibrium(self.limits)
        reach = 1.0 if self.limits.avoid else tables.reach
        self.tables = tables = replace(tables, home=homes, homes=len(homes), reach=reach)
        self.low, self.high, self.discrete = tables.action_low, tables.action_high, tables.discrete
        self.width, self.memory_size = tables.states + tables.q, numpy_kernel.memory_size(tables)
        self.has_memory, self.replayed = certificate.has_memory, _REPLAYED * tables.settling
        module, first = (numpy_kernel, tables) if compiled.plan is None else (compiled.plan, tables.packed)
        self.start, self.act, self.observe, self._probe = (
            partial(getattr(module, name), first) for name in ("start", "act", "observe", "probe")
        )

    def with_limits(self, limits: StateLimits) -> "PlanEngine":
        certificate = self._certificate
        check_modelled(limits, certificate.request.safe_set, list(certificate.signals.outputs), certificate.state_names)
        return PlanEngine(certificate, self.tube, self._end, limits)

    def set_previous(self, memory: Array, actions: Array) -> None:
        numpy_kernel.set_previous(self.tables, memory, actions)

    def resting_point(self) -> tuple[Array, Array]:
        """Return the state and the action of the most central equilibrium that fits."""
        t, state = self.tables, np.clip(0.0, *self.limits.safe_set.bounds())
        state[t.picks[: t.p]] = t.zero[: t.p] + t.unit[: t.p] * t.home[0, : t.p]
        action = t.rest_action.copy()
        action[t.moved] += t.action_unit * t.home[0, t.n : t.n + t.m]
        return state, np.clip(action, self.low, self.high)

    def covers(self, states: Array) -> Array:
        """Say from which states, at rest, a plan fits; with disturbances, at each corner of their range."""
        tables, outputs = self.tables, self._scaled(states)
        covered = np.asarray((np.abs(outputs) < 1e9).all(axis=1))
        for corner in itertools.product(*zip(-tables.half, tables.half, strict=True)):
            rows = np.flatnonzero(covered)
            covered[rows] = self.from_rest(np.hstack([outputs[rows], np.tile(corner, (len(rows), 1))])) > 0
        return covered

    def plan_from(self, state: Array) -> Array:
        """Return the states through which the backup expects to pass from one that it covers, one per row."""
        t, point = self.tables, np.pad(self._scaled(state[None]), ((0, 0), (0, self.tables.q)))
        plans = numpy_rollout.begin_plans(t, numpy_kernel.with_own_input(t, t.at_rest(point), 1.0), 1.0)
        path = np.tile(state, (int(self.from_rest(point)[0]) + 1, 1))
        for row in path[1:]:
            numpy_rollout.advance(t, plans)
            row[t.picks[: t.p]] = t.zero[: t.p] + t.unit[: t.p] * plans.point[0, : t.p]
        return path

    def from_rest(self, points: Array) -> Array:
        """Return the length of the plan, or 0, for plants at rest at these scaled outputs and disturbances."""
        lengths = self._lengths(self.tables.at_rest(points), self.tables.start_width, own=True)
        values = np.pad(points[:, : self.tables.p], ((0, 0), (0, self.tables.m)))
        return np.asarray(lengths * self.tables.fences.states_clear(values, np.zeros_like(values)))

    def from_motion(self, points: Array) -> Array:
        """Return the length of the plan, or 0, from these scaled regressors."""
        return self._lengths(points, 1.0, own=False)

    def _scaled(self, states: Array) -> Array:
        t = self.tables
        with np.errstate(over="ignore"):
            return np.asarray((states[:, t.picks[: t.p]] - t.zero[: t.p]) / t.unit[: t.p])

    def _lengths(self, points: Array, width: float, *, own: bool) -> Array:
        lengths = np.empty((len(points), 1))
        self._probe(np.ascontiguousarray(points), np.full(lengths.shape, width), lengths, own)
        return lengths[:, 0]
