"""Pick the terms of a nonlinear model, one at a time, by how much of the error each explains."""

import itertools
import math

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.models.plan.coordinates import Coordinates
from safe_shield.models.plan.filters import Filters
from safe_shield.models.plan.terms import (
    COSINE,
    HINGE,
    MOST_FACTORS,
    POWER,
    ROOT,
    SINE,
    STEP,
    factor_values,
    term_values,
)

Term = tuple[int, ...]
# Errors below this share of a state's scale are not worth a term.
ENOUGH = 5e-5
# Hinges lie at these quantiles of a signal, and steps through zero have these slopes.
_KNOTS = (0.04, 0.12, 0.25, 0.5, 0.75, 0.88, 0.96)
_STEEPNESS = (4.0, 12.0, 40.0)
# A term must lower the log-variances by this much, and by this many times BIC's penalty, for it is the best of many.
_LEAST_GAIN, _PENALTY = 0.004, 2.2
# A term counts for this much less if it has a corner, or takes in a state that is not modelled yet.
_CORNER, _NEW_STATE, _NEW_STATE_GAIN = 0.7, 0.5, 0.05
# At most so many terms are on offer, so many of them products of three or four signals. A term adds nothing if this
# share of it is left beside those chosen.
_MOST_CANDIDATES, _MOST_MIXED, _INDEPENDENT = 4000, 300, 1e-9


class Dictionary:
    """The factors on offer for these scaled states and inputs. The `basic` ones may multiply any term."""

    def __init__(
        self, axes: Coordinates, points: Array, usable: Array, changes: Array, filters: Filters | None = None
    ) -> None:
        # A state that the inputs change only a little within a step may be an angle. One that they drive is a speed.
        design = np.column_stack([points, np.ones(len(points))])
        pushed = points[:, axes.n :] @ np.linalg.lstsq(design, changes, rcond=1e-8)[0][axes.n : -1]
        shares = pushed.std(axis=0) / (points[:, : axes.n].std(axis=0) + 1e-300)
        positions = set(np.flatnonzero(shares <= max(0.5 * shares.max(), shares.min())).tolist())
        rows: list[tuple[float, ...]] = []
        origins, lags = np.arange(points.shape[1]), range(0)
        if filters is not None:
            first = filters.outputs + filters.inputs
            origins[first:] = filters.origins()[0][filters.outputs : filters.size]
            lags = range(first, first + filters.delay * filters.inputs)
        for signal in np.flatnonzero(usable).tolist():
            values, origin = points[:, signal], origins[signal]
            if origin < len(axes.scale) and (signal == origin or signal in lags):
                factors = _factors_of(axes, origin, values, positions)
            else:  # A disturbance or a filtered value gets only low powers, as there may be many of them.
                factors = [(POWER, 1 / np.abs(values).max(), power, 2 * (power == 1)) for power in (1, 2, 3)]
            rows += [(signal, *factor) for factor in factors]
        table = np.array(rows)
        self.factors, self.basic, self.first = table[:, :4], np.flatnonzero(table[:, 4]).tolist(), table[:, 4] == 2
        self.signals = self.factors[:, 0].astype(int)

    def plain_terms(self, signals: Array) -> list[Term]:
        """Return the terms of a linear model of these signals. An angle that goes round gives its cosine and sine."""
        return [(), *((int(index),) for index in np.flatnonzero(self.first & signals[self.signals]))]

    def squares(self, signals: Array) -> list[Term]:
        """Return each signal's square. These are always fitted, so that the leverage grows fast beyond the log."""
        square = (self.factors[:, 1] == POWER) & (self.factors[:, 3] == 2)
        return [(int(index),) for index in np.flatnonzero(square & signals[self.signals])]

    def products(self, term: Term, factors: list[int] | None = None) -> list[Term]:
        """Return the term times each of `factors`, by default the basic ones, but no product of two powers."""
        powers = {self.signals[index] for index in term if self.factors[index, 1] == POWER}
        others = (
            each for each in factors or self.basic if self.factors[each, 1] != POWER or self.signals[each] not in powers
        )
        return [tuple(sorted((*term, each))) for each in others] if len(term) < MOST_FACTORS else []


def goes_round(values: Array) -> bool:
    """Say whether a scaled angle comes near the place where it wraps."""
    return bool(np.abs(values).max() > 0.75)


def _factors_of(axes: Coordinates, signal: int, values: Array, positions: set[int]) -> list[tuple[float, ...]]:
    """Return rows `(kind, a, b, role)`, where the role is 1 for a basic factor, and 2 for one of a linear model."""
    size, zero = float(np.abs(values).max()), -axes.origin[signal] / axes.scale[signal]
    periodic = signal < axes.n and axes.periodic[signal]
    slow = periodic or signal in positions
    if periodic and goes_round(values):
        return [(kind, turns * np.pi, 0.0, max(3 - turns, 0)) for turns in (1, 2, 3) for kind in (COSINE, SINE)]
    found: list[tuple[float, ...]] = [(POWER, 1 / size, power, max(3 - power, 0)) for power in range(1, 8)]
    if signal < axes.n and 0.5 < np.ptp(values) * axes.scale[signal] < 40:  # It may be in radians.
        found += [(kind, axes.scale[signal], axes.origin[signal], int(slow)) for kind in (COSINE, SINE)]
    if values.min() - np.ptp(values) < zero <= values.min() + 0.02 * np.ptp(values):
        found.append((ROOT, 1 / (values.max() - zero), -zero / (values.max() - zero), 1))
    elif values.min() < zero < values.max():
        found += [(STEP, steep / size, -steep / size * zero, 0) for steep in _STEEPNESS]
        found += [(HINGE, 1 / size, -zero / size, 0)]
    for share, knot in zip(_KNOTS, np.quantile(values, _KNOTS).round(3), strict=True):
        sign = 1.0 if share >= 0.5 else -1.0
        found.append((HINGE, sign / size, -sign * knot / size, 0))
    return found


class Selection:
    """Orthogonal least squares: keeps every candidate's overlap with the errors, apart from the terms chosen so far."""

    def __init__(self, dictionary: Dictionary, points: Array, targets: Array, weights: Array, modelled: Array) -> None:
        self._dictionary, self._weights, self.modelled = dictionary, weights[:, None], modelled.copy()
        self._values, self._errors = factor_values(dictionary.factors, points), targets * self._weights
        self._floor = ENOUGH**2 * (weights**2).sum()
        self._basis = np.zeros((len(points), 0), order="F")
        self._columns = np.empty((len(points), _MOST_CANDIDATES), order="F")
        self._left, self._overlap = np.zeros(0), np.zeros((0, targets.shape[1]))
        self._offered: dict[Term, None] = {}
        self._uses, self._worth = np.zeros((0, len(modelled)), bool), np.zeros(0)
        self.terms: list[Term] = []
        for term in dictionary.plain_terms(modelled):
            self._take(term)
        self.plain = len(self.terms)

    def run(self, most: int, *, may_grow: bool = True) -> list[Term]:
        """Add terms for as long as they pay, and return all. `modelled` grows by the signals that they take in."""
        dictionary, (rows, states) = self._dictionary, self._errors.shape
        singles = [(index,) for index in range(len(dictionary.factors))]
        self._offer(
            [*singles, *itertools.chain.from_iterable(dictionary.products((each,)) for each in dictionary.basic)]
        )
        plain = [int(index) for index in np.flatnonzero(dictionary.first)]
        for order in (3, 4):
            if math.comb(len(plain), order) <= _MOST_MIXED:
                self._offer(
                    [
                        term
                        for part in itertools.combinations(plain, order - 1)
                        for term in dictionary.products(part, plain)
                    ]
                )
        least = max(_LEAST_GAIN, (_PENALTY * np.log(rows) + 2 * states) / rows)
        while len(self.terms) < most:
            variances = (self._errors**2).sum(axis=0) + self._floor
            explained = self._overlap**2 / np.maximum(self._left, _INDEPENDENT)[:, None] / variances
            gains = -np.log1p(-np.minimum(explained, 1 - 1e-12)).sum(axis=1) * (self._left > _INDEPENDENT)
            new = self._uses[:, ~self.modelled].sum(axis=1)
            scores = np.where(gains > least + _NEW_STATE_GAIN * new, gains * self._worth * _NEW_STATE**new, 0.0)
            scores *= may_grow or new == 0
            if scores.max() == 0:
                break
            best = int(np.argmax(scores >= scores.max() * (1 - 1e-6)))
            term, self._left[best] = list(self._offered)[best], 0.0
            self.modelled |= self._uses[best]
            if self._take(term):
                self._offer(dictionary.products(term))
        return self.terms

    def _column(self, terms: list[Term]) -> Array:
        columns = term_values(tuple(terms), self._values) * self._weights
        return columns / (np.linalg.norm(columns, axis=0) + 1e-300)

    def _offer(self, terms: list[Term]) -> None:
        first, dictionary = len(self._offered), self._dictionary
        terms = [term for term in dict.fromkeys(terms) if term not in self._offered][: _MOST_CANDIDATES - first]
        self._offered |= dict.fromkeys(terms)
        self._columns[:, first : first + len(terms)] = columns = self._column(terms)
        self._left = np.append(self._left, (columns**2).sum(axis=0) - ((self._basis.T @ columns) ** 2).sum(axis=0))
        self._overlap = np.vstack([self._overlap, columns.T @ self._errors])
        uses = np.zeros((len(terms), len(self.modelled)), bool)
        for row, term in zip(uses, terms, strict=True):
            row[dictionary.signals[list(term)]] = True
        self._uses = np.vstack([self._uses, uses])
        corners = [np.isin(dictionary.factors[list(term), 1], (HINGE, STEP)).any() for term in terms]
        self._worth = np.append(self._worth, np.where(corners, _CORNER, 1.0))

    def _take(self, term: Term) -> bool:
        column = self._column([term])[:, 0]
        for _ in range(2):
            column -= self._basis @ (self._basis.T @ column)
        if (length := float(column @ column)) < _INDEPENDENT:
            return False
        column /= length**0.5
        along, shared = column @ self._errors, column @ self._columns[:, : len(self._offered)]
        self._errors = self._errors - np.outer(column, along)
        self._left, self._overlap = self._left - shared**2, self._overlap - np.outer(shared, along)
        self._basis = np.column_stack([self._basis, column])
        self.terms.append(term)
        return True
