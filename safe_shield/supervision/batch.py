"""Uneventful steps of one plant, held back so that they are counted and remembered all at once.

That bookkeeping takes longer in Python than a plan takes in C, and in a batch it costs almost nothing.
"""

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.runtime.codes import CHANGED
from safe_shield.supervision.supervisor import Supervisor

_STEPS = 128


class Batch:
    """Stands in for a supervisor's `observe` and `act`. Call `flush` before anything else uses the supervisor.

    It `is_open` while it holds steps back.
    """

    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor, self._codes = supervisor, list[int]()
        widths = supervisor.states.shape[1], supervisor.shield.action_set.dim
        self._readings, self._actions = (np.empty((_STEPS + 1, width)) for width in widths)
        self._rows = list(zip(self._readings[:, None], self._actions[:, None], self._actions, strict=True))
        self._guard, self._proposal, self.is_open = supervisor.guard, np.empty((1, widths[1])), False

    def step(self, measurement: Array, proposal: Array) -> Array:
        """Take a vector of readings, and return the action for a vector of doubles."""
        supervisor, held = self._supervisor, self._codes
        if not self.is_open:
            self._guard, self.is_open = supervisor.guard, True
            self._readings[0], self._actions[0] = supervisor.states, supervisor.actions
        guard, codes, count = self._guard, supervisor.codes, len(held)
        (before, applied, _), (reading, out, action) = self._rows[count : count + 2]
        reading[...] = measurement
        kept = guard.observe(applied, reading, codes)
        if (code := codes.item()) > CHANGED or count == _STEPS - 1:
            self.flush()
            supervisor.account(before, reading.copy(), kept, None)
            return np.asarray(supervisor.act(np.array([proposal], np.float64), np.float64)[0])
        held.append(code)
        self._proposal[...] = proposal
        guard.act(self._proposal, out, codes, supervisor.mode)
        return action.copy()

    def flush(self) -> None:
        """Hand the steps over."""
        if self.is_open:
            count, self.is_open, self._guard.states = len(self._codes), False, self._guard.states.copy()
            self._supervisor.account_for_uneventful(
                self._readings[: count + 1], self._actions[: count + 1], self._codes
            )
            self._codes = []
