"""A model that is a weighted sum of terms, each a product of functions of single signals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.models.plan.filters import Filters

# What a factor makes of `v = a * signal + b`. For a power, `b` is the exponent instead. terms.h has the same numbers.
POWER, HINGE, COSINE, SINE, ROOT, STEP = range(6)
MOST_FACTORS = 4
# Added under a square root, so that its slope stays finite.
ROOT_FLOOR = 1e-3
# The step of a central difference, which balances its curvature against rounding.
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
    """The next outputs are `persistence * outputs + terms(regressors) @ coefficients`, in scaled units.

    The regressors are the outputs, the inputs, the disturbances and, with `filters`, the memory. Each past output in it
    is taken less the present one, so that it is like a speed, also for an angle that wraps.

    Attributes:
        terms: the positions in `factors` of what each term multiplies. The constant term has none.
        persistence: 1 for a state whose change is predicted, and 0 for one that only follows from the others.
        whiten: lower triangular; the length of `whiten @ terms` is the leverage of a point.
    """

    factors: Array
    terms: tuple[tuple[int, ...], ...]
    coefficients: Array
    persistence: Array
    whiten: Array
    samples: int
    filters: Filters | None = None

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """A released pickle has another name for `persistence`."""
        vars(self).update({"persistence" if name == "carried" else name: value for name, value in stored.items()})

    def features(self, points: Array) -> Array:
        """Return the terms at these states and inputs."""
        return term_values(self.terms, factor_values(self.factors, points))

    def predict(self, points: Array) -> Array:
        """Return the next states, with angles not yet wrapped."""
        return self.persistence * points[:, : len(self.persistence)] + self.features(points) @ self.coefficients

    def leverage(self, points: Array) -> Array:
        """Return how far each point lies from the log, as the terms see it. Logged points have less than 1."""
        return np.linalg.norm(self.features(points) @ self.whiten.T, axis=1)

    def regressors(self, points: Array, n: int) -> Array:
        """Return the regressors of points that hold a state of length `n`, and then the inputs and disturbances."""
        p = len(self.persistence)
        return np.hstack([points[:, :p], points[:, n:], points[:, p : n if self.filters else p]])

    def resting(self, signals: Array) -> Array:
        """Return the regressors of a plant that has long had these outputs, inputs and disturbances."""
        if self.filters is None:
            return signals
        origins = self.filters.origins()[0][self.filters.outputs : self.filters.size]
        return np.hstack([signals, signals[:, origins] * (origins >= self.filters.outputs)])

    def next_memory(self, regressors: Array, outputs: Array) -> Array:
        """Return the memory after one row of regressors, given the outputs that followed."""
        if (filters := self.filters) is None:
            return np.zeros(0)
        p, (own, memory) = filters.outputs, np.split(regressors, [filters.outputs + filters.inputs])
        absolute = filters.transition() @ filters.absolute() @ np.concatenate([own[:p], memory, own[p:]])
        return np.asarray(absolute + outputs @ filters.entering())[p:]

    def slopes(self, signals: Array) -> Array:
        """Return the derivative of the next outputs by each regressor, at rest at these rows of signals."""
        points = self.resting(signals)
        size = points.shape[1]
        nudged = points[:, None, None] + _NUDGE * np.array([np.eye(size), -np.eye(size)])
        ends = self.predict(nudged.reshape(-1, size)).reshape(len(points), 2, size, -1)
        return (ends[:, 0] - ends[:, 1]).transpose(0, 2, 1) / (2 * _NUDGE)

    def transitions(self, signals: Array, filters: Filters) -> Array:
        """Return there the derivative of the next state of `filters` by the state, the inputs and the disturbances."""
        outputs = self.slopes(signals) @ self.regressors(np.eye(filters.size + filters.inputs), filters.size).T
        return np.asarray(filters.transition() @ filters.absolute() + filters.entering().T @ outputs)
