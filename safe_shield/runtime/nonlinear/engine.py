"""The engine of a plan shield with a nonlinear model."""

from dataclasses import replace
from functools import partial

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.obstacles import StateLimits
from safe_shield.proof.nonlinear_certificate import NonlinearCertificate
from safe_shield.runtime import compiled
from safe_shield.runtime.fences import check_modelled, no_equilibrium
from safe_shield.runtime.nonlinear.ends import find_levels, plan_lengths
from safe_shield.runtime.nonlinear.rehearsal import failure_rate
from safe_shield.runtime.nonlinear.tables import lay_out
from safe_shield.runtime.plan_guard import MEMORY_SCALARS, Planning
from safe_shield.runtime.screen import SCREEN_SIZE


class NonlinearEngine(Planning):
    """The tables of a nonlinear certificate, bound to the compiled kernel."""

    discrete, replayed = False, 1

    def __init__(self, certificate: NonlinearCertificate, limits: StateLimits | None = None) -> None:
        if compiled.nonlinear is None:
            raise ImportError("A nonlinear shield needs the C kernels. Install a C compiler, and safe-shield again.")
        self._certificate, self.limits = certificate, limits or certificate.request.limits
        tables = lay_out(certificate, self.limits, local=limits is not None or bool(self.limits.avoid))
        self.tables = tables = replace(tables, levels=find_levels(tables))
        if not tables.levels.any():
            raise no_equilibrium(self.limits)
        self.low, self.high, self.has_memory = tables.action_low, tables.action_high, certificate.has_memory
        self.width = tables.states
        self.memory_size = MEMORY_SCALARS + 1 + tables.carried + tables.m + tables.actions + SCREEN_SIZE
        self.start, self.act, self.observe = (
            partial(getattr(compiled.nonlinear, name), tables.packed) for name in ("start", "act", "observe")
        )

    def with_limits(self, limits: StateLimits) -> "NonlinearEngine":
        certificate = self._certificate
        check_modelled(limits, certificate.request.safe_set, certificate.coordinates.observed, certificate.state_names)
        return NonlinearEngine(certificate, limits)

    def set_previous(self, memory: Array, actions: Array) -> None:
        t, first = self.tables, MEMORY_SCALARS + 1
        memory[:, -t.actions - SCREEN_SIZE : -SCREEN_SIZE] = actions
        if self.has_memory:
            memory[:, first + t.n : first + t.carried] = (actions - t.rest_action)[:, t.moved] / t.action_unit

    def resting_point(self) -> tuple[Array, Array]:
        """Return the state and the action of the first home that fits."""
        axes, home = self._certificate.coordinates, self.tables.homes[np.argmax(self.tables.levels > 0)]
        state = axes.observations(home[None], np.clip(0.0, *self.limits.safe_set.bounds()))[0]
        return state, np.clip(axes.action(home[-self.tables.m :]), self.low, self.high)

    def covers(self, states: Array) -> Array:
        """Say from which states a plan fits."""
        covered = np.empty((len(states), 1), "B")
        self.start(np.zeros((len(states), self.memory_size)), np.ascontiguousarray(states), covered)
        return covered[:, 0] > 0

    def lengths(self, states: Array) -> Array:
        """Return the length of the plan, or 0, from these scaled states."""
        return plan_lengths(self.tables, states)

    def failure_rate(self, starts: Array, error_shares: Array) -> float:
        """Return the share of certified steps, on the model, after which no plan fits."""
        return failure_rate(self._certificate, self, starts, error_shares)

    def plan_from(self, state: Array) -> Array:
        """Return the states through which a backup expects to pass from one that it covers, one per row."""
        t, axes = self.tables, self._certificate.coordinates
        length = plan_lengths(t, axes.states(state[None]), paths=(path := np.zeros((1, t.horizon * t.n))))[0]
        return np.vstack([state, axes.observations(path.reshape(-1, t.n)[: int(length)], state)])
