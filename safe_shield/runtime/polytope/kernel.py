"""Picks the compiled kernel where it was built, and NumPy's otherwise."""

from collections.abc import Callable
from functools import partial

from safe_shield.runtime import compiled
from safe_shield.runtime.polytope import numpy_kernel
from safe_shield.runtime.polytope.tables import Tables


def bind(tables: Tables) -> tuple[Callable[..., int], Callable[..., int]]:
    """Return `blend` and `watch` for these tables."""
    module, first = (numpy_kernel, tables) if compiled.polytope is None else (compiled.polytope, tables.packed)
    return partial(module.blend, first), partial(module.watch, first)
