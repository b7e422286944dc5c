"""Filtering one state at a time, with no memory, for a shield that keeps a doubtful polytope beside its plan."""

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.models.diagnostics import HELD_OUT, NONLINEAR
from safe_shield.proof.certificate import Certificate
from safe_shield.runtime.codes import CHANGED, UNCERTIFIED
from safe_shield.runtime.plan_guard import Planning
from safe_shield.runtime.polytope.engine import PolytopeEngine


class PolytopeBesidePlan:
    """The polytope gives the action within its set. A plan that needs no memory checks it, and serves outside the set.

    The plan overrules an action only if the log shows the polytope's model to be wrong.
    """

    def __init__(self, certificate: Certificate, plan: Planning) -> None:
        self.polytope = PolytopeEngine(certificate)
        self._plan = None if plan.has_memory or certificate.has_memory else plan
        refuted = any(finding.kind in (NONLINEAR, HELD_OUT) for finding in certificate.findings)
        self.overrules = refuted and self._plan is not None

    def apply(self, states: Array, proposals: Array, out: Array, codes: Array, mode: str) -> Array:
        """Do as `Engine.apply`, and return which actions the plan's promise covers."""
        self.polytope.apply(states, proposals, out, codes, mode)
        if self._plan is None:
            return np.zeros(len(states), bool)
        outside = codes & UNCERTIFIED > 0
        checked, verdicts = np.empty_like(out), np.empty_like(codes)
        self._plan.apply(states, np.where(outside, proposals, out).astype(proposals.dtype), checked, verdicts, mode)
        covered = (verdicts & UNCERTIFIED == 0) & (outside | (verdicts & CHANGED == 0) | self.overrules)
        out[...] = np.where(covered, checked, out)
        codes[...] = np.where(covered, CHANGED * (out != proposals).any(axis=1, keepdims=True), codes)
        return np.asarray(covered[:, 0])
