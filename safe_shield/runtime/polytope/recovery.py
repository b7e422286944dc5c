"""What to do outside the certified set, where nothing is promised."""

import daqp
import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.proof.polytope.certificate import Certificate
from safe_shield.proof.polytope.recheck import obligations
from safe_shield.runtime.polytope.tables import Tables

_FAR = 1e3
_STAY_NEAR_GAIN = 1e-4


class Recovery:
    """Finds the action within the limits whose next state needs the least enlargement of the certified set."""

    def __init__(self, certificate: Certificate, tables: Tables) -> None:
        n, count = certificate.frame.n, len(certificate.facets)
        rows, bounds = obligations(certificate, certificate.facets)
        self._tables, self._K, self._free = tables, certificate.K, certificate.fit.free_inputs()[1]
        self._state_scale, self._input_scale = certificate.frame.scale[:n], certificate.frame.scale[n:]
        self._on_state, self._on_input, self._bounds = rows[:count, :n], rows[:count, n:], bounds[:count]
        on_input_alone = ~rows[count:, :n].any(axis=1) & rows[count:, n:].any(axis=1)
        self._limit_rows = rows[count:, n:][on_input_alone]
        self._limits = np.maximum(bounds[count:][on_input_alone] - np.abs(self._limit_rows) @ certificate.rounding, 0.0)

    def action(self, state: Array) -> tuple[Array, bool]:
        """Return the action, and whether the solver found it. Otherwise it is the gain's, scaled into the limits."""
        x = self._scaled(state)
        u, size = self._K @ x, self._free.shape[1]
        rows = np.block(
            [
                [self._on_input @ self._free, -np.ones((len(self._bounds), 1))],
                [self._limit_rows @ self._free, np.zeros((len(self._limits), 1))],
            ]
        )
        slack = np.append(self._bounds - self._on_state @ x - self._on_input @ u, self._limits - self._limit_rows @ u)
        weight = _STAY_NEAR_GAIN / (1 + np.abs(slack).max())
        solution, _, status, _ = daqp.solve(
            weight * np.eye(size + 1), np.eye(size + 1)[-1], rows, slack + 1e-12, primal_tol=1e-10
        )
        solved = status >= 1 and bool(np.isfinite(solution).all())
        if solved:
            u = u + self._free @ solution[:size]
        usage = self._limit_rows @ u
        over = usage > self._limits + 1e-11
        u = u * (self._limits[over] / usage[over]).min(initial=1.0)
        return self._tables.rest + u * self._input_scale, solved

    def packed(self) -> Array:
        """Return what `export/polytope_step.h` reads to do the same."""
        size, counts = self._free.shape[1], (len(self._bounds), len(self._limits))
        on_input = np.vstack([self._on_input, self._limit_rows])
        on_state = np.pad(self._on_state, ((0, counts[1]), (0, 0)))
        rows = np.column_stack([on_input @ self._free, np.repeat([-1.0, 0.0], counts)])
        parts = (
            self._state_scale,
            self._input_scale,
            self._K,
            self._free,
            on_state,
            on_input,
            self._bounds,
            self._limits,
        )
        return np.concatenate([[size, *counts], *map(np.ravel, parts), rows.T.ravel()])

    def best_level(self, state: Array, levels: Array) -> int:
        """Return the index of the discrete action that best leads back."""
        inputs = (levels - self._tables.rest) / self._input_scale
        excess = (self._on_state @ self._scaled(state) - self._bounds)[:, None] + self._on_input * inputs
        return int(excess.max(axis=0).argmin())

    def _scaled(self, state: Array) -> Array:
        """Return the state measured from the equilibrium. One that is not finite counts as at rest."""
        if not np.isfinite(state).all():
            return np.zeros(len(state))
        offset = np.clip(state - self._tables.centre, -1e200, 1e200) / self._state_scale
        return offset / max(1.0, np.abs(offset).max() / _FAR)
