"""Upper bounds on a rate of violations: the binomial one, and a `Tally` for those that may come in runs.

See "The promise" in docs/critic.md. The steps are cut into blocks, and `X` is the share of a block that violates. As
`X` lies in [0, 1], whatever its dependence on the past, `exp((1 - e^-b) sum(E[X | past]) - b sum(X))` is a
supermartingale for each bet `b`. By Ville's inequality it ever reaches `1 / alpha` with probability at most `alpha`,
which bounds the mean of `E[X | past]`.
"""

import math
from dataclasses import dataclass, field

from scipy import special

_BETS = (0.1, 0.25, 0.5, 1.0, 2.0, 4.0)
# A block has at least so many steps, and so many times those of the longest run of violations.
_SHORTEST_BLOCK, _BLOCK_PER_RUN = 100, 2
# The first epoch has so many steps, and each later one as many as all before it. The last two are "recent".
_FIRST_EPOCH = 4096


def rate_bound(hits: int, trials: int, confidence: float) -> float:
    """Return the exact binomial (Clopper-Pearson) upper bound on the chance of a hit."""
    return 1.0 if hits >= trials else float(special.betaincinv(hits + 1, trials - hits, confidence))


@dataclass
class Tally:
    """The steps and violations so far, with their counts at the start of the last two epochs."""

    steps: int = 0
    violations: int = 0
    longest_run: int = 0
    epoch: int = 0
    recent_from: list[int] = field(default_factory=lambda: [0, 0, 0, 0])

    def add(self, steps: int, violations: int = 0, run: int = 0) -> None:
        """Count steps. `run` is the length that a run of violations has reached with them."""
        self.steps += steps
        if violations:
            self.violations, self.longest_run = self.violations + violations, max(self.longest_run, run)
        if self.steps >= _FIRST_EPOCH << self.epoch:
            self.epoch, self.recent_from = self.epoch + 1, [*self.recent_from[2:], self.steps, self.violations]

    @property
    def recent_steps(self) -> int:
        """How many of the latest steps the bound is about: between a half and three quarters of a long run."""
        return self.steps - self.recent_from[0]

    def bound(self, confidence: float) -> float:
        """Return the bound. It holds at all times together, with this confidence."""
        block = max(_SHORTEST_BLOCK, _BLOCK_PER_RUN * self.longest_run)
        if self.recent_steps < block:
            return 1.0
        # Each start of the recent steps, and each bet, has its share of the chance of being wrong.
        start = max(self.epoch - 1, 0)
        evidence = math.log(len(_BETS) * (start + 1) * (start + 2) / (1 - confidence))
        seen = (self.violations - self.recent_from[1]) / block
        return min(1.0, *((bet * seen + evidence) / -math.expm1(-bet) * block / self.recent_steps for bet in _BETS))
