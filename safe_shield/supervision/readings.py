"""What a loop makes of its readings, apart from the shield's model: wrapping, saturation, and doubtful violations."""

from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.obstacles import StateLimits
from safe_shield.models.request import Request
from safe_shield.runtime.codes import PERSISTED, REJECTED, VIOLATION


def breaks_stated_limits(request: Request, kept: StateLimits, reading: Array) -> bool:
    """Say whether a reading that a kernel found in violation is outside the user's limits, and not only near them."""
    if request.sensors is None or not request.sensors.error.any():
        return True
    state = reading[: kept.dim]
    # If the state is within what is kept, it was a joint limit that broke.
    return bool(kept.contains(state) or not request.sensors.as_stated(kept).contains(state))


class DoubtfulViolations:
    """A rejected reading outside the limits is no violation, unless nothing refutes it.

    Attributes:
        waiting: for each plant, how many such readings came in a row.
        confirmed: how many persisted, or were the last of their episode.
    """

    def __init__(self) -> None:
        self.waiting: dict[int, int] = {}
        self.confirmed = 0

    def settle(self, row: int, code: int, reading: Array, limits: StateLimits) -> int:
        """Take one step's code, and return it without a violation that must wait."""
        if code & PERSISTED == PERSISTED:
            self.confirm([row])
        elif not code & REJECTED:
            self.waiting.pop(row, None)
        elif code & VIOLATION:
            low, high = limits.safe_set.bounds()
            # A reading further out than the limits are wide is an error code, whatever follows it.
            if (np.abs(np.clip(reading[: limits.dim], low, high) - reading[: limits.dim]) <= high - low).all():
                self.waiting[row] = self.waiting.get(row, 0) + 1
            return code ^ VIOLATION
        return code

    def confirm(self, rows: Any) -> None:
        """Count what these plants have waiting."""
        self.confirmed += sum(self.waiting.pop(row, 0) for row in rows)
