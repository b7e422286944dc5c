"""A linear certificate laid out for the run time, as `linear_tables.h` describes."""

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.obstacles import StateLimits
from safe_shield.proof.plan.closed_loop import disturbance_ranges, input_rounding
from safe_shield.proof.plan.linear_certificate import LinearCertificate
from safe_shield.proof.plan.terminal_set import TerminalSet
from safe_shield.proof.plan.tube import Tube
from safe_shield.runtime.plan.fences import Fences, lay_fences
from safe_shield.runtime.plan.tables import STARTUP, PlanTables, rest_maps, shared_tables

# A widened tube leaves at least this share of the room at the centre, and narrows by 1/e in this many stretches.
_LEFT_BY_WIDENING, _NARROWING_STRETCHES = 0.3, 200
# The numbers at the head of a plan, as in linear.h.
PLAN_NUMBERS = 5


def lay_out(certificate: LinearCertificate, tube: Tube, end: TerminalSet, limits: StateLimits) -> PlanTables:
    """Derive the tables from a certificate and its margins, with the centre as the only refuge."""
    request, signals, model, backup = certificate.request, certificate.signals, certificate.model, certificate.backup
    (p, m, q), filters, measured = signals.counts, model.filters, certificate.measured
    measures, rest_action = np.r_[:p, p + m : p + m + q], signals.actions(backup.centre[p : p + m])
    slanted = np.count_nonzero(request.action_set.F, axis=1) > 1
    _, half, rate = disturbance_ranges(request, signals.scale[p + m :], backup.horizon)
    rest_input, rest_state = rest_maps(filters, model.coefficients, model.spread, m)
    affordable = float(((1 - _LEFT_BY_WIDENING) * end.spare / (tube.noise[-1] + 1e-300)).min())
    output_rows, rows = signals.output_limits(request.safe_set)[0], len(tube.low)
    low, high, fences = _bounds_and_fences(certificate, tube, output_rows, limits)
    own_rows = ((output_rows == 1) & (np.count_nonzero(output_rows, axis=1) == 1)[:, None]).argmax(axis=0)
    return PlanTables(
        **shared_tables(certificate, filters, _action_box(certificate), fences, np.array([low, high])),
        model="linear",
        horizon=backup.horizon,
        pairs=0,
        picks=np.array([*signals.outputs, *range(request.safe_set.dim, request.safe_set.dim + q)]),
        sines=np.full(p, -1),
        periodic=np.zeros(filters.size, bool),
        zero=(signals.origin + signals.scale * backup.centre)[measures],
        unit=signals.scale[measures],
        half=half,
        rate=rate,
        moved=np.array(signals.inputs),
        rest_action=rest_action,
        action_unit=signals.scale[p : p + m],
        idle_action=rest_action,
        input_low=low[-m:],
        input_high=high[-m:],
        rounding=input_rounding(request, signals),
        slanted_count=int(slanted.sum()),
        slanted_rows=np.column_stack([request.action_set.F, request.action_set.g])[slanted],
        settling=filters.settling,
        rest_input=np.pad(rest_input, ((0, 0), (0, 1))),
        rest_state=np.pad(rest_state, ((0, 0), (0, 1))),
        startup=min(STARTUP, affordable) / filters.settling if filters.depth else 0.0,
        most_widening=1.0 if measured is None else 1 + affordable,
        narrowing=0.0 if measured is None else 1 - 1 / (_NARROWING_STRETCHES * measured.stretch_length),
        coefficients=model.coefficients,
        whiten=np.column_stack([model.whiten @ (backup.centre[filters.origins()[0]] - model.mean), model.whiten]),
        base_leverage=1 / model.samples if model.samples else 0.0,
        steering=backup.steering,
        gain=backup.gain,
        rows=rows,
        limits=len(output_rows),
        output_rows=output_rows,
        own_rows=np.append(own_rows, range(rows - m, rows)),
        low=low,
        high=high,
        forecasts=_forecasts(certificate, output_rows),
        tube=np.stack([tube.noise, tube.fixed, tube.by_peak, tube.by_fading, tube.echo], axis=2),
        response=tube.response.T,
        fading=backup.fading,
        lasting=1 / np.sqrt(1 - backup.fading**2),
        extra_leverage=tube.extra_leverage,
        usual_leverage=tube.usual_leverage,
        shape=np.pad(end.shape, ((0, 0), (1, 0))),
        row_reach=end.row_reach,
        leverage_reach=end.leverage_reach,
        rests=end.equilibria.shape[1],
        equilibria=end.equilibria,
        nearest=end.nearest,
        reach=backup.reach,
        refuge_count=1,
        refuges=np.zeros((1, len(model.mean))),
        plan_size=PLAN_NUMBERS + 2 * len(model.mean) + rows + q,
    )


def _forecasts(certificate: LinearCertificate, output_rows: Array) -> Array:
    """Return each row of the safe set after its steps of the smooth approach, with inputs and disturbances held."""
    steps = np.array(certificate.smoothing.steps if certificate.smoothing else (), int)
    transition = certificate.model.transition()
    held = np.vstack([transition, np.eye(transition.shape[1])[len(transition) :]])
    rows = np.pad(output_rows[: len(steps)], ((0, 0), (0, len(held) - output_rows.shape[1])))
    for step in range(steps.max(initial=0)):
        rows[steps > step] = rows[steps > step] @ held
    return rows


def _bounds_and_fences(
    certificate: LinearCertificate, tube: Tube, output_rows: Array, limits: StateLimits
) -> tuple[Array, Array, Fences]:
    """Put each limit on the tube's own row for it. One that has none becomes a wall, checked on a box of outputs."""
    request, signals, centre = certificate.request, certificate.signals, certificate.backup.centre
    (p, m, _), low, high, walls = signals.counts, tube.low.copy(), tube.high.copy(), []
    if limits.safe_set is not request.safe_set:
        low[: len(output_rows)], high[: len(output_rows)] = -np.inf, np.inf
        for row, bottom, top in zip(*signals.output_limits(limits.safe_set), strict=True):
            bottom, top = bottom - row @ centre[:p], top - row @ centre[:p]
            if (same := np.flatnonzero((output_rows == row).all(axis=1))).size:
                low[same], high[same] = bottom, top
            else:
                walls += [[*sign * row, *[0] * m, end] for sign, end in ((1, top), (-1, -bottom)) if end < np.inf]
    units, zero = signals.embedding(request.safe_set.dim)
    zero, rows = zero + units @ centre[: p + m], np.reshape(walls, (-1, p + m + 1))
    return low, high, lay_fences(rows, request.joint_set, limits.avoid, units, zero, request.safe_set.dim)


def _action_box(certificate: LinearCertificate) -> Array:
    """Return the bounds of an action, with the user's own numbers wherever they are what binds."""
    signals, action_set = certificate.signals, certificate.request.action_set
    box, stated = (
        np.array([signals.actions(end) for end in signals.input_box(action_set)]),
        np.array(action_set.bounds()),
    )
    return np.where(np.abs(box - stated) <= 1e-8 * (box[1] - box[0]), stated, box)
