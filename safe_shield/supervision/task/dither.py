"""Noise on the proposals of the warm-up, which shows what each action does even if the agent never varies it."""

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.models.critic.settings import Settings

# Its size begins at this share of a half-range, which a delicate plant bears, and doubles every so many steps.
_FIRST_SIZE = 0.03
_DOUBLING_STEPS = 16
# It is drawn anew with this chance at each step, so that it lasts long enough to move a slow plant.
_REDRAW = 0.3
# A discrete proposal is replaced with this chance for each half-range of size.
_CHANCE_PER_SIZE = 0.4


class Dither:
    """Holds each env's present noise."""

    def __init__(self, low: Array, high: Array, count: int, discrete: bool, rng: np.random.Generator) -> None:
        self._low = low
        self._high = high
        self._discrete = discrete
        self._rng = rng
        self._noise = np.zeros((count, len(low)))

    def add(self, proposals: Array, settings: Settings, sensitivity: Array | float) -> Array:
        """Return the proposals with noise. `sensitivity` is how far each action moves a margin in one jump."""
        hyper = settings.hyperparameters
        size = min(_FIRST_SIZE * 2 ** min(settings.age / _DOUBLING_STEPS, 8), hyper.dither)
        size *= min(2 * (1 - settings.age / hyper.warm_up), 1.0)
        if self._discrete:
            others = self._rng.integers(self._low, self._high + 1, proposals.shape)
            return np.where(self._rng.random(proposals.shape) < _CHANCE_PER_SIZE * size, others, proposals)
        redrawn = self._rng.random(proposals.shape) < _REDRAW
        self._noise = np.where(redrawn, self._rng.uniform(-1, 1, proposals.shape), self._noise)
        sizes = np.minimum(size, hyper.dither_effect / (sensitivity + 1e-9)) * (self._high - self._low) / 2
        noisy = (proposals.clip(self._low, self._high) + sizes * self._noise).clip(self._low, self._high)
        return np.where(np.isfinite(proposals), noisy, proposals)
