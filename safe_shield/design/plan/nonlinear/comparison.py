"""Whether a nonlinear fit suits a log better than a linear model with memory."""

import numpy as np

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
# An input acts late if one of so many earlier ones, on at least so many rows, explains this share of the errors.
_LAGS, _FEWEST_LAGGED, _LATE_SHARE = 8, 200, 0.1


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
    """Say whether earlier inputs explain the fit's errors. Those of a delay grow with sudden inputs, unlike noise."""
    inputs, positions = data.actions[:, list(fit.coordinates.inputs)], chain_positions(data.starts)
    for lag in range(1, _LAGS + 1):
        shared = (fit.rows >= len(data) - _COMPARED_ROWS) & (positions[fit.rows] >= lag)
        if shared.sum() < _FEWEST_LAGGED:
            break
        rows, errors = fit.rows[shared], fit.residuals[shared]
        errors = errors / np.maximum(np.abs(errors) / (SPIKY * typical_size(errors)), 1.0)
        changes = inputs[rows] - inputs[rows - lag]
        explained = (changes @ np.linalg.lstsq(changes, errors)[0]).var(axis=0)
        if (explained > _LATE_SHARE * errors.var(axis=0) + ENOUGH**2).any():
            return True
    return False
