"""The compiled kernels, or None for each that could not be built. NumPy's then runs instead, if there is one."""

import importlib
import warnings
from typing import Any


def _load(module: str) -> Any:
    try:
        return importlib.import_module(f"safe_shield.runtime.{module}")
    except ImportError:
        return None


polytope, plan, nonlinear, critic = map(
    _load, ("polytope._kernel", "plan._linear", "plan._nonlinear", "critic._kernel")
)
if None in (polytope, plan, nonlinear, critic):
    warnings.warn(
        "safe-shield's C kernels were not built, so each step takes 10 to 300 times as long, and nonlinear models "
        "are off. Install a C compiler and install safe-shield again.",
        RuntimeWarning,
        stacklevel=2,
    )
