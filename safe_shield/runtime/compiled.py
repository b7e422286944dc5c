"""The compiled kernels, or None for each that could not be built. NumPy's then runs instead."""

import importlib
from typing import Any


def _load(package: str) -> Any:
    try:
        return importlib.import_module(f"safe_shield.runtime.{package}._kernel")
    except ImportError:
        return None


polytope, plan = _load("polytope"), _load("plan")
