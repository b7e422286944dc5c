"""From a table to transitions: which rows follow from which."""

from collections.abc import Sequence
from importlib import import_module

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import DataError
from safe_shield.data.logs import clock
from safe_shield.data.logs.table import Column, Query, Roles, Table
from safe_shield.data.transitions import Transitions

_PLACES = 5


def to_transitions(table: Table, query: Query, roles: Roles, source: str) -> Transitions:
    """Pair each row with the next, unless anything breaks the chain."""
    states, actions, done = roles.states or (), (*(roles.actions or ()), *(roles.disturbances or ())), roles.done
    count = _common_length(table, states, source)
    x, u = (np.hstack([_padded(table.values[column], count) for column in columns]) for columns in (states, actions))
    known, step, notes = np.isfinite(x).all(axis=1), None, []
    joined = np.ones(count - 1, dtype=bool)
    if query.episode is not None:
        labels = _episode_labels(_padded(table.values[query.episode], count)[:, 0])
        joined &= labels[1:] == labels[:-1]
        known &= labels >= 0
    times = (
        None if query.time is None else clock.as_times(_padded(table.values[query.time], count)[:, 0], table, source)
    )
    if times is not None:
        step = clock.period(times, joined, source)
        if step < 0:
            raise DataError(f"{source}: time runs backward. Sort the rows so that the oldest comes first.")
        known &= np.isfinite(times)
    complete = known & np.isfinite(u).all(axis=1)
    if done is not None:
        flags = _padded(table.values[done], count)[:, 0]
        joined &= (flags[:-1] == 0) | np.isnan(flags[:-1])
        complete &= ~np.isnan(flags)
    # The last row of an episode needs no action.
    complete |= known & np.append(~joined, True)
    if not complete.all():
        notes.append(_note(f"{source}: rows with a missing value split the log", ~complete, table))
    joined &= complete[1:] & complete[:-1]
    if times is not None and step is not None:
        if (gaps := joined & ~clock.on_schedule(times, step)).any():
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
        period=step,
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
