"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import DataError

_MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "-nan",
    "null",
    "none",
    "nil",
    "missing",
    "-",
    "--",
    "\u2014",
    "?",
    ".",
    "<na>",
}
# What historians and OPC servers write where they have no reading.
_STATUS = re.compile(
    r"bad[ _a-z]*|(i/o )?timeout|(comm|calc|unit) ?fail(ed|ure)?|fail(ed)?|error|shutdown|intf shut|scan off|"
    r"no (data|result|sample)|pt created|configure|(over|under) ?range|out of serv(ice)?|not connect(ed)?|"
    r"invalid( data)?|uncertain|questionable|offline|arc off-line"
)
_LISTED, _LONGEST_STATUS = 5, 40
_DOTTED_DATE = re.compile(r"\s*\d\d?\.\d\d?\.\d{4}")
_SWITCHES = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "on": 1.0, "off": 0.0}
_SPREADSHEET_ERROR = re.compile(r"#[a-z/0]+[!?]?")
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)(?<![.,]{2})([ed][-+]?\d+)?", re.IGNORECASE)
_GROUPING = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(\D|$))")
# A lone separator before three digits could be either a decimal mark or a thousands mark.
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def _tidy(cell: str) -> str:
    return (
        _GROUPING.sub("", unicodedata.normalize("NFKC", cell).strip().lstrip("'").replace("\u2212", "-"))
        .removesuffix("%")
        .rstrip()
    )


def _is_status(word: str) -> bool:
    return len(word) < _LONGEST_STATUS and _STATUS.fullmatch(word) is not None


def is_number(cell: Any) -> bool:
    """Say whether a cell holds a number under some convention."""
    if not isinstance(cell, str):
        return isinstance(cell, int | float)
    text = _tidy(cell)
    return _NUMBER.fullmatch(text) is not None and (text.count(".") < 2 or re.search(r"\.\d{3}\.", text) is not None)


def is_text(cell: Any) -> bool:
    """Say whether a cell holds words, as opposed to a number, a missing value or a switch."""
    if not isinstance(cell, str):
        return False
    word = cell.strip().lower()
    return not (
        word in _MISSING
        or word in _SWITCHES
        or _is_status(word)
        or is_number(word)
        or _SPREADSHEET_ERROR.fullmatch(word)
        or word.lstrip("+-") == "inf"
    )


class NumberReader:
    """Converts the cells of one file, holding all of them to one decimal mark."""

    def __init__(self, source: str, decimal: str | None, comma_is_usual: bool, first_row: Sequence[Any] = ()) -> None:
        self._source, self._decimal, self._stated = source, decimal, decimal is not None
        self._comma_is_usual, self._statuses = comma_is_usual, Counter[str]()
        # A number such as 1.400 that has been read as a decimal, and whether anything speaks for a thousands mark.
        self._doubtful: str | None = None
        self._grouping = comma_is_usual and any(_DOTTED_DATE.match(str(cell)) for cell in first_row)

    def remarks(self) -> list[str]:
        """Return what the user should know, once all cells are converted.

        Raises:
            DataError: if the points in the numbers are more likely thousands marks.
        """
        found = []
        if self._decimal is None and self._doubtful is not None and (self._grouping or self._comma_is_usual):
            text = (
                f"{self._source}: the point in {self._doubtful!r} may be a thousands mark. Pass decimal=',' "
                "(--decimal) if it is, or decimal='.' if it is not."
            )
            if self._grouping:
                raise DataError(text)
            found.append(f"{text} It was read as a decimal point.")
        if self._statuses:
            words = ", ".join(f"{word!r} ({count:,})" for word, count in self._statuses.most_common(_LISTED))
            found.append(f"{self._source}: status words were read as missing values: {words}.")
        return found

    def settle(self, columns: Sequence[Sequence[Any]]) -> None:
        """Fix the decimal mark from the first number that can be read in only one way."""
        if self._decimal is not None:
            return
        for cell in (cell for row in zip(*columns, strict=True) for cell in row if isinstance(cell, str)):
            if ("." in cell or "," in cell) and is_number(cell) and not _EITHER.fullmatch(text := _tidy(cell)):
                last = text[max(text.rfind("."), text.rfind(","))]
                self._decimal = last if text.count(last) == 1 else ".,".replace(last, "")
                return
        for cells in columns:
            texts = [cell.strip() for cell in cells if isinstance(cell, str)]
            if dotted := next((text for text in texts if "." in text and _EITHER.fullmatch(text)), None):
                self._doubtful = self._doubtful or dotted
                self._grouping |= any(len(text) == 3 and text.isdigit() for text in texts)

    def convert(self, cells: Sequence[Any], name: str, lines: Sequence[int]) -> Array:
        """Return floats, with NaN for missing values."""
        try:
            if self._decimal != ",":
                return np.array(cells, dtype=np.float64)
            if "." not in (joined := "\0".join(cells)):
                return np.array(joined.replace(",", ".").split("\0"), dtype=np.float64).reshape(len(cells))
        except (TypeError, ValueError):
            pass
        return np.array([self._one(cell, name, line) for cell, line in zip(cells, lines, strict=True)])

    def _one(self, cell: Any, name: str, line: int) -> float:
        if cell is None or isinstance(cell, int | float):
            return np.nan if cell is None else float(cell)
        if self._decimal != "," and isinstance(cell, str):
            try:
                return float(cell)
            except ValueError:
                pass
        where, text = f"{self._source}, line {line}, column {name!r}: {str(cell)[:40]!r}", _tidy(str(cell)).lower()
        if not isinstance(cell, str) or is_text(cell):
            raise DataError(f"{where} is not a number. Correct it, or empty the cell to mark it as missing.")
        if not is_number(text):
            self._statuses.update([cell.strip()] * _is_status(text))
            return _SWITCHES.get(text, np.nan)
        if self._decimal is None and "," in text and self._comma_is_usual:
            self._decimal = ","
        decimal = self._decimal or "."
        other = ".,".replace(decimal, "")
        grouped = re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(\{other}\d{{2,3}})*\{other}\d{{3}}(\{decimal}\d*)?", text)
        unsure = _EITHER.fullmatch(text) and not self._stated and (self._decimal is None or other == ".")
        if text.count(decimal) > 1 or (other in text and (unsure or not grouped)):
            raise DataError(
                f"{where} is ambiguous, or its decimal mark differs from the rest of the file. "
                "Pass decimal='.' or decimal=',' (--decimal), or save the file with one decimal mark."
            )
        return float(text.replace(other, "").replace(decimal, ".").replace("d", "e"))
