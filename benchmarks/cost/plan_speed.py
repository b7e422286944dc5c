"""One `ShieldLoop.step` of a plan shield, beside a warm-started predictive filter that knows the true model."""

import time
from typing import Any

import daqp
import numpy as np
import pandas as pd

import safe_shield as ss
from benchmarks.common import publish, quiet_shield
from benchmarks.rigs import RIGS, Rig

_HORIZON = 40
_STEPS = 4000
_REPEATS = 7


class PredictiveFilter:
    """The nearest first input from which the true model keeps its limits for 40 steps and ends at rest."""

    def __init__(self, rig: Rig) -> None:
        n = len(rig.A)
        powers = [np.linalg.matrix_power(rig.A, step) for step in range(_HORIZON + 1)]
        self._free = np.vstack(powers[1:])
        steps = range(_HORIZON)
        forced = np.block(
            [[powers[max(row - column, 0)] @ rig.B * (column <= row) for column in steps] for row in steps]
        )
        # The margin that the shield keeps for noise, and zero speed at the end.
        self._limits = np.concatenate([np.tile(rig.inputs, _HORIZON), np.tile(0.93 * rig.limits, _HORIZON)])
        self._limits[-1] = 1e-3
        self._shift, self._cost = np.zeros(_HORIZON * (1 + n)), np.zeros(_HORIZON)
        self._model = daqp.Model()
        self._model.setup(np.diag([1.0] + [1e-4] * (_HORIZON - 1)), self._cost, forced, self._limits, -self._limits)
        self.solving = 0.0

    def step(self, state: Any, proposal: float) -> float:
        """Return the filtered input. `solving` adds up the time within DAQP's own calls."""
        self._shift[_HORIZON:], self._cost[0] = self._free @ state, -proposal
        upper, lower = self._limits - self._shift, -self._limits - self._shift
        start = time.perf_counter()
        self._model.update(f=self._cost, bupper=upper, blower=lower)
        inputs, _, status, _ = self._model.solve()
        self.solving += time.perf_counter() - start
        return float(inputs[0]) if status > 0 else -float(np.sign(state[0]))


def main() -> None:
    rig = RIGS["NoisyIntegrator"]()
    shield, push = quiet_shield(rig.log(0), *rig.sets()), np.ones(1)
    loop = ss.ShieldLoop(shield)
    measured = rig.run(_STEPS, 0, lambda _, y: loop.step(y, push).action)[1]
    ours, theirs = [], []
    for _ in range(_REPEATS):
        loop, peer = ss.ShieldLoop(shield), PredictiveFilter(rig)
        start = time.perf_counter()
        for y in measured:
            loop.step(y, push)
        ours.append((time.perf_counter() - start) / _STEPS)
        for y in measured:
            peer.step(y, 1.0)
        theirs.append(peer.solving / _STEPS)
    row = {"shield_us": 1e6 * min(ours), "daqp_us": 1e6 * min(theirs), "ratio": min(ours) / min(theirs)}
    publish(pd.DataFrame([row]), "plan_speed")


if __name__ == "__main__":
    main()
