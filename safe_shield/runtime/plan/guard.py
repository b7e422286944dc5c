"""A plan shield at work on several plants: their memories, and the handover to new limits."""

from typing import Any, Protocol, Self

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import InfeasibleError
from safe_shield.core.obstacles import StateLimits
from safe_shield.runtime import misses
from safe_shield.runtime.codes import CHANGED, UNCERTIFIED, union
from safe_shield.runtime.guard import Guard, Past
from safe_shield.runtime.plan.tables import PlanTables

# The first entries of a plant's memory: whether a whole measurement has come, a plan is kept, and the last measurement
# was incomplete; for how many more steps the promise is off, and the filters are unsettled; and the factor by which
# errors have widened the tube.
KNOWN, HAS_PLAN, BLIND, DOUBT, UNSETTLED, WIDENING = range(6)


class Planner(Protocol):
    """What a guard needs of a `PlanEngine`."""

    tables: PlanTables
    limits: StateLimits
    low: Array
    high: Array
    replayed: int
    start: Any
    act: Any
    observe: Any
    misses: Any

    def with_limits(self, limits: StateLimits) -> Self: ...

    def set_previous(self, memory: Array, actions: Array) -> None: ...


class PlanGuard(Guard):
    """Its `states` are the last measurements, disturbances included."""

    def __init__(self, engine: Planner, count: int) -> None:
        self._engine = engine
        self.limits = engine.limits
        self.memory = np.zeros((count, engine.tables.memory_size))
        self.states = np.full((count, engine.tables.states + engine.tables.q), np.nan)
        # For each plant that still keeps older limits: their engine, and one for the old and new limits together.
        self._behind: dict[int, tuple[Planner, Planner]] = {}

    def set_limits(self, limits: StateLimits) -> None:
        new, rows = self._engine.with_limits(limits), range(len(self.states))
        try:
            bridges = {old: old.with_limits(old.limits & limits) for old in set(map(self._in_force, rows))}
        except InfeasibleError:
            raise InfeasibleError(
                "No plan can reach the new limits: the plant cannot rest anywhere within both them and those in "
                "force, which stay in force.",
                "Move the limits in steps that overlap.",
            ) from None
        self._behind = {row: (self._in_force(row), bridges[self._in_force(row)]) for row in rows}
        self._engine = new
        self.limits = new.limits
        self.limits_pending = bool(self._behind)

    def start(self, measurements: Array, rows: Any, previous: Array | None = None) -> Array:
        memory, covered = self.memory[rows], np.empty((len(measurements), 1), "B")
        measurements = np.ascontiguousarray(measurements)
        self._engine.start(memory, measurements, covered)
        for index, row in enumerate(np.arange(len(self.states))[rows] if self._behind else ()):
            if row not in self._behind or (covered[index] and self._within_new(measurements[index])):
                self._behind.pop(row, None)
            else:
                self._in_force(row).start(*(each[index : index + 1] for each in (memory, measurements, covered)))
                covered[index] = 0
        if previous is not None:
            self._engine.set_previous(memory, previous)
        self.memory[rows] = memory
        self.states = self.states.copy()
        self.states[rows] = measurements
        self.limits_pending = bool(self._behind)
        return covered[:, 0] > 0

    def act(self, proposals: Array, out: Array, codes: Array, mode: str) -> None:
        act = self._act_while_pending if self.limits_pending else self._engine.act
        if self._engine.tables.discrete:
            act(self.memory, proposals, levels := np.empty(out.shape), codes, False)
            out[...] = levels
        else:
            act(self.memory, proposals, out, codes, mode == "project")

    def observe(self, actions: Array, measurements: Array, codes: Array) -> int:
        self.states = measurements
        if not self.limits_pending:
            return self._engine.observe(self.memory, actions, measurements, codes)
        added = np.zeros_like(codes)
        for row in range(len(self.memory)):
            self._in_force(row).observe(*(each[row : row + 1] for each in (self.memory, actions, measurements, added)))
        codes |= added
        return union(added)

    def misses(self, actions: Array, measurements: Array) -> Array:
        found = np.empty((len(actions), misses.COLUMNS))
        self._engine.misses(self.memory, actions, measurements, found)
        return found

    def coast(self, actions: Array) -> None:
        memory = self.memory
        unsettled = np.maximum(memory[:, UNSETTLED] - 1, 0)
        missing = np.full((len(memory), self.states.shape[1]), np.nan)
        self._engine.observe(memory, actions, missing, np.zeros((len(memory), 1), "B"))
        memory[:, UNSETTLED] = unsettled
        memory[:, [BLIND, DOUBT]] = 0
        memory[:, self._engine.tables.memory["standoff"]] = 0

    def points(self, actions: Array) -> Array:
        """Return the model's points, if the plants now get these actions."""
        t = self._engine.tables
        points = self.memory[:, t.memory["now"]].copy()
        points[:, t.n : t.n + t.m] = t.to_inputs(actions)
        return points

    def masks(self, *, only_safe_action: bool) -> Array:
        if not self._engine.tables.discrete or len(self._engine.low) > 1:
            raise TypeError("action_masks needs a shield learned for a Discrete action space")
        levels = np.arange(self._engine.low[0], self._engine.high[0] + 1)
        passing = np.zeros((len(self.memory), len(levels)), bool)
        if not only_safe_action:
            passing = self._rehearse(levels)[1] & CHANGED == 0
        if (stuck := ~passing.any(axis=1, keepdims=True)).any():
            passing |= stuck & (self._rehearse(np.array([np.nan]))[0] == levels)
        return passing

    def resume(self, states: Array, past: Past) -> Array:
        codes = np.zeros((1, 1), "B")
        for row, (earlier, actions) in enumerate(past):
            first, memory = max(len(actions) - self._engine.replayed, 0), self.memory[row : row + 1]
            measurements = np.vstack([earlier[first:], states[row]])
            self._engine.start(memory, measurements[:1], codes)
            for action, measurement in zip(actions[first:], measurements[1:], strict=True):
                self._engine.observe(memory, action[None], measurement[None], codes)
        self.states = states
        unknown, codes = np.full((len(states), len(self._engine.low)), np.nan), np.empty((len(states), 1), "B")
        self._engine.act(self.memory.copy(), unknown, np.empty_like(unknown), codes, False)
        return codes[:, 0] & UNCERTIFIED == 0

    def restore(self, stored: dict[str, Any]) -> None:
        def rebuilt(engine: Planner) -> Planner:
            return own if engine.limits == own.limits else own.with_limits(engine.limits)

        own = self._engine
        self._engine = rebuilt(stored["_engine"])
        self._behind = {row: (rebuilt(old), rebuilt(bridge)) for row, (old, bridge) in stored["_behind"].items()}
        self.limits = self._engine.limits
        self.limits_pending = bool(self._behind)
        self.states = stored["states"]
        # The memories of all releases begin alike.
        memory = stored["memory" if "memory" in stored else "_memory"][:, : self.memory.shape[1]]
        self.memory[:, : memory.shape[1]] = memory

    def _in_force(self, row: int) -> Planner:
        return self._behind[row][0] if row in self._behind else self._engine

    def _within_new(self, measurement: Array) -> bool:
        return bool(self.limits.contains(measurement[: self.limits.safe_set.dim]))

    def _act_while_pending(self, memory: Array, proposals: Array, out: Array, codes: Array, project: bool) -> None:
        for row in range(len(memory)):
            parts = [each[row : row + 1] for each in (memory, proposals, out, codes)]
            if row not in self._behind:
                self._engine.act(*parts, project)
            elif self._hand_over(row, parts, project):
                del self._behind[row]
        self.limits_pending = bool(self._behind)

    def _hand_over(self, row: int, parts: list[Array], project: bool) -> bool:
        """Act by the new limits if a plan fits them. Otherwise head for them, as far as the old limits let.

        The promise is about the limits as last stated, so it does not cover the way there.
        """
        memory, proposal, out, code = parts
        (old, bridge), fresh = self._behind[row], memory.copy()
        fresh[:, HAS_PLAN] = 0
        self._engine.act(trial := fresh.copy(), proposal, out, code, project)
        if not code.item() & UNCERTIFIED and self._within_new(self.states[row]):
            memory[...] = trial
            return True
        bridge.act(fresh, np.full(proposal.shape, np.nan), out, code, False)
        old.act(memory, out.copy(), out, code, not self._engine.tables.discrete)
        code[...] = UNCERTIFIED | CHANGED * int((out != proposal).any())
        return False

    def _rehearse(self, proposals: Array) -> tuple[Array, Array]:
        """Return each plant's action and code for each proposal of one input, and remember nothing of it."""
        count, each = len(self.memory), len(proposals)
        tried, codes = np.tile(proposals, count)[:, None], np.empty((count * each, 1), "B")
        memory, out = np.repeat(self.memory, each, axis=0), np.empty_like(tried)
        self._engine.act(memory.copy(), tried, out, codes, False)
        for index in (index for index in range(count * each) if index // each in self._behind):
            self._hand_over(index // each, [part[index : index + 1] for part in (memory, tried, out, codes)], False)
        return out.reshape(count, -1), codes.reshape(count, -1)
