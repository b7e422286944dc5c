"""Filtering of continuous actions: the kernel, and DAQP for what it cannot do."""

import daqp
import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.runtime.codes import CHANGED, FALLBACK, STUCK, UNCERTIFIED
from safe_shield.runtime.polytope import kernel
from safe_shield.runtime.polytope.numpy_kernel import UNFIT, cast
from safe_shield.runtime.polytope.recovery import Recovery
from safe_shield.runtime.polytope.tables import Tables

# A proposal further away than this many action ranges is brought this near first, to keep the solver precise.
_FAR = 1e6


class ContinuousFilter:
    """Blends or projects proposals. With one input the two agree, and neither needs a solver."""

    def __init__(self, tables: Tables, recovery: Recovery) -> None:
        self.tables, self._recovery = tables, recovery
        self.blend, self.watch = kernel.bind(tables)
        self.projects = len(tables.rest) > 1 and len(tables.bounds) > 0
        self._identity, self._rows = np.eye(len(tables.rest)), tables.on_action.T.copy()
        ranges = (tables.high - tables.low)[tables.free.any(axis=1)]
        self._tolerance, self._far = 1e-10 * ranges.min(initial=np.inf), _FAR * ranges.max(initial=0.0)

    def apply(self, states: Array, proposals: Array, out: Array, codes: Array, mode: str) -> None:
        """Fill `out` and the column `codes` for a batch of contiguous float arrays."""
        found = self.blend(states, proposals, out, codes)
        if found == UNFIT:
            raise TypeError("the kernel cannot read these arrays, so no action was computed; pass plain float arrays")
        project = self.projects and mode == "project"
        if found > CHANGED or (found and project):
            for row in np.flatnonzero(codes[:, 0] > (0 if project else CHANGED)):
                codes[row] = self._finish(states[row], proposals[row], out[row], int(codes[row, 0]), project)

    def project_one(self, state: Array, proposal: Array, out: Array) -> int:
        """Project one proposal in the usual case. Any code but 0 or `CHANGED` means that `apply` must take over."""
        room = np.empty(len(self._rows))
        code = self.blend(state, proposal, out, None, None, room) if out.ndim == 1 else STUCK
        if code <= 0 or code & UNCERTIFIED or out.ndim != 1:
            return code
        return CHANGED if self._nearest(state, proposal, room, out) else STUCK

    def _finish(self, state: Array, proposal: Array, out: Array, code: int, project: bool) -> int:
        """Complete one row that the kernel could not, or that is to be projected."""
        if code & UNCERTIFIED:
            return self._recover(state, proposal, out)
        room, failed = self.tables.room(state, out.dtype), 0
        if project and np.isfinite(proposal).all():
            if self._nearest(state, proposal, room, out):
                return CHANGED
            failed = FALLBACK
            code = self.blend(state, proposal, out)
        if code & STUCK:
            base = np.empty(len(out))
            if not self._nearest(state, self.tables.gain_action(state), room, base):
                return self._recover(state, proposal, out) | FALLBACK
            if (
                self.blend(state, proposal, out, None, base) & STUCK
                and self.blend(state, base, out, None, base) & STUCK
            ):
                return self._recover(state, proposal, out)
        return CHANGED | failed

    def _nearest(self, state: Array, target: Array, room: Array, out: Array) -> bool:
        """Write the allowed action nearest to `target`. The kernel checks it: the solver's word is not enough."""
        if not self._far > (size := sum(map(abs, target.tolist()))):
            if not np.isfinite(target).all() or size == np.inf:
                return False
            target = self.tables.rest + (target - self.tables.rest) * min(
                1.0, self._far / np.abs(target - self.tables.rest).max()
            )
        cost = np.negative(target, dtype=np.float64)
        solution, _, status, _ = daqp.solve(self._identity, cost, self._rows, room, primal_tol=self._tolerance)
        if status < 1:
            return False
        code = self.blend(state, solution, out)
        if code == 0:
            return True
        # Rounding past a limit, or a held input, is put right in place. Anything more is a wrong answer.
        base = self.tables.gain_action(state)
        solution = np.clip(base + (solution - base) @ self.tables.free, self.tables.low, self.tables.high)
        return self.blend(state, cast(self.tables, solution, out.dtype), out) == 0

    def _recover(self, state: Array, proposal: Array, out: Array) -> int:
        action, solved = self._recovery.action(state)
        out[:] = cast(self.tables, action, out.dtype)
        return UNCERTIFIED | (0 if np.array_equal(out, proposal) else CHANGED) | (0 if solved else FALLBACK)
