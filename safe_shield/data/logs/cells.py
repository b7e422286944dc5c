"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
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
_SWITCHES = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "on": 1.0, "off": 0.0}
_SPREADSHEET_ERROR = re.compile(r"#[a-z/0]+[!?]?")
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)(?<![.,]{2})([ed][-+]?\d+)?", re.IGNORECASE)
_GROUPING = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(\D|$))")
# A lone separator before three digits could be either a decimal mark or a thousands mark.
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def _tidy(cell: str) -> str:
    return _GROUPING.sub("", unicodedata.normalize("NFKC", cell).strip().lstrip("'").replace("\u2212", "-"))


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
        or is_number(word)
        or _SPREADSHEET_ERROR.fullmatch(word)
        or word.lstrip("+-") == "inf"
    )


class NumberReader:
    """Converts the cells of one file, holding all of them to one decimal mark."""

    def __init__(self, source: str, decimal: str | None, comma_is_usual: bool) -> None:
        self._source, self._decimal, self._stated, self._comma_is_usual = (
            source,
            decimal,
            decimal is not None,
            comma_is_usual,
        )

    def settle(self, columns: Sequence[Sequence[Any]]) -> None:
        """Fix the decimal mark from the first number that can be read in only one way."""
        if self._decimal is not None:
            return
        for cell in (cell for row in zip(*columns, strict=True) for cell in row if isinstance(cell, str)):
            if ("." in cell or "," in cell) and is_number(cell) and not _EITHER.fullmatch(text := _tidy(cell)):
                last = text[max(text.rfind("."), text.rfind(","))]
                self._decimal = last if text.count(last) == 1 else ".,".replace(last, "")
                return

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
