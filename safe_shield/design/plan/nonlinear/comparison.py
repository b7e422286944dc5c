"""Whether a nonlinear fit suits a log better than a linear model with memory."""

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.data.history import chain_positions
from safe_shield.data.transitions import Transitions
from safe_shield.design.plan.nonlinear.fitting import NonlinearFit, typical_size
from safe_shield.design.plan.nonlinear.selection import ENOUGH
from safe_shield.design.plan.structure import choose_filters
from safe_shield.models.excitation import smooth_inputs, within_logged_rate
from safe_shield.models.plan.coordinates import Coordinates, wrap
from safe_shield.models.plan.memory_model import hold_out
from safe_shield.models.request import Request

# Errors whose largest is this many times their median come in spikes.
SPIKY = 25.0
# The newest so many rows are compared, in so many folds, if there are so many for each regressor.
_COMPARED_ROWS, _FOLDS, _ROWS_PER_REGRESSOR = 8000, 10, 5
# An input acts late if up to so many earlier ones, on at least so many rows, explain this share of the errors.
_LAGS, _FEWEST_LAGGED, _LATE_SHARE = 8, 200, 0.1
# A state coasts if its errors have this correlation with its last change, which then explains that same share of them.
# Noise in the sensor gives a negative one.
_COASTING = _LATE_SHARE**0.5


def error_ratio(data: Transitions, request: Request, fit: NonlinearFit) -> float:
    """Return the fit's held-out error over that of the best linear model with memory, as a mean over the states."""
    axes, first = fit.coordinates, max(len(data) - _COMPARED_ROWS, 0)
    if any(axes.periodic):  # A linear shield would take angles as they come.
        return 0.0
    data, own = data[first:], np.flatnonzero(fit.model.persistence)
    points, targets = axes.regressors(data, request, None), axes.states(data.next_states)[:, own]
    outputs, inputs, rows = points[:, own], points[:, axes.n :], fit.rows - first
    if not (structures := choose_filters(outputs, inputs, targets, data.starts, needs_lag=False)):
        return 0.0
    shared = (rows >= 0) & (chain_positions(data.starts)[np.maximum(rows, 0)] >= structures[0].settling)
    if shared.sum() < _ROWS_PER_REGRESSOR * (structures[0].size + inputs.shape[1]):
        return 0.0
    regressors = structures[0].regressors(outputs, inputs, data.starts)[rows[shared]]
    linear = hold_out(regressors, targets[rows[shared]], _FOLDS).residuals
    return float(np.exp(np.log(typical_size(fit.residuals[shared][:, own]) / typical_size(linear)).mean()))


def may_hide_a_delay(data: Transitions, request: Request, axes: Coordinates) -> bool:
    """Say whether an input moved too smoothly to show when it acts. Only a linear model has margins for that."""
    points, n = axes.points(data.states, data.actions), axes.n
    changes = wrap(axes.states(data.next_states) - points[:, :n], np.array(axes.periodic))
    smooth = smooth_inputs(points[:, :n], points[:, n:], changes, data.starts, np.ptp(points[:, n:], axis=0) / 2)
    return bool((smooth & ~within_logged_rate(data, request.rates())[list(axes.inputs)]).any())


def feels_past_inputs(data: Transitions, fit: NonlinearFit) -> bool:
    """Say whether earlier inputs explain the fit's errors, as under a delay or a lag, and unlike under noise."""
    positions = chain_positions(data.starts)[fit.rows]
    tested = np.flatnonzero(fit.rows >= len(data) - _COMPARED_ROWS)
    errors = fit.residuals[tested]
    errors = errors / np.maximum(np.abs(errors) / (SPIKY * typical_size(errors)), 1.0)
    if (later := positions[tested] > 0).sum() >= _FEWEST_LAGGED and _coasts(data, fit, tested[later], errors[later]):
        return True
    effects = np.zeros((*errors.shape, 0))
    for lag in range(1, _LAGS + 1):
        if (shared := positions[tested] >= lag).sum() < _FEWEST_LAGGED:
            break
        # A slow lag spreads an input's effect over many steps, so the lags are tested together.
        effects = np.concatenate([effects, _effects_of_earlier_inputs(data, fit, tested, lag)], axis=2)
        for columns, own in zip(effects[shared].transpose(1, 0, 2), errors[shared].T, strict=True):
            explained = (columns @ np.linalg.lstsq(columns, own)[0]).var()
            by_chance = columns.shape[1] / len(own)
            if explained > (_LATE_SHARE + by_chance) * own.var() + ENOUGH**2:
                return True
    return False


def _coasts(data: Transitions, fit: NonlinearFit, tested: Array, errors: Array) -> bool:
    """Say whether a state errs toward repeating its last change, as under a lag too slow for a few inputs to show."""
    axes = fit.coordinates
    points = fit.points[tested]
    last_change = points[:, : axes.n] - axes.states(data.states[fit.rows[tested] - 1])
    momentum = wrap(last_change - (fit.model.predict(points) - points[:, : axes.n]), np.array(axes.periodic))
    covariance = (errors * (momentum - momentum.mean(axis=0))).mean(axis=0)
    return bool((covariance > (_COASTING * errors.std(axis=0) + ENOUGH) * (momentum.std(axis=0) + ENOUGH)).any())


def _effects_of_earlier_inputs(data: Transitions, fit: NonlinearFit, tested: Array, lag: int) -> Array:
    """Return, by row and state, how much each input differed `lag` steps before, and what the model makes of that.

    The second follows the state, as a throttle's effect on a vehicle's position turns with its heading.
    """
    axes = fit.coordinates
    points = fit.points[tested]
    earlier = np.maximum(fit.rows[tested] - lag, 0)
    changes = (
        axes.points(data.states[earlier], data.actions[earlier])[:, axes.n :] - points[:, axes.n : len(axes.scale)]
    )
    predicted = fit.model.predict(points)
    effects = []
    for index, change in enumerate(changes.T, axes.n):
        moved = points + np.outer(change, np.eye(points.shape[1])[index])
        effects += [np.broadcast_to(change[:, None], predicted.shape), fit.model.predict(moved) - predicted]
    return np.stack(effects, axis=2)
