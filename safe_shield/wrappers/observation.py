"""Picking the plant's state out of an observation."""

from collections.abc import Callable, Mapping, Sequence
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

    def batch(self, observations: Any, count: int) -> Array | None:
        """Return the states in a batch of observations, or None if they must be picked one at a time."""
        spec = self.spec
        if spec is flattened and isinstance(observations, Mapping):
            parts = [self.batch(observations[key], count) for key in sorted(observations)]
            return None if any(part is None for part in parts) else np.hstack(parts)  # type: ignore[arg-type]
        if isinstance(spec, str) and not self.reads_info(observations):
            observations = observations[spec]
        elif spec is not flattened and (callable(spec) or isinstance(spec, str)):
            return None
        if not isinstance(observations, np.ndarray) or observations.dtype.kind not in "fiub":
            return None
        rows = np.array(unmasked(observations), dtype=np.float64, order="C").reshape(count, -1)
        return np.ascontiguousarray(rows[:, spec]) if isinstance(spec, list | slice) else rows


class StatePicker(Picker):
    """Picks the state, followed by the measured disturbances if there are any.

    Where those are given by position and the state is not given, the state is the rest of the observation.
    """

    disturbance: Picker | None = None

    def __init__(self, state: StateSpec, disturbance: StateSpec = None) -> None:
        super().__init__(state)
        self.disturbance = None if disturbance is None else Picker(disturbance, "disturbance")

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

    def batch(self, observations: Any, count: int) -> Array | None:
        """Return the same for a batch."""
        states = super().batch(observations, count)
        if self.disturbance is None or states is None:
            return states
        if (extra := self.disturbance.batch(observations, count)) is None:
            return None
        if self.spec is None and isinstance(self.disturbance.spec, list | slice):
            states = np.delete(states, self.disturbance.spec, axis=1)
        return np.ascontiguousarray(np.hstack([states, extra]))


def flattened(observation: Any) -> Array:
    """Return all the numbers of an observation, which may be a dictionary of arrays, as one vector."""
    if isinstance(observation, Mapping):
        return np.concatenate([flattened(observation[key]) for key in sorted(observation)])
    return np.asarray(unmasked(observation), np.float64).ravel()


def info_row(infos: Mapping[str, Any], index: Any) -> dict[str, Any]:
    """Return one env's `info` from Gymnasium's dictionary of arrays."""
    return {
        key: info_row(value, index) if isinstance(value, Mapping) else value[index]
        for key, value in infos.items()
        # Gymnasium fills in zeros for an env that gave no such entry, and marks those that did.
        if (isinstance(value, Mapping) or np.ndim(value)) and (f"_{key}" not in infos or infos[f"_{key}"][index])
        if not (str(key).startswith("_") and key[1:] in infos)
    }


def row_of(batch: Any, index: Any) -> Any:
    """Return one env's observation from a batch."""
    if isinstance(batch, Mapping):
        return {key: row_of(value, index) for key, value in batch.items()}
    return tuple(row_of(value, index) for value in batch) if isinstance(batch, tuple) else batch[index]
