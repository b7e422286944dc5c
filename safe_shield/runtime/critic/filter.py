"""A learned shield's networks and settings, bound to the compiled kernel or to NumPy's."""

import warnings
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import ShieldWarning
from safe_shield.models.critic.networks import Networks
from safe_shield.models.critic.settings import Settings
from safe_shield.runtime import compiled
from safe_shield.runtime.critic import numpy_kernel
from safe_shield.runtime.critic.numpy_kernel import NOTES


def central_action(low: Array, high: Array) -> Array:
    """Return an action with room on both sides: zero, or the middle of a range that zero is not inside."""
    return np.where((low < 0) & (high > 0), 0.0, (low + high) / 2)


def resting_action(low: Array, high: Array, *, discrete: bool) -> Array:
    """Return zero, or the middle of a range that does not reach zero."""
    middle = (low + high) / 2
    return np.where((low <= 0) & (high >= 0), 0.0, np.floor(middle) if discrete else middle)


def readable(states: Array) -> Array:
    """Say which rows have no reading that is missing or infinite."""
    return np.asarray(np.isfinite(states).all(axis=1))


def warn_if_standing_by(settings: Settings) -> None:
    """Call this before a shield runs frozen."""
    if settings.standing_by:
        advice = "Let it learn with limits= under an agent that violates them."
        message = f"This frozen shield passes every action: {settings.why_standing_by}. {advice}"
        warnings.warn(message, ShieldWarning, stacklevel=2)


class CriticFilter:
    """Filters batches of actions. Call `refresh` after the settings or the networks' scaling have changed.

    Attributes:
        centre: the scaled action that the backup gives for an output of zero.
    """

    def __init__(self, networks: Networks, settings: Settings, low: Array, high: Array) -> None:
        self.networks = networks
        self.settings = settings
        self.low = low
        self.high = high
        self.centre = self.scaled(central_action(low, high)) if settings.format_3 else np.zeros(len(low))
        self.refresh()

    def refresh(self) -> None:
        """Lay the settings and the scaling out as `search.h` reads them."""
        nets = self.networks
        own = self.settings
        header = len(nets.offset), len(nets.units), nets.actions, own.has_events, nets.width
        levels = own.caution, own.level, own.threshold, own.share, own.reach, own.tolerance
        box = (np.resize(each, nets.actions) for each in (self.low, self.high, self.centre))
        parts: tuple[Any, ...] = header, levels, *box, nets.offset, nets.spread, nets.units
        self.frame = np.concatenate(parts, dtype=np.float64)

    def scaled(self, actions: Array) -> Array:
        """Return actions as the critic takes them: from -1 to 1, or for discrete ones their index."""
        if self.networks.discrete:
            return actions - self.low
        return (2 * actions - self.low - self.high) / np.where(self.high > self.low, self.high - self.low, np.inf)

    def act(
        self,
        states: Array,
        excess: Array,
        proposals: Array,
        out: Array,
        permitted: Array | None = None,
        backups: Array | None = None,
    ) -> Array:
        """Fill `out`, and return the notes of `numpy_kernel.py`.

        `excess` has a column for each margin, NaN if unknown. `backups` are the actions of the user's own backup.
        """
        nets = self.networks
        own = None if backups is None else self.scaled(backups)
        if nets.discrete:
            scores = np.where(True if permitted is None else permitted, self._scores(states, excess), np.inf)
            usable = readable(states)
            own = None if own is None else own[:, 0].astype(int)
            chosen, notes = numpy_kernel.pick(
                scores, usable, self.settings.tolerance, (proposals - self.low)[:, 0], own
            )
            out[:, 0] = self.low + chosen
        elif compiled.critic is None or own is not None:
            box = np.array([self.low, self.high, self.centre])
            out[...], notes = numpy_kernel.correct(nets, self.settings, box, states, excess, proposals, own)
        else:
            notes = np.empty((len(states), NOTES))
            excess = excess if len(nets.units) else np.zeros((len(states), 1))
            compiled.critic.act(self.frame, nets.critic, nets.backup, states, excess, proposals, out, notes)
        return notes

    def masks(self, states: Array, excess: Array, *, only_safest: bool = False) -> Array:
        """Return which discrete actions would pass unchanged."""
        if not self.networks.discrete:
            raise TypeError("action_masks needs a shield learned for a Discrete action space")
        usable = readable(states) & (not only_safest)
        return numpy_kernel.passing(self._scores(states, excess), usable, self.settings.tolerance)

    def _scores(self, states: Array, excess: Array) -> Array:
        features, margins = self.networks.features(states, excess)
        return numpy_kernel.scores_of(self.networks, self.settings, self.networks.rate(features), margins)
