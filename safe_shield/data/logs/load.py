"""`load_transitions`: any log, told apart by its content."""

import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from safe_shield.core.arrays import as_choice
from safe_shield.core.errors import DataError, ShieldWarning
from safe_shield.core.files import PathLike, check_file
from safe_shield.core.limits import MAX_LOG_BYTES, check_size
from safe_shield.core.progress import working
from safe_shield.data.logs import binary, lerobot, matlab, minari
from safe_shield.data.logs.chains import to_transitions
from safe_shield.data.logs.table import Column, Query, Roles, Table, find_column
from safe_shield.data.logs.text import read_delimited
from safe_shield.data.transitions import HEADER_KEY, Transitions, join

Columns = Sequence[Column] | Column | None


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
    disturbances: Columns = None,
) -> Transitions:
    """Read a log in which each row holds a state and the action applied from it.

    A missing value, a gap in time, a new episode or a new file breaks the chain: no transition bridges it. Missing
    values and gaps are listed in the result's `notes`, and raised as a `ShieldWarning`.

    Args:
        path: text, xlsx, Parquet (a file or a folder), NPZ, HDF5 or .mat; a file from `Transitions.save`; a LeRobot
            data set; a Minari data set, its folder or "minari:ID"; or a list of any of these.
        states, actions: names, or positions from 0. In NPZ and .mat a name may stand for a matrix. Saved transitions,
            and LeRobot and Minari data sets, do not need them.
        disturbances: inputs that were measured but not chosen, such as the weather.
        episode: a column whose value changes with each episode.
        done: a column that is true on the last row of an episode.
        time: a column of numbers or dates, for the order, gaps and the period. One that is plainly the time is
            used even if it is not named.
        sheet, delimiter, decimal, encoding: settle what the file leaves ambiguous.

    Returns:
        The log, with the names of its columns and its period.

    Raises:
        DataError: naming the file, the line and the cause.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = Path(folder, "rig.csv").write_text("level,pump\\n1.0,0.5\\n1.2,0.1\\n1.1,0.3")
        ...     load_transitions(Path(folder, "rig.csv"), states="level", actions="pump").next_states.tolist()
        [[1.2], [1.1]]
    """
    state_columns, action_columns = _as_columns(states, "states"), _as_columns(actions, "actions")
    check_size(len(state_columns or ()), len(action_columns or ()))
    roles = Roles(state_columns, action_columns, _as_columns(disturbances, "disturbances"), done)
    numbers = (
        *(state_columns or ()),
        *(action_columns or ()),
        *(roles.disturbances or ()),
        *(() if done is None else (done,)),
    )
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
    with working("reading"):
        parts = [_load(source, query, roles) for source in sources]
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


def _load(source: Any, query: Query, roles: Roles) -> Transitions:
    if hasattr(source, "iterate_episodes"):
        return _from_minari(source, roles)
    name = os.fspath(source)
    try:
        is_folder = Path(name).is_dir()
        in_parts = is_folder and not any(Path(name).rglob("metadata.json")) and binary.parquet_parts(Path(name))
        if name.startswith(minari.PREFIX) or (is_folder and not in_parts):
            return _from_minari(minari.open_dataset(name), roles)
        reader = binary.read_parquet if in_parts else _reader(check_file(name, MAX_LOG_BYTES))
        if reader is None:
            return _select(Transitions.load(name), roles, name)
        if reader is binary.read_parquet and lerobot.files_of(Path(name)):
            reader, (query, roles) = lerobot.read, lerobot.with_defaults(Path(name), query, roles)
        if roles.states is None or roles.actions is None:
            raise DataError(
                f"{name} does not say which columns are which. Pass states and actions (--states, --actions)."
            )
        if query.time is None:
            # What only looked like a time column must not stand in the way.
            with suppress(DataError, OverflowError, TypeError, ValueError):
                return to_transitions(reader(Path(name), replace(query, guess_time=True)), query, roles, name)
        return to_transitions(reader(Path(name), query), query, roles, name)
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
    if magic == matlab.HDF5_MARK:
        return matlab.read_hdf5
    return matlab.read_mat if magic.startswith(b"MATLAB ") or path.suffix.lower() == ".mat" else read_delimited


def _from_minari(dataset: Any, roles: Roles) -> Transitions:
    """Disturbances are entries of the observation, picked as the states are."""
    data = minari.read_dataset(dataset, roles.states, roles.actions)
    if roles.disturbances is None:
        return data
    extra = minari.read_dataset(dataset, roles.disturbances, roles.actions)
    own = [name for name in data.state_names if roles.states is not None or name not in extra.state_names]
    kept = _select(data, Roles(list(own), None, None, None), "the data set")
    arrays, names = (kept.states, kept.actions, kept.next_states), {"disturbance_names": extra.state_names}
    labels: dict[str, Any] = {"state_names": kept.state_names, "action_names": kept.action_names, **names}
    return Transitions(*arrays, starts=kept.starts, notes=kept.notes, disturbances=extra.states, **labels)


def _select(data: Transitions, roles: Roles, source: str) -> Transitions:
    """Return the chosen columns of saved transitions. Any of their columns may serve as a disturbance."""

    def positions(columns: list[Column] | None, names: tuple[str, ...], whole: str) -> list[int]:
        if columns in (None, [whole]):
            return [index for index, name in enumerate(names) if whole == "disturbances" or name not in extra_names]
        return [find_column(each, names, source)[0] for each in columns or ()]

    names = (*data.disturbance_names, *data.state_names, *data.action_names)
    values = np.hstack([each for each in (data.disturbances, data.states, data.actions) if each is not None])
    d = positions(roles.disturbances, names if roles.disturbances else data.disturbance_names, "disturbances")
    extra_names = [names[index] for index in d]
    x, u = positions(roles.states, data.state_names, "states"), positions(roles.actions, data.action_names, "actions")
    return Transitions(
        data.states[:, x],
        data.actions[:, u],
        data.next_states[:, x],
        None if data.noise is None else data.noise[:, x],
        starts=data.starts,
        state_names=np.array(data.state_names)[x].tolist(),
        action_names=np.array(data.action_names)[u].tolist(),
        transforms=data.wrappers,
        certified=data.certified,
        notes=data.notes,
        disturbances=values[:, d] if d else None,
        disturbance_names=extra_names,
        period=data.period,
    )
