"""Batched envs that take and return torch tensors, as Isaac Lab's do."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from safe_shield.wrappers.placement import five_values
from safe_shield.wrappers.survey import layers


def is_batched(env: Any) -> bool:
    """Say whether an env steps many plants at once on tensors, as Isaac Lab's do."""
    inner = getattr(env, "unwrapped", env)
    if isinstance(env, BatchedEnv) or isinstance(getattr(env, "env", None), BatchedEnv):
        return not isinstance(env, BatchedEnv)
    many = hasattr(inner, "num_envs") and hasattr(inner, "single_action_space")
    return many and (not isinstance(env, VectorEnv) or (hasattr(inner, "device") and not hasattr(inner, "call")))


def declared_mode(env: Any) -> AutoresetMode | None:
    """Return when a vector env says that it resets its sub-envs."""
    # Sub-envs of one class share their metadata, so it may name another vector env's mode.
    inner = env if isinstance(env, BatchedEnv) else getattr(env, "unwrapped", env)
    known = getattr(inner, "autoreset_mode", None) or getattr(env, "metadata", {}).get("autoreset_mode")
    return AutoresetMode(known) if known else None


def as_numpy(value: Any) -> Any:
    """Return a value with each tensor in it copied to an array."""
    if isinstance(value, Mapping):
        return {key: as_numpy(part) for key, part in value.items()}
    return value.detach().cpu().numpy().copy() if hasattr(value, "detach") else value


class BatchedEnv(VectorEnv[Any, Any, Any]):
    """Shows such an env as a Gymnasium vector env of arrays, and turns results back into its tensors.

    Unless it declares another mode, it is taken to reset within the step.
    """

    autoreset_mode = AutoresetMode.SAME_STEP

    def __init__(self, env: Any) -> None:
        self.batched, inner = env, getattr(env, "unwrapped", env)
        self.autoreset_mode = declared_mode(env) or self.autoreset_mode
        self.num_envs = inner.num_envs
        self.metadata = {"autoreset_mode": self.autoreset_mode}
        self.single_observation_space = inner.single_observation_space
        self.single_action_space = _outermost_actions(env)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._observations = self._info = None
        self._sample: Any = None

    @property
    def unwrapped(self) -> Any:
        """The env itself, as its own tools expect."""
        return getattr(self.batched, "unwrapped", self.batched)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Reset all plants."""
        self._observations, self._info = self.batched.reset(seed=seed, options=options)
        self._sample = self._observations
        while isinstance(self._sample, Mapping):
            self._sample = next(iter(self._sample.values()))
        return as_numpy(self._observations), as_numpy(self._info)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Step all plants."""
        result = five_values(self.batched.step(self.as_tensor(actions)))
        self._observations, self._info = result[0], result[4]
        observations, rewards, terminated, truncated, info = map(as_numpy, result)
        return observations, rewards, terminated.astype(bool), truncated.astype(bool), info

    def close_extras(self, **settings: Any) -> None:
        """Close the env."""
        self.batched.close()

    def as_tensor(self, array: Any) -> Any:
        """Return an array as a tensor on the env's device, if the env deals in tensors."""
        if not hasattr(self._sample, "detach") or isinstance(array, Mapping):
            return array
        from torch import from_numpy  # The env has loaded it already.

        return from_numpy(np.ascontiguousarray(array)).to(self._sample.device)

    def restore(self, merged: dict[str, Any], given: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """Return the env's own observations, and its own `info` with what `merged` has added to the `given` one."""
        added = {key: self.as_tensor(value) for key, value in merged.items() if key not in given and key[0] != "_"}
        added |= {key: merged[key] for key in ("final_info",) if key in merged}
        return self._observations, {**(self._info or {}), **added}


def _outermost_actions(env: Any) -> Any:
    """Return one plant's action space. A wrapper may state it, or only that of the whole batch."""
    for layer in layers(env):
        if (
            own := vars(layer).get("single_action_space", getattr(type(layer), "single_action_space", None))
        ) is not None:
            return layer.single_action_space if isinstance(own, property) else own
        if isinstance(batch := vars(layer).get("_action_space"), spaces.Box) and len(batch.shape) > 1:
            return spaces.Box(batch.low[0], batch.high[0], dtype=batch.low.dtype.type)
    return env.unwrapped.single_action_space
