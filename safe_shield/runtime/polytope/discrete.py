"""Filtering of discrete actions: each is checked on its own."""

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.runtime.codes import CHANGED, UNCERTIFIED
from safe_shield.runtime.polytope import kernel
from safe_shield.runtime.polytope.recovery import Recovery
from safe_shield.runtime.polytope.tables import Tables


class DiscreteFilter:
    """Replaces an unsafe action by the nearest safe one, and an invalid one by the safe one nearest the gain's."""

    def __init__(self, tables: Tables, recovery: Recovery, low: float, high: float) -> None:
        self.tables, self._recovery, self.levels = tables, recovery, np.arange(low, high + 1)
        _, self.watch = kernel.bind(tables)
        self._uppers = int((tables.on_action[0] > 0).sum())

    def masks(self, states: Array) -> tuple[Array, Array]:
        """Return the allowed actions of each state, and which states are certified. The others allow the best one."""
        with np.errstate(invalid="ignore", over="ignore"):
            slack = self.tables.slack(states)
        high, low = slack[:, : self._uppers].min(axis=1), -slack[:, self._uppers :].min(axis=1)
        allowed = (self.levels <= high[:, None]) & (self.levels >= low[:, None])
        certified = self.tables.inside(states) & allowed.any(axis=1)
        for row in np.flatnonzero(~certified):
            allowed[row] = np.arange(len(self.levels)) == self._recovery.best_level(states[row], self.levels)
        return allowed, certified

    def apply(self, states: Array, proposals: Array, out: Array, codes: Array, mode: str) -> None:
        """Fill `out` and the column `codes` for a batch. Both modes do the same."""
        allowed, certified = self.masks(states)
        with np.errstate(invalid="ignore", over="ignore"):
            wanted = np.where(np.isfinite(proposals), proposals, self.tables.gain_action(states))
        wanted = np.clip(np.nan_to_num(wanted), self.levels[0], self.levels[-1])
        out[:, 0] = self.levels[np.where(allowed, np.abs(self.levels - wanted), np.inf).argmin(axis=1)]
        codes[:, 0] = CHANGED * (out != proposals)[:, 0] | UNCERTIFIED * ~certified
