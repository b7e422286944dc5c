"""What has happened in each env's present episode, as far as the shield is to be judged by it."""

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.design.critic.replay import FELL, GOES_ON, HIDDEN, TERMINATED
from safe_shield.models.critic.settings import Settings
from safe_shield.supervision.step import Step

# An ending is a fall if its reward is below that of so many usual steps, which are averaged over the second number.
_STEPS_LOST = 10
_REWARD_STEPS = 1000
# A fall is the shield's doing if it comes within so many steps of a correction.
_BLAME_STEPS = 30


class Episodes:
    """Each attribute has an entry for each env.

    Attributes:
        ages: the steps so far.
        since_correction: the steps since the last correction.
        answerable: whether it has been within the limits, so that a violation is not just that of its start.
        in_hand: whether the shield has found an allowed action in it.
        violating: whether its last step violated.
    """

    def __init__(self, count: int) -> None:
        self.ages = np.zeros(count, int)
        self.since_correction = np.full(count, _BLAME_STEPS)
        self.answerable = np.zeros(count, bool)
        self.in_hand = np.zeros(count, bool)
        self.violating = np.zeros(count, bool)
        self._usual_reward = 0.0
        self._steps = 0

    @property
    def corrected_lately(self) -> Array:
        """Whether what happens now may be the doing of a correction."""
        return np.asarray(self.since_correction < _BLAME_STEPS)

    def start(self, rows: Array, outside: Array) -> None:
        """Begin an episode for the envs that `rows` marks."""
        self.ages[rows] = 0
        self.since_correction[rows] = _BLAME_STEPS
        self.answerable[rows] = ~outside[rows]
        self.in_hand[rows] = False
        self.violating[rows] = False

    def endings(self, step: Step, settings: Settings) -> Array:
        """Return what ended each env's step, and count the falls. Reaching a goal is no fall."""
        endings = np.full(len(self.ages), GOES_ON)
        rewards = np.ravel(step.rewards)
        if step.hidden is not None:
            endings[step.hidden] = HIDDEN
        if step.terminated is not None and step.terminated.any():
            fell = step.terminated & (rewards < _STEPS_LOST * self._usual_reward)
            endings[step.terminated] = TERMINATED
            endings[fell] = FELL
            settings.falls += int(np.count_nonzero(fell & self.corrected_lately))
            settings.own_falls += int(np.count_nonzero(fell & ~self.corrected_lately))
            rewards = rewards[~step.terminated]
        if len(rewards) and abs(reward := float(rewards.sum()) / len(rewards)) < np.inf:
            self._steps += 1
            self._usual_reward += (reward - self._usual_reward) / min(self._steps, _REWARD_STEPS)
        return endings
