"""Margins from samples of the noise: CVaR, backed by order statistics."""

import math

import numpy as np
from scipy import special

from safe_shield.core.arrays import Array
from safe_shield.core.errors import DataError


def tail_margins(values: Array, risk: float, delta: float) -> Array:
    """Return one margin per column, such that a new row passes any of them with probability at most `risk`.

    Cutting the `r` largest samples off each of `J` columns in turn removes a mass distributed like the `J r`-th
    smallest of as many uniform numbers, whatever the noise. The margin is the `r`-th largest sample for the largest
    `r` that keeps that mass under `risk` with probability `1 - delta`, or the sample CVaR where that is larger.

    Raises:
        DataError: if the samples are too few for this risk.
    """
    count, sides = values.shape
    if sides > count or special.bdtr(sides - 1, count, risk) > delta:
        lowest = f", or a risk of at least {lowest_risk(count, sides, delta):.3g}" if count > sides else ""
        raise DataError(
            f"{count:,} samples cannot support a risk of {risk:.3g} without a noise model. Empirical needs at least "
            f"{samples_needed(risk, sides, delta):,} samples for it{lowest}."
        )
    ranks = np.arange(1, int(count * risk / sides) + 2)
    ranks = ranks[ranks * sides <= count]
    rank = int(ranks[special.bdtr(ranks * sides - 1, count, risk) <= delta].max())
    tail = count * risk / sides
    depth = min(max(math.ceil(tail), rank), count)
    largest = -np.sort(np.partition(-values, depth - 1, axis=0)[:depth], axis=0)
    cvar = np.clip(tail - np.arange(depth), 0.0, 1.0) @ largest / tail
    return np.maximum(largest[rank - 1], cvar)


def lowest_risk(count: int, sides: int, delta: float) -> float:
    """Return the lowest risk that `count` samples support, rounded up to three digits."""
    risk = float(special.betaincinv(sides, count - sides + 1, 1 - delta))
    unit = 10.0 ** (math.floor(math.log10(risk)) - 2)
    return math.ceil(risk / unit) * unit


def samples_needed(risk: float, sides: int, delta: float) -> int:
    """Return the fewest samples that support `risk`."""
    low, high = sides - 1, sides + math.ceil(special.gammainccinv(sides, delta) / risk)
    while high - low > 1:
        middle = (low + high) // 2
        enough = special.betaincc(sides, float(middle - sides + 1), risk) <= delta
        low, high = (low, middle) if enough else (middle, high)
    return high
