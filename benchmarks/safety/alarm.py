"""How fast the alarm catches a doubled input gain, and how often it fires on an unchanged plant."""

import itertools
import warnings
from typing import Any

import numpy as np

import safe_shield as ss
from benchmarks.common import SMALL_PLANTS, in_parallel, make, publish, quiet_shield, standard_shield

_RUNS = 100
_STEPS = 100_000
_CHANGE_AT = 5000
_PATIENCE = 1000


def delay(case: tuple[str, int]) -> dict[str, Any]:
    """Run a random agent, double `B` about the operating point, and count the steps to the alarm."""
    warnings.simplefilter("ignore", ss.ShieldWarning)
    plant, seed = case
    env, truth = make(plant)
    env, model = ss.SafeShieldWrapper(env, standard_shield(plant, seed)), truth.model
    env.reset(seed=seed)
    env.action_space.seed(seed)
    rest = (truth.action_space.low + truth.action_space.high) / 2
    for step in range(_CHANGE_AT + _PATIENCE):
        if step == _CHANGE_AT:
            truth.model = ss.LinearModel(model.A, 2 * model.B, model.offset - model.B @ rest)
        *_, terminated, truncated, info = env.step(env.action_space.sample())
        if info["shield_alarm"]:
            break
        if terminated or truncated:
            env.reset()
    return {"plant": plant, "steps": step - _CHANGE_AT + 1, "violations": env.risk_report().violations}


def false_alarm(seed: int) -> dict[str, Any]:
    """Run a random agent for 100,000 steps on the unchanged double integrator, each run with its own shield."""
    env, truth = make("DoubleIntegrator")
    loop = ss.ShieldLoop(quiet_shield(ss.collect(env, 2000, seed=seed), truth.safe_set, env.action_space))
    rng, state = np.random.default_rng(seed), np.zeros(2)
    for proposal, noise in zip(
        rng.uniform(-1, 1, _STEPS + 1), truth.noise_std * rng.standard_normal((_STEPS + 1, 2)), strict=True
    ):
        state = truth.model.A @ state + truth.model.B @ loop.step(state, proposal).action + noise
    return {"runs": 1, "alarms": loop.risk_report().alarm, "surprises": loop.risk_report().surprises}


def main() -> None:
    delays = in_parallel(delay, list(itertools.product(SMALL_PLANTS, range(10)))).groupby("plant", sort=False)
    totals = {"fastest": ("steps", "min"), "slowest": ("steps", "max"), "most_violations": ("violations", "max")}
    publish(delays.agg(**totals).reset_index(), "alarm_delay")
    publish(in_parallel(false_alarm, range(_RUNS)).sum().to_frame().T, "alarm_false")


if __name__ == "__main__":
    main()
