"""Workbooks, Parquet and NPZ files. Their libraries load on first use, and none of them unpickles."""

import re
import warnings
import zipfile
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import DataError
from safe_shield.core.files import check_file
from safe_shield.core.limits import MAX_LOG_BYTES, MAX_WORKBOOK_BYTES
from safe_shield.data.logs.cells import NumberReader
from safe_shield.data.logs.grid import read_grid
from safe_shield.data.logs.table import Column, Query, Table, UnknownColumnError, as_numbers, find_column

_COMPONENT = re.compile(r"(.+)\[(\d+)\]\s*")


def archive_names(path: Path) -> list[str]:
    """List a zip file, unless it unpacks past the limit."""
    with zipfile.ZipFile(path) as archive:
        check_unpacked(path, sum(entry.file_size for entry in archive.infolist()))
        return archive.namelist()


def check_unpacked(path: Path, size: int) -> None:
    """Refuse a file whose content is past the limit."""
    if size > MAX_LOG_BYTES:
        raise DataError(f"{path} unpacks to {size / 2**20:,.0f} MiB, past the limit of {MAX_LOG_BYTES // 2**20:,} MiB.")


def read_workbook(path: Path, query: Query) -> Table:
    """Read the stated sheet, or the only one that has the columns."""
    with check_file(path, MAX_WORKBOOK_BYTES).open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl remarks on styles that it skips.
        sheets = import_module("openpyxl").load_workbook(file, read_only=True, data_only=True).worksheets
        titles = [sheet.title for sheet in sheets]
        if query.sheet is not None and query.sheet not in titles:
            raise DataError(f"{path} has no sheet {query.sheet!r}. Its sheets are: {', '.join(map(repr, titles))}.")
        tables, errors = {}, []
        for sheet in (sheet for sheet in sheets if query.sheet in (None, sheet.title)):
            sheet.reset_dimensions()
            try:
                tables[sheet.title] = read_grid(
                    enumerate(sheet.iter_rows(values_only=True), 1), query, f"{path}, sheet {sheet.title!r},"
                )
            except UnknownColumnError as error:
                errors.append(str(error))
    if len(tables) > 1:
        raise DataError(f"{path} has these columns on the sheets {list(tables)}. Pick one with sheet= (--sheet).")
    if not tables:
        raise UnknownColumnError("\n".join(errors))
    return next(iter(tables.values()))


def parquet_parts(folder: Path) -> list[Path]:
    """List the Parquet files in a folder and below, with numbers in their names in order."""
    found = [path for path in folder.rglob("*") if path.suffix in (".parquet", ".pq") and path.name[0] not in "._"]
    return sorted(found, key=lambda path: re.sub(r"\d+", lambda number: number[0].zfill(20), str(path)))


def read_parquet(path: Path, query: Query) -> Table:
    """Read only the columns that are asked for, of a file or a folder. A column of lists stands for a matrix."""
    arrow, parquet, rows = import_module("pyarrow"), import_module("pyarrow.parquet"), 0
    parts: list[dict[Column, Any]] = []
    for part in parquet_parts(path) if path.is_dir() else [path]:
        with parquet.ParquetFile(part) as file:
            header = file.schema_arrow.names
            query = query if parts else query.with_plain_time(header, (), str(path))
            check_unpacked(path, 8 * (rows := rows + file.metadata.num_rows) * len(query.columns))
            wanted = {column: _split_component(column, header) for column in query.columns}
            found = {column: find_column(whole, header, str(part)) for column, (whole, _) in wanted.items()}
            parts.append({column: file.read([header[position]]).column(0) for column, (position, _) in found.items()})
    table = Table(time=query.time)
    for column, (_, name) in found.items():
        chunks = [_without_categories(each[column]) for each in parts]
        data = arrow.chunked_array([chunk for each in chunks for chunk in each.chunks], chunks[0].type)
        values = data.to_numpy()
        if values.dtype == object and column in query.numbers:
            values = _from_objects(data.to_pylist(), name, str(path), query.decimal)
        name, values = _component(name, values, wanted[column][1], str(path))
        table.add(column, name, as_numbers(values, name, str(path)) if column in query.numbers else values)
    return table


def _without_categories(data: Any) -> Any:
    """Left as categories, a null would turn into one of them."""
    return data.cast(data.type.value_type) if import_module("pyarrow").types.is_dictionary(data.type) else data


def _from_objects(cells: list[Any], name: str, source: str, decimal: str | None) -> Array:
    width = next((len(cell) for cell in cells if isinstance(cell, list)), None)
    if width is not None:
        return np.array([[None] * width if cell is None else cell for cell in cells], dtype=np.float64)
    reader, texts = NumberReader(source, decimal, False), ["" if cell is None else str(cell) for cell in cells]
    reader.settle([texts])
    return reader.convert(texts, name, range(1, len(texts) + 1))


def read_npz(path: Path, query: Query) -> Table:
    """Read named arrays."""
    with np.load(path, allow_pickle=False) as file:
        return from_arrays(file, query, str(path))


def from_arrays(variables: Mapping[str, Any], query: Query, source: str) -> Table:
    """Pick vectors and matrices, whose longer side is time. `y[1]` picks one signal of `y`, counting from 0."""
    header = list(variables)
    query = query if len(header) == 1 else query.with_plain_time(header, (), source)
    table = Table(time=query.time)
    for column in query.columns:
        variable, component = _split_component(column, header)
        position, name = find_column(variable, header, source)
        values = np.atleast_1d(np.squeeze(variables[header[position]]))
        if values.ndim > 2 or (values.ndim == 2 and values.shape[0] == values.shape[1]):
            raise DataError(f"{source}: {name} has shape {values.shape}, so it is not clear which axis is time.")
        values = values.reshape(len(values), -1) if len(values) == max(values.shape) else values.T
        name, values = _component(name, values, component, source)
        table.add(column, name, as_numbers(values, name, source) if column in query.numbers else values)
    return table


def _component(name: str, values: Array, index: int | None, source: str) -> tuple[str, Array]:
    """Return the name and the values of one signal of a matrix, or for None those of the whole."""
    if index is None:
        return name, values
    if index >= (values := values.reshape(len(values), -1)).shape[1]:
        raise DataError(f"{source}: {name} has {values.shape[1]} signals, counted from 0, so no {name}[{index}].")
    return f"{name}[{index}]", values[:, index]


def _split_component(column: Column, header: list[str]) -> tuple[Column, int | None]:
    """Split `y[1]`. In a file with a single matrix, a position picks one of its signals."""
    if isinstance(column, str) and column not in header and (match := _COMPONENT.fullmatch(column)):
        return match[1], int(match[2])
    if len(header) == 1 and str(column).isdigit():
        return header[0], int(column)
    return column, None
