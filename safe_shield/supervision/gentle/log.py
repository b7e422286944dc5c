"""The steps of several envs, kept apart so that each one's episodes stay whole."""

from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.data.transitions import Transitions


class StepLog:
    """A measurement has `width` states, followed by any disturbances. `now` holds each env's newest."""

    def __init__(self, count: int, width: int) -> None:
        self.width, self.now = width, [np.zeros(0)] * count
        self._starts, self._rows = (
            [True] * count,
            [list[tuple[Array, Array, Array, bool, bool]]() for _ in range(count)],
        )

    def __len__(self) -> int:
        return sum(map(len, self._rows))

    def begin(self, env: int, measurement: Array) -> None:
        """Start an episode."""
        self.now[env], self._starts[env] = measurement, True

    def add(self, env: int, action: Array, measurement: Array, *, certified: bool = False) -> None:
        """Note the action that was applied, and what followed."""
        self._rows[env].append((self.now[env], np.ravel(action), measurement, self._starts[env], certified))
        self.now[env], self._starts[env] = measurement, False

    def transitions(self, *, flagged: bool = False, **labels: Any) -> Transitions:
        """Return the log, env by env. If `flagged`, it says which steps were certified."""
        rows, n = [row for own in self._rows for row in own], self.width
        now, actions, then, starts, certified = map(np.array, zip(*rows, strict=True))
        labels |= {
            "disturbances": now[:, n:] if now.shape[1] > n else None,
            "certified": certified if flagged else None,
        }
        return Transitions(now[:, :n], actions, then[:, :n], starts=starts, **labels)
