"""A tube measured from errors that the fit never saw, for logs whose noise is not white and Gaussian.

Under the backup's feedback `A`, the error of a plan that is `k` steps old at time `t` is `e(t) - A^k e(t - k)`, where
`e' = A e + residual` runs through the whole log. See "The measured grade" in docs/plan.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.rates import rate_bound

# The tube is this many times the largest error.
HEADROOM = 1.2
_AGE_RATIO = 1.3
_BLOCK = 64


@dataclass(frozen=True, eq=False)
class MeasuredTube:
    """`widths[i]` holds each limit's margin for plans of up to `ages[i]` steps; the last row is for any age.

    Attributes:
        usual_leverage: the held-out errors already show what the fit misses up to this leverage.
        stretches: how many independent stretches the errors amount to, each of `stretch_length` steps.
        misses: how many of them would have passed a tube made from the others.
    """

    ages: tuple[int, ...]
    widths: Array
    usual_leverage: float
    stretches: int
    stretch_length: int
    misses: int

    def by_age(self, horizon: int) -> Array:
        """Return the margins for the ages 1 to `horizon`, and then for any age."""
        return self.widths[np.append(np.searchsorted(self.ages, np.arange(1, horizon + 1)), len(self.ages))]

    def risk(self, delta: float) -> float:
        """Return the chance per step of passing the tube, with confidence `1 - delta`, by Clopper and Pearson."""
        return rate_bound(self.misses, self.stretches, 1 - delta)


def checked_ages(horizon: int) -> tuple[int, ...]:
    """Return the ages at which errors are looked at: every one at first, then ever fewer."""
    ages = np.round(_AGE_RATIO ** np.arange(np.log(horizon) / np.log(_AGE_RATIO)))
    return tuple(np.unique(ages).astype(int).tolist())


def plan_errors(loop: Array, rows: Array, residuals: Array, ages: tuple[int, ...]) -> Iterator[Array]:
    """Yield the error along each of `rows` at each time, for plans of each of `ages` and then for the oldest."""
    running = running_error(loop, residuals)
    oldest = running @ rows.T
    for age in ages:
        errors = oldest.copy()
        errors[age:] -= running[:-age] @ (rows @ np.linalg.matrix_power(loop, age)).T
        yield errors
    yield oldest


def running_error(loop: Array, residuals: Array) -> Array:
    """Return `e(t) = loop @ e(t - 1) + residuals[t]`, with the residuals entering the first entries."""
    count, n = len(residuals), len(loop)
    blocks = np.zeros((-(-count // _BLOCK), _BLOCK, n))
    blocks.reshape(-1, n)[:count, : residuals.shape[1]] = residuals
    # Run all blocks from zero side by side, then carry each block's end into the next.
    for step in range(1, _BLOCK):
        blocks[:, step] += blocks[:, step - 1] @ loop.T
    carried, leap = np.zeros((len(blocks), n)), np.linalg.matrix_power(loop, _BLOCK)
    for index in range(1, len(blocks)):
        carried[index] = leap @ carried[index - 1] + blocks[index - 1, -1]
    for step in range(_BLOCK):
        carried = carried @ loop.T
        blocks[:, step] += carried
    return blocks.reshape(-1, n)[:count]


def measure_tubes(
    loop: Array, rows: Array, residuals: Array, horizon: int, usual_leverage: float
) -> list[MeasuredTube]:
    """Return two tubes that hold every error with headroom.

    The first has the shape of the errors' usual size, so one stretch sets its width. The second follows the largest
    error of each limit and age. It is narrower if some errors are spikes, but more stretches set it, and each that the
    others would not have covered counts against its risk.
    """
    ages, sizes, largest = checked_ages(horizon), [], []
    length = correlation_time(running_error(loop, residuals) @ rows.T)
    count = max(len(residuals) // length, 1)
    for errors in plan_errors(loop, rows, residuals, ages):
        sizes.append(np.sqrt((errors**2).mean(axis=0)))
        largest.append(np.maximum.reduceat(np.abs(errors), length * np.arange(count), axis=0))
    shape, peaks = np.maximum.accumulate(sizes, axis=0) + 1e-12, np.maximum.accumulate(largest, axis=0) + 1e-12
    envelope = peaks.max(axis=1)
    # One event may reach into the next stretch, so a stretch's neighbours do not vouch for it.
    padded = np.pad(peaks, ((0, 0), (2, 2), (0, 0)))
    before, after = np.maximum.accumulate(padded, axis=1), np.maximum.accumulate(padded[:, ::-1], axis=1)[:, ::-1]
    misses = int((peaks > HEADROOM * np.maximum(before[:, :-4], after[:, 4:])).any(axis=(0, 2)).sum())
    return [
        MeasuredTube(ages, HEADROOM * (envelope / shape).max() * shape, usual_leverage, count, length, 0),
        MeasuredTube(ages, HEADROOM * envelope, usual_leverage, count, length, misses),
    ]


def correlation_time(errors: Array) -> int:
    """Return how many steps amount to one independent look at the size of the errors, by Bartlett's formula."""
    centred = errors - errors.mean(axis=0)
    power = np.abs(np.fft.rfft(centred, 2 * len(centred), axis=0)) ** 2
    covariances = np.fft.irfft(power, axis=0)[: len(centred) // 4 + 1]
    correlations = covariances[1:] / (covariances[0] + 1e-300)
    # Past the last lag that stands out from sampling noise, the estimates would only add that noise up.
    times = 1 + 2 * np.cumsum(correlations**2, axis=0)
    clear = np.abs(correlations) > 3 * np.sqrt(times / len(centred))
    lags = np.arange(1, len(correlations) + 1)[:, None]
    return int(np.ceil(np.where(clear & (lags <= 5 * times), times, 1.0).max(initial=1.0)))
