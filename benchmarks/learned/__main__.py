"""Runs each task's calm and reckless controller with no shield and under `limits=`, and zero action beside them."""

import argparse

import numpy as np
import pandas as pd

from benchmarks.common import in_parallel, publish
from benchmarks.learned.runs import Case, run
from benchmarks.learned.tasks import TASKS

CONTROLLERS = ("calm", "reckless")


def compare(rows: pd.DataFrame) -> pd.DataFrame:
    """Return one row for each task and controller, with means over the seeds."""
    keys = ["task", "controller"]
    bare, shield, zero = (
        rows[rows.arm == arm].drop(columns="arm").groupby(keys, sort=False) for arm in ("bare", "shield", "zero")
    )
    columns = {
        "alone": bare.violations.mean(),
        "shielded": shield.violations.mean(),
        "worst seed": shield.violations.max(),
        "second half": shield.late.mean(),
        "zero": zero.violations.mean(),
        "falls alone": bare.falls.mean(),
        "falls": shield.falls.mean(),
        "work": shield.work.mean() / bare.work.mean(),
        "zero's work": zero.work.mean() / bare.work.mean(),
        "warnings": shield.warnings.sum(),
        "seconds": shield.seconds.mean(),
    }
    return pd.DataFrame(columns).reset_index()


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.learned", description=__doc__)
    parser.add_argument("tasks", nargs="*", help=f"by default all but those held out, of: {'; '.join(TASKS)}")
    parser.add_argument("--held-out", action="store_true", help="add the tasks that only judge a finished change")
    parser.add_argument("--controllers", nargs="+", default=CONTROLLERS, choices=CONTROLLERS)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--name", default="learned", help="results are kept under this name in runs/, and resumed")
    options = parser.parse_args()
    if unknown := set(options.tasks) - set(TASKS):
        parser.error(f"there is no task {'; '.join(unknown)}; pick from {'; '.join(TASKS)}")
    cases = [
        Case(name, controller, arm, seed, options.steps)
        for seed in range(options.seeds)
        for name in options.tasks or [name for name, task in TASKS.items() if options.held_out or not task.held_out]
        for controller in options.controllers
        for arm in ("bare", "zero", "shield")
        if arm != "zero" or not seed
    ]
    table = compare(in_parallel(run, cases, options.name, options.workers))
    publish(table, options.name)
    unsafe = table[(table.controller == "reckless") & (table.alone > 0)]
    fewer = unsafe.alone / np.maximum(unsafe.shielded, 1)
    print(
        f"Reckless: {np.exp(np.log(fewer).mean()):.3g} times fewer violations in the geometric mean, at least 10 times "
        f"on {(fewer >= 10).sum()} of {len(fewer)} tasks, and {unsafe.work.median():.0%} of the work in the median."
    )


if __name__ == "__main__":
    main()
