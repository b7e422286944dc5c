"""What a frozen critic's step costs beside the env's own, and in a large batch beside one pass of a policy."""

import time
import warnings
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd
import torch

import safe_shield as ss
from benchmarks.common import publish

_STEPS = 1000
_ROUNDS = 7
_ENVS = 4096
_STATES = 48
_ACTIONS = 12


class Batch(gym.Env[Any, Any]):
    """Stable linear plants, batched as Isaac Lab's envs are. It clocks its own steps."""

    num_envs = _ENVS
    device = "cpu"
    single_action_space = gym.spaces.Box(-1.0, 1.0, (_ACTIONS,))
    single_observation_space = gym.spaces.Box(-np.inf, np.inf, (_STATES,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        self._gains = 0.05 * torch.randn(_ACTIONS, _STATES)
        self._states = torch.zeros(_ENVS, _STATES)
        self.spent = 0.0
        return self._states, {}

    def step(self, action: Any) -> Any:
        start = time.process_time()
        self._states = 0.9 * self._states + action @ self._gains
        never = torch.zeros(_ENVS, dtype=torch.bool)
        self.spent += time.process_time() - start
        return self._states, torch.ones(_ENVS), never, never, {"speed": self._states[:, 0]}


def single() -> dict[str, float]:
    def run(env: Any, steps: int) -> float:
        actions = np.random.default_rng(0).uniform(-1, 1, (steps, 6)).astype(np.float32)
        env.reset(seed=0)
        start = time.process_time()
        for action in actions:
            if env.step(action)[3]:
                env.reset()
        return time.process_time() - start

    bare = gym.make("HalfCheetah-v5")
    env = ss.SafeShieldWrapper(gym.make("HalfCheetah-v5"), limits=ss.Limit("x_velocity", high=1.5), seed=0)
    run(env, 4000)
    env.learning = False
    added = np.median([run(env, _STEPS) / run(bare, _STEPS) - 1 for _ in range(_ROUNDS)])
    return {"frozen_step_per_env_step": float(added)}


def batched() -> dict[str, float]:
    plants = Batch()
    env = ss.SafeShieldVectorWrapper(plants, limits=ss.Limit("speed", high=0.5), seed=0)
    env.reset(seed=0)
    for _ in range(200):
        observations = env.step(2 * torch.rand(_ENVS, _ACTIONS) - 1)[0]
    env.learning = False
    widths = _STATES, 512, 256, 128, _ACTIONS
    layers = [torch.nn.Linear(widths[index], widths[index + 1]) for index in range(4)]
    policy = torch.nn.Sequential(*[each for layer in layers for each in (layer, torch.nn.ELU())][:-1])
    ratios = []
    corrected = []
    for _ in range(5 * _ROUNDS):
        actions = 2 * torch.rand(_ENVS, _ACTIONS) - 1
        start = time.process_time() - plants.spent
        corrected.append(env.step(actions)[4]["shield_intervened"].float().mean())
        middle = time.process_time() - plants.spent
        with torch.inference_mode():
            policy(observations)
        ratios.append((middle - start) / (time.process_time() - plants.spent - middle))
    return {"batch_step_per_policy_pass": float(np.median(ratios)), "corrected": float(np.mean(corrected))}


if __name__ == "__main__":
    warnings.simplefilter("ignore", ss.ShieldWarning)
    torch.set_num_threads(1)
    torch.manual_seed(0)
    publish(pd.DataFrame([single() | batched()]), "critic_cost")
