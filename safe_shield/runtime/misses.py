"""How far a reading lies from its prediction. `misses.h` does the same."""

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.limits import IMPOSSIBLE_WIDTHS
from safe_shield.proof.promise import Promise

# The columns of a miss: the largest error as a multiple of its gate; whether no plant could give the reading; and
# whether the prediction is the one that is far off, as after an error code that began an episode.
SIZE, IMPOSSIBLE, LOST, COLUMNS = range(4)
IMPOSSIBLE_MISS = 2 * IMPOSSIBLE_WIDTHS
# A gate is a multiple of the one-step margin, and at least a share of the half-range. Proved margins are about 6
# standard deviations of Gaussian noise. Measured ones hold the log's largest error, and the next may be larger. Any
# others say little about the tails.
_GATES = {"proved": (2.0, 0.02), "measured": (3.0, 0.1), "other": (6.0, 0.25)}
_LOW_RISK = 1e-4


def gate_settings(certificate: Promise, *, gaussian: bool = True) -> tuple[float, float]:
    """Return the multiple of the margin, and the share of the half-range, that a jump must both miss by."""
    grade = certificate.grade
    tight = grade == "proved" and gaussian and certificate.risk <= _LOW_RISK
    return _GATES[grade if tight or grade == "measured" else "other"]


def weigh(readings: Array, expected: Array, gates: Array) -> Array:
    """Return a miss for each row. All are in half-ranges, the first two from the centre, and NaN where missing."""
    with np.errstate(over="ignore", invalid="ignore"):
        distances = np.fmax(np.abs(readings - expected), 0.0)
        sizes = (distances / gates).max(axis=1)
    far = distances > IMPOSSIBLE_MISS
    outward = np.abs(readings) > np.abs(expected)
    return np.column_stack([sizes, (far & outward).any(axis=1), (far & ~outward).any(axis=1)])
