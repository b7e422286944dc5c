"""The latest steps that ran under a shield, kept for refits."""

from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.limits import MAX_MEMORY_BYTES
from safe_shield.runtime.guard import Past


def check_capacity(capacity: int, n: int, m: int) -> None:
    """Refuse a memory of so many steps, with `n` states and `m` inputs, if it would be too large."""
    if (size := 8 * capacity * (2 * n + m + 1)) > MAX_MEMORY_BYTES:
        raise ValueError(
            f"memory={capacity:,} would take {size >> 30:,} GiB, past the limit of {MAX_MEMORY_BYTES >> 30} GiB. "
            "A refit gains little from more than 200,000 steps."
        )


class Memory:
    """The latest applied transitions of `plants` plants with `n` states and `m` inputs, in a ring of fixed size."""

    def __init__(self, capacity: int, plants: int, n: int, m: int) -> None:
        check_capacity(capacity, n, m)
        self._arrays = [*(np.zeros((capacity, width)) for width in (n, m, n)), np.zeros(capacity, np.int64)]
        self._capacity, self._next, self.count, self.added = capacity, 0, 0, 0
        self._episodes = np.arange(plants)  # A number for the episode that each plant is in.

    def begin_episode(self, plants: Any) -> None:
        """Say that the next rows of these plants do not continue their earlier ones."""
        self._episodes[plants] = self._episodes.max() + 1 + np.arange(len(self._episodes[plants]))

    def add(self, states: Array, actions: Array, next_states: Array, kept: Array | None) -> None:
        """Append a row for each plant, or for those that are `kept`, or many for a lone one, overwriting the oldest."""
        episodes = self._episodes
        if kept is not None:
            states, actions, next_states, episodes = states[kept], actions[kept], next_states[kept], episodes[kept]
        start, end = self._next, self._next + len(states)
        first, second, third, fourth = self._arrays
        if end == start + 1 <= self._capacity:  # An index is twice as fast as a slice.
            first[start], second[start], third[start], fourth[start] = states, actions, next_states, episodes[0]
        elif end <= self._capacity:
            place = slice(start, end)
            first[place], second[place], third[place], fourth[place] = states, actions, next_states, episodes
        elif self._capacity:
            episodes = np.resize(episodes, len(states))
            for array, rows in zip(self._arrays, (states, actions, next_states, episodes), strict=True):
                array[np.arange(start, end)[-self._capacity :] % self._capacity] = rows[-self._capacity :]
        self.added += end - start
        self._next = end if end < self._capacity else end % (self._capacity or 1)
        if self.count < self._capacity:
            self.count = end if end < self._capacity else self._capacity

    def upgrade(self, plants: int) -> None:
        """Complete a memory that release 0.1 pickled, which knew no episodes."""
        self._arrays.append(np.full(self._capacity, -1))
        self.added, self._episodes = self.count, np.arange(plants)

    def latest(self, count: int) -> list[Array]:
        """Return states, actions, next states and episodes of up to `count` of the newest finite rows, oldest first."""
        rows = np.arange(self._next - min(count, self.count), self._next)
        arrays = [array[rows] for array in self._arrays]
        finite = np.isfinite(np.hstack(arrays[:3])).all(axis=1)
        return [array[finite] for array in arrays]

    def past(self) -> Past:
        """Return what is remembered of each plant's present episode."""
        states, actions, _, episodes = self.latest(self.count)
        return [(states[episodes == episode], actions[episodes == episode]) for episode in self._episodes]
