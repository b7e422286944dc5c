"""Default shields for nonlinear plants with sensor noise, hidden states and delay, and for wheeled robots."""

import argparse
import time
from typing import Any

import safe_shield as ss
from benchmarks.common import in_parallel, publish, quiet_shield
from benchmarks.sensed import SENSED
from benchmarks.vehicles import VEHICLES


def trial(case: tuple[str, int, int]) -> dict[str, Any]:
    name, seed, steps = case
    plant: Any = (SENSED | VEHICLES)[name]
    data, row, start = plant.log(seed), {"plant": name, "seed": seed}, time.perf_counter()
    try:
        shield = quiet_shield(data, *plant.sets()) if name in SENSED else quiet_shield(data, **plant.shield_arguments())
    except ss.ShieldError as error:
        return row | {"model": f"refused: {error}"[:200], "seconds": time.perf_counter() - start}
    row |= {"model": shield.certificate.summary()["plant"][:40], "seconds": time.perf_counter() - start}
    return row | {"risk": shield.certificate.risk} | dict(plant.attack(shield, steps, seed))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    cases = [(name, options.seed, options.steps // (5 if name in SENSED else 1)) for name in SENSED | VEHICLES]
    publish(in_parallel(trial, cases, resume="combined"), "combined")
