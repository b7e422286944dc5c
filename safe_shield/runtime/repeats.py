"""Watches for readings that repeat exactly, as those of a frozen sensor do. `export/screen.h` does the same."""

import numpy as np

from safe_shield.core.arrays import Array

# Looking at every step would slow a loop, so it is done only this often.
FREEZE_CHECK = 6
# A coarse sensor repeats too. So after each test of a signal, the next waits for a repeat so many times as long.
TEST_BACKOFF = 4


class Repeats:
    """Compares the readings of `count` plants from one check to the next. Arrays have a column for each signal.

    Attributes:
        until_check: the steps to the next check, which is the present step if this is 1.
        found: whether any reading was the same at the last two checks.
    """

    def __init__(self, count: int, modelled: Array, *, proved: bool) -> None:
        self.until_check = FREEZE_CHECK
        self.found = False
        self._modelled = modelled
        self._proved = proved
        self._restless = modelled.copy()
        self._checked = np.full((count, len(modelled)), np.nan)
        self._lengths = np.zeros(self._checked.shape, int)  # In checks.
        self._tested_from = np.ones(self._checked.shape, int)
        self._first = self._checked.copy()

    def start(self, measurements: Array, rows: Array) -> None:
        """Begin an episode for the plants that `rows` marks."""
        self._checked[rows] = np.nan
        self._lengths[rows] = 0
        self._first[rows] = measurements

    def watched(self, *, alarmed: bool) -> Array:
        """Say which signals may be taken for frozen.

        Friction or a stop holds a real signal still against its model. So unless the model is proved, a signal that
        has once rested and then moved on is left out, until there is an alarm.
        """
        return self._modelled if alarmed else self._restless

    def lasting(self, measurements: Array, *, alarmed: bool) -> Array:
        """Say which watched readings are what they were at the last two checks."""
        return np.asarray((self._lengths > 0) & (measurements == self._checked) & self.watched(alarmed=alarmed))

    def unusually_long(self, measurements: Array) -> Array:
        """Say which of them have moved in this episode, and have now stood for long enough to be tested."""
        return np.asarray((self._lengths >= self._tested_from) & (measurements != self._first))

    def begin_test(self, signals: Array) -> Array:
        """Put off the next test of these signals. Return for each plant the most steps that this one may take."""
        lengths = (self._lengths + 1) * signals
        self._tested_from[signals] = TEST_BACKOFF * lengths[signals]
        return np.asarray(FREEZE_CHECK * lengths.max(axis=1))

    def check(self, measurements: Array) -> None:
        """Take the readings of a step at which `until_check` has run out."""
        same = measurements == self._checked
        if self.found and not self._proved:
            self._restless &= ~((self._lengths > 0) & ~same & np.isfinite(measurements)).any(axis=0)
        found = True in same.tobytes()  # Several times as fast as `any`.
        if found or self.found:
            self._lengths = (self._lengths + 1) * same
        self.found = found
        self._checked = measurements.copy()
        self.until_check = FREEZE_CHECK
