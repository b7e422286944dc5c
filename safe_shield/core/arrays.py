"""Checks that turn user input into arrays and numbers, and small matrix helpers."""

from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def as_array(value: Any, name: str, order: Literal["C", "F"] = "C") -> Array:
    """Return a read-only float64 copy of `value`."""
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError("it is None or complex")
        array = np.array(unmasked(value), dtype=np.float64, order=order)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None
    array.setflags(write=False)
    return array


def as_finite(value: Any, name: str, shape: tuple[int | None, ...]) -> Array:
    """Return `value` as a finite array of the given shape, where None stands for any length."""
    array = as_array(value, name)
    if array.ndim != len(shape) or any(want not in (None, got) for want, got in zip(shape, array.shape, strict=True)):
        wanted = ", ".join("any" if size is None else str(size) for size in shape)
        raise ValueError(f"{name} must have shape ({wanted}), got {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return array


def as_covariance(value: Any, name: str = "covariance") -> Array:
    """Return a symmetric positive semidefinite matrix. A number or a vector of variances stays as it is."""
    array = as_array(value, name)
    if not np.isfinite(array).all() or array.size == 0:
        raise ValueError(f"{name} must hold finite numbers, got {array.tolist()}")
    matrix = np.diag(np.atleast_1d(array)) if array.ndim < 2 else array
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix, a vector of variances or one variance, got {array.shape}")
    spread = np.sqrt(np.abs(np.diag(matrix)))
    spread[spread == 0] = spread.max() or 1.0
    correlation = matrix / np.outer(spread, spread)
    if not np.allclose(correlation, correlation.T, atol=1e-7):
        raise ValueError(f"{name} must be symmetric positive semidefinite, but it is not symmetric")
    if np.linalg.eigvalsh(correlation)[0] < -1e-9:
        lowest = np.linalg.eigvalsh(matrix)[0]
        raise ValueError(f"{name} must be positive semidefinite, but it has the eigenvalue {lowest:.3g}")
    return array


def as_probability(value: Any, name: str) -> float:
    """Return a number strictly between 0 and 1."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number between 0 and 1, got {value!r}")
    if not 0.0 < float(value) < 1.0:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value}")
    return float(value)


def as_count(value: Any, name: str, least: int = 1) -> int:
    """Return a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def as_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def matrix_root(covariance: Array) -> Array:
    """Return `L` with `L @ L.T == covariance`, accurate for singular matrices and for mixed units."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    divisor = np.where(spread > 0, spread, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    return spread[:, None] * ((vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T)


def triangular_root(rows: Array) -> Array:
    """Return an upper triangular `R` with `R.T @ R == rows.T @ rows`."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def spectral_radius(matrix: Array) -> float:
    """Return the largest modulus of an eigenvalue."""
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def unmasked(value: Any) -> Any:
    """Return a masked array with NaN for its masked entries, and anything else as it is."""
    if not isinstance(value, np.ma.MaskedArray):
        return value
    return np.ma.filled(value.astype(value.dtype if value.dtype.kind == "f" else np.float64), np.nan)
