"""The errors of a shield's model on a log, beside the shield's margins."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.ndimage import maximum_filter1d

from safe_shield.core.arrays import Array
from safe_shield.core.limits import RANK_TOLERANCE
from safe_shield.data.history import chain_positions
from safe_shield.data.transitions import Transitions
from safe_shield.models.measured_errors import checked_ages, correlation_time, plan_errors
from safe_shield.models.nonlinear.coordinates import wrap
from safe_shield.models.regression import residuals
from safe_shield.proof.certificate import Certificate
from safe_shield.proof.nonlinear_certificate import NonlinearCertificate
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
        open_loop: takes a number of rows and an interval, and returns how far from the log the model lies if it runs
            on the logged inputs alone, set back onto the log at that interval.
        stretch_length: how many rows amount to one independent look at the errors.
    """

    outputs: tuple[int, ...]
    residuals: Array
    margins: Array
    covered: Array
    exceeded: Array
    open_loop: Callable[[int, int], Array]
    stretch_length: int


def log_errors(shield: Shield, data: Transitions) -> LogErrors:
    """Hold each row of the log against the shield's prediction."""
    certificate, engine = shield.certificate, shield.engine
    if isinstance(certificate, Certificate) and isinstance(engine, PolytopeEngine):
        return _of_polytope(certificate, engine, data)
    if isinstance(certificate, NonlinearCertificate):
        return _of_nonlinear(certificate, shield, data)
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
        residuals=(shown := _spread_over(settled, (errors * scale)[:, :p], np.nan)),
        margins=certificate.disturbance(len(certificate.facets)).margins(np.eye(frame.n)[:p]) * scale[:p],
        covered=_spread_over(settled, covered, False),
        exceeded=_spread_over(settled, codes[:, 0] & EXCEEDED > 0, False),
        open_loop=partial(_carry_errors, fit.A * scale[:, None] / scale, shown, log.starts),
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
        residuals=(shown := _spread_over(settled, errors * scale[:p], np.nan)),
        margins=margins * scale[:p],
        covered=covered,
        exceeded=_spread_over(settled, exceeded, False),
        open_loop=partial(
            _carry_errors, model.transition()[:, : len(scale)] * scale[:, None] / scale, shown, data.starts
        ),
        stretch_length=length,
    )


def _of_nonlinear(certificate: NonlinearCertificate, shield: Shield, data: Transitions) -> LogErrors:
    """An angle that comes as a pair is shown by its cosine."""
    axes, model, bounds, n = certificate.coordinates, certificate.model, certificate.errors, certificate.coordinates.n
    points, periodic = axes.points(data.states, data.actions), np.array(axes.periodic)
    ahead, leverages = wrap(model.predict(points), periodic), model.leverage(points)
    errors = wrap(axes.states(data.next_states) - ahead, periodic)
    allowed = np.add(*bounds.at(points, ahead, leverages))
    covered = (np.clip(points, *axes.trusted) == points).all(axis=1) & certificate.request.limits.contains(data.states)
    margins = np.median(allowed, axis=0) @ np.abs(bounds.directions) * axes.scale[:n]
    margins[axes.pairs] = np.nan
    return LogErrors(
        outputs=axes.picks,
        residuals=(data.next_states - axes.observations(ahead, shield.engine.resting_point()[0]))[:, axes.picks],
        margins=margins,
        covered=covered,
        exceeded=(np.abs(errors @ bounds.directions.T) > allowed).any(axis=1),
        open_loop=partial(_run_freely, certificate, data),
        stretch_length=bounds.stretch_length,
    )


def _run_freely(certificate: NonlinearCertificate, data: Transitions, count: int, every: int) -> Array:
    axes, n = certificate.coordinates, certificate.coordinates.n
    points = axes.points(data.states[:count], data.actions[:count])
    ahead, spare = np.zeros((len(points), n)), np.ptp(axes.trusted[:, :n], axis=0)
    for row, point in enumerate(points):
        if row % every and not data.starts[row]:
            point[:n] = np.clip(ahead[row - 1], axes.trusted[0, :n] - spare, axes.trusted[1, :n] + spare)
        ahead[row] = wrap(certificate.model.predict(point[None])[0], np.array(axes.periodic))
    return (data.next_states[:count] - axes.observations(ahead, data.states[0]))[:, axes.picks]


def _carry_errors(open_loop: Array, residuals: Array, starts: Array, count: int, every: int) -> Array:
    """`open_loop` carries an error of the model's state, in the user's units for the outputs, to the next step."""
    p = residuals.shape[1]
    misses, state = np.full((min(count, len(residuals)), p), np.nan), np.zeros(len(open_loop))
    for row, residual in enumerate(residuals[:count]):
        if row % every == 0 or np.isnan(residual).any() or starts[row]:
            state[:] = 0.0
            continue
        state = open_loop @ state
        state[:p] += residual
        misses[row] = state[:p]
    return misses


def _leeway(engine: PlanEngine) -> Array:
    return RANK_TOLERANCE * (np.abs(engine.low) + np.abs(engine.high))


def _spread_over(rows: Array, values: Array, filler: float) -> Array:
    whole = np.full((len(rows), *values.shape[1:]), filler, values.dtype)
    whole[rows] = values
    return whole
