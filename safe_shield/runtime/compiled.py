"""The compiled kernels, or None for each that could not be built. NumPy's then runs instead, for linear models."""

import importlib
import warnings
from typing import Any


def _load(package: str) -> Any:
    try:
        return importlib.import_module(f"safe_shield.runtime.{package}._kernel")
    except ImportError:
        return None


polytope, plan, nonlinear = _load("polytope"), _load("plan"), _load("nonlinear")
if None in (polytope, plan, nonlinear):
    warnings.warn(
        "safe-shield's C kernels were not built, so each step takes 10 to 300 times as long, and nonlinear models "
        "are off. Install a C compiler and install safe-shield again.",
        RuntimeWarning,
        stacklevel=2,
    )
