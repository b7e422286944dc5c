"""Teaching an agent not to lean on its shield."""

from typing import Any

import gymnasium as gym
import numpy as np

# The charge reaches its full weight after this share of the training.
_RAMP = 0.5
# Any correction at all costs as much as this share of half the action range, or tiny ones would come for free.
_FLAT = 0.5
_REWARD_MEMORY = 2000


class Weaning(gym.Wrapper[Any, Any, Any, Any]):
    """Sits outside a shielded env, and charges for each correction with a weight that rises during training.

    The charge is `weight` times the usual size of a step's reward per half-range of correction, so it needs no tuning
    to the env's units. Early on the shield is almost free, so the agent finds the good states before it is weaned.
    """

    def __init__(self, env: gym.Env[Any, Any], weight: float, steps: int) -> None:
        super().__init__(env)
        space = env.action_space
        self._ends = (space.low, space.high) if isinstance(space, gym.spaces.Box) else None
        self._weight, self._ramp, self._steps, self._usual = weight, _RAMP * steps, 0, 0.0

    def step(self, action: Any) -> Any:
        """Step the shielded env, and take the charge from its reward."""
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._steps += 1
        own = float(reward) + info.get("shield_penalty", 0.0)
        self._usual += (abs(own) - self._usual) / min(self._steps, _REWARD_MEMORY)
        if info["shield_intervened"]:
            size = 1.0
            if self._ends is not None:
                shares = (np.clip(action, *self._ends) - info["shield_action"]) / (self._ends[1] - self._ends[0])
                size = 2 * float(np.linalg.norm(np.nan_to_num(shares)))
            reward = float(reward) - self._weight * min(self._steps / self._ramp, 1.0) * self._usual * (size + _FLAT)
        return observation, reward, terminated, truncated, info
