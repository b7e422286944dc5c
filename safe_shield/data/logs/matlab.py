"""MATLAB and HDF5 files, Simulink's structures with time, and the results of Dymola and OpenModelica."""

from collections.abc import Iterator, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.data.logs.binary import check_unpacked, from_arrays
from safe_shield.data.logs.table import Query, Table

HDF5_MARK = b"\x89HDF\r\n\x1a\n"


def read_mat(path: Path, query: Query) -> Table:
    """Read MATLAB variables. The fields of a struct are named `struct.field`."""
    io = import_module("scipy.io")
    if io.matlab.matfile_version(str(path), appendmat=False)[0] == 2:
        return read_hdf5(path, query)
    contents = io.whosmat(path)
    check_unpacked(path, 8 * sum(int(np.prod(shape, dtype=float)) for _, shape, _ in contents))
    if {"Aclass", "name", "dataInfo", "data_2"} <= {name for name, _, _ in contents}:
        return from_arrays(_ModelicaResult(io.loadmat(path, chars_as_strings=False)), query, str(path))
    return from_arrays(dict(_flatten(io.loadmat(path, simplify_cells=True), "")), query, str(path))


def read_hdf5(path: Path, query: Query) -> Table:
    """Read the numeric data sets that the file itself holds, named `group.name`. Links are not followed."""
    h5py, found = import_module("h5py"), {}

    def note(name: str, item: Any) -> None:
        own = isinstance(item, h5py.Dataset) and not (item.is_virtual or item.external)
        if own and item.dtype.kind in "fiub" and not name.startswith("#"):
            found[name.replace("/", ".")] = item

    with h5py.File(path, "r") as file:
        file.visititems(note)
        check_unpacked(path, 8 * sum(item.size or 0 for item in found.values()))
        return from_arrays(found, query, str(path))


def _flatten(variables: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if name == "signals" and "time" in variables:
            yield from _simulink_signals(value if isinstance(value, list) else [value], prefix)
        elif isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{name}.")
        elif not name.startswith("__"):
            yield prefix + name, value


def _simulink_signals(signals: list[Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """Name each signal by its label, and also as MATLAB does, counting from 1."""
    for number, signal in enumerate(signals, 1):
        if not isinstance(signal, Mapping):
            yield f"{prefix}signals", signal
            continue
        yield from _flatten(signal, f"{prefix}signals." if len(signals) == 1 else f"{prefix}signals({number}).")
        if isinstance(label := signal.get("label"), str) and label and "values" in signal:
            yield prefix + label, signal["values"]


class _ModelicaResult(Mapping[str, Array]):
    """The variables of a result file by their model names. Of the rows at an event, the last one counts."""

    def __init__(self, matrices: Mapping[str, Array]) -> None:
        transposed = "binTrans" in "".join(matrices["Aclass"].ravel())
        names, places, rows = (
            matrices[key].T if transposed else matrices[key] for key in ("name", "dataInfo", "data_2")
        )
        self._rows = rows[np.append(np.diff(rows[:, 0]) != 0, True)]
        # Matrix 1 holds the parameters. A negative column stands for the negative of that column.
        self._columns = {
            "".join(name).strip("\0 "): int(place[1])
            for name, place in zip(names, places, strict=True)
            if place[0] != 1
        }

    def __getitem__(self, name: str) -> Array:
        return np.sign(self._columns[name]) * self._rows[:, abs(self._columns[name]) - 1]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)
