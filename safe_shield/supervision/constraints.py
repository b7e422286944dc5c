"""The limits as the user last stated them, and by how much each step passes them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.excess import all_readable, facet_excess, facet_widths, obstacle_excess, readable
from safe_shield.core.limits import IMPOSSIBLE_WIDTHS, MAX_SET_ROWS
from safe_shield.core.obstacles import Obstacle, StateLimits
from safe_shield.core.polytope import Polytope
from safe_shield.core.sensors import Sensors
from safe_shield.core.task_limits import Limit, TaskLimit
from safe_shield.supervision.step import Feedback, Step


@dataclass(slots=True)
class Check:
    """A step held against the limits. Arrays have one row per plant, and None stands for false in all.

    Attributes:
        readings: the step's own, with each that wraps brought near its limits.
        excess: a column for each side of each limit: above 0 on a violation, and NaN where that cannot be told.
        events: whether the step had a cost, or ended its episode, where that is a violation.
        missing: whether a reading has a value that is not finite, though no reset hid it.
        saturated: whether it is at the end of its sensor's range.
        clear: whether every plant is known to have kept every limit.
    """

    readings: Array
    excess: Array
    events: Array | None
    missing: Array | None
    saturated: Array | None
    clear: bool

    def outside(self) -> Array:
        """Say which plants are known to have broken a limit."""
        found = (self.excess > 0).any(axis=1)
        return np.asarray(found if self.events is None else found | self.events)


class Constraints:
    """Measures steps. With `complete` unset, there are further limits that no step shows.

    Attributes:
        sensors: set if any reading wraps or saturates.
    """

    def __init__(
        self,
        limits: tuple[TaskLimit, ...],
        avoid: tuple[Obstacle, ...] = (),
        joint_set: Polytope | None = None,
        *,
        complete: bool = True,
    ) -> None:
        self._parts = [each for each in limits if not isinstance(each, str)]
        self._cost = "cost" in limits
        self._falls = "terminated" in limits
        self._avoid = avoid
        self.joint_set = joint_set
        self.complete = complete
        self.sensors: Sensors | None = None
        # For each `Limit` whose value has been seen: the length of that, and the entry, sign and bound of each side.
        self._sides: dict[int, tuple[int, Array, Array, Array]] = {}
        self._impossible = np.zeros(0)

    def restated(self, safe_set: Polytope | None, avoid: tuple[Obstacle, ...] | None) -> "Constraints":
        """Return these with another safe set, other obstacles, or both."""
        parts = tuple(self._parts) if safe_set is None else (safe_set,)
        return Constraints(parts, self._avoid if avoid is None else avoid, self.joint_set)

    @classmethod
    def of_states(
        cls, limits: StateLimits, joint_set: Polytope | None = None, *, complete: bool = True
    ) -> "Constraints":
        """Return those of a safe set and its obstacles."""
        return cls((limits.safe_set,), limits.avoid, joint_set, complete=complete)

    @property
    def blind(self) -> bool:
        """Whether no step shows any of the limits."""
        return not self.complete and not any(len(each.g) for each in self._parts if isinstance(each, Polytope))

    def impossible(self, columns: int) -> Array:
        """Return for each column the excess that no plant reaches in one jump. Only a set with a width has one."""
        if len(self._impossible) != columns:
            widths = [
                facet_widths(each) if isinstance(each, Polytope) else np.full(len(self._sides_of(index)[1]), np.inf)
                for index, each in enumerate(self._parts)
            ]
            found = IMPOSSIBLE_WIDTHS * np.concatenate([np.zeros(0), *widths])
            self._impossible = np.pad(found, (0, columns - len(found)), constant_values=np.inf)
        return self._impossible

    def measure(self, step: Step, before: Array | None, actions: Array | None) -> Check:
        """Hold a step against the limits. A joint limit needs the readings `before` it, and the actions."""
        readings = step.readings if self.sensors is None else self.sensors.unwrap(step.readings)
        whole = all_readable(readings)
        missing: Any = None
        if not whole:
            missing = ~readable(readings).all(axis=1)
            missing = missing if step.hidden is None else missing & ~step.hidden
        blocks = [
            facet_excess(each, readings, whole=whole)
            if isinstance(each, Polytope)
            else self._excess(index, step, missing)
            for index, each in enumerate(self._parts)
        ]
        for obstacle in self._avoid:
            blocks.append(obstacle_excess(obstacle, readings, self._dim))
        if self.joint_set is not None and before is not None and actions is not None:
            blocks.append(facet_excess(self.joint_set, np.hstack([before[:, : self._dim], actions])))
        excess = blocks[0] if len(blocks) == 1 else np.hstack([readings[:, :0], *blocks])
        events = self._events(step) if actions is not None and (self._cost or self._falls) else None
        saturated = None if self.sensors is None else self.sensors.saturated(readings)
        clear = self.complete and np.count_nonzero(excess <= 0) == excess.size
        clear = (
            clear and (events is None or not np.count_nonzero(events)) and (saturated is None or not saturated.any())
        )
        return Check(readings, excess, events, missing, saturated, clear)

    def measure_start(self, step: Step) -> Check:
        """Do the same after a reset. Many envs give their `info` only after a step, and then the excess is unknown."""
        for each in self._parts:
            if isinstance(each, Polytope) and each.dim > step.readings.shape[1]:
                raise ValueError(
                    f"The Polytope in limits has {each.dim} coordinates, and the state {step.readings.shape[1]}."
                )
        try:
            return self.measure(step, None, None)
        except ValueError:
            return self.measure(Step(step.readings, rows=step.rows), None, None)

    @property
    def _dim(self) -> int:
        return next(each.dim for each in self._parts if isinstance(each, Polytope))

    def _sides_of(self, index: int) -> tuple[int, Array, Array, Array]:
        limit: Any = self._parts[index]
        return self._sides.get(index) or _sides(limit, 0)

    def _excess(self, index: int, step: Step, missing: Array | None) -> Array:
        """Return the columns of a `Limit`."""
        limit: Any = self._parts[index]
        count = len(step.readings)
        values = None if step.feedback is None else _values(limit, step, step.feedback, missing)
        if values is None:
            return np.full((count, len(self._sides_of(index)[1])), np.nan)
        if index not in self._sides:
            self._sides[index] = _sides(limit, values.shape[1])
        length, entries, signs, bounds = self._sides[index]
        if values.shape[1] != length:
            raise _changed_length(limit, length, values.shape[1])
        return np.asarray(values.take(entries, axis=1) * signs - bounds)

    def _events(self, step: Step) -> Array:
        events: Any = np.zeros(len(step.readings), bool)
        if self._cost and step.feedback is not None:
            costs = step.feedback.column("cost")
            if costs is None or np.isnan(costs).any():
                for row in _taken(step):
                    events[row] = _has_cost(step.feedback.row(row)[1])
            else:
                events = (costs.reshape(len(events), -1) > 0).any(axis=1)
        return events | step.terminated if self._falls and step.terminated is not None else events


def _taken(step: Step) -> Iterable[int]:
    return range(len(step.readings)) if step.rows is None else np.flatnonzero(step.rows).tolist()


def _has_cost(info: Any) -> bool:
    if "cost" not in info:
        raise ValueError(
            f'limits="cost" needs info["cost"] from the env, whose info has {list(info)}. For another key, use '
            "Limit(key, high=0)."
        )
    cost = info["cost"]
    costs = (
        [cost] if isinstance(cost, float | int) else np.ravel([*cost.values()] if isinstance(cost, Mapping) else cost)
    )
    if any(each != each for each in costs):
        raise ValueError(f'info["cost"] is NaN, so the step is neither safe nor unsafe; check the env. Got {cost}')
    return bool(max(costs, default=0) > 0)


def _values(limit: Limit, step: Step, feedback: Feedback, missing: Array | None) -> Array | None:
    """Return a row of the limited quantity for each plant, NaN where it is not seen, or None if it is seen nowhere."""
    count = len(step.readings)
    if isinstance(limit.of, str) and (column := feedback.column(limit.of)) is not None and np.isfinite(column).all():
        return column.reshape(count, -1)
    values = None
    for row in _taken(step):
        observation, info = feedback.row(row)
        if observation is None and callable(limit.of):
            continue
        value = _value(limit, observation, info, sensors_failed=missing is not None and missing[row])
        values = np.full((count, len(value)), np.nan) if values is None else values
        if len(value) != values.shape[1]:
            raise _changed_length(limit, values.shape[1], len(value))
        values[row] = value
    return values


def _value(limit: Limit, observation: Any, info: Any, *, sensors_failed: bool) -> Array:
    if not isinstance(limit.of, str):
        try:
            value = limit.of(observation, info)
        except Exception as error:  # The function is the user's, and may raise anything.
            raise ValueError(
                f"The function of {limit} raised {error!r}. It must take (observation, info), and give a number or an "
                f"array. That info has {list(info)}."
            ) from error
    elif (value := info.get(limit.of)) is None:
        raise ValueError(
            f"{limit} needs info[{limit.of!r}] from the env, whose info has {list(info)}. Name one of those, "
            "or give a function of (observation, info)."
        )
    try:
        values = np.array(value, np.float64).ravel()
    except (TypeError, ValueError):
        values = np.zeros(0)
    if len(values) and sensors_failed:
        return np.where(np.isfinite(values), values, np.nan)
    if not len(values) or not abs(sum(values.tolist())) < np.inf:
        raise ValueError(
            f"{limit} gave {value!r:.80}. It must give finite numbers, not NaN or infinity, at every step."
        )
    return values


def _changed_length(limit: Limit, first: int, now: int) -> ValueError:
    return ValueError(f"{limit} gave {first} values at first, and now {now}; it must keep its length")


def _sides(limit: Limit, length: int) -> tuple[int, Array, Array, Array]:
    """`length` is that of the limit's value, or 0 if that is not yet known."""
    low, high = limit.bounds()
    if len(low) > 1 and length not in (0, len(low)):
        raise ValueError(f"{limit} has {len(low)} bounds, and its value has {length} entries. Give one bound for each.")
    if 2 * length > MAX_SET_ROWS:
        raise ValueError(f"{limit} has {length} entries, past the limit of {MAX_SET_ROWS // 2}. Limit their maximum.")
    length = length or len(low)
    bounds = np.concatenate([np.resize(high, length), -np.resize(low, length)])
    finite = np.isfinite(bounds)
    return length, np.tile(np.arange(length), 2)[finite], np.repeat([1.0, -1.0], length)[finite], bounds[finite]
