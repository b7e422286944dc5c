"""`limits=` with a polytope on the clean built-in plants, under a pushing agent: violations, and steps to a proof."""

import warnings
from typing import Any

import numpy as np

import safe_shield as ss
from benchmarks.common import SMALL_PLANTS, in_parallel, make, publish

_STEPS, _PUSH_STEPS, _CHECK_STEPS = 6000, 50, 250


def trial(case: tuple[str, int]) -> dict[str, Any]:
    (name, seed), (plant, truth) = case, make(case[0])
    warnings.simplefilter("ignore", ss.ShieldWarning)
    env, rng = ss.SafeShieldWrapper(plant, limits=truth.safe_set, seed=seed), np.random.default_rng(seed)
    env.reset(seed=seed)
    violations, proved_at, space = 0, np.nan, truth.action_space
    for step in range(_STEPS):
        if step % _PUSH_STEPS == 0:
            push = np.where(rng.random(space.shape) < 0.5, space.low, space.high)
        *_, terminated, truncated, _ = env.step(push)
        violations += not truth.safe_set.contains(truth.state)
        if step % _CHECK_STEPS == 0 and np.isnan(proved_at) and env.shield.certificate.grade == "proved":
            proved_at = step
        if terminated or truncated:
            env.reset()
    return {"plant": name, "seed": seed, "violations": violations, "proved_by_step": proved_at}


if __name__ == "__main__":
    publish(in_parallel(trial, [(name, seed) for name in SMALL_PLANTS for seed in range(3)]), "clean_plants")
