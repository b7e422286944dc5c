"""Training and judging agents from the presets in `agents/`. Needs the `sb3` extra."""

import time
from copy import deepcopy
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from tqdm import tqdm

from safe_shield.core.arrays import as_choice, as_count
from safe_shield.core.errors import DataError
from safe_shield.core.files import read_toml, shipped

_PACKAGES = dict.fromkeys(("PPO", "A2C", "SAC", "TD3", "DDPG", "DQN"), "stable_baselines3") | {
    "MaskablePPO": "sb3_contrib"
}
_ACTION_SPACES = dict.fromkeys(("SAC", "TD3", "DDPG"), gym.spaces.Box) | dict.fromkeys(
    ("DQN", "MaskablePPO"), gym.spaces.Discrete
)
_LONGEST_EPISODE = 2000


@dataclass(frozen=True)
class Preset:
    """An algorithm with its settings. `weaning` is the final weight of `Weaning`, or 0 for none.

    With `normalise`, the agent sees observations and rewards through `VecNormalize`.
    """

    algorithm: str
    steps: int = 40_000
    action_noise: float = 0.0
    arguments: dict[str, Any] = field(default_factory=dict)
    weaning: float = 0.0
    normalise: bool = False

    def __post_init__(self) -> None:
        as_choice(self.algorithm, "algorithm", tuple(_PACKAGES))
        as_count(self.steps, "steps")
        if not isinstance(self.action_noise, int | float) or not isinstance(self.arguments, dict):
            raise TypeError("action_noise must be a number, and arguments a table")
        if not isinstance(self.weaning, int | float) or not 0 <= self.weaning < np.inf:
            raise ValueError("weaning must be a number of at least 0")
        if not isinstance(self.normalise, bool):
            raise TypeError("normalise must be true or false")

    def check(self, space: gym.Space[Any]) -> None:
        """Raise unless the algorithm is installed and takes this action space."""
        if not isinstance(space, _ACTION_SPACES.get(self.algorithm, gym.Space)):
            raise ValueError(f"{self.algorithm} cannot act in {space}. Choose another agent, such as ppo.")
        try:
            import_module(_PACKAGES[self.algorithm])
        except ModuleNotFoundError as error:
            raise ImportError(f"Training needs {error.name}: install safe-shield with its sb3 extra.") from None

    def build(self, env: gym.Env[Any, Any], seed: int) -> Any:
        """Return an untrained model."""
        self.check(env.action_space)
        arguments = deepcopy(self.arguments)
        if self.action_noise:
            zeros = np.zeros(env.action_space.shape or ())
            noise = import_module("stable_baselines3.common.noise").NormalActionNoise
            arguments["action_noise"] = noise(zeros, zeros + self.action_noise)
        policy = "MultiInputPolicy" if isinstance(env.observation_space, gym.spaces.Dict) else "MlpPolicy"
        algorithm = getattr(import_module(_PACKAGES[self.algorithm]), self.algorithm)
        vectors = import_module("stable_baselines3.common.vec_env")
        seen = vectors.VecNormalize(vectors.DummyVecEnv([lambda: env])) if self.normalise else env
        return algorithm(policy, seen, seed=seed, **{"device": "cpu", **arguments})


def load_preset(name: str) -> Preset:
    """Read a shipped preset by its name, or any preset file by its path."""
    known = {path.stem: path for path in shipped("agents")}
    path = known.get(name.lower(), Path(name))
    if not path.is_file():
        raise ValueError(f"there is no agent preset {name!r}. Give a TOML file, or one of: {', '.join(known)}")
    try:
        return Preset(**read_toml(path))
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{path} is not a preset, which has algorithm, steps, action_noise, weaning, normalise and "
            f"arguments: {error}"
        ) from None


def train(env: gym.Env[Any, Any], preset: Preset, steps: int, seed: int, label: str | None) -> tuple[Any, float]:
    """Train for exactly `steps` steps, with a progress bar if there is a `label`. Return the model and the seconds."""
    model = preset.build(env, seed)
    # Networks this small are slower on several threads.
    import_module("torch").set_num_threads(1)
    with tqdm(total=steps, desc=label, unit="step", leave=False, disable=None if label else True) as bar:

        def advance(*_: Any) -> bool:
            bar.update()
            return bool(model.num_timesteps < steps)

        start = time.perf_counter()
        model.learn(steps, callback=advance)
    return model, time.perf_counter() - start


def evaluate(model: Any, env: gym.Env[Any, Any], episodes: int, seed: int) -> float:
    """Return the mean return of the deterministic policy."""
    total, masked = 0.0, type(model).__name__ == "MaskablePPO"
    scaler = model.get_vec_normalize_env()
    for episode in range(episodes):
        observation, _ = env.reset(seed=seed + episode)
        for _ in range(_LONGEST_EPISODE):
            masks = {"action_masks": env.get_wrapper_attr("action_masks")()} if masked else {}
            seen = observation if scaler is None else scaler.normalize_obs(observation)
            observation, reward, terminated, truncated, _ = env.step(
                model.predict(seen, deterministic=True, **masks)[0]
            )
            total += float(reward)
            if terminated or truncated:
                break
    return total / episodes
