"""From a nonlinear fit to a certificate."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from safe_shield.core.arrays import Array, matrix_root
from safe_shield.core.errors import InfeasibleError
from safe_shield.core.limits import MAX_HORIZON, USE_LIMITS
from safe_shield.data.transitions import Transitions
from safe_shield.design.plan.linear.search import HIGHEST_RISK
from safe_shield.design.plan.nonlinear.comparison import SPIKY
from safe_shield.design.plan.nonlinear.equilibria import find_equilibria, turning
from safe_shield.design.plan.nonlinear.fitting import NonlinearFit
from safe_shield.design.plan.nonlinear.search import BackupSearch, MakePlanner, allowed_states, logged_points
from safe_shield.design.plan.nonlinear.stopping import find_standstill, first_stop, with_manoeuvres
from safe_shield.design.plan.remarks import kept_within, with_its_risk
from safe_shield.design.plan.smoothing import lookaheads, wants_smoothing
from safe_shield.models.diagnostics import Finding, small_share
from safe_shield.models.excitation import shown_inputs
from safe_shield.models.plan.coordinates import wrap
from safe_shield.models.plan.error_map import SIGMAS
from safe_shield.models.request import Request
from safe_shield.proof.plan.certificate import Smoothing
from safe_shield.proof.plan.nonlinear_certificate import Backups, NonlinearCertificate, verify_nonlinear

# At most so many equilibria are kept, and the covered share is counted on so many states.
_EQUILIBRIA, _COUNTED = 160, 1500
# A plan may take as long as the plant, at its usual pace, takes to cross its range this many times.
_CROSSINGS, _LEAST_HORIZON = 6.0, 150
# The smallest error bounds are raised to the first of these that keeps this share of the covered states.
_FLOORS, _KEPT_ROOM = (1e-3, 3e-4, 1e-4, 3e-5), 0.985
# A spike of this share of a state's range is a contact.
_JUMP = 0.05


class NonlinearRefusal(InfeasibleError):
    """The plant is nonlinear, and its model gives no shield."""


class ContactRefusal(NonlinearRefusal):
    """The plant jumps in a way that no smooth model predicts."""


def design_nonlinear(
    data: Transitions, request: Request, fit: NonlinearFit, planner: MakePlanner
) -> NonlinearCertificate:
    """Return a checked certificate.

    Raises:
        InfeasibleError: if no backup fits, or the log cannot support the stated risk.
    """
    axes, n, empty = fit.coordinates, fit.coordinates.n, np.zeros(0)
    steps = wrap(fit.model.predict(fit.points) - fit.points[:, :n], np.array(axes.periodic))
    slowest = float((np.ptp(fit.points[:, :n], axis=0) / (steps.std(axis=0) + np.abs(steps.mean(axis=0)) + 1e-9)).max())
    shown = shown_inputs(axes.trusted[:, n:], exploring=request.exploring)
    horizon = int(np.clip(_CROSSINGS * slowest, _LEAST_HORIZON, MAX_HORIZON // 2))
    backups = Backups(empty, empty, empty, 1, horizon, shown)
    draft = NonlinearCertificate(
        replace(request, avoid=()),
        data.state_names,
        data.action_names,
        data.wrappers,
        findings=(),
        coordinates=axes,
        model=fit.model,
        errors=fit.errors,
        backups=backups,
        disturbance_names=data.disturbance_names,
    )
    if fit.model.filters is not None:
        states = logged_points(draft, fit, empty)[:, : draft.filters.size]
        draft = replace(draft, backups=replace(backups, spread=matrix_root(np.cov(states.T))))
    if draft.risk > HIGHEST_RISK:
        raise NonlinearRefusal(
            "The plant is nonlinear, and the log is too short for that: its errors amount to only "
            f"{fit.errors.stretches} independent stretches.",
            "Log several times as long.",
        )
    with_its_risk(draft, "The plant is nonlinear.")
    certificate = with_room(replace(_with_backups(draft, fit, planner), request=request), planner)
    verify_nonlinear(certificate := _with_backup_failures(with_smoothing(certificate), fit, planner))
    findings = (*fit.findings, *_confinement(certificate), small_share(certificate.share))
    return with_its_risk(replace(certificate, findings=tuple(filter(None, findings))), "The plant is nonlinear.")


def _with_backups(draft: NonlinearCertificate, fit: NonlinearFit, planner: MakePlanner) -> NonlinearCertificate:
    """Search backups that return to an equilibrium, or where none can, one that stops."""
    axes, request, n = fit.coordinates, draft.request, fit.coordinates.n
    inputs = (np.array(request.action_set.bounds())[:, list(axes.inputs)] - axes.origin[n:]) / axes.scale[n:]
    whole = np.hstack([draft.state_box(), inputs.clip(*axes.trusted[:, n:])])
    box = np.hstack([draft.state_box(), inputs.clip(*np.asarray(draft.backups.input_box))])
    if not (box[0] < box[1]).all():
        raise _refusal(draft, fit, box, None)
    still, free, search = find_standstill(fit, whole), turning(fit), None
    if still is None or not (still.on_a_limit or still.neutral.sum() > len(axes.inputs)):
        equilibria, rest = find_equilibria(fit, box, free, _EQUILIBRIA), np.clip(0.0, *request.safe_set.bounds())
        if len(equilibria := equilibria[request.safe_set.contains(axes.observations(equilibria, rest))]):
            search = BackupSearch(draft, fit, equilibria, free, planner)
            if (found := search.run()) is not None:
                return _with_spare(replace(draft, backups=found[0], contraction=found[1]), search.samples, planner)
    if still is not None:
        # The input that stops the plant may lie just past the logged ones.
        draft = replace(draft, backups=replace(draft.backups, input_box=None, stop=first_stop(draft, still.neutral)))
        search = BackupSearch(draft, fit, still.signals[None], still.neutral, planner)
        if (found := search.run()) is not None:
            return with_manoeuvres(_with_spare(replace(draft, backups=found[0]), search.samples, planner), fit, planner)
    raise _refusal(draft, fit, box, search)


def with_smoothing(certificate: NonlinearCertificate) -> NonlinearCertificate:
    """Add the smooth approach, as suits the model's tangent at its first equilibrium. A vehicle has no such tangent."""
    if not wants_smoothing(certificate.request) or certificate.backups.stop is not None:
        return certificate
    filters, errors = certificate.filters, certificate.errors
    p, m = certificate.coordinates.n, len(certificate.inputs)
    rest = np.delete(certificate.backups.equilibria[:1], np.s_[p : filters.size], axis=1)
    A, B, _ = np.split(certificate.model.transitions(rest, filters)[0], [filters.size, filters.size + m], axis=1)
    noise = (errors.directions @ filters.entering()).T * np.median(errors.bounds, axis=0)
    steps = lookaheads(A, B * np.ptp(certificate.coordinates.trusted[:, p:], axis=0), noise / SIGMAS, np.eye(p, len(A)))
    responses = np.cumsum(
        [((np.linalg.matrix_power(A, step) @ noise)[:p] ** 2).sum(axis=1) for step in range(max(steps) + 1)], axis=0
    )
    margins = np.sqrt(responses[np.maximum(np.array(steps) - 1, 0), range(p)])
    return replace(certificate, smoothing=Smoothing(steps, margins))


def _with_spare(certificate: NonlinearCertificate, samples: Array, planner: MakePlanner) -> NonlinearCertificate:
    """Raise the smallest bounds as far as costs no room. A simulator's are so tight that harmless errors pass."""
    covered, errors = (planner(certificate).from_motion(samples) > 0).sum(), certificate.errors
    for floor in (floor for floor in _FLOORS if floor > errors.bounds.min()):
        wider = replace(certificate, errors=replace(errors, bounds=np.maximum(errors.bounds, floor)))
        with suppress(InfeasibleError):
            if (planner(wider).from_motion(samples) > 0).sum() >= _KEPT_ROOM * covered:
                return wider
    return certificate


def _with_backup_failures(
    certificate: NonlinearCertificate, fit: NonlinearFit, planner: MakePlanner
) -> NonlinearCertificate:
    """Count in the risk how often a plan that fitted leaves the next step with none."""
    errors, model = certificate.errors, certificate.model
    ahead = wrap(model.predict(fit.points), np.array(fit.coordinates.periodic))
    shares = fit.residuals @ errors.directions.T / errors.at(fit.points, ahead, model.leverage(fit.points))[0]
    starts = np.vstack([allowed_states(certificate, certificate.state_box(), _COUNTED)[0], ahead[:_COUNTED]])
    failures = math.ceil(planner(certificate).failure_rate(starts, shares) * errors.stretches)
    certificate = replace(certificate, errors=replace(errors, misses=errors.misses + failures))
    if certificate.risk > HIGHEST_RISK:
        raise NonlinearRefusal(
            "The plant is nonlinear, and even on its own fit the backups too often fail to keep it within the limits.",
            "Log longer near where the plant can rest, and measure any hidden state.",
        )
    return certificate


def with_room(certificate: NonlinearCertificate, planner: MakePlanner) -> NonlinearCertificate:
    """Count the covered share of the states."""
    box, limits = certificate.state_box(), certificate.state_box(trusted=False)
    states, safe = allowed_states(certificate, box, _COUNTED)
    engine = planner(certificate)
    room = safe * float((engine.from_motion(engine.at_rest(states)) > 0).sum() / max(len(states), 1))
    if not np.isfinite(limits).all():
        return replace(certificate, room=room)
    whole = allowed_states(certificate, limits, _COUNTED)[1] * np.prod(np.ptp(limits, axis=0) / np.ptp(box, axis=0))
    return replace(certificate, room=room, share=float(min(room / (whole + 1e-300), 1.0)))


def _confinement(certificate: NonlinearCertificate) -> tuple[Finding, ...]:
    axes, request, n = certificate.coordinates, certificate.request, certificate.coordinates.n
    inputs = np.array(request.action_set.bounds())[:, list(axes.inputs)]
    limits = np.hstack([axes.origin[:n] + axes.scale[:n] * certificate.state_box(trusted=False), inputs])
    limits[:, :n] = np.where(axes.periodic, limits[:, :n], request.within_sight()[:, list(axes.picks)])
    limits[:, axes.pairs] = [[-np.inf], [np.inf]]
    trusted, advice = axes.origin + axes.scale * axes.trusted, "Log over a wider range, or refit as the agent explores."
    return kept_within(certificate.signal_names[: len(axes.scale)], limits, trusted, advice)


def _refusal(
    draft: NonlinearCertificate, fit: NonlinearFit, box: Array, search: BackupSearch | None
) -> NonlinearRefusal:
    sizes, names = np.abs(fit.residuals), draft.signal_names
    shares = sizes.max(axis=0) / (np.ptp(box[:, : sizes.shape[1]], axis=0) + 1e-300)
    worst = int(shares.argmax())
    if shares[worst] > _JUMP and sizes[:, worst].max() > SPIKY * np.median(sizes[:, worst]):
        return ContactRefusal(
            f"{names[worst]} jumps in a way that no smooth model predicts, as at a contact, an impact or a hard stop.",
            "Keep the limits clear of where that happens, if you can.",
            USE_LIMITS,
        )
    if search is None:
        cause = "by its fit it cannot rest anywhere within the limits and near the log, so no plan has anywhere to end."
        remedy = "Check the limits, and log the plant at rest within them."
    elif not search.stabilised:
        cause = "it cannot be stabilised at any of its equilibria."
        remedy = "Give no limits to a clock, a budget or a set point."
    else:
        cause = (
            f"its fit errs too much for any backup: in one step, {names[worst]} misses by up to {shares[worst]:.1%} of "
            "its range."
        )
        remedy = "Log longer near where the plant can rest, and measure any hidden state."
    return NonlinearRefusal(f"The plant is nonlinear, and {cause}", remedy, "No remedy was tried.", USE_LIMITS)
