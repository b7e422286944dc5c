"""Picks the compiled kernel where it was built, and NumPy's otherwise."""

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any

from safe_shield.runtime import numpy_kernel
from safe_shield.runtime.tables import Tables

try:
    compiled: Any = importlib.import_module("safe_shield.runtime._kernel")
except ImportError:
    compiled = None


def bind(tables: Tables) -> tuple[Callable[..., int], Callable[..., int]]:
    """Return `blend` and `watch` for these tables."""
    module, first = (numpy_kernel, tables) if compiled is None else (compiled, tables.packed)
    return partial(module.blend, first), partial(module.watch, first)
