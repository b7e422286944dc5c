"""The picture that `LinearSystemEnv` renders."""

import numpy as np

from safe_shield.core.arrays import Array

TRACE_STEPS = 200
_WIDTH, _LANE = 600, 80
_VIEW = 1.25
_SAFE, _UNSAFE, _TARGET, _TRACE = (255, 255, 255), (250, 214, 210), (60, 160, 90), (30, 90, 170)


def draw_traces(history: Array, low: Array, high: Array, target: Array) -> Array:
    """Return an RGB image with one lane per state, in which time runs to the right. Values are scaled to about 1."""
    levels = np.linspace(_VIEW, -_VIEW, _LANE)[:, None]
    pixel = 2 * _VIEW / _LANE
    times = np.arange(_WIDTH + 1) * TRACE_STEPS / _WIDTH
    lanes = []
    for index, values in enumerate(np.clip(history, -_VIEW, _VIEW).T):
        lane = np.empty((_LANE, _WIDTH, 3), dtype=np.uint8)
        lane[:] = np.where((levels < low[index]) | (levels > high[index]), _UNSAFE, _SAFE)[:, None]
        lane[np.abs(levels[:, 0] - target[index]) <= pixel / 2] = _TARGET
        line = np.interp(times, np.arange(len(values)), values, right=np.nan)
        lane[
            (levels >= np.minimum(line[:-1], line[1:]) - pixel) & (levels <= np.maximum(line[:-1], line[1:]) + pixel)
        ] = _TRACE
        lane[-1] = 120
        lanes.append(lane)
    return np.vstack(lanes)
