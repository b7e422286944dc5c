"""Registration of plants with Gymnasium, from arrays or from TOML files."""

import contextlib
import inspect
import multiprocessing
import pickle
import warnings
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from safe_shield.core.arrays import as_count
from safe_shield.core.errors import DataError
from safe_shield.core.files import PathLike, read_toml, shipped
from safe_shield.plants.env import LinearSystemEnv

# Version 2 added the keys for sensors and delay, so a file of version 1 reads as it is.
_VERSION = 2
_EPISODE_STEPS = 200
_PARAMETERS = inspect.signature(LinearSystemEnv).parameters


def register_env(id: str, path: PathLike | None = None, **plant: Any) -> EnvSpec:
    """Register a `LinearSystemEnv` under `id`, from a plant file, from keyword arguments, or both.

    The keywords are those of `LinearSystemEnv` and `max_episode_steps`; they override the file. Workers that
    `multiprocessing` starts afterwards know the id too. Elsewhere, pass the returned spec to `gym.make`.

    Args:
        id: such as "Lab/Heater-v0".
        path: a TOML plant file.

    Returns:
        The registered spec.

    Examples:
        >>> spec = register_env("Doc/Heater-v0", A=[[0.9]], B=[[0.5]], state_low=-1, state_high=1,
        ...                     action_low=-1, action_high=1, noise_std=0.01)
        >>> gym.make("Doc/Heater-v0").action_space
        Box(-1.0, 1.0, (1,), float32)
    """
    spec = _register(id, path, plant)
    _Inheritance.offer(spec)
    return spec


class _Inheritance:
    """Registers a spec in each child process, as a side effect of being unpickled there.

    `multiprocessing` hands every child a copy of the parent's process configuration under all start methods. An
    environment variable would not do: a fork server keeps the environment that it started with.
    """

    def __init__(self, spec: EnvSpec) -> None:
        self.payload = cloudpickle.dumps(spec)

    @classmethod
    def offer(cls, spec: EnvSpec) -> None:
        try:
            getattr(multiprocessing.current_process(), "_config", {})[f"safe_shield:{spec.id}"] = cls(spec)
        except (TypeError, pickle.PicklingError) as error:
            warnings.warn(f"Worker processes will not know {spec.id}: {error}", stacklevel=3)

    def __setstate__(self, state: dict[str, bytes]) -> None:
        self.payload = state["payload"]
        # A child that cannot import the reward function may have no use for this env, and must still start.
        with contextlib.suppress(AttributeError, ImportError):
            spec = cloudpickle.loads(self.payload)
            gym.registry[spec.id] = spec


def _register(env_id: str, path: PathLike | None, plant: dict[str, Any]) -> EnvSpec:
    settings = ({} if path is None else read_plant(path)) | plant
    settings.pop("id", None)
    steps = settings.pop("max_episode_steps", _EPISODE_STEPS)
    try:
        steps = None if steps is None else as_count(steps, "max_episode_steps")
        LinearSystemEnv(**settings)
    except (TypeError, ValueError) as error:
        if path is None:
            raise
        raise DataError(f"{path} does not describe a plant: {error}") from None
    # Plain lists keep the spec comparable and serialisable.
    kwargs = {key: np.asarray(value).tolist() for key, value in settings.items()}
    gym.register(env_id, "safe_shield.plants.env:LinearSystemEnv", max_episode_steps=steps, kwargs=kwargs)
    return gym.spec(env_id)


def read_plant(path: PathLike) -> dict[str, Any]:
    """Return the settings in a plant file."""
    settings = read_toml(path)
    if (version := settings.pop("version", _VERSION)) not in (1, _VERSION):
        raise DataError(
            f"{path} has version {version!r}, not the number 1 or {_VERSION}. Correct it, or upgrade safe-shield."
        )
    # A file is data: it may not name code to import.
    known = sorted({*_PARAMETERS, "id", "max_episode_steps"} - {"reward", "render_mode"})
    if unknown := sorted(set(settings) - set(known)):
        raise DataError(f"{path} has unknown keys: {', '.join(unknown)}. The known ones are: {', '.join(known)}.")
    return settings


def register_built_in() -> None:
    """Register the plants that ship with the package."""
    for path in shipped("envs"):
        if (env_id := read_plant(path)["id"]) not in gym.registry:
            _register(env_id, path, {})
    for name, steps in (("Swing", 200), ("Duffing", 200), ("Tanks", 200), ("Navigation", 100)):
        if (env_id := f"SafeShield/{name}-v0") not in gym.registry:
            gym.register(env_id, f"safe_shield.plants.nonlinear:{name}Env", max_episode_steps=steps)
