"""What the wrapper adds to PPO's wall time, and whether its memory grows."""

import time
import tracemalloc
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd
import torch
from stable_baselines3 import PPO

import safe_shield as ss
from benchmarks.common import make, publish, standard_shield

_SAMPLES = {"DoubleIntegrator": 2000, "NoisyIntegrator": 10_000}
_STEPS = 10_240
_MEMORY_STEPS = 200_000


class Stopwatch(gym.Wrapper[Any, Any, Any, Any]):
    """Adds up the time spent below it."""

    seconds = 0.0

    def step(self, action: Any) -> Any:
        start = time.perf_counter()
        result = self.env.step(action)
        self.seconds += time.perf_counter() - start
        return result

    def reset(self, **arguments: Any) -> Any:
        start = time.perf_counter()
        result = self.env.reset(**arguments)
        self.seconds += time.perf_counter() - start
        return result


def time_inside(plant: str, shield: ss.Shield) -> dict[str, float]:
    """Clock the wrapper from both sides in one run of PPO with default settings."""
    inner = Stopwatch(make(plant)[0])
    outer = Stopwatch(ss.SafeShieldWrapper(inner, shield))
    model = PPO("MlpPolicy", outer, seed=0, device="cpu")
    start = time.perf_counter()
    model.learn(_STEPS)
    total, added = time.perf_counter() - start, outer.seconds - inner.seconds
    return {
        "ppo_us": total / _STEPS * 1e6,
        "wrapper_us": added / _STEPS * 1e6,
        "inside_%": 100 * added / (total - added),
    }


def time_end_to_end(plant: str, shield: ss.Shield) -> float:
    """Alternate single rollouts with and without the wrapper. This also counts SB3's copies of the larger `info`."""
    models = [
        PPO("MlpPolicy", env, seed=0, device="cpu")
        for env in (make(plant)[0], ss.SafeShieldWrapper(make(plant)[0], shield))
    ]
    times = np.zeros((5, 2))
    for turn, side in np.ndindex(*times.shape):
        start = time.perf_counter()
        models[side].learn(2048, reset_num_timesteps=False)
        times[turn, side] = time.perf_counter() - start
    return float(100 * (np.median(times[:, 1] / times[:, 0]) - 1))


def memory(plant: str, shield: ss.Shield) -> dict[str, float]:
    """Return the Python heap in KiB, from before the wrapper was made, after a tenth of the steps and after all."""
    tracemalloc.start()
    env, sizes = ss.SafeShieldWrapper(make(plant)[0], shield), {}
    env.reset(seed=0)
    for step in range(1, _MEMORY_STEPS + 1):
        if any(env.step(np.ones(1))[2:4]):
            env.reset()
        if step in (_MEMORY_STEPS // 10, _MEMORY_STEPS):
            sizes[f"kib_at_{step}"] = tracemalloc.get_traced_memory()[0] / 1024
    tracemalloc.stop()
    return sizes


def measure(plant: str) -> dict[str, Any]:
    shield = standard_shield(plant, samples=_SAMPLES[plant])
    row = {"plant": plant, "method": shield.certificate.method, "end_to_end_%": time_end_to_end(plant, shield)}
    return row | time_inside(plant, shield) | memory(plant, shield)


if __name__ == "__main__":
    torch.set_num_threads(1)
    publish(pd.DataFrame(map(measure, _SAMPLES)), "overhead")
