"""Filtering one state at a time, with no memory, for a shield that keeps a doubtful polytope beside its plan."""

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.models.diagnostics import HELD_OUT, NONLINEAR
from safe_shield.proof.polytope.certificate import Certificate
from safe_shield.runtime.codes import CHANGED, UNCERTIFIED
from safe_shield.runtime.engine import Engine
from safe_shield.runtime.polytope.engine import PolytopeEngine


class PolytopeBesidePlan:
    """The polytope gives the action, and a plan that needs no memory says whether its promise covers that.

    If the log refutes the polytope's model, that plan also gives the action outside the polytope's set.
    For discrete actions it then gives all of them, since agents pair a state's mask with a wrapper that runs the plan.
    """

    def __init__(self, certificate: Certificate, plan: Engine) -> None:
        self.polytope = PolytopeEngine(certificate)
        self._plan = None if plan.certificate.has_memory or certificate.has_memory else plan
        self._serves_outside = any(finding.kind in (NONLINEAR, HELD_OUT) for finding in certificate.findings)
        self._serves_all = self._serves_outside and certificate.request.discrete and self._plan is not None

    def masks(self, states: Array) -> Array:
        """Return which discrete actions pass unchanged at each state."""
        return (self._plan if self._plan and self._serves_all else self.polytope).masks(states)

    def apply(self, states: Array, proposals: Array, out: Array, codes: Array, mode: str) -> Array:
        """Do as `Engine.apply`, and return which actions the plan's promise covers."""
        if self._plan is not None and self._serves_all:
            self._plan.apply(states, proposals, out, codes, mode)
            return np.ones(len(states), bool)
        self.polytope.apply(states, proposals, out, codes, mode)
        if self._plan is None:
            return np.zeros(len(states), bool)
        outside, checked, verdicts = codes & UNCERTIFIED > 0, np.empty_like(out), np.empty_like(codes)
        self._plan.apply(states, np.where(outside, proposals, out).astype(proposals.dtype), checked, verdicts, mode)
        covered = verdicts & UNCERTIFIED == 0
        served = covered & outside & self._serves_outside
        out[...], codes[...] = np.where(served, checked, out), np.where(served, verdicts, codes)
        return np.asarray(served | (covered & (verdicts & CHANGED == 0)))[:, 0]
