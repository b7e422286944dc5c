"""A polytope shield at work on several plants."""

from typing import TYPE_CHECKING, Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import UnanswerableError
from safe_shield.core.obstacles import StateLimits
from safe_shield.runtime import screen
from safe_shield.runtime.codes import CHANGED, EXCEEDED, EXIT, PERSISTED, REJECTED, UNCERTIFIED, VIOLATION
from safe_shield.runtime.guard import Past
from safe_shield.runtime.polytope.discrete import DiscreteFilter

if TYPE_CHECKING:
    from safe_shield.runtime.polytope.engine import PolytopeEngine

# A screen in this state stays in it for as long as readings keep their margins.
_AT_EASE = [screen.ARMED, 0, 0, 0, 0]


class PolytopeGuard:
    """The `Guard` of a polytope shield. It keeps the stacked history, and predicts it while readings are missing."""

    limits_pending = False

    def __init__(self, engine: "PolytopeEngine", count: int) -> None:
        self._engine, self._filter, self._stacking = engine, engine.filter, engine.stacking
        self.states = np.full((count, self._stacking.size), np.nan)
        self._guessed = np.zeros(count, int)  # Steps until the stacked history is all real.
        self._screens = np.zeros((count, screen.SCREEN_SIZE))
        self._watched, self._blind = set(range(count)), set[int]()

    @property
    def limits(self) -> StateLimits:
        return self._engine.limits

    def set_limits(self, limits: StateLimits) -> None:
        raise UnanswerableError("A polytope is computed for one safe set, so a plan shield must take over first.")

    def limits_in_force(self, row: int) -> StateLimits:
        return self.limits

    def start(self, measurements: Array, rows: Any, previous: Array | None = None) -> Array:
        tables, depth, screens = self._engine.tables, self._stacking.depth, self._screens[rows]
        states = self._stacking.at_rest(measurements, tables.rest)
        screen.screen_start(screens, has_memory=depth > 0)
        self.states[rows], self._guessed[rows], self._screens[rows] = states, depth, screens
        self._watched.update(started := np.arange(len(self.states))[rows].tolist())
        self._blind.difference_update(started)
        return tables.inside(states) & (not depth)

    def act(self, proposals: Array, out: Array, codes: Array, mode: str) -> None:
        if not (blind := list(self._blind)):
            self._filter.apply(self.states, proposals, out, codes, mode)
        else:
            heeded = proposals.copy()
            heeded[blind] = np.nan
            self._filter.apply(self.states, heeded, out, codes, mode)
            codes[blind] = UNCERTIFIED | CHANGED * (out != proposals)[blind].any(axis=1, keepdims=True)
        if self._stacking.depth:
            codes[self._guessed > 0] |= UNCERTIFIED

    def observe(self, actions: Array, measurements: Array, codes: Array) -> Array | None:
        before, kept = self.states, None
        self.states = np.ascontiguousarray(self._stacking.advance(before, actions, measurements))
        if self._filter.watch(before, actions, self.states, codes) & EXCEEDED:
            self._watched.update(np.flatnonzero(codes & EXCEEDED).tolist())
        if self._stacking.depth:
            self._guessed -= 1
        if self._watched:
            kept, self.states = np.ones(len(before), bool), self.states.copy()
            for row in list(self._watched):
                kept[row] = self._screen(row, before[row], actions[row], codes[row])
        if self._stacking.depth:
            kept = (self._guessed < 0) & (True if kept is None else kept)
        return kept

    def masks(self, *, only_safe_action: bool) -> Array:
        masks = self._engine.masks(self.states)
        if (only_safe_action or self._blind) and isinstance(self._filter, DiscreteFilter):
            out, rows = np.empty((len(self.states), 1)), slice(None) if only_safe_action else list(self._blind)
            self._filter.apply(self.states, np.full(out.shape, np.nan), out, np.empty(out.shape, "B"), "blend")
            masks[rows] = (self._filter.levels == out)[rows]
        return masks

    def resume(self, states: Array, past: Past) -> Array:
        self.states = states
        self._guessed = self._stacking.depth - np.array([len(actions) for _, actions in past])
        return self._engine.tables.inside(states)

    def restore(self, stored: dict[str, Any]) -> None:
        for name in ("states", "_guessed", "_screens", "_watched", "_blind"):
            setattr(self, name, stored.get(name, getattr(self, name)))

    def _screen(self, row: int, before: Array, action: Array, code: Array) -> bool:
        """Replace a reading that is missing or wild by its prediction. Say whether the step is fit to learn from."""
        engine, outputs, was_blind = self._engine, self._stacking.outputs, row in self._blind
        reading, own = self.states[row, :outputs].copy(), self._screens[row]
        with np.errstate(all="ignore"):
            expected = engine.tables.predict(before, action)[:outputs]
            errors = np.where(np.isfinite(reading), (reading - expected) / engine.half_ranges, np.nan)
        verdict = screen.RESTARTS
        if known := bool(np.isfinite(expected).all()):
            guessed = was_blind or (self._stacking.depth and self._guessed[row] >= 0)
            covered = bool(engine.tables.inside(before)) and not guessed
            verdict = screen.screen_reading(own, errors, engine.gates, covered=covered)
        missing = not np.isfinite(reading).all()
        if missing or was_blind or verdict != screen.ACCEPTED:  # None of these says anything against the margins.
            code &= 0xFF ^ (EXCEEDED | EXIT | VIOLATION * missing)
        if known and verdict != screen.ACCEPTED:
            code |= PERSISTED if verdict == screen.PERSISTS else REJECTED
        self._blind.discard(row)
        if verdict in (screen.RESTARTS, screen.PERSISTS):
            self.start(reading[None], [row])
        elif missing or verdict == screen.REJECTS:
            self.states[row, :outputs], self._guessed[row] = expected, self._stacking.depth + 1
            self._blind.add(row)
        elif own.tolist() == _AT_EASE:
            self._watched.discard(row)
        return verdict == screen.ACCEPTED and not (missing or was_blind)
