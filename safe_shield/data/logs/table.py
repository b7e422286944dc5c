"""What every reader is asked for, what it returns, and how columns are found by name."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import DataError

Column = str | int
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\])\s*$")
_LISTED = 60
_TIME_NAME = re.compile(
    r"(.*\.)?(t|tout|(date|elapsed|sim)?time(stamp)?(s|ms)?|zeit(stempel)?|temps|tiempo|seconds|elapsed)"
)
_CLOCK = re.compile(r"\d:\d\d:\d\d")


class UnknownColumnError(DataError):
    """A column is not in this table."""


@dataclass(frozen=True)
class Query:
    """The columns to read, and the options that settle what a file leaves open."""

    numbers: tuple[Column, ...]
    time: Column | None = None
    episode: Column | None = None
    sheet: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    guess_time: bool = False

    def with_plain_time(self, header: Sequence[str], first_row: Sequence[Any], source: str) -> "Query":
        """Return the query with a column that is plainly the time, if it names none and may guess."""
        if not self.guess_time or self.time is not None:
            return self
        used = []
        for column in self.columns:
            with suppress(DataError):
                used.append(find_column(column, header, source)[0])
        found = time_column(header, first_row, used)
        return self if found is None else replace(self, time=header[found].strip() or found)

    @property
    def columns(self) -> list[Column]:
        """Every column that is asked for."""
        return [*self.numbers, *(column for column in (self.time, self.episode) if column is not None)]


@dataclass(frozen=True)
class Roles:
    """Which columns are which. None leaves the choice to a file that knows."""

    states: list[Column] | None
    actions: list[Column] | None
    disturbances: list[Column] | None
    done: Column | None


@dataclass
class Table:
    """For each column asked for, its values with one row per sample, and a name for each of its components.

    Missing numbers are NaN. Time and episode columns may hold text or dates. `lines` locates each row in the file.
    `time` is the time column, named or guessed, and `notes` what the reader has to report.
    """

    values: dict[Column, Array] = field(default_factory=dict)
    names: dict[Column, list[str]] = field(default_factory=dict)
    lines: Array | None = None
    time: Column | None = None
    notes: list[str] = field(default_factory=list)

    def add(self, column: Column, name: str, values: Array) -> None:
        """Store a vector, or a matrix whose columns get numbered names."""
        wide = values.ndim == 2 and values.shape[1] > 1
        self.values[column] = values if wide else values.reshape(-1, 1)
        self.names[column] = [f"{name}[{index}]" for index in range(values.shape[1])] if wide else [name]

    def place(self, row: int) -> str:
        """Say where a row is."""
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"


def time_column(header: Sequence[str], first_row: Sequence[Any], used: Sequence[int]) -> int | None:
    """Return the position of the first column that is called the time, or else of one that holds a date and a time."""
    free = [index for index in range(len(header)) if index not in used]
    named = (
        index
        for index in free
        if _TIME_NAME.fullmatch(plain_name(_UNIT.sub("", header[index]))) and header[index] != "T"
    )
    dated = (index for index in free if index < len(first_row) and _CLOCK.search(str(first_row[index])))
    return next(chain(named, dated), None)


def plain_name(name: str) -> str:
    """Return a name without its letter case and spacing."""
    return re.sub(r"[\s_\u200b\ufeff]+", "", unicodedata.normalize("NFKC", name)).casefold()


_SPELLINGS: tuple[Callable[[str], str], ...] = (str.strip, plain_name, lambda name: plain_name(_UNIT.sub("", name)))


def find_column(column: Column, header: Sequence[str], source: str) -> tuple[int, str]:
    """Return the position of a column and its label. Spacing, letter case and a unit in brackets may differ.

    A number is a position from 0. So is a string of digits that names no column.
    """
    if isinstance(column, str):
        for level, spell in enumerate(_SPELLINGS):
            wanted = plain_name(column) if level else column.strip()
            found = [index for index, name in enumerate(header) if name and spell(name) == wanted]
            if len(found) == 1:
                return found[0], header[found[0]].strip() if level == 2 else column.strip()
            if found:
                raise DataError(f"{source}: {column!r} matches the columns at positions {found}. Give a position.")
    number = re.fullmatch(r"(?:column )?(-?[0-9]+)", str(column).strip())
    if number and -len(header) <= int(number[1]) < len(header):
        position = int(number[1]) % len(header)
        return position, header[position].strip() or f"column {position}"
    named = [repr(name.strip()[:40]) for name in header if name.strip()]
    listing = ", ".join(named[:_LISTED]) + (", ..." if len(named) > _LISTED else "")
    known = f"Its columns are: {listing}" if named else f"It has no header; use the positions 0 to {len(header) - 1}"
    raise UnknownColumnError(f"{source} has no column {column!r}. {known}.")


def as_numbers(values: Array, name: str, source: str) -> Array:
    """Return the values of a typed column as floats."""
    if values.dtype.kind not in "fiub":
        raise DataError(f"{source}: {name} does not hold real numbers, but {values.dtype}. Pick a numeric column.")
    return values.astype(np.float64)
