"""The pictures that the built-in envs render."""

import numpy as np

from safe_shield.core.arrays import Array

TRACE_STEPS = 200
_WIDTH, _LANE = 600, 80
_VIEW = 1.25
_SAFE, UNSAFE, GOAL, TRACE = (255, 255, 255), (250, 214, 210), (60, 160, 90), (30, 90, 170)
GREY = (120, 120, 120)
_SIDE = 400


def draw_traces(history: Array, low: Array, high: Array, target: Array) -> Array:
    """Return an RGB image with one lane per state, in which time runs to the right. Values are scaled to about 1."""
    levels = np.linspace(_VIEW, -_VIEW, _LANE)[:, None]
    pixel = 2 * _VIEW / _LANE
    times = np.arange(_WIDTH + 1) * TRACE_STEPS / _WIDTH
    lanes = []
    for index, values in enumerate(np.clip(history, -_VIEW, _VIEW).T):
        lane = np.empty((_LANE, _WIDTH, 3), dtype=np.uint8)
        lane[:] = np.where((levels < low[index]) | (levels > high[index]), UNSAFE, _SAFE)[:, None]
        lane[np.abs(levels[:, 0] - target[index]) <= pixel / 2] = GOAL
        line = np.interp(times, np.arange(len(values)), values, right=np.nan)
        lane[
            (levels >= np.minimum(line[:-1], line[1:]) - pixel) & (levels <= np.maximum(line[:-1], line[1:]) + pixel)
        ] = TRACE
        lane[-1] = 120
        lanes.append(lane)
    return np.vstack(lanes)


class Canvas:
    """A square picture of the plane from `low` to `high`. `x` and `y` are the coordinates of its `pixels`."""

    def __init__(self, low: float, high: float) -> None:
        self.x, self.y = np.meshgrid(np.linspace(low, high, _SIDE), np.linspace(high, low, _SIDE))
        self.pixels = np.full((_SIDE, _SIDE, 3), _SAFE, dtype=np.uint8)

    def fill(self, where: Array, colour: tuple[int, int, int]) -> None:
        """Paint the pixels of a mask."""
        self.pixels[where] = colour

    def disc(self, centre: Array, radius: float, colour: tuple[int, int, int]) -> None:
        """Paint a disc."""
        self.fill(np.hypot(self.x - centre[0], self.y - centre[1]) <= radius, colour)

    def line(self, points: Array, colour: tuple[int, int, int], radius: float) -> None:
        """Paint all within `radius` of the path through these points."""
        for start, way in zip(points, np.diff(points, axis=0), strict=False):
            low, high = np.minimum(start, start + way) - radius, np.maximum(start, start + way) + radius
            near = np.ix_(*((axis >= low[k]) & (axis <= high[k]) for k, axis in ((1, self.y[:, 0]), (0, self.x[0]))))
            across, up = self.x[near] - start[0], self.y[near] - start[1]
            along = np.clip((across * way[0] + up * way[1]) / (way @ way + 1e-300), 0, 1)
            on_it = np.hypot(across - along * way[0], up - along * way[1]) <= radius
            self.pixels[near] = np.where(on_it[:, :, None], colour, self.pixels[near])
