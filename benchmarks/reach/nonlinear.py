"""Default shields for nonlinear plants: how many viable states they cover, and whether hostile agents get out."""

import argparse
import time
from typing import Any

import numpy as np

import safe_shield as ss
from benchmarks.common import in_parallel, publish, quiet_shield
from benchmarks.curved import BUILT_IN, OTHERS


def trial(case: tuple[str, int, int]) -> dict[str, Any]:
    name, seed, runs = case
    plant, row, start = (BUILT_IN | OTHERS)[name], {"plant": name, "seed": seed}, time.perf_counter()
    try:
        shield = quiet_shield(plant.log(seed), *plant.sets())
    except ss.ShieldError as error:
        return row | {"model": f"refused: {error}"[:90]}
    row |= {"model": shield.certificate.summary()["plant"][:19], "seconds": time.perf_counter() - start}
    states = plant.spread(3000, np.random.default_rng(seed))
    viable, covered = plant.viable(states), shield.covers(states)
    row |= {"risk": shield.certificate.risk, "viable": viable.mean(), "of_viable": covered[viable].mean()}
    return row | {"beyond_viable": (covered & ~viable).mean()} | plant.attack(shield, runs, 200, seed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    publish(
        in_parallel(
            trial, [(name, options.seed, options.runs // (1 if name in BUILT_IN else 4)) for name in OTHERS | BUILT_IN]
        ),
        "nonlinear",
    )
