"""A forecast of the margins that needs no training, for the early resets of the warm-up."""

import numpy as np

from safe_shield.core.arrays import Array

# It looks so many steps ahead.
_LEAD = 1.5


class Forecast:
    """Carries each margin on at its present rate, as far as its rates have lasted from one step to the next.

    A leg's speed jumps to and fro, and at its full rate would end every episode within a few steps.
    """

    def __init__(self) -> None:
        self._rates: Array | None = None
        self._products: Array | float = 0.0
        self._squares: Array | float = 0.0

    def crosses(self, excess: Array, rates: Array, goes_on: Array) -> Array:
        """Say which envs are about to cross a limit. `goes_on` marks those whose last rates are of this episode."""
        rates = np.where(np.isfinite(rates), rates, 0.0)
        if self._rates is not None:
            self._products += (self._rates * rates)[goes_on].sum(axis=0)
            self._squares += np.square(self._rates)[goes_on].sum(axis=0)
        self._rates = rates
        persistence = np.clip(np.divide(self._products, self._squares + 1e-30), 0, 1)
        return np.asarray((excess + _LEAD * persistence * rates > 0).any(axis=1))
