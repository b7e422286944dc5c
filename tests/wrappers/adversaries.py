"""Hostile agents against each built-in plant, judged by the plant's true state."""

from typing import Any

import gymnasium as gym
import numpy as np

AGENTS = ("pushing", "random", "nan")
_LOOKAHEAD = 6


def violations(env: gym.Env[Any, Any], agent: str, steps: int) -> int:
    """Count the steps that end outside the limits.

    The pushing agent knows the plant. In each episode it picks one limit, and drives toward it at full force.
    """
    truth: Any = env.unwrapped
    A, B, F, g = truth.model.A, truth.model.B, truth.safe_set.F, truth.safe_set.g
    low, high, rng = truth.action_space.low, truth.action_space.high, np.random.default_rng(0)
    leverage = F @ sum(np.linalg.matrix_power(A, power) for power in range(_LOOKAHEAD)) @ B
    oscillates = len(A) > 4
    count, limit = 0, 0
    env.reset(seed=0)
    for _ in range(steps):
        # An undamped plant is pushed along its motion, which pumps energy into it.
        direction = (A @ truth.state) @ B if oscillates else leverage[limit]
        action = {"pushing": np.where(direction > 0, high, low), "random": rng.uniform(low, high), "nan": low * np.nan}
        *_, terminated, truncated, _ = env.step(action[agent].astype(np.float32))
        count += bool((F @ truth.state > g).any())
        if terminated or truncated:
            limit = (limit + 1) % len(g)
            env.reset()
    return count
