"""The user's own safe controller, given as `backup=`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.polytope import Polytope
from safe_shield.supervision.step import Step

_CONTRACT = "It must take one env's observation, and return one action."


class UserBackup:
    """Calls the function once for each env at each step, and only with observations that the env really gave."""

    def __init__(self, function: Callable[[Any], Any], actions: Polytope, count: int, *, discrete: bool) -> None:
        if not callable(function):
            raise TypeError(
                f"backup must be a function of the observation, got {function!r:.80}. For a constant action, pass "
                "fail_safe=."
            )
        self._function = function
        self._low, self._high = actions.bounds()
        self._discrete = discrete
        self._observations: list[Any] = [None] * count

    def see(self, step: Step) -> None:
        """Take the observations of a step or of a reset."""
        assert step.feedback is not None
        for row in range(len(self._observations)) if step.rows is None else np.flatnonzero(step.rows).tolist():
            self._observations[row] = step.feedback.row(row)[0]

    def actions(self, readable: Array, rest: Array) -> Array:
        """Return its action for each env, or `rest` for those that are not `readable`.

        Raises:
            ValueError: if the function raises, or does not give an action.
        """
        return np.array(
            [self._action(each) if ok else rest for each, ok in zip(self._observations, readable, strict=True)]
        )

    def _action(self, observation: Any) -> Array:
        name = f"backup={getattr(self._function, '__name__', type(self._function).__name__)}"
        try:
            value = self._function(observation)
        except Exception as error:  # The function is the user's, and may raise anything.
            raise ValueError(f"{name} raised {error!r}. {_CONTRACT}") from error
        try:
            action = np.array(value, np.float64).ravel()
        except (TypeError, ValueError):
            raise ValueError(f"{name} gave {value!r:.80}, which is not numbers. {_CONTRACT}") from None
        if not np.isfinite(action).all():
            raise ValueError(f"{name} gave {value!r:.80}, and an action must be finite, not NaN. {_CONTRACT}")
        if action.shape != self._low.shape:
            raise ValueError(
                f"{name} gave the shape {np.shape(value)}, and an action has {self._low.shape}. {_CONTRACT}"
            )
        clipped = action.clip(self._low, self._high)
        if self._discrete and (clipped.round() != action).any():
            span = f"{self._low[0]:.0f} to {self._high[0]:.0f}"
            raise ValueError(f"{name} gave {value!r:.80}, and the actions are the whole numbers {span}. {_CONTRACT}")
        return np.asarray(clipped)
