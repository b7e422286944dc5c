"""The engine and the guard of a polytope shield."""

from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import UnanswerableError
from safe_shield.core.obstacles import StateLimits
from safe_shield.proof.certificate import Certificate
from safe_shield.runtime.codes import UNCERTIFIED
from safe_shield.runtime.guard import Past
from safe_shield.runtime.polytope.continuous import ContinuousFilter
from safe_shield.runtime.polytope.discrete import DiscreteFilter
from safe_shield.runtime.polytope.recovery import Recovery
from safe_shield.runtime.polytope.tables import lay_out


class PolytopeEngine:
    """The tables of a polytope certificate, and the filter that reads them."""

    def __init__(self, certificate: Certificate) -> None:
        self.stacking, self.tables = certificate.stacking, lay_out(certificate)
        self.low, self.high, self.limits = self.tables.low, self.tables.high, certificate.request.limits
        request, recovery = certificate.request, Recovery(certificate, self.tables)
        self.recovery = recovery
        self.filter: ContinuousFilter | DiscreteFilter
        # By mode: calls that filter one plain state with no checks in Python.
        self.shortcuts: dict[str, Any] = {}
        if request.discrete:
            self.filter = DiscreteFilter(self.tables, recovery, *np.ravel(request.action_set.bounds()))
        else:
            self.filter = found = ContinuousFilter(self.tables, recovery)
            self.shortcuts = {"blend": found.blend, "project": found.project_one if found.projects else found.blend}

    def guard(self, count: int) -> "PolytopeGuard":
        """Return a guard for `count` plants."""
        return PolytopeGuard(self, count)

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


class PolytopeGuard:
    """The `Guard` of a polytope shield. All it remembers is the stacked history."""

    bridges_gaps = False
    limits_pending = False

    def __init__(self, engine: PolytopeEngine, count: int) -> None:
        self._engine, self._filter, self._stacking = engine, engine.filter, engine.stacking
        self.states = np.full((count, self._stacking.size), np.nan)
        self._guessed = np.zeros(count, int)  # Steps until the stacked history is all real.

    @property
    def limits(self) -> StateLimits:
        return self._engine.limits

    def set_limits(self, limits: StateLimits) -> None:
        raise UnanswerableError("A polytope is computed for one safe set, so a plan shield must take over first.")

    def allows(self, states: Array, rows: Any) -> Array:
        return np.asarray(self.limits.contains(states))

    def start(self, measurements: Array, rows: Any, previous: Array | None = None) -> Array:
        tables, depth = self._engine.tables, self._stacking.depth
        states = self._stacking.at_rest(measurements, tables.rest)
        self.states[rows], self._guessed[rows] = states, depth
        return tables.inside(states) & (not depth)

    def act(self, proposals: Array, out: Array, codes: Array, mode: str) -> None:
        self._filter.apply(self.states, proposals, out, codes, mode)
        if self._stacking.depth:
            codes[self._guessed > 0] |= UNCERTIFIED

    def observe(self, actions: Array, measurements: Array, codes: Array) -> Array | None:
        arrived = np.ascontiguousarray(self._stacking.advance(self.states, actions, measurements))
        self._filter.watch(self.states, actions, arrived, codes)
        self.states = arrived
        if not self._stacking.depth:
            return None
        self._guessed -= 1
        return self._guessed < 0

    def masks(self, *, only_safe_action: bool) -> Array:
        if only_safe_action and isinstance(self._filter, DiscreteFilter):
            out = np.empty((len(self.states), 1))
            self._filter.apply(self.states, np.full(out.shape, np.nan), out, np.empty(out.shape, "B"), "blend")
            return np.asarray(self._filter.levels == out)
        return self._engine.masks(self.states)

    def resume(self, states: Array, past: Past) -> Array:
        self.states = states
        self._guessed = self._stacking.depth - np.array([len(actions) for _, actions in past])
        return self._engine.tables.inside(states)
