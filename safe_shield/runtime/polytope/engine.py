"""The engine of a polytope shield."""

from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.proof.certificate import Certificate
from safe_shield.runtime.polytope.continuous import ContinuousFilter
from safe_shield.runtime.polytope.discrete import DiscreteFilter
from safe_shield.runtime.polytope.guard import PolytopeGuard
from safe_shield.runtime.polytope.recovery import Recovery
from safe_shield.runtime.polytope.tables import lay_out
from safe_shield.runtime.screen import gate_settings


class PolytopeEngine:
    """The tables of a polytope certificate, and the filter that reads them."""

    def __init__(self, certificate: Certificate) -> None:
        self.stacking, self.tables = certificate.stacking, lay_out(certificate)
        self.low, self.high, self.limits = self.tables.low, self.tables.high, certificate.request.limits
        request, recovery = certificate.request, Recovery(certificate, self.tables)
        self.recovery, outputs = recovery, self.stacking.outputs
        factor, floor = gate_settings(certificate, gaussian=certificate.uncertainty.kind == "gaussian")
        margins = certificate.disturbance(len(certificate.facets)).margins(np.eye(certificate.frame.n)[:outputs])
        # A reading is wild if it misses its prediction by more than `gates` times `half_ranges`.
        self.gates, self.half_ranges = np.maximum(factor * margins, floor), certificate.frame.scale[:outputs]
        self.filter: ContinuousFilter | DiscreteFilter
        # By mode: calls that filter one plain state with no checks in Python.
        self.shortcuts: dict[str, Any] = {}
        if request.discrete:
            self.filter = DiscreteFilter(self.tables, recovery, *np.ravel(request.action_set.bounds()))
        else:
            self.filter = found = ContinuousFilter(self.tables, recovery)
            self.shortcuts = {"blend": found.blend, "project": found.project_one if found.projects else found.blend}

    def guard(self, count: int) -> PolytopeGuard:
        """Return a guard for `count` plants."""
        return PolytopeGuard(self, count)

    def resting_point(self) -> tuple[Array, Array]:
        """Return the equilibrium, stacked if there is history, and its action."""
        return self.tables.centre, self.tables.rest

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
