"""From a source and a request to a verified plan certificate: proved if the log allows, and measured otherwise."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array, matrix_root
from safe_shield.core.errors import DataError, InfeasibleError
from safe_shield.data.history import chain_positions
from safe_shield.data.transitions import Transitions
from safe_shield.design.plan.refusal import UnsupportedRiskError
from safe_shield.design.plan.room import MakePlanner
from safe_shield.design.plan.search import BackupSearch, Found
from safe_shield.design.plan.signal_choice import choose_signals, confine
from safe_shield.design.plan.structure import choose_filters, prior_weight
from safe_shield.models.diagnostics import NONLINEAR, SMALL_SET, Finding, residual_findings, smooth_inputs
from safe_shield.models.filters import Filters
from safe_shield.models.memory_model import NOISE_FLOOR, MemoryModel, bounded_fit, fit_memory, hold_out
from safe_shield.models.request import Request
from safe_shield.models.signals import Signals
from safe_shield.models.sources import Gaussian, LinearModel, Source, full_covariance, plant_names
from safe_shield.proof.plan_certificate import PlanCertificate

_FOLDS = 10
_LEAST_ROWS, _ROWS_PER_SIGNAL = 40, 6
_MOST_ROWS = 200_000
# Past the log's usual leverage, a measured tube grows by this many standard errors of the prediction.
_MEASURED_ERROR = 2.5
MEASURED = "measured"


def design_plan(source: Source, request: Request, planner: MakePlanner) -> PlanCertificate:
    """Return a verified certificate.

    Raises:
        DataError: if the log is too short, or never moved.
        InfeasibleError: if no backup fits, or the log cannot support the stated risk.
    """
    if isinstance(source, LinearModel):
        return _from_model(source, request, planner)
    source = source[-_MOST_ROWS:]
    if len(source) < (least := _LEAST_ROWS + _ROWS_PER_SIGNAL * (source.states.shape[1] + source.actions.shape[1])):
        raise DataError(f"The log is too short: it has {len(source)} samples, and this plant needs at least {least}.")
    signals, findings = choose_signals(source, request, limited_only=False)
    try:
        return _from_log(source, request, signals, findings, planner)
    except (DataError, InfeasibleError) as error:
        # A state with no limit, such as a moving reference, may be what stands in the way.
        fewer, findings = choose_signals(source, request, limited_only=True)
        if fewer.outputs == signals.outputs:
            raise
        try:
            return _from_log(source, request, fewer, findings, planner)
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
    data: Transitions, request: Request, signals: Signals, findings: tuple[Finding, ...], planner: MakePlanner
) -> PlanCertificate:
    outputs, inputs, targets = signals.scaled(data)
    m = len(signals.inputs)
    half_ranges = np.ptp(signals.input_box(request.action_set), axis=0) / 2
    # A smooth input hides a delay. With a lag in the model, the leverage shows what the log cannot tell.
    smooth = smooth_inputs(np.hstack([outputs, inputs[:, m:]]), inputs[:, :m], targets, data.starts, half_ranges)
    structures = choose_filters(outputs, inputs, targets, data.starts, needs_lag=bool(smooth.any()))
    if not structures:
        raise _lockstep(_draft(data, request, signals, findings, None).signal_names, np.hstack([outputs, inputs]))
    fits = [_fit(data, signals, filters) for filters in structures]
    nonlinear = any(objection.kind == NONLINEAR for objection in fits[0].objections)
    signals = confine(signals, data, request, nonlinear=nonlinear)
    findings += _confinement(data, request, signals)

    why = "The noise is not taken to be Gaussian."
    if isinstance(request.noise, Gaussian):
        why = fits[0].objections[0].problem if fits[0].objections else "The log is too short or too thin for one."
        for fit in (each for each in fits if not each.objections):
            filters = fit.model.filters
            model = bounded_fit(filters, fit.regressors, fit.targets, request.delta * prior_weight(filters))
            try:
                if model is not None:
                    draft = _draft(data, request, signals, findings, model)
                    return BackupSearch(draft, fit.regressors, None, planner).run().certificate
            except InfeasibleError as error:
                why = str(error).partition(". ")[0] + "."
    found: list[Found] = []
    refusals = []
    for fit in fits:
        draft = _draft(data, request, signals, findings, replace(fit.model, error=_MEASURED_ERROR))
        held_out = hold_out(fit.regressors, fit.targets, _FOLDS)
        try:
            found.append(BackupSearch(draft, fit.regressors, held_out, planner).run())
        except InfeasibleError as error:
            refusals.append(error)
    if not found:
        raise refusals[0]
    return _with_its_risk(max(found, key=lambda each: round(each.score, 6)).certificate, why)


def _fit(data: Transitions, signals: Signals, filters: Filters) -> _Fitted:
    outputs, inputs, targets = signals.scaled(data)
    positions = chain_positions(data.starts)
    rows = positions >= filters.settling
    regressors, targets = filters.regressors(outputs, inputs, data.starts)[rows], targets[rows]
    model, names = fit_memory(filters, regressors, targets), [data.state_names[index] for index in signals.outputs]
    points, starts = np.hstack([outputs, inputs])[rows], positions[rows] == filters.settling
    objections = residual_findings(model.residuals(regressors, targets), names, starts, points)
    return _Fitted(model, regressors, targets, objections)


def _with_its_risk(certificate: PlanCertificate, why: str) -> PlanCertificate:
    """Refuse a stated risk that the log cannot support, and say what a default one has become."""
    request, risk = certificate.request, certificate.risk
    if request.risk_stated and risk > request.risk:
        rounded_up = np.ceil(risk / (unit := 10.0 ** (np.floor(np.log10(risk)) - 1))) * unit
        raise UnsupportedRiskError(
            f"The log cannot support a risk of {request.risk:.3g} per step. It supports risk={rounded_up:.2g} per "
            f"step, measured on errors that the fit never saw: state that, or no risk at all. No proof holds. {why}"
        )
    if request.risk_stated:
        return certificate
    finding = Finding(
        MEASURED,
        f"The risk is measured, not proved: at most {risk:.2g} per step, the lowest that this log supports. No "
        f"proof holds. {why}",
        "The measured risk falls in proportion as the log gets longer.",
    )
    return replace(certificate, findings=(finding, *certificate.findings))


def _confinement(data: Transitions, request: Request, signals: Signals) -> tuple[Finding, ...]:
    """Say which limits lie so far beyond the log that the shield stops short of them."""
    low, high = np.hstack([request.safe_set.bounds(), request.action_set.bounds()])
    chosen = [*signals.outputs, *(request.safe_set.dim + index for index in signals.inputs)]
    trusted = signals.origin[: len(chosen)] + signals.scale[: len(chosen)] * signals.trusted
    names, spans = (*data.state_names, *data.action_names), []
    for index, (bottom, top) in zip(chosen, trusted.T, strict=True):
        if -np.inf < low[index] < bottom or top < high[index] < np.inf:
            spans.append(f"{names[index]} within {max(bottom, low[index]):.4g} to {min(top, high[index]):.4g}")
    if not spans:
        return ()
    problem = (
        f"The limits reach far beyond the log, which says little there, so the shield keeps {', '.join(spans[:6])}."
    )
    advice = "Log over a wider range or refit; if you know that the plant is linear, say linear=True (--linear)."
    return (Finding(SMALL_SET, problem, advice),)


def _lockstep(names: list[str], values: Array) -> DataError:
    weights = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)[2][-1]
    tied = ", ".join(name for name, weight in zip(names, weights, strict=True) if abs(weight) > 0.02)
    return DataError(
        f"These signals never moved on their own, but only in lockstep: {tied}. If one is an input, add random changes "
        "to it while logging; otherwise drop one of them."
    )


def _from_model(plant: LinearModel, request: Request, planner: MakePlanner) -> PlanCertificate:
    if not isinstance(request.noise, Gaussian) or request.noise.covariance is None:
        raise ValueError("a plan shield for a LinearModel needs its noise: pass noise=Gaussian(covariance)")
    signals, _ = choose_signals(plant, request, limited_only=False)
    n, size, scale = len(plant.A), len(signals.scale), signals.scale[: len(plant.A)]
    coefficients = np.hstack([plant.A, plant.B[:, list(signals.inputs)]]) * signals.scale / scale[:, None]
    moved = plant.A @ signals.origin[:n] + plant.B @ signals.actions(np.zeros(size - n)) + plant.offset
    covariance = full_covariance(request.noise.covariance, n) / np.outer(scale, scale) + NOISE_FLOOR**2 * np.eye(n)
    filters, constant = Filters(n, size - n, 0.0, 0, 0), (moved - signals.origin[:n]) / scale
    model = MemoryModel(
        filters, coefficients, constant, np.zeros(size), np.zeros((size, size)), 0, matrix_root(covariance), 0.0
    )
    return (
        BackupSearch(_draft(plant, request, signals, (), model), np.zeros((0, size)), None, planner).run().certificate
    )


def _draft(
    source: Source, request: Request, signals: Signals, findings: tuple[Finding, ...], model: Any
) -> PlanCertificate:
    """Return a certificate that still lacks its backup."""
    extra, transforms = (source.disturbance_names, source.transforms) if isinstance(source, Transitions) else ((), None)
    states, actions = plant_names(source)
    missing: Any = None
    return PlanCertificate(request, states, actions, extra, transforms, findings, signals, model, missing, None, 0.0)
