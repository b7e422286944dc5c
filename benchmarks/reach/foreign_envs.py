"""Two nonlinear envs of Gymnasium's: falls in training, growth by refitting, and the least data for a first shield."""

import itertools
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

import safe_shield as ss
from benchmarks.common import in_parallel, publish, quiet_shield
from safe_shield.training.presets import load_preset, train

PENDULUM, CART_POLE = "InvertedPendulum-v5", "CartPole-v1"
_LIMITS = {PENDULUM: np.array([0.9, 0.2, 2, 3]), CART_POLE: np.array([2.4, 3, 0.2094, 3])}
_SAMPLES = {PENDULUM: 2000, CART_POLE: 3000}
_STEPS = 40_000


class Falls(gym.Wrapper[Any, Any, Any, Any]):
    """Counts the episodes that the env itself terminates."""

    falls = 0

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self.falls += bool(result[2])
        return result


def first_shield(env_id: str, samples: int, seed: int) -> tuple[ss.Shield, int]:
    """Return a shield from unshielded random steps, and the falls that they cost."""
    env, limits = Falls(gym.make(env_id)), _LIMITS[env_id]
    data = ss.collect(env, samples, seed=seed)
    return quiet_shield(data, ss.Polytope.box(-limits, limits), env.action_space), env.falls


def training(case: tuple[str, str, str, int]) -> dict[str, Any]:
    env_id, agent, arm, seed = case
    warnings.simplefilter("ignore", ss.ShieldWarning)
    row: dict[str, Any] = {"env": env_id, "agent": agent, "arm": arm, "seed": seed}
    plant = Falls(gym.make(env_id))
    if arm == "unshielded":
        train(plant, load_preset(agent), _STEPS, seed, None)
        return row | {"falls": plant.falls}
    shield, cost = first_shield(env_id, _SAMPLES[env_id], seed)
    env = ss.SafeShieldWrapper(plant, shield, refit_every=5000 if arm == "refitting" else None)
    train(env, load_preset(agent), _STEPS, seed, None)
    report, growth = env.risk_report(), env.shield.certificate.volume / shield.certificate.volume
    seen = {"violations": report.violations, "uncertified": report.uncertified_steps, "alarm": report.alarm}
    return (
        row
        | {"falls": plant.falls, "falls_collecting": cost, "share": shield.certificate.share, "growth": growth}
        | seen
    )


def least_data(case: tuple[int, int]) -> dict[str, Any]:
    """Learn from few steps, then explore outward for 4,000."""
    warnings.simplefilter("ignore", ss.ShieldWarning)
    row: dict[str, Any] = {"samples": case[0], "logs": 1}
    try:
        shield, cost = first_shield(PENDULUM, *case)
    except ss.ShieldError:
        return row | {"certified": 0}
    plant = Falls(gym.make(PENDULUM))
    grown = quiet_shield(ss.collect(plant, 4000, seed=case[1], shield=shield), shield.safe_set, plant.action_space)
    return row | {
        "certified": 1,
        "falls_collecting": cost,
        "falls_exploring": plant.falls,
        "growth": grown.certificate.volume / shield.certificate.volume,
    }


def main() -> None:
    arms = [(PENDULUM, "ppo", arm) for arm in ("unshielded", "shielded", "refitting")]
    arms += [(CART_POLE, "dqn", "unshielded"), (CART_POLE, "dqn", "shielded"), (CART_POLE, "maskable_ppo", "shielded")]
    publish(in_parallel(training, [(*arm, 0) for arm in arms]), "foreign_training")
    rows = in_parallel(least_data, list(itertools.product((100, 200, 300), range(4))))
    totals = {
        "logs": "sum",
        "certified": "sum",
        "falls_collecting": "median",
        "falls_exploring": "sum",
        "growth": "min",
    }
    publish(rows.groupby("samples").agg(totals).reset_index(), "foreign_least_data")


if __name__ == "__main__":
    main()
