"""Symmetric sets that hold everything the prediction may miss."""

from dataclasses import dataclass

import numpy as np

from safe_shield.core.arrays import Array


@dataclass(frozen=True, eq=False)
class ErrorSet:
    """A sum of ellipsoids `L * ball`, one per entry of `roots`, and of segments, one per column of `segments`."""

    roots: Array
    segments: Array

    def margins(self, rows: Array) -> Array:
        """Return the largest value that each row takes on the set."""
        total = np.abs(rows @ self.segments).sum(axis=1)
        for root in self.roots:
            image = rows @ root
            total += np.sqrt(np.einsum("ij,ij->i", image, image))
        return total

    def extremes(self, rows: Array) -> Array:
        """Return the point at which each row takes its largest value, which is the gradient of its margin."""
        total = np.sign(rows @ self.segments) @ self.segments.T
        for root in self.roots:
            image = rows @ root
            total += (image / (np.sqrt(np.einsum("ij,ij->i", image, image))[:, None] + 1e-300)) @ root.T
        return total

    def plus(self, segments: Array) -> "ErrorSet":
        """Return the set widened by more segments."""
        return ErrorSet(self.roots, np.hstack([self.segments, segments]))
