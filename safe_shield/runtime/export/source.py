"""What a kind of shield hands to the export."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import InfeasibleError
from safe_shield.core.limits import FLOAT32_ROUNDING

# A sine or an exponential counts as so many multiply-adds.
FUNCTION = 40


@dataclass(frozen=True, eq=False)
class Source:
    """The C of one shield, apart from its interface.

    Attributes:
        headers, step: paths within `runtime`: the kernel, and what calls it. `definitions` go between them.
        arrays: each becomes `shield_<name>`, of `int`, `float` or `real` as its type is integer, float32 or float64.
        constants: each becomes `SHIELD_<NAME>`.
        kept, work: the lengths of one plant's memory and of the work space.
        multiply_adds: a bound for one step, with every loop run to its end.
        engine: does in Python what this C does.
        plant: takes a guard of that engine and its actions, and returns what its model expects to be measured.
        disturbances: where those rest.
        instructions_per_multiply_add: on a Cortex-M4F, as `benchmarks.cost.board` counts them, with a margin.
    """

    headers: tuple[str, ...]
    step: str
    arrays: dict[str, Array]
    kept: int
    work: int
    multiply_adds: int
    engine: Any
    plant: Callable[[Any, Array], Array]
    definitions: str = ""
    constants: dict[str, int] = field(default_factory=dict)
    disturbances: Array = field(default_factory=lambda: np.zeros(0))
    instructions_per_multiply_add: float = 4.5


def rounded_inward(low: Array, high: Array) -> tuple[Array, Array]:
    """Return the widest bounds of single precision within these. A pinned value goes to the nearest."""
    ends = []
    for end, inward in ((low, np.inf), (high, -np.inf)):
        near = end.astype(np.float32)
        outside = (near < end if inward > 0 else near > end) & (low < high)
        ends.append(np.where(outside, np.nextafter(near, np.float32(inward)), near).astype(np.float64))
    return ends[0], ends[1]


def reading_errors(zero: Array, unit: Array, largest: Array) -> Array:
    """Bound what single precision does to scaled values of at most this size: to the reading, the zero and the unit."""
    return np.asarray(FLOAT32_ROUNDING * (2 * np.abs(zero / unit) + 4 * largest))


def too_coarse() -> InfeasibleError:
    """Say that the margins cannot hold single precision."""
    return InfeasibleError(
        "Single precision rounds by more than this shield's margins can hold, as happens if a signal's limits are "
        "narrow beside its value, or if it is sampled very fast.",
        "Export in double precision, or log each signal as its distance from a value within its limits.",
    )
