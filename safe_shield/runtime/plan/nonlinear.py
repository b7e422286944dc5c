"""The engine of a plan shield whose model has nonlinear terms."""

from functools import partial
from typing import Any, Self

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.obstacles import StateLimits
from safe_shield.core.polytope import Polytope
from safe_shield.data.history import chain_positions
from safe_shield.data.transitions import Transitions
from safe_shield.models.plan.coordinates import wrap
from safe_shield.proof.plan.nonlinear_certificate import NonlinearCertificate
from safe_shield.runtime import compiled
from safe_shield.runtime.engine import LogErrors
from safe_shield.runtime.plan import inner_sets
from safe_shield.runtime.plan.engine import PlanEngine
from safe_shield.runtime.plan.fences import no_equilibrium
from safe_shield.runtime.plan.nonlinear_tables import lay_out
from safe_shield.runtime.plan.rehearsal import failure_rate
from safe_shield.runtime.plan.terminal_levels import find_levels, plan_lengths

# A reading lies on the circle of a (cos, sin) pair within this much of its squared radius, as in signals.h.
_OFF_THE_CIRCLE = 0.75
_VIEW_POINTS = 200


class NonlinearEngine(PlanEngine[NonlinearCertificate]):
    """The tables of a nonlinear certificate, bound to the compiled kernel."""

    def __init__(self, certificate: NonlinearCertificate, limits: StateLimits | None = None) -> None:
        if compiled.nonlinear is None:
            raise ImportError("A nonlinear shield needs the C kernels. Install a C compiler, and safe-shield again.")
        self.certificate, self.limits = certificate, limits or certificate.request.limits
        tables = lay_out(certificate, self.limits, local=limits is not None or bool(self.limits.avoid))
        levels = np.ones(tables.backup_count) if tables.stops else find_levels(tables, certificate.backups.spread)
        if not levels.any():
            raise no_equilibrium(self.limits)
        self.bind(tables.replaced(levels=levels))

    def kernel(self) -> tuple[Any, Any]:
        return compiled.nonlinear, self.tables.packed

    def rebuilt(self, limits: StateLimits) -> Self:
        return type(self)(self.certificate, limits)

    def scaled(self, states: Array) -> Array:
        axes = self.certificate.coordinates
        radii = states[:, np.array(axes.picks)[axes.pairs]] ** 2 + states[:, np.array(axes.sines)[axes.pairs]] ** 2
        return np.where((np.abs(radii - 1) < _OFF_THE_CIRCLE).all(axis=1, keepdims=True), axes.states(states), np.nan)

    def predicted(self, points: Array) -> Array:
        axes, model = self.certificate.coordinates, self.certificate.model
        ahead, spare = model.predict(model.regressors(points, self.tables.n)), np.array([[-1.0], [1.0]])
        return axes.observations(ahead.clip(*axes.trusted[:, : axes.n] + spare), self.resting_point()[0])

    def resting_point(self) -> tuple[Array, Array]:
        t, axes = self.tables, self.certificate.coordinates
        point = t.equilibria[np.argmax(t.levels > 0)]
        state = axes.observations(point[None], np.clip(0.0, *self.limits.safe_set.bounds()))[0]
        return state, self._resting_action(point)

    def view(self) -> Array:
        axes, box, view = self.certificate.coordinates, self.certificate.state_box(), super().view()
        states = axes.observations(np.linspace(box[0], box[1] - 1e-9, _VIEW_POINTS), view[0])
        view[:, axes.observed] = np.array([states.min(axis=0), states.max(axis=0)])[:, axes.observed]
        return view

    def moved_states(self, axes: tuple[int, ...], values: Array) -> Array:
        """A (cos, sin) pair stays on its circle."""
        points, own = super().moved_states(axes, values), self.certificate.coordinates
        for pair in np.column_stack([own.picks, own.sines])[own.pairs]:
            for moved, other in (pair, pair[::-1]):
                if moved in axes and other not in axes:
                    points[:, other] = np.copysign(
                        np.sqrt(np.maximum(1 - points[:, moved] ** 2, 0.0)), points[:, other]
                    )
        return points

    def at_rest(self, outputs: Array) -> Array:
        """Return the points of plants that rest at these scaled outputs, with the disturbances in the middle."""
        return self.tables.at_rest(np.pad(outputs, ((0, 0), (0, self.tables.q))))

    def from_rest(self, values: Array) -> Array:
        return self.from_motion(self.tables.at_rest(values))

    def from_motion(self, points: Array, manoeuvre: int | None = None) -> Array:
        """Return the length of the plan, or 0, from these points: of any, or of the first backup after a manoeuvre."""
        trials = None if manoeuvre is None else np.tile([0.0, 1.0, manoeuvre + 1], (len(points), 1))
        return plan_lengths(self.tables, points, trials)

    def failure_rate(self, starts: Array, error_shares: Array) -> float:
        """Return the share of certified steps, on the model, after which no plan fits."""
        return failure_rate(self, starts, error_shares)

    def plan_from(self, state: Array) -> Array:
        t, path = self.tables, np.zeros((1, self.tables.horizon * self.tables.p))
        length = plan_lengths(t, self.at_rest(self.scaled(state[None])), paths=path)[0]
        return np.vstack(
            [state, self.certificate.coordinates.observations(path.reshape(-1, t.p)[: int(length)], state)]
        )

    def linear_gain(self) -> Array:
        return inner_sets.linear_gain(self) if self._has_inner_sets else super().linear_gain()

    def certified_set(self) -> Polytope:
        return inner_sets.inner_polytope(self) if self._has_inner_sets else super().certified_set()

    def allowed_actions(self, state: Array) -> Polytope | None:
        return inner_sets.passing_box(self, state) if self.covers(state[None])[0] else None

    @property
    def _has_inner_sets(self) -> bool:
        return not self.certificate.has_memory and not self.tables.stops

    def log_errors(self, data: Transitions) -> LogErrors:
        """An angle that comes as a pair is shown by its cosine."""
        certificate = self.certificate
        axes, model, bounds, p = certificate.coordinates, certificate.model, certificate.errors, self.tables.p
        points, periodic = axes.regressors(data, certificate.request, model.filters), np.array(axes.periodic)
        ahead, settled = wrap(model.predict(points), periodic), chain_positions(data.starts) >= self.tables.settling
        errors = wrap(axes.states(data.next_states) - ahead, periodic)
        allowed, trusted = np.add(*bounds.at(points, ahead, model.leverage(points))), points[:, : len(axes.scale)]
        allowed += certificate.offset_bias(points)
        covered = (trusted.clip(*axes.trusted) == trusted).all(axis=1) & certificate.request.limits.contains(
            data.states
        )
        margins = np.median(allowed, axis=0) @ np.abs(bounds.directions) * axes.scale[:p]
        margins[axes.pairs] = np.nan
        residuals = (data.next_states - axes.observations(ahead, self.resting_point()[0]))[:, axes.picks]
        return LogErrors(
            outputs=axes.picks,
            residuals=np.where(settled[:, None], residuals, np.nan),
            margins=margins,
            covered=covered & settled,
            exceeded=(np.abs(errors @ bounds.directions.T) > allowed).any(axis=1) & settled,
            open_loop=partial(self._run_freely, data, points),
            stretch_length=bounds.stretch_length,
        )

    def _run_freely(self, data: Transitions, logged: Array, count: int, every: int) -> Array:
        axes, model, t = self.certificate.coordinates, self.certificate.model, self.tables
        points, ahead = logged[:count].copy(), np.zeros((len(logged[:count]), t.p))
        bounds = axes.trusted[:, : t.p] + np.outer([-1, 1], np.ptp(axes.trusted[:, : t.p], axis=0))
        for row, point in enumerate(points):
            if row % every and not data.starts[row]:
                point[: t.p] = ahead[row - 1].clip(*bounds)
                point[t.p + t.m + t.q :] = model.next_memory(points[row - 1], ahead[row - 1].clip(*bounds))
            ahead[row] = model.predict(point[None])[0]
        return (data.next_states[:count] - axes.observations(ahead, data.states[0]))[:, axes.picks]
