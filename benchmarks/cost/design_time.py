"""Time, facets and volume of `learn_shield`: on the built-in plants, and against the number of states."""

import time
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import safe_shield as ss
from benchmarks.common import PLANTS, make, publish, quiet_shield
from safe_shield.core.limits import MAX_POLYTOPE_STATES
from safe_shield.reports.plots import save_figure

_SEEDS = 3


def chain(masses: int) -> gym.Env[Any, Any]:
    """Return a row of lightly damped masses and springs, with a force on every other mass."""
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    A = np.block([[np.zeros((masses, masses)), np.eye(masses)], [springs, -0.05 * np.eye(masses)]])
    B = np.eye(2 * masses)[:, masses::2]
    limits = {"state_low": -4, "state_high": 4, "action_low": -0.5, "action_high": 0.5}
    return gym.wrappers.TimeLimit(ss.LinearSystemEnv(A, B, dt=0.5, noise_std=0.002, **limits), 200)  # type: ignore[arg-type]


def measure(env: gym.Env[Any, Any], samples: int, seed: int) -> dict[str, Any]:
    truth: Any = env.unwrapped
    data = ss.collect(env, samples, seed=seed)
    start = time.perf_counter()
    certificate: Any = quiet_shield(data, truth.safe_set, env.action_space, method="polytope").certificate
    row = {"seconds": time.perf_counter() - start, "facets": len(certificate.facets), "share": certificate.share}
    return row | {
        "linear_share": quiet_shield(
            data, truth.safe_set, env.action_space, method="polytope", max_facets=0
        ).certificate.share
        if certificate.grown
        else certificate.share
    }


def plot(table: pd.DataFrame) -> None:
    figure = Figure(figsize=(10, 3), layout="constrained")
    labels = {"seconds": "seconds", "facets": "facets", "share": "certified share of the safe set"}
    for panel, (column, label) in zip(figure.subplots(1, 3), labels.items(), strict=True):
        panel.semilogy(table.states, table[column], "o-")
        panel.set(xlabel="states", ylabel=label, xticks=table.states)
    save_figure(figure, "runs/scaling.png")


def main() -> None:
    rows = pd.DataFrame(
        {"plant": plant} | measure(make(plant)[0], 2000, seed) for plant in PLANTS for seed in range(_SEEDS)
    )
    summary = rows.groupby("plant", sort=False).agg(
        slowest_seconds=("seconds", "max"),
        facets=("facets", "median"),
        linear_share=("linear_share", "median"),
        share=("share", "median"),
        lowest_share=("share", "min"),
    )
    publish(summary.reset_index(), "design_time")
    scaling = pd.DataFrame(
        {"states": n} | measure(chain(n // 2), 5000, 0) for n in (2, 4, 6, 8, 12, 16, MAX_POLYTOPE_STATES)
    )
    publish(scaling, "scaling")
    plot(scaling)


if __name__ == "__main__":
    main()
