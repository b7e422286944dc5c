"""The margin behind events: violations that say nothing of how near the plant was, such as a cost, a flag or a fall."""

from dataclasses import dataclass

import numpy as np

from safe_shield.core.arrays import Array

# Enough for several events at each of some dozen thresholds, as in the sectors of a lidar.
_MOST_ONSETS = 256


@dataclass(eq=False)
class HiddenMargin:
    """Events have come where an entry of `state @ normals.T - bounds` is above 0. The largest is one more margin.

    Attributes:
        onsets: the latest states in which runs of events began.
        extremes: the lowest and the highest of each state in steps with no event, or no row before the first.
        flags: the sides of limits that take only one value while they hold. Their violations are events.
    """

    normals: Array
    bounds: Array
    onsets: Array
    extremes: Array
    flags: tuple[int, ...] = ()

    @classmethod
    def unknown(cls, states: int) -> "HiddenMargin":
        """Return one with no thresholds."""
        return cls(np.zeros((0, states)), np.zeros(0), np.zeros((0, states)), np.zeros((0, states)))

    def note(self, safe: Array, onsets: Array) -> None:
        """Add to the evidence, which outlasts the replay: a shield that works sees no more events."""
        if len(safe):
            safe = np.vstack([self.extremes, safe])
            self.extremes = np.array([safe.min(axis=0), safe.max(axis=0)])
        self.onsets = np.vstack([self.onsets, onsets])[-_MOST_ONSETS:]

    def of(self, states: Array) -> Array:
        """Return the margin of each state, which is at least -1."""
        with np.errstate(invalid="ignore", over="ignore"):
            return np.asarray((states @ self.normals.T - self.bounds).max(axis=1, initial=-1.0))

    def extend(self, states: Array, excess: Array) -> Array:
        """Return the excess as the networks take it: flags at rest, this margin last, and NaN throughout if unknown."""
        extended = np.empty((len(states), excess.shape[1] + 1))
        extended[:, :-1] = excess
        extended[:, -1] = self.of(states) if len(self.bounds) else -1.0
        unknown = np.isnan(extended.sum(axis=1))
        if self.flags:
            extended[:, self.flags] = -1.0
        extended[unknown] = np.nan
        return extended
