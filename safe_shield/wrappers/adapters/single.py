"""The adapter of one Gymnasium env."""

from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.supervision.step import Step
from safe_shield.wrappers.adapters.base import Adapter, Additions, Listed
from safe_shield.wrappers.adapters.monitors import end_episode
from safe_shield.wrappers.placement import five_values
from safe_shield.wrappers.survey import layers

_YES, _NO = np.ones(1, bool), np.zeros(1, bool)


class SingleAdapter(Adapter):
    """Under `Autoreset`, the step after an episode's end is a reset."""

    count = 1

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.observation_space = env.observation_space
        self.action_space = env.action_space
        self.resets_itself = any(isinstance(layer, gym.wrappers.Autoreset) for layer in layers(env))
        self.can_cut = not self.resets_itself
        self.resetting = _NO
        self._masks = env.get_wrapper_attr("action_masks") if env.has_wrapper_attr("action_masks") else None
        self._result: list[Any] = [None, 0.0, False, False, {}]
        self._start: Step | None = None

    def reset(self, seed: Any = None, options: dict[str, Any] | None = None) -> Step:
        return self._begin(*self.env.reset(seed=seed, options=options))

    def step(self, actions: Array) -> Step:
        shape = self.action_space.shape
        action = actions.reshape(shape).copy() if shape else actions[0, 0]
        observation, reward, terminated, truncated, info = five_values(self.env.step(action))
        if self.resetting[0]:
            self._start = self._begin(observation, info)
            self._result[1:4] = reward, terminated, truncated
            return Step(self._start.readings, rows=_NO, rewards=reward)
        self._result = [observation, reward, terminated, truncated, info]
        self._start = None
        ended = _YES if terminated or truncated else None
        self.resetting = _YES if ended is not None and self.resets_itself else _NO
        readings = self.picker.one(observation, info)[None]
        return Step(readings, Listed([(observation, info)]), None, reward, _YES if terminated else None, ended)

    def starts(self) -> Step | None:
        return self._start

    def cut(self, rows: Array) -> None:
        info = self._result[4]
        self._result[3:] = True, info | end_episode(self.env, info)

    def restart(self, row: int) -> Step:
        if not any(self._result[2:4]):
            end_episode(self.env, self._result[4])
        return self._begin(*self.env.reset())

    def reset_result(self, added: Additions) -> Any:
        return self._result[0], added.for_env(0, self._result[4])

    def step_result(self, added: Additions, added_at_starts: Additions | None) -> Any:
        observation, reward, terminated, truncated, info = self._result
        if added.charges is not None:
            reward = float(reward) - added.charges.item()
        return observation, reward, terminated, truncated, (added_at_starts or added).for_env(0, info)

    def own_masks(self) -> Array | None:
        return None if self._masks is None else np.array(self._masks(), dtype=bool).reshape(1, -1)

    def _begin(self, observation: Any, info: dict[str, Any]) -> Step:
        self._result = [observation, 0.0, False, False, info]
        self.resetting = _NO
        return Step(self.picker.one(observation, info)[None], Listed([(observation, info)]))
