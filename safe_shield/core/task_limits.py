"""Limits that are given by a key of `info`, a function, a cost or the end of an episode."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safe_shield.core.arrays import Array, as_array
from safe_shield.core.polytope import Polytope

EVENTS = ("cost", "terminated")


@dataclass(frozen=True, init=False, eq=False)
class Limit:
    """Keeps a quantity of the task between `low` and `high`.

    Args:
        of: a key of the env's `info`, or a function of `(observation, info)`. It gives a number or an array.
        low, high: a number for all entries, or one for each. At least one of the two is needed.

    Examples:
        >>> Limit("x_velocity", high=0.74)
        Limit('x_velocity', high=0.74)
    """

    of: str | Callable[[Any, Any], Any]
    low: Any
    high: Any

    def __init__(
        self, of: str | Callable[[Any, Any], Any], *, low: ArrayLike | None = None, high: ArrayLike | None = None
    ) -> None:
        if not (isinstance(of, str) or callable(of)):
            raise TypeError(f"a Limit is of a key of info or a function of (observation, info), got {of!r}")
        # Plain lists and numbers, so that the limits can be compared and stored in an env's spec.
        for name, value in (("of", of), ("low", low), ("high", high)):
            object.__setattr__(self, name, value if name == "of" or value is None else as_array(value, name).tolist())
        bottom, top = self.bounds()
        if not (bottom < top).all() or not (np.isfinite(bottom).any() or np.isfinite(top).any()):
            raise ValueError(f"a Limit needs a finite low or high, and low below high; got {self!r}")

    def bounds(self) -> tuple[Array, Array]:
        """Return the lower and the upper bounds as vectors of one length."""
        ends = np.ravel(-np.inf if self.low is None else self.low), np.ravel(np.inf if self.high is None else self.high)
        if len({len(each) for each in ends} - {1}) > 1:
            raise ValueError(f"low and high must have the same length, got {len(ends[0])} and {len(ends[1])}")
        bottom, top = np.broadcast_arrays(*ends)
        return bottom, top

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Limit) and (self.of, self.low, self.high) == (other.of, other.low, other.high)

    def __hash__(self) -> int:
        return hash(self.of)

    def __repr__(self) -> str:
        ends = "".join(f", {name}={value}" for name in ("low", "high") if (value := getattr(self, name)) is not None)
        return f"Limit({repr(self.of) if isinstance(self.of, str) else getattr(self.of, '__name__', 'function')}{ends})"


TaskLimit = Limit | Polytope | str
LimitsLike = TaskLimit | Sequence[TaskLimit]


def as_task_limits(limits: Any) -> tuple[TaskLimit, ...]:
    """Return one limit, several, or what `as_plain` made of them, as a checked tuple."""
    found = tuple(map(_from_plain, limits if isinstance(limits, list | tuple) else [limits]))
    for each in found:
        if not (isinstance(each, Limit | Polytope) or (isinstance(each, str) and each in EVENTS)):
            hint = f" For a key of info, use Limit({each!r}, high=...)." if isinstance(each, str) else ""
            raise TypeError(f'limits must be a Limit, a Polytope, "cost", "terminated" or a list, got {each!r}.{hint}')
    if not any(len(each.g) if isinstance(each, Polytope) else True for each in found):
        raise ValueError("limits is empty, so there is nothing to guard; give at least one limit")
    return found


def as_plain(limits: tuple[TaskLimit, ...]) -> list[Any]:
    """Return the limits as lists, dictionaries and strings, apart from any function."""

    def plain(each: TaskLimit) -> Any:
        if isinstance(each, Polytope):
            return {"F": each.F.tolist(), "g": each.g.tolist()}
        return each if isinstance(each, str) else {"of": each.of, "low": each.low, "high": each.high}

    return list(map(plain, limits))


def _from_plain(each: Any) -> Any:
    if not isinstance(each, dict):
        return each
    return Polytope(**each) if each.keys() == {"F", "g"} else Limit(**each) if "of" in each else each
