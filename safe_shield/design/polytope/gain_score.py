"""How good a gain is, with gradients and without any LP.

Under a gain, each limit `f x <= g` has a chain of successors `f Phi^t x <= g - (margins so far)`, with
`Phi = (A + B K) / lambda`. The largest contractive set is the intersection of all chains.
"""

import numpy as np

from safe_shield.core.arrays import Array, matrix_root, spectral_radius
from safe_shield.core.geometry import rounding_map
from safe_shield.design.polytope.control_problem import ControlProblem

_SETTLED = 0.1
_MAX_DOUBLINGS = 11
# A set still being cut this late in the longest horizon would take the constraint iteration past its cap.
_BINDING_HORIZON = 0.8
_MAX_ROWS = 768
_SOFT_MAXIMUM = 30.0
# Rays and rows with so few bits multiply exactly in single precision, so every processor picks the same facet.
_RAY_GRID, _ROW_GRID = 2.0**9, 2.0**14
_COARSE_SPAN = 500.0

Score = tuple[float, Array, Array]


class GainScore:
    """The successors of every limit under `gain`, about the equilibrium moved by `shift`."""

    def __init__(self, problem: ControlProblem, gain: Array, shift: Array) -> None:
        self.problem, self.shift = problem, shift
        step = (problem.A + problem.B @ gain) / problem.contraction
        self.slack = problem.h - problem.Hp @ shift
        self.rate = spectral_radius(step)
        self.usable = self.rate < 1 and self.slack.min() > 0
        if not self.usable:
            return
        self.rows = problem.Hx + problem.Hv @ gain
        self.powers: list[Array] = []
        while len(self.powers) < 2 or (np.abs(step).max() > _SETTLED and len(self.powers) < _MAX_DOUBLINGS):
            self.powers.append(step)
            self.rows, step = np.vstack([self.rows, self.rows @ step]), step @ step
        # What lies past the horizon shrinks at about this rate per horizon.
        self.tail = 1 / (1 - self.rate ** (2 ** len(self.powers)))
        margins = problem.disturbance.margins(self.rows).reshape(-1, len(self.slack)) / problem.contraction
        self.spent = np.cumsum(margins, axis=0) - margins
        self.load = self.tail * margins.sum(axis=0) / self.slack

    def worst_load(self) -> float:
        """Return the largest share of a limit that the disturbance uses up. A set exists if it is below 1."""
        return float(self.load.max()) if self.usable else np.inf

    def load_score(self) -> Score:
        """Return a smooth form of the log of the worst load, and its gradients in the gain and the shift."""
        logs = _SOFT_MAXIMUM * np.log(self.load + 1e-300)
        weights = np.exp(logs - logs.max())
        value = (logs.max() + np.log(weights.sum())) / _SOFT_MAXIMUM
        weights /= weights.sum()
        by_margin = np.broadcast_to(weights * self.tail / (self.load * self.slack + 1e-300), self.spent.shape)
        by_gain, by_shift = self._pull_back(np.zeros_like(self.rows), by_margin, -weights / self.slack)
        return float(value), by_gain + self._tail_gradient(), by_shift

    def _tail_gradient(self) -> Array:
        """Return the gradient of `log(tail)` in the gain, through the slowest eigenvalue."""
        values, vectors = np.linalg.eig(self.powers[0])
        slowest = np.abs(values).argmax()
        if self.tail < 1 + 1e-6 or np.linalg.cond(vectors) > 1e6:
            return np.zeros(self.problem.B.T.shape)
        by_step = (np.outer(np.linalg.inv(vectors)[slowest], vectors[:, slowest]) / values[slowest]).real
        return (self.tail - 1) * 2 ** len(self.powers) * self.problem.B.T @ by_step / self.problem.contraction

    def shape(self) -> Array:
        """Return a map from the unit ball to roughly the set."""
        chosen = self._thin(np.arange(len(self.rows)))
        return rounding_map(self.rows[chosen] / (self.slack - self.spent).reshape(-1, 1)[chosen])

    def moments(self, rays: Array) -> Array:
        """Return a root of the second moments of the set about the equilibrium."""
        shape, n = self.shape(), rays.shape[1]
        chosen = self._thin(np.arange(len(self.rows)))
        rows = self.rows[chosen] @ shape / (self.slack - self.spent).reshape(-1, 1)[chosen]
        radii = 1 / (rays @ rows.T).max(axis=1)
        points = rays * (radii ** (n / 2 + 1))[:, None] @ shape.T
        return matrix_root(points.T @ points / (radii**n).sum() * n / (n + 2))

    def volume_score(self, shape: Array, rays: Array, anchor: Array) -> Score:
        """Return minus the log of the set's volume, from its radius along `rays @ shape.T`, and the gradients.

        The rays start at the equilibrium of the shift `anchor`. Were they to move with the equilibrium, the estimate
        would change while the set stays the same, and a search would chase that. The value is infinite for a set
        that takes too many steps to settle, or that has left the anchor behind.
        """
        n, nothing = len(shape), (np.inf, np.zeros(self.problem.B.T.shape), np.zeros(len(self.problem.point)))
        moved = self.problem.along[:n] @ (self.shift - anchor)
        bounds = (self.slack - self.spent).ravel() + self.rows @ moved
        if bounds.min() <= 0:
            return nothing
        rows = self.rows @ shape / bounds[:, None]
        coarse_rays = np.round(rays * _RAY_GRID)
        rays = coarse_rays / np.linalg.norm(coarse_rays, axis=1, keepdims=True)
        nearest = (rays @ rows[: len(self.slack)].T).max(axis=1).min()
        chosen = self._thin(np.flatnonzero(np.einsum("ij,ij->i", rows, rows) >= (1 - 1e-12) * nearest**2))
        longest = np.linalg.norm(rows[chosen], axis=1).max()
        if longest < _COARSE_SPAN * nearest:
            values = coarse_rays.astype(np.float32) @ np.round(rows[chosen].T * (_ROW_GRID / longest)).astype(
                np.float32
            )
        else:  # Next to one facet, the others would round to nothing.
            values = rays @ rows[chosen].T
        active = chosen[values.argmax(axis=1)]
        if len(self.powers) == _MAX_DOUBLINGS and active.max() > _BINDING_HORIZON * len(bounds):
            return nothing
        gauges = np.einsum("ij,ij->i", rows[active], rays)
        if not 0 < (weights := gauges**-n).mean() < np.inf:
            return nothing
        value = -np.log(weights.mean()) - np.linalg.slogdet(shape)[1]
        weights *= n / weights.sum() / bounds[active]
        by_row = np.zeros_like(self.rows)
        np.add.at(by_row, active, (weights / gauges)[:, None] * (rays @ shape.T))
        by_bound = -np.bincount(active, weights, len(bounds)).reshape(self.spent.shape)
        later = by_bound.sum(axis=0) - np.cumsum(by_bound, axis=0)
        by_gain, by_shift = self._pull_back(by_row + np.outer(by_bound, moved), -later, by_bound.sum(axis=0))
        return float(value), by_gain, by_shift + by_bound.ravel() @ self.rows @ self.problem.along[:n]

    def _thin(self, indices: Array) -> Array:
        """Keep every k-th step of long chains, whose neighbouring rows are nearly the same."""
        stride = -(-len(indices) // _MAX_ROWS)
        steps = indices // len(self.slack)
        return indices[(steps % stride == 0) | (steps < 4)]

    def _pull_back(self, by_row: Array, by_margin: Array, by_slack: Array) -> tuple[Array, Array]:
        """Turn gradients in the rows, their margins and the slacks into gradients in the gain and the shift."""
        problem = self.problem
        by_row = by_row + problem.disturbance.extremes(self.rows) * by_margin.reshape(-1, 1) / problem.contraction
        by_power = np.zeros_like(problem.A)
        for power in reversed(self.powers):
            half = len(by_row) // 2
            by_power = self.rows[:half].T @ by_row[half:] + by_power @ power.T + power.T @ by_power
            by_row = by_row[:half] + by_row[half:] @ power.T
        return problem.Hv.T @ by_row + problem.B.T @ by_power / problem.contraction, -problem.Hp.T @ by_slack
