"""`Empirical` and `Gaussian` at risk 0.01 under noise that is not Gaussian, judged on the true plant."""

import itertools
import warnings
from typing import Any

import numpy as np

import safe_shield as ss
from benchmarks.common import in_parallel, make, publish, quiet_shield
from benchmarks.judge import sampled_risk, worst_means
from safe_shield.plants.noise import FAMILIES

RISK = 0.01
_DATA_SETS = 30
_SAMPLES = 5000
_DRAWS = 200_000
_HALF_SPACE = ss.Polytope([[0, 1, 0, 0]], [0.1])


def draws(truth: Any) -> np.ndarray:
    return truth.noise_std * FAMILIES[truth.noise](np.random.default_rng(0), _DRAWS * len(truth.noise_std)).reshape(
        _DRAWS, -1
    )


def gain_risk(family: str, noise: Any, seed: int) -> float:
    """The paper's plant and its one constraint, with measured noise. From the boundary, the margin is all there is."""
    env, truth = make("Paper", noise=family)
    log, A, B = ss.collect(env, _SAMPLES, seed=seed), truth.model.A, truth.model.B
    data = ss.Transitions(
        log.states, log.actions, log.next_states, log.next_states - log.states @ A.T - log.actions @ B.T
    )
    result = ss.learn_gain(data, _HALF_SPACE, risk=RISK, noise=noise)
    mean = (A + B @ result.K) @ [0, 0.1, 0, 0]
    return sampled_risk(_HALF_SPACE.F, result.contraction * _HALF_SPACE.g, mean[None], draws(truth))


def shield_risk(family: str, noise: Any, seed: int) -> float:
    """The double integrator, with unmeasured noise."""
    env, truth = make("DoubleIntegrator", noise=family)
    shield = quiet_shield(
        ss.collect(env, _SAMPLES, seed=seed),
        truth.safe_set,
        env.action_space,
        risk=RISK,
        noise=noise,
        method="polytope",
    )
    means = worst_means(shield, truth.model.A, truth.model.B, truth.model.offset)
    return sampled_risk(shield.certified_set.F, shield.certified_set.g, means, draws(truth))


def measure(case: tuple[str, str, int]) -> dict[str, Any]:
    warnings.simplefilter("ignore", ss.ShieldWarning)
    function, family, seed = case
    judge = gain_risk if function == "learn_gain" else shield_risk
    return {
        "function": function,
        "noise": family,
        "empirical": judge(family, ss.Empirical(), seed),
        "gaussian": judge(family, ss.Gaussian(), seed),
    }


def main() -> None:
    families = [family for family in FAMILIES if family != "gaussian"]
    rows = in_parallel(measure, list(itertools.product(("learn_gain", "learn_shield"), families, range(_DATA_SETS))))
    totals = {
        f"{name}_{what}": (name, how)
        for name in ("empirical", "gaussian")
        for what, how in (("broken", lambda risks: (risks > RISK).sum()), ("worst", "max"))
    }
    publish(rows.groupby(["function", "noise"], sort=False).agg(**totals).reset_index(), "noise_families")


if __name__ == "__main__":
    main()
