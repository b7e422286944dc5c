"""From a table to transitions: which rows follow from which."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import DataError
from safe_shield.data.logs import clock
from safe_shield.data.logs.table import Column, Query, Roles, Table
from safe_shield.data.transitions import Transitions

_PLACES = 5
_FEW_GAPS = 0.05


def to_transitions(table: Table, query: Query, roles: Roles, source: str) -> Transitions:
    """Pair each row with the next, unless anything breaks the chain."""
    states, actions, done = roles.states or (), (*(roles.actions or ()), *(roles.disturbances or ())), roles.done
    count = _common_length(table, states, source)
    table = replace(table, values={column: _padded(values, count) for column, values in table.values.items()})
    notes, labels = list(table.notes), np.zeros(count, int)
    if query.episode is not None:
        labels = _episode_labels(table.values[query.episode][:, 0])
    times, step = _times(table, labels[1:] == labels[:-1], source, guessed=query.time is None)
    if times is not None and step is not None and step < 0:
        times, step, labels, table = times[::-1], -step, labels[::-1], _reversed(table, count)
        notes.append(f"{source}: the newest row comes first, so the log was read from its end.")
    x, u = (np.hstack([table.values[column] for column in columns]) for columns in (states, actions))
    _check_distinct(
        np.hstack([x, u]), [name for column in (*states, *actions) for name in table.names[column]], x.shape[1]
    )
    known, joined = np.isfinite(x).all(axis=1) & (labels >= 0), labels[1:] == labels[:-1]
    if times is not None and step is not None and query.time is None:
        # A clock that nobody asked for splits the log only where it clearly keeps time.
        if (joined & ~clock.on_schedule(times, step) & np.isfinite(np.diff(times))).sum() > _FEW_GAPS * joined.sum():
            times, step = None, None
    elif times is not None:
        known &= np.isfinite(times)
    complete = known & np.isfinite(u).all(axis=1)
    if done is not None:
        flags = table.values[done][:, 0]
        joined &= (flags[:-1] == 0) | np.isnan(flags[:-1])
        complete &= ~np.isnan(flags)
    # The last row of an episode needs no action.
    complete |= known & np.append(~joined, True)
    if not complete.all():
        notes.append(_note(f"{source}: rows with a missing value split the log", ~complete, table))
    joined &= complete[1:] & complete[:-1]
    if times is not None and step is not None:
        if (gaps := joined & ~clock.on_schedule(times, step) & np.isfinite(np.diff(times))).any():
            notes.append(_note(f"{source}: gaps in time split the log", np.append(False, gaps), table))
        joined &= ~gaps
    rows = np.flatnonzero(joined)
    if not len(rows):
        raise DataError(" ".join([f"{source} has no two consecutive complete rows. Check the columns.", *notes]))
    state_names, action_names = (
        [name for column in columns for name in table.names[column]] for columns in (states, actions)
    )
    starts = np.diff(rows, prepend=-2) != 1
    m = sum(len(table.names[column]) for column in roles.actions or ())
    return Transitions(
        x[rows],
        u[rows, :m],
        x[rows + 1],
        starts=starts,
        state_names=state_names,
        action_names=action_names[:m],
        notes=notes,
        disturbances=u[rows, m:] if roles.disturbances else None,
        disturbance_names=action_names[m:],
        period=None if step is None or table.time is None else _period(table, step),
    )


def _times(table: Table, joined: Array, source: str, *, guessed: bool) -> tuple[Array | None, float | None]:
    """Return the times and their usual step, which is negative if the newest row comes first."""
    if table.time is None:
        return None, None
    times = clock.as_times(table.values[table.time][:, 0], table, source)
    steps = np.diff(times)[joined & np.isfinite(np.diff(times))]
    if guessed and not (steps[steps != 0].size and max((steps > 0).mean(), (steps < 0).mean()) > 1 - 2 * _FEW_GAPS):
        # A coarse clock that stands still on most rows shows the direction, but no period.
        backward = (steps < 0).any() and not (steps > 0).any()
        return (times, -np.inf) if backward else (None, None)
    return times, clock.period(times, joined, source)


def _period(table: Table, step: float) -> float:
    assert table.time is not None
    values = table.values[table.time]
    return clock.in_seconds(step, values, table.names[table.time][0]) if values.dtype.kind in "fiu" else step


def _reversed(table: Table, count: int) -> Table:
    lines = np.arange(1, count + 1) if table.lines is None else table.lines
    return replace(table, values={column: values[::-1] for column, values in table.values.items()}, lines=lines[::-1])


def _check_distinct(columns: Array, names: list[str], states: int) -> None:
    for state, other in itertools.product(range(states), range(states, len(names))):
        same = np.array_equal(columns[:50, state], columns[:50, other], equal_nan=True)
        if (
            same
            and np.array_equal(columns[:, state], columns[:, other], equal_nan=True)
            and len(np.unique(columns[:, state])) > 1
        ):
            raise DataError(
                f"The state {names[state]!r} and the input {names[other]!r} are one and the same column. States and "
                "actions must be different columns."
            )


def _common_length(table: Table, states: Sequence[Column], source: str) -> int:
    """Return the number of states. Other variables may be one short, as when only the last state is extra."""
    count = len(table.values[states[0]])
    if count == 0 or any(
        len(values) not in (count, count - (column not in states)) for column, values in table.values.items()
    ):
        lengths = ", ".join(f"{column}: {len(values)}" for column, values in table.values.items())
        raise DataError(f"{source}: the variables must have the same, nonzero number of samples, got {lengths}.")
    return count


def _padded(values: Array, count: int) -> Array:
    return values if len(values) == count else np.vstack([values, values[-1:]])


def _episode_labels(values: Array) -> Array:
    """Number the episodes, with -1 where the label is missing."""
    if values.dtype == object:
        values = np.array(
            [value.strip() or None if isinstance(value, str) else value for value in values], dtype=object
        )
    labels: Array = import_module("pandas").factorize(values)[0]
    return labels


def _note(what: str, rows: Array, table: Table) -> str:
    found = np.flatnonzero(rows)
    places = ", ".join(table.place(row) for row in found[:_PLACES]) + (", ..." if len(found) > _PLACES else "")
    return f"{what}: {len(found):,} of them, at {places}."
