"""The engine and the guard of a plan shield."""

import itertools
from functools import partial
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import UnanswerableError
from safe_shield.proof.plan_certificate import PlanCertificate
from safe_shield.proof.plan_end import PlanEnd
from safe_shield.proof.tube import Tube
from safe_shield.runtime import compiled
from safe_shield.runtime.codes import CHANGED, UNCERTIFIED
from safe_shield.runtime.guard import Past
from safe_shield.runtime.plan import numpy_kernel
from safe_shield.runtime.plan.tables import lay_out

# A guard that takes over replays this many settling times of the past.
_REPLAYED = 3


class PlanEngine:
    """The tables of a plan certificate, bound to the compiled kernel or to NumPy's."""

    def __init__(self, certificate: PlanCertificate, tube: Tube, end: PlanEnd) -> None:
        self.tube, self.tables = tube, (tables := lay_out(certificate, tube, end))
        self.low, self.high = tables.action_low, tables.action_high
        self._has_memory = certificate.has_memory
        module, first = (numpy_kernel, tables) if compiled.plan is None else (compiled.plan, tables.packed)
        self.start, self.act, self.observe, self._probe = (
            partial(getattr(module, name), first) for name in ("start", "act", "observe", "probe")
        )

    def guard(self, count: int) -> "PlanGuard":
        """Return a guard for `count` plants."""
        return PlanGuard(self, count)

    def covers(self, states: Array) -> Array:
        """Say from which states, at rest, a plan fits; with disturbances, at each corner of their range."""
        tables = self.tables
        with np.errstate(over="ignore"):
            outputs = (states[:, tables.picks[: tables.p]] - tables.zero[: tables.p]) / tables.unit[: tables.p]
        covered = (np.abs(outputs) < 1e9).all(axis=1)
        for corner in itertools.product(*zip(-tables.half, tables.half, strict=True)):
            rows = np.flatnonzero(covered)
            covered[rows] = self.from_rest(np.hstack([outputs[rows], np.tile(corner, (len(rows), 1))])) > 0
        return covered

    def apply(self, states: Array, proposals: Array, out: Array, codes: Array, mode: str) -> None:
        """Filter a batch with no plan kept from before."""
        self._guard_at(states).act(proposals, out, codes, mode)

    def masks(self, states: Array) -> Array:
        """Return which discrete actions pass unchanged with no plan kept from before."""
        return self._guard_at(states).masks(only_safe_action=False)

    def _guard_at(self, states: Array) -> "PlanGuard":
        if self._has_memory:
            raise UnanswerableError(
                "This plan shield remembers past steps, so one state does not settle its action. Run it in "
                "ShieldLoop(shield).step(measurement, action) or in a wrapper; covers(states) says where it may start."
            )
        guard = self.guard(len(states))
        guard.start(states, slice(None))
        return guard

    def from_rest(self, points: Array) -> Array:
        """Return the length of the plan, or 0, for plants at rest at these scaled outputs and disturbances."""
        return self._lengths(self.tables.at_rest(points), self.tables.start_width, own=True)

    def from_motion(self, points: Array) -> Array:
        """Return the length of the plan, or 0, from these scaled regressors."""
        return self._lengths(points, 1.0, own=False)

    def _lengths(self, points: Array, width: float, *, own: bool) -> Array:
        lengths = np.empty((len(points), 1))
        self._probe(np.ascontiguousarray(points), np.full(lengths.shape, width), lengths, own)
        return lengths[:, 0]


class PlanGuard:
    """The `Guard` of a plan shield. Its `states` are the last measurements, disturbances included."""

    bridges_gaps = True

    def __init__(self, engine: PlanEngine, count: int) -> None:
        self._engine, tables = engine, engine.tables
        self._memory = np.zeros((count, numpy_kernel.memory_size(tables)))
        self._discrete = tables.discrete
        self.states = np.full((count, tables.states + tables.q), np.nan)

    @property
    def widening(self) -> Array:
        """The factor by which errors have widened each plant's tube."""
        return np.maximum(self._memory[:, numpy_kernel.WIDENING], 1.0)

    def start(self, measurements: Array, rows: Any) -> Array:
        memory, covered = self._memory[rows], np.empty((len(measurements), 1), "B")
        self._engine.start(memory, np.ascontiguousarray(measurements), covered)
        self._memory[rows], self.states[rows] = memory, measurements
        return covered[:, 0] > 0

    def act(self, proposals: Array, out: Array, codes: Array, mode: str) -> None:
        if self._discrete:
            self._engine.act(self._memory, proposals, levels := np.empty(out.shape), codes, False)
            out[...] = levels
        else:
            self._engine.act(self._memory, proposals, out, codes, mode == "project")

    def observe(self, actions: Array, measurements: Array, codes: Array) -> None:
        self._engine.observe(self._memory, actions, measurements, codes)
        self.states = measurements

    def masks(self, *, only_safe_action: bool) -> Array:
        if not self._discrete or len(self._engine.low) > 1:
            raise TypeError("action_masks needs a shield learned for a Discrete action space")
        levels = np.arange(self._engine.low[0], self._engine.high[0] + 1)
        if only_safe_action:
            return np.asarray(self._rehearse(np.array([np.nan]))[0] == levels)
        return self._rehearse(levels)[1] & CHANGED == 0

    def resume(self, states: Array, past: Past) -> Array:
        codes, recent = np.zeros((1, 1), "B"), _REPLAYED * self._engine.tables.settling
        for row, (earlier, actions) in enumerate(past):
            first, memory = max(len(actions) - recent, 0), self._memory[row : row + 1]
            measurements = np.vstack([earlier[first:], states[row]])
            self._engine.start(memory, measurements[:1], codes)
            for action, measurement in zip(actions[first:], measurements[1:], strict=True):
                self._engine.observe(memory, action[None], measurement[None], codes)
        self.states = states
        unknown, codes = np.full((len(states), len(self._engine.low)), np.nan), np.empty((len(states), 1), "B")
        self._engine.act(self._memory.copy(), unknown, np.empty_like(unknown), codes, False)
        return codes[:, 0] & UNCERTIFIED == 0

    def _rehearse(self, proposals: Array) -> tuple[Array, Array]:
        """Return each plant's action and code for each proposal of one input, and remember nothing of it."""
        count = len(self._memory)
        tried, codes = np.tile(proposals, count)[:, None], np.empty((count * len(proposals), 1), "B")
        self._engine.act(
            np.repeat(self._memory, len(proposals), axis=0), tried, out := np.empty_like(tried), codes, False
        )
        return out.reshape(count, -1), codes.reshape(count, -1)
