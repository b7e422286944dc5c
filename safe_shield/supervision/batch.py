"""Uneventful steps of a loop, held back so that they are counted and remembered all at once.

That bookkeeping takes longer in Python than a plan takes in C, and in a batch it costs almost nothing.
"""

from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.runtime.codes import CHANGED, FALLBACK, UNCERTIFIED
from safe_shield.supervision.core import Core
from safe_shield.supervision.shield_stage import ShieldStage

# A flush costs as much as 25 steps, so at this many it adds little.
_STEPS = 1024


class Batch:
    """Stands in for a core's `observe` and `act`. Call `flush` before anything else uses the core."""

    def __init__(self, core: Core, stage: ShieldStage, width: int) -> None:
        self._core = core
        self._stage = stage
        self._readings = np.empty((_STEPS + 1, width))
        self._actions = np.empty((_STEPS + 1, core.actions.shape[1]))
        # For each step: the action that it observes, its reading, and the next action as a row and as a vector.
        parts = self._actions[:-1, None], self._readings[1:, None], self._actions[1:, None], self._actions[1:]
        self._slots = list(zip(*parts, strict=True))
        self._codes: list[int] = []
        self._states: list[Array] = []
        self._room = 0

    def step(self, measurement: Array, proposals: Array, dtype: Any = None) -> Array | None:
        """Take a reading and return the action for a row of proposals, or None if the core must take this step."""
        held = self._codes
        if not self._room and not self._open():
            return None
        core = self._core
        codes = core.codes
        code = codes.item()
        if len(held) == self._room or code & self._eventful:
            return None
        applied, reading, out, action = self._slots[len(held)]
        reading[...] = measurement
        if self._sensors is not None:
            reading[...] = self._sensors.unwrap(reading)
            if self._sensors.saturated(reading)[0]:
                return None
        if not self._observe(applied, reading, codes):
            return None
        held.append(code)
        self._states.append(self._guard.states)
        if dtype is None:
            self._act(proposals, out, codes, core.options.mode)
            return action.copy()
        self._act(proposals, cast := np.empty(out.shape, dtype), codes, core.options.mode)
        out[...] = cast
        return np.asarray(cast[0])

    def last_action(self) -> Array:
        """Return the action that awaits its reading."""
        return np.asarray(self._actions[len(self._codes)] if self._room else self._core.actions[0])

    def flush(self) -> None:
        """Hand the steps over."""
        self._room = 0
        if count := len(self._codes):
            core = self._core
            readings = self._readings[: count + 1]
            self._stage.screen.own_readings()
            self._stage.observe_run(np.concatenate(self._states), readings[1:], self._actions[:count])
            core.ledger.record_run(readings, self._actions[:count], np.array(self._codes, np.uint8))
            self._stage.alarm.hear_quiet(count)
            core.actions[...] = self._actions[count]
            self._codes = []

    def _open(self) -> bool:
        """Begin to hold steps back, if nothing but their count can follow from them."""
        core = self._core
        stage = self._stage
        constraints = core.ledger.constraints
        if stage.alarm.fired or stage.screen.busy or not core.ledger.settled or stage.limits_pending:
            return False
        # A certified step with no surprise has kept the limits, and of a critic's there is nothing to know.
        self._eventful = ~(CHANGED | FALLBACK | UNCERTIFIED * constraints.blind)
        self._sensors = constraints.sensors
        self._guard = stage.guard
        self._observe = stage.screen.observe_if_usual
        # With no fail-safe action to let pass, nothing stands between the stage and its guard on such a step.
        self._act: Any = stage.guard.act if core.options.fail_safe is None else lambda *given: stage.act(*given[:3])
        self._readings[0] = stage.screen.readings
        self._actions[0] = core.actions
        self._states = [stage.guard.states]
        self._room = int(max(min(_STEPS, core.next_refit - core.ledger.steps - 1), 0))
        return self._room > 0
