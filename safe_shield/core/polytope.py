"""Sets of the form `{x: F x <= g}`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safe_shield.core import geometry
from safe_shield.core.arrays import Array, as_array, as_finite


@dataclass(frozen=True, init=False, eq=False)
class Polytope:
    """The set `{x: F x <= g}`. It may be unbounded; rows whose bound is `inf` are dropped.

    Args:
        F: one row for each limit, and one column for each signal.
        g: the bound of each row.

    Examples:
        >>> square = Polytope.box([-1, -1], [1, float("inf")])
        >>> square.contains([0.5, 100.0]), square.contains([[0, 0], [2, 0]]).tolist()
        (True, [True, False])
    """

    F: Array
    g: Array

    def __init__(self, F: ArrayLike, g: ArrayLike) -> None:
        rows, bounds = as_finite(F, "F", (None, None)), np.atleast_1d(as_array(g, "g"))
        if bounds.shape != (len(rows),) or rows.shape[1] == 0:
            raise ValueError(f"g needs one entry for each row of F: F has shape {rows.shape} and g {bounds.shape}")
        if np.isnan(bounds).any() or np.isneginf(bounds).any():
            raise ValueError("g holds NaN or -inf, which makes the set empty; use inf for a row with no limit")
        keep = np.isfinite(bounds)
        object.__setattr__(self, "F", as_array(rows[keep], "F"))
        object.__setattr__(self, "g", as_array(bounds[keep], "g"))

    @classmethod
    def box(cls, low: ArrayLike, high: ArrayLike) -> "Polytope":
        """Return `{x: low <= x <= high}`, with the rows of the upper limits first."""
        lower, upper = np.atleast_1d(as_array(low, "low")), np.atleast_1d(as_array(high, "high"))
        if lower.ndim != 1 or lower.shape != upper.shape:
            raise ValueError(f"low and high must be vectors of one length, got shapes {lower.shape} and {upper.shape}")
        for index in np.flatnonzero(~(lower <= upper)):
            raise ValueError(f"the box is empty: entry {index} has low {lower[index]} and high {upper[index]}")
        identity = np.eye(len(lower))
        return cls(np.vstack([identity, -identity]) + 0.0, np.concatenate([upper, -lower]))

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return int(self.F.shape[1])

    def contains(self, x: ArrayLike) -> Any:
        """Say whether a point lies in the set: a bool for one point, an array for one point per row."""
        points = np.atleast_1d(np.asarray(x, dtype=np.float64))
        if points.shape[-1] != self.dim:
            raise ValueError(f"expected points with {self.dim} coordinates, one per row, got shape {points.shape}")
        flat = points.reshape(-1, self.dim)
        inside = np.asarray(np.isfinite(flat).all(axis=1))
        chunk = 2**20 // max(len(self.g), 1) + 1
        with np.errstate(invalid="ignore", over="ignore"):
            for start in range(0, len(flat), chunk):
                inside[start : start + chunk] &= (flat[start : start + chunk] @ self.F.T <= self.g).all(axis=1)
        return bool(inside[0]) if points.ndim == 1 else inside.reshape(points.shape[:-1])

    def bounds(self) -> tuple[Array, Array]:
        """Return the lowest and highest value of each coordinate. For an empty set, low exceeds high."""
        return geometry.bounding_box(self.F, self.g)

    def volume(self) -> float:
        """Return the volume: exact in up to five dimensions, a seeded estimate beyond, `inf` if unbounded."""
        return geometry.volume(self.F, self.g)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Polytope) and np.array_equal(self.F, other.F) and np.array_equal(self.g, other.g)

    def __hash__(self) -> int:
        return hash(self.F.shape)

    def __reduce__(self) -> tuple[Any, ...]:
        return Polytope, (self.F, self.g)

    def __repr__(self) -> str:
        return f"Polytope({len(self.g)} facets in {self.dim} dimensions)"
