"""From a source and a request to a verified plan certificate: proved if the log allows, and measured otherwise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array, matrix_root
from safe_shield.core.errors import DataError, InfeasibleError
from safe_shield.data.history import chain_positions
from safe_shield.data.transitions import Transitions
from safe_shield.design.plan.linear.room import MakePlanner, among_obstacles, with_wider_inputs
from safe_shield.design.plan.linear.search import BackupSearch
from safe_shield.design.plan.refusal import UnsupportedRiskError
from safe_shield.design.plan.remarks import confinement, lockstep, with_its_risk
from safe_shield.design.plan.signal_choice import choose_signals, confine
from safe_shield.design.plan.smoothing import lookaheads, wants_smoothing
from safe_shield.design.plan.structure import choose_filters, prior_weight
from safe_shield.models.diagnostics import NONLINEAR, SMALL_SET, Finding, residual_findings, small_share, smooth_finding
from safe_shield.models.empirical_tails import tail_widening
from safe_shield.models.excitation import smooth_inputs, usual_need, within_logged_rate
from safe_shield.models.plan.filters import Filters
from safe_shield.models.plan.memory_model import NOISE_FLOOR, HeldOut, MemoryModel, bounded_fit, fit_memory, hold_out
from safe_shield.models.plan.signals import Signals
from safe_shield.models.request import Request
from safe_shield.models.sources import Gaussian, LinearModel, Source, full_covariance, plant_names
from safe_shield.proof.plan.certificate import Smoothing
from safe_shield.proof.plan.linear_certificate import LinearCertificate
from safe_shield.proof.plan.tube import build_tube

_FOLDS = 10
_LEAST_ROWS, _ROWS_PER_SIGNAL = 40, 6
_MOST_ROWS = 200_000
# Past the log's usual leverage, a measured tube grows by this many standard errors of the prediction.
_MEASURED_ERROR = 2.5
_LITTLE_ROOM, _QUICK_SIZE = 0.45, 30


def design_plan(source: Source, request: Request, planner: MakePlanner, doubt: str = "") -> LinearCertificate:
    """Return a verified certificate. `doubt` is a known reason why no proof holds.

    Raises:
        DataError: if the log is too short, or never moved.
        InfeasibleError: if no backup fits, or the log cannot support the stated risk.
    """
    found = (
        _from_model(source, request, planner)
        if isinstance(source, LinearModel)
        else _from_any_signals(source[-_MOST_ROWS:], request, planner, doubt)
    )
    if request.avoid:
        found = among_obstacles(replace(found, request=request), planner)
    return with_smoothing(replace(found, findings=found.findings + tuple(filter(None, [small_share(found.share)]))))


def with_smoothing(certificate: LinearCertificate) -> LinearCertificate:
    """Add the smooth approach to each limit of the safe set."""
    if not wants_smoothing(certificate.request):
        return certificate
    tube, backup, (m, n) = build_tube(certificate), certificate.backup, certificate.backup.gain.shape
    A, B, _ = np.split(certificate.model.transition(), [n, n + m], axis=1)
    rows = tube.loop.rows[: len(certificate.signals.output_limits(certificate.request.safe_set)[0])]
    steps = lookaheads(A, B * (backup.high - backup.low), tube.loop.noise, rows)
    margins = (tube.noise + tube.fixed)[np.minimum(steps, backup.horizon), range(len(steps))]
    return replace(certificate, smoothing=Smoothing(steps, margins))


def _from_any_signals(source: Transitions, request: Request, planner: MakePlanner, doubt: str) -> LinearCertificate:
    count = source.states.shape[1] + source.actions.shape[1]
    if len(source) < _LEAST_ROWS + _ROWS_PER_SIGNAL * count:
        raise DataError(
            f"The log is too short: it has {len(source)} samples.",
            usual_need(count),
        )
    signals, findings = choose_signals(source, request, limited_only=False)
    try:
        return _from_log(source, request, signals, findings, planner, doubt)
    except (DataError, InfeasibleError) as error:
        # A state with no limit, such as a moving reference, may be what stands in the way.
        fewer, findings = choose_signals(source, request, limited_only=True)
        if fewer.outputs == signals.outputs:
            raise
        try:
            return _from_log(source, request, fewer, findings, planner, doubt)
        except (DataError, InfeasibleError):
            raise error from None


@dataclass(frozen=True, eq=False)
class _Fitted:
    """One structure on the rows at which it has settled, and what its residuals say against a proof."""

    model: MemoryModel
    regressors: Array
    targets: Array
    objections: list[Finding]


def _from_log(
    data: Transitions,
    request: Request,
    signals: Signals,
    findings: tuple[Finding, ...],
    planner: MakePlanner,
    doubt: str,
) -> LinearCertificate:
    outputs, inputs, targets = signals.scaled(data)
    m = len(signals.inputs)
    half_ranges = np.ptp(signals.input_box(request.action_set), axis=0) / 2
    # A smooth input hides a delay. With a lag in the model, the leverage shows what the log cannot tell.
    smooth = smooth_inputs(np.hstack([outputs, inputs[:, m:]]), inputs[:, :m], targets, data.starts, half_ranges)
    smooth &= ~within_logged_rate(data, request.rates())[list(signals.inputs)]
    lags = int(request.action_rate is not None)
    if lags and (~data.starts).sum() < _LEAST_ROWS:
        raise DataError(
            "A rate limit needs a log of consecutive steps, and this one has too few.",
            "Log longer episodes.",
        )
    structures = choose_filters(outputs, inputs, targets, data.starts, needs_lag=bool(smooth.any()), least_delay=lags)
    if not structures:
        raise lockstep(_draft(data, request, signals, findings, None).signal_names, np.hstack([outputs, inputs]))
    fits = [_fit(data, signals, filters) for filters in (structures[-1:] if request.trial else structures)]
    nonlinear = any(objection.kind == NONLINEAR for objection in fits[0].objections)
    findings += tuple(filter(None, [smooth_finding(smooth, [data.action_names[index] for index in signals.inputs])]))
    if smooth.any():
        doubt = "The log has no sudden change of the input."

    def design(near: Signals) -> LinearCertificate:
        found = _graded(_draft(data, request, near, findings, None), fits, planner, doubt)
        found = with_wider_inputs(found, planner)
        return replace(found, findings=found.findings + confinement(data, request, found.signals))

    if nonlinear and not request.linear:
        # An output that is mostly noise fills its own logged range, and then needs the usual reach after all.
        try:
            return design(confine(signals, data, request, nonlinear=True))
        except UnsupportedRiskError:
            raise
        except InfeasibleError:
            pass
    return design(confine(signals, data, request, nonlinear=False))


def _graded(draft: LinearCertificate, fits: list[_Fitted], planner: MakePlanner, doubt: str) -> LinearCertificate:
    """Prove a tube if the log allows, and else measure one."""
    if doubt:
        why = doubt
    elif isinstance(draft.request.noise, Gaussian):
        why = fits[0].objections[0].problem if fits[0].objections else "The log is too short or too thin for one."
        proved, refusals = _best(_provable(draft, fits), planner)
        if proved is not None:
            return _with_wider_choice(proved, fits, planner)
        why = refusals[0].cause if refusals else why
    else:
        why = "The noise is not taken to be Gaussian."
    measured, refusals = _best(_measurable(draft, fits), planner)
    if measured is None:
        raise refusals[0]
    return with_its_risk(measured, why)


_Entry = tuple[LinearCertificate, Array, HeldOut | None]


def _provable(draft: LinearCertificate, fits: list[_Fitted]) -> Iterator[_Entry]:
    for fit in (each for each in fits if not each.objections):
        filters = fit.model.filters
        model = bounded_fit(filters, fit.regressors, fit.targets, draft.request.delta * prior_weight(filters))
        if model is not None:
            widening = tail_widening(model.residuals(fit.regressors, fit.targets), draft.request.risk)
            model = replace(model, spread=model.spread * widening, error=model.error / widening)
            yield replace(draft, model=model), fit.regressors, None


def _measurable(draft: LinearCertificate, fits: list[_Fitted]) -> Iterator[_Entry]:
    for fit in fits:
        model = replace(fit.model, error=_MEASURED_ERROR)
        yield replace(draft, model=model), fit.regressors, hold_out(fit.regressors, fit.targets, _FOLDS)


def _best(entries: Iterator[_Entry], planner: MakePlanner) -> tuple[LinearCertificate | None, list[InfeasibleError]]:
    """Return the roomiest certificate that any entry gives, and the refusals of those that give none."""
    found, refusals = [], []
    for draft, motions, held_out in entries:
        try:
            found.append(BackupSearch(draft, motions, held_out, planner).run())
        except InfeasibleError as error:
            refusals.append(error)
    return max(found, key=lambda each: round(each.score, 6)).certificate if found else None, refusals


def _with_wider_choice(proved: LinearCertificate, fits: list[_Fitted], planner: MakePlanner) -> LinearCertificate:
    """Where a proof costs most of the room, say what a measured tube would give."""
    if proved.room > _LITTLE_ROOM or proved.model.filters.size > _QUICK_SIZE:
        return proved
    measured = _best(_measurable(proved, fits[:1]), planner)[0]
    if measured is None or measured.room < 2 * proved.room:
        return proved
    finding = Finding(
        SMALL_SET,
        f"On so short a log, a proof covers only {proved.room:.1%} of the limits.",
        f'Log longer, or take {measured.room:.0%} at a measured risk of {measured.risk:.2g} with method="plan", '
        "noise=Empirical() and no stated risk (--method plan --noise empirical).",
    )
    return replace(proved, findings=(*proved.findings, finding))


def _fit(data: Transitions, signals: Signals, filters: Filters) -> _Fitted:
    outputs, inputs, targets = signals.scaled(data)
    positions = chain_positions(data.starts)
    rows = positions >= filters.settling
    regressors, targets = filters.regressors(outputs, inputs, data.starts)[rows], targets[rows]
    model, names = fit_memory(filters, regressors, targets), [data.state_names[index] for index in signals.outputs]
    points, starts = np.hstack([outputs, inputs])[rows], positions[rows] == filters.settling
    objections = residual_findings(
        model.residuals(regressors, targets), names, starts, points, rounded=bool(signals.resolution.any())
    )
    return _Fitted(model, regressors, targets, objections)


def _from_model(plant: LinearModel, request: Request, planner: MakePlanner) -> LinearCertificate:
    if not isinstance(request.noise, Gaussian) or request.noise.covariance is None:
        raise ValueError("a plan shield for a LinearModel needs its noise: pass noise=Gaussian(covariance)")
    signals, _ = choose_signals(plant, request, limited_only=False)
    n, size, scale = len(plant.A), len(signals.scale), signals.scale[: len(plant.A)]
    coefficients = np.hstack([plant.A, plant.B[:, list(signals.inputs)]]) * signals.scale / scale[:, None]
    moved = plant.A @ signals.origin[:n] + plant.B @ signals.actions(np.zeros(size - n)) + plant.offset
    covariance = full_covariance(request.noise.covariance, n) / np.outer(scale, scale) + NOISE_FLOOR**2 * np.eye(n)
    filters = Filters(n, size - n, 0.0, 0, int(request.action_rate is not None))
    coefficients = np.hstack([coefficients[:, :n], np.zeros((n, filters.size - n)), coefficients[:, n:]])
    constant, size = (moved - signals.origin[:n]) / scale, coefficients.shape[1]
    model = MemoryModel(
        filters, coefficients, constant, np.zeros(size), np.zeros((size, size)), 0, matrix_root(covariance), 0.0
    )
    return (
        BackupSearch(_draft(plant, request, signals, (), model), np.zeros((0, size)), None, planner).run().certificate
    )


def _draft(
    source: Source, request: Request, signals: Signals, findings: tuple[Finding, ...], model: Any
) -> LinearCertificate:
    """Return a certificate that still lacks its backup, which is searched with the obstacles left out."""
    request = replace(request, avoid=())
    extra, transforms = (source.disturbance_names, source.wrappers) if isinstance(source, Transitions) else ((), None)
    states, actions = plant_names(source)
    missing: Any = None
    return LinearCertificate(
        request, states, actions, transforms, findings, signals, model, missing, disturbance_names=extra
    )
