"""The engine of a plan shield with a linear model."""

from functools import partial
from typing import Any, Self

import numpy as np
from scipy.ndimage import maximum_filter1d

from safe_shield.core.arrays import Array
from safe_shield.core.limits import RANK_TOLERANCE
from safe_shield.core.obstacles import StateLimits
from safe_shield.data.history import chain_positions
from safe_shield.data.transitions import Transitions
from safe_shield.models.plan.measured_errors import checked_ages, correlation_time, plan_errors
from safe_shield.proof.plan.linear_certificate import LinearCertificate
from safe_shield.proof.plan.terminal_set import TerminalSet
from safe_shield.proof.plan.tube import Tube
from safe_shield.runtime import compiled
from safe_shield.runtime.engine import LogErrors, carry_errors, spread_over
from safe_shield.runtime.plan import numpy_kernel, numpy_rollout
from safe_shield.runtime.plan.engine import PlanEngine
from safe_shield.runtime.plan.fences import no_equilibrium
from safe_shield.runtime.plan.linear_tables import lay_out
from safe_shield.runtime.plan.refuges import find_refuges


class LinearEngine(PlanEngine[LinearCertificate]):
    """The tables of a linear certificate, bound to the compiled kernel or to NumPy's."""

    def __init__(
        self, certificate: LinearCertificate, tube: Tube, end: TerminalSet, limits: StateLimits | None = None
    ) -> None:
        self.certificate, self.tube, self.terminal_set = certificate, tube, end
        self.limits = limits or certificate.request.limits
        tables, box = lay_out(certificate, tube, end, self.limits), certificate.output_box()
        simple = limits is None and not self.limits.avoid
        refuges = find_refuges(tables, box - certificate.backup.centre[: tables.p], centre_will_do=simple)
        if not len(refuges):
            raise no_equilibrium(self.limits)
        tables = tables.replaced(
            refuges=refuges,
            refuge_count=len(refuges),
            reach=1.0 if self.limits.avoid else tables.reach,
        )
        self.bind(tables)

    def kernel(self) -> tuple[Any, Any]:
        return (numpy_kernel, self.tables) if compiled.plan is None else (compiled.plan, self.tables.packed)

    def rebuilt(self, limits: StateLimits) -> Self:
        return type(self)(self.certificate, self.tube, self.terminal_set, limits)

    def scaled(self, states: Array) -> Array:
        t = self.tables
        return np.asarray((states[:, t.picks[: t.p]] - t.zero[: t.p]) / t.unit[: t.p])

    def predicted(self, points: Array) -> Array:
        return self._states(numpy_rollout.predict(self.tables, points), self.resting_point()[0])

    def resting_point(self) -> tuple[Array, Array]:
        t = self.tables
        state = self._states(t.refuges, np.clip(0.0, *self.limits.safe_set.bounds()))[0]
        return state, self._resting_action(t.refuges[0])

    def view(self) -> Array:
        outputs = self.certificate.output_box() - self.certificate.backup.centre[: self.tables.p]
        return self._states(outputs, super().view())

    def plan_from(self, state: Array) -> Array:
        t, values = self.tables, np.pad(self.scaled(state[None]), ((0, 0), (0, self.tables.q)))
        plans = numpy_rollout.begin_plans(t, numpy_kernel.with_own_input(t, t.at_rest(values), 1.0), 1.0)
        path = [state]
        for _ in range(int(self.from_rest(values)[0])):
            numpy_rollout.advance(t, plans)
            path.append(self._states(plans.point, state)[0])
        return np.array(path)

    def from_rest(self, values: Array) -> Array:
        lengths = self._lengths(self.tables.at_rest(values), self.tables.start_width, own=True)
        signals = np.pad(values[:, : self.tables.p], ((0, 0), (0, self.tables.m)))
        return np.asarray(lengths * self.tables.fences.states_clear(signals, np.zeros_like(signals)))

    def from_motion(self, points: Array) -> Array:
        """Return the length of the plan, or 0, from these points."""
        return self._lengths(points, 1.0, own=False)

    def log_errors(self, data: Transitions) -> LogErrors:
        """Push the log's residuals through the backup's closed loop, as if a plan of each age had been followed."""
        certificate, tube, p = self.certificate, self.tube, self.tables.p
        model, signals, request = certificate.model, certificate.signals, certificate.request
        outputs, inputs, targets = signals.scaled(data)
        settled = chain_positions(data.starts) >= model.filters.settling
        regressors = model.filters.regressors(outputs, inputs, data.starts)[settled]
        errors, exceeded, length = model.residuals(regressors, targets[settled]), np.zeros(len(regressors), bool), 1
        allowed, leeway = data.actions.clip(self.low, self.high), RANK_TOLERANCE * (abs(self.low) + abs(self.high))
        covered = request.safe_set.contains(data.states) & request.action_set.contains(allowed) & settled
        covered &= (np.abs(allowed - data.actions) <= leeway).all(axis=1)
        covered &= (np.clip(outputs, *signals.trusted[:, :p]) == outputs).all(axis=1)
        if len(errors) > 1:
            excess = np.maximum(model.leverage(regressors) - tube.usual_leverage, 0.0)
            ages = checked_ages(len(tube.response))
            pushed = plan_errors(tube.loop.A, tube.loop.rows, errors * covered[settled, None], ages)
            for age, strayed in zip((*ages, len(tube.noise) - 1), pushed, strict=True):
                peak = maximum_filter1d(excess, age, origin=(age - 1) // 2, mode="constant")[:, None]
                exceeded |= (abs(strayed) > tube.noise[age] + tube.fixed[age] + peak * tube.by_peak[age]).any(axis=1)
            length = correlation_time(strayed) if certificate.measured is None else certificate.measured.stretch_length
        scale = signals.scale[model.filters.origins()[0][: model.filters.size]]
        open_loop = model.transition()[:, : len(scale)] * scale[:, None] / scale
        return LogErrors(
            outputs=signals.outputs,
            residuals=(shown := spread_over(settled, errors * scale[:p], np.nan)),
            margins=(tube.noise[1] + tube.fixed[1])[self.tables.own_rows[:p]] * scale[:p],
            covered=covered,
            exceeded=spread_over(settled, exceeded, False),
            open_loop=partial(carry_errors, open_loop, shown, data.starts),
            stretch_length=length,
        )

    def _states(self, points: Array, others: Array) -> Array:
        """Return the states that have the outputs of these points, and the values of `others` elsewhere."""
        t, states = self.tables, np.broadcast_to(others, (len(points), self.tables.states)).copy()
        states[:, t.picks[: t.p]] = t.zero[: t.p] + t.unit[: t.p] * points[:, : t.p]
        return states

    def _lengths(self, points: Array, width: float, *, own: bool) -> Array:
        lengths = np.empty((len(points), 1))
        self.probe(np.ascontiguousarray(points), np.full(lengths.shape, width), lengths, own)
        return lengths[:, 0]
