"""The region in which the data speaks, and all the limits that a state and its action must keep.

Margins grow with the leverage `h` of a point, so a design keeps within a region and pays for the largest `h` in it.
See "The data region" in docs/promise.md.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.polytope import Polytope
from safe_shield.models.polytope.regression import Fit
from safe_shield.models.scaling import Scaling

DATA_REGION = "the region that the data covers"
_MAX_CORNER_DIMENSIONS = 12
_SMALLEST_RADIUS = 1.0
_RUNG_RATIO = 1.5
_MAX_RUNGS = 16
_FITTED_SIGMAS = (2.8, 2.3)


@dataclass(frozen=True, eq=False)
class DataRegion:
    """The scaled points `(x, u)` in a box, and within `radii` standard deviations of the data along its own axes."""

    low: Array
    high: Array
    radii: Array

    def extents(self, fit: Fit) -> Array:
        """Return how many standard deviations the box reaches along each axis of the data."""
        middle, half = (self.low + self.high) / 2, (self.high - self.low) / 2
        return np.abs(fit.whiten @ (middle - fit.mean)) + np.abs(fit.whiten) @ half

    def leverage(self, fit: Fit) -> float:
        """Return an upper bound on the leverage of any point in the region."""
        if fit.exact:
            return 0.0
        squares = np.minimum(self.extents(fit), self.radii) ** 2
        if len(pair := self._octagon(fit)):
            # The corners of an octagon inscribed in the rectangle of the two radii.
            corner = (self.radii[pair] ** 2 + (np.sqrt(2) - 1) ** 2 * self.radii[pair[::-1]] ** 2).max()
            squares[pair] = min(squares[pair].sum(), corner) / 2
        bound = np.sqrt((fit.intercept + squares.sum()) / fit.samples)
        if len(self.low) <= _MAX_CORNER_DIMENSIONS:
            box_corners = np.array(list(itertools.product(*zip(self.low, self.high, strict=True))))
            bound = min(bound, fit.leverage(box_corners).max())
        return float(bound) * (1 + 1e-6)

    def slabs(self, fit: Fit) -> tuple[Array, Array]:
        """Return the unit rows and the bounds by which the radii cut the box."""
        axes = fit.whiten / self.radii[:, None]
        cutting = axes[self.extents(fit) > self.radii]
        if len(pair := self._octagon(fit)):
            cutting = np.vstack([cutting, np.array([[1.0, 1.0], [1.0, -1.0]]) @ axes[pair] / np.sqrt(2)])
        rows = np.vstack([cutting, -cutting])
        norms = np.linalg.norm(rows, axis=1)
        return rows / norms[:, None], (1 + rows @ fit.mean) / norms

    def _octagon(self, fit: Fit) -> Array:
        """Return the two axes that the box reaches furthest along, if the box is cut there: their corners go too."""
        extents = self.extents(fit)
        pair = np.argsort(extents)[-2:]
        return pair if len(pair) == 2 and extents[pair[1]] > self.radii[pair[1]] else pair[:0]


def round_ladder(fit: Fit, low: Array, high: Array) -> list[DataRegion]:
    """Return regions of equal radii, from the whole box down to the core of the data."""
    ones = np.ones(len(fit.whiten))
    widest = float(DataRegion(low, high, ones).extents(fit).max(initial=_SMALLEST_RADIUS)) * (1 + 1e-3)
    rungs = min(int(np.ceil(np.log(widest / _SMALLEST_RADIUS) / np.log(_RUNG_RATIO) + 0.9)), _MAX_RUNGS)
    return [DataRegion(low, high, radius * ones) for radius in np.geomspace(widest, _SMALLEST_RADIUS, rungs)]


def fitted_ladder(fit: Fit, support: DataRegion, reach: Array) -> list[DataRegion]:
    """Return regions shaped like a set that has the second moments `reach @ reach.T`.

    In many dimensions little volume lies in a set's tips, so cutting them off buys narrower margins cheaply.
    """
    n = len(reach)
    spreads = np.linalg.norm(fit.whiten[:n, :n] @ reach, axis=1)
    return [
        DataRegion(support.low, support.high, np.append(sigmas * spreads, support.radii[n:]))
        for sigmas in _FITTED_SIGMAS
    ]


@dataclass(frozen=True, eq=False)
class Limits:
    """Unit rows `rows @ z <= bounds` over scaled points, with a name for each in the user's terms."""

    rows: Array
    bounds: Array
    labels: tuple[str, ...]


def user_limits(frame: Scaling, safe_set: Polytope, action_set: Polytope, names: tuple[str, ...]) -> Limits:
    """Return the safe set and the action set in scaled coordinates."""
    parts = [frame.rows(safe_set), frame.rows(action_set, inputs=True)]
    labels = describe_rows(safe_set, names[: frame.n]) + describe_rows(action_set, names[frame.n :])
    return Limits(np.vstack([part[0] for part in parts]), np.concatenate([part[1] for part in parts]), labels)


def with_data_region(limits: Limits, support: DataRegion, fit: Fit) -> Limits:
    """Add the rows of the support region, except those that the user states, and drop limits far outside its box."""
    identity = np.eye(len(support.low))
    box_rows, box_bounds = np.vstack([identity, -identity]), np.concatenate([support.high, -support.low])
    stated = (box_rows @ limits.rows.T == 1.0) & (limits.bounds <= box_bounds[:, None] + 1e-9)
    new = ~stated.any(axis=1)
    slab_rows, slab_bounds = support.slabs(fit)
    middle, half = (support.low + support.high) / 2, (support.high - support.low) / 2
    near = limits.bounds <= limits.rows @ middle + 2 * np.abs(limits.rows) @ half
    limits = Limits(limits.rows[near], limits.bounds[near], tuple(itertools.compress(limits.labels, near)))
    label = "the range that stands in for a missing limit" if fit.exact else DATA_REGION
    return Limits(
        np.vstack([limits.rows, box_rows[new], slab_rows]),
        np.concatenate([limits.bounds, box_bounds[new], slab_bounds]),
        limits.labels + (label,) * (int(new.sum()) + len(slab_rows)),
    )


def describe_rows(polytope: Polytope, names: tuple[str, ...]) -> tuple[str, ...]:
    """Write each row as an inequality, such as `level <= 10`."""
    labels = []
    for row, bound in zip(polytope.F, polytope.g, strict=True):
        used = np.flatnonzero(row)
        if len(used) == 1:
            labels.append(f"{names[used[0]]} {'<=' if row[used[0]] > 0 else '>='} {bound / row[used[0]] + 0.0:.6g}")
        else:
            labels.append(f"{' '.join(f'{row[index]:+.4g} {names[index]}' for index in used) or '0'} <= {bound:.6g}")
    return tuple(labels)
