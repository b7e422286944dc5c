"""What the benchmarks share: plants, timing, tables and a pool of workers."""

import json
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import gymnasium as gym
import pandas as pd
from tqdm import tqdm

import safe_shield as ss
from safe_shield.core.files import write_text

SMALL_PLANTS = ("DoubleIntegrator", "Converter", "CartPole", "QuadrupleTank", "Paper")
PLANTS = (*SMALL_PLANTS, "Masses")
IMAGES = Path(__file__).parents[1] / "docs" / "images"


def make(plant: str, **settings: Any) -> tuple[gym.Env[Any, Any], Any]:
    """Return a built-in env and the true plant inside it."""
    env = gym.make(f"SafeShield/{plant}-v0", **settings)
    return env, env.unwrapped


def quiet_shield(*arguments: Any, **settings: Any) -> ss.Shield:
    """Learn a shield without warnings; its findings are still on the certificate."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ss.ShieldWarning)
        return ss.learn_shield(*arguments, **settings)


def standard_shield(plant: str, seed: int = 0, samples: int = 2000, method: str = "auto") -> ss.Shield:
    """Return the shield of a built-in plant from random steps."""
    env, truth = make(plant)
    return quiet_shield(ss.collect(env, samples, seed=seed), truth.safe_set, env.action_space, method=method)


def seconds(function: Callable[[], Any], repeats: int = 1) -> float:
    """Return the shortest time of `repeats` calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def one_thread_per_worker() -> None:
    """Keep the numerical libraries of child processes from competing for cores."""
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))


def in_parallel(
    function: Callable[[Any], dict[str, Any]], cases: Sequence[Any], resume: str = "", workers: int | None = None
) -> pd.DataFrame:
    """Return one row for each case, computed on all cores. Rows kept under the name `resume` are not made again."""
    one_thread_per_worker()
    journal = Path("runs") / f"{resume}.jsonl"
    rows = dict(map(json.loads, journal.read_text().splitlines())) if resume and journal.exists() else {}
    with ProcessPoolExecutor(workers, mp_context=multiprocessing.get_context("spawn")) as pool:
        jobs = {pool.submit(function, case): repr(case) for case in cases if repr(case) not in rows}
        for job in tqdm(as_completed(jobs), total=len(jobs), disable=None):
            rows[jobs[job]] = job.result()
            if resume:
                write_text(journal, "".join(json.dumps(each, default=float) + "\n" for each in rows.items()))
    return pd.DataFrame([rows[repr(case)] for case in cases])


def publish(table: pd.DataFrame, name: str) -> None:
    """Print a table, and save it as CSV under `runs`."""
    print(table.to_string(index=False, float_format="{:.4g}".format), end="\n\n")
    write_text(Path("runs") / f"{name}.csv", table.to_csv(index=False, float_format="%.5g"))
