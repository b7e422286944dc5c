"""How far ahead the smooth approach looks: the fewest steps at which noise hardly moves the action."""

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.models.request import Request
from safe_shield.proof.plan.certificate import MOST_LOOKAHEAD

# At a limit, noise may move the action by this share of its range per step, as a standard deviation.
_CHATTER = 0.028
# The response to noise is followed for so many steps. A loop that is unstable has grown past any bound by then.
_RESPONSE_STEPS = 200
_CANDIDATES = np.unique(np.geomspace(1, MOST_LOOKAHEAD, 36).round().astype(int))


def wants_smoothing(request: Request) -> bool:
    """Whole numbers cannot move smoothly, a shield that explores must reach out, and `contraction=1` turns it off."""
    return not (request.discrete or request.exploring) and request.contraction < 1


def lookaheads(A: Array, B: Array, noise: Array, rows: Array) -> tuple[int, ...]:
    """Return the steps for each of `rows`, or 0 if none will do. `B` takes each input as a share of its range.

    Holding `u` for `k` steps gives `row @ state = f @ s + g @ u`, with `f = row A^k` and
    `g = row (I + ... + A^(k-1)) B`. Keeping that on a bound is the feedback `u = -g' f s / |g|^2`, whose change per
    step is summed over its response to the columns of `noise`.
    """
    steps, f, g = np.zeros(len(rows), int), rows, np.zeros((len(rows), B.shape[1]))
    with np.errstate(all="ignore"):
        for count in range(1, MOST_LOOKAHEAD + 1):
            f, g = f @ A, g + f @ B
            sizes = np.linalg.norm(g, axis=1, keepdims=True)
            promising = (steps == 0) & (np.linalg.norm(f @ noise, axis=1) < _CHATTER * sizes[:, 0])
            if count in _CANDIDATES and promising.any():
                gains, pushes = (f / sizes)[promising], (g / sizes)[promising] @ B.T
                steps[promising] = count * (_chatter(A, noise, gains, pushes) < _CHATTER)
            if steps.all():
                break
    return tuple(steps.tolist())


def _chatter(A: Array, noise: Array, gains: Array, pushes: Array) -> Array:
    """Return the deviation of `gain @ s` from step to step in each loop `s' = (A - push gain) s + noise`."""
    response, before, total = gains, np.zeros_like(gains), np.zeros(len(gains))
    for _ in range(_RESPONSE_STEPS):
        total += (((response - before) @ noise) ** 2).sum(axis=1)
        before, response = response, response @ A - (response * pushes).sum(axis=1, keepdims=True) * gains
    # A mode that grows is unstable even if there is too little noise to show it.
    return np.where(np.linalg.norm(response, axis=1) < 10 * np.linalg.norm(gains, axis=1), np.sqrt(total), np.inf)
