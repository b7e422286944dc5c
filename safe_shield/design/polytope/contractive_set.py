"""The largest contractive set of a gain, by constraint iteration."""

import numpy as np

from safe_shield.core.arrays import Array, spectral_radius
from safe_shield.core.errors import InfeasibleError
from safe_shield.core.geometry import rounding_map
from safe_shield.core.limits import MAX_FACETS, MAX_ITERATIONS
from safe_shield.core.progress import progress
from safe_shield.design.polytope.control_problem import ControlProblem
from safe_shield.design.polytope.multipliers import drop_implied, is_implied


def contractive_set(problem: ControlProblem, gain: Array) -> Array:
    """Return `F` such that `{x: F x <= 1}` keeps the limits, and its image plus the disturbance is in lambda times it.

    Raises:
        InfeasibleError: if the disturbance leaves no room, or the iteration reaches its cap.
    """
    closed_loop = problem.A + problem.B @ gain
    frontier = (problem.Hx + problem.Hv @ gain) / problem.h[:, None]
    shape = rounding_map(frontier)
    rows = frontier @ shape
    for _ in progress(iter(range(MAX_ITERATIONS)), "computing the set"):
        room = problem.contraction - problem.disturbance.margins(frontier)
        if room.min() <= 0:
            raise InfeasibleError(
                "The noise is too large for the set: its margins, added up over the slow response of the plant, use "
                "up a limit.",
                "Widen the limits, allow a larger risk, or log more data.",
            )
        added = []
        for row in frontier @ closed_loop / room[:, None]:
            if not is_implied(rows, row @ shape):
                rows = np.vstack([rows, row @ shape])
                added.append(row)
        if not added:
            return drop_implied(rows) @ np.linalg.inv(shape)
        if len(rows) > MAX_FACETS:
            break
        frontier = np.array(added)
    raise cap_error(closed_loop)


def cap_error(closed_loop: Array) -> InfeasibleError:
    """Return the error for a closed loop that is too slow."""
    return InfeasibleError(
        f"The constraint iteration hit its cap of {MAX_ITERATIONS} steps or {MAX_FACETS} facets: the closed loop has "
        f"an eigenvalue of modulus {spectral_radius(closed_loop):.6f}, too near 1.",
        "Use a longer sampling period, wider input limits or fewer states; more data or a larger risk will not help.",
    )
