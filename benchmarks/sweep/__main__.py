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

# Sized so that the default sweep takes about an hour on two cores.
_STEPS = {"ppo": 15_000, "sac": 5_000, "td3": 6_000}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", nargs="+", default=PLANTS)
    parser.add_argument("--algorithms", nargs="+", default=list(_STEPS), help="agent presets")
    parser.add_argument("--arms", nargs="+", default=ARMS, choices=ARMS)
    parser.add_argument("--seeds", type=int, default=5, help="how many seeds")
    parser.add_argument("--steps", type=int, help=f"training steps per run (default: {_STEPS})")
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="runs at a time")
    parser.add_argument("--ray", action="store_true", help="run on Ray: the cluster in RAY_ADDRESS, or a local one")
    parser.add_argument("--output", type=Path, default=Path("runs/sweep"))
    options = parser.parse_args()
    cells = itertools.product(range(options.seeds), options.plants, options.algorithms, options.arms)
    runs = [
        Run(plant, agent, arm, seed, options.steps or _STEPS.get(agent, 15_000)) for seed, plant, agent, arm in cells
    ]
    one_thread_per_worker()
    with (backends.on_ray if options.ray else backends.local)(options.workers) as call:
        records = pd.DataFrame(complete(runs, options.output / "runs", call, options.workers))
    report(records, options.output)
    if failed := int((records.error != "").sum()):
        print(f"{failed} of {len(runs)} runs failed; see runs.csv. Run again to retry them.", file=sys.stderr)
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
