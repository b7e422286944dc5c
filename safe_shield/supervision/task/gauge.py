"""Reads from each step how far the task is from its limits."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.limits import MAX_SET_ROWS
from safe_shield.core.polytope import Polytope
from safe_shield.core.task_limits import Limit, TaskLimit


class Outcome(NamedTuple):
    """What one env returned from a step or a reset. The observation is None if a reset has hidden it."""

    observation: Any
    info: Any
    terminated: bool = False
    done: bool = False


class Gauge:
    """Turns an `Outcome` into the excess over each side of each limit, above 0 on a violation, and an event."""

    def __init__(self, limits: tuple[TaskLimit, ...]) -> None:
        self._parts = [each for each in limits if not isinstance(each, str)]
        self.cost, self.falls = "cost" in limits, "terminated" in limits
        # For each `Limit`, once the length of its value is known: the entry, the sign and the bound of each side.
        self._sides: dict[int, tuple[int, list[tuple[int, float, float]]]] = {}

    @property
    def keys(self) -> list[str] | None:
        """The entries of `info` that it reads, or None if a function may read any."""
        limits = [each.of for each in self._parts if isinstance(each, Limit)]
        return None if any(map(callable, limits)) else [*map(str, limits), *["cost"] * self.cost]

    @property
    def width(self) -> int:
        """The number of sides, as far as it is known before any value has been seen."""
        return sum(
            len(each.g) if isinstance(each, Polytope) else len(self._sides.get(index, (0, _sides(each, 0)))[1])
            for index, each in enumerate(self._parts)
        )

    def excess(self, state: Array, outcome: Outcome) -> list[float]:
        """Return the excess after a step. What a reset has hidden is NaN."""
        found: list[float] = []
        for index, limit in enumerate(self._parts):
            if isinstance(limit, Polytope):
                found += (limit.F @ state[: limit.dim] - limit.g).tolist()
                continue
            if outcome.observation is None and callable(limit.of):
                found += [math.nan] * len(self._sides.get(index, (0, _sides(limit, 0)))[1])
                continue
            values = _values(limit, outcome)
            if index not in self._sides:
                self._sides[index] = len(values), _sides(limit, len(values))
            length, sides = self._sides[index]
            if len(values) != length:
                raise ValueError(
                    f"{limit} gave {length} values at first, and now {len(values)}; it must keep its length"
                )
            for entry, sign, bound in sides:
                found.append(sign * values[entry] - bound)
        return found

    def excess_at_start(self, state: Array, outcome: Outcome) -> list[float] | None:
        """Return the excess after a reset, or None: many envs give their `info` only after a step."""
        try:
            return self.excess(state, outcome)
        except ValueError:
            return None

    def event(self, outcome: Outcome) -> bool:
        """Say whether a step had a cost, or ended the episode, where that is a violation."""
        if not self.cost:
            return self.falls and bool(outcome.terminated)
        if "cost" not in outcome.info:
            raise ValueError(
                f'limits="cost" needs info["cost"] from the env, whose info has {list(outcome.info)}. For another key, '
                "use Limit(key, high=0)."
            )
        cost = outcome.info["cost"]
        costs = (
            [cost]
            if isinstance(cost, float | int)
            else np.ravel([*cost.values()] if isinstance(cost, Mapping) else cost)
        )
        if any(map(math.isnan, costs)):
            raise ValueError(f'info["cost"] is NaN, so the step is neither safe nor unsafe; check the env. Got {cost}')
        return bool(max(costs, default=0) > 0 or (self.falls and outcome.terminated))


def _values(limit: Limit, outcome: Outcome) -> list[float]:
    if not isinstance(limit.of, str):
        try:
            value = limit.of(outcome.observation, outcome.info)
        except Exception as error:  # The function is the user's, and may raise anything.
            raise ValueError(
                f"The function of {limit} raised {error!r}. It must take (observation, info), and give a number or an "
                f"array. That info has {list(outcome.info)}."
            ) from error
    elif (value := outcome.info.get(limit.of)) is None:
        raise ValueError(
            f"{limit} needs info[{limit.of!r}] from the env, whose info has {list(outcome.info)}. Name one of those, "
            "or give a function of (observation, info)."
        )
    try:
        values = [float(value)] if isinstance(value, float) else np.asarray(value, np.float64).ravel().tolist()
    except (TypeError, ValueError):
        values = []
    if not values or not math.isfinite(sum(values)):
        raise ValueError(
            f"{limit} gave {value!r:.80}. It must give finite numbers, not NaN or infinity, at every step."
        )
    return values


def _sides(limit: Limit, length: int) -> list[tuple[int, float, float]]:
    """`length` is that of the limit's value, or 0 if that is not yet known."""
    low, high = limit.bounds()
    if len(low) > 1 and length not in (0, len(low)):
        raise ValueError(f"{limit} has {len(low)} bounds, and its value has {length} entries. Give one bound for each.")
    if 2 * length > MAX_SET_ROWS:
        raise ValueError(f"{limit} has {length} entries, past the limit of {MAX_SET_ROWS // 2}. Limit their maximum.")
    low, high = (np.resize(each, length or len(each)).tolist() for each in (low, high))
    return [
        (entry, sign, sign * bound)
        for sign, bounds in ((1.0, high), (-1.0, low))
        for entry, bound in enumerate(bounds)
        if math.isfinite(bound)
    ]
