"""The whole design, from a source and a request to a verified certificate."""

from contextlib import suppress
from dataclasses import replace

from safe_shield.core.errors import DataError, InfeasibleError
from safe_shield.data.history import Stacking
from safe_shield.data.transitions import Transitions
from safe_shield.design.polytope.coverage import coverage_findings
from safe_shield.design.polytope.designer import Designer
from safe_shield.design.polytope.locality import design_locally
from safe_shield.models.diagnostics import EXCITATION, NONLINEAR, Assumed, Finding, diagnose
from safe_shield.models.request import Request
from safe_shield.models.sources import Source
from safe_shield.proof.certificate import Certificate


class NotLinearError(Exception):
    """The data shows that the plant is not linear. `findings` are all that it shows."""

    def __init__(self, findings: tuple[Finding, ...]) -> None:
        self.findings = findings


def design(source: Source, request: Request, stacking: Stacking, *, only_linear: bool = False) -> Certificate:
    """Bound the plant, find a gain and a set, and prove them. `source` is already stacked.

    Raises:
        NotLinearError: with `only_linear`, in place of a slow search for a region in which the plant is nearly linear.
    """
    found = _proved(source, request, stacking, only_linear)
    return replace(found, findings=found.findings + coverage_findings(found, source))


def _proved(source: Source, request: Request, stacking: Stacking, only_linear: bool) -> Certificate:
    designer = Designer(source, request, stacking)
    evidence = designer.examine(source)
    *nearer, box = designer.boxes(evidence.fit)
    findings: tuple[Finding, ...] = ()
    try:
        if isinstance(source, Transitions):
            assumed = Assumed(request.noise, request.risk, request.delta)
            findings = diagnose(source, evidence, assumed, designer.low, designer.high)
            if any(finding.kind == NONLINEAR for finding in findings):
                if only_linear:
                    raise NotLinearError(findings)
                return design_locally(designer, source, box, findings)
        for near in nearer:
            with suppress(InfeasibleError):
                return designer.draft(evidence, near, findings).finish()
        return designer.draft(evidence, box, findings).finish()
    except (DataError, InfeasibleError) as error:
        raise type(error)(
            "\n".join(
                [
                    str(error),
                    *(f"Also: {finding if finding.kind == EXCITATION else finding.problem}" for finding in findings),
                ]
            )
        ) from None
