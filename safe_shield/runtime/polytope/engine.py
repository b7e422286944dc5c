"""The engine of a polytope shield."""

from functools import partial

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.limits import RANK_TOLERANCE
from safe_shield.core.polytope import Polytope
from safe_shield.data.history import chain_positions
from safe_shield.data.transitions import Transitions
from safe_shield.models.polytope.regression import residuals
from safe_shield.proof.polytope.certificate import Certificate
from safe_shield.runtime.codes import EXCEEDED
from safe_shield.runtime.engine import Engine, LogErrors, carry_errors, spread_over
from safe_shield.runtime.misses import gate_settings
from safe_shield.runtime.polytope.continuous import ContinuousFilter
from safe_shield.runtime.polytope.discrete import DiscreteFilter
from safe_shield.runtime.polytope.guard import Gates, PolytopeGuard
from safe_shield.runtime.polytope.recovery import Recovery
from safe_shield.runtime.polytope.tables import lay_out

# A log is watched in chunks of so many rows, which bounds the memory that NumPy's kernel takes.
_CHUNK = 2000


class PolytopeEngine(Engine):
    """The tables of a polytope certificate, and the filter that reads them."""

    certificate: Certificate

    def __init__(self, certificate: Certificate) -> None:
        self.certificate = certificate
        self.stacking, self.tables = certificate.stacking, lay_out(certificate)
        self.low, self.high, self.limits = self.tables.low, self.tables.high, certificate.request.limits
        request, recovery = certificate.request, Recovery(certificate, self.tables)
        self.recovery, outputs = recovery, self.stacking.outputs
        factor, floor = gate_settings(certificate, gaussian=certificate.uncertainty.kind == "gaussian")
        margins = certificate.disturbance(len(certificate.facets)).margins(np.eye(certificate.frame.n)[:outputs])
        self.gates = Gates(np.maximum(factor * margins, floor), certificate.frame.scale[:outputs])
        self.settling = self.stacking.depth
        self.filter: ContinuousFilter | DiscreteFilter
        if request.discrete:
            self.filter = DiscreteFilter(self.tables, recovery, *np.ravel(request.action_set.bounds()))
        else:
            self.filter = found = ContinuousFilter(self.tables, recovery)
            self.shortcuts = {"blend": found.blend, "project": found.project_one if found.projects else found.blend}

    def guard(self, count: int) -> PolytopeGuard:
        """Return a guard for `count` plants."""
        return PolytopeGuard(self.filter, self.stacking, self.gates, self.limits, count)

    def resting_point(self) -> tuple[Array, Array]:
        """Return the equilibrium, stacked if there is history, and its action."""
        return self.tables.centre, self.tables.rest

    def view(self) -> Array:
        outputs = self.stacking.outputs
        return np.asarray(self.tables.centre[:outputs] + np.array([[-1.0], [1.0]]) * self.gates.half_ranges)

    def used_actions(self) -> Array:
        moves = self.tables.free.any(axis=1) | self.tables.gain.any(axis=1)
        return np.where(moves, super().used_actions(), self.tables.rest)

    def covers(self, states: Array) -> Array:
        """Say which states are certified; with history, for a plant that has rested there."""
        stacked = states.shape[1] == self.stacking.size
        return self.tables.inside(states if stacked else self.stacking.at_rest(states, self.tables.rest))

    def apply(self, states: Array, proposals: Array, out: Array, codes: Array, mode: str) -> None:
        """Filter a batch."""
        self.filter.apply(states, proposals, out, codes, mode)

    def masks(self, states: Array) -> Array:
        """Return which discrete actions pass unchanged at each state."""
        if not isinstance(self.filter, DiscreteFilter):
            raise TypeError("action_masks needs a shield learned for a Discrete action space")
        return self.filter.masks(states)[0]

    def linear_gain(self) -> Array:
        return self.tables.gain

    def certified_set(self) -> Polytope:
        return Polytope(self.tables.facets.T, 1 + self.tables.centre @ self.tables.facets)

    def allowed_actions(self, state: Array) -> Polytope | None:
        return Polytope(self.tables.on_action.T, self.tables.slack(state)) if self.covers(state[None])[0] else None

    def log_errors(self, log: Transitions) -> LogErrors:
        certificate = self.certificate
        frame, fit, limits, p = certificate.frame, certificate.fit, certificate.limits(), certificate.stacking.outputs
        data, settled = certificate.stacking.stack(log), chain_positions(log.starts) >= certificate.stacking.depth
        codes = np.zeros((len(data), 1), np.uint8)
        for start in range(0, len(data), _CHUNK):
            rows = slice(start, start + _CHUNK)
            arrays = (np.ascontiguousarray(array[rows]) for array in (data.states, data.actions, data.next_states))
            if self.filter.watch(*arrays, codes[rows]) < 0:
                raise TypeError("the kernel refused the log's arrays")
        points = frame.points(data.states, data.actions) - certificate.point
        covered = (points @ limits.rows.T <= limits.bounds + RANK_TOLERANCE).all(axis=1)
        covered &= (np.abs(points @ fit.held.T) <= 10 * RANK_TOLERANCE).all(axis=1)
        scale, errors = frame.scale[: frame.n], residuals(fit, frame, data) - certificate.uncertainty.centre
        return LogErrors(
            outputs=tuple(range(p)),
            residuals=(shown := spread_over(settled, (errors * scale)[:, :p], np.nan)),
            margins=certificate.disturbance(len(certificate.facets)).margins(np.eye(frame.n)[:p]) * scale[:p],
            covered=spread_over(settled, covered, False),
            exceeded=spread_over(settled, codes[:, 0] & EXCEEDED > 0, False),
            open_loop=partial(carry_errors, fit.A * scale[:, None] / scale, shown, log.starts),
            stretch_length=1,
        )
