"""The plan shield on large plants and short logs: time, memory, room and refusals."""

import multiprocessing
import resource
import time
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd

import safe_shield as ss
from benchmarks.common import in_parallel, make, publish, quiet_shield


def chain(masses: int) -> gym.Env[Any, Any]:
    """Return a row of lightly damped masses and springs, with a force on every other mass."""
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    A = np.block([[np.zeros((masses, masses)), np.eye(masses)], [springs, -0.05 * np.eye(masses)]])
    B = np.eye(2 * masses)[:, masses::2]
    limits = {"state_low": -4, "state_high": 4, "action_low": -0.5, "action_high": 0.5}
    return gym.wrappers.TimeLimit(ss.LinearSystemEnv(A, B, dt=0.5, noise_std=0.002, **limits), 200)  # type: ignore[arg-type]


def pushed(env: Any, shield: ss.Shield, steps: int, seed: int) -> dict[str, float]:
    """Hold random corners of the action set for a while each, and count violations in runs from covered starts."""
    env, rng = ss.SafeShieldWrapper(env, shield, memory=0), np.random.default_rng(seed)
    low, high = shield.action_set.bounds()
    covered, violations, counted, changed = env.reset(seed=seed)[1]["shield_certified"], 0.0, 0, 0
    for step in range(steps):
        if step % 40 == 0:
            action = np.where(rng.random(len(low)) < 0.5, low, high)
        *_, terminated, truncated, info = env.step(action)
        violations, counted = violations + covered * info["cost"], counted + covered
        changed += info["shield_intervened"]
        if terminated or truncated:
            covered = env.reset()[1]["shield_certified"]
    return {"covered_steps": counted, "violations": violations, "changed": changed / steps}


def large(masses: int) -> dict[str, Any]:
    env = chain(masses)
    data, truth = ss.collect(env, 30_000, seed=0), env.get_wrapper_attr("safe_set")
    start = time.perf_counter()
    shield = quiet_shield(data, truth, env.action_space)
    row = {"states": 2 * masses, "grade": shield.certificate.grade, "seconds": time.perf_counter() - start}
    return row | {"gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20} | pushed(env, shield, 2000, 0)


def small(case: tuple[str, int, str, int]) -> dict[str, Any]:
    plant, samples, method, seed = case
    (env, truth), row = make(plant), {"plant": plant, "samples": samples}
    try:
        shield = quiet_shield(ss.collect(env, samples, seed=seed), truth.safe_set, env.action_space, method=method)
    except ss.ShieldError:
        return row | {"refused": True}
    run, certificate = pushed(env, shield, 4000, seed), shield.certificate
    broken = run["violations"] > certificate.risk * run["covered_steps"]
    return row | {"refused": False, "share": certificate.share, "risk": certificate.risk, "broken": broken} | run


if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        publish(pd.DataFrame(pool.map(large, (25, 50), chunksize=1)), "plan_size")
    cases = [("Masses", 2000, "plan", seed) for seed in range(3)]
    table = in_parallel(small, cases + [("QuadrupleTank", 200, "auto", seed) for seed in range(10)])
    summary = table.groupby(["plant", "samples"]).agg(
        logs=("refused", "size"),
        refused=("refused", "sum"),
        least_share=("share", "min"),
        median_risk=("risk", "median"),
        violations=("violations", "sum"),
        broken=("broken", "sum"),
    )
    publish(summary.reset_index(), "plan_room")
