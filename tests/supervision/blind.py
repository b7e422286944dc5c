"""A mass whose velocity is not measured, kept between two walls by a shield that stacks history."""

from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.common import make


class PositionSensor(gym.ObservationWrapper[Any, Any, Any]):
    """Shows the position alone, with Gaussian sensor noise."""

    def __init__(self, env: gym.Env[Any, Any], noise: float) -> None:
        super().__init__(env)
        self.observation_space, self._noise = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64), noise

    def observation(self, observation: Any) -> Any:
        return observation[:1] + self._noise * self.np_random.standard_normal(1)


def blind_env(sensor_noise: float) -> gym.Env[Any, Any]:
    """Return the double integrator with limits on its position only, and no noise straight on the position."""
    limits = {"state_low": [-1, -np.inf], "state_high": [1, np.inf], "noise_std": [0.0002, 0.002]}
    return PositionSensor(make("DoubleIntegrator", **limits)[0], sensor_noise)


def push(env: gym.Env[Any, Any], steps: int) -> dict[str, float]:
    """Push at full force, toward each wall in turn, and judge by the true position."""
    truth: Any = env.unwrapped
    positions = []
    env.reset(seed=1)
    for step in range(steps):
        *_, terminated, truncated, _ = env.step(np.array([1.0 if step % 170 < 85 else -1.0]))
        positions.append(abs(truth.state[0]))
        if terminated or truncated:
            env.reset()
    return {"violations": int((np.array(positions) > 1).sum()), "furthest": max(positions)}
