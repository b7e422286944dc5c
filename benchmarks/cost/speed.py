"""The time of one filter call, beside peers that solve the same constraints in the same run."""

import os
import time
from collections.abc import Callable
from typing import Any

os.environ |= {"JAX_ENABLE_X64": "1", "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false", "OPENBLAS_NUM_THREADS": "1"}

import cvxpy as cp
import daqp
import jax.numpy as jnp
import numpy as np
import pandas as pd
from cbfpy import CBF, CBFConfig

import safe_shield as ss
from benchmarks.common import PLANTS, make, publish, standard_shield
from safe_shield.runtime import compiled
from safe_shield.runtime.polytope.engine import PolytopeEngine

BATCH = 1024
_SLOW_CALLS = 32
_ROUNDS = 15

Job = tuple[Callable[[], Any], int]


def workload(shield: ss.Shield, plant: str) -> tuple[np.ndarray, np.ndarray]:
    """Return states that a random agent visits, with proposals up to a quarter of the range past the limits."""
    env = ss.SafeShieldWrapper(make(plant)[0], shield)
    visited = np.ascontiguousarray(ss.collect(env, BATCH, seed=0).states)
    low, high = shield.action_set.bounds()
    proposals = np.random.default_rng(0).uniform(low - (high - low) / 4, high + (high - low) / 4, (BATCH, len(low)))
    return np.where(shield.certified_set.contains(visited)[:, None], visited, shield.equilibrium), proposals


def barrier_filter(shield: ss.Shield) -> Any:
    """Express the shield's constraints `G u + S x <= h` for cbfpy.

    With `f = (A - I) z`, `g = B` and `alpha(h) = h`, its condition is the discrete one, `h(A z + B u) >= 0`. Taking
    `z = (x, 0)`, `A = I` and `B = (0, I)` makes that exactly these constraints, input limits included.
    """
    assert isinstance(shield.engine, PolytopeEngine)
    tables = shield.engine.tables
    n, m = tables.gain.T.shape
    rows = jnp.asarray(np.vstack([tables.on_state, tables.on_action]).T)
    bounds = jnp.asarray(tables.bounds + tables.centre @ tables.on_state)

    class Config(CBFConfig):
        def f(self, z: Any) -> Any:
            return jnp.zeros(n + m)

        def g(self, z: Any) -> Any:
            return jnp.eye(n + m)[:, n:]

        def h_1(self, z: Any) -> Any:
            return bounds - rows @ z

    return CBF.from_config(Config(n=n + m, m=m, relax_qp=False, solver_tol=1e-6)).safety_filter


def jobs(shield: ss.Shield, states: np.ndarray, proposals: np.ndarray) -> dict[str, Job]:
    """Return each contender with its number of calls. The QP solvers get their right-hand sides for free."""
    G, identity = shield.allowed_actions(states[0]).F.copy(), np.eye(proposals.shape[1])
    pairs = list(zip(states, proposals, strict=True))
    problems = [(-proposal, shield.allowed_actions(state).g.copy()) for state, proposal in pairs]
    action, cost, bounds = cp.Variable(len(identity)), cp.Parameter(len(identity)), cp.Parameter(len(G))
    program = cp.Problem(cp.Minimize(cp.sum_squares(action) / 2 + cost @ action), [G @ action <= bounds])

    def by_cvxpy(linear: np.ndarray, slack: np.ndarray) -> Any:
        cost.value, bounds.value = linear, slack
        program.solve(solver=cp.CLARABEL)
        return action.value

    barrier = barrier_filter(shield)
    widened = [(np.append(state, 0 * proposal), proposal) for state, proposal in pairs[:_SLOW_CALLS]]
    built, compiled.polytope = compiled.polytope, None
    plain, compiled.polytope = ss.Shield(shield.certificate), built
    return {
        "blend": (lambda: [shield.filter(state, proposal) for state, proposal in pairs], BATCH),
        "project": (lambda: [shield.filter(state, proposal, "project") for state, proposal in pairs], BATCH),
        "batch": (lambda: shield.filter(states, proposals), BATCH),
        "numpy_blend": (
            lambda: [plain.filter(state, proposal) for state, proposal in pairs[:_SLOW_CALLS]],
            _SLOW_CALLS,
        ),
        "daqp": (lambda: [daqp.solve(identity, linear, G, slack)[0] for linear, slack in problems], BATCH),
        "cbfpy": (lambda: [np.asarray(barrier(state, proposal)) for state, proposal in widened], _SLOW_CALLS),
        "cvxpy": (lambda: [by_cvxpy(*problem) for problem in problems[:_SLOW_CALLS]], _SLOW_CALLS),
    }


def measure(plant: str) -> dict[str, Any]:
    """Time the contenders in turn, so that a busy moment hits all of them, and keep each one's best round."""
    shield = standard_shield(plant, method="polytope")
    states, proposals = workload(shield, plant)
    contenders = jobs(shield, states, proposals)
    answers = {name: np.array(job()) for name, (job, _) in contenders.items()}
    for peer in ("daqp", "cbfpy", "cvxpy"):
        if not (gap := np.median(np.abs(answers[peer] - answers["project"][: len(answers[peer])]))) < 1e-3:
            raise RuntimeError(f"{peer} solves another problem on {plant}: its answers differ by {gap:.3g}")
    best = dict.fromkeys(contenders, np.inf)
    for _ in range(_ROUNDS):
        for name, (job, calls) in contenders.items():
            start = time.perf_counter()
            job()
            best[name] = min(best[name], (time.perf_counter() - start) / calls * 1e6)
    ratios = {f"daqp/{name}": best["daqp"] / best[name] for name in ("blend", "project", "batch")}
    ratios |= {f"{peer}/blend": best[peer] / best["blend"] for peer in ("cbfpy", "cvxpy")}
    corrected = np.mean((answers["blend"] != proposals).any(axis=1))
    return (
        {"plant": plant, "constraints": len(shield.allowed_actions(states[0]).g), "corrected": corrected}
        | best
        | ratios
    )


if __name__ == "__main__":
    print("Microseconds per state, then how many times longer the peer takes.")
    publish(pd.DataFrame(map(measure, PLANTS)), "speed")
