"""A historian's export with one row per tag and time, turned into one row per time."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from safe_shield.core.errors import DataError
from safe_shield.data.logs.cells import is_number, is_text
from safe_shield.data.logs.table import Query, UnknownColumnError, find_column, plain_name, time_column

Row = tuple[int, Sequence[Any]]
_VALUE = re.compile(r"_?(value|val|reading|wert|valeur|valor)\b.*", re.IGNORECASE)
_TAG = re.compile(
    r"_?(tag|name|signal|variable|channel|sensor|point|field|item|key|metric)[ _]?(name|id|path)?", re.IGNORECASE
)
_QUALITY = re.compile(r"_?(quality|status)", re.IGNORECASE)
_BAD = re.compile(r"bad|uncertain|invalid|fail", re.IGNORECASE)


def pivot(head: list[Row], rest: Iterable[Row], query: Query, source: str) -> Iterator[Row] | None:
    """Return rows with a column for the time and for each tag, header first; or None if the table has no tags."""
    if (found := _find_tags(head, query)) is None:
        return None
    start, tag = found
    header = [str(cell or "").strip() for cell in head[start][1]]
    first = next((cells for _, cells in head[start + 1 :] if any(map(is_number, cells))), ())
    try:
        time = time_column(header, first, ()) if query.time is None else find_column(query.time, header, source)[0]
    except UnknownColumnError:
        return None
    quality = next(_matches(_QUALITY, header), None)
    numeric = [index for index, cell in enumerate(first) if is_number(cell) and index not in (time, tag, quality)]
    value = next(_matches(_VALUE, header), numeric[-1] if numeric else None)
    if time is None or value is None or len(first) <= tag or not is_text(first[tag]):
        return None
    samples: dict[Any, tuple[int, dict[str, Any]]] = {}
    spellings: dict[str, str] = {}
    for line, cells in (row for rows in (head[start + 1 :], rest) for row in rows):
        if len(cells) > max(time, tag, value) and is_text(cells[tag]) and cells[tag] != header[tag]:
            name = spellings.setdefault(plain_name(cells[tag]).rstrip("."), cells[tag].strip().rstrip("."))
            readings = samples.setdefault(cells[time], (line, {}))[1]
            bad = quality is not None and quality < len(cells) and _BAD.search(str(cells[quality]))
            if readings.setdefault(name, reading := "Bad" if bad else cells[value]) != reading:
                raise DataError(
                    f"{source}, line {line}: {name[:40]!r} has two values at one time. Export one per time."
                )
    names = list(dict.fromkeys(name for _, readings in samples.values() for name in readings))
    wide = ((line, [when, *(readings.get(name, "") for name in names)]) for when, (line, readings) in samples.items())
    return iter([(head[start][0], [header[time], *names]), *wide])


def _find_tags(head: list[Row], query: Query) -> tuple[int, int] | None:
    """Return the header's row and the column of tags: one that is called so, or that holds a wanted name."""
    wanted = {str(column).casefold() for column in query.numbers}
    for index, ((_, cells), (_, below)) in enumerate(itertools.pairwise(head)):
        holding = (
            at for at, cell in enumerate(below[: len(cells)]) if is_text(cell) and cell.strip().casefold() in wanted
        )
        if (column := next(itertools.chain(_matches(_TAG, cells), holding), None)) is not None:
            return index, column
    return None


def _matches(pattern: re.Pattern[str], cells: Sequence[Any]) -> Iterator[int]:
    return (index for index, cell in enumerate(cells) if isinstance(cell, str) and pattern.fullmatch(cell.strip()))
