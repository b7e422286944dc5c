"""How often clean Gaussian data gets a warning, and how often other noise does."""

import itertools
from typing import Any

import numpy as np

import safe_shield as ss
from benchmarks.common import SMALL_PLANTS, in_parallel, make, publish
from safe_shield.models.diagnostics import Assumed, Finding, diagnose
from safe_shield.models.polytope.regression import fit_plant
from safe_shield.models.polytope.uncertainty import gather_evidence
from safe_shield.models.scaling import choose_scaling
from safe_shield.plants.noise import FAMILIES


def findings_of(data: ss.Transitions, safe_set: ss.Polytope, action_set: ss.Polytope) -> tuple[Finding, ...]:
    """Run the diagnostics of `learn_shield`, without the design."""
    low, high = np.hstack([safe_set.bounds(), action_set.bounds()])
    frame = choose_scaling(data, low, high)
    evidence = gather_evidence(data, frame, fit_plant(data, frame), low, high, frame.n)
    return diagnose(data, evidence, Assumed(ss.Gaussian(), 1e-6, 0.005), low, high)


def measure(case: tuple[str, int, str, int]) -> dict[str, Any]:
    family, samples, plant, seed = case
    env, truth = make(plant, noise=family)
    actions = ss.Polytope.box(truth.action_space.low, truth.action_space.high)
    warned = bool(findings_of(ss.collect(env, samples, seed=seed), truth.safe_set, actions))
    return {"noise": family, "samples": samples, "logs": 1, "warned": warned}


def main() -> None:
    cases = [
        (family, *case)
        for family in FAMILIES
        for case in itertools.product((200, 2000), SMALL_PLANTS, range(100 if family == "gaussian" else 10))
    ]
    publish(in_parallel(measure, cases).groupby(["noise", "samples"], sort=False).sum().reset_index(), "diagnostics")


if __name__ == "__main__":
    main()
