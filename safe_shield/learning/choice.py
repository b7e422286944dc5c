"""Which kind of shield a source gets."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from safe_shield.core.errors import DataError, InfeasibleError
from safe_shield.core.limits import MAX_POLYTOPE_INPUTS, MAX_POLYTOPE_STATES, check_polytope_size
from safe_shield.data.history import Stacking
from safe_shield.data.transitions import Transitions
from safe_shield.design.nonlinear.designer import ContactRefusal, NonlinearRefusal
from safe_shield.design.plan.refusal import UnsupportedRiskError
from safe_shield.learning import plan, polytope
from safe_shield.learning.advice import advised
from safe_shield.models.diagnostics import BEYOND_THE_LOG, HELD_OUT, SMALL_SET, Finding
from safe_shield.models.excitation import on_equalities
from safe_shield.models.request import Request
from safe_shield.models.sources import Source
from safe_shield.proof.certificate import Certificate
from safe_shield.proof.nonlinear_certificate import NonlinearCertificate
from safe_shield.proof.plan_certificate import PlanCertificate
from safe_shield.proof.shield_file import AnyCertificate
from safe_shield.runtime.fences import NoEquilibriumError

METHODS = ("auto", "polytope", "plan")
_REFUSALS = (DataError, InfeasibleError)


def certify(source: Source, request: Request, method: str, history: int) -> AnyCertificate:
    """Return a verified certificate by the named method, or for "auto" by the one that suits the source."""
    try:
        return _certify(source, request, method, history)
    except InfeasibleError as refusal:
        if isinstance(refusal, UnsupportedRiskError | NoEquilibriumError | NonlinearRefusal) or not _has_interior(
            request
        ):
            raise
        other = plan.design if method == "polytope" and plan.suits(source, request) else None
        raise advised(refusal, source, request, partial(_any_shield, method, history), other) from None


def _any_shield(method: str, history: int, source: Source, request: Request) -> object:
    """Do as `_certify`, but stop at the first shield."""
    return _certify(source, request, method, history, compare=False)


def _has_interior(request: Request) -> bool:
    return bool(np.less(*request.safe_set.bounds()).all() and np.less_equal(*request.action_set.bounds()).all())


def _certify(source: Source, request: Request, method: str, history: int, *, compare: bool = True) -> AnyCertificate:
    too_large = request.safe_set.dim > MAX_POLYTOPE_STATES or request.action_set.dim > MAX_POLYTOPE_INPUTS
    if method == "plan" or (method == "auto" and (too_large or _needs_a_plan(request))):
        if not plan.suits(source, request):
            raise ValueError(
                "a plan shield learns the noise from the log, so leave noise= out; with a LinearModel, pass "
                "noise=Gaussian(covariance)"
            )
        return plan.design(source, request)
    noise_is_measured = isinstance(source, Transitions) and source.noise is not None
    may_plan = method == "auto" and plan.suits(source, request) and not noise_is_measured
    if not may_plan:
        return _polytope(source, request, history)
    return _either(source, request, history, compare=compare)


def _either(source: Source, request: Request, history: int, *, compare: bool) -> AnyCertificate:
    """Return the polytope unless the log casts doubt on it, and else whichever serves the user better."""
    planned = cache(partial(_plan_or_refusal, source, request))
    try:
        try:
            found = _polytope(source, request, history, only_linear=not history)
        except polytope.NotLinearError as signs:
            contradicted = any(finding.kind == HELD_OUT for finding in signs.findings)
            if isinstance(rival := planned(), NonlinearCertificate):
                return rival
            if isinstance(rival, NonlinearRefusal) and (contradicted or isinstance(rival, ContactRefusal)):
                raise rival from None
            found = _polytope(source, request, history)
    except _REFUSALS as refusal:
        if isinstance(rival := planned(), Exception):
            raise _likelier(refusal, rival) from None
        return rival
    # A plan shield can know no more than a polytope of what lies beyond the log.
    doubts = {finding.kind for finding in found.findings if finding.casts_doubt} - {BEYOND_THE_LOG}
    if not (compare and doubts):
        return found
    if isinstance(rival := planned(), Exception):
        tried = Finding(SMALL_SET, "A plan shield was tried too.", str(rival))
        return replace(found, findings=(*found.findings, tried)) if isinstance(rival, UnsupportedRiskError) else found
    # Programs that were written for a polytope keep it, unless the log itself shows that its risk is false. A nonlinear
    # shield answers all of their calls.
    if HELD_OUT in doubts or (isinstance(rival, NonlinearCertificate) and not history):
        return rival
    return replace(found, findings=(*found.findings, _what_a_plan_gains(found, rival)))


def _plan_or_refusal(source: Source, request: Request) -> PlanCertificate | NonlinearCertificate | Exception:
    try:
        return plan.design(source, request)
    except _REFUSALS as refusal:
        return refusal


def _polytope(source: Source, request: Request, history: int, *, only_linear: bool = False) -> Certificate:
    if _needs_a_plan(request):
        raise ValueError(
            'measured disturbances, several discrete actions, action_rate, joint_set and avoid need method="plan" or '
            '"auto"'
        )
    stacking = Stacking(request.safe_set.dim, 0, ())
    if history:
        if not isinstance(source, Transitions) or source.noise is not None:
            raise ValueError("history needs Transitions without measured noise: a known model has its whole state")
        moved = (source.actions != source.actions[:1]).any(axis=0)
        stacking = Stacking(stacking.outputs, history, tuple(np.flatnonzero(moved).tolist()))
    if isinstance(source, Transitions):
        source = on_equalities(source, request.action_set)
    check_polytope_size(stacking.size, request.action_set.dim)
    request = replace(request, risk_stated=True)  # A polytope has the risk that it was designed for, or none.
    stacked = stacking.stack(source) if isinstance(source, Transitions) else source
    return polytope.design(stacked, request, stacking, only_linear=only_linear)


def _needs_a_plan(request: Request) -> bool:
    stated = (request.disturbance_set, request.action_rate, request.joint_set, request.avoid or None)
    return any(each is not None for each in stated) or (request.discrete and request.action_set.dim > 1)


def _likelier(of_polytope: Exception, of_plan: Exception) -> Exception:
    """The polytope's reasons are the more exact, but only while the data agrees with its assumptions."""
    telling = isinstance(of_plan, UnsupportedRiskError | NonlinearRefusal)
    return of_plan if telling or "\nAlso: " in str(of_polytope) else of_polytope


def _what_a_plan_gains(found: Certificate, rival: PlanCertificate | NonlinearCertificate) -> Finding:
    room = ""
    if rival.share is not None and found.share is not None and not found.stacking.depth:
        room = f", and cover {rival.share:.0%} of the safe set against {found.share:.0%}"
    return Finding(
        SMALL_SET,
        f'A plan shield would be graded "{rival.grade}" at a risk of {rival.risk:.2g}{room}.',
        'Get it with method="plan" (--method plan); it runs in the wrappers and in ShieldLoop.',
    )
