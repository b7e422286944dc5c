"""The C of a plan shield. In single precision its margins cover the rounding, and its work has a budget."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import InfeasibleError
from safe_shield.core.geometry import spread_points
from safe_shield.core.limits import FLOAT32_ROUNDING
from safe_shield.proof.plan.terminal_set import spare_room
from safe_shield.proof.plan.tube import with_output_errors
from safe_shield.runtime.export.source import FUNCTION, Source, reading_errors, rounded_inward, too_coarse
from safe_shield.runtime.plan.engine import PlanEngine
from safe_shield.runtime.plan.linear import LinearEngine
from safe_shield.runtime.plan.nonlinear import NonlinearEngine
from safe_shield.runtime.plan.tables import PlanTables

# As in driver.h and nonlinear_rollout.h.
_HALVINGS, _RECHECKED_STEPS, _MOST_TRIED = 6, 20, 16
# In single precision a step may take so many multiply-adds, which suits a 1 kHz loop on a Cortex-M4 at 168 MHz. It gets
# more if that would not hold the longest plan from rest, among so many starts, with so many steps to spare.
_BUDGET, _STARTS, _SPARE_STEPS = 24_000, 200, 6
# The longest plans begin on the edge of the covered states, which is found by halving so often.
_EDGE_HALVINGS = 10
# A step with a forecast filters twice on one budget, and predicts at most so often.
_PREDICTIONS = 6
# Rounding may take this share of the room that the margins leave.
_ROOM_FOR_ROUNDING = 0.1


def linear_source(engine: LinearEngine, *, single: bool) -> Source:
    """Return the C of a linear model."""
    t = engine.tables
    square, fences = (t.size + 4) * (t.size + 4) // 2 + 8, _fence_work(t)
    ending = square + 20 * t.rows + fences
    step = square + t.p * t.size + (5 + t.m) * t.n + t.limits * (t.p + 10) + 30 * t.m + fences + ending // 4 + 30
    aim = 2 * t.rests * t.size + 3 * (ending + t.limits * t.p) + t.refuge_count * t.p
    exact_sums = t.limits * t.horizon // 2
    # A step tries the proposal, the backup, two bisections with a check each, and its own result.
    rollouts, other = 2 * _HALVINGS + 5, 4 * (aim + step) + 3 * t.rows * t.n + t.size * t.size
    forecast = 2 * (aim + step) + _PREDICTIONS * (square + t.p * t.size)
    if not single:
        return _source(engine, "plan/linear.h", work=2 * (rollouts * (t.horizon * (step + exact_sums) + aim) + other))
    engine = _budgeted(_linear_in_single(engine), (_BUDGET - other) // step)
    step = max(step + t.limits * min(engine.tables.budget, t.horizon) // 8, (aim + step) // 3)
    return _source(engine, "plan/linear.h", work=engine.tables.budget * step + other + forecast)


def nonlinear_source(engine: NonlinearEngine, *, single: bool) -> Source:
    """Return the C of a model with nonlinear terms."""
    t, n, m = engine.tables, engine.tables.n, engine.tables.m
    factors = np.where(t.factor_kinds > 1, FUNCTION, 8)
    model = (
        factors.sum() + (t.p + 5) * (t.term_count + t.term_factors[:, 0].sum()) + (n - t.p) * (t.size + 6) + t.size * n
    )
    tube = (2 * n + 2 * (t.p + t.q)) * (n + 2) * (n + 1) + 5 * m * (n + 2) ** 2 + (m + 1) * m**2 * (m + n) + 60
    step = int(2 * model + (t.term_count + 4) ** 2 // 2 + tube + 3 * (_fence_work(t) + 2 * FUNCTION * t.pairs))
    other = int(3 * step + t.lookahead.max(initial=0) * (model + m * n * n) + t.local * t.backup_count * n * (n + 4))
    headers = "plan/terms.h", "plan/nonlinear_rollout.h", "plan/nonlinear.h"
    if not single:
        # Each backup is tried after the proposal and on its own, one bisects twice, and then come the rechecks.
        rollouts = 2 * min(t.general + 1 + 2 * t.local, _MOST_TRIED) + 2 * _HALVINGS + 3 + t.manoeuvre_count
        return _source(engine, *headers, work=2 * (rollouts * (t.horizon + 1) * step + other))
    engine = _budgeted(_nonlinear_in_single(engine), (_BUDGET - other) // step - _RECHECKED_STEPS)
    return _source(
        engine, *headers, work=(engine.tables.budget + 2 * _RECHECKED_STEPS) * step + other + _PREDICTIONS * model
    )


def _fence_work(t: PlanTables) -> int:
    return int(3 * t.fence_width * (t.fence_count + t.m * t.joint_count))


def _source(engine: PlanEngine[Any], *headers: str, work: int) -> Source:
    t, arrays, fields = engine.tables, {}, []
    for kind, name, values in t.entries():
        if kind in ("COUNT", "NUMBER"):
            fields.append(f".{name} = {int(values[0]) if kind == 'COUNT' else f'REAL({float(values[0])!r})'}")
        else:
            arrays[f"table_{name}"] = values.astype(int if kind == "INDICES" else np.float64)
            fields.append(f".{name} = shield_table_{name}")
    shared = f"plan/{t.model}_tables.h", "plan/tables.h", "plan/fences.h", "plan/signals.h"
    return Source(
        headers=(*shared, *headers, "plan/driver.h"),
        step="export/plan_step.h",
        arrays=arrays,
        kept=t.memory_size,
        work=t.work_size,
        multiply_adds=int(work),
        engine=engine,
        plant=lambda guard, actions: engine.predicted(guard.points(actions)),
        definitions="static const Tables shield_tables = {\n" + "".join(f"    {each},\n" for each in fields) + "};\n",
        disturbances=t.zero[t.p :],
    )


def _with_tables(engine: Any, **changes: Any) -> Any:
    """Return a copy of an engine with other tables."""
    engine = copy.copy(engine)
    engine.bind(engine.tables.replaced(**changes))
    return engine


def _budgeted(engine: Any, affordable: int) -> Any:
    """Give the rollouts of a step a budget, and round the bounds of the actions inward."""
    t, (low, high) = engine.tables, engine.view()
    starts = engine.scaled(low + (high - low) * spread_points(_STARTS, len(low)))
    rest = engine.scaled(engine.resting_point()[0][None])
    starts = np.vstack([starts[np.isfinite(starts).all(axis=1)], rest])
    lengths = engine.from_rest(np.pad(starts, ((0, 0), (0, t.q))))
    if not lengths.any():
        raise too_coarse()
    low, high = rounded_inward(t.action_low, t.action_high)
    rate = t.action_rate - (not t.discrete) * 4 * FLOAT32_ROUNDING * np.maximum(np.abs(low), np.abs(high))
    slanted = t.slanted_rows.copy()
    if t.slanted_count:
        sizes = np.abs(slanted) @ np.append(np.maximum(np.abs(low), np.abs(high)), 1.0)
        slanted[:, -1] -= (t.actions + 2) * FLOAT32_ROUNDING * sizes
    usual, budget = (
        int(np.median(lengths[lengths > 0])),
        max(affordable, _longest_plan(engine, starts, rest) + _SPARE_STEPS),
    )
    changes = {"action_low": low, "action_high": high, "action_rate": rate, "slanted_rows": slanted}
    return _with_tables(engine, budget=budget, reserve=usual, **changes)


def _longest_plan(engine: PlanEngine[Any], starts: Array, rest: Array) -> int:
    """Follow the ray from `rest` through each start to the edge of the covered states."""
    shares = np.ones((len(starts), 1))
    longest = 0
    for halving in range(_EDGE_HALVINGS):
        lengths = engine.from_rest(np.pad(rest + shares * (starts - rest), ((0, 0), (0, engine.tables.q))))
        longest = max(longest, int(lengths.max()))
        shares += np.where(lengths[:, None] > 0, 0.5, -0.5) / 2**halving
    return longest


def _signal_errors(t: PlanTables, largest: Array) -> Array:
    """Bound the rounding of each output, input and disturbance, given how large each can be."""
    zero, unit = (
        np.insert(own, t.p, other) for own, other in ((t.zero, t.rest_action[t.moved]), (t.unit, t.action_unit))
    )
    return reading_errors(zero, unit, largest)


def _linear_in_single(engine: LinearEngine) -> LinearEngine:
    """Widen the tube by a bound on what rounding does to one prediction, as if that were a disturbance.

    A sum of k products is off by at most k roundings of their sizes (Higham, 2002, section 3.1). A filter with pole `a`
    adds three roundings a step, which it keeps for 1 / (1 - a) steps.
    """
    certificate, t = engine.certificate, engine.tables
    filters = certificate.model.filters
    outputs = np.abs(certificate.output_box() - certificate.backup.centre[: t.p]).max(axis=0)
    largest = np.concatenate([outputs, np.maximum(-t.input_low, t.input_high), t.half])
    (origins, ages), own = filters.origins(), _signal_errors(t, largest)
    errors = own[origins] + FLOAT32_ROUNDING * largest[origins] * (3 * ages * (filters.pole > 0) + t.size + 1)
    tube = with_output_errors(certificate, engine.tube, np.abs(t.coefficients) @ errors + own[: t.p])
    tube = replace(tube, extra_leverage=tube.extra_leverage + float(np.linalg.norm(np.abs(t.whiten[:, 1:]) @ errors)))
    inputs = np.append(np.zeros(t.limits), np.tile(own[t.p : t.p + t.m], 1 + t.rated))
    tube = replace(tube, fixed=tube.fixed + 4 * inputs * (np.arange(len(tube.fixed)) > 0)[:, None])
    if (spare_room(certificate, tube) < (1 - _ROOM_FOR_ROUNDING) * spare_room(certificate, engine.tube)).any():
        raise too_coarse()
    try:
        widened = type(engine)(certificate, tube, engine.terminal_set)
    except InfeasibleError:
        raise too_coarse() from None
    return _with_tables(widened, rounding=np.maximum(t.rounding, 2 * own[t.p : t.p + t.m]))


def _nonlinear_in_single(engine: NonlinearEngine) -> NonlinearEngine:
    """Add to each step's bias a bound on what rounding does to one prediction, over the range of the log."""
    t, axes, model = engine.tables, engine.certificate.coordinates, engine.certificate.model
    box = np.hstack([axes.trusted, [-t.half, t.half]])
    signals = box[0] + np.ptp(box, axis=0) * spread_points(_STARTS, box.shape[1])
    own, terms = _signal_errors(t, np.abs(box).max(axis=0)), np.abs(model.features(model.resting(signals))).max(axis=0)
    by_signals = np.abs(model.slopes(signals)).max(axis=0).sum(axis=1) * own.max()
    by_sums = FLOAT32_ROUNDING * (t.term_count + FUNCTION) * (terms @ np.abs(model.coefficients) + 1)
    bias = float(np.linalg.norm(by_signals + by_sums + own[: t.p]))
    rounding = np.maximum(t.rounding, 2 * own[t.p : t.p + t.m])
    widened, points = _with_tables(engine, rounding_bias=bias, rounding=rounding), engine.at_rest(signals[:, : t.p])
    if (widened.from_motion(points) > 0).sum() < (1 - _ROOM_FOR_ROUNDING) * (engine.from_motion(points) > 0).sum():
        raise too_coarse()
    return widened
