"""Does logging as much as a certificate advises give the risk that it names?"""

from dataclasses import replace
from typing import Any

import safe_shield as ss
from benchmarks.common import in_parallel, publish, quiet_shield
from benchmarks.curved import OTHERS
from benchmarks.rigs import random_rig

_NONLINEAR = ("Van der Pol", "dry friction", "soft actuator", "reactor", "predator and prey")


def trial(case: tuple[int, int]) -> dict[str, Any]:
    """Learn from a short log of a rig, or for every fourth seed of a nonlinear plant, and then from a fresh one."""
    seed, rows = case
    plant: Any = random_rig(seed) if seed % 4 else replace(OTHERS[_NONLINEAR[seed // 4 % 5]], noise=0.002)
    try:
        first: Any = quiet_shield(plant.log(seed, rows), *plant.sets(), method="plan", noise=ss.Empirical()).certificate
    except ss.ShieldError:
        return {"seed": seed, "rows": rows}
    more = first.more_data()
    second = quiet_shield(plant.log(seed + 1000, more["rows"]), *plant.sets(), method="plan", noise=ss.Empirical())
    row = {"seed": seed, "rows": rows, "risk": first.risk, "advised_rows": more["rows"], "advised_risk": more["risk"]}
    return row | {"ratio": second.certificate.risk / more["risk"]}


if __name__ == "__main__":
    table = in_parallel(trial, [(seed, (600, 1500, 3000)[seed % 3]) for seed in range(200, 240)], resume="log_length")
    publish(table, "log_length")
    print(f"{table.ratio.between(0.5, 2).sum()} of {table.ratio.count()} are within a factor of two.")
