"""Confidence regions for the model and the noise, valid in all directions at once and for trajectory data.

The derivation is in docs/promise.md. In short: a mixture of likelihood ratios is a martingale whatever chose the
regressors, so it is below `1 / delta` with probability `1 - delta`, and that inequality is solved for the unknowns.

Symbols: `Z` holds the regressors, one sample per row, and `V = Z'Z`. Along a direction `f` of the outputs, `sigma_f` is
the noise's standard deviation and `RSS_f` the residual sum of squares. `h = |V^(-1/2) z|` is the leverage of a point.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from safe_shield.core.arrays import Array

# The prior precision is `samples * ridge`, for one of these ridges.
_RIDGES = 4.0 ** -np.arange(1.0, 21.0)
_RIDGE_WEIGHTS = (1 / np.arange(2.0, 22.0)) / (1 / np.arange(2.0, 22.0)).sum()
# Inputs and the constant are usually excited better than states, so their precision is one of these times larger.
_BOOSTS = 16.0 ** np.arange(4)
# The alternative's variance is the true one times `exp(-rate / samples)`, for one of these rates.
_RATES = 8.0 * 2.0 ** (np.arange(48) / 4)
# A coordinate is measured against its limits with prior weight 0.9. Otherwise it is measured against its own spread,
# which lies within a factor 4 of one of 80 scales fixed beforehand.
_LIMIT_COST = -np.log(0.9)
_OWN_SCALE_COST = -np.log(0.1) + np.log(80.0) + np.log(4.0)
_OWN_SCALE_BELOW = 0.01
_SCATTER_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Excitation:
    """The nonzero eigenvalues of `Z'Z / samples` in each boost's coordinates, and the log-weight that those cost."""

    samples: int
    eigenvalues: Array
    cost: float

    def growth(self) -> Array:
        """Return `log det(V + prior) - log det(prior)` for each boost and ridge."""
        return np.log1p(self.eigenvalues[:, None, :] / _RIDGES[:, None]).sum(axis=2)

    def penalties(self) -> Array:
        """Return, per prior, minus the log of the weight that the mixture puts near the best-fitting model."""
        return (self.growth() / 2 + self.cost + np.log(len(self.eigenvalues)) - np.log(_RIDGE_WEIGHTS)).ravel()

    def shrinkage(self) -> Array:
        """Return, per prior, its share of the precision in the least excited direction."""
        return (_RIDGES / (self.eigenvalues.min(axis=1, keepdims=True) + _RIDGES)).ravel()


def measure_excitation(
    values: Array, low: Array, high: Array, states: int, rank: int, *, intercept: bool
) -> Excitation:
    """Describe the regressors `values`, in the user's units, in coordinates that do not depend on the noise."""
    half = (high - low) / 2
    spread = np.sqrt(np.mean((values - (values[0] if intercept else 0.0)) ** 2, axis=0))
    own = ~(np.isfinite(half) & (half > 0)) | ((spread < _OWN_SCALE_BELOW * half) & (spread > 0))
    middle = (np.where(own, 0.0, low) + np.where(own, 0.0, high)) / 2
    anchor = np.where(own, values[0], middle) if intercept else 0.0
    points = (values - anchor) / np.where(own, np.where(spread > 0, spread, 1.0), half)
    if intercept:
        points = np.column_stack([points, np.ones(len(points))])
    root, boosted = np.linalg.qr(points, mode="r"), np.arange(points.shape[1]) >= states
    roots = root / np.sqrt(np.where(boosted, _BOOSTS[:, None], 1.0))[:, None, :]
    eigenvalues = np.linalg.svd(roots, compute_uv=False)[:, :rank] ** 2 / len(points)
    return Excitation(len(points), eigenvalues, float(np.where(own, _OWN_SCALE_COST, _LIMIT_COST).sum()))


def joint_ellipses(excitation: Excitation, n: int, delta: float) -> Array:
    """Bound Gaussian noise of unknown covariance in `n` dimensions together with the model.

    Returns rows `(a, b)`. With probability `1 - delta`, for every row, direction `f`, factor `k` and point of leverage
    `h`: `k sigma_f + |error of the prediction along f| <= sqrt((a k^2 + b h^2) RSS_f)`. There may be no row.
    """
    count = excitation.samples
    rates = _RATES[count * np.log(1e6) > _RATES]
    gain = np.expm1(rates / count)
    scatter = (np.sqrt(count) + np.sqrt(n) + np.sqrt(-2 * np.log(delta * _SCATTER_SHARE))) ** 2
    penalties, shrinkage = excitation.penalties(), excitation.shrinkage()
    useful = _pareto(penalties, shrinkage)
    budget = penalties[useful, None] + np.log(len(_RATES)) - np.log(delta * (1 - _SCATTER_SHARE))
    floor = gain * scatter
    room = floor - 2 * _invert_sphere_mean(budget + (floor - rates) / 2, n)
    kept = 1 - shrinkage[useful, None] * (1 + gain)
    valid = (room > 0) & (kept > 0)
    gains = np.broadcast_to(gain, valid.shape)[valid]
    pairs = np.column_stack([gains / room[valid], gains / kept[valid]])
    return pairs[_pareto(*pairs.T)]


def _pareto(first: Array, second: Array) -> Array:
    """Return the indices that no other beats in both."""
    order = np.argsort(first)
    return order[second[order] <= np.minimum.accumulate(second[order])]


def sub_gaussian_radius(excitation: Excitation, n: int, delta: float) -> float:
    """Return `c` such that every prediction errs by at most `c h sigma_f`, for a known (sub-)Gaussian covariance."""
    energy = 2 * _invert_sphere_mean(excitation.penalties() - np.log(delta), n)
    return float(np.sqrt((energy / (1 - excitation.shrinkage())).min()))


def finite_variance_radius(excitation: Excitation, n: int, delta: float) -> float:
    """Return `c` as `sub_gaussian_radius` does, by Markov's inequality, when only the covariance is known.

    The expected energy of the error is at most `n` times the log-determinant. One ridge serves, and the
    log-determinant is rounded up to a power of 4, since each choice made from the data costs a share of `delta`.
    """
    ridge = len(_RIDGES) // 2
    growth = excitation.growth()[0, ridge]
    level = max(int(np.ceil(np.log(growth) / np.log(4.0))), 3)
    share = delta * 0.9 * 0.1 ** (level - 3) * np.exp(-excitation.cost)
    return float(np.sqrt(n * 4.0**level / share / (1 - excitation.shrinkage()[ridge])))


def wishart_floor(count: int, n: int, delta: float) -> float:
    """Return a value that the least eigenvalue of a white Wishart matrix exceeds with probability `1 - delta`.

    Its density is at most a constant times that of a chi-square with `count - n + 1` degrees of freedom.
    """
    excess = special.gammaln([0.5, (count + 1) / 2]).sum() - special.gammaln([n / 2, (count - n + 2) / 2]).sum()
    return float(2 * special.gammaincinv((count - n + 1) / 2, delta * np.exp(-excess)))


def bounded_noise_radius(count: int, bound: float, delta: float) -> float:
    """Return the paper's `r_c`: how far the sample covariance of noise with norm at most `bound` can err."""
    return float(2 * bound**2 * (2 + np.sqrt(2 * np.log(2 / delta))) / np.sqrt(count))


def _log_sphere_mean(x: Array, n: int) -> Array:
    """Return `log E exp(x v_1^2)` for `v` uniform on the unit sphere, by Kummer's transformation."""
    return x + np.log(special.hyp1f1((n - 1) / 2, n / 2, -x))


def _invert_sphere_mean(level: Array, n: int) -> Array:
    """Return `x` at or just above the solution of `_log_sphere_mean(x, n) = level`."""
    low = np.maximum(level, 0.0)
    high = low + n * (1 + np.log1p(low))
    for _ in range(40):
        middle = (low + high) / 2
        above = _log_sphere_mean(middle, n) >= level
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return high
