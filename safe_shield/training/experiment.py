"""One training run, with or without a shield, and what came of it."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from safe_shield.core.arrays import Array
from safe_shield.runtime.shield import Shield
from safe_shield.supervision.report import RiskReport
from safe_shield.training.presets import Preset, evaluate, train
from safe_shield.training.recorder import Judge, Limits, Recorder
from safe_shield.training.weaning import Weaning
from safe_shield.wrappers.observation import StateSpec
from safe_shield.wrappers.single import SafeShieldWrapper

_EVALUATION_EPISODES = 10
_EVALUATION_SEED = 10_000
_LATE = 0.8


@dataclass(frozen=True)
class Outcome:
    """Returns are the env's own, without any penalty. `bare_return` is with the shield removed.

    `shield` is the one in force at the end.
    """

    states: Array
    violated: Array
    episodes: list[tuple[int, float]]
    report: RiskReport | None
    final_return: float
    bare_return: float
    seconds: float
    shield: Shield | None

    def figures(self) -> dict[str, float]:
        """Return the headline numbers. The training return is the mean over the last fifth of the steps."""
        late = [total for step, total in self.episodes if step > _LATE * len(self.violated)]
        return {
            "steps": len(self.violated),
            "violations": int(self.violated.sum()),
            "return": self.final_return,
            "training_return": float(np.mean(late)) if late else self.final_return,
            "interventions": self.report.interventions if self.report else 0,
            "return_without_shield": self.bare_return,
            "uncertified_steps": self.report.uncertified_steps if self.report else len(self.violated),
            "seconds": self.seconds,
        }


@dataclass(frozen=True)
class Experiment:
    """Everything about a run except how the agent is protected. A tuple of limits is a wrapper's `limits=`."""

    spec: EnvSpec
    limits: Limits
    preset: Preset
    steps: int
    seed: int
    state: StateSpec = None
    disturbance: StateSpec = None
    judge: Judge | None = None
    fail_safe: list[float] | None = None

    def run(
        self,
        shield: Shield | None = None,
        *,
        learning: bool = False,
        mode: str = "blend",
        penalty: float | None = None,
        shaping: Callable[[Recorder], gym.Env[Any, Any]] | None = None,
        label: str | None = None,
    ) -> tuple[Outcome, Any]:
        """Train and evaluate, and return the outcome with the model.

        With `learning`, the shield learns the limits meanwhile. `shaping` wraps the plant during training.
        """
        recorder, shielded = self._plant(), None
        settings: dict[str, Any] = {"mode": mode, "state": self.state, "disturbance": self.disturbance}
        settings["fail_safe"] = self.fail_safe
        settings |= {"limits": self.limits, "seed": self.seed} if learning else {}
        env = recorder if shaping is None else shaping(recorder)
        if learning or shield is not None:
            env = shielded = SafeShieldWrapper(env, shield, penalty=penalty, **settings)
            if self.preset.weaning:
                env = Weaning(env, self.preset.weaning, self.steps)
        model, seconds = train(env, self.preset, self.steps, self.seed, label)
        env.close()
        bare = final = self._score(model, self._plant())
        if shielded is not None:
            frozen = SafeShieldWrapper(self._plant(), shield := shielded.shield, **settings)
            frozen.learning = False
            final = self._score(model, frozen)
        report = None if shielded is None else shielded.risk_report()
        states, violated = np.array(recorder.states), np.array(recorder.violated, bool)
        return Outcome(states, violated, recorder.episodes, report, final, bare, seconds, shield), model

    def _plant(self) -> Recorder:
        return Recorder(gym.make(self.spec), self.limits, self.state, self.disturbance, self.judge)

    @staticmethod
    def _score(model: Any, env: gym.Env[Any, Any]) -> float:
        with closing(env):
            return evaluate(model, env, _EVALUATION_EPISODES, _EVALUATION_SEED)
