"""One run of the sweep."""

from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

import gymnasium as gym

import safe_shield as ss
from benchmarks.common import make, quiet_shield
from benchmarks.sweep.tasks import TASKS
from safe_shield.training.experiment import Experiment
from safe_shield.training.lagrangian import GAINS, Lagrangian
from safe_shield.training.presets import load_preset

ARMS = ("unshielded", "lagrangian", "blend", "project", "penalty", "limits")
SAMPLES = 2000
PENALTY = 0.5
# An episode of a built-in plant ends at its first violation, so plain dual ascent with a large step serves there.
DUAL_ASCENT = (0.0, 0.5, 0.0)


@dataclass(frozen=True)
class Run:
    """One cell of the sweep. `gain` multiplies the Lagrangian's gains."""

    plant: str
    algorithm: str
    arm: str
    seed: int
    steps: int
    gain: float = 1.0

    @property
    def name(self) -> str:
        return f"{self.plant}-{self.algorithm}-{self.arm}-{self.seed}-{self.steps}" + f"-x{self.gain:g}" * (
            self.gain != 1
        )

    @property
    def needs_log(self) -> bool:
        return self.arm not in ("unshielded", "lagrangian", "limits")


def prepare(plant: str, seed: int) -> tuple[ss.Shield, int]:
    """Return the shield that all runs of a plant and seed share, and the violations that its data cost."""
    env, truth = make(plant)
    data = ss.collect(env, SAMPLES, seed=seed)
    return quiet_shield(data, truth.safe_set, env.action_space), int((~truth.safe_set.contains(data.next_states)).sum())


def execute(run: Run, prepared: tuple[ss.Shield, int] | None) -> dict[str, Any]:
    """Train and evaluate."""
    import_module("torch").distributions.Distribution.set_default_validate_args(False)  # A tenth of PPO's time.
    shield, collection_violations = prepared or (None, 0)
    common, penalty = (load_preset(run.algorithm), run.steps, run.seed), None
    if task := TASKS.get(run.plant):
        experiment = Experiment(task.spec, (task.limits,), *common, judge=task.violates)
    else:
        _, truth = make(run.plant)
        limits = (truth.safe_set,) if run.arm == "limits" else truth.safe_set
        experiment = Experiment(gym.spec(f"SafeShield/{run.plant}-v0"), limits, *common)
        if run.arm == "penalty":  # Per half-range of the input, so that it weighs the same on every plant.
            penalty = PENALTY / float(truth.action_space.high[0] - truth.action_space.low[0]) * 2
    gains: Any = tuple(run.gain * each for each in (GAINS if task else DUAL_ASCENT))
    outcome, _ = experiment.run(
        shield,
        learning=run.arm == "limits",
        mode="project" if run.arm == "project" else "blend",
        penalty=penalty,
        shaping=partial(Lagrangian, gains=gains) if run.arm == "lagrangian" else None,
    )
    return outcome.figures() | {"collection_violations": collection_violations}
