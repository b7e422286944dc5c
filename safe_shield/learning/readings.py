"""What a log shows of its sensors, before any model is fitted: readings that wrap, jump, or are saturated."""

from dataclasses import dataclass, replace

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.limits import IMPOSSIBLE_WIDTHS
from safe_shield.core.sensors import NO_BOUND, Sensors
from safe_shield.data.history import chain_positions
from safe_shield.data.transitions import Transitions, with_arrays, without_rows
from safe_shield.design.plan.nonlinear.observations import wrapping_period
from safe_shield.models.diagnostics import SATURATED, SPIKES, WILD, Finding
from safe_shield.models.excitation import driven_by, resolution
from safe_shield.models.request import Request

# A log with fewer rows for each signal cannot tell a fault from the plant.
_ROWS_PER_SIGNAL = 15
_FITTED_ROWS, _REFITS = 20_000, 3
# With enough rows for each input, the rough fit takes so many earlier inputs too, as a delay would blur its errors.
_ROWS_FOR_LAGS, _INPUT_LAGS = 100, 4
# The rough fit leaves out rows that miss by this many usual errors.
_OUTLIER = 8.0
# Limits of this many times a reading's logged range only stand for no limit, and say nothing of what the plant can do.
_NO_LIMIT = 1e4
# A spike misses by this many usual errors and this share of its half-range. Lesser ones count as heavy tails.
_SPIKE_ERRORS, _SPIKE_SHARE = 20.0, 0.1
# The readings must come back within so many steps, to within this share of the miss that a real jump would have left.
_LONGEST_SPIKE, _RETURNED = 5, 0.3
# A jump that would have faded below this share of the least spike cannot be told from a reading that came back.
_STILL_CLEAR = 0.5
# If more rows than this share look wild, the fit is at fault and not the sensor.
_MOST_WILD = 0.1
# A reading sticks if its extreme value is this many times as frequent as any of the next few, among enough values.
_STICKS, _NEIGHBOURS, _FEWEST_LEVELS = 3, 5, 12
# A difference of this many standard errors is no chance.
_CLEAR = 4.0
# The visible range ends this share of the logged range short of the bound, so that a stuck reading lies outside it.
_SHORT_OF_THE_BOUND = 1e-4


def examine_readings(data: Transitions, request: Request) -> tuple[Transitions, Request, tuple[Finding, ...]]:
    """Return the log without faulty readings, the request with what is known of the sensors, and the findings."""
    if data.noise is not None or len(data) < _ROWS_PER_SIGNAL * (data.states.shape[1] + data.actions.shape[1]):
        return data, request, ()
    sensors = _with_periods(request.sensors or Sensors.ideal(request.safe_set), data)
    if sensors.period.any():
        data = with_arrays(data, states=sensors.unwrap(data.states), next_states=sensors.unwrap(data.next_states))
        data = without_rows(data, (np.abs(data.next_states - data.states) > sensors.period / 2) @ (sensors.period > 0))
    codes, spikes = _jumps(data, request)
    findings = _jump_findings(int(codes.sum()), int(spikes.sum()), glitches=sensors.glitches)
    if (faulty := codes | (spikes & sensors.glitches)).any():
        data = without_rows(data, faulty)
    sensors = replace(sensors, visible=_visible_range(data, request, sensors.visible))
    if (np.abs(sensors.visible) < NO_BOUND).any():
        data = without_rows(data, sensors.saturated(data.states) | sensors.saturated(data.next_states))
        findings += _saturation_findings(sensors, data.state_names)
    elif request.sensors is None and not sensors.period.any():
        return data, request, tuple(findings)
    return data, replace(request, sensors=sensors), tuple(findings)


def _with_periods(sensors: Sensors, data: Transitions) -> Sensors:
    """Find the readings that wrap inside their limits, like a compass that must stay within 30 degrees of north."""
    (low, high), period, centre = sensors.stated.bounds(), sensors.period.copy(), sensors.centre.copy()
    for index in np.flatnonzero(np.isfinite(high - low) & (period == 0)):
        now, then = data.states[:, index], data.next_states[:, index]
        turn = wrapping_period(now, then)
        if high[index] - low[index] < 0.9 * turn and (low[index] < now.min() or high[index] > now.max()):
            period[index], centre[index] = turn, (low[index] + high[index]) / 2
    return replace(sensors, period=period, centre=centre)


@dataclass(frozen=True, eq=False)
class _RoughFit:
    """A linear one-step predictor that outliers hardly move, with the usual size of its errors."""

    weights: Array
    usual_error: Array
    regressors: Array

    @classmethod
    def of(cls, data: Transitions, usable: Array) -> "_RoughFit":
        extra = [] if data.disturbances is None else [data.disturbances]
        now, positions = np.arange(len(data)), chain_positions(data.starts)
        lags = range(1 + _INPUT_LAGS * (len(data) > _ROWS_FOR_LAGS * data.actions.shape[1]))
        inputs = [data.actions[now - np.minimum(positions, lag)] for lag in lags]
        regressors = np.column_stack([data.states, *inputs, *extra, np.ones(len(data))])
        rows = np.flatnonzero(usable)[:: len(data) // _FITTED_ROWS + 1]
        known, targets, kept = regressors[rows], data.next_states[rows], np.ones(len(rows), bool)
        size = np.abs(known).max(axis=0) + 1e-300
        for _ in range(_REFITS):
            weights = np.linalg.lstsq(known[kept] / size, targets[kept], rcond=1e-9)[0] / size[:, None]
            misses = np.abs(targets - known @ weights)
            usual = np.quantile(misses, 0.68, axis=0) + 1e-9 * size[: targets.shape[1]]
            kept = (misses <= _OUTLIER * usual).all(axis=1)
        return cls(weights, usual, regressors)

    def predictions(self) -> Array:
        return self.regressors @ self.weights


def _jumps(data: Transitions, request: Request) -> tuple[Array, Array]:
    """Mark the rows that hold an error code, and the other rows in which a reading jumps away and back."""
    none = np.zeros(len(data), bool)
    bottom, middle, top = np.quantile(data.states[:: len(data) // _FITTED_ROWS + 1], [0.05, 0.5, 0.95], axis=0)
    width = np.ptp(request.safe_set.bounds(), axis=0)
    width = np.where(width < _NO_LIMIT * (top - bottom), np.maximum(width, top - bottom), top - bottom)
    width = np.where(width > 0, width, np.inf)
    before, after = ((each - middle) / width for each in (data.states, data.next_states))
    usable = (np.maximum(np.abs(before), np.abs(after)) <= IMPOSSIBLE_WIDTHS).all(axis=1)
    if usable.mean() < 1 - _MOST_WILD:
        return none, none
    fit = _RoughFit.of(data, usable)
    misses = data.next_states - fit.predictions()
    codes = _error_codes(data, before, after, misses / width)
    gate = np.maximum(_SPIKE_ERRORS * fit.usual_error, _SPIKE_SHARE * width / 2)
    for index in np.flatnonzero((np.abs(misses) > gate).any(axis=0)):  # An angle that wraps has not jumped.
        if turn := wrapping_period(data.states[~codes, index], data.next_states[~codes, index]):
            misses[:, index] -= turn * np.round(misses[:, index] / turn)
    suspects = np.flatnonzero((np.abs(misses) > gate).any(axis=1) & ~codes)
    if len(suspects) > _MOST_WILD * len(data):
        return codes, none
    return codes, _spikes(data, fit, suspects, gate, data.starts | codes)


def _error_codes(data: Transitions, before: Array, after: Array, misses: Array) -> Array:
    """Mark the rows that begin or end with a reading that no plant could give.

    `before` and `after` are the readings, measured from the middle of the log. These and the `misses` are in widths.
    """
    leaps = np.abs(after - before) > IMPOSSIBLE_WIDTHS
    outward = np.abs(after) > np.abs(before)
    # If the plant moves on from a reading as it should, then it was there, however far that is.
    moves_on = ((np.abs(misses) < 1) & (np.abs(after) > 1) & (after != before)) & ~data.starts[:, None]
    confirmed = np.pad(moves_on[1:], ((0, 1), (0, 0)))
    arrives = leaps & outward & (np.abs(misses) > IMPOSSIBLE_WIDTHS) & ~confirmed
    leaves = leaps & ~outward & (np.abs(before) > IMPOSSIBLE_WIDTHS) & (np.abs(after) <= 1)
    # A code may last, so all far readings in a row stand or fall together.
    far_before, far_after = (np.abs(each) > IMPOSSIBLE_WIDTHS - 1 for each in (before, after))
    rows = (arrives | leaves).any(axis=1)
    for index in np.flatnonzero((arrives | leaves).any(axis=0)):
        bursts = np.cumsum(~far_before[:, index])
        rows |= (far_before | far_after)[:, index] & np.isin(bursts, bursts[(arrives | leaves)[:, index]])
    return np.asarray(rows)


def _spikes(data: Transitions, fit: _RoughFit, suspects: Array, gate: Array, breaks: Array) -> Array:
    """Mark the rows from each suspect's jump to its return, if the later readings follow on from before the jump."""
    n = data.states.shape[1]
    spikes = np.zeros(len(data), bool)
    for first in suspects.tolist():
        if spikes[first]:
            continue
        # Run the fit on from the last sound reading. `jump` is what would be left of the miss if the state had moved.
        expected = fit.regressors[first] @ fit.weights
        jump = data.next_states[first] - expected
        for row in range(first + 1, min(first + 1 + _LONGEST_SPIKE, len(data))):
            expected = np.append(expected, fit.regressors[row, n:]) @ fit.weights
            jump = jump @ fit.weights[:n]
            if breaks[row] or (left := np.abs(jump / gate).max()) < _STILL_CLEAR:
                break
            if np.abs((data.next_states[row] - expected) / gate).max() < _RETURNED * left:
                spikes[first : row + 1] = True
                break
    return spikes


def _jump_findings(codes: int, spikes: int, *, glitches: bool) -> list[Finding]:
    """Say how many rows are left out, and how many stay in and cost the log its proof."""
    findings = []
    if left_out := codes + spikes * glitches:
        what = "jumps away and back, which is stated to be the sensor's fault" if glitches else "is an error code"
        problem = f"{left_out:,} rows are left out: a reading in them {what}."
        findings.append(Finding(WILD, problem, "A running shield treats such readings as missing. Check the sensors."))
    if spikes and not glitches:
        problem = f"In {spikes:,} rows a reading jumps away and back. The plant may really spike, so they stay in."
        advice = "If you know that such jumps are the sensor's fault, say sensor_glitches=True (--sensor-glitches)."
        findings.append(Finding(SPIKES, problem, advice))
    return findings


def _visible_range(data: Transitions, request: Request, known: Array) -> Array:
    """Narrow the `known` range to where the readings that bear on the limits do not saturate."""
    stuck = {
        (index, side): rows
        for index, column in enumerate(data.next_states.T)
        for side in (0, 1)
        if (rows := _stuck_rows((2 * side - 1) * column)) is not None
    }
    if not stuck:
        return known
    free = np.ones(len(data), bool)
    for (index, _), rows in stuck.items():
        free &= ~rows & (data.states[:, index] != data.next_states[rows, index][0])
    if free.sum() < _ROWS_PER_SIGNAL:
        return known
    fit, visible = _RoughFit.of(data, free), known.copy()
    limited = request.safe_set.F.any(axis=0) | request.fenced_states()
    needed = limited | driven_by(data[free], np.arange(len(limited)))[: len(limited), limited].any(axis=1)
    limits = (request.sensors.stated if request.sensors else request.safe_set).bounds()
    for (index, side), rows in stuck.items():
        sign, bound, span = 2 * side - 1, data.next_states[rows, index][0], np.ptp(data.next_states[:, index])
        beyond = sign * (fit.predictions()[rows, index] - bound) / fit.usual_error[index]
        # A plant that meets a real stop leaves it as soon as it is pulled back. A sensor stays until the plant returns.
        lingers = (beyond < -_CLEAR).sum() >= max(_STICKS, 0.05 * rows.sum())
        if resolution(data.next_states[~rows, index]):  # A rounded reading also repeats while the plant idles.
            driven = (data.actions[rows].std(axis=0) > 0.1 * data.actions.std(axis=0)).any()
            held_back = np.quantile(beyond, 0.75) > _CLEAR / 2 or (driven and beyond.sum() > _CLEAR * rows.sum() ** 0.5)
        else:  # A reading that has converged also repeats, but it gets there in tiny steps.
            held_back = np.abs(data.states[rows, index] - bound).max() > _SHORT_OF_THE_BOUND * span
        limit_is_unseen = _SHORT_OF_THE_BOUND * span < sign * (limits[side][index] - bound) < np.inf
        if needed[index] and (lingers or (held_back and limit_is_unseen)):
            visible[side, index] = sign * min(sign * known[side, index], sign * bound - _SHORT_OF_THE_BOUND * span)
            # Many sensors have a symmetric range, so until the log shows more, the other end is taken to lie there.
            if (sign * data.next_states[:, index]).min() >= -sign * bound and sign * bound > 0:
                mirrored = min(-sign * visible[1 - side, index], sign * visible[side, index])
                visible[1 - side, index] = -sign * mirrored
    return visible


def _stuck_rows(values: Array) -> Array | None:
    """Mark the rows with the largest value, if there are too many of them for a signal that moves freely."""
    if (rows := values == values.max()).sum() < _STICKS:
        return None
    counts = np.unique(values, return_counts=True)[1]
    sticks = len(counts) >= _FEWEST_LEVELS and counts[-1] >= _STICKS * counts[-1 - _NEIGHBOURS : -1].max()
    return rows if sticks else None


def _saturation_findings(sensors: Sensors, names: tuple[str, ...]) -> list[Finding]:
    limits = np.array(sensors.stated.bounds())
    cuts = (np.abs(sensors.visible) < NO_BOUND) & (np.array([[-1], [1]]) * (limits - sensors.visible) > 0)
    bounds = [f"{names[index]} at {sensors.visible[side, index]:.3g}" for index, side in np.argwhere(cuts.T)]
    problem = (
        f"The readings are saturated: they stick for {', '.join(bounds)}, so the shield keeps the plant where it can "
        "be seen."
    )
    return [Finding(SATURATED, problem, "To use the whole of the limits, use a sensor with a wider range.")] * bool(
        bounds
    )
