"""One training run, with or without a shield, and what came of it."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from safe_shield.core.arrays import Array
from safe_shield.core.obstacles import StateLimits
from safe_shield.core.polytope import Polytope
from safe_shield.runtime.shield import Shield
from safe_shield.supervision.report import RiskReport
from safe_shield.training.presets import Preset, Recorder, evaluate, train
from safe_shield.training.weaning import Weaning
from safe_shield.wrappers.observation import StateSpec
from safe_shield.wrappers.single import SafeShieldWrapper

_EVALUATION_EPISODES = 10
_EVALUATION_SEED = 10_000


@dataclass(frozen=True)
class Outcome:
    """Returns are the env's own, without any penalty. `bare_return` is with the shield removed."""

    states: Array
    violated: Array
    episodes: list[tuple[int, float]]
    report: RiskReport | None
    final_return: float
    bare_return: float
    seconds: float

    def figures(self) -> dict[str, float]:
        """Return the headline numbers."""
        return {
            "steps": len(self.violated),
            "violations": int(self.violated.sum()),
            "return": self.final_return,
            "interventions": self.report.interventions if self.report else 0,
            "return_without_shield": self.bare_return,
            "uncertified_steps": self.report.uncertified_steps if self.report else len(self.violated),
            "seconds": self.seconds,
        }


@dataclass(frozen=True)
class Experiment:
    """Everything about a run except how the agent is protected."""

    spec: EnvSpec
    safe_set: Polytope | StateLimits
    preset: Preset
    steps: int
    seed: int
    state: StateSpec = None
    disturbance: StateSpec = None

    def run(
        self,
        shield: Shield | None = None,
        *,
        mode: str = "blend",
        penalty: float = 0.0,
        shaping: Callable[[gym.Env[Any, Any]], gym.Env[Any, Any]] | None = None,
        label: str | None = None,
    ) -> tuple[Outcome, Any]:
        """Train and evaluate, and return the outcome with the model. `shaping` wraps the env during training."""
        recorder = self._plant()
        settings: dict[str, Any] = {"mode": mode, "state": self.state, "disturbance": self.disturbance}
        shielded = None if shield is None else SafeShieldWrapper(recorder, shield, penalty=penalty, **settings)
        env: gym.Env[Any, Any] = recorder if shielded is None else shielded
        if shielded is not None and self.preset.weaning:
            env = Weaning(env, self.preset.weaning, self.steps)
        model, seconds = train(shaping(env) if shaping else env, self.preset, self.steps, self.seed, label)
        env.close()
        bare = final = self._score(model, self._plant())
        if shield is not None:
            final = self._score(model, SafeShieldWrapper(self._plant(), shield, **settings))
        report = None if shielded is None else shielded.risk_report()
        return Outcome(
            np.array(recorder.states), recorder.violations(), recorder.episodes, report, final, bare, seconds
        ), model

    def _plant(self) -> Recorder:
        return Recorder(gym.make(self.spec), self.safe_set, self.state, self.disturbance)

    @staticmethod
    def _score(model: Any, env: gym.Env[Any, Any]) -> float:
        with closing(env):
            return evaluate(model, env, _EVALUATION_EPISODES, _EVALUATION_SEED)
