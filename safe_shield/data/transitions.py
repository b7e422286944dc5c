"""Logged transitions, and their file format."""

import itertools
import json
import re
import unicodedata
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safe_shield.core.arrays import Array, as_array, as_finite
from safe_shield.core.errors import DataError
from safe_shield.core.files import PathLike, atomic_write, check_file
from safe_shield.core.limits import MAX_LOG_BYTES

HEADER_KEY = "safe_shield_transitions"
_VERSION = 3
_SAME_PERIOD = 1.1
_ARRAYS = ("states", "actions", "next_states", "noise", "starts", "disturbances", "certified")
_LABELS = ("state_names", "action_names", "notes")
# Version 2 added these and the disturbances, and version 3 `certified`. A file has the lowest version that holds it.
_NEW_LABELS = ("disturbance_names", "period")
# In a record of wrappers, this precedes one that changed nothing. Alone, it says that the record leaves none out.
SEEN = "seen "


class Transitions:
    """Rows `(state, action, next state)` in the user's units, in the order in which they happened.

    Args:
        states, actions, next_states: one sample per row; a vector stands for one column.
        noise: the measured noise of each row, if known.
        starts: true where a row does not continue the row before. By default, where the states do not join up.
        state_names, action_names: labels for messages and reports.
        disturbances, disturbance_names: inputs that were measured but not chosen, such as the weather.
        period: the time between samples, if known.
        transforms: the Gymnasium wrappers that changed observations or actions during collection, if known.
        notes: what a reader left out of a log file, or which steps of a collection carry no promise.
        certified: which steps of a collection a shield's promise covered, if one ran.

    Examples:
        >>> data = Transitions([0.0, 1.0], [1.0, -1.0], [1.0, 0.5])
        >>> len(data + data), data.starts.tolist()
        (4, [True, False])
    """

    # What logs that older releases pickled may lack.
    disturbances: Array | None = None
    disturbance_names: tuple[str, ...] = ()
    period: float | None = None
    certified: Array | None = None
    _seen: tuple[str, ...] = ()

    def __init__(
        self,
        states: ArrayLike,
        actions: ArrayLike,
        next_states: ArrayLike,
        noise: ArrayLike | None = None,
        *,
        starts: ArrayLike | None = None,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
        transforms: Sequence[str] | None = None,
        notes: Sequence[str] = (),
        disturbances: ArrayLike | None = None,
        disturbance_names: Sequence[str] | None = None,
        period: float | None = None,
        certified: ArrayLike | None = None,
    ) -> None:
        self.states, self.actions = _columns(states, "states"), _columns(actions, "actions")
        self.next_states = _columns(next_states, "next_states")
        self.noise = None if noise is None else _columns(noise, "noise")
        for name, array in (("next_states", self.next_states), ("noise", self.noise)):
            if array is not None and array.shape != self.states.shape:
                raise ValueError(f"{name} must have the shape of states, {self.states.shape}, got {array.shape}")
        self.disturbances = None if disturbances is None else _columns(disturbances, "disturbances")
        for name, array in (("actions", self.actions), ("disturbances", self.disturbances)):
            if array is not None and len(array) != len(self):
                raise ValueError(
                    f"{name} must have {len(self)} rows like states, one per sample, got shape {array.shape}"
                )
        self.starts = np.ones(len(self), dtype=bool)
        self.starts[1:] = (self.states[1:] != self.next_states[:-1]).any(axis=1)
        if starts is not None:
            if np.shape(starts) != (len(self),):
                raise ValueError(f"starts must have shape ({len(self)},), got {np.shape(starts)}")
            self.starts |= np.asarray(starts, dtype=bool)
        self.state_names = _names(state_names, "x", self.states.shape[1])
        self.action_names = _names(action_names, "u", self.actions.shape[1])
        self.transforms = None if transforms is None else tuple(each for each in transforms if not _is_seen(each))
        self._seen = tuple(filter(_is_seen, transforms or ()))
        self.certified = None if certified is None else np.array(certified, dtype=bool)
        if self.certified is not None and self.certified.shape != (len(self),):
            raise ValueError(f"certified must have shape ({len(self)},), got {self.certified.shape}")
        self.notes = tuple(notes)
        width = 0 if self.disturbances is None else self.disturbances.shape[1]
        self.disturbance_names = _names(disturbance_names, "d", width)
        if period is not None and not as_finite(period, "period", ()) > 0:
            raise ValueError(f"period must be positive, got {period}")
        self.period = None if period is None else float(period)

    @property
    def wrappers(self) -> tuple[str, ...] | None:
        """The whole record of the env's wrappers: `transforms`, and those that were seen to change nothing."""
        return None if self.transforms is None else self.transforms + self._seen

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, rows: slice | Array) -> "Transitions":
        if not isinstance(rows, slice) and np.ndim(rows) != 1:
            raise TypeError(f"Transitions are cut with a slice such as data[:100], or with a mask, got {rows!r}")
        arrays = {name: array[rows] for name, array in _arrays(self).items()}
        return Transitions(**arrays, **_labels(self))

    def __add__(self, other: "Transitions") -> "Transitions":
        return join([self, other]) if isinstance(other, Transitions) else NotImplemented

    def __repr__(self) -> str:
        return f"Transitions({len(self)} samples of states {self.state_names} and actions {self.action_names})"

    def save(self, path: PathLike) -> None:
        """Write a versioned NPZ file, atomically and under exactly this name."""
        labels = _labels(self)
        version = 3 if self.certified is not None else 2 if labels.keys() & _NEW_LABELS else 1
        arrays: dict[str, Any] = {HEADER_KEY: np.array(json.dumps({"version": version, **labels}))}
        with atomic_write(path) as file:
            np.savez(file, **arrays, **_arrays(self))

    @classmethod
    def load(cls, path: PathLike) -> "Transitions":
        """Read a file that `save` wrote."""
        try:
            with check_file(path, MAX_LOG_BYTES).open("rb") as stream, np.load(stream, allow_pickle=False) as file:
                labels = json.loads(str(file[HEADER_KEY]))
                if (version := labels.pop("version")) not in range(1, _VERSION + 1):
                    raise DataError(f"{path} has format version {version}, past {_VERSION}. Upgrade safe-shield.")
                return cls(**{name: file[name] for name in file.files if name != HEADER_KEY}, **labels)
        except (AttributeError, EOFError, KeyError, OSError, TypeError, ValueError, zipfile.BadZipFile) as error:
            raise DataError(f"{path} is damaged or was not written by Transitions.save: {error}") from None


def _arrays(data: Transitions) -> dict[str, Any]:
    return {name: getattr(data, name) for name in _ARRAYS if getattr(data, name) is not None}


def _all_names(data: Transitions) -> tuple[str, ...]:
    return (*data.state_names, *data.action_names, *data.disturbance_names)


def _labels(data: Transitions) -> dict[str, Any]:
    names = (*_LABELS, *(name for name in _NEW_LABELS if getattr(data, name)))
    return {name: getattr(data, name) for name in names} | {"transforms": data.wrappers}


def _is_seen(entry: str) -> bool:
    return str(entry).startswith(SEEN)


def with_arrays(data: Transitions, **arrays: Array) -> Transitions:
    """Return a log with some of its arrays replaced."""
    parts: dict[str, Any] = _arrays(data) | _labels(data) | arrays
    return Transitions(**parts)


def without_rows(data: Transitions, dropped: Array) -> Transitions:
    """Return a log without the rows that are marked. The row after a gap starts anew, even if the states join up."""
    if not dropped.any():
        return data
    return with_arrays(data, starts=data.starts | np.roll(dropped, 1))[~dropped]


def check_units(first: Sequence[str], second: Sequence[str]) -> None:
    """Refuse two lists of names if they give one signal different units, as in `level (mm)` and `level (cm)`."""
    for one, other in zip(first, second, strict=False):
        units = [unit_of(name) for name in (one, other)]
        if all(units) and units[0] != units[1]:
            raise DataError(f"The units differ: {one} against {other}. Convert the logs to the same units.")


def unit_of(name: str) -> str:
    """Return the unit that ends a column's name in brackets, or nothing."""
    match = re.search(r"[(\[]\s*([^()\[\]]*[^()\[\]\d\s][^()\[\]]*?)\s*[)\]]\s*$", name)
    unit = "" if match is None or match[1].startswith("t-") else unicodedata.normalize("NFKC", match[1])
    return re.sub(r"\s|°|deg(?=[CF]$)", "", unit)


def same_period(first: float, second: float) -> bool:
    """Say whether two sampling periods differ by no more than jitter would explain."""
    return max(first, second) <= _SAME_PERIOD * min(first, second)


def join(parts: Sequence[Transitions]) -> Transitions:
    """Put logs one after another, under the names of the first. Measured noise is kept if all of them have it."""
    widths = {(part.states.shape[1], part.actions.shape[1]) for part in parts}
    if len(widths) > 1:
        raise ValueError(f"cannot join transitions with different numbers of (states, actions): {sorted(widths)}")
    if len({len(part.disturbance_names) for part in parts}) > 1:
        raise ValueError("cannot join transitions with different numbers of disturbances")
    for earlier, later in itertools.combinations({_all_names(part) for part in parts}, 2):
        check_units(*sorted([earlier, later]))
    periods = [part.period for part in parts if part.period is not None]
    if periods and not same_period(min(periods), max(periods)):
        raise DataError(
            f"The logs have different sampling periods, {min(periods):.4g} and {max(periods):.4g}. Use one."
        )
    _check_wrappers(parts)
    arrays = [_arrays(part) for part in parts]
    shared = set(arrays[0]).intersection(*arrays)
    labels: dict[str, Any] = _labels(parts[0]) | {
        "transforms": max((part.wrappers for part in parts), key=lambda record: -1 if record is None else len(record)),
        "period": next(iter(periods), None),
        "notes": [note for part in parts for note in part.notes],
    }
    joined: dict[str, Any] = {name: np.concatenate([each[name] for each in arrays]) for name in shared}
    return Transitions(**joined, **labels)


def _check_wrappers(parts: Sequence[Transitions]) -> None:
    """Refuse logs of different wrappers. An older record may lack what only a whole one lists."""
    known = {(part.transforms, SEEN in part.wrappers) for part in parts if part.wrappers is not None}
    for (first, is_whole), (second, other_is_whole) in itertools.permutations(known, 2):
        lacking = set(second or ()) - set(first or ())
        always_recorded = any(re.search("Transform|Rescale", entry) for entry in lacking)
        if lacking and (is_whole or not other_is_whole or always_recorded):
            raise DataError(
                f"Cannot join transitions that were collected through different wrappers: {first}, {second}."
            )


def _columns(value: ArrayLike, name: str) -> Array:
    # Column by column, since sums and extremes over many rows of few columns are several times faster that way.
    array = as_array(value, name, order="F")
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] == 0:
        raise ValueError(f"{name} must have one sample per row and at least one column, got shape {array.shape}")
    if not np.isfinite(array).all():
        row, column = np.argwhere(~np.isfinite(array))[0]
        raise DataError(
            f"{name} holds NaN or infinity, first in row {row}, column {column}. "
            "Drop those rows, or read the log with load_transitions, which splits it there."
        )
    return array


def _names(names: Sequence[str] | None, letter: str, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{letter}{index + 1}" for index in range(count))
    if len(names) != count:
        raise ValueError(f"expected {count} names, got {list(names)}")
    return tuple(map(str, names))
