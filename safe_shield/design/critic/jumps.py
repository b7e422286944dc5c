"""Runs of steps as the networks take them, and the linear part of the model that predicts them."""

from typing import NamedTuple

import numpy as np

from safe_shield.core.arrays import Array

# The fit is regularised by this much for each row.
_RIDGE = 1e-4
# A feature that never changed is scaled as if it had changed by this much.
_LEAST_CHANGE = 1e-3


class Jumps(NamedTuple):
    """Arrays in single precision, with a row for each run of steps.

    Attributes:
        before, after: the networks' features at its two ends.
        actions: the mean action, where a discrete one is a unit vector.
        trends: the slope of the actions over the run, which is 0 if one was held.
        priors: the action that the backup is drawn to at its end.
        events: 1 if it ends in an event that no threshold explains, or in a fall.
        goes_on: 1 unless the task ended there.
    """

    before: Array
    after: Array
    actions: Array
    trends: Array
    priors: Array
    events: Array
    goes_on: Array

    def rows(self, which: Array | slice) -> "Jumps":
        """Return some of the rows."""
        return Jumps(*(each[which] for each in self))

    @property
    def known(self) -> Array:
        """Which rows have their margins at both ends."""
        return np.asarray(self.before[:, -1] * self.after[:, -1] > 0)

    @property
    def inputs(self) -> Array:
        """What the model takes."""
        return np.hstack([self.before, self.actions, self.trends])


class LinearPart(NamedTuple):
    """The features change by `inputs @ matrix`, plus `sizes` times the output of the model's network."""

    matrix: Array
    sizes: Array


def fit_linear_part(jumps: Jumps) -> LinearPart:
    """Fit by least squares, which knows after a few dozen steps what a network would take hundreds to learn."""
    inputs = jumps.inputs.astype(np.float64)
    changes = jumps.after - jumps.before
    matrix = np.linalg.solve(inputs.T @ inputs + _RIDGE * len(inputs) * np.eye(inputs.shape[1]), inputs.T @ changes)
    sizes = np.maximum(np.sqrt(np.mean(changes**2, axis=0)), _LEAST_CHANGE)
    matrix[:, -1] = sizes[-1] = 0  # The last feature says that the margins are known, and they stay so.
    return LinearPart(matrix.astype(np.float32), sizes)
