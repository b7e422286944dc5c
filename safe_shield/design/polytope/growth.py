"""Grow the certified set past the linear gain's, toward the largest controlled-invariant set.

Starting from the limits, each vertex that no action can keep in the set is cut off by the plane that proves it.
Cutting a little deeper than needed ends the iteration early, which trades volume for facets.
"""

import daqp
import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import ShieldError
from safe_shield.core.geometry import centred_volume, corners
from safe_shield.core.limits import SOLVER_TOLERANCE
from safe_shield.design.polytope.control_problem import ControlProblem
from safe_shield.proof.polytope.certificate import Grown

_FIRST_DEPTH = 0.008
_DEPTH_RATIO = 4.0
_MAX_DEPTHS = 3
_MAX_ROUNDS = 300
# The effort for one shield, counted as vertices times rows so that the result never depends on the machine's speed.
_EFFORT = 6e8
_EFFORT_PER_ROUND = 1e5
_EFFORT_PER_QP = 4e4
_WORTHWHILE = 1.001
_REGULARISATION = 1e-5


def grow(problem: ControlProblem, core: Array, max_facets: int) -> Grown | None:
    """Return a set of at most `max_facets` facets that holds the gain's set `core` and is larger, if one is found."""
    best, depth = None, _FIRST_DEPTH
    try:
        volume, cutter = centred_volume(core), _Cutter(problem, corners(core)[0], max_facets)
        for _ in range(_MAX_DEPTHS):
            grown = cutter.run(depth)
            if grown is not None and (new_volume := centred_volume(grown.F)) > volume * _WORTHWHILE:
                best, volume = grown, new_volume
            finer = depth <= _FIRST_DEPTH and grown is not None and 3 * len(grown.F) <= max_facets
            coarser = depth >= _FIRST_DEPTH and grown is None
            if not (finer or coarser):
                break
            depth *= 1 / _DEPTH_RATIO if finer else _DEPTH_RATIO
    except ShieldError:  # A set too degenerate to enumerate: the sets found before it stand.
        pass
    return best


class _Cutter:
    """Cuts the limits down to an invariant set, never into the set whose vertices are `inner`."""

    def __init__(self, problem: ControlProblem, inner: Array, max_facets: int) -> None:
        self.problem, self.inner, self.max_facets, self.effort = problem, inner, max_facets, _EFFORT
        rows, mixed = np.hstack([problem.Hx, problem.Hv]) / problem.h[:, None], np.abs(problem.Hv).max(axis=1) > 0
        self.n, self.plant = len(problem.A), np.hstack([problem.A, problem.B])
        self.start, self.input_limits = rows[~mixed, : self.n], rows[mixed]

    def run(self, depth: float) -> Grown | None:
        """Return the set that cuts `depth` deeper than needed leave, or None if it takes too many facets."""
        F, problem = self.start, self.problem
        for _ in range(_MAX_ROUNDS):
            vertices, facets = corners(F)
            F = F[facets]
            self.effort -= len(vertices) * len(F) + _EFFORT_PER_ROUND
            if len(F) > 1.2 * self.max_facets or self.effort < 0:
                return None
            rows = np.vstack([F @ self.plant, self.input_limits])
            bounds = np.append(problem.contraction - problem.disturbance.margins(F), np.ones(len(self.input_limits)))
            softness = np.where(np.arange(len(rows)) < len(F), 1.0, 1e-3)
            examine = self._examine_one_input if problem.B.shape[1] == 1 else self._examine_by_qp
            inputs, cuts = examine(vertices, rows[:, : self.n], rows[:, self.n :], bounds, softness, depth)
            if not cuts:
                return Grown(F, vertices, inputs) if len(F) <= self.max_facets else None
            F = np.vstack([F, cuts])
        return None

    def _cut(self, normal: Array, bound: float, vertex: Array, depth: float) -> Array:
        return normal / min(max(bound - depth, (self.inner @ normal).max()), normal @ vertex - 1e-7)

    def _examine_one_input(
        self, vertices: Array, on_state: Array, on_input: Array, bounds: Array, softness: Array, depth: float
    ) -> tuple[Array, list[Array]]:
        """Intersect the intervals that the rows allow. Where two conflict, their sum without the input is the cut."""
        sizes = np.maximum(np.abs(on_input[:, 0]), 1e-9)
        rows, points = (
            np.column_stack([-on_state, bounds]) / sizes[:, None],
            np.pad(vertices, ((0, 0), (0, 1)), constant_values=1),
        )
        tightest = []
        for side in (np.flatnonzero(on_input[:, 0] >= 0), np.flatnonzero(on_input[:, 0] < 0)):
            table, chunks = rows[side].T.copy(), np.array_split(points, len(points) // 128 + 1)
            tightest.append(side[np.concatenate([(chunk @ table).argmin(axis=1) for chunk in chunks])])
        upper, lower = tightest
        proofs = (rows[upper] + rows[lower]) / ((softness / sizes)[upper] + (softness / sizes)[lower])[:, None]
        room, cuts = np.einsum("ij,ij->i", proofs, points), []
        pending = np.argsort(room)[: (room < -SOLVER_TOLERANCE).sum()]
        while len(pending):
            cuts.append(self._cut(-proofs[pending[0], :-1], proofs[pending[0], -1], vertices[pending[0]], depth))
            pending = pending[1:][vertices[pending[1:]] @ cuts[-1] <= 1]
        high, low = np.einsum("ij,ij->i", rows[upper], points), -np.einsum("ij,ij->i", rows[lower], points)
        return np.where(
            sizes[upper] > sizes[lower], np.minimum(high, (high + low) / 2), np.maximum(low, (high + low) / 2)
        )[:, None], cuts

    def _examine_by_qp(
        self, vertices: Array, on_state: Array, on_input: Array, bounds: Array, softness: Array, depth: float
    ) -> tuple[Array, list[Array]]:
        """Minimise the largest excess at each vertex. Where it is positive, the multipliers give the cut."""
        m = on_input.shape[1]
        rows, cost, weights = np.column_stack([on_input, -softness]), np.eye(m + 1)[m], _REGULARISATION * np.eye(m + 1)
        inputs, slacks, cuts = np.zeros((len(vertices), m)), bounds - vertices @ on_state.T, []
        pending = np.argsort(slacks.min(axis=1))[: (slacks.min(axis=1) < 0).sum()]
        while len(pending):
            index, pending = pending[0], pending[1:]
            self.effort -= _EFFORT_PER_QP
            solution, _, status, info = daqp.solve(weights, cost, rows, slacks[index], primal_tol=SOLVER_TOLERANCE)
            if status < 1 or self.effort < 0:
                raise ShieldError("Growing the set failed or ran out of effort.")
            inputs[index] = solution[:m]
            if solution[m] > SOLVER_TOLERANCE:
                cuts.append(self._cut(info["lam"] @ on_state, info["lam"] @ bounds, vertices[index], depth))
                pending = pending[vertices[pending] @ cuts[-1] <= 1]
        return inputs, cuts
