"""The bits that describe one step. The C kernels hold the same values."""

import numpy as np

from safe_shield.core.arrays import Array

CHANGED = 1  # The applied action differs from the proposal.
UNCERTIFIED = 2  # The promise does not cover the action.
FALLBACK = 4  # A solver failed, and a simpler action ran.
VIOLATION = 8  # The new reading is outside the limits as they were last stated.
EXIT = 16  # The new state is outside the certified set.
EXCEEDED = 32  # The new state is further from its prediction than the margins allow.
STUCK = 64  # Between kernel and caller only: the gain's action is unsafe here, so blending needs another base.
UNJUDGED = 64  # From the ledger on: nothing says whether the step kept the limits.
REJECTED = 128  # The new reading is an error code or that of a frozen sensor, and was treated as missing.
SURPRISE = EXIT | EXCEEDED
COUNT = 256  # The number of different codes.


def union(codes: Array) -> int:
    """Return the bits that any of the codes has."""
    return int(codes.item() if codes.size == 1 else np.bitwise_or.reduce(codes, axis=None))


def bits(rows: Array, value: int) -> Array:
    """Return `value` for the chosen rows and 0 for the others, as codes."""
    return np.asarray(rows * np.uint8(value))
