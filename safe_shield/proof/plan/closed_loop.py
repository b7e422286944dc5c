"""A model under its backup's feedback, and the bounded deviations that it must absorb."""

from dataclasses import dataclass

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.limits import FLOAT32_ROUNDING
from safe_shield.models.plan.memory_model import MemoryModel
from safe_shield.models.plan.signals import ANYWHERE, Signals
from safe_shield.models.request import Request

_LEAST_ROUNDING = 1e-6
# Whole numbers that differ by less than k + 1 differ by at most k.
_WHOLE_STEP = 0.999
# Room for a cast to single precision is left even if none was asked for, as long as it costs no more than this.
_CHEAP_ROUNDING = 1e-4


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """Errors follow `e' = A e + noise @ (unit noise) + B @ (deviations of the inputs and disturbances)`.

    Attributes:
        rows: the limited quantities as functions of the state: the rows of the safe set, each input's change if
            that has a limit, then each input.
        lifted: takes a state's error to the whitened error of the regressors, whose length is a leverage.
    """

    A: Array
    B: Array
    noise: Array
    rows: Array
    lifted: Array


def close_loop(model: MemoryModel, gain: Array, output_rows: Array, *, rated: bool = False) -> ClosedLoop:
    """Apply the feedback `gain` to the model. If `rated`, the inputs before this step follow the outputs there."""
    (m, n), p, transition = gain.shape, model.filters.outputs, model.transition()
    lift = np.vstack([np.eye(n), gain, np.zeros((model.filters.inputs - m, n))])
    rows = np.vstack([np.pad(output_rows, ((0, 0), (0, n - p))), *[gain - np.eye(m, n, p)] * rated, gain])
    noise = np.pad(model.spread, ((0, n - p), (0, 0)))
    return ClosedLoop(transition @ lift, transition[:, n:], noise, rows, model.whiten @ lift)


def input_rounding(request: Request, signals: Signals) -> Array:
    """Return how far, in scaled units, an applied input may lie from its command."""
    p, m, _ = signals.counts
    origin, scale = signals.origin[p : p + m], signals.scale[p : p + m]
    if request.discrete:
        return 0.5 / scale
    single = 4 * FLOAT32_ROUNDING * (np.abs(origin / scale) + np.abs(signals.input_box(request.action_set)).max(axis=0))
    return np.maximum(single if request.single else np.minimum(single, _CHEAP_ROUNDING), _LEAST_ROUNDING)


def input_rates(request: Request, signals: Signals) -> Array:
    """Return the largest change per step of each scaled input, or nothing if there is no `action_rate`."""
    p, m, _ = signals.counts
    if request.action_rate is None:
        return np.zeros(0)
    rates = request.rates()[list(signals.inputs)]
    rates = np.floor(rates) + _WHOLE_STEP if request.discrete else rates * (1 - _LEAST_ROUNDING)
    return np.minimum(rates / signals.scale[p : p + m], ANYWHERE)


def disturbance_ranges(request: Request, scale: Array, horizon: int) -> tuple[Array, Array, Array]:
    """Return the scaled middle and half-width of each disturbance, and the most that a plan lets it move per step.

    A rate is raised until the whole range can be crossed in half a plan, which only widens the margins.
    """
    if request.disturbance_set is None:
        return np.zeros(0), np.zeros(0), np.zeros(0)
    low, high = (np.array(request.disturbance_set.bounds()) - request.disturbance_frame()[0]) / scale
    rate = high - low if request.disturbance_rate is None else request.disturbance_rate / scale
    return (low + high) / 2, (high - low) / 2, np.clip(rate, 2 * (high - low) / horizon, high - low)
