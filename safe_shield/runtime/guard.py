"""What the supervisor and the wrappers need from a shield of any kind."""

from typing import Any, Protocol

from safe_shield.core.arrays import Array
from safe_shield.core.obstacles import StateLimits

# For each plant, the states and actions of the episode so far, oldest first.
Past = list[tuple[Array, Array]]


class Guard(Protocol):
    """A shield at work on several plants, with whatever it remembers of each. Arrays have one row per plant.

    Call `start` for each plant that begins an episode, then `act` and `observe` in turn. `codes` is a column of the
    bits in `codes.py`.
    """

    states: Array
    """The present state of each plant as a refit will see it. `observe` replaces the array and never changes it."""

    @property
    def limits(self) -> StateLimits:
        """The limits that were set last."""

    @property
    def limits_pending(self) -> bool:
        """Whether any plant still keeps older limits."""

    def set_limits(self, limits: StateLimits) -> None:
        """Move to other limits as soon as the promise holds within them. An error leaves all as it was."""

    def limits_in_force(self, row: int) -> StateLimits:
        """Return the limits that one plant is kept within now."""

    def start(self, measurements: Array, rows: Any, previous: Array | None = None) -> Array:
        """Forget the past of the plants in `rows`, and say whether the promise holds from where they are.

        `previous` are the actions that they got last, if known.
        """

    def act(self, proposals: Array, out: Array, codes: Array, mode: str) -> None:
        """Fill `out` with the actions to apply, and `codes` with what was done."""

    def observe(self, actions: Array, measurements: Array, codes: Array) -> Array | None:
        """Take what the plants got and did, and add to `codes`. Return the rows fit to learn from, or None for all.

        A measurement that is missing or wild is replaced by its prediction. The guard may keep the array.
        """

    def masks(self, *, only_safe_action: bool) -> Array:
        """Return which discrete actions would pass unchanged."""

    def resume(self, states: Array, past: Past) -> Array:
        """Take over from another guard in the middle of episodes, and say whether the promise holds from there."""

    def restore(self, stored: dict[str, Any]) -> None:
        """Go on where a pickled guard of the same shield stopped, given its attributes as any release stored them."""
