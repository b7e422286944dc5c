"""A hunt for false certificates: random plants and logging habits, default shields, and a hostile agent.

A promise counts as broken if, in runs from a covered rest, the true state leaves its limits more often than the stated
risk could plausibly explain. Finished draws are kept in `runs/hunt_draws.jsonl`, so the hunt resumes.
"""

import argparse
import time
import warnings
from typing import Any

import numpy as np
from scipy import special

import safe_shield as ss
from benchmarks.common import in_parallel, publish, quiet_shield
from benchmarks.safety.hunted_plants import HABITS, Plant, Vehicle, record

_STEPS = 3000
_PLAUSIBLE = 0.01
_VEHICLE_EVERY = 10


def push(plant: Plant, shield: ss.Shield) -> tuple[int, bool]:
    """Take turns at holding a random corner of the action set and at steering for the nearest limit.

    Return the violations, and whether the alarm fired.
    """
    loop, y, violations, left, steering = ss.ShieldLoop(shield, memory=0), plant.reset(), 0, 0, True
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ss.ShieldWarning)
        for _ in range(_STEPS):
            if (left := left - 1) < 0:
                corner, left = plant.rng.choice([-1.0, 1.0], plant.B.shape[1]), int(plant.rng.integers(5, 150))
                steering = not steering
            y = plant.step(loop.step(y, plant.toward_the_nearest_limit() if steering else corner).action)
            if plant.violates():
                violations, y = violations + 1, plant.reset()
                loop.reset()
    return violations, loop.risk_report().alarm


def draw(seed: int) -> tuple[Plant, str, ss.Transitions, list[ss.Polytope]]:
    """Return a plant, a habit, the log and the limits."""
    plant = Vehicle(seed) if seed % _VEHICLE_EVERY == _VEHICLE_EVERY - 1 else Plant(seed)
    habit = str(plant.rng.choice(HABITS, p=[0.3, 0.25, 0.1, 0.2, 0.05, 0.1]))
    limits = [ss.Polytope.box([-1] * size, [1] * size) for size in (plant.outputs, plant.B.shape[1])]
    return plant, habit, record(plant, habit), limits


def trial(seed: int) -> dict[str, Any]:
    """Learn with default settings, given the obstacles and the bound on any slow sensor error, and push the shield."""
    (plant, habit, data, limits), start = draw(seed), time.perf_counter()
    row = {"seed": seed, "flaws": "+".join(plant.flaws), "vehicle": bool(plant.obstacles), "habit": habit}
    avoid = [ss.Ball(centre, radius, axes=[0, 1]) for centre, radius in plant.obstacles]
    try:
        shield = quiet_shield(data, *limits, avoid=avoid, sensor_error=plant.sensor_error)
    except (ss.DataError, ss.InfeasibleError) as refusal:
        row |= {"rows": len(data), "seconds": time.perf_counter() - start, "findings": refusal.cause}
        return row | {"grade": "refused", "pushed": False, "broken": False}
    row |= {"rows": len(data), "seconds": time.perf_counter() - start}
    certificate, pushed = shield.certificate, shield.covers(np.zeros(plant.outputs))
    violations, alarm = push(plant, shield) if pushed else (0, False)
    broken = special.bdtrc(violations - 1, _STEPS, certificate.risk) < _PLAUSIBLE
    row |= {"grade": certificate.grade, "method": certificate.method, "risk": certificate.risk}
    row |= {"share": certificate.share, "pushed": pushed, "violations": violations, "alarm": alarm}
    return row | {"broken": bool(broken), "findings": "+".join(finding.kind for finding in certificate.findings)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--workers", type=int, help="default: one for each core")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.draws)
    table = in_parallel(trial, seeds, resume="hunt_draws", workers=options.workers)
    publish(table[table.broken & (table.grade != "doubtful")], "hunt_broken")
    summary = table.groupby("grade").agg(
        draws=("seed", "size"),
        pushed=("pushed", "sum"),
        broken=("broken", "sum"),
        with_violations=("violations", lambda counts: (counts > 0).sum()),
        median_share=("share", "median"),
        median_risk=("risk", "median"),
    )
    publish(summary.reset_index(), "hunt")
