"""A plan certificate laid out for the run time."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.limits import RANK_TOLERANCE
from safe_shield.core.obstacles import StateLimits
from safe_shield.proof.closed_loop import disturbance_ranges, input_rounding
from safe_shield.proof.plan_certificate import PlanCertificate
from safe_shield.proof.plan_end import PlanEnd
from safe_shield.proof.tube import Tube
from safe_shield.runtime.fences import Fences, banded, lay_fences
from safe_shield.runtime.screen import gate_settings

# Just after a start the filters hold one noisy sample, so the noise's margins begin wider by this share.
_STARTUP = 0.5
# A widened tube leaves at least this share of the room at the centre, and narrows by 1/e in this many stretches.
_LEFT_BY_WIDENING = 0.3
_NARROWING_STRETCHES = 200
# Priors for the past of a plant at rest: how far its outputs drifted over the filters' memory, and its input.
_DRIFT, _ANY_INPUT = 0.1, 100.0


@dataclass(frozen=True, eq=False)
class PlanTables:
    """What `plans.h` reads, in this order. All is scaled and measured from the centre, unless it says otherwise."""

    p: int  # Outputs, inputs, disturbances and the length of the state.
    m: int
    q: int
    n: int
    rows: int  # Limits: those on outputs, one per input if it has a rate limit, then one per input.
    horizon: int
    rests: int  # The dimension of the equilibria.
    states: int  # The lengths of a measurement without its disturbances, and of an action.
    actions: int
    safe_count: int
    slanted: int
    discrete: bool
    settling: int
    limits: int  # The rows on outputs.
    homes: int
    fading: float
    reach: float
    base_leverage: float
    extra_leverage: float
    usual_leverage: float
    leverage_reach: float
    startup: float  # The widening for each step that is left until the filters have settled.
    most_widening: float
    narrowing: float  # 0 for a proved tube, which never widens.
    gate_factor: float  # As in `screen.gate_settings`.
    gate_floor: float
    picks: Array  # Where the outputs and disturbances are in a measurement, with their centre and scale.
    zero: Array
    unit: Array
    moved: Array  # Where the inputs are in an action. The next four are in the user's units.
    rest_action: Array
    action_unit: Array
    action_low: Array
    action_high: Array
    rounding: Array
    slanted_rows: Array  # The limits that mix actions, and the safe set, in the user's units.
    slanted_bounds: Array
    safe_rows: Array
    safe_bounds: Array
    coefficients: Array
    poles: Array
    sources: Array
    whiten: Array  # Lower triangular, as `shape` is, after a first column that holds an offset.
    steering: Array
    gain: Array
    output_rows: Array
    low: Array
    high: Array
    shape: Array
    row_reach: Array
    equilibria: Array
    nearest: Array
    half: Array  # The range and the rate of each disturbance.
    rate: Array
    rest_input: Array  # From outputs and disturbances to the input that has held the plant there,
    rest_state: Array  # and from all three to the state.
    margins: Array  # By age, limit and part: noise, fixed, by_peak, by_fading, echo.
    response: Array
    action_rate: Array  # In the user's units.
    own_rows: Array  # The row that limits each output alone.
    home: Array  # Regressors of equilibria that fit the limits.
    fences: Fences

    @cached_property
    def packed(self) -> bytes:
        """The tables as doubles, for the compiled kernel."""
        parts = {each.name: getattr(self, each.name) for each in fields(self)}
        parts |= {"whiten": banded(self.whiten), "shape": banded(self.shape), "fences": self.fences.packed()}
        return np.concatenate([np.ravel(part) for part in parts.values()], dtype=np.float64).tobytes()

    @property
    def size(self) -> int:
        """The number of regressors."""
        return self.n + self.m + self.q

    @property
    def start_width(self) -> float:
        """The factor on the noise's margins at a start."""
        return 1 + self.startup * self.settling

    def at_rest(self, values: Array) -> Array:
        """Return the regressors of plants that rest at these outputs and disturbances."""
        inputs = np.clip(values @ self.rest_input.T, self.low[-self.m :], self.high[-self.m :])
        signals = np.hstack([values[:, : self.p], inputs, values[:, self.p :]])
        return np.hstack([signals @ self.rest_state.T, signals[:, self.p :]])


def lay_out(certificate: PlanCertificate, tube: Tube, end: PlanEnd, limits: StateLimits) -> PlanTables:
    """Derive the tables from a certificate and its margins, with the centre as the only home."""
    request, signals, model, backup = certificate.request, certificate.signals, certificate.model, certificate.backup
    (p, m, q), filters, measured = signals.counts, model.filters, certificate.measured
    measures = np.r_[:p, p + m : p + m + q]
    action_low, action_high = _action_box(certificate)
    slanted = np.count_nonzero(request.action_set.F, axis=1) > 1
    _, half, rate = disturbance_ranges(request, signals, backup.horizon)
    rest_input, rest_state = _rest_maps(certificate)
    affordable = float(((1 - _LEFT_BY_WIDENING) * end.spare / (tube.noise[-1] + 1e-300)).min())
    output_rows = signals.output_limits(request.safe_set)[0]
    low, high, fences = _bounds_and_fences(certificate, tube, output_rows, limits)
    gate_factor, gate_floor = gate_settings(certificate)
    return PlanTables(
        p=p,
        m=m,
        q=q,
        n=filters.size,
        rows=len(tube.low),
        horizon=backup.horizon,
        rests=end.equilibria.shape[1],
        states=request.safe_set.dim,
        actions=request.action_set.dim,
        safe_count=len(limits.safe_set.g),
        slanted=int(slanted.sum()),
        discrete=request.discrete,
        settling=filters.settling,
        limits=len(output_rows),
        homes=1,
        fading=backup.fading,
        reach=backup.reach,
        base_leverage=1 / model.samples if model.samples else 0.0,
        extra_leverage=tube.extra_leverage,
        usual_leverage=tube.usual_leverage,
        leverage_reach=end.leverage_reach,
        startup=min(_STARTUP, affordable) / filters.settling if filters.depth else 0.0,
        most_widening=1.0 if measured is None else 1 + affordable,
        narrowing=0.0 if measured is None else 1 - 1 / (_NARROWING_STRETCHES * measured.stretch_length),
        gate_factor=gate_factor,
        gate_floor=gate_floor,
        picks=np.array([*signals.outputs, *range(request.safe_set.dim, request.safe_set.dim + q)]),
        zero=(signals.origin + signals.scale * backup.centre)[measures],
        unit=signals.scale[measures],
        moved=np.array(signals.inputs),
        rest_action=signals.actions(backup.centre[p : p + m]),
        action_unit=signals.scale[p : p + m],
        action_low=action_low,
        action_high=action_high,
        rounding=input_rounding(request, signals),
        slanted_rows=request.action_set.F[slanted],
        slanted_bounds=request.action_set.g[slanted],
        safe_rows=limits.safe_set.F,
        safe_bounds=limits.safe_set.g,
        coefficients=model.coefficients,
        poles=filters.wiring[0],
        sources=filters.wiring[1],
        whiten=np.column_stack([model.whiten @ (backup.centre[filters.origins()[0]] - model.mean), model.whiten]),
        steering=backup.steering,
        gain=backup.gain,
        output_rows=output_rows,
        low=low,
        high=high,
        shape=np.pad(end.shape, ((0, 0), (1, 0))),
        row_reach=end.row_reach,
        equilibria=end.equilibria,
        nearest=end.nearest,
        half=half,
        rate=rate,
        rest_input=rest_input,
        rest_state=rest_state,
        margins=np.stack([tube.noise, tube.fixed, tube.by_peak, tube.by_fading, tube.echo], axis=2),
        response=tube.response.T,
        action_rate=request.rates(),
        own_rows=((output_rows == 1) & (np.count_nonzero(output_rows, axis=1) == 1)[:, None]).argmax(axis=0),
        home=np.zeros((1, len(model.mean))),
        fences=fences,
    )


def _bounds_and_fences(
    certificate: PlanCertificate, tube: Tube, output_rows: Array, limits: StateLimits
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


def _action_box(certificate: PlanCertificate) -> tuple[Array, Array]:
    """Return the bounds of an action, with the user's own numbers wherever they are what binds."""
    signals, action_set = certificate.signals, certificate.request.action_set
    box, stated = (
        np.array([signals.actions(end) for end in signals.input_box(action_set)]),
        np.array(action_set.bounds()),
    )
    low, high = np.where(np.abs(box - stated) <= 1e-8 * (box[1] - box[0]), stated, box)
    if certificate.request.discrete:
        return np.ceil(low - RANK_TOLERANCE), np.floor(high + RANK_TOLERANCE)
    return low, high


def _rest_maps(certificate: PlanCertificate) -> tuple[Array, Array]:
    """Guess the past from one measurement: a constant input, and outputs that drift only as the model demands.

    A measured speed, say, implies that the position was moving. The unknowns are the input `u` and the drift `r` per
    step; they make the model's next output `y + r` as nearly as the noise allows.
    """
    model, (p, m, q) = certificate.model, certificate.signals.counts
    signals, ages = model.filters.origins()
    constant = np.eye(p + m + q)[signals]
    by_drift = -ages[:, None] * constant[:, :p]
    whiten = np.linalg.inv(model.spread)
    miss, miss_by_drift = (
        whiten @ (np.eye(*each.shape)[:p] - model.coefficients @ each) for each in (constant, by_drift)
    )
    drift_prior = np.eye(p) * (1 + ages[signals < p].max()) / _DRIFT
    joint = np.block(
        [
            [miss[:, p : p + m], miss_by_drift],
            [np.eye(m) / _ANY_INPUT, np.zeros((m, p))],
            [np.zeros((p, m)), drift_prior],
        ]
    )
    given = np.pad(np.delete(miss, np.s_[p : p + m], axis=1), ((0, m + p), (0, 0)))
    rest_input = -np.linalg.lstsq(joint, given, rcond=1e-15)[0][:m]
    drift = -np.linalg.lstsq(np.vstack([miss_by_drift, drift_prior]), np.pad(miss, ((0, p), (0, 0))), rcond=1e-15)[0]
    return rest_input, (constant + by_drift @ drift)[: model.filters.size]
