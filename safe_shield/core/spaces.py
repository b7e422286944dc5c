"""Gymnasium spaces as polytopes."""

from typing import Any

import numpy as np
from gymnasium import spaces

from safe_shield.core.limits import MAX_SET_ROWS
from safe_shield.core.polytope import Polytope

# Gymnasium envs often write "no limit" as the largest single-precision number.
_NO_LIMIT = float(np.finfo(np.float32).max) / 2

DISCRETE_SPACES = (spaces.Discrete, spaces.MultiDiscrete)
SetLike = Polytope | spaces.Space[Any]


def as_polytope(value: Any, name: str, dim: int | None = None) -> Polytope:
    """Return a `Polytope`, a `Box` or a discrete space as a polytope, of `dim` coordinates if that is given."""
    if isinstance(value, spaces.Discrete):
        value = Polytope.box([int(value.start)], [int(value.start + value.n - 1)])
    elif isinstance(value, spaces.MultiDiscrete):
        value = Polytope.box(value.start.ravel(), (value.start + value.nvec - 1).ravel())
    elif isinstance(value, spaces.Box) and np.issubdtype(value.low.dtype, np.floating):
        low, high = value.low.astype(np.float64).ravel(), value.high.astype(np.float64).ravel()
        value = Polytope.box(np.where(low < -_NO_LIMIT, -np.inf, low), np.where(high > _NO_LIMIT, np.inf, high))
    if not isinstance(value, Polytope):
        raise TypeError(
            f"{name} must be a Polytope, a floating-point Box, or a Discrete or MultiDiscrete space, got {value!r}. "
            "For lower and upper limits use Polytope.box(low, high)."
        )
    if dim is not None and value.dim != dim:
        raise ValueError(f"{name} must have {dim} coordinates to match the plant, got {value.dim}")
    if len(value.g) > MAX_SET_ROWS:
        raise ValueError(
            f"{name} has {len(value.g)} facets, past the limit of {MAX_SET_ROWS}; use a simpler set inside it"
        )
    return value
