"""Picking the plant's state out of an observation."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array, unmasked

StateSpec = Sequence[int] | Array | slice | int | str | Callable[[Any], Any] | None


class Picker:
    """Applies `state=` or `disturbance=`: None for the whole observation, indices, a key, or a function.

    A key is one of the observation or, if that has no such key, of `info`.
    """

    _name = "state"  # Release 0.1 pickled pickers without it.

    def __init__(self, state: StateSpec, name: str = "state") -> None:
        self.spec: Any = state
        self._name = name
        if not (state is None or isinstance(state, str | slice) or callable(state)):
            indices = np.atleast_1d(state)
            if indices.ndim != 1 or indices.dtype.kind not in "iu":
                raise TypeError(f"{name} must be indices, a key or a function of the observation, got {state!r}")
            self.spec = indices.tolist()

    def reads_info(self, observation: Any) -> bool:
        """Say whether the key must be one of `info`, given an observation or its space."""
        keys = observation.keys() if isinstance(observation, Mapping) else ()
        return isinstance(self.spec, str) and self.spec not in keys

    def one(self, observation: Any, info: Any = None) -> Array:
        """Return the state in one observation, as a new vector."""
        spec = self.spec
        if spec is not None and self.reads_info(observation):
            if spec not in (info or ()):
                own = f"the observation, which has {list(observation)}," if isinstance(observation, Mapping) else ""
                raise ValueError(
                    f"{self._name}={spec!r} is not a key of {own or 'the observation'} or of info, which has "
                    f"{list(info or ())}. A key of info must be there after reset too."
                )
            observation = info
        try:
            if spec is None:
                return np.array(unmasked(observation), dtype=np.float64).ravel()
            if callable(spec) or isinstance(spec, str):
                return np.array(
                    unmasked(spec(observation) if callable(spec) else observation[spec]), np.float64
                ).ravel()
            return np.array(unmasked(observation), dtype=np.float64).ravel()[spec]
        except (IndexError, KeyError, TypeError, ValueError) as error:
            what = f"with keys {list(observation)}" if isinstance(observation, Mapping) else f"{observation!r:.80}"
            raise ValueError(
                f"{self._name}={spec!r} does not pick a vector out of the observation {what}: {error!r}. "
                f"Pass {self._name}= as indices, a key or a function."
            ) from error

    def many(self, observations: Any, count: int, infos: Any = None) -> Array:
        """Return the states in a batch of observations. A function still sees one observation at a time."""
        if isinstance(observations, np.ndarray) and not (callable(self.spec) or isinstance(self.spec, str)):
            rows = np.array(unmasked(observations), dtype=np.float64).reshape(count, -1)
            return rows if self.spec is None else rows[:, self.spec]
        return self._row_by_row(observations, count, infos)

    @property
    def _has_keys(self) -> bool:
        return isinstance(self.spec, str)

    def _row_by_row(self, observations: Any, count: int, infos: Any) -> Array:
        if not self._has_keys:
            infos = None
        return np.array([self.one(row_of(observations, index), info_row(infos, index)) for index in range(count)])


class StatePicker(Picker):
    """Picks the state, followed by the measured disturbances if there are any.

    Where those are given by position and the state is not given, the state is the rest of the observation.
    """

    disturbance: Picker | None = None

    def __init__(self, state: StateSpec, disturbance: StateSpec = None) -> None:
        super().__init__(state)
        self.disturbance = None if disturbance is None else Picker(disturbance, "disturbance")

    @property
    def _has_keys(self) -> bool:
        return isinstance(self.spec, str) or isinstance(self.disturbance and self.disturbance.spec, str)

    def one(self, observation: Any, info: Any = None) -> Array:
        """Return the state and the disturbances in one observation, as a new vector."""
        if self.spec is self.disturbance is None and type(observation) is np.ndarray and observation.dtype.kind == "f":
            return observation.astype(np.float64).ravel()  # The usual case, which needs no checks.
        state = super().one(observation, info)
        if self.disturbance is None:
            return state
        extra = self.disturbance.one(observation, info)
        if self.spec is None and isinstance(self.disturbance.spec, list | slice):
            state = np.delete(state, self.disturbance.spec)
        return np.concatenate([state, extra])

    def many(self, observations: Any, count: int, infos: Any = None) -> Array:
        """Return the same for a batch."""
        if self.disturbance is None:
            return super().many(observations, count, infos)
        return self._row_by_row(observations, count, infos)


def flattened(observation: Any) -> Array:
    """Return all the numbers of an observation, which may be a dictionary of arrays, as one vector."""
    if isinstance(observation, Mapping):
        return np.concatenate([flattened(observation[key]) for key in sorted(observation)])
    return np.asarray(unmasked(observation), np.float64).ravel()


def info_row(infos: Any, index: Any, keys: Iterable[str] | None = None) -> Any:
    """Return one env's `info`, from Stable-Baselines3's list or from Gymnasium's dictionary of arrays.

    Of the latter it takes only the `keys`, if they are given and all there.
    """
    if not isinstance(infos, Mapping):
        return None if infos is None else infos[index]
    if keys is None or not all(key in infos for key in keys):
        keys = infos
    return {
        key: info_row(value, index) if isinstance(value, Mapping) else value[index]
        for key, value in ((key, infos[key]) for key in keys)
        # Gymnasium fills in zeros for an env that gave no such entry, and marks those that did.
        if (isinstance(value, Mapping) or np.ndim(value)) and (f"_{key}" not in infos or infos[f"_{key}"][index])
    }


def row_of(batch: Any, index: Any) -> Any:
    """Return one env's observation from a batch."""
    if isinstance(batch, Mapping):
        return {key: row_of(value, index) for key, value in batch.items()}
    return tuple(row_of(value, index) for value in batch) if isinstance(batch, tuple) else batch[index]
