"""Filtering one state at a time, with no memory, for a shield that keeps a doubtful polytope beside its plan."""

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.models.diagnostics import HELD_OUT, NONLINEAR
from safe_shield.proof.certificate import Certificate
from safe_shield.runtime.codes import CHANGED, FALLBACK, UNCERTIFIED
from safe_shield.runtime.plan_guard import Planning
from safe_shield.runtime.polytope.engine import PolytopeEngine


class PolytopeBesidePlan:
    """The polytope gives the action, and a plan that needs no memory says whether its promise covers that.

    If the log refutes the polytope's model, that plan also overrules it, and serves outside its set.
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
        outside, checked, verdicts = codes & UNCERTIFIED > 0, np.empty_like(out), np.empty_like(codes)
        self._plan.apply(states, np.where(outside, proposals, out).astype(proposals.dtype), checked, verdicts, mode)
        if not self.overrules:
            return np.asarray(verdicts[:, 0] & (CHANGED | UNCERTIFIED) == 0)
        covered = verdicts & UNCERTIFIED == 0
        out[...] = np.where(covered, checked, out)
        changed = CHANGED * (out != proposals).any(axis=1, keepdims=True)
        codes[...] = np.where(covered, changed | (codes & FALLBACK), codes)
        return np.asarray(covered[:, 0])
