"""What the plant itself went through in a training run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.obstacles import StateLimits
from safe_shield.core.polytope import Polytope
from safe_shield.core.task_limits import TaskLimit
from safe_shield.supervision.constraints import Constraints
from safe_shield.supervision.step import Step
from safe_shield.wrappers.adapters.base import Listed
from safe_shield.wrappers.observation import StatePicker, StateSpec


class Outcome(NamedTuple):
    """What the env returned from a step."""

    observation: Any
    info: Any
    terminated: bool


Limits = Polytope | StateLimits | tuple[TaskLimit, ...]
Judge = Callable[[Outcome], bool]


class Recorder(gym.Wrapper[Any, Any, Any, Any]):
    """Sits next to the plant and notes its own rewards and violations, whatever is wrapped around it.

    A `judge` says which steps violate, in place of the limits. `states` are kept only for limits on the state.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        limits: Limits,
        state: StateSpec = None,
        disturbance: StateSpec = None,
        judge: Judge | None = None,
    ) -> None:
        super().__init__(env)
        self._limits = Constraints(limits) if isinstance(limits, tuple) else limits
        self._picker, self._judge, self._return = StatePicker(state, disturbance), judge or self._breaks_limits, 0.0
        self.states: list[Array] = []
        self.violated: list[bool] = []
        self.episodes: list[tuple[int, float]] = []

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        """Begin an episode."""
        self._return = 0.0
        return self.env.reset(**arguments)

    def step(self, action: Any) -> Any:
        """Note whether the step violates, and the return if the episode ends."""
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.violated.append(bool(self._judge(Outcome(observation, info, terminated))))
        self._return += float(reward)
        if terminated or truncated:
            self.episodes.append((len(self.violated), self._return))
        return observation, reward, terminated, truncated, info

    def action_masks(self) -> Array:
        """Allow every action that the env does, so that MaskablePPO also runs without a shield."""
        if self.env.has_wrapper_attr("action_masks"):
            return np.asarray(self.env.get_wrapper_attr("action_masks")())
        return np.ones(getattr(self.action_space, "n", 0), dtype=bool)

    def _breaks_limits(self, outcome: Outcome) -> bool:
        limits, state = self._limits, self._picker.one(outcome.observation, outcome.info)
        if isinstance(limits, Constraints):
            step = Step(state[None], Listed([outcome[:2]]), terminated=np.array([outcome.terminated], bool))
            return bool(limits.measure(step, None, np.zeros((1, 0))).outside()[0])
        self.states.append(state[: limits.dim])
        return not limits.contains(self.states[-1][None])[0]
