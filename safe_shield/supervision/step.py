"""What one step of several plants gave, in the one form that every kind of env is brought to."""

from dataclasses import dataclass
from typing import Any, Protocol

from safe_shield.core.arrays import Array


class Feedback(Protocol):
    """The observations and the `info` of a step, for limits that need more than the readings."""

    def row(self, index: int) -> tuple[Any, Any]:
        """Return one env's observation and `info`. The observation is None if a reset has hidden it."""

    def column(self, key: str) -> Array | None:
        """Return an entry of `info` with a row for each env, or None if it must be read env by env."""


@dataclass(slots=True)
class Step:
    """Arrays have one row per plant. The start of an episode is a step too, with no action before it.

    Attributes:
        readings: where each action led, as doubles. They are NaN where a reset has hidden them. The core may keep
            the array.
        feedback: None in a loop, which has only readings.
        rows: the plants that took this step, or None for all. The others spent it on a reset, or go on as they were.
        terminated, ended: whether the task itself ended the episode, and whether anything did. None stands for no.
        hidden: whether a reset has hidden the readings.
    """

    readings: Array
    feedback: Feedback | None = None
    rows: Array | None = None
    rewards: Any = None
    terminated: Array | None = None
    ended: Array | None = None
    hidden: Array | None = None
