"""The steps of a plan shield with a linear model, in NumPy. They run where `driver.h` could not be compiled.

Each function takes the tables, then arrays with one row per plant. The tests compare the two kernels.
"""

from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.ties import Ties
from safe_shield.models.plan.measured_errors import HEADROOM
from safe_shield.runtime.codes import CHANGED, EXCEEDED, EXIT, UNCERTIFIED
from safe_shield.runtime.misses import IMPOSSIBLE_MISS, weigh
from safe_shield.runtime.plan import numpy_rollout as rollout
from safe_shield.runtime.plan.engine import HUGE_READING
from safe_shield.runtime.plan.guard import BLIND, DOUBT, HAS_PLAN, KNOWN, UNSETTLED, WIDENING
from safe_shield.runtime.plan.linear_tables import PLAN_NUMBERS
from safe_shield.runtime.plan.numpy_rollout import BY_PEAK, FIXED, NOISE, Plans
from safe_shield.runtime.plan.tables import PlanTables

# As in driver.h. An action that an obstacle blocks is turned aside by angles with these cosines, to either side.
_HALVINGS, _SIDESTEPS = 6, [(cosine, side) for cosine in (0.7, 0.35, 0.12) for side in (1, -1)]
_TIE_ROUNDINGS = 2  # As in signals.h.


def start(t: PlanTables, memory: Array, measurements: Array, covered: Array) -> None:
    """Forget the past, take each plant to be at rest, and say whether a plan fits. A widened tube stays."""
    values = _read(t, measurements)
    known, widening = np.asarray((np.abs(values) < HUGE_READING).all(axis=1)), np.maximum(memory[:, WIDENING], 1)
    memory[:] = 0
    memory[:, WIDENING], memory[:, UNSETTLED], memory[:, KNOWN] = widening, t.settling, known
    memory[known, DOUBT] = _outside(t, values[known, t.p :])
    memory[known, t.memory["now"]] = points = t.at_rest(values[known])
    memory[:, t.memory["issued"]] = t.idle_action
    memory[known, t.memory["issued"]] = t.to_actions(points[:, t.n : t.n + t.m])
    lengths = np.empty((len(points), 1))
    probe(t, points, widening[known, None] * t.start_width, lengths, True)
    covered[:] = 0
    covered[known, 0] = (lengths[:, 0] > 0) & (memory[known, DOUBT] == 0)


def probe(t: PlanTables, points: Array, widths: Array, lengths: Array, own: bool) -> None:
    """Write the length of the plan from each point, or 0. If `own`, the first input is the backup's."""
    lengths[:, 0] = rollout.roll_out(t, with_own_input(t, points, widths) if own else points, widths)


def with_own_input(t: PlanTables, points: Array, widths: Array | float) -> Array:
    """Return the regressors with the backup's input in place of the one that has held so far."""
    cast = _Cast(t, t.to_actions(points[:, t.n : t.n + t.m]), single=False)
    return _with_actions(t, points, _back_up(t, t.steering, points, widths, cast))


def act(t: PlanTables, memory: Array, proposals: Array, out: Array, codes: Array, project: bool) -> None:
    """Filter the proposals into `out`: as they are, or as near as a plan fits, or else by the kept plan."""
    for row, proposal in enumerate(proposals.astype(np.float64)):
        plant = _Plant(t, memory[row], single=out.dtype == np.float32)
        covered = plant.choose(proposal, project) and not memory[row, DOUBT]
        out[row], codes[row] = plant.issued, CHANGED * (plant.issued != proposal).any() | UNCERTIFIED * (not covered)


def observe(t: PlanTables, memory: Array, actions: Array, measurements: Array, codes: Array) -> int:
    """Take the applied actions and the measurements that followed. Add to `codes`, and return the added bits.

    The result also has `UNCERTIFIED` if a value was missing.
    """
    added = 0
    for row, values in enumerate(_read(t, measurements)):
        if memory[row, KNOWN]:
            code = _Plant(t, memory[row], single=False).observe(actions[row], values)
            codes[row] |= code
            added |= code | UNCERTIFIED * bool(memory[row, BLIND])
        else:
            start(t, memory[row : row + 1], measurements[row : row + 1], np.empty((1, 1)))
            memory[row, t.memory["issued"]] = actions[row]
            memory[row, t.memory["now"]][t.p : t.p + t.m * t.rated] = t.to_inputs(actions[row])[: t.m * t.rated]
    return added


def misses(t: PlanTables, memory: Array, actions: Array, measurements: Array, found: Array) -> None:
    """Write how far each measurement lies from what its action should lead to. A disturbance is held to its range."""
    points = _with_actions(t, memory[:, t.memory["now"]], actions)
    values = _read(t, measurements)
    parts = t.tube[1, t.own_rows[: t.p]].T
    widths = memory[:, WIDENING] * (1 + t.startup * memory[:, UNSETTLED])
    leverages = np.maximum(rollout.leverage(t, points) - t.usual_leverage, 0)
    margins = np.outer(widths, parts[NOISE]) + parts[FIXED] + np.outer(leverages, parts[BY_PEAK])
    extra = (0, 0), (0, t.q)
    gates = np.pad(np.maximum(t.gate_factor * margins, t.gate_floor), extra, constant_values=IMPOSSIBLE_MISS)
    values[:, t.p :] = np.maximum(np.abs(values[:, t.p :]) / t.half - 1, 0)
    found[:] = weigh(values, np.pad(rollout.predict(t, points)[:, : t.p], extra), gates)
    found[memory[:, KNOWN] == 0] = 0.0


def _read(t: PlanTables, measurements: Array) -> Array:
    with np.errstate(over="ignore"):
        values = (measurements[:, t.picks] - t.zero) / t.unit
    return np.where(np.isfinite(values), np.clip(values, -HUGE_READING, HUGE_READING), np.nan)


def _outside(t: PlanTables, disturbances: Array) -> Any:
    return (np.abs(disturbances) > t.half * (1 + 1e-6)).any(axis=-1)


class _Cast:
    """Brings actions within the limits that follow `previous`, to whole numbers, and to single precision."""

    def __init__(self, t: PlanTables, previous: Array, *, single: bool) -> None:
        step, self._discrete = np.floor(t.action_rate) if t.discrete else t.action_rate * (1 - 1e-9), t.discrete
        self._low, self._high = (np.clip(previous + way, t.action_low, t.action_high) for way in (-step, step))
        self._single, self._t = single, t

    def __call__(self, actions: Array) -> Array:
        t, actions = self._t, self._entries(actions)
        if not t.tie_count:
            return actions
        tied, offsets = Ties(t.tied, t.ties).applied(actions), np.zeros(t.actions)
        offsets[t.tied], precision = t.ties[:, -1], np.finfo(np.float32 if self._single else np.float64).eps
        near = np.abs(actions - tied) <= _TIE_ROUNDINGS * precision * (np.abs(tied) + np.abs(offsets))
        return np.where(near, actions, self._entries(tied))

    def _entries(self, actions: Array) -> Array:
        actions = np.clip(np.floor(actions + 0.5) if self._discrete else actions, self._low, self._high)
        if not self._single:
            return actions
        near = actions.astype(np.float32)
        inward = np.where(near > self._high, -np.inf, np.where(near < self._low, np.inf, near)).astype(np.float32)
        return np.where(self._low == self._high, near, np.nextafter(near, inward)).astype(np.float64)


def _with_actions(t: PlanTables, points: Array, actions: Array) -> Array:
    points = np.broadcast_to(points, (len(actions), t.size)).copy()
    points[:, t.n : t.n + t.m] = t.to_inputs(actions)
    return points


def _follow(t: PlanTables, gain: Array, planned: Array, points: Array, cast: _Cast) -> tuple[Array, Array]:
    """Return the planned actions with feedback, and whether the limits left them as they are."""
    wanted = planned[:, t.n : t.n + t.m] + (points - planned)[:, : t.n] @ gain.T
    actions = cast(t.to_actions(np.clip(wanted, t.input_low, t.input_high)))
    return actions, (np.abs(t.to_inputs(actions) - wanted) <= t.rounding + 1e-9).all(axis=1)


def _back_up(t: PlanTables, gain: Array, points: Array, widths: Array | float, cast: _Cast) -> Array:
    plans = rollout.begin_plans(t, points, widths)
    rollout.aim(t, plans)
    actions = _follow(t, gain, plans.target, points, cast)[0]
    if not len(t.fences.joints):
        return actions
    values, margins = rollout.box(t, _with_actions(t, points, actions)), rollout.first_margins(t, widths, len(points))
    for index in range(t.m):
        margins[:, t.p + index] = t.rounding[index]
        t.fences.yield_to_joints(values, margins, t.p + index, np.array(-np.inf), np.array(np.inf))
    return cast(t.to_actions(values[:, t.p :]))


class _Plant:
    """One row of the memory."""

    def __init__(self, t: PlanTables, memory: Array, *, single: bool) -> None:
        self.t, self.memory = t, memory
        _, now, running, self.issued, self.kept, self.standoff = (memory[at] for at in t.memory.values())
        self.now, self.running, self.cast = now[None], running[None], _Cast(t, self.issued, single=single)
        self.width = float(memory[WIDENING] * (1 + t.startup * memory[UNSETTLED]))

    def choose(self, proposal: Array, project: bool) -> bool:
        """Put the action in `issued`, and say whether a plan covers it."""
        t, memory = self.t, self.memory
        usable = bool(memory[KNOWN] and not memory[BLIND] and np.isfinite(proposal).all())
        self.issued[:] = wanted = self.cast(proposal if usable else t.idle_action)
        eased = self._eased(wanted) if usable and self.standoff else wanted
        covered = bool(memory[KNOWN]) and self._choose(eased, usable, project)
        if usable and t.eased_count:
            cut = (np.abs(self.issued - eased)[t.moved] / (t.action_high - t.action_low)[t.moved]).max()
            standoff = 1 + max(self.standoff[0] - 1, 0) * t.standoff_decay + t.standoff_gain * cut
            self.standoff[0] = min(standoff, t.most_standoff) * (self.issued != wanted)[t.moved].any()
        return covered

    def _eased(self, action: Array) -> Array:
        """The smooth approach: move the action the least way that keeps each forecast within its bounds."""
        t, point = self.t, _with_actions(self.t, self.now, action[None])[0]
        inputs, margins, moved = point[t.n : t.n + t.m], self.standoff * t.eased_margin, False
        for row in np.flatnonzero(t.lookahead):
            value, slopes = t.forecasts[row] @ point, t.forecasts[row, t.n : t.n + t.m]
            if excess := value - min(max(value, t.eased_low[row] + margins[row]), t.eased_high[row] - margins[row]):
                inputs[:], moved = inputs - excess * slopes / (slopes @ slopes), True
        return self.cast(t.to_actions(inputs[None])[0]) if moved else action

    def _choose(self, wanted: Array, usable: bool, project: bool) -> bool:
        t, memory = self.t, self.memory
        if usable and self._adopt(wanted):
            return True
        if memory[HAS_PLAN]:
            (self.issued[:],), (covered,) = _follow(t, t.gain, self._plan().point, self.now, self.cast)
        else:
            covered = not memory[BLIND] and self._adopt(_back_up(t, t.steering, self.now, self.width, self.cast)[0])
            if not covered:  # With no plan at all, only the feedback is known to steady the real plant.
                self.issued[:] = _back_up(t, t.gain, self.now, self.width, self.cast)[0]
        covered |= usable and self._approach(wanted)
        if not covered and not memory[BLIND]:
            covered = self._adopt(self.issued)
        for at in t.moved if project and usable and covered and t.m > 1 else ():
            partly = np.where(np.arange(t.actions) == at, wanted, self.issued)
            if self.issued[at] != wanted[at] and not self._adopt(partly):
                self._approach(partly)
        for cosine, side in _SIDESTEPS if project and usable and covered and t.m > 1 and t.fences.count else ():
            plane, partly = np.sort(np.argsort(-np.abs(wanted - self.issued), kind="stable")[:2]), self.issued.copy()
            sine = side * np.sqrt(1 - cosine**2)
            partly[plane] += cosine * np.array([[cosine, -sine], [sine, cosine]]) @ (wanted - self.issued)[plane]
            if not self._adopt(partly := self.cast(partly)):
                self._approach(partly)
        return bool(covered)

    def observe(self, action: Array, values: Array) -> int:
        """Take one step's result, and return what to add to its code."""
        t, memory, now = self.t, self.memory, self.now
        overruled = not (np.abs(t.to_inputs(action) - t.to_inputs(self.issued)) <= t.rounding / 2).all()
        now[:, t.n : t.n + t.m] = t.to_inputs(action)
        self.issued[:] = action
        h = max(rollout.leverage(t, now).item() - t.usual_leverage, 0)
        now[:, : t.n] = rollout.predict(t, now)
        blind = not (np.abs(values) < HUGE_READING).all()
        unsure, disturbances = blind or memory[BLIND] or memory[UNSETTLED], now[0, t.n + t.m :]
        error = np.nan_to_num(values[: t.p] - now[0, : t.p])  # A missing value is replaced by its prediction.
        now[0, : t.p] += error
        jumped = (np.abs(values[t.p :] - disturbances) > t.rate * (1 + 1e-6) + 1e-6).any()
        disturbances[:] = np.where(np.isnan(values[t.p :]), disturbances, values[t.p :])
        size = self._weigh(error, h)
        strayed, broken = memory[HAS_PLAN] and not self._in_tube() and not blind, jumped or _outside(t, disturbances)
        memory[HAS_PLAN] *= not (strayed or overruled or broken)
        memory[DOUBT] = min(memory[DOUBT] + 2, t.settling + 1) if blind else max(memory[DOUBT] - 1, broken)
        memory[WIDENING] = 1 + (memory[WIDENING] - 1) * t.narrowing if not blind else memory[WIDENING]
        code = UNCERTIFIED if overruled or broken else 0
        if not unsure:
            code |= EXCEEDED * (size > self.width) | EXIT * bool(strayed and not code)
            if size > self.width:
                memory[WIDENING] = min(HEADROOM * size, t.most_widening)
        elif size > self.width:  # The guess of the past was wrong, which says nothing against the model.
            code, memory[DOUBT] = UNCERTIFIED, max(memory[DOUBT], memory[UNSETTLED] - 1)
        memory[UNSETTLED], memory[BLIND] = t.settling if blind else max(memory[UNSETTLED] - 1, 0), blind
        return int(code)

    def _fitting(self, actions: Array) -> Array:
        t = self.t
        allowed = (actions @ t.slanted_rows[:, :-1].T <= t.slanted_rows[:, -1]).all(axis=1)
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
        trials = self.cast(self.issued + shares * (wanted - self.issued))
        fitting, index = self._fitting(trials), 0
        for step in 2 ** np.arange(_HALVINGS)[::-1]:
            index += step * fitting[index + step]
        if index:
            self._keep(trials[index])
        return bool(index)

    def _plan(self) -> Plans:
        t = self.t
        age, peak, faded, width, rest, *vectors = np.split(
            self.kept[None], np.cumsum([1] * PLAN_NUMBERS + [t.size] * 2 + [t.rows]), 1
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
        parts = t.tube[1, : t.limits].T
        worst = float(((np.abs(t.output_rows @ error) - parts[FIXED] - h * parts[BY_PEAK]) / parts[NOISE]).max())
        if t.narrowing == 0 or self.memory[UNSETTLED]:
            return worst
        running[:, t.n : t.n + t.m] = running[:, : t.n] @ t.gain.T
        running[:, : t.n] = rollout.predict(t, running)
        running[0, : t.p] += error
        parts = t.tube[-1].T
        return max(worst, float(((np.abs(rollout.limited(t, running)) - parts[FIXED]) / parts[NOISE]).max()))
