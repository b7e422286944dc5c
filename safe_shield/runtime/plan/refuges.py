"""The equilibria that a linear plan falls back on, where the one nearest to its start does not fit."""

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.geometry import deepest_point, spread_points
from safe_shield.runtime.plan import numpy_rollout as rollout
from safe_shield.runtime.plan.tables import PlanTables

# So many equilibria are tried, and so many kept: enough to have one between any two obstacles in a plane.
_TRIED, _KEPT = 2048, 256
# Margins at a refuge must fit this many times over, or failing that just once.
_CAUTIONS = (1.5, 1.05)


def find_refuges(t: PlanTables, box: Array, *, centre_will_do: bool) -> Array:
    """Return the regressors of equilibria that fit the limits, the most central first. `box` bounds the outputs."""
    centre = np.zeros((1, t.size))
    if centre_will_do and (not t.fences.count or _fit(t, centre, _CAUTIONS[-1]).all()):
        return centre
    rows = np.vstack([t.output_rows @ t.equilibria[: t.p], t.equilibria[t.n :]])
    ends = [np.delete(end, np.s_[t.limits : t.rows - t.m]) for end in (t.high, -t.low)]
    others = np.vstack([t.fences.walls, t.fences.joints])
    signals = np.vstack([t.equilibria[: t.p], t.equilibria[t.n :]])
    rows = np.vstack([rows, -rows, others[:, :-1] @ signals, signals[: t.p], -signals[: t.p]])
    bounds = np.concatenate([*ends, others[:, -1], box[1], -box[0]])
    rows, bounds = rows[np.isfinite(bounds)], bounds[np.isfinite(bounds)]
    middle, depth, _ = deepest_point(rows, bounds)
    if not depth > 0:
        return centre[:0]
    # Points all over the polytope of equilibria: along evenly spread rays from its middle.
    draws = spread_points(_TRIED, t.rests + 1)
    rays = (2 * draws[:, 1:] - 1 + 1e-3) @ np.linalg.pinv(np.linalg.qr(rows / (bounds - rows @ middle)[:, None])[1]).T
    shares = draws[:, 0] ** (1 / t.rests) / (rays @ rows.T / (bounds - rows @ middle)).max(axis=1)
    points = np.pad(np.vstack([middle, middle + shares[:, None] * rays]) @ t.equilibria.T, ((0, 0), (0, t.q)))
    for caution in _CAUTIONS:
        if len(found := points[_fit(t, points, caution)][:_KEPT]):
            break
    return found[np.argsort(np.linalg.norm(found[:, : t.p] - points[0, : t.p], axis=1).round(9), kind="stable")]


def _fit(t: PlanTables, points: Array, caution: float) -> Array:
    plans = rollout.begin_plans(t, points, t.start_width)
    rollout.set_targets(t, plans, points)
    return rollout.can_rest(t, plans, 0.0, caution)
