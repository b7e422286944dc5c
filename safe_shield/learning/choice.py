"""Which kind of shield a source gets. `_AUTO` is the table of that choice."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from safe_shield.core.errors import InfeasibleError, Refusal
from safe_shield.core.limits import MAX_POLYTOPE_INPUTS, MAX_POLYTOPE_STATES
from safe_shield.core.sensors import HALF_SHIFT
from safe_shield.data.transitions import Transitions
from safe_shield.design.plan.nonlinear.designer import ContactRefusal, NonlinearRefusal
from safe_shield.design.plan.refusal import UnsupportedRiskError
from safe_shield.learning import plan, polytope
from safe_shield.learning.advice import advised
from safe_shield.learning.readings import examine_readings
from safe_shield.models.diagnostics import HELD_OUT, SENSOR_ERROR, SMALL_SET, SPIKES, Finding
from safe_shield.models.request import Request
from safe_shield.models.sources import Source
from safe_shield.proof.plan.certificate import PlanCertificate
from safe_shield.proof.polytope.certificate import Certificate
from safe_shield.proof.shield_file import ModelCertificate
from safe_shield.runtime.plan.fences import NoEquilibriumError

METHODS = ("auto", "polytope", "plan")
Outcome = ModelCertificate | Refusal
_Designed = TypeVar("_Designed", Certificate, PlanCertificate)


@dataclass(frozen=True)
class _Candidates:
    """The certificate or the refusal of each kind of shield. Each is designed when it is first asked for.

    `findings` are what the readings showed. Each certificate carries them, and spikes rule a proof out.
    """

    source: Source
    request: Request
    history: int
    findings: tuple[Finding, ...] = ()

    @cached_property
    def linear_polytope(self) -> Certificate | Refusal:
        """The polytope, unless the plant is nonlinear: the search for a nearly linear region is slow."""
        return self._polytope(only_linear=not self.history)

    @cached_property
    def polytope(self) -> Certificate | Refusal:
        if not isinstance(self.linear_polytope, polytope.NotLinearError):
            return self.linear_polytope
        return self.any_polytope

    @cached_property
    def any_polytope(self) -> Certificate | Refusal:
        return self._polytope(only_linear=False)

    @cached_property
    def plan(self) -> PlanCertificate | Refusal:
        doubt = "The log holds spikes." * any(each.kind == SPIKES for each in self.findings)
        return self._attempt(partial(plan.design, self.source, self.request, doubt=doubt))

    def _polytope(self, *, only_linear: bool) -> Certificate | Refusal:
        return self._attempt(partial(polytope.from_log, self.source, self.request, self.history, only_linear))

    def _attempt(self, design: Callable[[], _Designed]) -> _Designed | Refusal:
        try:
            found = design()
        except Refusal as refusal:
            return refusal
        return replace(found, findings=found.findings + self.findings)


def _proved_polytope(found: _Candidates) -> Outcome | None:
    first = found.linear_polytope
    return first if not isinstance(first, Refusal) and first.grade == "proved" else None


def _plan(found: _Candidates) -> Outcome | None:
    """A doubtful polytope stays beside the plan, for the calls that only a polytope can answer."""
    if isinstance(found.plan, Refusal):
        return None
    return found.plan if isinstance(found.polytope, Refusal) else replace(found.plan, stateless=found.polytope)


def _refusal_of_any_linear_model(found: _Candidates) -> Outcome | None:
    """The plant has contacts, or is so nonlinear that its own log contradicts a linear model's margins."""
    first = found.linear_polytope
    if not isinstance(first, polytope.NotLinearError) or not isinstance(found.plan, NonlinearRefusal):
        return None
    return found.plan if isinstance(found.plan, ContactRefusal) or HELD_OUT in first.kinds else None


def _doubtful_polytope(found: _Candidates) -> Outcome | None:
    if isinstance(found.polytope, Refusal):
        return None
    tried = Finding(SMALL_SET, "No step of this shield is certified, and a plan shield was refused.", str(found.plan))
    return replace(found.polytope, findings=(*found.polytope.findings, tried))


def _refusal_of_the_plan(found: _Candidates) -> Outcome | None:
    """The polytope's reasons are the more exact, but only while the data agrees with its assumptions."""
    telling = isinstance(found.plan, UnsupportedRiskError | NonlinearRefusal)
    return found.plan if telling or found.polytope.findings else None


def _refusal_of_the_polytope(found: _Candidates) -> Outcome | None:
    return found.polytope


# `method="auto"` gives the first of these that applies.
_AUTO = (
    _proved_polytope,
    _plan,
    _refusal_of_any_linear_model,
    _doubtful_polytope,
    _refusal_of_the_plan,
    _refusal_of_the_polytope,
)


def choose(source: Source, request: Request, method: str, history: int = 0) -> ModelCertificate:
    """Return a verified certificate by the named method, or for "auto" by the one that suits the source.

    Raises:
        Refusal: with the cause, and the remedies that follow from it untried.
    """
    findings: tuple[Finding, ...] = ()
    request = replace(request, action_set=request.stated_actions, tied=None)
    if isinstance(source, Transitions):
        source, request, findings = examine_readings(source, request)
    found = _Candidates(source, request, history, findings)
    method = _narrowed(method, source, request)
    outcome: Outcome
    if method == "auto":
        outcome = next(filter(None, (rule(found) for rule in _AUTO)))
    else:
        outcome = found.plan if method == "plan" else found.any_polytope
    if isinstance(outcome, Refusal):
        shown = (str(each) if each.casts_doubt else each.problem for each in findings)
        raise outcome.revised(findings=[*outcome.findings, *shown])
    findings = outcome.findings
    if history and outcome.method == "plan":
        unused = f"history={history} is not used by the plan shield that runs, which picks its own memory."
        findings += (Finding(SMALL_SET, unused, 'Leave it out, or pass method="polytope".'),)
    if isinstance(source, Transitions) and not request.linear and np.isinf(request.action_set.bounds()).any():
        unbounded = "The action set is unbounded, as an env's is under ClipAction, and no log shows such inputs."
        findings += (Finding(SMALL_SET, unbounded, "Pass the true limits, such as env.unwrapped.action_space."),)
    return replace(outcome, findings=findings)


def certify(source: Source, request: Request, method: str, history: int) -> ModelCertificate:
    """Do as `choose`, but cover less of a sensor's offset if need be, and try each remedy before naming it."""
    nearer = None
    if isinstance(source, Transitions) and request.sensors is not None and request.sensors.shift > HALF_SHIFT:
        nearer = replace(request, sensors=replace(request.sensors, shift=HALF_SHIFT))
    try:
        found = choose(source, request, method, history)
    except InfeasibleError as refusal:
        if nearer is not None:
            return _near_the_logged_offset(certify(source, nearer, method, history))
        has_interior = np.less(*request.safe_set.bounds()).all() and np.less_equal(*request.action_set.bounds()).all()
        if isinstance(refusal, UnsupportedRiskError | NoEquilibriumError | NonlinearRefusal) or not has_interior:
            raise
        other = plan.design if method == "polytope" and plan.suits(source, request) else None
        if isinstance(source, Transitions):
            source, request, _ = examine_readings(source, request)
        raise advised(refusal, source, request, partial(_any_shield, method, history), other) from None
    if nearer is not None and method == "auto" and found.grade == "doubtful":
        with suppress(Refusal):
            if (better := choose(source, nearer, method, history)).grade != "doubtful":
                return _near_the_logged_offset(better)
    return found


def _near_the_logged_offset(certificate: ModelCertificate) -> ModelCertificate:
    finding = Finding(
        SENSOR_ERROR,
        "No shield has room for an offset that swings from one extreme in the log to the other at work, so this one "
        "holds only while each sensor's offset is within sensor_error of the log's.",
        "That is so if the sensors were calibrated for the log.",
    )
    return replace(certificate, findings=(*certificate.findings, finding))


def _narrowed(method: str, source: Source, request: Request) -> str:
    """Return the one kind that the request leaves, or "auto" if both may serve."""
    stated = (request.disturbance_set, request.action_rate, request.joint_set, request.avoid or None)
    needs_a_plan = any(each is not None for each in stated) or (request.discrete and request.action_set.dim > 1)
    too_large = request.safe_set.dim > MAX_POLYTOPE_STATES or request.action_set.dim > MAX_POLYTOPE_INPUTS
    if method == "polytope" and needs_a_plan:
        raise ValueError(
            'measured disturbances, several discrete actions, action_rate, joint_set and avoid need method="plan" or '
            '"auto"'
        )
    if method == "plan" or (method == "auto" and (too_large or needs_a_plan)):
        if not plan.suits(source, request):
            raise ValueError(
                "a plan shield learns the noise from the log, so leave noise= out; with a LinearModel, pass "
                "noise=Gaussian(covariance)"
            )
        return "plan"
    noise_is_measured = isinstance(source, Transitions) and source.noise is not None
    return method if plan.suits(source, request) and not noise_is_measured else "polytope"


def _any_shield(method: str, history: int, source: Source, request: Request) -> ModelCertificate | None:
    """Return some shield that `choose` could give, and that its own log does not contradict."""
    found, method = _Candidates(source, request, history), _narrowed(method, source, request)
    if method == "polytope":
        first = found.polytope
        return None if isinstance(first, Refusal) or HELD_OUT in {each.kind for each in first.findings} else first
    outcome = (method == "auto" and _proved_polytope(found)) or found.plan
    return None if isinstance(outcome, Refusal) else outcome
