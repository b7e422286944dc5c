"""How each kind of value is written in a shield file, and read back without running anything from it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from safe_shield.core.arrays import as_finite

_LARGEST_SPARSE_SIDE = 10**6
_REQUIRED = object()


class Codec(Protocol):
    """Turns one kind of value into JSON and back."""

    def write(self, value: Any) -> Any: ...
    def read(self, stored: Any) -> Any: ...


@dataclass(frozen=True)
class _Plain:
    kind: Callable[[Any], Any]

    def write(self, value: Any) -> Any:
        return self.kind(value)

    read = write


class _Dense:
    def write(self, value: Any) -> Any:
        return {"shape": list(value.shape), "values": (value.ravel() + 0.0).tolist()}

    def read(self, stored: Any) -> Any:
        return as_finite(stored["values"], "an array", (None,)).reshape(stored["shape"])


class _Single(_Dense):
    """An array in single precision, written with no more digits than that holds."""

    def write(self, value: Any) -> Any:
        return {"shape": list(value.shape), "values": [float(each) + 0.0 for each in value.ravel().astype(str)]}

    def read(self, stored: Any) -> Any:
        with np.errstate(over="ignore"):
            return super().read(stored).astype(np.float32)


class _Sparse:
    def write(self, value: Any) -> Any:
        entries = value.tocoo()
        places, values = np.array(entries.coords).tolist(), (entries.data + 0.0).tolist()
        return {"shape": list(value.shape), "at": places, "values": values}

    def read(self, stored: Any) -> Any:
        if max(stored["shape"]) > _LARGEST_SPARSE_SIDE:
            raise ValueError("a sparse matrix is too large")
        values = as_finite(stored["values"], "a sparse matrix", (None,))
        return sparse.csr_array((values, tuple(stored["at"])), shape=stored["shape"])


FLAG, WHOLE, NUMBER, TEXT, ARRAY, SPARSE = _Plain(bool), _Plain(int), _Plain(float), _Plain(str), _Dense(), _Sparse()
SINGLE = _Single()


@dataclass(frozen=True)
class OrNull:
    """A value, or null."""

    inner: Codec

    def write(self, value: Any) -> Any:
        return None if value is None else self.inner.write(value)

    def read(self, stored: Any) -> Any:
        return None if stored is None else self.inner.read(stored)


@dataclass(frozen=True)
class ListOf:
    """A tuple, written as a list."""

    inner: Codec

    def write(self, value: Any) -> Any:
        return [self.inner.write(item) for item in value]

    def read(self, stored: Any) -> Any:
        return tuple(self.inner.read(item) for item in stored)


@dataclass(frozen=True)
class Key:
    """One entry of a record: its `name` in the file, and the `attribute` that holds it if that has another name.

    A key with a `default` is left out where it has that value, so files from before it was added still open.
    """

    name: str
    codec: Codec
    attribute: str = ""
    default: Any = _REQUIRED

    def is_default(self, value: Any) -> bool:
        """Say whether the key can be left out."""
        return type(value) is type(self.default) and value == self.default


class Record:
    """An instance of `kind`, written as an object with its keys and with `"type": tag`."""

    def __init__(self, tag: str, kind: type, *keys: Key) -> None:
        self.tag, self.kind, self.keys = tag, kind, keys

    def write(self, value: Any) -> Any:
        parts = ((key, getattr(value, key.attribute or key.name)) for key in self.keys)
        return {"type": self.tag} | {key.name: key.codec.write(part) for key, part in parts if not key.is_default(part)}

    def read(self, stored: Any) -> Any:
        if stored["type"] != self.tag:
            raise ValueError(f"expected {self.tag}, got {stored['type']!r}")
        parts = {}
        for key in self.keys:
            left_out = key.default is not _REQUIRED and key.name not in stored
            parts[key.attribute or key.name] = key.default if left_out else key.codec.read(stored[key.name])
        return self.kind(**parts)


class OneOf:
    """One of several records. The file picks among these, and no others."""

    def __init__(self, *records: Record) -> None:
        self.records = records

    def write(self, value: Any) -> Any:
        return next(record for record in self.records if isinstance(value, record.kind)).write(value)

    def read(self, stored: Any) -> Any:
        return {record.tag: record for record in self.records}[stored["type"]].read(stored)
