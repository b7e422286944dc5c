"""The engine of a plan shield: a model's tables, bound to the one driver."""

import itertools
from functools import partial
from typing import Any, Generic, Self, TypeVar

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import UnanswerableError
from safe_shield.core.obstacles import StateLimits
from safe_shield.proof.plan.certificate import PlanCertificate
from safe_shield.runtime.engine import Engine
from safe_shield.runtime.plan.fences import check_modelled
from safe_shield.runtime.plan.guard import PlanGuard
from safe_shield.runtime.plan.tables import PlanTables

# A guard that takes over replays this many settling times of the past.
_REPLAYED = 3
# A scaled reading of this size is no state to start from, as in signals.h.
HUGE_READING = 1e9
_Certificate = TypeVar("_Certificate", bound=PlanCertificate)


class PlanEngine(Engine, Generic[_Certificate]):
    """`start`, `act`, `observe`, `misses` and `probe` are the kernel's, as `numpy_kernel.py` documents them.

    A model is a subclass that calls `bind`, and fills in the methods that raise `NotImplementedError`.
    """

    certificate: _Certificate

    def bind(self, tables: PlanTables) -> None:
        """Run these tables."""
        self.tables, self.low, self.high = tables, tables.action_low, tables.action_high
        self.replayed = max(_REPLAYED * tables.settling, tables.rated)
        self.settling = tables.settling
        kernel, packed = self.kernel()
        self.start = partial(kernel.start, packed)
        self.act = partial(kernel.act, packed)
        self.observe = partial(kernel.observe, packed)
        self.misses = partial(kernel.misses, packed)
        self.probe = partial(kernel.probe, packed)

    def kernel(self) -> tuple[Any, Any]:
        """Return the module of the kernel, and the tables as its functions take them."""
        raise NotImplementedError

    def rebuilt(self, limits: StateLimits) -> Self:
        """Return the same model and backups, laid out for other limits."""
        raise NotImplementedError

    def scaled(self, states: Array) -> Array:
        """Return the scaled outputs of rows of states."""
        raise NotImplementedError

    def from_rest(self, values: Array) -> Array:
        """Return the length of the plan, or 0, for plants at rest at these scaled outputs and disturbances."""
        raise NotImplementedError

    def predicted(self, points: Array) -> Array:
        """Return the states, in the user's units, that the model expects after these points."""
        raise NotImplementedError

    def plan_from(self, state: Array) -> Array:
        """Return the states through which a backup expects to pass from one that it covers, one per row."""
        raise NotImplementedError

    def with_limits(self, limits: StateLimits) -> Self:
        """Return an engine for other limits, whose memory has the same layout.

        Raises:
            InfeasibleError: if no plan could end within them.
        """
        certificate = self.certificate
        check_modelled(limits, certificate.request.safe_set, certificate.modelled, certificate.state_names)
        return self.rebuilt(limits)

    def guard(self, count: int) -> PlanGuard:
        """Return a guard for `count` plants."""
        return PlanGuard(self, count)

    def set_previous(self, memory: Array, actions: Array) -> None:
        """Say which actions the plants got before their start, so that rate limits count from there."""
        t = self.tables
        memory[:, t.memory["issued"]] = actions
        if t.rated:
            memory[:, t.memory["now"]][:, t.p : t.p + t.m] = t.to_inputs(actions)

    def covers(self, states: Array) -> Array:
        """Say from which states, at rest, a plan fits; with disturbances, at each corner of their range."""
        with np.errstate(over="ignore", invalid="ignore"):
            outputs = self.scaled(states)
        covered = np.asarray((np.abs(outputs) < HUGE_READING).all(axis=1))
        for corner in itertools.product(*zip(-self.tables.half, self.tables.half, strict=True)):
            rows = np.flatnonzero(covered)
            covered[rows] = self.from_rest(np.hstack([outputs[rows], np.tile(corner, (len(rows), 1))])) > 0
        return covered

    def apply(self, states: Array, proposals: Array, out: Array, codes: Array, mode: str) -> None:
        """Filter a batch with no plan kept from before."""
        self._guard_at(states).act(proposals, out, codes, mode)

    def masks(self, states: Array) -> Array:
        """Return which discrete actions pass unchanged with no plan kept from before."""
        return self._guard_at(states).masks(only_safe_action=False)

    def _resting_action(self, point: Array) -> Array:
        """Return the action of an equilibrium, which for discrete actions may lie between two."""
        t = self.tables
        return np.asarray(
            t.replaced(discrete=False).to_actions(point[None, t.n : t.n + t.m])[0].clip(self.low, self.high)
        )

    def _guard_at(self, states: Array) -> PlanGuard:
        if self.certificate.has_memory:
            raise UnanswerableError(
                "This plan shield remembers past steps, so one state does not settle its action. Run it in "
                "ShieldLoop(shield).step(measurement, action) or in a wrapper; covers(states) says where it may start."
            )
        guard = self.guard(len(states))
        guard.start(states, slice(None))
        return guard
