"""Extents, centres, vertices and volumes of `{x: F x <= g}`."""

import math

import numpy as np
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, QhullError

from safe_shield.core.arrays import Array
from safe_shield.core.errors import ShieldError

_EXACT_VOLUME_DIMENSIONS = 5
_VOLUME_RAYS = 100_000
_INFEASIBLE = 2


def bounding_box(F: Array, g: Array) -> tuple[Array, Array]:
    """Return the extent along each axis, which is infinite where there is no limit and reversed for an empty set."""
    n = F.shape[1]
    low, high = np.full(n, -np.inf), np.full(n, np.inf)
    used = np.count_nonzero(F, axis=1)
    if (g[used == 0] < 0).any():
        return high, low
    if (used <= 1).all():
        for row, axis in zip(*np.nonzero(F), strict=True):
            side, pick = (high, min) if F[row, axis] > 0 else (low, max)
            side[axis] = pick(side[axis], g[row] / F[row, axis])
        return low, high
    rows, bounds, origin, scale = _equilibrate(F[used > 0], g[used > 0])
    if linprog(np.zeros(n), A_ub=rows, b_ub=bounds, bounds=(None, None)).status == _INFEASIBLE:
        return high, low
    for axis in range(n):
        for side, sign in ((low, 1.0), (high, -1.0)):
            result = linprog(sign * np.eye(n)[axis], A_ub=rows, b_ub=bounds, bounds=(None, None))
            if result.status == 0:
                side[axis] = origin[axis] + scale[axis] * result.x[axis]
    return low, high


def _equilibrate(F: Array, g: Array) -> tuple[Array, Array, Array, Array]:
    """Shift and scale the coordinates so that a solver's tolerances mean the same in any units."""
    scale = np.ones(F.shape[1])
    for _ in range(8):
        rows = np.abs(F * scale)
        largest = (rows / rows.max(axis=1, keepdims=True)).max(axis=0)
        scale /= np.where(largest > 0, largest, 1.0)
    norms = np.linalg.norm(F * scale, axis=1)
    rows, bounds = F * scale / norms[:, None], g / norms
    centre = np.linalg.lstsq(rows, bounds, rcond=None)[0]
    bounds = bounds - rows @ centre
    size = float(np.median(np.abs(bounds))) or 1.0
    return rows, bounds / size, scale * centre, scale * size


def deepest_point(F: Array, g: Array) -> tuple[Array, float, Array]:
    """Maximise the smallest slack, up to 1. Return the point, that slack, and the weight of each row in it."""
    n = F.shape[1]
    result = linprog(
        np.append(np.zeros(n), -1.0),
        A_ub=np.column_stack([F, np.ones(len(F))]),
        b_ub=g,
        bounds=[(None, None)] * n + [(None, 1.0)],
    )
    if result.status != 0:
        raise ShieldError(f"The LP solver failed while centring a set: {result.message}")
    return result.x[:n], float(result.x[n]), -result.ineqlin.marginals


def analytic_centre(F: Array, g: Array, start: Array) -> Array:
    """Maximise the product of the slacks by damped Newton steps from an interior point."""
    point = start
    for _ in range(100):
        rows = F / (g - F @ point)[:, None]
        step = np.linalg.lstsq(rows, -np.ones(len(rows)), rcond=None)[0]
        size = float(np.linalg.norm(rows @ step))
        point = point + step / (1.0 + size)
        if size < 1e-11:
            break
    return point


def corners(rows: Array) -> tuple[Array, Array]:
    """Return the vertices of `{x: rows x <= 1}` and the indices of the rows that are facets.

    Raises:
        ShieldError: if the set is unbounded or too degenerate to enumerate.
    """
    if rows.shape[1] == 1:
        ends = np.array([rows.argmax(), rows.argmin()])
        normals, offsets, facets = np.array([[1.0], [-1.0]]), rows[ends, 0] * [1.0, -1.0], ends
    else:
        # Enumerating in coordinates where the set is round keeps thin sets within Qhull's precision.
        shape = rounding_map(rows)
        try:
            hull = ConvexHull(rows @ shape)
        except QhullError as error:
            raise ShieldError(f"The vertices of a set could not be enumerated: {str(error)[:200]}") from None
        # Qhull lists a vertex once for each simplex that its plane is split into, one after another.
        planes = hull.equations[np.append(True, np.diff(hull.equations, axis=0).any(axis=1))]
        normals, offsets, facets = (
            planes[:, :-1] @ shape.T,
            -planes[:, -1],
            np.flatnonzero(np.bincount(hull.simplices.ravel())),
        )
    if not (offsets > 0).all():
        raise ShieldError("The vertices of an unbounded set cannot be enumerated.")
    return normals / offsets[:, None], facets


def rounding_map(rows: Array) -> Array:
    """Return `L` such that `{y: rows L y <= 1}` is roughly a ball, by fitting an ellipsoid around the rows."""
    weights = np.full(len(rows), 1.0 / len(rows))
    for _ in range(8):
        _, values, vectors = np.linalg.svd(rows * np.sqrt(weights)[:, None], full_matrices=False)
        shape = (vectors.T / np.maximum(values, values[0] * 1e-12)) @ vectors
        weights = weights * ((rows @ shape) ** 2).sum(axis=1) / rows.shape[1]
    return shape


def unit_rays(count: int, n: int, seed: int) -> Array:
    """Return seeded directions on the unit sphere, in opposite pairs."""
    half = np.random.default_rng(seed).standard_normal((count // 2, n))
    if n == 2:
        angles = np.pi * (np.arange(count // 2) + 0.5) / (count // 2)
        half = np.column_stack([np.cos(angles), np.sin(angles)])
    half /= np.linalg.norm(half, axis=1, keepdims=True)
    return np.vstack([half, -half])


def volume(F: Array, g: Array) -> float:
    """Return the volume of `{x: F x <= g}`."""
    low, high = bounding_box(F, g)
    if (low >= high).any():
        return 0.0
    if not np.isfinite(high - low).all():
        return math.inf
    used = np.count_nonzero(F, axis=1)
    if (used <= 1).all():
        return float(np.prod(high - low))
    F, g = F[used > 0], g[used > 0]
    norms = np.linalg.norm(F * (high - low), axis=1)
    rows, bounds = F * (high - low) / norms[:, None], (g - F @ low) / norms
    point, depth, _ = deepest_point(rows, bounds)
    if depth <= 0:
        return 0.0
    return centred_volume(rows / (bounds - rows @ point)[:, None]) * float(np.prod(high - low))


def centred_volume(rows: Array) -> float:
    """Return the volume of the bounded set `{x: rows x <= 1}`."""
    n = rows.shape[1]
    if n == 1:
        return float(np.ptp(corners(rows)[0]))
    rows = rows / (1 - rows @ analytic_centre(rows, np.ones(len(rows)), np.zeros(n)))[:, None]
    shape = rounding_map(rows)
    rows, stretch = rows @ shape, abs(float(np.linalg.det(shape)))
    if n <= _EXACT_VOLUME_DIMENSIONS:
        return float(ConvexHull(corners(rows)[0], qhull_options="QJ").volume) * stretch
    rays = unit_rays(_VOLUME_RAYS, n, seed=0)
    gauges = np.concatenate([(chunk @ rows.T).max(axis=1) for chunk in np.array_split(rays, 100)])
    return float(np.mean(gauges**-n)) * stretch * math.pi ** (n / 2) / math.gamma(n / 2 + 1)


def spread_points(count: int, dim: int) -> Array:
    """Return points in the unit cube, of which any first few are spread evenly. They are the same on every machine.

    Point `k` is `k` times the powers of a generalised golden ratio, modulo 1.
    """
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (dim + 1))
    return (0.5 + np.outer(np.arange(count), np.round(ratio ** -np.arange(1.0, dim + 1), 12))) % 1
