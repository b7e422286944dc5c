"""How far from its data a shield may reach, which is less where the plant is not linear."""

from collections.abc import Iterator

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.data.transitions import Transitions
from safe_shield.design.frame import Frame

# Where a limit is missing, the set reaches this many times the signal's own range.
_HORIZON = 100.0
# Where the residuals depend on the state or the input, the set reaches this many times the logged range.
_STATE_REACH = 2.0
_INPUT_REACH = 1.05
_ZOOMS = (0.8, 0.6, 0.45)


def whole_box(frame: Frame, low: Array, high: Array) -> Array:
    """Return the scaled lower and upper limits as two rows, closed where they are open."""
    return np.clip((np.array([low, high]) - frame.origin) / frame.scale, -_HORIZON, _HORIZON)


def local_views(data: Transitions, frame: Frame, box: Array) -> Iterator[tuple[Transitions, Array]]:
    """Yield the data with a box near it, then ever smaller boxes of states with the rows that start in them.

    What a linear fit misses shrinks faster than the box does, so a smaller box can certify more.
    """
    points, n = frame.points(data.states, data.actions), frame.n
    middle, half = (points.max(axis=0) + points.min(axis=0)) / 2, np.ptp(points, axis=0) / 2
    half *= np.where(np.arange(len(half)) < n, _STATE_REACH, _INPUT_REACH)
    box = np.array([np.maximum(box[0], middle - half), np.minimum(box[1], middle + half)])
    yield data, box
    centre = np.clip(points.mean(axis=0), *box)[:n]
    for zoom in _ZOOMS:
        zoomed = np.hstack([centre + zoom * (box[:, :n] - centre), box[:, n:]])
        yield data[((points >= zoomed[0]) & (points <= zoomed[1]))[:, :n].all(axis=1)], zoomed
