"""The shield file: a certificate as versioned JSON with a checksum."""

import hashlib
import json
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from scipy import sparse

from safe_shield.core.errors import DataError
from safe_shield.proof.critic.certificate import CriticCertificate
from safe_shield.proof.file_layout import ADDED_IN, CERTIFICATE
from safe_shield.proof.plan.certificate import PlanCertificate
from safe_shield.proof.polytope.certificate import Certificate

_FORMAT, _VERSION = "safe-shield", 4
ModelCertificate = Certificate | PlanCertificate
AnyCertificate = ModelCertificate | CriticCertificate


def to_json(certificate: AnyCertificate) -> str:
    """Return the text of a shield file. Floats are written exactly, and the version is the lowest that holds it."""
    body = CERTIFICATE.write(certificate)
    version = _lowest_version(body)
    return json.dumps({"format": _FORMAT, "version": version, "checksum": _checksum(body), "certificate": body})


def from_json(text: str, name: str) -> AnyCertificate:
    """Read the text of a shield file called `name`. The certificate is not yet rechecked."""
    try:
        document = json.loads(text)
        if not isinstance(document, dict) or document.get("format") != _FORMAT:
            raise DataError(f"{name} is not a shield file. Write one with Shield.save or `safe-shield learn`.")
        if document["version"] not in range(1, _VERSION + 1):
            raise DataError(f"{name} has format version {document['version']!r}, past {_VERSION}. Upgrade safe-shield.")
        certificate: AnyCertificate = CERTIFICATE.read(document["certificate"])
        if _checksum(CERTIFICATE.write(certificate)) != document["checksum"]:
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


def _lowest_version(stored: Any) -> int:
    if not isinstance(stored, dict) or "type" not in stored:
        return 1
    return max(*(ADDED_IN.get(name, 1) for name in (stored["type"], *stored)), *map(_lowest_version, stored.values()))


def _checksum(body: Any) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True, allow_nan=False).encode()).hexdigest()
