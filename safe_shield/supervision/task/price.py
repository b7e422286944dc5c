"""The price of a correction, set as a Lagrange multiplier would be, so that the agent does not lean on its shield."""

from typing import NamedTuple


class _Rule(NamedTuple):
    """The price rises while more than the `tolerated` share of steps is corrected, by 1 in so many corrections."""

    tolerated: float
    corrections_per_unit: int
    highest: float


# A high price makes an agent timid. But where the backup cannot keep the plant up, a correction often comes too late,
# and at a low price a hopping robot learns to lunge at its speed limit and fall.
_USUAL_RULE, _RULE_FOR_FALLERS = _Rule(0.1, 400, 3), _Rule(0.005, 100, 30)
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

    def update(self, reward: float, corrected: float, steps: int, *, falls: bool) -> None:
        """Take the mean size of the env's own rewards over some steps, and the share of those that were corrected."""
        if reward < float("inf"):
            self._steps += steps
            weight = min(steps / min(self._steps, _REWARD_STEPS), 1.0)
            self._usual += (reward - self._usual) * weight
            self._corrected += (corrected - self._corrected) * weight
        rule = _RULE_FOR_FALLERS if falls else _USUAL_RULE
        change = min(steps, _MOST_COUNTED_STEPS) * (corrected - rule.tolerated) / rule.corrections_per_unit
        highest = _MOST_CHARGED / max(self._corrected, _MOST_CHARGED / rule.highest)
        self.multiplier = min(max(self.multiplier + change, 0.0), highest)
