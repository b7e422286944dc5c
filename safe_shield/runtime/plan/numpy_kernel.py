"""The steps of a plan shield in NumPy. They run where `plans.h` could not be compiled, and the tests compare the two.

Each function takes the tables, then arrays with one row per plant. A row of `memory` holds the scalars named below,
the regressors, the running error, the last action, and the kept plan.
"""

from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.models.measured_errors import HEADROOM
from safe_shield.runtime.codes import CHANGED, EXCEEDED, EXIT, UNCERTIFIED, VIOLATION
from safe_shield.runtime.plan import numpy_rollout as rollout
from safe_shield.runtime.plan.numpy_rollout import BY_PEAK, FIXED, NOISE, Plans
from safe_shield.runtime.plan.tables import PlanTables

# Whether a whole measurement has come, a plan is kept, and the last measurement was incomplete; for how many more
# steps the promise is off, and the filters are unsettled; and the factor by which errors have widened the tube.
KNOWN, HAS_PLAN, BLIND, DOUBT, UNSETTLED, WIDENING, _SCALARS = range(7)
_PLAN_SCALARS = 5
_HALVINGS = 6
_ABSURD = 1e9


def memory_size(t: PlanTables) -> int:
    """Return the length of one plant's memory."""
    return _SCALARS + 4 * t.size + t.actions + _PLAN_SCALARS + t.rows + t.q


def start(t: PlanTables, memory: Array, measurements: Array, covered: Array) -> None:
    """Forget the past, take each plant to be at rest, and say whether a plan fits. A widened tube stays."""
    values = _read(t, measurements)
    known, widening = ~np.isnan(values).any(axis=1), np.maximum(memory[:, WIDENING], 1)
    memory[:] = 0
    memory[:, WIDENING], memory[:, UNSETTLED], memory[:, KNOWN] = widening, t.settling, known
    memory[known, DOUBT] = _outside(t, values[known, t.p :])
    memory[known, _SCALARS : _SCALARS + t.size] = points = t.at_rest(values[known])
    lengths = np.empty((len(points), 1))
    probe(t, points, widening[known, None] * t.start_width, lengths, True)
    covered[:] = 0
    covered[known, 0] = (lengths[:, 0] > 0) & (memory[known, DOUBT] == 0)


def probe(t: PlanTables, points: Array, widths: Array, lengths: Array, own: bool) -> None:
    """Write the length of the plan from each point, or 0. If `own`, the first input is the backup's."""
    if own:
        points = _with_actions(t, points, _back_up(t, t.steering, points, widths, single=False))
    lengths[:, 0] = rollout.roll_out(t, points, widths)


def act(t: PlanTables, memory: Array, proposals: Array, out: Array, codes: Array, project: bool) -> None:
    """Filter the proposals into `out`: as they are, or as near as a plan fits, or else by the kept plan."""
    for row, proposal in enumerate(proposals.astype(np.float64)):
        plant = _Plant(t, memory[row], single=out.dtype == np.float32)
        covered = plant.choose(proposal, project) and not memory[row, DOUBT]
        out[row], codes[row] = plant.issued, CHANGED * (plant.issued != proposal).any() | UNCERTIFIED * (not covered)


def observe(t: PlanTables, memory: Array, actions: Array, measurements: Array, codes: Array) -> None:
    """Take the actions that the plants got and the measurements that followed, and add to `codes`."""
    with np.errstate(invalid="ignore", over="ignore"):
        violated: Any = (measurements[:, : t.states] @ t.safe_rows.T > t.safe_bounds).any(axis=1)
    for row, values in enumerate(_read(t, measurements)):
        codes[row] |= VIOLATION * int(violated[row])
        if memory[row, KNOWN]:
            codes[row] |= _Plant(t, memory[row], single=False).observe(actions[row], values)
        else:
            start(t, memory[row : row + 1], measurements[row : row + 1], np.empty((1, 1)))


def _read(t: PlanTables, measurements: Array) -> Array:
    with np.errstate(over="ignore"):
        values = (measurements[:, t.picks] - t.zero) / t.unit
    return np.where(np.abs(values) < _ABSURD, values, np.nan)


def _outside(t: PlanTables, disturbances: Array) -> Any:
    return (np.abs(disturbances) > t.half * (1 + 1e-6)).any(axis=-1)


def _cast(t: PlanTables, actions: Array, *, single: bool) -> Array:
    actions = np.clip(np.floor(actions + 0.5) if t.discrete else actions, t.action_low, t.action_high)
    if not single:
        return actions
    near = actions.astype(np.float32)
    inward = np.where(near > t.action_high, -np.inf, np.where(near < t.action_low, np.inf, near)).astype(np.float32)
    return np.where(t.action_low == t.action_high, near, np.nextafter(near, inward)).astype(np.float64)


def _inputs(t: PlanTables, actions: Array) -> Array:
    return (actions - t.rest_action)[..., t.moved] / t.action_unit


def _with_actions(t: PlanTables, points: Array, actions: Array) -> Array:
    points = np.broadcast_to(points, (len(actions), t.size)).copy()
    points[:, t.n : t.n + t.m] = _inputs(t, actions)
    return points


def _follow(t: PlanTables, gain: Array, planned: Array, points: Array, *, single: bool) -> tuple[Array, Array]:
    """Return the planned actions with feedback, and whether the limits left them as they are."""
    wanted = planned[:, t.n : t.n + t.m] + (points - planned)[:, : t.n] @ gain.T
    actions = np.tile(t.rest_action, (len(points), 1))
    actions[:, t.moved] += t.action_unit * np.clip(wanted, t.low[-t.m :], t.high[-t.m :])
    actions = _cast(t, actions, single=single)
    return actions, (np.abs(_inputs(t, actions) - wanted) <= t.rounding + 1e-9).all(axis=1)


def _back_up(t: PlanTables, gain: Array, points: Array, widths: Array | float, *, single: bool) -> Array:
    plans = rollout.begin_plans(t, points, widths)
    rollout.aim(t, plans)
    return _follow(t, gain, plans.target, points, single=single)[0]


class _Plant:
    """One row of the memory."""

    def __init__(self, t: PlanTables, memory: Array, *, single: bool) -> None:
        self.t, self.memory, self.single = t, memory, single
        ends = np.cumsum([_SCALARS, t.size, t.size, t.actions])
        _, now, running, self.issued, self.kept = np.split(memory, ends)
        self.now, self.running = now[None], running[None]
        self.width = float(memory[WIDENING] * (1 + t.startup * memory[UNSETTLED]))

    def choose(self, proposal: Array, project: bool) -> bool:
        """Put the action in `issued`, and say whether a plan covers it."""
        t, memory = self.t, self.memory
        usable = bool(memory[KNOWN] and not memory[BLIND] and np.isfinite(proposal).all())
        self.issued[:] = wanted = _cast(t, proposal if usable else t.rest_action, single=self.single)
        if not memory[KNOWN] or (usable and self._adopt(wanted)):
            return bool(memory[KNOWN])
        if memory[HAS_PLAN]:
            (self.issued[:],), (covered,) = _follow(t, t.gain, self._plan().point, self.now, single=self.single)
        else:
            covered = not memory[BLIND] and self._adopt(
                _back_up(t, t.steering, self.now, self.width, single=self.single)[0]
            )
            if not covered:  # With no plan at all, only the feedback is known to steady the real plant.
                self.issued[:] = _back_up(t, t.gain, self.now, self.width, single=self.single)[0]
        covered |= usable and self._approach(wanted)
        if not covered and not memory[BLIND]:
            covered = self._adopt(self.issued)
        for at in t.moved if project and usable and covered and t.m > 1 else ():
            partly = np.where(np.arange(t.actions) == at, wanted, self.issued)
            if self.issued[at] != wanted[at] and not self._adopt(partly):
                self._approach(partly)
        return bool(covered)

    def observe(self, action: Array, values: Array) -> int:
        """Take one step's result, and return what to add to its code."""
        t, memory, now = self.t, self.memory, self.now
        overruled = not (np.abs(_inputs(t, action) - _inputs(t, self.issued)) <= t.rounding / 2).all()
        now[:, t.n : t.n + t.m] = _inputs(t, action)
        h, blind = max(rollout.leverage(t, now).item() - t.usual_leverage, 0), bool(np.isnan(values).any())
        unsure, disturbances = blind or memory[BLIND] or memory[UNSETTLED], now[0, t.n + t.m :]
        now[:, : t.n] = rollout.predict(t, now)
        error = np.nan_to_num(values[: t.p] - now[0, : t.p])  # A missing value is replaced by its prediction.
        now[0, : t.p] += error
        jumped = (np.abs(values[t.p :] - disturbances) > t.rate * (1 + 1e-6) + 1e-6).any()
        disturbances[:] = np.where(np.isnan(values[t.p :]), disturbances, values[t.p :])
        size = self._weigh(error, h)
        strayed, broken = memory[HAS_PLAN] and not self._in_tube() and not blind, jumped or _outside(t, disturbances)
        memory[HAS_PLAN] *= not (strayed or overruled or broken)
        memory[DOUBT] = min(memory[DOUBT] + 2, t.settling + 1) if blind else max(memory[DOUBT] - 1, broken)
        memory[WIDENING] = 1 + (memory[WIDENING] - 1) * t.narrowing
        code = UNCERTIFIED if overruled or broken else 0
        if not unsure:
            code |= EXCEEDED * (size > self.width) | EXIT * bool(strayed and not code)
            if size > self.width:
                memory[WIDENING] = min(HEADROOM * size, t.most_widening)
        elif size > self.width:  # The guess of the past was wrong, which says nothing against the model.
            code, memory[DOUBT] = UNCERTIFIED, max(memory[DOUBT], memory[UNSETTLED] - 1)
        memory[UNSETTLED], memory[BLIND] = t.settling if blind else max(memory[UNSETTLED] - 1, 0), blind
        return code

    def _fitting(self, actions: Array) -> Array:
        t = self.t
        allowed = (actions @ t.slanted_rows.T <= t.slanted_bounds).all(axis=1)
        return allowed & (rollout.roll_out(t, _with_actions(t, self.now, actions), self.width) > 0)

    def _keep(self, action: Array) -> None:
        self._store(rollout.begin_plans(self.t, _with_actions(self.t, self.now, action[None]), self.width))
        self.memory[HAS_PLAN], self.issued[:] = 1, action

    def _adopt(self, action: Array) -> bool:
        if fits := bool(self._fitting(action[None])[0]):
            self._keep(action)
        return fits

    def _approach(self, wanted: Array) -> bool:
        """Bisect toward `wanted`. Rolling out every point that the bisection could visit is faster here."""
        shares = np.arange(2**_HALVINGS)[:, None] / 2**_HALVINGS
        trials = _cast(self.t, self.issued + shares * (wanted - self.issued), single=self.single)
        fitting, index = self._fitting(trials), 0
        for step in 2 ** np.arange(_HALVINGS)[::-1]:
            index += step * fitting[index + step]
        if index:
            self._keep(trials[index])
        return bool(index)

    def _plan(self) -> Plans:
        t = self.t
        age, peak, faded, width, rest, *vectors = np.split(
            self.kept[None], np.cumsum([1] * 5 + [t.size] * 2 + [t.rows]), 1
        )
        point, target, resting, began = vectors
        return Plans(int(age.item()), point, peak, faded, width, target, resting, rest, began)

    def _store(self, plan: Plans) -> None:
        scalars = [np.array([[plan.age]]), plan.peak, plan.faded, plan.width, plan.rest_leverage]
        self.kept[:] = np.hstack([*scalars, plan.point, plan.target, plan.resting, plan.began])[0]

    def _in_tube(self) -> bool:
        rollout.advance(self.t, plan := self._plan())
        self._store(plan)
        allowed = sum(rollout.margins(self.t, plan.age, plan.width, plan.peak, plan.faded))
        return bool((np.abs(rollout.limited(self.t, self.now - plan.point)) <= allowed).all())

    def _weigh(self, error: Array, h: float) -> float:
        """Return the largest error as a multiple of the unwidened margin: of this step and, if measured, so far."""
        t, running = self.t, self.running
        parts = t.margins[1, : t.rows - t.m].T
        worst = float(((np.abs(t.output_rows @ error) - parts[FIXED] - h * parts[BY_PEAK]) / parts[NOISE]).max())
        if t.narrowing == 0 or self.memory[UNSETTLED]:
            return worst
        running[:, t.n : t.n + t.m] = running[:, : t.n] @ t.gain.T
        running[:, : t.n] = rollout.predict(t, running)
        running[0, : t.p] += error
        parts = t.margins[-1].T
        return max(worst, float(((np.abs(rollout.limited(t, running)) - parts[FIXED]) / parts[NOISE]).max()))
