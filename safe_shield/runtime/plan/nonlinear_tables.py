"""A nonlinear certificate laid out for the run time, as `nonlinear_tables.h` describes."""

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.obstacles import StateLimits
from safe_shield.core.polytope import Polytope
from safe_shield.models.plan.measured_errors import HEADROOM
from safe_shield.models.plan.terms import MOST_FACTORS
from safe_shield.proof.plan.closed_loop import disturbance_ranges
from safe_shield.proof.plan.nonlinear_certificate import NonlinearCertificate
from safe_shield.runtime.plan.fences import Fences, lay_fences, scaled_rows
from safe_shield.runtime.plan.tables import STARTUP, PlanTables, rest_maps, shared_tables

# No plan passes a point whose leverage is this many times the usual.
_FURTHEST = 10.0
# Errors widen the tube by at most this factor, and it narrows by 1/e in so many steps.
_MOST_WIDENING, _NARROWING_STEPS = 2.0, 2000
# A backup keeps this share inside a rate limit, and an applied input may differ by about as much from its command.
_ROUNDING = 1e-6


def lay_out(certificate: NonlinearCertificate, limits: StateLimits, *, local: bool) -> PlanTables:
    """Derive the tables for these limits, with all levels still 0."""
    request, axes, model, errors = certificate.request, certificate.coordinates, certificate.model, certificate.errors
    backups, filters, stop, p = certificate.backups, certificate.filters, certificate.backups.stop, axes.n
    n, m, q, moved = filters.size, len(axes.inputs), len(certificate.disturbance_names), np.array(axes.inputs)
    action_box = np.clip([axes.action(end) for end in axes.trusted[:, p:]], *request.action_set.bounds())
    inputs = (action_box[:, moved] - axes.origin[p:]) / axes.scale[p:]
    if backups.input_box is not None:
        inputs = np.clip(inputs, *backups.input_box)
    box, fences = _box_and_fences(certificate, limits)
    (zero, unit), rest_input, rest_state = request.disturbance_frame(), *_rest_maps(certificate)
    _, half, rate = disturbance_ranges(request, unit, backups.horizon)
    # Where in a point each of the model's regressors is; for the map of errors, followed by what comes after them.
    places = np.r_[:p, n : n + m + q, p : n if model.filters else p, n + m + q : n + m + q + p + 1, -1]
    settling, relative_to = filters.settling if model.filters else 0, filters.remembered_outputs()
    return PlanTables(
        **shared_tables(certificate, filters, action_box, fences, box),
        model="nonlinear",
        horizon=backups.horizon,
        pairs=len(axes.pairs),
        picks=np.array([*axes.picks, *range(request.safe_set.dim, request.safe_set.dim + q)]),
        sines=np.array(axes.sines),
        periodic=np.pad(axes.periodic, (0, n - p)),
        zero=np.append(axes.origin[:p], zero),
        unit=np.append(axes.scale[:p], unit),
        half=half,
        rate=rate,
        moved=moved,
        rest_action=axes.action(np.zeros(m)),
        action_unit=axes.scale[p:],
        idle_action=(np.round if request.discrete else np.asarray)(axes.action(backups.equilibria[0, n : n + m])),
        input_low=inputs[0],
        input_high=inputs[1],
        rounding=0.5 / axes.scale[p:] if request.discrete else np.full(m, 2 * _ROUNDING),
        slanted_count=0,  # They are among the joint limits.
        slanted_rows=np.zeros(0),
        settling=settling,
        rest_input=rest_input,
        rest_state=rest_state,
        startup=STARTUP / settling if filters.depth else 0.0,
        most_widening=_MOST_WIDENING,
        narrowing=1 - 1 / _NARROWING_STEPS,
        factor_count=len(model.factors),
        factor_signals=places[model.factors[:, 0].astype(int)],
        factor_kinds=model.factors[:, 1],
        factor_scales=model.factors[:, 2],
        factor_shifts=model.factors[:, 3],
        term_count=len(model.terms),
        term_factors=np.array([[len(term), *term, *[0] * (MOST_FACTORS - len(term))] for term in model.terms]),
        coefficients=model.coefficients,
        persistence=model.persistence,
        relative_to=relative_to,
        whiten=np.pad(model.whiten, ((0, 0), (1, 0))),
        nodes=np.column_stack([places[errors.nodes[:, 0].astype(int)], errors.nodes[:, 2:]]),
        cuts=errors.nodes[:, 1],
        directions=errors.directions @ filters.entering(),
        bounds=errors.bounds,
        lasting=errors.lasting,
        usual_leverage=errors.usual_leverage,
        most_leverage=_FURTHEST * errors.usual_leverage,
        fit_bias=errors.fit_bias,
        novelty_bias=errors.novelty_bias,
        rounding_bias=0.0,
        offset_count=p if certificate.offsets.any() else 0,
        offsets=HEADROOM * certificate.offsets,  # The kernel takes their effect to first order only.
        low=box[0],
        high=box[1],
        input_rate=(np.floor if request.discrete else np.asarray)(request.rates()[moved])
        * (1 - _ROUNDING)
        / axes.scale[p:],
        backup_count=len(backups.equilibria),
        general=backups.general,
        local=local,
        equilibria=backups.equilibria,
        costs=backups.costs,
        efforts=backups.efforts,
        levels=np.zeros(len(backups.equilibria)),
        stops=stop is not None,
        lap=stop.lap if stop else 0,
        standstill=stop.standstill if stop else np.zeros(0),
        clearance=stop.clearance if stop else np.zeros(0),
        manoeuvre_count=len(stop.manoeuvres) if stop else 0,
        manoeuvres=stop.manoeuvres if stop else np.zeros(0),
    )


def _rest_maps(certificate: NonlinearCertificate) -> tuple[Array, Array]:
    """Return the maps of `rest_maps` for the model's tangent at its first equilibrium, with a last column for 1."""
    filters, model, equilibrium = certificate.filters, certificate.model, certificate.backups.equilibria[0]
    p, n, m = filters.outputs, filters.size, len(certificate.coordinates.inputs)
    signals, absolute = np.delete(equilibrium, np.s_[p:n]), filters.absolute()
    if model.filters is None:
        rest_input, rest_state = np.zeros((m, len(signals) - m)), np.eye(len(signals))[filters.origins()[0][:n]]
    else:
        tangent = model.transitions(signals[None], filters)[0, :p] @ np.linalg.inv(absolute)
        spread = certificate.errors.directions.T * certificate.errors.bounds.min(axis=0)
        rest_input, rest_state = rest_maps(filters, tangent, spread, m)
        rest_state = np.asarray(np.linalg.solve(absolute[:n, :n], rest_state), np.float64)
        wrapping = np.flatnonzero(certificate.coordinates.periodic & (np.ptp(certificate.state_box(), axis=0) >= 2))
        rest_input[:, wrapping], rest_state[p:, wrapping] = 0.0, 0.0
    known = np.delete(signals, np.s_[p : p + m])
    return (
        np.column_stack([rest_input, signals[p : p + m] - rest_input @ known]),
        np.column_stack([rest_state, equilibrium[:n] - rest_state @ signals]),
    )


def _box_and_fences(certificate: NonlinearCertificate, limits: StateLimits) -> tuple[Array, Fences]:
    """Sort the limits into bounds on single states, and fences. A limit that no angle can pass is dropped."""
    request, axes = certificate.request, certificate.coordinates
    n, width, (units, zero) = axes.n, limits.safe_set.dim, axes.embedding(limits.safe_set.dim)
    circular = np.concatenate([axes.periodic, np.ones(2 * len(axes.pairs), bool), np.zeros(len(axes.inputs), bool)])
    whole_turn = np.array(axes.periodic) & (np.ptp(axes.trusted[:, :n], axis=0) >= 2)
    box, walls = np.where(whole_turn, [[-np.inf], [np.inf]], axes.trusted[:, :n]), []
    for *row, bound in scaled_rows(limits.safe_set, units[:width], zero[:width]):
        used = np.flatnonzero(row)
        if not len(used) or (circular[used].all() and np.abs(row).sum() <= bound + 1e-6):
            continue
        if len(used) > 1 or used[0] >= n:
            walls.append([*row, bound])
        elif row[used[0]] > 0:
            box[1, used] = np.minimum(box[1, used], bound)
        else:
            box[0, used] = np.maximum(box[0, used], -bound)
    # Limits that mix actions are joint limits too.
    slanted = np.count_nonzero(request.action_set.F, axis=1) > 1
    F, g = np.pad(request.action_set.F[slanted], ((0, 0), (width, 0))), request.action_set.g[slanted]
    if request.joint_set is not None:
        F, g = np.vstack([F, request.joint_set.F]), np.concatenate([g, request.joint_set.g])
    rows = np.reshape(walls, (-1, units.shape[1] + 1))
    return box, lay_fences(rows, Polytope(F, g) if len(g) else None, limits.avoid, units, zero, width)
