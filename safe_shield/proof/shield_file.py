"""The shield file: a certificate as versioned JSON with a checksum."""

import hashlib
import json
import types
import typing
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from scipy import sparse

from safe_shield.core.arrays import as_finite
from safe_shield.core.errors import DataError
from safe_shield.proof.certificate import Certificate

_FORMAT, _VERSION = "safe-shield", 1


def to_json(certificate: Certificate) -> str:
    """Return the text of a shield file. Floats are written exactly."""
    body = _encode(certificate)
    return json.dumps({"format": _FORMAT, "version": _VERSION, "checksum": _checksum(body), "certificate": body})


def from_json(text: str, name: str) -> Certificate:
    """Read the text of a shield file called `name`. The certificate is not yet rechecked."""
    try:
        document = json.loads(text)
        if not isinstance(document, dict) or document.get("format") != _FORMAT:
            raise DataError(f"{name} is not a shield file. Write one with Shield.save or `safe-shield learn`.")
        if document["version"] != _VERSION:
            raise DataError(f"{name} has format version {document['version']!r}, not {_VERSION}. Upgrade safe-shield.")
        certificate: Certificate = _decode(document["certificate"], Certificate)
        if _checksum(_encode(certificate)) != document["checksum"]:
            raise ValueError("its checksum does not match its content")
    except (AttributeError, IndexError, KeyError, OverflowError, RecursionError, TypeError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise DataError(f"{name} is damaged: {cause}. Restore it from a copy, or learn the shield again.") from None
    return certificate


def freeze(value: Any) -> None:
    """Make every array within a certificate read-only, and laid out as after loading, for equal results."""
    if isinstance(value, np.ndarray):
        value.setflags(write=False)
    elif isinstance(value, sparse.csr_array):
        value.sum_duplicates()
        freeze(value.data)
    elif is_dataclass(value):
        for each in fields(value):
            if isinstance(part := getattr(value, each.name), np.ndarray):
                object.__setattr__(value, each.name, part.copy(order="C"))
            freeze(getattr(value, each.name))


def _checksum(body: Any) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True, allow_nan=False).encode()).hexdigest()


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {"shape": list(value.shape), "values": (value.ravel() + 0.0).tolist()}
    if isinstance(value, sparse.csr_array):
        entries = value.tocoo()
        return {
            "shape": list(value.shape),
            "at": np.array(entries.coords).tolist(),
            "values": (entries.data + 0.0).tolist(),
        }
    if is_dataclass(value):
        return {"type": type(value).__name__} | {
            each.name: _encode(getattr(value, each.name)) for each in fields(value)
        }
    return [_encode(item) for item in value] if isinstance(value, tuple) else value


def _decode(value: Any, kind: Any) -> Any:
    """Rebuild a value of the annotated `kind`. The file picks among the annotated classes, and no others."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if value is None and (kind is Any or type(None) in arguments):
        return None
    if origin in (types.UnionType, typing.Union):
        named = {option.__name__: option for option in arguments if is_dataclass(option) and isinstance(option, type)}
        return _decode(value, named[value["type"]] if named else arguments[0])
    if origin is tuple:
        return tuple(_decode(item, arguments[0]) for item in value)
    if kind is sparse.csr_array:
        if max(value["shape"]) > 10**6:
            raise ValueError("P is too large")
        return sparse.csr_array((as_finite(value["values"], "P", (None,)), tuple(value["at"])), shape=value["shape"])
    if isinstance(kind, type) and is_dataclass(kind):
        if value["type"] != kind.__name__:
            raise ValueError(f"expected {kind.__name__}, got {value['type']!r}")
        hints = typing.get_type_hints(kind)
        return kind(**{each.name: _decode(value[each.name], hints[each.name]) for each in fields(kind)})
    if kind in (bool, int, float, str):
        return kind(value)
    return as_finite(value["values"], "an array", (None,)).reshape(value["shape"])
