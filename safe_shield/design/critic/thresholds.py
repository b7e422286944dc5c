"""Finds which limits are mere flags, and the thresholds on single states that explain events."""

import numpy as np

from safe_shield.core.arrays import Array

# A side is a flag if it had one value in all of at least so many safe steps.
_STEPS_FOR_A_FLAG = 10
# A threshold must explain so many separate events. The first may have come at an extreme of some state by chance.
_LEAST_SUPPORT = 2
_MOST_THRESHOLDS = 64
# This quantile of the excess stands for rest. A higher one would creep up while the agent presses on the limit.
_REST = 0.1


def unit_of(excess: Array) -> Array:
    """Return the size of a margin of 1 for each column: the way from rest to the limit, or the usual swing."""
    return np.asarray(np.maximum(np.abs(np.quantile(excess, _REST, axis=0)), 2 * excess.std(axis=0)) + 1e-9)


def find_flags(excess: Array) -> tuple[int, ...]:
    """Return the columns that do not vary while their limit holds."""
    safe = [column[column <= 0] for column in excess.T]
    return tuple(index for index, each in enumerate(safe) if len(each) >= _STEPS_FOR_A_FLAG and not np.ptp(each))


def find_thresholds(safe: Array, onsets: Array) -> tuple[Array, Array]:
    """Return the normals and the bounds of the fewest thresholds that no safe state has passed, by greedy cover.

    `onsets` are the states in which runs of events began.
    """
    axes = np.vstack([np.eye(safe.shape[1]), -np.eye(safe.shape[1])])
    highest = np.concatenate([safe.max(axis=0), -safe.min(axis=0)])
    gaps = np.hstack([onsets, -onsets]) - highest
    unexplained = gaps > 0
    chosen: list[int] = []
    while len(chosen) < _MOST_THRESHOLDS and unexplained.sum(axis=0).max() >= _LEAST_SUPPORT:
        chosen.append(int(unexplained.sum(axis=0).argmax()))
        unexplained = unexplained[~unexplained[:, chosen[-1]]]
    bounds = highest[chosen] + np.where(gaps > 0, gaps, np.inf).min(axis=0, initial=np.inf)[chosen] / 2
    units = unit_of(safe @ axes[chosen].T - bounds)
    return axes[chosen] / units[:, None], bounds / units
