"""The usual baseline of safe RL: no shield, and a price on violations that feedback sets."""

from typing import Any

import gymnasium as gym

from safe_shield.training.recorder import Recorder

# The proportional, integral and derivative gains, per violation in an episode. They suit rewards of about 1 a step.
GAINS = (0.1, 0.01, 0.01)
# The proportional and derivative terms see the episodes' violations through a moving average with this weight.
_SMOOTHING = 0.2


class Lagrangian(gym.Wrapper[Any, Any, Any, Any]):
    """Charges `multiplier` for each violation. A PID controller moves it while episodes have more than `allowed`.

    With an integral gain alone, this is dual ascent.
    """

    def __init__(self, env: Recorder, gains: tuple[float, float, float] = GAINS, allowed: float = 0.01) -> None:
        super().__init__(env)
        self._recorder, self._gains, self._allowed = env, gains, allowed
        self.multiplier = self._cost = self._integral = self._smoothed = 0.0

    def step(self, action: Any) -> Any:
        """Take the charge from the reward, and move the multiplier at the end of an episode."""
        observation, reward, terminated, truncated, info = self.env.step(action)
        cost = self._recorder.violated[-1]
        reward, self._cost = float(reward) - self.multiplier * cost, self._cost + cost
        if terminated or truncated:
            (proportional, integral, derivative), error = self._gains, self._cost - self._allowed
            change = _SMOOTHING * (error - self._smoothed)
            self._smoothed, self._cost = self._smoothed + change, 0.0
            self._integral = max(self._integral + integral * error, 0.0)
            self.multiplier = max(proportional * self._smoothed + self._integral + derivative * max(change, 0.0), 0.0)
        return observation, reward, terminated, truncated, info
