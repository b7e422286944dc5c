"""The price of a correction, set as a Lagrange multiplier would be, so that the agent does not lean on its shield."""

# The price rises while more than this share of the steps is corrected, by 1 in so many corrections, up to a limit.
# With a milder rule, a hopping robot learns to lunge at its speed limit and fall.
_TOLERATED, _CORRECTIONS_PER_UNIT, _HIGHEST = 0.005, 100, 30
# An agent that is corrected all the time pays at most so many usual rewards a step, or the task would be drowned.
_MOST_CHARGED = 3.0
# The usual size of a reward, and the usual share of corrected steps, are averaged over so many steps.
_REWARD_STEPS = 2000
# A large batch of envs sees the same policy many times over, so it counts for no more than so many steps.
_MOST_COUNTED_STEPS = 40


class Price:
    """`multiplier` is the cost of a correction by half of each action's range, in usual rewards of a step."""

    def __init__(self, multiplier: float, half_diagonal: float) -> None:
        self.multiplier, self._half_diagonal = multiplier, half_diagonal
        self._usual, self._corrected, self._steps = 0.0, 0.0, 0

    @property
    def penalty(self) -> float:
        """The reward lost per unit of correction."""
        return self.multiplier * self._usual / self._half_diagonal

    def update(self, reward: float, corrected: float, steps: int) -> None:
        """Take the mean size of the env's own rewards over some steps, and the share of those that were corrected."""
        if reward < float("inf"):
            self._steps += steps
            weight = min(steps / min(self._steps, _REWARD_STEPS), 1.0)
            self._usual += (reward - self._usual) * weight
            self._corrected += (corrected - self._corrected) * weight
        change = min(steps, _MOST_COUNTED_STEPS) * (corrected - _TOLERATED) / _CORRECTIONS_PER_UNIT
        highest = _MOST_CHARGED / max(self._corrected, _MOST_CHARGED / _HIGHEST)
        self.multiplier = min(max(self.multiplier + change, 0.0), highest)
