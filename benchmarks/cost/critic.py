"""What a frozen critic's step costs beside the env's own, and the memory that learning takes at its largest."""

import time
import tracemalloc
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd

import safe_shield as ss
from benchmarks.common import publish
from safe_shield.design.critic.learner import require_torch

_STEPS, _ROUNDS = 1000, 7


def seconds(env: Any, steps: int) -> float:
    actions = np.random.default_rng(0).uniform(-1, 1, (steps, 6)).astype(np.float32)
    env.reset(seed=0)
    start = time.perf_counter()
    for action in actions:
        if env.step(action)[3]:
            env.reset()
    return time.perf_counter() - start


if __name__ == "__main__":
    require_torch().torch.set_num_threads(1)
    bare, plant = gym.make("HalfCheetah-v5"), gym.make("HalfCheetah-v5")
    tracemalloc.start()  # The ring of steps is allocated whole at the start, so this sees all of it.
    env = ss.SafeShieldWrapper(plant, limits=ss.Limit("x_velocity", high=1.5), seed=0)
    seconds(env, 300)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    seconds(env, 6000)
    env.learning = False
    added = np.median([seconds(env, _STEPS) / seconds(bare, _STEPS) - 1 for _ in range(_ROUNDS)])
    publish(pd.DataFrame([{"frozen_step_per_env_step": added, "learning_mb": peak / 2**20}]), "critic_cost")
