"""What the screen and the stages need from a shield of any kind."""

from abc import ABC, abstractmethod
from copy import copy
from typing import Any, Self

from safe_shield.core.arrays import Array
from safe_shield.core.obstacles import StateLimits

# For each plant, the states and actions of the episode so far, oldest first.
Past = list[tuple[Array, Array]]


class Guard(ABC):
    """A shield at work on several plants. It believes every reading. Arrays have one row per plant.

    Call `start` for each plant that begins an episode, then `act` and `observe` in turn. `codes` is a column of the
    bits in `codes.py`.

    Attributes:
        memory: all that it remembers of each plant.
        states: the present state of each plant as a refit will see it, NaN while it is guessed. `observe` replaces the
            array and never changes it.
        limits: those that were set last.
        limits_pending: whether any plant still keeps older ones.
    """

    memory: Array
    states: Array
    limits: StateLimits
    limits_pending = False

    @abstractmethod
    def set_limits(self, limits: StateLimits) -> None:
        """Move to other limits as soon as the promise holds within them. An error leaves all as it was."""

    @abstractmethod
    def start(self, measurements: Array, rows: Any, previous: Array | None = None) -> Array:
        """Forget the past of the plants in `rows`, and say whether the promise holds from where they are.

        `previous` are the actions that they got last, if known.
        """

    @abstractmethod
    def act(self, proposals: Array, out: Array, codes: Array, mode: str) -> None:
        """Fill `out` with the actions to apply, and `codes` with what was done."""

    @abstractmethod
    def observe(self, actions: Array, measurements: Array, codes: Array) -> int:
        """Take what the plants got and did, add to `codes`, and return the bits that it added.

        A missing value is replaced by its prediction, and the result is then not 0. The guard may keep the array.
        """

    @abstractmethod
    def misses(self, actions: Array, measurements: Array) -> Array:
        """Say, as in `misses.py`, how far these measurements lie from what the actions should lead to."""

    @abstractmethod
    def coast(self, actions: Array) -> None:
        """Move on by the model alone, and take its prediction for a sound reading."""

    @abstractmethod
    def masks(self, *, only_safe_action: bool) -> Array:
        """Return which discrete actions would pass unchanged."""

    @abstractmethod
    def resume(self, states: Array, past: Past) -> Array:
        """Take over from another guard in the middle of episodes, and say whether the promise holds from there."""

    @abstractmethod
    def restore(self, stored: dict[str, Any]) -> None:
        """Go on where a pickled guard of the same shield stopped, given its attributes as any release stored them."""

    def with_memory(self, memory: Array) -> Self:
        """Return a guard of other plants, which works on this array in place and keeps the newest limits."""
        other = copy(self)
        other.memory = memory
        other.limits_pending = False
        return other
