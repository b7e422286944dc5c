"""A model that is a weighted sum of terms, each a product of functions of single signals."""

from dataclasses import dataclass

import numpy as np

from safe_shield.core.arrays import Array

# What a factor makes of `v = a * signal + b`. For a power, `b` is the exponent instead. plans.h has the same numbers.
POWER, HINGE, COSINE, SINE, ROOT, STEP = range(6)
MOST_FACTORS = 4
# Added under a square root, so that its slope stays finite.
ROOT_FLOOR = 1e-3
_NUDGE = 1e-6


def factor_values(factors: Array, points: Array) -> Array:
    """Return a column for each row `(signal, kind, a, b)` of `factors`."""
    values = np.empty((len(points), len(factors)), order="F")
    for column, (signal, kind, a, b) in zip(values.T, factors, strict=True):
        v = a * points[:, int(signal)] + b * (kind != POWER)
        if kind == POWER:
            column[:] = np.prod([v] * int(b), axis=0)
        elif kind in (HINGE, ROOT):
            column[:] = np.maximum(v, 0) if kind == HINGE else np.sqrt(np.maximum(v, 0) + ROOT_FLOOR)
        else:
            column[:] = {COSINE: np.cos, SINE: np.sin, STEP: np.tanh}[int(kind)](v)
    return values


def term_values(terms: tuple[tuple[int, ...], ...], values: Array) -> Array:
    """Multiply the columns of `values` that each term lists."""
    products = np.ones((len(values), len(terms)), order="F")
    for column, term in zip(products.T, terms, strict=True):
        for factor in term:
            column *= values[:, factor]
    return products


@dataclass(frozen=True, eq=False)
class TermModel:
    """The next state is `carried * state + terms(state, input) @ coefficients`, in scaled units.

    Attributes:
        terms: the positions in `factors` of what each term multiplies. The constant term has none.
        carried: 1 for a state whose change is predicted, and 0 for one that only follows from the others.
        whiten: lower triangular; the length of `whiten @ terms` is the leverage of a point.
    """

    factors: Array
    terms: tuple[tuple[int, ...], ...]
    coefficients: Array
    carried: Array
    whiten: Array
    samples: int

    def features(self, points: Array) -> Array:
        """Return the terms at these states and inputs."""
        return term_values(self.terms, factor_values(self.factors, points))

    def predict(self, points: Array) -> Array:
        """Return the next states, with angles not yet wrapped."""
        return self.carried * points[:, : len(self.carried)] + self.features(points) @ self.coefficients

    def leverage(self, points: Array) -> Array:
        """Return how far each point lies from the log, as the terms see it. Logged points have less than 1."""
        return np.linalg.norm(self.features(points) @ self.whiten.T, axis=1)

    def jacobians(self, points: Array) -> Array:
        """Return the derivative of the next state by the state and the input, for each point."""
        size = points.shape[1]
        nudged = points[:, None, None] + _NUDGE * np.array([np.eye(size), -np.eye(size)])
        ends = self.predict(nudged.reshape(-1, size)).reshape(len(points), 2, size, -1)
        return (ends[:, 0] - ends[:, 1]).transpose(0, 2, 1) / (2 * _NUDGE)
