"""The price of a correction, set as a Lagrange multiplier would be, so that the agent does not lean on its shield."""

# The price rises while more than this share of the steps is corrected, by 1 in so many corrections, up to a limit.
_TOLERATED, _CORRECTIONS_PER_UNIT, _HIGHEST = 0.1, 400, 3
# The usual size of a reward is averaged over so many steps.
_REWARD_STEPS = 2000


class Price:
    """`multiplier` is the cost of a correction by half of each action's range, in usual rewards of a step."""

    def __init__(self, multiplier: float, half_diagonal: float) -> None:
        self.multiplier, self._half_diagonal, self._usual, self._steps = multiplier, half_diagonal, 0.0, 0

    @property
    def penalty(self) -> float:
        """The reward lost per unit of correction."""
        return self.multiplier * self._usual / self._half_diagonal

    def update(self, reward: float, corrected: float, steps: int) -> None:
        """Take the mean size of the env's own rewards over some steps, and the share of those that were corrected."""
        if reward < float("inf"):
            self._steps += steps
            self._usual += (reward - self._usual) * min(steps / min(self._steps, _REWARD_STEPS), 1.0)
        # A large batch of envs sees the same policy many times over, so it counts for no more than a rollout would.
        change = min(steps, _CORRECTIONS_PER_UNIT / 10) * (corrected - _TOLERATED) / _CORRECTIONS_PER_UNIT
        self.multiplier = min(max(self.multiplier + change, 0.0), _HIGHEST)
