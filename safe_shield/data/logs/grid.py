"""From rows of cells, in a text file or a sheet, to a table: titles, headers, units, comments and footers."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import DataError
from safe_shield.core.progress import progress
from safe_shield.data.logs.cells import NumberReader, is_number, is_text
from safe_shield.data.logs.table import Column, Query, Table, UnknownColumnError, find_column
from safe_shield.data.logs.tags import Row, pivot

COMMENT_MARKS = ("#", "%", "//")
_HEAD_ROWS = 500
_CHUNK_ROWS = 500
_SUMMARY = re.compile(r"\s*(grand )?(totals?|sum|subtotal|average|mean|min|max|count)\b[\s:]*", re.IGNORECASE)


def read_grid(
    rows: Iterator[Row], query: Query, source: str, *, comma_is_usual: bool = False, aligned: bool = True
) -> Table:
    """Read the columns of `query`. If cells are not `aligned` with columns, a short row is missing altogether."""
    head = list(itertools.islice((row for row in rows if not _is_blank(row[1])), _HEAD_ROWS))
    try:
        start, header, found = _find_header(head, query, source)
    except UnknownColumnError:
        if (wide := pivot(head, rows, query, source)) is None:
            raise
        head, rows = list(itertools.islice(wide, _HEAD_ROWS)), wide
        query = query if query.time is None else replace(query, time=str(head[0][1][0]))
        start, header, found = _find_header(head, query, source)
    first = head[min(start, len(head) - 1)][1]
    query = query.with_plain_time(header, first, source)
    found = {column: found.get(column) or find_column(column, header, source) for column in query.columns}
    body = _Body(header, found, query, source, NumberReader(source, query.decimal, comma_is_usual, first), aligned)
    remaining = iter(progress(itertools.chain(head[start:], rows), "reading", " rows"))
    while chunk := list(itertools.islice(remaining, _CHUNK_ROWS)):
        body.take(chunk)
    return body.table()


def _is_blank(cells: Sequence[Any]) -> bool:
    return all(cell is None or (isinstance(cell, str) and not cell.strip()) for cell in cells)


def _is_comment(cells: Sequence[Any]) -> bool:
    first = cells[0]
    return (
        isinstance(first, str) and first.lstrip().startswith(COMMENT_MARKS) and (is_text(first) or first.strip() == "#")
    )


def _labels(cells: Sequence[Any]) -> list[str]:
    """Return a row as a header. NumPy writes its header as a comment."""
    names = ["" if cell is None else str(cell) for cell in cells]
    return [names[0].lstrip("#%/ \ufeff"), *names[1:]]


def _find_header(head: list[Row], query: Query, source: str) -> tuple[int, list[str], dict[Column, tuple[int, str]]]:
    """Return the index of the first data row, the header, and the position and label of each column."""
    counts = [0 if _is_comment(cells) else sum(map(is_number, cells)) for _, cells in head]
    if not any(counts):
        raise UnknownColumnError(f"{source} holds no rows of numbers. Check that it is the log, and its delimiter.")
    usual = int(np.median([count for count in counts if count]))
    first = next(index for index, count in enumerate(counts) if count >= usual)
    # Above the first full row of numbers, the header is the earliest of the rows with the most words.
    words = [sum(map(is_text, _labels(cells))) - 0.5 * _is_comment(cells) for _, cells in head[:first]]
    by_name = any(
        isinstance(column, str) and not column.removeprefix("column").strip(" -").isdigit() for column in query.columns
    )
    likely = [
        index for index in np.argsort(np.negative(words), kind="stable") if by_name or words[index] >= usual - 0.5
    ]
    options = [(index + 1, _labels(head[index][1])) for index in likely] or [(0, [""] * len(head[first][1]))]
    for start, header in options:
        try:
            found = {column: find_column(column, header, source) for column in query.columns}
        except UnknownColumnError:
            continue
        wanted = [found[column][0] for column in query.numbers]
        while start < first and not _starts_data(head[start][1], wanted):
            start += 1
        return start, header, found
    return 0, options[0][1], {column: find_column(column, options[0][1], source) for column in query.columns}


def _starts_data(cells: Sequence[Any], wanted: list[int]) -> bool:
    """Tell a first sample with gaps from a title or a row of units."""
    picked = [cells[position] for position in wanted if position < len(cells)]
    return not _is_comment(cells) and sum(map(is_number, picked)) > sum(map(is_text, picked)) - (
        len(picked) == 2 and sum(map(is_number, cells)) > 1
    )


class _Body:
    """Collects the data rows, chunk by chunk."""

    def __init__(
        self,
        header: list[str],
        found: dict[Column, tuple[int, str]],
        query: Query,
        source: str,
        numbers: NumberReader,
        aligned: bool,
    ) -> None:
        self._header, self._found, self._query, self._source = header, found, query, source
        self._numbers, self._aligned = numbers, aligned
        self._parts: dict[Column, list[Array]] = {column: [] for column in found}
        self._lines: list[Array] = []
        self._textual = {query.episode} - {*query.numbers}

    def take(self, chunk: list[Row]) -> None:
        width, rows, lines = len(self._header), [], []
        for line, cells in chunk:
            # A full row that starts with a digit needs no closer look.
            if len(cells) != width or not (isinstance(cells[0], str) and cells[0].lstrip(" -")[:1].isdigit()):
                if (tidied := self._tidy(cells, line)) is None:
                    continue
                cells = tidied
            rows.append(cells)
            lines.append(line)
        if not rows:
            return
        columns = {column: [cells[position] for cells in rows] for column, (position, _) in self._found.items()}
        time = self._query.time
        if not self._lines and time is not None and time not in self._query.numbers:
            clocks = sum(
                is_text(cell) or hasattr(cell, "isoformat") or hasattr(cell, "total_seconds")
                for cell in columns[time][:50]
            )
            self._textual |= {time} if clocks > sum(map(is_number, columns[time][:50])) else set()
        self._numbers.settle([cells for column, cells in columns.items() if column not in self._textual])
        for column, cells in columns.items():
            textual = column in self._textual
            self._parts[column].append(
                np.array(cells, dtype=object)
                if textual
                else self._numbers.convert(cells, self._found[column][1], lines)
            )
        self._lines.append(np.array(lines))

    def _tidy(self, cells: Sequence[Any], line: int) -> Sequence[Any] | None:
        """Return a row at the header's width: emptied if it is no sample, or None if it is not even a break."""
        width = len(self._header)
        if _is_blank(cells) or _is_comment(cells):
            return None
        extra = cells[width:]
        if not _is_blank(extra) and not _is_comment(extra):
            raise DataError(
                f"{self._source}, line {line}, has {len(cells)} cells where the header has {width}. A delimiter within "
                "a value, such as a decimal comma, does this: quote such values, or save with another delimiter."
            )
        remark = is_text(cells[0]) and (
            _SUMMARY.fullmatch(cells[0]) or _is_blank(cells[1:]) or _labels(cells) == self._header
        )
        if remark or (len(cells) < width and not self._aligned):
            return [""] * width
        return [*cells[:width], *[""] * (width - len(cells))]

    def table(self) -> Table:
        if not self._lines:
            raise DataError(f"{self._source} has a header but no samples.")
        table = Table(lines=np.concatenate(self._lines), time=self._query.time, notes=self._numbers.remarks())
        for column, parts in self._parts.items():
            table.add(column, self._found[column][1], np.concatenate(parts))
        return table
