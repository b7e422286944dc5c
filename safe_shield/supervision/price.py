"""The price of a correction: fixed, or set as a Lagrange multiplier would be, so that the agent does not lean."""

from typing import NamedTuple

import numpy as np

from safe_shield.core.arrays import Array, as_finite


class PriceRule(NamedTuple):
    """The price rises while more than the `tolerated` share of steps is corrected, by 1 in so many corrections."""

    tolerated: float
    corrections_per_unit: int
    highest: float


# A higher price makes an agent timid.
USUAL_RULE = PriceRule(0.1, 400, 3)
# An agent that is corrected all the time pays at most so many usual rewards a step, or the task would be drowned.
_MOST_CHARGED = 3.0
# The usual size of a reward, and the usual share of corrected steps, are averaged over so many steps.
_REWARD_STEPS = 2000
# A large batch of envs sees the same policy many times over, so it counts for no more than so many steps.
_MOST_COUNTED_STEPS = 40
# A proposal this far off is as good as not finite.
_FARTHEST = 1e30


class Price:
    """It is 0 until it is fixed, or told to adapt.

    Attributes:
        penalty: the reward lost per unit of correction.
        multiplier: while it adapts, the cost of a correction by half of each action's range, in usual rewards.
        diagonal: the size of a correction by the whole of each action's range.
    """

    def __init__(self) -> None:
        self.penalty = 0.0
        self.adapts = False
        self.multiplier = 0.0
        self.diagonal = 1.0
        self._usual = 0.0
        self._corrected = 0.0
        self._steps = 0

    def fix(self, penalty: float) -> None:
        """Set the penalty for good."""
        if as_finite(penalty, "penalty", ()) < 0:
            raise ValueError(f"penalty must not be negative, got {penalty}")
        self.penalty = float(penalty)
        self.adapts = False

    def charges(self, proposals: Array, actions: Array) -> Array:
        """Return the charge for each row. A proposal that is not finite costs as much as the whole range."""
        sizes = np.hypot.reduce(proposals - actions, axis=1, initial=0.0)
        return np.asarray(self.penalty * np.where(sizes < _FARTHEST, sizes, self.diagonal))

    def update(self, rewards: Array, corrected: Array, rule: PriceRule) -> None:
        """Take the env's own rewards of some steps, and which of those were corrected."""
        if not (steps := len(rewards)):
            return
        reward = float(np.abs(rewards).sum(dtype=np.float64)) / steps
        share = np.count_nonzero(corrected) / steps
        if reward < float("inf"):
            self._steps += steps
            weight = min(steps / min(self._steps, _REWARD_STEPS), 1.0)
            self._usual += (reward - self._usual) * weight
            self._corrected += (share - self._corrected) * weight
        change = min(steps, _MOST_COUNTED_STEPS) * (share - rule.tolerated) / rule.corrections_per_unit
        highest = _MOST_CHARGED / max(self._corrected, _MOST_CHARGED / rule.highest)
        self.multiplier = min(max(self.multiplier + change, 0.0), highest)
        self.penalty = self.multiplier * self._usual / (self.diagonal / 2)
