"""What running says about a measured risk. See "Grades" in docs/promise.md."""

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.excess import is_outside, well_inside
from safe_shield.core.obstacles import StateLimits
from safe_shield.runtime.codes import REJECTED, SURPRISE, UNCERTIFIED
from safe_shield.runtime.shield import Shield

# Usual steps are held back until there are so many, and then counted at once.
_HELD_STEPS = 64


class EvidenceCounter:
    """Adds to a shield's `usage` each certified step near a limit whose margins were checked, and each lost plan.

    Steps far from the limits say nothing about the errors where they matter, and would only dilute the others.
    """

    def __init__(self, shield: Shield, limits: StateLimits, count: int) -> None:
        self._usage = shield.usage
        self._inner = well_inside(limits, shield.engine.view())
        self._settling = shield.engine.settling
        self._unsettled = np.full(count, self._settling)  # Steps until the margins can be checked.
        self._planned = np.zeros(count, bool)  # Whether the last step went by its plan, so that one should follow.
        self._held: list[Array] = []

    def restart(self, rows: Array) -> None:
        """Note that these plants begin an episode."""
        self.flush()
        self._unsettled[rows] = self._settling
        self._planned[rows] = False

    def add(self, readings: Array, planless: Array, codes: Array) -> None:
        """Take a step of each plant. `planless` says that no plan covered its action."""
        self.flush()
        sound = (codes & (UNCERTIFIED | REJECTED) == 0) & np.isfinite(readings).all(axis=1)
        surprised = codes & SURPRISE > 0
        counted = sound & (surprised | (self._unsettled == 0)) & is_outside(self._inner, readings)
        lost = self._planned & planless
        self._usage.steps += int(np.count_nonzero(counted | lost))
        self._usage.surprises += int(np.count_nonzero((counted & surprised) | lost))
        self._unsettled = np.where(sound, np.maximum(self._unsettled - 1, 0), self._settling)
        self._planned = sound & ~surprised

    def add_usual(self, readings: Array) -> None:
        """Take certified steps that held no surprise: one of each plant, or several of a lone one."""
        self._held.append(readings)
        if len(self._held) >= _HELD_STEPS:
            self.flush()

    def flush(self) -> None:
        """Count the usual steps so far."""
        if not self._held:
            return
        readings = np.concatenate(self._held)
        steps = len(readings) // len(self._unsettled)
        settled = np.arange(steps)[:, None] >= self._unsettled
        self._usage.steps += int(np.count_nonzero(settled.ravel() & is_outside(self._inner, readings)))
        self._unsettled = np.maximum(self._unsettled - steps, 0)
        self._planned[:] = True
        self._held = []
