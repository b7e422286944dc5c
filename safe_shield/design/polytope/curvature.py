"""What a linear fit misses, estimated as a cubic. It is a safeguard for nonlinear plants, and no part of any proof."""

import itertools
import math

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.geometry import rounding_map, unit_rays
from safe_shield.core.limits import RANK_TOLERANCE
from safe_shield.proof.polytope.certificate import Certificate
from safe_shield.proof.polytope.recheck import obligations

_MOST_ROWS = 20_000
_MOST_TERMS = 300
_ROWS_PER_TERM = 5
_RIDGES = 10.0 ** np.arange(-9.0, 1.0)
_FOLDS = 5
_PROBES = 600
_DEPTHS = (1.0, 0.85, 0.6)


class Curvature:
    """A ridge regression of the residuals on monomials, with the ridge chosen on held-out stretches of the log."""

    def __init__(self, points: Array, residuals: Array) -> None:
        rows = slice(None, None, len(points) // _MOST_ROWS + 1)
        points, residuals = points[rows], residuals[rows]
        self._mean, self._spread = points.mean(axis=0), np.maximum(points.std(axis=0), RANK_TOLERANCE)
        moving = np.flatnonzero(self._spread > RANK_TOLERANCE).tolist()
        self._terms = [term for degree in range(4) for term in itertools.combinations_with_replacement(moving, degree)]
        if math.comb(len(moving) + 3, 3) > min(_MOST_TERMS, len(points) / _ROWS_PER_TERM):
            self._terms = [term for term in self._terms if len(set(term)) <= 1]
        features = self._features(points)
        folds = list(zip(np.array_split(features, _FOLDS), np.array_split(residuals, _FOLDS), strict=True))
        gram, moments = features.T @ features, features.T @ residuals
        weights = 1 / np.maximum(residuals.std(axis=0), 1e-300)

        def solve(gram: Array, moments: Array, ridge: float) -> Array:
            return np.linalg.solve(gram + ridge * len(points) * np.eye(len(gram)), moments)

        def miss(ridge: float) -> float:
            errors = (y - x @ solve(gram - x.T @ x, moments - x.T @ y, ridge) for x, y in folds)
            return sum(float(((error * weights) ** 2).sum()) for error in errors)

        self._coefficients = solve(gram, moments, min(_RIDGES, key=miss))

    def share_of_margins(self, certificate: Certificate) -> float:
        """Return the largest share of a margin that the cubic takes up, over certified states and allowed actions."""
        misses = self._features(certificate.point + _probes(certificate)) @ self._coefficients
        facets, outputs = certificate.facets, misses.shape[1]
        margins = certificate.disturbance(len(facets)).margins(facets) + RANK_TOLERANCE
        return float(((misses - certificate.uncertainty.centre[:outputs]) @ (facets[:, :outputs].T / margins)).max())

    def _features(self, points: Array) -> Array:
        standard = (points - self._mean) / self._spread
        return np.column_stack([standard[:, list(term)].prod(axis=1) for term in self._terms])


def _probes(certificate: Certificate) -> Array:
    """Return states on and near the boundary, each with an action as extreme as the shield allows there."""
    n, grown, free = certificate.frame.n, certificate.grown, certificate.fit.free_inputs()[1]
    if grown is None:
        rays = unit_rays(_PROBES, n, seed=0) @ rounding_map(certificate.core).T
        states = rays / (rays @ certificate.core.T).max(axis=1, keepdims=True)
        edge = np.hstack([states, states @ certificate.K.T])
    else:
        edge = np.hstack([grown.vertices, grown.inputs])[:: len(grown.vertices) // _PROBES + 1]
    points = np.vstack([edge * depth for depth in _DEPTHS for _ in range(2)])
    if free.size:
        rows, bounds = obligations(certificate, certificate.facets)
        ways = np.random.default_rng(0).standard_normal((len(points), free.shape[1])) @ free.T
        rates, room = ways @ rows[:, n:].T, np.maximum(bounds - points @ rows.T, 0.0)
        points[:, n:] += (
            ways * np.divide(room, rates, out=np.full_like(room, np.inf), where=rates > 0).min(axis=1)[:, None]
        )
    frame = certificate.frame
    box = (np.array(certificate.request.action_set.bounds()) - frame.origin[n:]) / frame.scale[n:] - certificate.point[
        n:
    ]
    points[:, n:] = np.clip(points[:, n:], *box)
    return points
