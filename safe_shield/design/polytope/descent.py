"""Quasi-Newton descent for objectives that have kinks and are infinite outside an unknown domain.

SciPy's line searches give up at the first infinite value and at kinks; a bisecting weak Wolfe search does neither.
"""

from collections.abc import Callable

import numpy as np

from safe_shield.core.arrays import Array

_FIRST_STEP = 0.1
_LINE_TRIALS = 12
# Steps are rounded to this grid. Otherwise each kink amplifies the last bits, in which processors differ.
_GRID = 2.0**-20


def descend(objective: Callable[[Array], tuple[float, Array]], size: int, budget: int, enough: float) -> Array:
    """Return the best point found from zero within `budget` evaluations, stopping early at a value of `enough`."""
    point = np.zeros(size)
    value, gradient = objective(point)
    inverse = np.eye(size) * _FIRST_STEP / max(float(np.linalg.norm(gradient)), 1e-3)
    while budget > 0 and value > enough and gradient @ inverse @ gradient > 1e-7:
        direction = -inverse @ gradient
        found, used = _line_search(objective, point, value, float(gradient @ direction), direction)
        budget -= used
        if found is None:
            break
        step, value, new_gradient = found
        change = new_gradient - gradient
        if (curvature := step @ change) > 1e-14:
            left = np.eye(size) - np.outer(step, change) / curvature
            inverse = left @ inverse @ left.T + np.outer(step, step) / curvature
        point, gradient = point + step, new_gradient
    return point


def _line_search(
    objective: Callable[[Array], tuple[float, Array]], point: Array, value: float, slope: float, direction: Array
) -> tuple[tuple[Array, float, Array] | None, int]:
    """Return the step taken with its value and gradient, if any step helps, and the evaluations spent."""
    low, high, length, found = 0.0, np.inf, 1.0, None
    for trial in range(_LINE_TRIALS):
        step = np.round(length * direction / _GRID) * _GRID
        new_value, gradient = objective(point + step)
        if new_value < value + 1e-4 * length * slope:
            low, found = length, (step, new_value, gradient)
            if gradient @ direction > 0.9 * slope or high < np.inf:
                return found, trial + 1
        else:
            high = length
        length = 2 * length if high == np.inf else low + (high - low) * 0.4
    return found, _LINE_TRIALS
