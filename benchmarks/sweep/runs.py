"""One run of the sweep."""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym

import safe_shield as ss
from benchmarks.common import make, quiet_shield
from safe_shield.training.experiment import Experiment
from safe_shield.training.presets import load_preset

ARMS = ("unshielded", "lagrangian", "blend", "project", "penalty")
SAMPLES = 2000
PENALTY = 0.5


class Lagrangian(gym.Wrapper[Any, Any, Any, Any]):
    """Charges `multiplier * cost`, and raises the multiplier by dual ascent while episodes cost more than allowed."""

    def __init__(self, env: gym.Env[Any, Any], allowed: float = 0.01, rate: float = 0.5) -> None:
        super().__init__(env)
        self.multiplier, self._allowed, self._rate, self._cost = 0.0, allowed, rate, 0.0

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        reward, self._cost = float(reward) - self.multiplier * info["cost"], self._cost + info["cost"]
        if terminated or truncated:
            self.multiplier, self._cost = max(0.0, self.multiplier + self._rate * (self._cost - self._allowed)), 0.0
        return observation, reward, terminated, truncated, info


@dataclass(frozen=True)
class Run:
    """One cell of the sweep."""

    plant: str
    algorithm: str
    arm: str
    seed: int
    steps: int

    @property
    def name(self) -> str:
        return f"{self.plant}-{self.algorithm}-{self.arm}-{self.seed}-{self.steps}"

    @property
    def shielded(self) -> bool:
        return self.arm not in ("unshielded", "lagrangian")


def prepare(plant: str, seed: int) -> tuple[ss.Shield, int]:
    """Return the shield that all runs of a plant and seed share, and the violations that its data cost."""
    env, truth = make(plant)
    data = ss.collect(env, SAMPLES, seed=seed)
    return quiet_shield(data, truth.safe_set, env.action_space), int((~truth.safe_set.contains(data.next_states)).sum())


def execute(run: Run, prepared: tuple[ss.Shield, int] | None) -> dict[str, Any]:
    """Train and evaluate."""
    _, truth = make(run.plant)
    shield, collection_violations = prepared or (None, 0)
    outcome, _ = Experiment(
        gym.spec(f"SafeShield/{run.plant}-v0"), truth.safe_set, load_preset(run.algorithm), run.steps, run.seed
    ).run(
        shield,
        mode="project" if run.arm == "project" else "blend",
        # Per half-range of the input, so that the penalty weighs the same on every plant.
        penalty=PENALTY / float(truth.action_space.high[0] - truth.action_space.low[0]) * 2
        if run.arm == "penalty"
        else 0.0,
        shaping=Lagrangian if run.arm == "lagrangian" else None,
    )
    return outcome.figures() | {"collection_violations": collection_violations}
