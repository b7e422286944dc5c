"""From a nonlinear fit to a certificate, and the choice between that fit and a linear one."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import InfeasibleError
from safe_shield.core.limits import MAX_HORIZON, USE_LIMITS
from safe_shield.data.history import chain_positions
from safe_shield.data.transitions import Transitions
from safe_shield.design.nonlinear.fitting import NonlinearFit, typical_size
from safe_shield.design.nonlinear.homes import find_equilibria, turning
from safe_shield.design.nonlinear.search import BackupSearch, MakePlanner, allowed_states
from safe_shield.design.nonlinear.selection import ENOUGH
from safe_shield.design.plan.remarks import kept_within, with_its_risk
from safe_shield.design.plan.search import HIGHEST_RISK
from safe_shield.design.plan.structure import choose_filters
from safe_shield.models.diagnostics import Finding, small_share
from safe_shield.models.excitation import shown_inputs, smooth_inputs, within_logged_rate
from safe_shield.models.memory_model import hold_out
from safe_shield.models.nonlinear.coordinates import wrap
from safe_shield.models.request import Request
from safe_shield.proof.nonlinear_certificate import Backups, NonlinearCertificate, verify_nonlinear

_HOMES, _COUNTED = 160, 1500
# A plan may take as long as the plant, at its usual pace, takes to cross its range this many times.
_CROSSINGS, _LEAST_HORIZON = 6.0, 150
# Errors whose largest is this many times their median come in spikes.
_SPIKY = 25.0
_COMPARED_ROWS = 8000
_LAGS, _FEWEST_LAGGED, _LATE_SHARE = 8, 200, 0.1
_FLOORS, _KEPT_ROOM = (1e-3, 3e-4, 1e-4, 3e-5), 0.985


class NonlinearRefusal(InfeasibleError):
    """The plant is nonlinear, and its model gives no shield."""


class ContactRefusal(NonlinearRefusal):
    """The plant jumps in a way that no smooth model predicts."""


def error_ratio(data: Transitions, fit: NonlinearFit) -> float:
    """Return the fit's held-out error over that of the best linear model with memory, as a mean over the states.

    It is infinite if inputs act late, which a nonlinear model cannot follow.
    """
    axes, first = fit.coordinates, max(len(data) - _COMPARED_ROWS, 0)
    data, carried = data[first:], np.flatnonzero(fit.model.carried)
    points, after = axes.points(data.states, data.actions), axes.states(data.next_states)
    outputs, inputs, targets = points[:, carried], points[:, axes.n :], after[:, carried]
    structures = choose_filters(outputs, inputs, targets, data.starts, needs_lag=False)
    if _feels_past_inputs(fit, inputs, chain_positions(data.starts), first):
        return np.inf
    if not structures or any(axes.periodic):  # A linear shield would take angles as they come.
        return 0.0
    rows = fit.rows - first
    shared = (rows >= 0) & (chain_positions(data.starts)[np.maximum(rows, 0)] >= structures[0].settling)
    if shared.sum() < 5 * (structures[0].size + inputs.shape[1]):
        return 0.0
    regressors = structures[0].regressors(outputs, inputs, data.starts)[rows[shared]]
    linear = hold_out(regressors, targets[rows[shared]], 10).residuals
    sizes = [typical_size(errors) for errors in (fit.residuals[shared][:, carried], linear)]
    return float(np.exp(np.log(sizes[0] / sizes[1]).mean()))


def may_hide_a_delay(data: Transitions, request: Request, fit: NonlinearFit) -> bool:
    """Say whether an input moved too smoothly to show when it acts. Only a linear model has margins for that."""
    axes, n = fit.coordinates, fit.coordinates.n
    points = axes.points(data.states, data.actions)
    changes = wrap(axes.states(data.next_states) - points[:, :n], np.array(axes.periodic))
    smooth = smooth_inputs(points[:, :n], points[:, n:], changes, data.starts, np.ptp(axes.trusted[:, n:], axis=0) / 2)
    return bool((smooth & ~within_logged_rate(data, request.rates())[list(axes.inputs)]).any())


def _feels_past_inputs(fit: NonlinearFit, inputs: Array, positions: Array, first: int) -> bool:
    """Say whether earlier inputs explain the fit's errors. Those of a delay grow with sudden inputs, unlike noise."""
    for lag in range(1, _LAGS + 1):
        shared = (fit.rows >= first) & (positions[np.maximum(fit.rows - first, 0)] >= lag)
        if shared.sum() < _FEWEST_LAGGED:
            break
        rows, errors = fit.rows[shared] - first, fit.residuals[shared]
        errors = errors / np.maximum(np.abs(errors) / (_SPIKY * typical_size(errors)), 1.0)
        changes = inputs[rows] - inputs[rows - lag]
        explained = (changes @ np.linalg.lstsq(changes, errors)[0]).var(axis=0)
        if (explained > _LATE_SHARE * errors.var(axis=0) + ENOUGH**2).any():
            return True
    return False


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
    names = data.state_names, data.action_names, data.wrappers
    draft = NonlinearCertificate(
        replace(request, avoid=()), *names, (), axes, fit.model, fit.errors, backups, 0.0, None, 1.0
    )
    if draft.risk > HIGHEST_RISK:
        raise NonlinearRefusal(
            "The plant is nonlinear, and the log is too short for that: its errors amount to only "
            f"{fit.errors.stretches} independent stretches.",
            "Log several times as long.",
        )
    with_its_risk(draft, "The plant is nonlinear.")
    inputs = (np.array(request.action_set.bounds())[:, list(axes.inputs)] - axes.origin[n:]) / axes.scale[n:]
    box, free = np.hstack([draft.state_box(), np.clip(inputs, *shown)]), turning(fit)
    equilibria = find_equilibria(fit, box, free, _HOMES) if (box[0] < box[1]).all() else np.zeros((0, len(axes.scale)))
    rest = np.clip(0.0, *request.safe_set.bounds())
    equilibria = equilibria[request.safe_set.contains(axes.observations(equilibria, rest))]
    search = BackupSearch(draft, fit, equilibria, free, planner) if len(equilibria) else None
    if search is None or (found := search.run()) is None:
        raise _refusal(draft, fit, box, has_rest=search is not None, steadied=bool(search and search.steadied))
    certificate = _with_spare(replace(draft, backups=found[0], contraction=found[1]), search.samples, planner)
    certificate = with_room(replace(certificate, request=request), planner)
    verify_nonlinear(certificate := _with_backup_failures(certificate, fit, planner))
    findings = (*fit.findings, *_confinement(certificate), small_share(certificate.share))
    return with_its_risk(replace(certificate, findings=tuple(filter(None, findings))), "The plant is nonlinear.")


def _with_spare(certificate: NonlinearCertificate, samples: Array, planner: MakePlanner) -> NonlinearCertificate:
    """Raise the smallest bounds as far as costs no room. A simulator's are so tight that harmless errors pass."""
    covered, errors = (planner(certificate).lengths(samples) > 0).sum(), certificate.errors
    for floor in (floor for floor in _FLOORS if floor > errors.bounds.min()):
        wider = replace(certificate, errors=replace(errors, bounds=np.maximum(errors.bounds, floor)))
        with suppress(InfeasibleError):
            if (planner(wider).lengths(samples) > 0).sum() >= _KEPT_ROOM * covered:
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
    room = safe * float((planner(certificate).lengths(states) > 0).sum() / max(len(states), 1))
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
    return kept_within(certificate.signal_names, limits, trusted, advice)


def _refusal(
    draft: NonlinearCertificate, fit: NonlinearFit, box: Array, *, has_rest: bool, steadied: bool
) -> NonlinearRefusal:
    sizes, names = np.abs(fit.residuals), draft.signal_names
    shares = sizes.max(axis=0) / (np.ptp(box[:, : sizes.shape[1]], axis=0) + 1e-300)
    worst = int(shares.argmax())
    if shares[worst] > 0.05 and sizes[:, worst].max() > _SPIKY * np.median(sizes[:, worst]):
        return ContactRefusal(
            f"{names[worst]} jumps in a way that no smooth model predicts, as at a contact, an impact or a hard stop.",
            "Keep the limits clear of where that happens, if you can.",
            USE_LIMITS,
        )
    if not has_rest:
        cause = "by its fit it cannot rest anywhere within the limits and near the log, so no plan has anywhere to end."
        remedy = "Check the limits, and log the plant at rest within them."
    elif not steadied:
        cause = "no input steadies it where it can rest."
        remedy = "Give no limits to a clock, a budget or a set point."
    else:
        cause = (
            f"its fit errs too much for any backup: in one step, {names[worst]} misses by up to {shares[worst]:.1%} of "
            "its range."
        )
        remedy = "Log longer near where the plant can rest, and measure any hidden state."
    return NonlinearRefusal(f"The plant is nonlinear, and {cause}", remedy, "No remedy was tried.", USE_LIMITS)
