"""What the rest of the library may ask of a shield of any kind, so that it need not ask which kind that is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import UnanswerableError
from safe_shield.core.obstacles import StateLimits
from safe_shield.core.polytope import Polytope
from safe_shield.data.transitions import Transitions
from safe_shield.runtime.guard import Guard


@dataclass(frozen=True, eq=False)
class LogErrors:
    """A model's errors on a log, row by row. Only the `covered` rows, where the certificate speaks, count.

    Attributes:
        outputs: the positions of the modelled states.
        residuals, margins: the errors of the one-step prediction and what is allowed them, in the user's units. An
            error is NaN while the model's memory is filling.
        open_loop: takes a number of rows and an interval, and returns how far from the log the model lies if it runs
            on the logged inputs alone, set back onto the log at that interval.
        stretch_length: how many rows amount to one independent look at the errors.
    """

    outputs: tuple[int, ...]
    residuals: Array
    margins: Array
    covered: Array
    exceeded: Array
    open_loop: Callable[[int, int], Array]
    stretch_length: int


class Engine:
    """The part of a shield that never changes. `low` and `high` bound every action that it returns.

    Attributes:
        shortcuts: by mode, any calls that filter one plain state with no checks in Python.
        settling: for so many steps after a start, its memory of the past is a guess.
    """

    certificate: Any
    limits: StateLimits
    low: Array
    high: Array
    shortcuts: dict[str, Any] = {}  # noqa: RUF012
    settling = 0

    def guard(self, count: int) -> Guard:
        """Return a guard for `count` plants."""
        raise NotImplementedError

    def resting_point(self) -> tuple[Array, Array]:
        """Return a state well inside the limits, and the action that holds the plant there."""
        raise NotImplementedError

    def used_actions(self) -> Array:
        """Return the range of each action that the shield may apply, as a lower and an upper row."""
        return np.array([self.low, self.high])

    def covers(self, states: Array) -> Array:
        """Say from which states, at rest, the promise holds."""
        raise NotImplementedError

    def apply(self, states: Array, proposals: Array, out: Array, codes: Array, mode: str) -> None:
        """Do as `Guard.act`, from these states and with no memory."""
        raise NotImplementedError

    def masks(self, states: Array) -> Array:
        """Return which discrete actions pass unchanged at each state."""
        raise NotImplementedError

    def log_errors(self, data: Transitions) -> LogErrors:
        """Hold each row of a log against the model's prediction."""
        raise NotImplementedError

    def with_limits(self, limits: StateLimits) -> "Engine":
        """Return an engine for other limits."""
        raise UnanswerableError(f"The limits of this {self.certificate.method} shield cannot move.")

    def view(self) -> Array:
        """Return a lower and an upper row of finite states that frame the covered ones."""
        return self.resting_point()[0] + np.array([[-1.0], [1.0]])

    def moved_states(self, axes: tuple[int, ...], values: Array) -> Array:
        """Return the resting state with these rows of values along some axes."""
        points = np.tile(self.resting_point()[0][: self.limits.dim], (len(values), 1))
        points[:, axes] = values
        return points

    def linear_gain(self) -> Array:
        """Return the gain of a controller that is safe near the resting point."""
        raise self._unanswerable("gain")

    def certified_set(self) -> Polytope:
        """Return a polytope of covered states."""
        raise self._unanswerable("certified_set")

    def allowed_actions(self, state: Array) -> Polytope | None:
        """Return actions that pass unchanged at a state, or None if it is not covered."""
        raise self._unanswerable("polytope of actions")

    def _unanswerable(self, what: str) -> UnanswerableError:
        return UnanswerableError(
            f"This {self.certificate.method} shield has no {what}. Ask covers(states) where its promise holds and "
            'ShieldLoop.step for actions, or learn with method="polytope".'
        )


def carry_errors(open_loop: Array, residuals: Array, starts: Array, count: int, every: int) -> Array:
    """Do as `LogErrors.open_loop` for a linear model, which carries an error of its state through `open_loop`."""
    p = residuals.shape[1]
    misses, state = np.full((min(count, len(residuals)), p), np.nan), np.zeros(len(open_loop))
    for row, residual in enumerate(residuals[:count]):
        if row % every == 0 or np.isnan(residual).any() or starts[row]:
            state[:] = 0.0
            continue
        state = open_loop @ state
        state[:p] += residual
        misses[row] = state[:p]
    return misses


def spread_over(rows: Array, values: Array, filler: float) -> Array:
    """Return `values` at the chosen rows, and `filler` at the others."""
    whole = np.full((len(rows), *values.shape[1:]), filler, values.dtype)
    whole[rows] = values
    return whole
