"""Does a plan shield's risk hold on the true plant, and does it fail once the model's error is left out?"""

import argparse
import contextlib
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np

import safe_shield as ss
from benchmarks.common import in_parallel, publish, quiet_shield
from benchmarks.rigs import Rig
from safe_shield.design.plan.linear import designer
from safe_shield.models.plan.memory_model import bounded_fit
from safe_shield.supervision.alarm import Alarm

_ROWS = (150, 300, 600, 2000)


def thin_rig(seed: int) -> Rig:
    """Return a rig whose log, four times in five, keeps so far from the limits that the model's error matters."""
    rng = np.random.default_rng(seed)
    pole, push = rng.uniform(0.6, 0.9), 0.7 if seed % 5 == 0 else rng.uniform(0.01, 0.05)
    if seed % 3 == 0:
        A, B = [[pole, 0.1], [-0.1, 0.7]], [[2 * (1 - pole)], [0.1]]
        return Rig(A, B, np.eye(2), 0.01, [1, 2], [1], hold=3, push=push, settle=150)
    return Rig([[pole]], [[2 * (1 - pole)]], [[1]], 0.01, [1], [1], delay=seed % 3 - 1, hold=3, push=push, settle=150)


def _as_if_exact(*arguments: Any) -> Any:
    model = bounded_fit(*arguments)
    return model and replace(model, error=1e-6)


def trial(case: tuple[int, float, bool]) -> dict[str, Any]:
    """Return the true risk per step under a hostile agent, with or without the term for the model's error."""
    seed, risk, whole = case
    rig, rows = thin_rig(seed), _ROWS[seed % len(_ROWS)]
    row = {"stated": risk, "model_error": whole, "rows": rows}
    try:
        with contextlib.nullcontext() if whole else mock.patch.object(designer, "bounded_fit", _as_if_exact):
            shield = quiet_shield(rig.log(seed, rows), *rig.sets(), risk=risk, method="plan", linear=True)
    except ss.ShieldError:
        return row | {"shield": False, "broken": False}
    with mock.patch.object(Alarm, "fire"):  # It would stop the agent, and so hide a broken promise.
        true = rig.attack(shield, 2400, seed)["risk"]
    return row | {"shield": True, "broken": true > risk, "true": true}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=200)
    logs = range(parser.parse_args().logs)
    table = in_parallel(
        trial, [(seed, risk, whole) for whole in (True, False) for risk in (0.01, 0.001) for seed in logs]
    )
    summary = table.groupby(["model_error", "stated"], sort=False).agg(
        logs=("shield", "size"),
        shields=("shield", "sum"),
        broken=("broken", "sum"),
        median_true=("true", "median"),
        worst_true=("true", "max"),
    )
    publish(summary.reset_index(), "plan_risk")
