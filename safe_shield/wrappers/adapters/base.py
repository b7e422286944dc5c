"""What every adapter offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.supervision.step import Feedback, Step
from safe_shield.wrappers.observation import StatePicker


class Additions(Protocol):
    """What a caller adds to a step or a reset: entries of `info`, and `charges` that come off the rewards."""

    charges: Array | None

    def for_env(self, row: int, inner: dict[str, Any]) -> dict[str, Any]: ...

    def for_batch(self, rows: Array, inner: dict[str, Any]) -> dict[str, Any]: ...

    def replaced(self, rows: Array, other: Any) -> Any: ...


class Listed:
    """The `Feedback` of envs that each give their own observation and `info`."""

    def __init__(self, pairs: Sequence[tuple[Any, Any]]) -> None:
        self.row = pairs.__getitem__

    def column(self, key: str) -> None:
        """Each `info` must be read on its own."""


class Adapter(ABC):
    """Turns an env's results into a `Step`, and back into the env's own form.

    A step of the env is `step`, perhaps `cut`, `starts` and then `step_result`.

    Attributes:
        count: the number of envs, each with the spaces `observation_space` and `action_space`.
        can_cut: whether `cut` and `restart` work.
        resets_itself: whether an env whose episode has ended starts the next one with no call from outside.
        resetting: the envs that will spend the next step on their reset, whatever their action.
    """

    count: int
    observation_space: Any
    action_space: Any
    can_cut: bool
    resets_itself: bool
    resetting: Array
    _width = 0

    def __init__(self, env: Any) -> None:
        self.env = env
        self.picker = StatePicker(None)

    @abstractmethod
    def reset(self, seed: Any = None, options: dict[str, Any] | None = None) -> Step:
        """Reset the envs, and return where they start."""

    @abstractmethod
    def step(self, actions: Array) -> Step:
        """Apply a row of actions to each env, and return where they led."""

    @abstractmethod
    def starts(self) -> Step | None:
        """Return where the episodes begin that the last step has started, if any."""

    @abstractmethod
    def cut(self, rows: Array) -> None:
        """End these episodes with the last step, as a time limit would, and let any monitor log them."""

    @abstractmethod
    def restart(self, row: int) -> Step:
        """Reset one env now, whether or not its episode has ended."""

    @abstractmethod
    def reset_result(self, added: Additions) -> Any:
        """Return what the env's `reset` should."""

    @abstractmethod
    def step_result(self, added: Additions, added_at_starts: Additions | None) -> Any:
        """Return what the env's `step` should."""

    def own_masks(self) -> Array | None:
        """Return the discrete actions that the envs themselves allow, one row each, if they say."""
        return None

    def _read(self, observations: Any, feedback: Feedback, rows: Array | None = None) -> Array:
        """Return the readings of these rows, or all. Those of other rows mean nothing."""
        readings = self.picker.batch(observations, self.count)
        if readings is None:
            chosen = range(self.count) if rows is None else np.flatnonzero(rows).tolist()
            found = np.array([self.picker.one(*feedback.row(row)) for row in chosen])
            readings = np.full((self.count, found.shape[1] if len(found) else self._width), np.nan)
            readings[list(chosen)] = found if len(found) else np.nan
        self._width = readings.shape[1]
        return readings
