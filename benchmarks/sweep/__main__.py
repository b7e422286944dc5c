"""Shielded against unshielded training. Run it again with the same folder to resume."""

import argparse
import itertools
import os
import sys
from pathlib import Path

import pandas as pd

from benchmarks.common import PLANTS, one_thread_per_worker
from benchmarks.sweep import backends
from benchmarks.sweep.runs import ARMS, Run
from benchmarks.sweep.schedule import complete
from benchmarks.sweep.summary import report
from benchmarks.sweep.tasks import TASKS

# Sized so that the default sweep takes about an hour on two cores.
_STEPS = {"ppo": 15_000, "sac": 5_000, "td3": 6_000, "ppo_robot": 150_000}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", nargs="+", default=PLANTS, help=f"built-in plants, or of {', '.join(TASKS)}")
    parser.add_argument("--algorithms", nargs="+", default=["ppo", "sac", "td3"], help="agent presets")
    parser.add_argument("--arms", nargs="+", default=ARMS, choices=ARMS)
    parser.add_argument("--seeds", type=int, default=5, help="how many seeds")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--gain", type=float, default=1.0, help="a multiple of the Lagrangian's gains, to tune them")
    parser.add_argument("--steps", type=int, help=f"training steps per run (default: {_STEPS})")
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="runs at a time")
    parser.add_argument("--ray", action="store_true", help="run on Ray: the cluster in RAY_ADDRESS, or a local one")
    parser.add_argument("--output", type=Path, default=Path("runs/sweep"))
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    runs = [
        Run(plant, agent, arm, seed, options.steps or _STEPS.get(agent, 15_000), options.gain)
        for seed, plant, agent, arm in itertools.product(seeds, options.plants, options.algorithms, options.arms)
    ]
    runs = [run for run in runs if not (run.plant in TASKS and run.needs_log)]
    one_thread_per_worker()
    with (backends.on_ray if options.ray else backends.local)(options.workers) as call:
        records = pd.DataFrame(complete(runs, options.output / "runs", call, options.workers))
    report(records, options.output)
    if failed := int((records.error != "").sum()):
        print(f"{failed} of {len(runs)} runs failed; see runs.csv. Run again to retry them.", file=sys.stderr)
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
