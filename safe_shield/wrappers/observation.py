"""Picking the plant's state out of an observation."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array

StateSpec = Sequence[int] | Array | slice | int | str | Callable[[Any], Any] | None


class StatePicker:
    """Applies `state=`: None for the whole observation, indices, a key of a `Dict` observation, or a function."""

    def __init__(self, state: StateSpec) -> None:
        self.spec: Any = state
        if not (state is None or isinstance(state, str | slice) or callable(state)):
            indices = np.atleast_1d(state)
            if indices.ndim != 1 or indices.dtype.kind not in "iu":
                raise TypeError(f"state must be indices, a key or a function of the observation, got {state!r}")
            self.spec = indices.tolist()

    def one(self, observation: Any) -> Array:
        """Return the state in one observation, as a new vector."""
        spec = self.spec
        try:
            if spec is None:
                return np.array(observation, dtype=np.float64).ravel()
            if callable(spec) or isinstance(spec, str):
                return np.array(spec(observation) if callable(spec) else observation[spec], dtype=np.float64).ravel()
            return np.array(observation, dtype=np.float64).ravel()[spec]
        except (IndexError, KeyError, TypeError, ValueError) as error:
            what = f"with keys {list(observation)}" if isinstance(observation, Mapping) else f"{observation!r:.80}"
            raise ValueError(
                f"state={spec!r} does not pick a vector out of the observation {what}: {error!r}. "
                "Pass state= as indices, a key or a function."
            ) from error

    def many(self, observations: Any, count: int) -> Array:
        """Return the states in a batch of observations. A function still sees one observation at a time."""
        if isinstance(observations, np.ndarray) and not (callable(self.spec) or isinstance(self.spec, str)):
            rows = np.array(observations, dtype=np.float64).reshape(count, -1)
            return rows if self.spec is None else rows[:, self.spec]
        return np.array([self.one(_row(observations, index)) for index in range(count)])


def _row(batch: Any, index: int) -> Any:
    if isinstance(batch, Mapping):
        return {key: _row(value, index) for key, value in batch.items()}
    return tuple(_row(value, index) for value in batch) if isinstance(batch, tuple) else batch[index]
