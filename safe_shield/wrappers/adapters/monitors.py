"""Ending an episode from outside, so that the monitors within log it.

A monitor logs only an episode whose end it sees. So it is shown the last step once more, as one that ended the episode,
after that step has been taken out of its counts.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from inspect import currentframe
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers.vector import RecordEpisodeStatistics as VectorStatistics

from safe_shield.core.arrays import Array
from safe_shield.wrappers.survey import layers

# The attribute under which a worker's env is handed `_end_in_worker`.
_HOOK = "safe_shield_end_episode"
_VECTOR_STATISTICS = ("episode_start_times", "episode_returns", "episode_lengths", "prev_dones")


def sb3_class(layer: Any, name: str) -> Any:
    """Return the class of this name that a wrapper has from Stable-Baselines3, or None. That is not imported."""
    own = (kind for kind in type(layer).__mro__ if kind.__module__.startswith("stable_baselines3."))
    return next((kind for kind in own if kind.__name__ == name), None)


def end_episode(env: Any, info: dict[str, Any], *, reset_next: bool = False) -> dict[str, Any]:
    """Let one env's monitors log its episode, and return what they add to the last step's `info`.

    With `reset_next`, the env's next step is a reset, as that of a finished env in a Gymnasium vector env is.
    """
    logged = dict(info)
    for layer in reversed(list(layers(env))):
        if (kind := sb3_class(layer, "Monitor")) and layer.rewards and not layer.needs_reset:
            layer.total_steps -= 1
            with _repeating(layer, "env", (None, layer.rewards.pop(), False, True, logged)):
                kind.step(layer, None)
        elif isinstance(layer, gym.wrappers.RecordEpisodeStatistics) and layer.episode_lengths:
            layer.episode_lengths -= 1
            with _repeating(layer, "env", (None, 0.0, False, True, logged)):
                gym.wrappers.RecordEpisodeStatistics.step(layer, None)
    if reset_next:
        _ResetAtNextStep(env)
    return {key: value for key, value in logged.items() if value is not info.get(key)}


def end_sub_episodes(envs: Any, infos: dict[int, Any], *, reset_next: bool = False) -> dict[int, dict[str, Any]]:
    """Do so for some envs of a vector env of either library, by their positions, also in worker processes."""
    if "envs" in vars(envs):
        return {row: end_episode(envs.envs[row], info, reset_next=reset_next) for row, info in infos.items()}
    envs.set_attr(_HOOK, _end_in_worker)
    if hasattr(envs, "env_method"):
        return {row: envs.env_method(_HOOK, {None: info}, reset_next, indices=[row])[0] for row, info in infos.items()}
    return {row: added for row, added in enumerate(envs.call(_HOOK, infos, reset_next)) if row in infos}


def end_in_vec_monitors(venv: Any, rows: Array, infos: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Let each `VecMonitor` of Stable-Baselines3 log these episodes, and return the `infos` with what they add."""
    for layer in reversed(list(layers(venv))):
        if (kind := sb3_class(layer, "VecMonitor")) and (due := rows & (layer.episode_lengths > 0)).any():
            layer.episode_lengths -= 1
            with _repeating(layer, "venv", (None, np.zeros(len(rows), np.float32), due, infos)):
                infos = kind.step_wait(layer)[3]
    return infos


def end_in_vector_statistics(env: Any, rows: Array, info: dict[str, Any]) -> None:
    """Let each vector `RecordEpisodeStatistics` of Gymnasium log these episodes, and add that to `info`."""
    for layer in (each for each in layers(env) if isinstance(each, VectorStatistics)):
        due = rows & (layer.episode_lengths > 0) & ~layer.prev_dones
        with keeping_statistics(layer, ~due), _repeating(layer, "env", (None, 0.0 * due, due & False, due, {})):
            layer.episode_lengths -= 1
            logged = VectorStatistics.step(layer, None)[4]
        for key in (key for key in logged if f"_{key}" in logged):
            earlier = info.get(key, logged[key])
            info[key] = {name: np.where(due, values, earlier[name]) for name, values in logged[key].items()}
            info[f"_{key}"] = due | info.get(f"_{key}", False)


@contextmanager
def keeping_statistics(env: Any, rows: Array) -> Iterator[None]:
    """Leave the statistics of these envs as they are. Gymnasium's would restart them all at a reset of some."""
    kept = [
        (layer, name, getattr(layer, name).copy())
        for layer in layers(env)
        for name in _VECTOR_STATISTICS * isinstance(layer, VectorStatistics)
    ]
    yield
    for layer, name, values in kept:
        setattr(layer, name, np.where(rows, values, getattr(layer, name)))


def _end_in_worker(infos: dict[Any, Any], reset_next: bool) -> dict[str, Any]:
    """Run in a worker. Neither library hands a function the worker's env, so it is taken from the calling frame."""
    frame: Any = currentframe()
    worker = frame.f_back.f_locals
    info = infos.get(None, infos.get(worker.get("index")))
    return {} if info is None else end_episode(worker["env"], info, reset_next=reset_next)


class _Repeated:
    def __init__(self, result: Any) -> None:
        self.step = self.step_wait = lambda *_: result


@contextmanager
def _repeating(layer: Any, name: str, result: Any) -> Iterator[None]:
    """Let what a wrapper wraps give this result for a step, and not take one."""
    inner = getattr(layer, name)
    setattr(layer, name, _Repeated(result))
    try:
        yield
    finally:
        setattr(layer, name, inner)


class _ResetAtNextStep:
    """Stands in for an env's `step` and `reset`, until either is called."""

    def __init__(self, env: Any) -> None:
        self._env = env
        self._shadowed = {name: vars(env)[name] for name in ("step", "reset") if name in vars(env)}
        vars(env).update(step=self.step, reset=self.reset)

    def reset(self, **arguments: Any) -> Any:
        del self._env.step, self._env.reset
        vars(self._env).update(self._shadowed)
        return self._env.reset(**arguments)

    def step(self, action: Any) -> Any:
        observation, info = self.reset()
        return observation, 0.0, False, False, info
