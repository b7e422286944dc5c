"""How far a nonlinear model errs in one step, from held-out errors. See "The margins" in docs/nonlinear.md."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from safe_shield.core.arrays import Array
from safe_shield.models.plan.measured_errors import HEADROOM, correlation_time

# No error is taken to be smaller than this share of a state's scale: single precision rounds by almost as much.
ERROR_FLOOR = 2e-6
# A bound is at least this many times the usual error of its region, however few rows that has.
SIGMAS = 4.5
# A region has at least so many rows, and lies at most so many cuts deep. So many cuts of each spacing are tried, and
# the best gives so many rows of the calmer side to the other.
_LEAST_ROWS, _DEPTH, _CUTS, _GIVE = 60, 6, 24, 12
# A cut must gain this many times BIC's penalty, and this much log-likelihood per row of its region.
_PENALTY, _LEAST_GAIN = 4.0, 0.08
# The usual leverage is this quantile of the log's. Errors go together if their correlation passes the second figure.
_USUAL_QUANTILE, _TOGETHER = 0.995, 0.6
# Bias is sought in sums of so many errors in a row, and among the neighbours of so many rows.
_WINDOWS, _NEIGHBOURED_ROWS = (2, 4, 8, 16, 32, 64), 6000


@dataclass(frozen=True, eq=False)
class ErrorMap:
    """A tree cuts the states and inputs into regions, each with a bound on the error along each direction.

    Attributes:
        directions: orthonormal rows. They are the states themselves, unless the errors of those go together.
        nodes: rows `(signal, cut, below, above)`. The signals are the states, the inputs, the predicted states and the
            leverage. A signal of -1 marks a region, whose row in `bounds` is `below`.
        lasting: the share of each direction's bound that may keep its sign from step to step.
        usual_leverage: the held-out errors show what the fit misses up to this leverage.
        stretches, stretch_length, misses: as in `MeasuredTube`.
        fit_bias, novelty_bias: the bias per unit of leverage, and per multiple of the usual leverage past the first, as
            shares of the bound. The first is about 3 standard errors of the fit.
    """

    directions: Array
    nodes: Array
    bounds: Array
    lasting: Array
    usual_leverage: float
    stretches: int
    stretch_length: int
    misses: int
    fit_bias: float = 0.65
    novelty_bias: float = 0.3

    def at(self, points: Array, ahead: Array, leverages: Array) -> tuple[Array, Array]:
        """Return the bounds on the part of the error that varies, and on the bias."""
        bounds = self.bounds[regions(self.nodes, np.column_stack([points, ahead, leverages]))]
        far = np.maximum(leverages / self.usual_leverage, 1.0)[:, None]
        shares = self.lasting * far**1.5 + self.fit_bias * leverages[:, None] + self.novelty_bias * (far - 1)
        return bounds, bounds * shares


def regions(nodes: Array, points: Array) -> Array:
    """Return the region of each point."""
    at = np.zeros(len(points), int)
    while (going := np.flatnonzero(nodes[at, 0] >= 0)).size:
        signal, cut, below, above = nodes[at[going]].T
        at[going] = np.where(points[going, signal.astype(int)] <= cut, below, above)
    return nodes[at, 2].astype(int)


def grow_tree(points: Array, errors: Array) -> tuple[Array, float]:
    """Cut wherever the errors' size clearly differs. Return the nodes, and the log-likelihood gained per row."""
    nodes: list[list[float]] = []
    gains, squares = [0.0], errors**2 + ERROR_FLOOR**2
    least = _PENALTY * errors.shape[1] * np.log(len(points))

    def grow(rows: Array, depth: int) -> int:
        own = len(nodes)
        nodes.append([-1, 0, sum(node[0] < 0 for node in nodes), 0])
        gain, signal, cut = _best_cut(points[rows], squares[rows]) if depth else (0.0, 0, 0.0)
        below = points[rows, signal] <= cut
        if gain > max(least, _LEAST_GAIN * len(rows)) and not below.all():
            gains.append(gain / len(points))
            nodes[own] = [signal, cut, 0, 0]
            nodes[own][2:] = grow(rows[below], depth - 1), grow(rows[~below], depth - 1)
        return own

    grow(np.arange(len(points)), _DEPTH)
    return np.array(nodes, dtype=np.float64), sum(gains)


def _best_cut(points: Array, squares: Array) -> tuple[float, int, float]:
    count, best = len(points), (0.0, 0, 0.0)
    if count < 2 * _LEAST_ROWS:
        return best
    ends = np.geomspace(_LEAST_ROWS, count / 2, _CUTS)
    sizes = np.unique(np.r_[ends, count - ends, np.linspace(_LEAST_ROWS, count - _LEAST_ROWS, _CUTS)].astype(int))
    for signal, values in enumerate(points.T):
        order = np.argsort(values, kind="stable")
        sums, ordered = np.cumsum(squares[order], axis=0), values[order]
        first, rest = sums[sizes - 1] / sizes[:, None], (sums[-1] - sums[sizes - 1]) / (count - sizes)[:, None]
        gains = count * np.log(sums[-1] / count).sum() - sizes * np.log(first).sum(axis=1)
        gains -= (count - sizes) * np.log(np.maximum(rest, ERROR_FLOOR**2)).sum(axis=1)
        gains = np.where(ordered[sizes] > ordered[sizes - 1], gains, 0.0).round(2)
        if gains.max() > best[0]:
            # Where spikes begin lies somewhere between two rows, so the cut gives way to the calmer side.
            at = int(gains.argmax())
            size = sizes[at] + _GIVE * int(np.sign(np.log(first[at] / np.maximum(rest[at], ERROR_FLOOR**2)).sum()))
            best = float(gains.max()), signal, float(ordered[size - 1] + ordered[size]) / 2
    return best


def usual_errors(where: Array, errors: Array) -> Array:
    """Return the root mean square of the errors in each region."""
    sums = np.transpose([np.bincount(where, column**2) for column in errors.T])
    return np.sqrt(sums / np.bincount(where)[:, None] + ERROR_FLOOR**2)


def measure_errors(points: Array, ahead: Array, leverages: Array, errors: Array, folds: Array) -> ErrorMap:
    """Bound held-out errors, which are in the log's order. `ahead` are their predictions, and `folds` their parts."""
    signals = np.column_stack([points, ahead, leverages])
    directions = _directions(errors)
    errors = errors @ directions.T
    nodes = grow_tree(signals, errors)[0]
    where = regions(nodes, signals)
    least = SIGMAS * usual_errors(where, errors)
    peaks = np.zeros((folds.max() + 1, *least.shape))
    np.maximum.at(peaks, (folds, where), HEADROOM * np.abs(errors))
    bounds = np.maximum(peaks.max(axis=0), least)
    by_others = np.array([np.delete(peaks, fold, axis=0).max(axis=0) for fold in range(len(peaks))])
    missed = (np.abs(errors) > np.maximum(by_others, least)[folds, where]).any(axis=1)
    shares = errors / bounds[where]
    length = correlation_time(shares)
    lasting = np.minimum(np.maximum(_lasting_in_time(shares), _lasting_in_place(points, shares)), 1.0)
    usual, misses = float(np.quantile(leverages, _USUAL_QUANTILE)), len(np.unique(np.flatnonzero(missed) // length))
    return ErrorMap(directions, nodes, bounds, lasting, usual, max(len(errors) // length, 1), length, misses)


def _directions(errors: Array) -> Array:
    """Return the principal directions of the errors, with spikes cut down to the usual size."""
    sizes = np.linalg.norm(errors, axis=1, keepdims=True) + ERROR_FLOOR
    tamed = errors / np.maximum(sizes / np.median(sizes), 1.0)
    covariance = tamed.T @ tamed / len(tamed) + ERROR_FLOOR**2 * np.eye(errors.shape[1])
    deviations = np.sqrt(np.diag(covariance))
    if np.abs(np.tril(covariance / np.outer(deviations, deviations), -1)).max() < _TOGETHER:
        return np.eye(errors.shape[1])
    return np.linalg.eigh(covariance)[1].T


def _lasting_in_time(shares: Array) -> Array:
    """Return the least `s` for which `sqrt(k) + s k` holds every sum of `k` errors in a row, with headroom."""
    sums = np.cumsum(shares, axis=0)
    largest = [(HEADROOM * np.abs(sums[k:] - sums[:-k]).max(axis=0, initial=0.0) - k**0.5) / k for k in _WINDOWS]
    return np.maximum(np.max(largest, axis=0), 0.0)


def _lasting_in_place(points: Array, shares: Array) -> Array:
    """Return how much of the error is a function of the point, as shown by the error of the nearest other point.

    Such a bias looks like noise while the inputs are random, and adds up when an agent holds them.
    """
    points, shares = (each[:: len(points) // _NEIGHBOURED_ROWS + 1] for each in (points, shares))
    scaled = points / (points.std(axis=0) + 1e-300)
    nearest = KDTree(scaled).query(scaled, 2)[1]
    other = np.where(nearest[:, 0] == np.arange(len(points)), nearest[:, 1], nearest[:, 0])
    likeness = (shares * shares[other]).mean(axis=0) / ((shares**2).mean(axis=0) + 1e-300)
    return np.sqrt(2 * np.maximum(likeness - 3 / len(points) ** 0.5, 0.0))
