"""A plan shield's design: the choice of model, with the kernel that will run it as the judge of each backup."""

from safe_shield.core.errors import DataError, InfeasibleError
from safe_shield.data.transitions import Transitions
from safe_shield.design.nonlinear.designer import NonlinearRefusal, design_nonlinear, error_ratio, may_hide_a_delay
from safe_shield.design.nonlinear.fitting import NonlinearFit, central_rows, fit_nonlinear
from safe_shield.design.plan.designer import design_plan
from safe_shield.models.request import Request
from safe_shield.models.sources import Empirical, Gaussian, Source
from safe_shield.proof.nonlinear_certificate import NonlinearCertificate
from safe_shield.proof.plan_certificate import PlanCertificate
from safe_shield.runtime import compiled
from safe_shield.runtime.nonlinear.engine import NonlinearEngine
from safe_shield.runtime.plan.engine import PlanEngine

# A nonlinear model is used if its held-out error is below the first share of a linear one's. If it then gives no
# shield, the linear one is still tried, unless that share is below the second.
_BETTER, _FAR_BETTER = 0.997, 0.5
# A fit to the middle of the log is only tried if some region errs by less than this share of the limits.
_CALM = 0.03


def design(source: Source, request: Request, *, quick: bool = False) -> PlanCertificate | NonlinearCertificate:
    """Fit the model that predicts best, and return the verified certificate of the best backups.

    `quick` tries a linear model alone.
    """
    if quick or not isinstance(source, Transitions) or not len(source) or not _may_be_nonlinear(request):
        return design_plan(source, request, PlanEngine)
    fit = fit_nonlinear(source, request)
    if fit is None or may_hide_a_delay(source, request, fit) or (ratio := error_ratio(source, fit)) > _BETTER:
        return design_plan(source, request, PlanEngine)
    try:
        return _nonlinear(source, request, fit)
    except NonlinearRefusal as refusal:
        if ratio < _FAR_BETTER:
            raise
        try:
            return design_plan(source, request, PlanEngine)
        except (DataError, InfeasibleError):
            raise refusal from None


def suits(source: Source, request: Request) -> bool:
    """A plan shield must not pass over anything that the user has stated about the noise."""
    noise = request.noise
    if isinstance(source, Transitions):
        return (isinstance(noise, Gaussian) and noise.covariance is None) or (
            isinstance(noise, Empirical) and noise.samples is None
        )
    return isinstance(noise, Gaussian) and noise.covariance is not None


def _nonlinear(data: Transitions, request: Request, fit: NonlinearFit, narrowings: int = 2) -> NonlinearCertificate:
    """Where the errors grow toward the edge of the log and leave no shield, fit its middle alone."""
    try:
        return design_nonlinear(data, request, fit, NonlinearEngine)
    except NonlinearRefusal as refusal:
        uneven = narrowings and len(fit.errors.bounds) > 1 and fit.errors.bounds.max(axis=1).min() < _CALM
        if not uneven or (nearer := fit_nonlinear(data, request, central_rows(fit))) is None:
            raise
        try:
            return _nonlinear(data, request, nearer, narrowings - 1)
        except NonlinearRefusal:
            raise refusal from None


def _may_be_nonlinear(request: Request) -> bool:
    plain = not (request.linear or request.discrete) and request.disturbance_set is None
    return plain and compiled.nonlinear is not None
