"""One run of a task."""

import time
import warnings
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import safe_shield as ss
from benchmarks.learned.tasks import TASKS


class Case(NamedTuple):
    task: str
    controller: str
    arm: str
    seed: int
    steps: int


def run(case: Case) -> dict[str, Any]:
    """Return the violations and falls from the first step, and the mean work of the second half."""
    task = TASKS[case.task]
    env = task.make()
    space: Any = env.action_space
    discrete = isinstance(space, gym.spaces.Discrete)
    if case.arm == "shield":
        backup: dict[str, Any] = {"backup": task.backup} if task.backup else {}
        env = ss.SafeShieldWrapper(env, limits=task.limits, seed=case.seed, **backup)
    rng = np.random.default_rng(case.seed)
    judged = np.zeros((case.steps, 3))
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ss.ShieldWarning)
        seen, _ = env.reset(seed=case.seed)
        step = episodes = 0
        for row in judged:
            action = task.control(env.unwrapped, seen, step, case.controller == "reckless", rng)
            action = np.multiply(action, case.arm != "zero")
            action = int(action) if discrete else np.clip(action, space.low, space.high).astype(space.dtype)
            seen, reward, terminated, truncated, info = env.step(action)
            row[:] = task.judge(seen, reward, terminated, info)
            step += 1
            if terminated or truncated:
                seen, _ = env.reset()
                step = 0
                episodes += 1
    late = judged[case.steps // 2 :]
    return case._asdict() | {
        "violations": judged[:, 0].sum(),
        "late": late[:, 0].sum(),
        "falls": judged[:, 1].sum(),
        "episodes": episodes,
        "work": late[:, 2].mean(),
        "warnings": sum(each.category is ss.ShieldWarning for each in caught),
        "seconds": time.process_time() - began,
    }
