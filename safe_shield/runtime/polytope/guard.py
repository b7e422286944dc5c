"""A polytope shield at work on several plants."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import UnanswerableError
from safe_shield.core.obstacles import StateLimits
from safe_shield.data.history import Stacking
from safe_shield.runtime.codes import CHANGED, EXCEEDED, SURPRISE, UNCERTIFIED, bits
from safe_shield.runtime.guard import Guard, Past
from safe_shield.runtime.misses import weigh
from safe_shield.runtime.polytope.continuous import ContinuousFilter
from safe_shield.runtime.polytope.discrete import DiscreteFilter

# A plant's memory is its stacked state, the steps until that is all real, and whether its newest outputs are predicted.
_GUESSED, _BLIND, NOTES = -2, -1, 2


@dataclass(frozen=True, eq=False)
class Gates:
    """A reading has jumped if it misses its prediction by more than `shares` times `half_ranges`."""

    shares: Array
    half_ranges: Array


class PolytopeGuard(Guard):
    """It keeps the stacked history, and predicts it while readings are missing."""

    def __init__(
        self,
        filter: ContinuousFilter | DiscreteFilter,
        stacking: Stacking,
        gates: Gates,
        limits: StateLimits,
        count: int,
    ) -> None:
        self._filter = filter
        self._stacking = stacking
        self._gates = gates
        self.limits = limits
        self.states = np.full((count, stacking.size), np.nan)
        self.memory = np.pad(self.states, ((0, 0), (0, NOTES)))
        self._guessing = False  # Whether any plant's stacked state is not all real.

    def set_limits(self, limits: StateLimits) -> None:
        raise UnanswerableError("A polytope is computed for one safe set, so a plan shield must take over first.")

    def start(self, measurements: Array, rows: Any, previous: Array | None = None) -> Array:
        tables = self._filter.tables
        stacked = self._stacking.at_rest(measurements, tables.rest)
        self.memory[rows, :-NOTES] = stacked
        self.memory[rows, -NOTES:] = self._stacking.depth, 0
        self._note_guesses()
        return tables.inside(stacked) & (not self._stacking.depth)

    def act(self, proposals: Array, out: Array, codes: Array, mode: str) -> None:
        if not self._guessing:
            self._filter.apply(self._stacked(), proposals, out, codes, mode)
            return
        blind = self.memory[:, _BLIND] > 0
        heeded = proposals.copy()
        heeded[blind] = np.nan
        self._filter.apply(self._stacked(), heeded, out, codes, mode)
        codes[blind, 0] = bits((out != proposals)[blind].any(axis=1), CHANGED)
        codes[self.memory[:, _GUESSED] > 0] |= UNCERTIFIED

    def observe(self, actions: Array, measurements: Array, codes: Array) -> int:
        before = self._stacked()
        after = self._stacking.advance(before, actions, measurements)
        after = np.ascontiguousarray(after) if self._stacking.depth else after
        added = self._filter.watch(before, actions, after, codes)
        if added & EXCEEDED or self._guessing:  # A missing value passes the margins too.
            self._observe_with_gaps(before.copy(), actions, after, codes)
            return added | EXCEEDED
        self.memory[:, :-NOTES] = self.states = after
        return added

    def misses(self, actions: Array, measurements: Array) -> Array:
        centre = self._filter.tables.centre[: self._stacking.outputs]
        readings = np.where(np.isfinite(measurements), measurements, np.nan)
        with np.errstate(all="ignore"):
            both = (np.array([readings, self._expected(self._stacked(), actions)]) - centre) / self._gates.half_ranges
        return weigh(both[0], both[1], self._gates.shares)

    def coast(self, actions: Array) -> None:
        before = self._stacked()
        self.memory[:, :-NOTES] = self._stacking.advance(before, actions, self._expected(before, actions))
        self.memory[:, -NOTES:] = 0

    def masks(self, *, only_safe_action: bool) -> Array:
        if not isinstance(self._filter, DiscreteFilter):
            raise TypeError("action_masks needs a shield learned for a Discrete action space")
        masks = self._filter.masks(self._stacked())[0]
        if (rows := (self.memory[:, _BLIND] > 0) | only_safe_action).any():
            out = np.empty((len(rows), 1))
            self._filter.apply(self._stacked(), np.full(out.shape, np.nan), out, np.empty(out.shape, "B"), "blend")
            masks[rows] = (self._filter.levels == out)[rows]
        return masks

    def resume(self, states: Array, past: Past) -> Array:
        self.memory[:, :-NOTES] = self.states = states
        return self._filter.tables.inside(states)

    def restore(self, stored: dict[str, Any]) -> None:
        if "memory" in stored:
            self.memory = stored["memory"]
        else:
            self.memory[:, :-NOTES] = stored["states"]
            self.memory[:, _GUESSED] = np.maximum(stored.get("_guessed", 0), 0)
            self.memory[list(stored.get("_blind", ())), -NOTES:] = self._stacking.depth + 1, 1
        self._note_guesses()

    def _stacked(self) -> Array:
        return np.ascontiguousarray(self.memory[:, :-NOTES])

    def _note_guesses(self) -> None:
        guessed = self.memory[:, _GUESSED, None] > 0
        self.states = np.where(guessed, np.nan, self.memory[:, :-NOTES])
        self._guessing = bool(guessed.any())

    def _expected(self, before: Array, actions: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._filter.tables.predict(before, actions)[:, : self._stacking.outputs]

    def _observe_with_gaps(self, before: Array, actions: Array, after: Array, codes: Array) -> None:
        """Put predictions in place of missing values. A step from or to one says nothing against the margins."""
        memory = self.memory
        readings = after[:, : self._stacking.outputs]
        seen = np.isfinite(readings)
        missing = ~seen.all(axis=1)
        unknown = ~np.isfinite(before).all(axis=1)
        codes[missing | unknown | (memory[:, _BLIND] > 0)] &= 0xFF ^ SURPRISE
        memory[:, :-NOTES] = after
        if missing.any():
            memory[:, : readings.shape[1]] = np.where(seen, readings, self._expected(before, actions))
        memory[:, _GUESSED] = np.where(missing, self._stacking.depth + 1, np.maximum(memory[:, _GUESSED] - 1, 0))
        memory[:, _BLIND] = missing
        if unknown.any():
            self.start(readings[unknown], unknown)
        self._note_guesses()
