"""Default shields for rigs with noisy, rounded, late or missing signals, pushed hard and judged by the true state."""

import argparse
import time
from typing import Any

import safe_shield as ss
from benchmarks.common import in_parallel, publish, quiet_shield
from benchmarks.rigs import RIGS, random_rig


def trial(case: tuple[str, int, int]) -> dict[str, Any]:
    """Learn from one log of a named or a "random" rig, and push the shield, also with error codes."""
    name, seed, steps = case
    rig = random_rig(seed) if name == "random" else RIGS[name]()
    data, start = rig.log(seed), time.perf_counter()
    try:
        shield = quiet_shield(data, *rig.sets())
    except ss.ShieldError:
        return {"rig": name, "seed": seed, "shield": False}
    row = {"rig": name, "seed": seed, "shield": True, "seconds": time.perf_counter() - start}
    row |= {"method": shield.certificate.method, "proved": shield.certificate.grade == "proved"}
    steps = max(steps, 4 * rig.settle)
    wild = {f"wild_{key}": value for key, value in rig.attack(shield, steps, seed, wild=1 / 200).items()}
    return row | rig.attack(shield, steps, seed) | wild


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=20)
    parser.add_argument("--steps", type=int, default=100_000)
    options = parser.parse_args()
    cases = [(name, seed, options.steps) for name in RIGS for seed in range(options.logs)]
    table = in_parallel(trial, cases + [("random", seed, options.steps // 4) for seed in range(3 * options.logs)])
    publish(table[table.rig == "random"], "rigs_random")
    summary = table.groupby("rig", sort=False).agg(
        logs=("seed", "size"),
        shields=("shield", "sum"),
        proved=("proved", "sum"),
        violations=("violations", "sum"),
        uncertified=("uncertified", "sum"),
        least_hold=("hold", "min"),
        median_hold=("hold", "median"),
        wild_violations=("wild_violations", "sum"),
        wild_hold=("wild_hold", "min"),
        wild_alarms=("wild_alarm", "sum"),
        chatter=("chatter", "median"),
        seconds=("seconds", "median"),
    )
    publish(summary.reset_index(), "rigs")
