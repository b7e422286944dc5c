"""Regions of states that a plant must stay out of."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safe_shield.core.arrays import Array, as_array, as_finite
from safe_shield.core.limits import MAX_OBSTACLES, MAX_SET_ROWS
from safe_shield.core.polytope import Polytope


@dataclass(frozen=True, init=False, eq=False)
class Ball:
    """The states within `radius` of `centre`: an obstacle, or a round safe set.

    Args:
        centre, radius: in the states' own units.
        axes: the positions of the states that count; by default, all.

    Examples:
        >>> pillar = Ball([0.5, 0.0], 0.2, axes=[0, 1])
        >>> pillar.contains([0.4, 0.1, 9.0]), pillar.contains([[0, 0, 0], [0.5, 0, 0]]).tolist()
        (True, [False, True])
    """

    centre: Array
    radius: float
    axes: tuple[int, ...] | None

    def __init__(self, centre: ArrayLike, radius: float, *, axes: Sequence[int] | None = None) -> None:
        point = as_finite(np.atleast_1d(as_array(centre, "centre")), "centre", (None,))
        if not len(point) or not as_finite(radius, "radius", ()) > 0:
            raise ValueError(f"a Ball needs a centre and a positive radius, got {centre!r} and {radius!r}")
        chosen = np.arange(len(point)) if axes is None else np.atleast_1d(axes)
        whole = chosen.shape == point.shape and chosen.dtype.kind in "iu"
        if not whole or chosen.min() < 0 or len(set(chosen.tolist())) < len(point):
            raise ValueError(f"axes must list {len(point)} different positions of states, from 0, got {axes!r}")
        object.__setattr__(self, "centre", point)
        object.__setattr__(self, "radius", float(radius))
        object.__setattr__(self, "axes", None if axes is None else tuple(chosen.tolist()))

    def contains(self, x: ArrayLike) -> Any:
        """Say whether a state lies in the ball: a bool for one state, an array for one state per row."""
        points = np.atleast_1d(np.asarray(x, dtype=np.float64))
        with np.errstate(over="ignore", invalid="ignore"):
            inside = np.linalg.norm(points[..., axes_of(self, points.shape[-1])] - self.centre, axis=-1) <= self.radius
        return bool(inside) if points.ndim == 1 else inside

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Ball) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        return f"Ball({self.centre.tolist()}, {self.radius}{'' if self.axes is None else f', axes={list(self.axes)}'})"


Obstacle = Ball | Polytope


def axes_of(obstacle: Obstacle, dim: int) -> list[int]:
    """Return the positions of the states that an obstacle bears on.

    Raises:
        ValueError: if it does not fit a state of length `dim`.
    """
    if isinstance(obstacle, Polytope):
        if obstacle.dim != dim:
            raise ValueError(
                f"an obstacle must have {dim} coordinates to match the state, got {obstacle.dim}. In Polytope.box, "
                "give -inf and inf for the states that it does not bear on."
            )
        return np.flatnonzero(obstacle.F.any(axis=0)).tolist()
    if len(obstacle.centre) != dim if obstacle.axes is None else max(obstacle.axes) >= dim:
        raise ValueError(f"{obstacle} does not fit a state of {dim} entries. Say with axes= which of them it bears on.")
    return list(range(dim) if obstacle.axes is None else obstacle.axes)


def as_obstacles(avoid: Any, dim: int) -> tuple[Obstacle, ...]:
    """Return None, one obstacle or several as a checked tuple."""
    found = tuple(avoid) if isinstance(avoid, Iterable) else () if avoid is None else (avoid,)
    for obstacle in found:
        if not isinstance(obstacle, Obstacle):
            raise TypeError(f"avoid must list Ball and Polytope obstacles, got {obstacle!r}")
        if not axes_of(obstacle, dim):
            raise ValueError("an obstacle has no limit on any state, so it covers everything; give it its extent")
    if len(found) > MAX_OBSTACLES or sum(len(each.g) for each in found if isinstance(each, Polytope)) > MAX_SET_ROWS:
        raise ValueError(
            f"avoid is past the limits of {MAX_OBSTACLES} obstacles and {MAX_SET_ROWS} facets in all; merge some"
        )
    return found


@dataclass(frozen=True)
class StateLimits:
    """A safe set, less its obstacles."""

    safe_set: Polytope
    avoid: tuple[Obstacle, ...] = ()

    @property
    def dim(self) -> int:
        """The length of a state."""
        return self.safe_set.dim

    def contains(self, states: Array) -> Any:
        """Say whether each state is allowed."""
        allowed = self.safe_set.contains(states)
        for obstacle in self.avoid:
            allowed = allowed & np.logical_not(obstacle.contains(states))
        return allowed

    def __and__(self, other: "StateLimits") -> "StateLimits":
        first, second = self.safe_set, other.safe_set
        both = Polytope(np.vstack([first.F, second.F]), np.concatenate([first.g, second.g]))
        return StateLimits(both, tuple(dict.fromkeys(self.avoid + other.avoid)))
