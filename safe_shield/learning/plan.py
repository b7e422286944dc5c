"""A plan shield's design: the choice of model, with the kernel that will run it as the judge of each backup."""

from collections.abc import Iterator

import numpy as np

from safe_shield.core.errors import DataError, Refusal
from safe_shield.data.transitions import Transitions, with_arrays
from safe_shield.design.plan.linear import designer as linear
from safe_shield.design.plan.nonlinear.comparison import error_ratio, feels_past_inputs, may_hide_a_delay
from safe_shield.design.plan.nonlinear.designer import ContactRefusal, NonlinearRefusal, design_nonlinear
from safe_shield.design.plan.nonlinear.fitting import NonlinearFit, central_rows, fit_with_memory, fit_without, survey
from safe_shield.models.excitation import on_equalities
from safe_shield.models.request import Request
from safe_shield.models.sources import Empirical, Gaussian, LinearModel, Source
from safe_shield.proof.plan.certificate import PlanCertificate
from safe_shield.runtime import compiled
from safe_shield.runtime.plan.linear import LinearEngine
from safe_shield.runtime.plan.nonlinear import NonlinearEngine

# A nonlinear model is used if its held-out error is below the first share of a linear one's. If it then gives no
# shield, the linear one is still tried, unless that share is below the second.
_BETTER, _FAR_BETTER = 0.997, 0.5
# A fit to the middle of the log is tried at most so often, and only if some region errs by less than this share of the
# limits.
_NARROWINGS, _SMALL_ERROR = 2, 0.03


def design(source: Source, request: Request, *, quick: bool = False, doubt: str = "") -> PlanCertificate:
    """Return the verified certificate of the first model that predicts well and has a backup.

    `quick` tries a linear model alone. `doubt` is a known reason why no proof holds.
    """
    refusal: NonlinearRefusal | None = None
    source, request = _without_ties(source, request)
    linear_only = quick or request.linear or request.trial
    if isinstance(source, Transitions) and len(source) and not (linear_only or compiled.nonlinear is None):
        linear_is_hopeless = False
        for fit, ratio in _nonlinear_fits(source, request):
            try:
                return _nonlinear(source, request, fit, _NARROWINGS * (fit.model.filters is None))
            except NonlinearRefusal as error:
                refusal = refusal or error
                plain = fit.model.filters is None and not request.discrete and request.disturbance_set is None
                linear_is_hopeless |= plain and ratio < _FAR_BETTER
                if isinstance(error, ContactRefusal):
                    break
        if refusal and linear_is_hopeless:
            raise refusal
    try:
        return linear.design_plan(source, request, LinearEngine, doubt)
    except Refusal as error:
        raise refusal or error from None


def suits(source: Source, request: Request) -> bool:
    """A plan shield must not pass over anything that the user has stated about the noise."""
    noise = request.noise
    if isinstance(source, Transitions):
        return (isinstance(noise, Gaussian) and noise.covariance is None) or (
            isinstance(noise, Empirical) and noise.samples is None
        )
    return isinstance(noise, Gaussian) and noise.covariance is not None


def _without_ties(source: Source, request: Request) -> tuple[Source, Request]:
    """Hold each action that follows from the others. Its effect then goes to those."""
    if (request := request.untied()).tied is None:
        return source, request
    ties, rest = request.ties(), np.clip(0.0, *request.action_set.bounds())
    if isinstance(source, LinearModel):
        B, shift = source.B.copy(), source.B[:, ties.places] @ ties.rows
        B[:, ties.places] = 0.0
        return LinearModel(source.A, B + shift[:, :-1], source.offset + shift[:, -1]), request
    actions = on_equalities(source, request.tied).actions
    if not np.allclose(actions, ties.applied(actions)):
        raise DataError(
            "The log's actions do not keep the equalities of the action set.",
            "Log with actions from that set, or check its rows.",
        )
    return with_arrays(source, actions=np.where(np.isin(range(len(rest)), ties.places), rest, actions)), request


def _nonlinear_fits(data: Transitions, request: Request) -> Iterator[tuple[NonlinearFit, float]]:
    """Yield the fits that beat a linear one, with the ratio of their errors. One without memory runs faster."""
    if (log := survey(data, request)) is None or may_hide_a_delay(data, request, log.coordinates):
        return
    fit = fit_without(log)
    if fit and not feels_past_inputs(data, fit) and (ratio := error_ratio(data, request, fit)) <= _BETTER:
        yield fit, ratio
    if (fit := fit_with_memory(log)) and (ratio := error_ratio(data, request, fit)) <= _BETTER:
        yield fit, ratio


def _nonlinear(data: Transitions, request: Request, fit: NonlinearFit, narrowings: int) -> PlanCertificate:
    """Where the errors grow toward the edge of the log and leave no shield, fit its middle alone."""
    try:
        return design_nonlinear(data, request, fit, NonlinearEngine)
    except NonlinearRefusal as refusal:
        uneven = narrowings and len(fit.errors.bounds) > 1 and fit.errors.bounds.max(axis=1).min() < _SMALL_ERROR
        if not uneven or not (log := survey(data, request, central_rows(fit))) or not (nearer := fit_without(log)):
            raise
        try:
            return _nonlinear(data, request, nearer, narrowings - 1)
        except NonlinearRefusal:
            raise refusal from None
