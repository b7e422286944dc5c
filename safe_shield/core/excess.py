"""By how much states pass their limits and obstacles. `runtime/export/ledger.h` does the same."""

from dataclasses import replace

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.obstacles import Ball, StateLimits, axes_of
from safe_shield.core.polytope import Polytope
from safe_shield.core.sensors import Sensors

# A reading of this size would overflow in a sum, so it counts as missing.
_LARGEST = 1e150
# A state is near a limit within this share of the range of the covered states.
_NEAR = 0.1


def all_readable(readings: Array) -> bool:
    """Say whether no value is missing, infinite or too large to compute with."""
    return np.count_nonzero(np.abs(readings) < _LARGEST) == readings.size  # Faster than `all` on few values.


def readable(readings: Array) -> Array:
    """Say the same of each value."""
    return np.asarray(np.abs(readings) < _LARGEST)


def facet_excess(polytope: Polytope, points: Array, *, whole: bool = False) -> Array:
    """Return a column for each facet: above 0 outside it, and NaN where a value that it needs is missing.

    `whole` says that none is. Further columns of `points` are ignored.
    """
    points = points[:, : polytope.dim]
    if whole:
        return np.asarray(points @ polytope.F.T - polytope.g)
    known = readable(points)
    return np.where(~known @ (polytope.F != 0).T, np.nan, np.where(known, points, 0.0) @ polytope.F.T - polytope.g)


def obstacle_excess(obstacle: Ball | Polytope, states: Array, dim: int) -> Array:
    """Return one column: above 0 inside the obstacle, and NaN where that cannot be told."""
    if isinstance(obstacle, Polytope):
        return -facet_excess(obstacle, states).max(axis=1, keepdims=True)
    points = states[:, axes_of(obstacle, dim)]
    gaps = np.where(readable(points), points, np.nan) - obstacle.centre
    return np.asarray(obstacle.radius - np.sqrt((gaps * gaps).sum(axis=1, keepdims=True)))


def is_outside(limits: StateLimits, states: Array) -> Array:
    """Say which states are known to break the limits."""
    outside = (facet_excess(limits.safe_set, states, whole=all_readable(states)) > 0).any(axis=1)
    for obstacle in limits.avoid:
        outside |= obstacle_excess(obstacle, states, limits.dim)[:, 0] > 0
    return np.asarray(outside)


def facet_widths(polytope: Polytope) -> Array:
    """Return how far a set's bounding box reaches inward from each facet, which may be infinitely far."""
    spans = np.ptp(polytope.bounds(), axis=0)
    return np.asarray((np.abs(polytope.F) * np.where(polytope.F != 0, spans, 0.0)).sum(axis=1))


def well_inside(limits: StateLimits, view: Array) -> StateLimits:
    """Return the states that are not near a limit. `view` frames the covered ones, as a lower and an upper row."""
    spans = np.minimum(np.ptp(view, axis=0)[: limits.dim], np.ptp(limits.safe_set.bounds(), axis=0))
    padding = replace(Sensors.ideal(limits.safe_set), error=_NEAR * spans)
    return StateLimits(padding.tighten(limits.safe_set), padding.enlarge(limits.avoid))
