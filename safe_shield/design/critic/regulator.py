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
# With no margins, it costs this much if every state changes as fast as it usually does.
_MOTION_COST = 1.0
# The controller's model takes a term only if that explains this share of what is left, and the second of the whole.
# With all terms it would steer by accidents of the log, such as where a goal happened to lie.
_LEAST_GAIN, _LEAST_SHARE = 0.1, 0.002
# A finite horizon has a solution even if some states cannot be moved.
_HORIZON = 80


def regulator(states: Array, actions: Array, next_states: Array, margins: Array) -> Array | None:
    """Return the LQR that holds the margins at -1, or None if the fit is poor. Its action is `[state, 1] @ result`.

    States are standardised, actions are measured from rest, and `margins` are those of the next states. A bare cost
    has no margins, and then the LQR stops the plant wherever it is.
    """
    (rows, n), ones = states.shape, np.ones((len(states), 1))
    if rows < _ROWS_PER_TERM * (n + actions.shape[1] + 1):
        return None
    motion = np.hstack([states, ones, actions]), next_states - states
    readout = np.hstack([next_states, ones]), margins + 1
    if _unexplained(*motion) > _MOST_UNEXPLAINED or (margins.size and _unexplained(*readout) > _MOST_UNEXPLAINED):
        return None
    change = _sparse_fit(*motion, n)
    if margins.size:
        outputs, state_cost = _sparse_fit(*readout, n), _STATE_COST
    else:
        usual = (next_states - states).std(axis=0) + 1e-9
        outputs, state_cost = change[: n + 1] * np.sqrt(_MOTION_COST / n) / usual, 0.0
    A, B = np.split(np.vstack([change.T, np.zeros(len(change))]), [n + 1], axis=1)
    A, matters = A + np.eye(n + 1), np.abs(outputs).sum(axis=1) > 0
    for _ in range(n):
        matters = np.abs(A[matters]).sum(axis=0) > 0
    cost = to_go = outputs @ outputs.T + state_cost / n * np.diag(np.append(matters[:n], 0.0))
    for _ in range(_HORIZON):
        gain = np.linalg.solve(_ACTION_COST * np.eye(B.shape[1]) + B.T @ to_go @ B, B.T @ to_go @ A)
        to_go = cost + _ACTION_COST * gain.T @ gain + (A - B @ gain).T @ to_go @ (A - B @ gain)
    return -gain.T.astype(np.float32) if np.isfinite(gain).all() else None


def _gram(terms: Array) -> Array:
    return np.asarray(terms.T @ terms + _RIDGE * len(terms) * np.eye(terms.shape[1]))


def _unexplained(terms: Array, targets: Array) -> float:
    """Return the median share of a target's variance that least squares leaves."""
    variances, misses = targets.var(axis=0), targets - terms @ np.linalg.solve(_gram(terms), terms.T @ targets)
    shares = misses.var(axis=0)[variances > 0] / variances[variances > 0]
    return float(np.median(shares)) if len(shares) else 1.0


def _sparse_fit(terms: Array, targets: Array, constant: int) -> Array:
    """Return coefficients by forward selection for each target, beginning with the column `constant`."""
    gram, coefficients = _gram(terms), np.zeros((terms.shape[1], targets.shape[1]))
    for column, target in enumerate(targets.T.astype(np.float64)):
        moments, kept, whole = terms.T @ target, [constant], len(target) * target.var()
        while True:
            weights = np.linalg.solve(gram[np.ix_(kept, kept)], np.column_stack([gram[kept], moments[kept]]))
            coefficients[kept, column] = fitted = weights[:, -1]
            novelty = np.diag(gram) - (gram[kept] * weights[:, :-1]).sum(axis=0)
            gains = (moments - fitted @ gram[kept]) ** 2 / np.maximum(novelty, _RIDGE * len(target))
            gains[kept], left = 0.0, target @ target - fitted @ moments[kept]
            if not gains.max() > max(_LEAST_GAIN * left, _LEAST_SHARE * whole):
                break
            kept.append(int(gains.argmax()))
    return coefficients
