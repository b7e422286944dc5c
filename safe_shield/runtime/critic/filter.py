"""A critic's networks and settings, bound to the compiled kernel or to NumPy's."""

from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.models.critic.networks import Networks
from safe_shield.models.critic.settings import Settings
from safe_shield.runtime import compiled
from safe_shield.runtime.critic import numpy_kernel
from safe_shield.runtime.critic.numpy_kernel import NOTES


def resting_action(low: Array, high: Array) -> Array:
    """Return zero, or the middle of a range that zero is not inside."""
    return np.where((low < 0) & (high > 0), 0.0, (low + high) / 2)


class CriticFilter:
    """Filters batches of actions. Call `refresh` after the settings or the networks' scaling have changed."""

    def __init__(self, networks: Networks, settings: Settings, low: Array, high: Array, *, has_events: bool) -> None:
        self.networks, self.settings, self.low, self.high = networks, settings, low, high
        self._has_events = has_events
        self.rest = self.scaled(resting_action(low, high))
        self.refresh()

    def refresh(self) -> None:
        """Lay the settings and the scaling out as `search.h` reads them."""
        nets, own = self.networks, self.settings
        header = len(nets.offset), len(nets.units), nets.actions, self._has_events
        levels = own.caution, own.level, own.threshold, own.share, own.reach
        box = (np.resize(each, nets.actions) for each in (self.low, self.high, self.rest))
        parts: tuple[Any, ...] = header, levels, *box, nets.offset, nets.spread, nets.units
        self.frame = np.concatenate(parts, dtype=np.float64)

    def scaled(self, actions: Array) -> Array:
        """Return actions as the critic takes them: from -1 to 1, or for discrete ones their index."""
        if self.networks.discrete:
            return actions - self.low
        return (2 * actions - self.low - self.high) / np.where(self.high > self.low, self.high - self.low, np.inf)

    def act(self, states: Array, excess: Array, proposals: Array, out: Array, permitted: Array | None = None) -> Array:
        """Fill `out`, and return the notes of `numpy_kernel.py`. `excess` has a column or more, NaN if unknown."""
        nets = self.networks
        if nets.discrete:
            chosen, notes = numpy_kernel.pick(self.ratings(states, excess), (proposals - self.low)[:, 0], permitted)
            out[:, 0] = self.low + chosen
        elif compiled.critic is None:
            box, excess = np.array([self.low, self.high, self.rest]), excess[:, : len(nets.units)]
            out[...], notes = numpy_kernel.blend(nets, self.settings, box, self._has_events, states, excess, proposals)
        else:
            notes = np.empty((len(states), NOTES))
            compiled.critic.act(self.frame, nets.critic, nets.backup, states, excess, proposals, out, notes)
        return notes

    def ratings(self, states: Array, excess: Array) -> Array:
        """Return the mean, the scale and the score of each discrete action."""
        features, margins = self.networks.features(states, excess[:, : len(self.networks.units)])
        return numpy_kernel.rated(self.networks, self.settings, self.networks.rate(features), margins, self._has_events)

    def masks(self, states: Array, excess: Array) -> Array:
        """Return which discrete actions would pass unchanged."""
        if not self.networks.discrete:
            raise TypeError("action_masks needs a shield learned for a Discrete action space")
        scores = self.ratings(states, excess)[..., 2]
        return np.asarray((scores <= 0) | (np.arange(scores.shape[1]) == scores.argmin(axis=1, keepdims=True)))
