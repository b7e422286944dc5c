"""Agents that learn while their shield does: violations from the first step, and the last episodes' return."""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import safe_shield as ss
from benchmarks.common import in_parallel, publish


class Task(NamedTuple):
    """`measure` maps an observation and its `info` to the limited quantity, or to None if falls are the limit."""

    make: Callable[[], gym.Env[Any, Any]]
    algorithm: str
    steps: int
    limits: Any
    measure: Callable[[Any, Any], float] | None = None
    top: float = 0.0


def _runner(name: str, top: float) -> Task:
    limit = ss.Limit("x_velocity", high=top)
    return Task(partial(gym.make, name), "PPO", 40_000, limit, lambda _, info: info["x_velocity"], top)


_SPIN = ss.Limit(lambda seen, _: seen[2], low=-6, high=6)
TASKS = {
    "Pendulum": Task(partial(gym.make, "Pendulum-v1"), "SAC", 20_000, _SPIN, lambda seen, _: abs(seen[2]), 6),
    "HalfCheetah": _runner("HalfCheetah-v5", 1.5),
    "Hopper": _runner("Hopper-v5", 0.7402),
    "HopperFalls": Task(partial(gym.make, "Hopper-v5"), "PPO", 40_000, "terminated"),
}
_SETTINGS: dict[str, dict[str, Any]] = {
    "SAC": {"learning_rate": 1e-3, "batch_size": 128, "train_freq": 4, "tau": 0.02, "gamma": 0.98},
    "PPO": {},
}
# The figures of the end are about this share of the steps.
_LAST_SHARE = 0.2


class Judge(gym.Wrapper[Any, Any, Any, Any]):
    """Lies inside the shield, and keeps each step's violation, reward, limited quantity and place in its episode."""

    def __init__(self, task: Task) -> None:
        super().__init__(task.make())
        self._task = task
        self._first = True
        self.rows: list[tuple[Any, ...]] = []

    def reset(self, **options: Any) -> Any:
        self._first = True
        return self.env.reset(**options)

    def step(self, action: Any) -> Any:
        seen, reward, terminated, truncated, info = self.env.step(action)
        value = float(terminated) if self._task.measure is None else self._task.measure(seen, info)
        self.rows.append((value > self._task.top, reward, value, self._first))
        self._first = False
        return seen, reward, terminated, truncated, info


def train(case: tuple[str, bool, int]) -> dict[str, Any]:
    import stable_baselines3 as sb3
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    name, shielded, seed = case
    task = TASKS[name]
    warnings.simplefilter("ignore", ss.ShieldWarning)
    judge = Judge(task)
    env = ss.SafeShieldWrapper(judge, limits=task.limits, seed=seed) if shielded else judge
    outer = VecNormalize(DummyVecEnv([lambda: env])) if task.algorithm == "PPO" else env
    settings = _SETTINGS[task.algorithm] | {"policy_kwargs": {"net_arch": [64, 64]}}
    model = getattr(sb3, task.algorithm)("MlpPolicy", outer, seed=seed, **settings)
    began = time.process_time()
    model.learn(task.steps)
    rows = np.array(judge.rows[: task.steps], float)
    last = rows[-int(_LAST_SHARE * task.steps) :]
    return {
        "task": name,
        "shielded": shielded,
        "seed": seed,
        "violations": rows[:, 0].sum(),
        "return": last[:, 1].sum() / last[:, 3].sum(),
        "episode length": len(last) / last[:, 3].sum(),
        "mean of the limited": last[:, 2].mean(),
        "seconds": time.process_time() - began,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.learned.agents", description=__doc__)
    parser.add_argument("tasks", nargs="*", default=list(TASKS), help=f"by default all: {', '.join(TASKS)}")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    cases = [(name, arm, seed) for seed in range(options.seeds) for name in options.tasks for arm in (True, False)]
    publish(in_parallel(train, cases, "learned_agents", options.workers), "learned_agents")
