"""The steps that a critic learns from, in a ring of fixed size."""

import numpy as np

from safe_shield.core.arrays import Array

_MOST_ROWS, _MOST_BYTES = 200_000, 100 * 2**20
# A batch takes these shares from the rows near a limit and from the newest so many, and the rest from all.
_NEAR_SHARE, _RECENT_SHARE, _RECENT_ROWS, _NEAR_ROWS = 0.3, 0.35, 4000, 4000
# What ended a step: nothing, the task itself, or a reset that hid the next state.
GOES_ON, TERMINATED, HIDDEN = range(3)


class Replay:
    """Each row has a state and its excess over the limits, the action, the same after it, the event, and the ending."""

    def __init__(self, states: int, margins: int, actions: int) -> None:
        self._ends = np.cumsum([states, margins, actions, states, margins, 1])
        width = int(self._ends[-1]) + 1
        self._rows = np.zeros((min(_MOST_ROWS, _MOST_BYTES // (4 * width)), width), np.float32)
        self._near, self._near_count, self.added = np.zeros(_NEAR_ROWS, int), 0, 0

    def __len__(self) -> int:
        return min(self.added, len(self._rows))

    def add(self, rows: Array) -> None:
        """Append rows, overwriting the oldest."""
        self._rows[np.arange(self.added, self.added + len(rows)) % len(self._rows)] = rows
        self.added += len(rows)

    def favour(self, numbers: Array) -> None:
        """Draw the rows with these running numbers more often."""
        numbers = numbers[numbers >= 0][-_NEAR_ROWS:]
        self._near[np.arange(self._near_count, self._near_count + len(numbers)) % _NEAR_ROWS] = numbers
        self._near_count += len(numbers)

    def split(self, rows: Array) -> list[Array]:
        """Return the seven parts of some rows."""
        return [rows[:, start:end] for start, end in zip([0, *self._ends], [*self._ends, None], strict=True)]

    def spread(self, count: int) -> list[Array]:
        """Return up to `count` rows from all over the ring."""
        return self.split(self._rows[: len(self) : len(self) // count + 1])

    def latest(self, count: int) -> list[Array]:
        """Return up to `count` of the newest rows, oldest first."""
        return self.split(self._rows[np.arange(self.added - min(count, len(self)), self.added) % len(self._rows)])

    def draw(self, count: int, rng: np.random.Generator) -> list[Array]:
        """Return a batch."""
        shares, near = rng.random(count), int(_NEAR_SHARE * count) * (self._near_count > 0)
        numbers, recent = (shares * len(self)).astype(int), slice(near, near + int(_RECENT_SHARE * count))
        numbers[:near] = self._near[(shares[:near] * min(self._near_count, _NEAR_ROWS)).astype(int)]
        numbers[recent] = self.added - 1 - (shares[recent] * min(len(self), _RECENT_ROWS)).astype(int)
        return self.split(self._rows[numbers % len(self._rows)])
