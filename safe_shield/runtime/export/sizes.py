"""What each kind of shield puts into C: its sources, its tables, its memory, and a bound on the work of one step.

The bounds follow the loops of the headers, with every loop run to its end, and count a sine or a root as 40.
"""

from dataclasses import dataclass, field

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.runtime.fences import Fences
from safe_shield.runtime.guard import Engine
from safe_shield.runtime.nonlinear.engine import NonlinearEngine
from safe_shield.runtime.plan.engine import PlanEngine
from safe_shield.runtime.polytope.discrete import DiscreteFilter
from safe_shield.runtime.polytope.engine import PolytopeEngine
from safe_shield.runtime.screen import SCREEN_SIZE

_HALVINGS, _FUNCTION = 6, 40


@dataclass(frozen=True, eq=False)
class Parts:
    """`headers` are paths within `runtime`. `kept` and `work` count doubles."""

    headers: tuple[str, ...]
    arrays: dict[str, Array]
    measurements: int
    kept: int
    work: int
    multiply_adds: int
    constants: dict[str, int] = field(default_factory=dict)


def parts_of(engine: Engine) -> Parts:
    """Return the parts of any shield."""
    if isinstance(engine, PolytopeEngine):
        return _polytope(engine)
    if isinstance(engine, NonlinearEngine):
        return _nonlinear(engine)
    assert isinstance(engine, PlanEngine)
    return _linear(engine)


def _polytope(engine: PolytopeEngine) -> Parts:
    t, stacking, recovery = engine.tables, engine.stacking, engine.recovery.packed()
    n, m, q, r, s, count = (
        len(t.centre),
        len(t.rest),
        len(t.margins),
        len(t.bounds),
        len(t.safe_bounds),
        int(recovery[1:3].sum()),
    )
    levels = engine.filter.levels if isinstance(engine.filter, DiscreteFilter) else np.zeros(1)
    blend, watch = n * (q + r + m) + (5 * m + 3) * r + m * m, n * (s + 2 * q + 2 * (n + m + 1) + 4)
    solve = 20 * (m + 1) * (2 * (m + 1) * max(r, count) + 6 * (m + 2) ** 3)
    constants = {
        "DISCRETE": int(isinstance(engine.filter, DiscreteFilter)),
        "FIRST_LEVEL": int(levels[0]),
        "LAST_LEVEL": int(levels[-1]),
        "STACKED_INPUTS": len(stacking.inputs),
    }
    arrays = {"tables": np.frombuffer(t.packed), "recovery": recovery, "stacked": np.array([*stacking.inputs, 0.0])}
    arrays["gates"] = np.append(engine.gates, engine.half_ranges)
    work, most = 3 * r + q + s + count + 64, watch + 3 * blend + 2 * solve + (len(levels) + 1) * count * (n + m + 2)
    headers, kept = ("polytope/blend.h", "export/polytope_step.h"), n + 3 + SCREEN_SIZE
    return Parts(headers, arrays, stacking.outputs, kept, work, most, constants)


def _fence_work(fences: Fences, m: int) -> int:
    return 3 * (fences.walls.shape[1] - 1) * (fences.count + m * len(fences.joints))


def _linear(engine: PlanEngine) -> Parts:
    t = engine.tables
    plan, fences = 5 + 2 * t.size + t.rows + t.q, _fence_work(t.fences, t.m)
    work = 3 * t.size + t.horizon + plan + 5 * t.actions + t.rows + 2 * (t.p + t.m)
    square, rest = (t.size + 4) ** 2 + _FUNCTION, 8 * t.rows + fences
    step = (
        2 * square + _FUNCTION + t.p * t.size + 2 * t.n + t.rows * (t.n + 6) + fences + rest + t.limits * t.horizon // 2
    )
    aim = 2 * t.rests * t.size + 3 * (square + t.rows * t.n + rest) + t.homes * t.p
    # A step tries the proposal, the backup, two bisections with a check each, and its own result. Observing is less.
    most = (2 * _HALVINGS + 6) * (t.horizon * step + 3 * aim + t.slanted * t.actions) + t.safe_count * t.states
    headers = "fences.h", "plan/plans.h", "export/plan_step.h"
    return Parts(headers, {"tables": np.frombuffer(t.packed)}, engine.width, engine.memory_size, work, most)


def _nonlinear(engine: NonlinearEngine) -> Parts:
    t = engine.tables
    c, size = t.carried, t.carried + t.m
    work = 2 * t.factors + t.terms + (size + 3 * c + t.m) * c + 5 * t.actions
    model = 2 * _FUNCTION * t.factors + t.terms * (5 * t.n + 16)
    tube = 8 * c**3 + 5 * t.m * c * c + (t.m + 1) * t.m**2 * (t.m + c) + _FUNCTION * (3 * c + t.m + 5)
    step = 2 * model + (t.terms + 4) ** 2 + tube + 3 * (_fence_work(t.fences, t.m) + 2 * _FUNCTION * t.pairs)
    # Each backup is tried after the proposal and on its own, one bisects, and the kept one is checked again.
    tried = min(t.general + 1 + 2 * t.local, 16)
    most = (
        (2 * tried + _HALVINGS + 1) * (t.horizon + 1) * step
        + t.backups * (c * c + c + _FUNCTION)
        + t.safe_count * t.states
    )
    headers = "fences.h", "nonlinear/plans.h", "export/plan_step.h"
    return Parts(headers, {"tables": np.frombuffer(t.packed)}, engine.width, engine.memory_size, work, most)
