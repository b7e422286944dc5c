"""A polytope's whole design, from a source and a request to a verified certificate."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from safe_shield.core.errors import InfeasibleError, Refusal
from safe_shield.core.limits import check_polytope_size
from safe_shield.data.history import Stacking
from safe_shield.data.transitions import Transitions
from safe_shield.design.polytope.coverage import coverage_findings
from safe_shield.design.polytope.designer import Designer
from safe_shield.design.polytope.locality import design_locally
from safe_shield.design.polytope.precautions import NONE_NEEDED, Precautions, precautions_for
from safe_shield.models.diagnostics import EXCITATION, NONLINEAR, Assumed, Finding, diagnose
from safe_shield.models.excitation import on_equalities
from safe_shield.models.polytope.uncertainty import Evidence
from safe_shield.models.request import Request
from safe_shield.models.sources import Source
from safe_shield.proof.polytope.certificate import Certificate


class NotLinearError(Refusal):
    """The data shows that the plant is not linear. `kinds` are those of all its findings."""

    kinds: tuple[str, ...] = ()


def from_log(source: Source, request: Request, history: int, only_linear: bool) -> Certificate:
    """Stack `history` past samples into the state, and `design`."""
    stacking = Stacking(request.safe_set.dim, 0, ())
    if history:
        if not isinstance(source, Transitions) or source.noise is not None:
            raise ValueError("history needs Transitions without measured noise: a known model has its whole state")
        moved = (source.actions != source.actions[:1]).any(axis=0)
        stacking = Stacking(stacking.outputs, history, tuple(np.flatnonzero(moved).tolist()))
    check_polytope_size(stacking.size, request.action_set.dim)
    if isinstance(source, Transitions):
        source = stacking.stack(on_equalities(source, request.action_set))
    return design(source, request, stacking, only_linear=only_linear)


def design(source: Source, request: Request, stacking: Stacking, *, only_linear: bool = False) -> Certificate:
    """Bound the plant, find a gain and a set, and prove them. `source` is already stacked.

    Raises:
        NotLinearError: with `only_linear`, in place of a slow search for a region in which the plant is nearly linear.
    """
    # A polytope has the risk that it was designed for, or none.
    designer = Designer(source, replace(request, risk_stated=True), stacking)
    evidence, findings = designer.examine(source), tuple[Finding, ...]()
    try:
        if not isinstance(source, Transitions):
            return _proved(designer, source, evidence, findings, Precautions())
        assumed = Assumed(request.noise, request.risk, request.delta)
        findings = diagnose(source, evidence, assumed, designer.low, designer.high)
        if NONLINEAR not in (kinds := tuple(finding.kind for finding in findings)):
            return _cautiously(designer, source, evidence, findings)
        if only_linear:
            refusal = NotLinearError("The plant is not linear.")
            refusal.kinds = kinds
            raise refusal
        found = design_locally(designer, source, designer.boxes(evidence.fit)[-1], findings)
        return replace(found, findings=found.findings + coverage_findings(found, source, NONE_NEEDED.input_reach))
    except Refusal as error:
        others = [str(finding) if finding.kind == EXCITATION else finding.problem for finding in findings]
        raise error.revised(findings=others) from None


def _cautiously(
    designer: Designer, data: Transitions, evidence: Evidence, findings: tuple[Finding, ...]
) -> Certificate:
    """Design with margins for what the log leaves open. If those leave no set, do without, and say so."""
    if any(finding.casts_doubt for finding in findings):
        return _proved(designer, data, evidence, findings, NONE_NEEDED)
    taken = precautions_for(data, evidence, designer.request, designer.boxes(evidence.fit)[-1])
    try:
        return _proved(designer, data, evidence, findings, taken)
    except InfeasibleError:
        if not taken.cost_room:
            raise
    return _proved(designer, data, evidence, findings + taken.doubts_if_dropped(), Precautions())


def _proved(
    designer: Designer, source: Source, evidence: Evidence, findings: tuple[Finding, ...], taken: Precautions
) -> Certificate:
    def within(box: np.ndarray) -> Certificate:
        found = designer.draft(evidence, box, findings, taken).finish()
        return replace(found, findings=found.findings + coverage_findings(found, source, taken.input_reach))

    *nearer, widest = designer.boxes(evidence.fit)
    for near in nearer:
        with suppress(InfeasibleError):
            return within(near)
    return within(widest)
