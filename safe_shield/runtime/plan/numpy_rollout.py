"""Rolling plans out in NumPy, many at a time. `linear.h` does the same for one."""

from dataclasses import dataclass, fields

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.runtime.plan.tables import PlanTables

NOISE, FIXED, BY_PEAK, BY_FADING, ECHO = range(5)
# As TERMINAL_STRIDE and AIMING_CAUTION in linear.h.
_END_STRIDE, _CAUTION = 4, 1.25


@dataclass
class Plans:
    """Plans of one `age`, a row each. `peak`, `faded` and `width` are columns.

    Attributes:
        point: the regressors that the plan expects now.
        peak, faded: the largest leverage so far, and its norm with fading memory.
        width: the factor on the noise's margins.
        target, resting, rest_leverage: the regressors where it ends, the limited quantities there, and the leverage.
        began: the disturbances at its start.
    """

    age: int
    point: Array
    peak: Array
    faded: Array
    width: Array
    target: Array
    resting: Array
    rest_leverage: Array
    began: Array

    def keep(self, rows: Array) -> None:
        """Drop all plans but `rows`."""
        for each in fields(self)[1:]:
            setattr(self, each.name, getattr(self, each.name)[rows])


def begin_plans(t: PlanTables, points: Array, widths: Array | float) -> Plans:
    """Return plans of age 0."""
    count = len(points)
    peak, faded, rest_leverage, width = np.zeros((4, count, 1))
    target, resting, began = np.zeros_like(points), np.zeros((count, t.rows)), points[:, t.n + t.m :].copy()
    return Plans(0, points.copy(), peak, faded, width + widths, target, resting, rest_leverage, began)


def leverage(t: PlanTables, points: Array) -> Array:
    """Return the leverage of each point, as a column."""
    return np.sqrt(t.base_leverage + ((points @ t.whiten[:, 1:].T + t.whiten[:, 0]) ** 2).sum(axis=1, keepdims=True))


def predict(t: PlanTables, points: Array) -> Array:
    """Return the next states."""
    return np.hstack([points @ t.coefficients.T, t.poles * points[:, t.p : t.n] + (1 - t.poles) * points[:, t.sources]])


def limited(t: PlanTables, errors: Array) -> Array:
    """Return what errors of the state do to each limited quantity."""
    inputs, rated = errors[:, : t.n] @ t.gain.T, t.rows - t.m - t.limits
    return np.hstack([errors[:, : t.p] @ t.output_rows.T, inputs[:, :rated] - errors[:, t.p : t.p + rated], inputs])


def margins(t: PlanTables, age: int, width: Array, peak: Array, faded: Array) -> tuple[Array, Array]:
    """Return the margins without the direct effect of the model's error, and a bound on that effect."""
    parts = t.tube[min(age, t.horizon + 1)].T
    return (
        width * parts[NOISE] + parts[FIXED] + faded * parts[ECHO],
        np.minimum(peak * parts[BY_PEAK], faded * parts[BY_FADING]),
    )


def box(t: PlanTables, points: Array) -> Array:
    """Return the outputs and inputs, as the fences take them."""
    return np.hstack([points[:, : t.p], points[:, t.n : t.n + t.m]])


def first_margins(t: PlanTables, widths: Array | float, count: int) -> Array:
    """Return the margins of a plan's first step. Its inputs are exact, and its outputs may be off by a step's noise."""
    parts = t.tube[1, t.own_rows[: t.p]].T
    return np.pad(np.broadcast_to(widths * parts[NOISE] + parts[FIXED], (count, t.p)), ((0, 0), (0, t.m)))


def can_rest(t: PlanTables, plans: Plans, radius: Array | float, caution: float) -> Array:
    """Say whether all limits hold forever within `radius` of each target, with margins `caution` times as wide."""
    h = np.maximum(plans.rest_leverage + radius * t.leverage_reach + t.extra_leverage - t.usual_leverage, 0)
    faded = np.maximum(plans.faded, h * t.lasting)
    needed = radius * t.row_reach + caution * sum(
        margins(t, t.horizon + 1, plans.width, np.maximum(plans.peak, h), faded)
    )
    fits = np.all((plans.resting + needed <= t.high) & (plans.resting - needed >= t.low), axis=1)
    if t.fences.count:
        boxes = box(t, plans.target), needed[:, t.own_rows]
        fits &= t.fences.states_clear(*boxes) & t.fences.joints_clear(*boxes)
    return np.asarray(fits)


def set_targets(t: PlanTables, plans: Plans, targets: Array) -> None:
    """Let the plans end at these equilibria."""
    changes = np.zeros((len(targets), t.rows - t.m - t.limits))
    plans.target, plans.rest_leverage = targets, leverage(t, targets)
    plans.resting = np.hstack([targets[:, : t.p] @ t.output_rows.T, changes, targets[:, t.n : t.n + t.m]])


def aim(t: PlanTables, plans: Plans) -> None:
    """Choose where each plan comes to rest: as near to its state as leaves room, and at last at the nearest refuge."""
    set_targets(t, plans, np.pad(t.reach * plans.point[:, : t.n] @ t.nearest.T @ t.equilibria.T, ((0, 0), (0, t.q))))
    for share in (0.5, 1.0):
        if (roomy := can_rest(t, plans, 0.0, _CAUTION)).all():
            return
        refuge = t.refuges[((plans.point[:, None, : t.p] - t.refuges[:, : t.p]) ** 2).sum(axis=2).argmin(axis=1)]
        set_targets(t, plans, np.where(roomy[:, None], plans.target, (1 - share) * plans.target + share * refuge))


def _steer(t: PlanTables, plans: Plans, needed: Array) -> Array:
    """Set the backup's inputs, and say which plans keep the limits of the inputs and the fences."""
    ends = t.low + needed, t.high - needed
    low, high = (end[:, -t.m :] for end in ends)
    if t.rated:
        slowest, fastest = (plans.point[:, t.p : t.p + t.m] + end[:, t.limits : -t.m] for end in ends)
        low, high = np.maximum(low, slowest), np.minimum(high, fastest)
    wanted = plans.resting[:, -t.m :] + (plans.point - plans.target)[:, : t.n] @ t.steering.T
    plans.point[:, t.n : t.n + t.m] = np.minimum(np.maximum(wanted, low), high)
    fits = (low <= high).all(axis=1)
    if t.fences.count:
        values, sizes = box(t, plans.point), needed[:, t.own_rows]
        for index in range(t.m):
            t.fences.yield_to_joints(values, sizes, t.p + index, low[:, index], high[:, index])
        plans.point[:, t.n : t.n + t.m] = values[:, t.p :]
        fits &= t.fences.states_clear(values, sizes) & t.fences.joints_clear(values, sizes)
    return np.asarray(fits)


def advance(t: PlanTables, plans: Plans, past: Array | None = None) -> Array:
    """Move the plans on by a step. Given room for their `past` leverages, say which still fit."""
    h = np.maximum(leverage(t, plans.point) + t.extra_leverage * (plans.age > 0) - t.usual_leverage, 0)
    age = plans.age = plans.age + 1
    plans.peak, plans.faded = np.maximum(plans.peak, h), np.hypot(t.fading * plans.faded, h)
    plans.point[:, : t.n] = predict(t, plans.point)
    if age == 1:
        aim(t, plans)
    others, fit = margins(t, age, plans.width, plans.peak, plans.faded)
    fits, limits = _steer(t, plans, others + fit), t.limits
    if t.q:
        moved = age * t.rate
        plans.point[:, -t.q :] = (
            np.maximum(plans.began - moved, -t.half) + np.minimum(plans.began + moved, t.half)
        ) / 2
    if past is None:
        return fits
    past[:, -age] = h[:, 0]
    values = plans.point[:, : t.p] @ t.output_rows.T
    left = np.minimum(t.high[:limits] - values, values - t.low[:limits]) - others[:, :limits]
    within = fit[:, :limits] <= left
    if not within.all():
        within |= (left > 0) & (past[:, -age:] @ t.response[:limits, :age].T <= left)
    return fits & within.all(axis=1)


def roll_out(t: PlanTables, points: Array, widths: Array | float) -> Array:
    """Return the length of the plan from each point, or 0 where it does not fit."""
    plans, lengths, active = begin_plans(t, points, widths), np.zeros(len(points)), np.arange(len(points))
    past, waiting = np.empty((len(points), 16)), ((t.half + np.abs(plans.began)) / t.rate).max(axis=1, initial=0)
    while len(active) and plans.age < t.horizon:
        if plans.age == past.shape[1]:
            past = np.pad(past, ((0, 0), (plans.age, 0)))
        going = advance(t, plans, past)
        if plans.age == 1:
            going &= t.fences.joints_clear(box(t, points), first_margins(t, widths, len(points)))
        if plans.age % _END_STRIDE == 1:
            radius = np.linalg.norm((plans.point - plans.target)[:, : t.n] @ t.shape[:, 1:].T, axis=1, keepdims=True)
            ended = going & (plans.age >= waiting[active]) & can_rest(t, plans, radius, 1.0)
            lengths[active[ended]], going = plans.age, going & ~ended
        if not going.all():
            plans.keep(going)
            active, past = active[going], past[going]
    return lengths
