"""A linear controller for the backup to begin from, on plants that a linear model fits.

One action hardly moves a limit on a position, so a critic needs very many steps to learn which way to push. A linear
fit knows it after a hundred.
"""

import numpy as np

from safe_shield.core.arrays import Array

# The fit must leave at most this share of the typical state's change unexplained, and of the margins themselves.
_MOST_UNEXPLAINED = 0.25
# It needs so many rows for each coefficient, and is regularised by this much for each row.
_ROWS_PER_TERM, _RIDGE = 4, 1e-6
# The costs of a full action and of one standard deviation of every state, where a margin's distance from rest costs 1.
_ACTION_COST, _STATE_COST = 0.3, 0.003
# A finite horizon has a solution even if some states cannot be moved.
_HORIZON = 80


def regulator(states: Array, actions: Array, next_states: Array, margins: Array) -> Array | None:
    """Return the LQR that holds the margins at -1, or None if the fit is poor. Its action is `[state, 1] @ result`.

    States are standardised, actions are measured from rest, and `margins` are those of the next states.
    """
    (rows, n), ones = states.shape, np.ones((len(states), 1))
    if rows < _ROWS_PER_TERM * (n + actions.shape[1] + 1):
        return None
    change, unexplained = _fit(np.hstack([states, ones, actions]), next_states - states)
    outputs, unexplained_margins = _fit(np.hstack([next_states, ones]), margins + 1)
    if max(unexplained, unexplained_margins) > _MOST_UNEXPLAINED:
        return None
    A, B = np.split(np.vstack([change.T, np.zeros(len(change))]), [n + 1], axis=1)
    A = A + np.eye(n + 1)
    cost = to_go = outputs @ outputs.T + _STATE_COST / n * np.diag([1.0] * n + [0.0])
    for _ in range(_HORIZON):
        gain = np.linalg.solve(_ACTION_COST * np.eye(B.shape[1]) + B.T @ to_go @ B, B.T @ to_go @ A)
        to_go = cost + _ACTION_COST * gain.T @ gain + (A - B @ gain).T @ to_go @ (A - B @ gain)
    return -gain.T.astype(np.float32) if np.isfinite(gain).all() else None


def _fit(terms: Array, targets: Array) -> tuple[Array, float]:
    """Return the coefficients, and the median share of a target's variance that they leave."""
    coefficients = np.linalg.solve(terms.T @ terms + _RIDGE * len(terms) * np.eye(terms.shape[1]), terms.T @ targets)
    variances = targets.var(axis=0)
    shares = (targets - terms @ coefficients).var(axis=0)[variances > 0] / variances[variances > 0]
    return coefficients, float(np.median(shares)) if len(shares) else 1.0
