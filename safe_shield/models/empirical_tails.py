"""Bounds on the tails of the noise, from its samples. All but `tail_widening` hold whatever its distribution.

Cutting `r` samples off the ends of any directions chosen beforehand removes a mass that is distributed like the
`r`-th smallest of as many uniform numbers. Every bound here is the largest `r` that keeps that mass under the risk.
"""

import math

import numpy as np
from scipy import special

from safe_shield.core.arrays import Array, matrix_root
from safe_shield.core.errors import DataError
from safe_shield.core.limits import RANK_TOLERANCE

# The first of this many parts of the samples shapes the ellipsoid, and the others size it.
_SHAPING = 8
_CENTRING = (0.01, 0.99)
_THINNEST = 1e-6
# Tails look heavy if the excess kurtosis passes the first figure, and would by chance in less than the second share of
# logs. Student's t with 10 degrees of freedom is then noticed in about 97 of 100 logs of 1,000 rows, where the test
# that lowers the grade misses half.
_HEAVY_KURTOSIS, _HEAVY_LEVEL, _FEWEST_FOR_KURTOSIS = 0.2, 0.1, 30


def tail_margins(values: Array, risk: float, delta: float) -> Array:
    """Return one margin per column, such that a new row exceeds any of them with probability at most `risk`.

    Each is the sample CVaR at its share of the risk, raised where needed to the order statistic that gives the
    confidence `1 - delta`.
    """
    count, sides = values.shape
    rank, tail = _cuts(count, risk, delta, sides, 1.0) // sides, count * risk / sides
    depth = min(max(math.ceil(tail), rank), count)
    largest = -np.sort(np.partition(-values, depth - 1, axis=0)[:depth], axis=0)
    cvar = np.clip(tail - np.arange(depth), 0.0, 1.0) @ largest / tail
    return np.maximum(largest[rank - 1], cvar)


def tolerance_ellipsoid(
    samples: Array, error: Array, leverages: Array, risk: float, delta: float, regressors: Array | None = None
) -> tuple[Array, Array]:
    """Return the centre and a root of an ellipsoid that new noise leaves with probability at most `risk`.

    It serves for any facets, even those chosen from the same samples. Row `t` of `samples` may differ from the noise
    by `leverages[t]` times the ellipsoid with the root `error`. If they are residuals of a fit to `regressors`, the
    first ones are fitted anew on their own, so that the shape owes nothing to the later noise that sizes it.
    """
    shaping = np.arange(len(samples)) < math.ceil(len(samples) / _SHAPING)
    early = samples[shaping]
    if regressors is not None:
        early = early - regressors[shaping] @ np.linalg.lstsq(regressors[shaping], early)[0]
    rank = _cuts(int((~shaping).sum()), risk, delta, 1, _SHAPING / (_SHAPING - 1), len(samples))
    centre = np.quantile(early, _CENTRING, axis=0).mean(axis=0)
    scatter = np.atleast_2d(np.cov(early, rowvar=False, ddof=0))
    root = matrix_root(scatter + (_THINNEST * np.trace(scatter) + 1e-24) * np.eye(len(scatter)))
    scores = np.linalg.norm(np.linalg.solve(root, (samples - centre).T), axis=0)
    scores = (scores + leverages * np.linalg.norm(np.linalg.solve(root, error), 2))[~shaping]
    return centre, root * -np.partition(-scores, rank - 1)[rank - 1]


def lowest_shield_risk(count: int, delta: float) -> float:
    """Return the lowest risk for which `count` samples give a `tolerance_ellipsoid`."""
    return _lowest_risk(count - math.ceil(count / _SHAPING), 1, delta)


def _cuts(count: int, risk: float, delta: float, fewest: int, overhead: float, given: int | None = None) -> int:
    """Return how many of `count` samples may be cut off. Each took `overhead` of the `given` ones.

    Raises:
        DataError: if that is under `fewest`.
    """
    if fewest > count or special.bdtr(fewest - 1, count, risk) > delta:
        lowest = f", or a risk of at least {_lowest_risk(count, fewest, delta):.3g}" if count > fewest else ""
        raise DataError(
            f"{given or count:,} samples cannot support a risk of {risk:.3g} without a noise model.",
            f"Empirical needs at least {math.ceil(_samples_needed(risk, fewest, delta) * overhead):,} samples for "
            f"it{lowest}.",
        )
    cuts = np.arange(fewest, min(int(count * risk) + fewest, count) + 1)
    return int(cuts[special.bdtr(cuts - 1, count, risk) <= delta].max())


def _lowest_risk(count: int, cuts: int, delta: float) -> float:
    """Return the lowest risk that allows `cuts`, rounded up to three digits."""
    risk = float(special.betaincinv(cuts, count - cuts + 1, 1 - delta))
    unit = 10.0 ** (math.floor(math.log10(risk)) - 2)
    return math.ceil(risk / unit) * unit


def _samples_needed(risk: float, cuts: int, delta: float) -> int:
    low, high = cuts - 1, cuts + math.ceil(special.gammainccinv(cuts, delta) / risk)
    while high - low > 1:
        middle = (low + high) // 2
        enough = special.betaincc(cuts, float(middle - cuts + 1), risk) <= delta
        low, high = (low, middle) if enough else (middle, high)
    return high


def tail_widening(errors: Array, risk: float) -> float:
    """Return the factor on Gaussian margins for errors whose tails look heavy, and 1 for others.

    It is the ratio of the quantiles at `risk` of Student's t and of a Gaussian with the same variance. The t has the
    errors' excess kurtosis `k`, plus one standard error, and so `4 + 6 / k` degrees of freedom.
    """
    from scipy.stats import kurtosis, kurtosistest  # Slow to import, and only needed for learning.

    errors = errors[:, errors.std(axis=0) > RANK_TOLERANCE]
    if len(errors) < _FEWEST_FOR_KURTOSIS or not errors.size:
        return 1.0
    excess, chance = kurtosis(errors).max(), kurtosistest(errors, alternative="greater").pvalue.min() * errors.shape[1]
    if excess <= _HEAVY_KURTOSIS or chance >= _HEAVY_LEVEL:
        return 1.0
    freedom = 4 + 6 / (excess + np.sqrt(24 / len(errors)))
    ratio = special.stdtrit(freedom, risk / 2) * np.sqrt(1 - 2 / freedom) / special.ndtri(risk / 2)
    return max(round(float(ratio), 2), 1.0)
