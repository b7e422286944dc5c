"""The steps that a learned shield trains on, in a ring of fixed size."""

from typing import NamedTuple

import numpy as np

from safe_shield.core.arrays import Array

_MOST_ROWS = 200_000
_MOST_BYTES = 100 * 2**20
# A batch takes these shares from so many favoured rows and from so many of the newest, and the rest from all.
_FAVOURED_SHARE = 0.3
_FAVOURED_ROWS = 4000
_RECENT_SHARE = 0.35
_RECENT_ROWS = 4000
# A state that is larger than this, or missing, is not learned from.
_LARGEST_STATE = 1e15
# What ended a step: nothing, the task itself, a reset that hid the next state, or the task at a loss to the agent.
GOES_ON, TERMINATED, HIDDEN, FELL = range(4)


class Steps(NamedTuple):
    """Arrays with a row for each step. Actions are scaled, and `priors` are those that the backup is drawn to."""

    states: Array
    excess: Array
    actions: Array
    next_states: Array
    next_excess: Array
    events: Array
    endings: Array
    priors: Array


class Replay:
    """Rows have running numbers, and each knows the number of the row before it in its episode, or -1."""

    def __init__(self, states: int, sides: int, actions: int, plants: int) -> None:
        self._ends = np.cumsum([states, sides, actions, states, sides, 1, 1, actions]).tolist()
        length = min(_MOST_ROWS, _MOST_BYTES // (4 * self._ends[-1]))
        self._rows = np.zeros((length, self._ends[-1]), np.float32)
        self._previous = np.full(length, -1)
        self._favoured = np.zeros(_FAVOURED_ROWS, int)
        self._favoured_count = 0
        self._last = np.full(plants, -1)
        self.added = 0

    def __len__(self) -> int:
        return min(self.added, len(self._rows))

    def add(self, steps: Steps, taken: Array, first: Array) -> Array:
        """Append steps of all plants by turns, and say which were fit to learn from.

        `taken` says which happened at all, and `first` which began an episode.
        """
        hidden = np.isnan(steps.next_states).all(axis=1, keepdims=True) & (steps.endings != GOES_ON)
        steps = steps._replace(next_states=np.where(hidden, steps.states, steps.next_states))
        sound = taken & (np.abs(np.hstack([steps.states, steps.next_states])) < _LARGEST_STATE).all(axis=1)
        numbers = np.where(sound, self.added + np.cumsum(sound) - 1, -1)
        previous = np.append(self._last, numbers)
        self._last = previous[len(numbers) :]
        places = numbers[sound] % len(self._rows)
        with np.errstate(over="ignore"):
            self._rows[places] = np.concatenate(steps, axis=1)[sound]
        self._previous[places] = np.where(first, -1, previous[: len(numbers)])[sound]
        self.added += len(places)
        return np.asarray(sound)

    def favour(self, numbers: Array) -> None:
        """Draw these rows more often."""
        numbers = numbers[numbers >= 0][-_FAVOURED_ROWS:]
        self._favoured[np.arange(self._favoured_count, self._favoured_count + len(numbers)) % _FAVOURED_ROWS] = numbers
        self._favoured_count += len(numbers)

    def __getitem__(self, numbers: Array) -> Steps:
        rows = self._rows[numbers % len(self._rows)]
        return Steps(*(rows[..., start:end] for start, end in zip([0, *self._ends], self._ends, strict=False)))

    def actions(self, numbers: Array) -> Array:
        """Return the actions of some rows."""
        return np.asarray(self._rows[numbers % len(self._rows), self._ends[1] : self._ends[2]])

    def latest(self, count: int) -> Array:
        """Return the numbers of up to `count` of the newest rows, oldest first."""
        return np.arange(self.added - min(count, len(self)), self.added)

    def spread(self, count: int) -> Array:
        """Return the numbers of up to `count` rows from all over the ring."""
        return np.arange(self.added - len(self), self.added, len(self) // count + 1)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return the numbers of a batch, in random order."""
        shares, kinds = rng.random((2, count))
        span = np.where(kinds > 1 - _RECENT_SHARE, min(len(self), _RECENT_ROWS), len(self))
        numbers = self.added - 1 - (shares * span).astype(int)
        favoured = self._favoured[(shares * min(self._favoured_count, _FAVOURED_ROWS)).astype(int)]
        usable = (favoured >= self.added - len(self)) & (self._favoured_count > 0)
        return np.where((kinds < _FAVOURED_SHARE) & usable, favoured, numbers)

    def runs(self, numbers: Array, length: int) -> Array:
        """Return the numbers of the `length` steps up to each row, oldest first, with -1 where there was none."""
        runs = np.empty((len(numbers), length), int)
        runs[:, -1] = numbers
        for column in range(length - 1, 0, -1):
            earlier = self._previous[runs[:, column] % len(self._rows)]
            runs[:, column - 1] = np.where((runs[:, column] >= 0) & (earlier >= self.added - len(self)), earlier, -1)
        return runs
