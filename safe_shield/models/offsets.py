"""What a steady offset of the sensors does to a linear prediction. See "Sensor error" in docs/sensors.md.

A plant that follows `y' = A y + B u` in the log's readings follows `y' = A y + B u + (I - A) d` in readings that are
off from those by `d`. With the fitted `A` in place of the true one, the fit's error along `d` adds to that.
Each function returns columns, and the prediction misses by a sum of them with weights between -1 and 1.
"""

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import InfeasibleError
from safe_shield.core.limits import RANK_TOLERANCE
from safe_shield.data.history import Stacking
from safe_shield.models.plan.memory_model import MemoryModel
from safe_shield.models.plan.signals import Signals
from safe_shield.models.polytope.regression import Fit
from safe_shield.models.polytope.uncertainty import Uncertainty
from safe_shield.models.request import Request
from safe_shield.models.scaling import Scaling


def polytope_misses(request: Request, stacking: Stacking, frame: Scaling, fit: Fit, uncertainty: Uncertainty) -> Array:
    """Return the misses of a polytope's scaled state.

    Raises:
        InfeasibleError: if the log cannot show them.
    """
    n, m = fit.B.shape
    offsets = _nonzero_columns(np.diag(request.offsets(logged=fit.samples > 0)))
    if not offsets.size:
        return np.zeros((n, 0))
    shifts = stacking.at_rest(offsets.T, np.zeros(m)).T / frame.scale[:n, None]
    if (np.abs(fit.held[:, :n] @ shifts) > RANK_TOLERANCE).any():
        raise InfeasibleError(
            "An input only followed the readings in this log, so nothing shows what a sensor's offset does through it.",
            "Add random changes to that input while logging, or leave sensor_error out to keep the readings alone "
            "within the limits.",
        )
    leverage = _longest_sum(fit.whiten[:, :n] @ shifts) / np.sqrt(max(fit.samples, 1))
    return _nonzero_columns(np.hstack([shifts - fit.A @ shifts, uncertainty.fit_error(leverage)]))


def plan_misses(request: Request, signals: Signals, model: MemoryModel) -> Array:
    """Return the misses of a linear plan's scaled outputs. An offset also shifts each past output in the memory."""
    p = model.filters.outputs
    offsets = request.offsets(logged=model.samples > 0)[list(signals.outputs)] / signals.scale[:p]
    shifts = np.equal.outer(model.filters.origins()[0], range(p)) * offsets
    doubt = model.error * _longest_sum(model.whiten @ shifts) * model.spread
    return _nonzero_columns(np.hstack([shifts[:p] - model.coefficients @ shifts, doubt]))


def _longest_sum(columns: Array) -> float:
    """Bound the length of any sum of the columns with weights between -1 and 1."""
    return float(np.sqrt(np.abs(columns.T @ columns).sum()))


def _nonzero_columns(matrix: Array) -> Array:
    return np.asarray(matrix[:, matrix.any(axis=0)])
