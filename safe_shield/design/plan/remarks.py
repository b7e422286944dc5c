"""What the user is told about a plan shield's log: its risk, its reach, and signals that moved as one."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import DataError
from safe_shield.core.limits import RANK_TOLERANCE
from safe_shield.data.transitions import Transitions
from safe_shield.design.plan.refusal import UnsupportedRiskError
from safe_shield.models.diagnostics import SMALL_SET, Finding
from safe_shield.models.plan.signals import Signals
from safe_shield.models.request import Request
from safe_shield.proof.plan.certificate import PlanCertificate

_Measured = TypeVar("_Measured", bound=PlanCertificate)


def with_its_risk(certificate: _Measured, why: str) -> _Measured:
    """Refuse a stated risk that the log cannot support, and say what a default one has become."""
    request, risk = certificate.request, certificate.risk
    if request.risk_stated and risk > request.risk:
        rounded_up = np.ceil(risk / (unit := 10.0 ** (np.floor(np.log10(risk)) - 1))) * unit
        raise UnsupportedRiskError(
            f"The log cannot support a risk of {request.risk:.3g} per step.",
            f"It supports risk={rounded_up:.2g} per step, measured on errors that the fit never saw: state that, or "
            f"no risk at all. No proof holds. {why}",
        )
    if request.risk_stated:
        return certificate
    finding = Finding(
        "measured",
        f"The risk is measured, not proved: at most {risk:.2g} per step, the lowest that this log supports. No "
        f"proof holds. {why}",
        "It falls in proportion as the log gets longer, and as the shield runs.",
    )
    return replace(certificate, findings=(finding, *certificate.findings))


def confinement(data: Transitions, request: Request, signals: Signals) -> tuple[Finding, ...]:
    """Say which limits lie so far beyond the log that the shield stops short of them."""
    chosen = [*signals.outputs, *(request.safe_set.dim + index for index in signals.inputs)]
    limits = np.hstack([request.safe_set.bounds(), request.action_set.bounds()])[:, chosen]
    trusted = signals.origin[: len(chosen)] + signals.scale[: len(chosen)] * signals.trusted
    limits[:, : len(signals.outputs)] = request.within_sight()[:, list(signals.outputs)]
    advice = "Log over a wider range or refit; if you know that the plant is linear, say linear=True (--linear)."
    return kept_within([(*data.state_names, *data.action_names)[index] for index in chosen], limits, trusted, advice)


def kept_within(names: list[str], limits: Array, trusted: Array, advice: str) -> tuple[Finding, ...]:
    """Name the signals whose `trusted` range cuts their `limits`. Both have a lower and an upper row."""
    spans = [
        f"{name} within {max(bottom, low):.4g} to {min(top, high):.4g}"
        for name, (low, high), (bottom, top) in zip(names, limits.T, trusted.T, strict=True)
        if any(RANK_TOLERANCE * (top - bottom) < cut < np.inf for cut in (bottom - low, high - top))
    ]
    if not spans:
        return ()
    problem = f"The limits reach beyond the log, which says little there, so the shield keeps {', '.join(spans[:6])}."
    return (Finding(SMALL_SET, problem, advice),)


def lockstep(names: list[str], values: Array) -> DataError:
    """Name the signals whose columns in `values` depend on each other."""
    weights = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)[2][-1]
    tied = ", ".join(name for name, weight in zip(names, weights, strict=True) if abs(weight) > 0.02)
    return DataError(
        f"These signals never moved on their own, but only in lockstep: {tied}.",
        "If one is an input, add random changes to it while logging; otherwise drop one of them.",
    )
