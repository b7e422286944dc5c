"""Many small LPs over `{x: rows x <= 1}`. DAQP solves them; HiGHS takes over where it fails."""

import daqp
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from safe_shield.core.arrays import Array
from safe_shield.core.errors import ShieldError
from safe_shield.core.geometry import rounding_map
from safe_shield.core.limits import SOLVER_TOLERANCE
from safe_shield.core.progress import progress

_HIGHS_OPTIONS = {"primal_feasibility_tolerance": SOLVER_TOLERANCE, "dual_feasibility_tolerance": SOLVER_TOLERANCE}


def support_weights(rows: Array, direction: Array, bounds: Array | None = None) -> Array | None:
    """Return the `y >= 0` with `y @ rows = direction` that proves the maximum, `y @ bounds`; None if there is none."""
    bounds, size = np.ones(len(rows)) if bounds is None else bounds, float(np.abs(direction).max())
    if size == 0:
        return np.zeros(len(rows))
    rows = np.require(rows, requirements=["C", "W"])  # DAQP takes no read-only array.
    _, _, status, info = daqp.solve(None, -direction / size, rows, bounds, primal_tol=SOLVER_TOLERANCE)
    weights: Array = np.maximum(info["lam"], 0.0)
    if status < 1 or not np.abs(weights @ rows - direction / size).max() < SOLVER_TOLERANCE:
        result = linprog(bounds, A_eq=rows.T, b_eq=direction / size, options=_HIGHS_OPTIONS)
        if result.status != 0:
            return None
        weights = np.maximum(result.x, 0.0)
    return weights * size


def is_implied(rows: Array, row: Array) -> bool:
    """Say whether `rows x <= 1` is proved to imply `row x <= 1`."""
    weights = support_weights(rows, row)
    return weights is not None and bool(weights.sum() <= 1 + SOLVER_TOLERANCE)


def drop_implied(rows: Array) -> Array:
    """Return the rows that the others do not imply."""
    bounds = np.ones(len(rows))
    for index, row in enumerate(progress(rows, "pruning the set", "facet")):
        # Moving a row out, instead of deleting it, keeps the LP bounded.
        bounds[index] = 2.0
        weights = support_weights(rows, row, bounds)
        if weights is None or weights @ bounds > 1 + SOLVER_TOLERANCE:
            bounds[index] = 1.0
    return rows[bounds == 1.0]


def multipliers(rows: Array, directions: Array) -> sparse.csr_array:
    """Return the least `P >= 0` with `P @ rows = directions`."""
    shape, found = rounding_map(rows), sparse.lil_array((len(directions), len(rows)))
    rounded = rows @ shape
    for index, direction in enumerate(progress(directions @ shape, "proving the set", "facet")):
        if (weights := support_weights(rounded, direction)) is None:
            raise ShieldError("The LP solvers failed while proving the set, so no certificate is given.")
        used = np.flatnonzero(weights)
        found[index, used] = weights[used]
    return found.tocsr()
