"""One `ShieldLoop.step` of a nonlinear shield, beside a CasADi predictive filter that knows the true model."""

import time
from typing import Any

import casadi
import numpy as np
import pandas as pd

import safe_shield as ss
from benchmarks.common import publish, quiet_shield
from benchmarks.curved import BUILT_IN, Array, Curved
from safe_shield.proof.plan.nonlinear_certificate import NonlinearCertificate

_STEPS, _STATES = 400, 200
_RATES = {
    "Swing": lambda x, u: casadi.vertcat(x[1], -9.81 * casadi.sin(x[0]) - 0.2 * x[1] + u),
    "Duffing": lambda x, u: casadi.vertcat(x[1], x[0] - x[0] ** 3 - 0.2 * x[1] + u),
    "Tanks": lambda x, u: (casadi.vertcat(3.3 * u, _flow(x[0])) - _flow(x)) / 28,
}


def _flow(level: Any) -> Any:
    return 0.14 * casadi.sqrt(1962 * casadi.fmax(level, 1e-3))


class PredictiveFilter:
    """The nearest first input from which the true model keeps its limits over the horizon. IPOPT is warm-started.

    It need not come to rest, and keeps only three deviations of one step's noise from the limits, which favours it.
    """

    def __init__(self, name: str, plant: Curved, horizon: int) -> None:
        states, inputs, given = casadi.SX.sym("x", 2, horizon), casadi.SX.sym("u", horizon), casadi.SX.sym("p", 3)
        rates, gaps, x, h = _RATES[name], [], given[:2], plant.dt
        for step in range(horizon):
            a = rates(x, u := inputs[step])
            b = rates(x + h / 2 * a, u)
            c = rates(x + h / 2 * b, u)
            gaps.append(x + h / 6 * (a + 2 * b + 2 * c + rates(x + h * c, u)) - states[:, step])
            x = states[:, step]
        cost = (inputs[0] - given[2]) ** 2 + 1e-5 * casadi.sumsqr(inputs)
        problem = {"x": casadi.vertcat(inputs, casadi.vec(states)), "p": given, "f": cost, "g": casadi.vertcat(*gaps)}
        ipopt: Any = {"print_level": 0, "sb": "yes", "warm_start_init_point": "yes", "mu_init": 1e-4, "tol": 1e-6}
        self._solver = casadi.nlpsol("filter", "ipopt", problem, {"print_time": False, "ipopt": ipopt})
        spare = 1.5 * plant.noise * np.subtract(plant.high, plant.low)
        self._bounds = {
            "lbx": np.append(plant.action_low * horizon, np.tile(plant.low + spare, horizon)),
            "ubx": np.append(plant.action_high * horizon, np.tile(plant.high - spare, horizon)),
        }
        self._horizon, self._guess = horizon, dict[str, Any]()

    def step(self, state: Array, proposal: Array, *, warm: bool = True) -> tuple[Array, bool]:
        cold = {"x0": np.append(np.zeros(self._horizon), np.tile(state, self._horizon))}
        guess = self._guess if warm and self._guess else cold
        found = self._solver(p=np.append(state, proposal), lbg=0, ubg=0, **self._bounds, **guess)
        self._guess = {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
        return np.array([float(found["x"][0])]), self._solver.stats()["success"]


def pushed(plant: Curved, step: Any) -> float:
    """Return the mean microseconds of a step under an agent that pumps energy in."""
    rng, state, seconds = np.random.default_rng(0), np.add(plant.low, plant.high) / 2, 0.0
    for _ in range(_STEPS):
        proposal = np.array(plant.action_high if state[1] >= 0 else plant.action_low, dtype=float)
        start = time.perf_counter()
        action = step(state, proposal)[0]
        seconds += time.perf_counter() - start
        state = plant.step(state[None], action[None], rng)[0]
    return 1e6 * seconds / _STEPS


def trial(name: str, plant: Curved) -> dict[str, Any]:
    shield = quiet_shield(plant.log(0), *plant.sets())
    assert isinstance(shield.certificate, NonlinearCertificate)
    peer = PredictiveFilter(name, plant, horizon := shield.certificate.backups.horizon)
    ours, theirs = pushed(plant, ss.ShieldLoop(shield).step), pushed(plant, peer.step)
    states = plant.spread(_STATES, np.random.default_rng(1))
    feasible = np.array([peer.step(state, np.array(plant.action_low), warm=False)[1] for state in states])
    row = {"plant": name, "horizon": horizon, "shield_us": ours, "casadi_us": theirs, "ratio": theirs / ours}
    return row | {"of_its_states": shield.covers(states)[feasible].mean()}


if __name__ == "__main__":
    publish(pd.DataFrame(trial(*each) for each in BUILT_IN.items()), "nonlinear_speed")
