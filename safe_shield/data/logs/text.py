"""CSV, TSV and whitespace-separated text, in any encoding."""

import codecs
import csv
import itertools
import re
import statistics
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from safe_shield.core.errors import DataError
from safe_shield.core.files import marked_encoding
from safe_shield.data.logs.cells import is_number
from safe_shield.data.logs.grid import COMMENT_MARKS, read_grid
from safe_shield.data.logs.table import Query, Table, UnknownColumnError
from safe_shield.data.logs.tags import Row

WHITESPACE = " "
_DELIMITERS = ("\t", ";", ",", "|", WHITESPACE)
# Numbers read the same in all of these, so the one in which the wanted names appear is right.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp850", "mac_roman", "cp932", "gbk", "cp949", "big5")
_HEAD_BYTES = 2**18
_SAMPLE_LINES = 600
_TOKEN = re.compile(r'"([^"]*)"|(\d+[-/.]\d+[-/.]\d+ \d+:\S+(?: [AP]M)?|\S+(?: [(\[][^)\]]*[)\]])?)')


def read_delimited(path: Path, query: Query) -> Table:
    """Read a text log."""
    first_error = None
    for encoding in _encodings(path, query.encoding):
        try:
            return _read(path, query, encoding)
        except UnknownColumnError as error:
            first_error = first_error or error
    raise first_error or DataError(f"{path} cannot be decoded.")


def _encodings(path: Path, stated: str | None) -> tuple[str, ...]:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if stated is not None:
        try:
            return (codecs.lookup(stated).name,)
        except LookupError:
            raise ValueError(f"encoding {stated!r} is unknown; try 'utf-8', 'utf-16' or 'cp1252'") from None
    if marked := marked_encoding(head):
        return (marked,)
    if head.rstrip(b"\0").count(0) > len(head) / 1000 + 4:
        raise DataError(f"{path} is not text, xlsx, Parquet, NPZ or .mat. Unpack it, or export it as one of these.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return (*_CODE_PAGES, "utf-8")
    return ("utf-8",)


def _read(path: Path, query: Query, encoding: str) -> Table:
    with path.open(encoding=encoding, errors="replace") as file:
        sample = list(itertools.islice(file, _SAMPLE_LINES))
        delimiter = query.delimiter or _sniff(sample)
        rows = _split(itertools.chain(sample, file), delimiter, str(path))
        return read_grid(rows, query, str(path), comma_is_usual=delimiter == ";", aligned=delimiter != WHITESPACE)


def _sniff(sample: list[str]) -> str:
    """Return the delimiter that leaves the most numbers, in rows of the most even width."""
    lines = [line for line in sample if line.strip() and not line.lstrip().startswith(COMMENT_MARKS)][-60:]

    def merit(delimiter: str) -> float:
        try:
            rows = [cells for line in lines for _, cells in _split([line], delimiter, "")]
        except DataError:
            return -1.0
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        numbers, cells = (sum(map(is_number, itertools.chain(*rows))), sum(map(len, rows)))
        # Splitting at spaces can find numbers inside text, so a real delimiter that is there wins.
        return (
            0.0
            if width < 2 or not numbers
            else count / len(rows) + numbers / cells - (0.45 if delimiter == WHITESPACE else 0.0)
        )

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS}
    return next((each for each in ("\t", ";") if merits[each] > 1), max(merits, key=merits.__getitem__))


def _split(lines: Iterable[str], delimiter: str, source: str) -> Iterator[Row]:
    if delimiter == WHITESPACE:
        lines = iter(lines)
        sample = list(itertools.islice(lines, _SAMPLE_LINES))
        width = statistics.mode([len(_words(line, 0)) for line in reversed(sample) if line.strip()] or [0])
        for number, line in enumerate(itertools.chain(sample, lines), 1):
            yield number, _words(line, width)
        return
    # A stray quote in a comment would swallow the lines after it, and some loggers pad the end of a file.
    clean = (line.replace('"', "") if line[:1] in "#%" else line.rstrip("\0\x1a") for line in lines)
    reader = csv.reader(clean, delimiter=delimiter, skipinitialspace=True)
    try:
        previous = 0
        for cells in reader:
            if reader.line_num > previous + 1 and any(cell.count(delimiter) > len(cells) for cell in cells):
                raise csv.Error(f"a quote on line {previous + 1} is not closed")
            previous = reader.line_num
            yield previous, cells
    except csv.Error as error:
        raise DataError(f"{source}, line {reader.line_num}: {error}. Check the file for stray quotes.") from None


def _words(line: str, width: int) -> list[str]:
    """Split at whitespace, keeping quoted names, units in brackets and dates with their times together."""
    text = line.strip()
    if not text or (text.lstrip("-+")[:1].isdigit() and ":" not in text and '"' not in text):
        return text.split()
    mark = next((mark for mark in COMMENT_MARKS if text.startswith(mark)), "")
    text = text[len(mark) :].strip()
    words = [quoted or bare for quoted, bare in _TOKEN.findall(text)] or [""]
    # A header whose names hold single spaces keeps its columns further apart.
    if len(words) != width and len(spaced := re.split(r"\s{2,}|\t", text)) == width:
        words = spaced
    return [f"{mark} {words[0]}" if mark else words[0], *words[1:]]
