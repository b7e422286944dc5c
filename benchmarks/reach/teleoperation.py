"""Default shields for a six-joint arm, from 900 rows of smooth teleoperation in short episodes."""

import time
import warnings
from typing import Any

import safe_shield as ss
from benchmarks.arm import Arm, wider
from benchmarks.common import in_parallel, publish, quiet_shield
from safe_shield.supervision.audit import audit


def trial(case: tuple[int, bool]) -> dict[str, Any]:
    seed, rough = case
    row: dict[str, Any] = {"seed": seed, "rough": rough}
    arm, start = Arm(seed, rough=rough), time.perf_counter()
    data = arm.log(20)
    try:
        shield = quiet_shield(data, wider(data.states), wider(data.actions))
    except ss.ShieldError as error:
        return row | {"grade": f"refused: {error}"[:150], "seconds": time.perf_counter() - start}
    row |= {"grade": shield.certificate.grade, "risk": shield.certificate.risk, "seconds": time.perf_counter() - start}
    found = audit(shield, arm.log(15))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ss.ShieldWarning)
        return row | {"verdict": found.verdict, "unchanged": 1 - found.changed.mean()} | arm.attack(shield, 3000)


if __name__ == "__main__":
    publish(in_parallel(trial, [(seed, rough) for rough in (False, True) for seed in range(10, 16)]), "teleoperation")
