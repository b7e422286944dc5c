"""Gymnasium spaces as polytopes."""

import itertools
from typing import Any

import numpy as np
from gymnasium import spaces

from safe_shield.core.geometry import corners
from safe_shield.core.limits import MAX_SET_ROWS
from safe_shield.core.obstacles import Ball, axes_of
from safe_shield.core.polytope import Polytope

# Gymnasium envs often write "no limit" as the largest single-precision number.
_NO_LIMIT = float(np.finfo(np.float32).max) / 2
# A round set is replaced by a polytope inside it. Its facets face the points of a grid on a cube, with so many points
# along an edge, by dimension. It reaches 99.2% of the radius in a plane, and 95% and 87% in three and four dimensions.
_GRID_POINTS = {1: 2, 2: 9, 3: 5, 4: 3}

FLATTEN = (
    "Flatten it into one Box or MultiDiscrete: for an env's actions, with gymnasium.wrappers.TransformAction and "
    "gymnasium.spaces.flatten_space and unflatten."
)
DISCRETE_SPACES = (spaces.Discrete, spaces.MultiDiscrete)
SetLike = Polytope | Ball | spaces.Space[Any]


def as_polytope(value: Any, name: str, dim: int | None = None) -> Polytope:
    """Return a `Polytope`, a `Ball`, a `Box` or a discrete space as a polytope, of `dim` coordinates if given."""
    if isinstance(value, spaces.Tuple | spaces.Dict):
        raise TypeError(f"{name} is {value}. {FLATTEN}")
    if isinstance(value, Ball):
        value = _inside(value, name, dim or max(value.axes or [len(value.centre) - 1]) + 1)
    elif isinstance(value, spaces.Discrete):
        value = Polytope.box([int(value.start)], [int(value.start + value.n - 1)])
    elif isinstance(value, spaces.MultiDiscrete):
        value = Polytope.box(value.start.ravel(), (value.start + value.nvec - 1).ravel())
    elif isinstance(value, spaces.Box) and np.issubdtype(value.low.dtype, np.floating):
        low, high = value.low.astype(np.float64).ravel(), value.high.astype(np.float64).ravel()
        value = Polytope.box(np.where(low < -_NO_LIMIT, -np.inf, low), np.where(high > _NO_LIMIT, np.inf, high))
    if not isinstance(value, Polytope):
        raise TypeError(
            f"{name} must be a Polytope, a Ball, a floating-point Box, or a Discrete or MultiDiscrete space, got "
            f"{value!r}. For lower and upper limits use Polytope.box(low, high)."
        )
    if dim is not None and value.dim != dim:
        raise ValueError(f"{name} must have {dim} coordinates to match the plant, got {value.dim}")
    if len(value.g) > MAX_SET_ROWS:
        raise ValueError(
            f"{name} has {len(value.g)} facets, past the limit of {MAX_SET_ROWS}; use a simpler set inside it"
        )
    return value


def _inside(ball: Ball, name: str, dim: int) -> Polytope:
    """Return a polytope whose corners lie on or within the ball's surface."""
    axes = axes_of(ball, dim)
    if len(axes) not in _GRID_POINTS:
        raise ValueError(f"{name} may be a Ball over at most {max(_GRID_POINTS)} states; use a Polytope inside it")
    grid = np.array(list(itertools.product(np.linspace(-1, 1, _GRID_POINTS[len(axes)]), repeat=len(axes))))
    normals = grid[np.abs(grid).max(axis=1) == 1]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    reach = np.linalg.norm(corners(normals)[0], axis=1).max() if len(axes) > 1 else 1.0
    F = np.zeros((len(normals), dim))
    F[:, axes] = normals
    return Polytope(F, ball.radius / reach + normals @ ball.centre)
