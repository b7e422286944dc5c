"""The program `P >= 0`, `P F = F (A + B K)`, `P g <= lambda g - l`, and its recheck."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.paper.setting import Setting
from safe_shield.paper.solver import cvxpy, solve, unreliable

# Along an unbounded direction a missed equality cannot be charged to the margins, so it must be this small.
# Only the certainty-equivalent program, which a conic solver answers, gets more.
_EQUALITY_TOLERANCE = 1e-8
TOLERANCE = 1e-8
_INTERIOR = 1e-6


@dataclass(frozen=True, eq=False)
class Solution:
    """A scaled gain, its multipliers, and the contraction that NumPy confirms for each facet."""

    K: Array
    P: Array
    contractions: Array

    @property
    def contraction(self) -> float:
        """The least lambda that holds on every facet."""
        return float(self.contractions.max())


def solve_contraction(
    setting: Setting,
    margins: Array,
    *,
    gain: Array | None = None,
    reach: float | None = None,
    steadiest_at: float | None = None,
) -> Solution | None:
    """Minimise lambda, and return None if the constraints cannot be met at any.

    Args:
        gain: prove this gain instead of finding one.
        reach: keep the inputs within this many standard deviations of the logged ones.
        steadiest_at: fix lambda at this value, and minimise the norm of the paper's `G` instead.
    """
    cp, fit, F = cvxpy(), setting.fit, setting.F
    n, (K0, E) = len(fit.A), fit.free_inputs()
    K = (K0 + E @ cp.Variable((E.shape[1], n)) if E.size else K0) if gain is None else gain
    limits, bounds = np.pad(setting.H, ((0, 0), (n, 0))), setting.h
    if reach is not None:
        limits = np.vstack([limits, fit.whiten[n:] / reach, -fit.whiten[n:] / reach])
        bounds = np.pad(bounds, (0, len(limits) - len(bounds)), constant_values=1.0)
    rows = np.vstack([F @ np.hstack([fit.A, fit.B]), limits])
    P, rate = cp.Variable((len(rows), len(F)), nonneg=True), cp.Variable()
    sums = cp.sum(P, axis=1)
    constraints = [rows[:, :n] + rows[:, n:] @ K == P @ F, sums[: len(F)] + margins <= rate]
    if len(bounds):
        constraints.append(sums[len(F) :] <= bounds * (1 - _INTERIOR * (steadiest_at is not None)))
    objective = rate
    if steadiest_at is not None:
        constraints.append(rate <= steadiest_at - _INTERIOR)
        scale = setting.evidence.frame.scale[:n]
        G = (fit.whiten[:, :n] + fit.whiten[:, n:] @ K) @ np.diag(scale.min() / scale)
        # The spectral norm leaves many gains tied; the Frobenius norm picks among them.
        objective = cp.sigma_max(cp.Constant(0) + G) + 1e-4 * cp.norm(cp.Constant(0) + G, "fro")
    if not solve(objective, constraints):
        return None
    tolerance = _EQUALITY_TOLERANCE if steadiest_at is None else _INTERIOR
    return _recheck(setting, _value(K), np.maximum(P.value, 0.0), rows, margins, bounds, tolerance)


def _value(expression: Any) -> Array:
    return np.asarray(getattr(expression, "value", expression))


def _recheck(
    setting: Setting, K: Array, P: Array, rows: Array, margins: Array, bounds: Array, tolerance: float
) -> Solution:
    n, q = K.shape[1], len(setting.F)
    extent = np.abs(setting.box[:, :n]).max(axis=0) / setting.evidence.frame.scale[:n]
    miss, bounded = np.abs(P @ setting.F - rows @ np.vstack([np.eye(n), K])), np.isfinite(extent)
    maxima = P.sum(axis=1) + miss[:, bounded] @ extent[bounded]
    exact = (miss <= np.where(bounded, 1e-5, tolerance * max(1.0, np.abs(rows).max()))).all()
    if not (exact and (maxima[q:] <= bounds + TOLERANCE).all()):
        raise unreliable("answered inaccurately: its result fails the recheck")
    return Solution(K, P[:q], maxima[:q] + margins)
