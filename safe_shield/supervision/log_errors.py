"""The errors of a shield's model on a log, beside the shield's margins."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from safe_shield.core.arrays import Array
from safe_shield.core.limits import RANK_TOLERANCE
from safe_shield.data.history import chain_positions
from safe_shield.data.transitions import Transitions
from safe_shield.models.measured_errors import checked_ages, correlation_time, plan_errors
from safe_shield.models.regression import residuals
from safe_shield.proof.certificate import Certificate
from safe_shield.proof.plan_certificate import PlanCertificate
from safe_shield.runtime.codes import EXCEEDED
from safe_shield.runtime.plan.engine import PlanEngine
from safe_shield.runtime.polytope.engine import PolytopeEngine
from safe_shield.runtime.shield import Shield

_CHUNK = 2000


@dataclass(frozen=True, eq=False)
class LogErrors:
    """One row for each of the log's. Only the `covered` rows, where the certificate speaks, count toward a verdict.

    Attributes:
        outputs: the positions of the modelled states.
        residuals, margins: the errors of the one-step prediction and what is allowed them, in the user's units. An
            error is NaN while the model's memory is filling.
        open_loop: how an error of the model's state, in the user's units for the outputs, carries to the next step.
        stretch_length: how many rows amount to one independent look at the errors.
    """

    outputs: tuple[int, ...]
    residuals: Array
    margins: Array
    covered: Array
    exceeded: Array
    open_loop: Array
    stretch_length: int


def log_errors(shield: Shield, data: Transitions) -> LogErrors:
    """Hold each row of the log against the shield's prediction."""
    certificate, engine = shield.certificate, shield.engine
    if isinstance(certificate, Certificate) and isinstance(engine, PolytopeEngine):
        return _of_polytope(certificate, engine, data)
    assert isinstance(certificate, PlanCertificate)
    assert isinstance(engine, PlanEngine)
    return _of_plan(certificate, engine, data)


def _of_polytope(certificate: Certificate, engine: PolytopeEngine, log: Transitions) -> LogErrors:
    frame, fit, limits, p = certificate.frame, certificate.fit, certificate.limits(), certificate.stacking.outputs
    data, settled = certificate.stacking.stack(log), chain_positions(log.starts) >= certificate.stacking.depth
    codes = np.zeros((len(data), 1), np.uint8)
    for start in range(0, len(data), _CHUNK):
        rows = slice(start, start + _CHUNK)
        arrays = (np.ascontiguousarray(array[rows]) for array in (data.states, data.actions, data.next_states))
        if engine.filter.watch(*arrays, codes[rows]) < 0:
            raise TypeError("the kernel refused the log's arrays")
    points = frame.points(data.states, data.actions) - certificate.point
    covered = (points @ limits.rows.T <= limits.bounds + RANK_TOLERANCE).all(axis=1)
    covered &= (np.abs(points @ fit.held.T) <= 10 * RANK_TOLERANCE).all(axis=1)
    scale, errors = frame.scale[: frame.n], residuals(fit, frame, data) - certificate.uncertainty.centre
    return LogErrors(
        outputs=tuple(range(p)),
        residuals=_spread_over(settled, (errors * scale)[:, :p], np.nan),
        margins=certificate.disturbance(len(certificate.facets)).margins(np.eye(frame.n)[:p]) * scale[:p],
        covered=_spread_over(settled, covered, False),
        exceeded=_spread_over(settled, codes[:, 0] & EXCEEDED > 0, False),
        open_loop=fit.A * scale[:, None] / scale,
        stretch_length=1,
    )


def _of_plan(certificate: PlanCertificate, engine: PlanEngine, data: Transitions) -> LogErrors:
    """Push the log's residuals through the backup's closed loop, as if a plan of each age had been followed."""
    model, signals, tube, (p, _, _) = certificate.model, certificate.signals, engine.tube, certificate.signals.counts
    outputs, inputs, targets = signals.scaled(data)
    settled = chain_positions(data.starts) >= model.filters.settling
    regressors = model.filters.regressors(outputs, inputs, data.starts)[settled]
    errors, exceeded, length = model.residuals(regressors, targets[settled]), np.zeros(len(regressors), bool), 1
    covered = certificate.request.safe_set.contains(data.states)
    covered &= certificate.request.action_set.contains(np.clip(data.actions, engine.low, engine.high))
    covered &= (np.abs(np.clip(data.actions, engine.low, engine.high) - data.actions) <= _leeway(engine)).all(axis=1)
    covered &= (np.clip(outputs, *signals.trusted[:, :p]) == outputs).all(axis=1) & settled
    if len(errors) > 1:
        excess, ages = (
            np.maximum(model.leverage(regressors) - tube.usual_leverage, 0.0),
            checked_ages(len(tube.response)),
        )
        pushed = plan_errors(tube.loop.A, tube.loop.rows, errors * covered[settled, None], ages)
        for age, strayed in zip((*ages, len(tube.noise) - 1), pushed, strict=True):
            peak = maximum_filter1d(excess, age, origin=(age - 1) // 2, mode="constant")[:, None]
            exceeded |= (np.abs(strayed) > tube.noise[age] + tube.fixed[age] + peak * tube.by_peak[age]).any(axis=1)
        length = correlation_time(strayed) if certificate.measured is None else certificate.measured.stretch_length
    margins = (tube.noise[1] + tube.fixed[1])[engine.tables.own_rows]
    scale = signals.scale[model.filters.origins()[0][: model.filters.size]]
    return LogErrors(
        outputs=signals.outputs,
        residuals=_spread_over(settled, errors * scale[:p], np.nan),
        margins=margins * scale[:p],
        covered=covered,
        exceeded=_spread_over(settled, exceeded, False),
        open_loop=model.transition()[:, : len(scale)] * scale[:, None] / scale,
        stretch_length=length,
    )


def _leeway(engine: PlanEngine) -> Array:
    return RANK_TOLERANCE * (np.abs(engine.low) + np.abs(engine.high))


def _spread_over(rows: Array, values: Array, filler: float) -> Array:
    whole = np.full((len(rows), *values.shape[1:]), filler, values.dtype)
    whole[rows] = values
    return whole
