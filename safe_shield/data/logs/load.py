"""`load_transitions`: any log, told apart by its content."""

import os
import warnings
from collections.abc import Callable, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from safe_shield.core.arrays import as_choice
from safe_shield.core.errors import DataError, ShieldWarning
from safe_shield.core.files import PathLike, check_file
from safe_shield.core.limits import MAX_LOG_BYTES, check_size
from safe_shield.data.logs import binary, minari
from safe_shield.data.logs.chains import to_transitions
from safe_shield.data.logs.table import Column, Query, Table, find_column
from safe_shield.data.logs.text import read_delimited
from safe_shield.data.transitions import HEADER_KEY, Transitions, join

Columns = Sequence[Column] | Column | None
_SAME_PERIOD = 1.1


def load_transitions(
    path: PathLike | Sequence[PathLike] | Any,
    *,
    states: Columns = None,
    actions: Columns = None,
    episode: Column | None = None,
    done: Column | None = None,
    time: Column | None = None,
    sheet: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Transitions:
    """Read a log in which each row holds a state and the action applied from it.

    A missing value, a gap in time, a new episode or a new file breaks the chain: no transition bridges it. Missing
    values and gaps are listed in the result's `notes`, and raised as a `ShieldWarning`.

    Args:
        path: text, xlsx, Parquet, NPZ or .mat; a file from `Transitions.save`; a Minari data set, its folder or
            "minari:ID"; or a list of any of these.
        states, actions: names, or positions from 0. In NPZ and .mat a name may stand for a matrix. Saved transitions
            and Minari data sets do not need them.
        episode: a column whose value changes with each episode.
        done: a column that is true on the last row of an episode.
        time: a column of numbers or dates, to find gaps.
        sheet, delimiter, decimal, encoding: settle what the file leaves ambiguous.

    Raises:
        DataError: naming the file, the line and the cause.
    """
    state_columns, action_columns = _as_columns(states, "states"), _as_columns(actions, "actions")
    check_size(len(state_columns or ()), len(action_columns or ()))
    numbers = (*(state_columns or ()), *(action_columns or ()), *(() if done is None else (done,)))
    if (
        len(set(numbers)) < len(numbers)
        and done is None
        and all(isinstance(column, str) and not column.isdigit() for column in numbers)
    ):
        raise ValueError(f"states and actions must be different columns, got {list(numbers)}")
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, with ' ' for any whitespace, got {delimiter!r}")
    query = Query(
        numbers, time, episode, sheet, delimiter, decimal and as_choice(decimal, "decimal", (".", ",")), encoding
    )
    sources = list(path) if isinstance(path, list | tuple) else [path]
    if not sources:
        raise ValueError("path is an empty list; give at least one log")
    parts, periods = zip(
        *(_load(source, query, state_columns, action_columns, done) for source in sources), strict=True
    )
    known = [period for period in periods if period is not None]
    if known and max(known) > _SAME_PERIOD * min(known):
        raise DataError(f"The logs have different sampling periods, {min(known):.4g} and {max(known):.4g}. Use one.")
    data = parts[0] if len(parts) == 1 else join(parts)
    for note in data.notes:
        warnings.warn(note, ShieldWarning, stacklevel=2)
    return data


def _as_columns(columns: Any, name: str) -> list[Column] | None:
    if columns is None:
        return None
    listed = [columns] if isinstance(columns, str | Integral) else list(columns)
    if not listed or not all(isinstance(column, str | Integral) for column in listed):
        raise TypeError(f"{name} must list column names or positions, got {columns!r}")
    return [column if isinstance(column, str) else int(column) for column in listed]


def _load(
    source: Any, query: Query, states: list[Column] | None, actions: list[Column] | None, done: Column | None
) -> tuple[Transitions, float | None]:
    if hasattr(source, "iterate_episodes"):
        return minari.read_dataset(source, states, actions), None
    name = os.fspath(source)
    try:
        if name.startswith(minari.PREFIX) or Path(name).is_dir():
            return minari.read_dataset(minari.open_dataset(name), states, actions), None
        reader = _reader(check_file(name, MAX_LOG_BYTES))
        if reader is None:
            return _select(Transitions.load(name), states, actions, name), None
        if states is None or actions is None:
            raise DataError(
                f"{name} does not say which columns are which. Pass states and actions (--states, --actions)."
            )
        return to_transitions(reader(Path(name), query), query, states, actions, done, name)
    except (DataError, ImportError, MemoryError):
        raise
    except Exception as error:  # Each format's library has its own errors for a damaged file.
        raise DataError(f"{name} cannot be read, and may be damaged: {type(error).__name__}: {error}") from error


def _reader(path: Path) -> Callable[[Path, Query], Table] | None:
    """Return the reader for a file, or None for saved transitions."""
    with path.open("rb") as file:
        magic = file.read(8)
    if magic.startswith(b"PK\x03\x04"):
        names = binary.archive_names(path)
        if f"{HEADER_KEY}.npy" in names:
            return None
        if all(name.endswith(".npy") for name in names):
            return binary.read_npz
        if "xl/workbook.xml" in names:
            return binary.read_workbook
    if magic.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x93NUMPY", b"\x80\x04", b"\x80\x05")):
        raise DataError(
            f"{path} is an archive, an old or encrypted workbook, a bare array or a pickle, none of which is read. "
            "Export it as CSV, xlsx, Parquet, NPZ or .mat."
        )
    if magic.startswith(b"PAR1"):
        return binary.read_parquet
    return binary.read_mat if magic.startswith(b"MATLAB ") or path.suffix.lower() == ".mat" else read_delimited


def _select(data: Transitions, states: list[Column] | None, actions: list[Column] | None, source: str) -> Transitions:
    """Return the chosen columns of saved transitions."""

    def positions(columns: list[Column] | None, names: tuple[str, ...], whole: str) -> list[int]:
        return (
            list(range(len(names)))
            if columns in (None, [whole])
            else [find_column(each, names, source)[0] for each in columns or ()]
        )

    x, u = positions(states, data.state_names, "states"), positions(actions, data.action_names, "actions")
    return Transitions(
        data.states[:, x],
        data.actions[:, u],
        data.next_states[:, x],
        None if data.noise is None else data.noise[:, x],
        starts=data.starts,
        state_names=np.array(data.state_names)[x].tolist(),
        action_names=np.array(data.action_names)[u].tolist(),
        transforms=data.transforms,
        notes=data.notes,
    )
