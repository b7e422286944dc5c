"""The search of a learned shield in NumPy: for discrete actions, a user's backup, and where `search.h` was not built.

Arrays have one row per plant. A row of `notes` gets the step's code, and the score of the action that was chosen. An
action is allowed if its score is at most 0. Above that, the score is the sum of all that passes the level.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from safe_shield.core.arrays import Array
from safe_shield.models.critic.networks import LOGITS_PER_MARGIN, LOWEST_LOG_SCALE, Networks
from safe_shield.models.critic.settings import Settings
from safe_shield.runtime.codes import CHANGED, FALLBACK, UNCERTIFIED

CODE, SCORE, NOTES = range(3)
# The path from the proposal to the backup's action is halved so many times.
HALVINGS = 6
# Where no action is allowed the backup acts in full, but for axes that add less than this share of its gain.
_FORGONE = 0.1
# In format 3, the line from the backup's action to the proposal is cut into so many parts.
_POINTS = 8

_Scorer = Callable[[Array], Array]


def scores_of(networks: Networks, settings: Settings, heads: Array, margins: Array) -> Array:
    """Return the scores of several actions for each plant, from the critic's outputs."""
    events, rises, errors = networks.split(heads.reshape(len(margins), -1, networks.heads).astype(np.float64))
    uppers = margins[:, None] + rises + settings.caution * np.exp(LOWEST_LOG_SCALE * expit(-errors))
    by_events = np.where(settings.has_events, (events - settings.threshold) / LOGITS_PER_MARGIN, -np.inf)
    parts = np.concatenate([uppers - settings.level, by_events[..., None]], axis=2)
    highest = parts.max(axis=2)
    scores = np.where(highest <= 0, highest, np.maximum(parts, 0).sum(axis=2))
    return np.where(np.isnan(scores), np.inf, scores)


def correct(
    networks: Networks,
    settings: Settings,
    box: Array,
    states: Array,
    excess: Array,
    proposals: Array,
    own: Array | None,
) -> tuple[Array, Array]:
    """Return the actions and the notes.

    `box` has the lowest and the highest action, and the backup's scaled centre. `own` are the scaled actions of the
    user's backup, which serve unless the learned one is clearly safer.
    """
    low, high, centre = box
    features, margins = networks.features(states, excess)

    def score(trials: Array) -> Array:
        inputs = np.concatenate([features[:, None].repeat(trials.shape[1], axis=1), trials], axis=2, dtype=np.float32)
        return scores_of(networks, settings, networks.rate(inputs.reshape(-1, inputs.shape[2])), margins)

    usable = np.isfinite(np.hstack([proposals, states])).all(axis=1)
    clipped = np.clip(proposals, low, high)
    safe = np.clip(centre + settings.reach * np.nan_to_num(np.tanh(networks.back_up(features))), -1, 1)
    if own is not None:
        learned, given = score(np.stack([safe, own], axis=1)).T
        safe = np.where(((given <= np.maximum(learned + settings.tolerance, 0)) | ~usable)[:, None], own, safe)
    wanted = 2 * (clipped - low) / np.where(high > low, high - low, np.inf) - (high > low)
    wanted = np.where(usable[:, None], wanted, safe)
    if settings.tolerance < 0:
        chosen, scores, passes = _along_the_line(score, wanted, safe, settings.share)
    else:
        chosen, scores, passes = _along_the_bend(score, wanted, safe, settings.tolerance)
    passes &= usable
    actions = np.where(passes[:, None], clipped, np.clip(low + (chosen + 1) / 2 * (high - low), low, high))
    return actions, _notes(~passes | (clipped != proposals).any(axis=1), ~passes & (scores > 0), scores)


def _along_the_bend(score: _Scorer, wanted: Array, safe: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """Search a path that first moves each axis as far as it helps, and then goes on to the backup's action."""
    proposed, scores = score(np.stack([wanted, safe], axis=1)).T
    passes = (proposed <= np.maximum(scores + tolerance, 0)) & np.isfinite(proposed)
    if passes.all():
        return wanted, proposed, passes
    with np.errstate(invalid="ignore"):
        bar = np.maximum(scores + _FORGONE * (proposed - scores) * (scores > 0), 0)
        gains = np.fmax(proposed[:, None] - score(np.where(np.eye(safe.shape[1]), safe[:, None], wanted[:, None])), 0)
        weights = np.nan_to_num(gains / gains.max(axis=1, keepdims=True), nan=1.0)
    cornered = scores[:, None] > 0
    weights = np.where(cornered, weights > _FORGONE, weights)
    chosen = safe
    far = np.full((len(safe), 1), 2.0)
    for halving in range(HALVINGS):
        middle = np.where(cornered, 1.0, far - 0.5**halving)
        shares = np.minimum(middle, 1) * weights + np.maximum(middle - 1, 0) * (1 - weights)
        trial = wanted + shares * (safe - wanted)
        found = score(trial[:, None])
        allowed = found <= bar[:, None]
        far = np.where(allowed, middle, far)
        chosen = np.where(allowed, trial, chosen)
        scores = np.where(allowed, found, scores[:, None])[:, 0]
    return chosen, np.where(passes, proposed, scores), passes


def _along_the_line(score: _Scorer, wanted: Array, safe: Array, share: float) -> tuple[Array, Array, Array]:
    """Take the furthest point from the backup's action that is allowed, or else the backup's own."""
    shares = share * np.arange(_POINTS, -1, -1) / _POINTS
    trials = safe[:, None] + shares[:, None] * (wanted - safe)[:, None]
    scores = score(trials)
    best = np.arange(len(safe)), ((scores <= 0) | (shares == 0)).argmax(axis=1)
    return trials[best], scores[best], shares[best[1]] == 1


def passing(scores: Array, usable: Array, tolerance: float) -> Array:
    """Say which discrete actions pass unchanged. The safest always does, and without readings no other."""
    bar = np.maximum(scores.min(axis=1, keepdims=True) + (tolerance if tolerance >= 0 else -np.inf), 0)
    safest = np.arange(scores.shape[1]) == scores.argmin(axis=1, keepdims=True)
    return np.asarray(((scores <= bar) & np.isfinite(scores) & usable[:, None]) | safest)


def pick(scores: Array, usable: Array, tolerance: float, wanted: Array, own: Array | None) -> tuple[Array, Array]:
    """Return the index of each discrete action and the notes: the one `wanted`, the user's `own`, or the safest."""
    rows = np.arange(len(wanted))
    passes = passing(scores, usable, tolerance)
    best = scores.argmin(axis=1)
    if own is not None:
        best = np.where(passes[rows, own] | (~usable & np.isfinite(scores[rows, own])), own, best)
    kept = (wanted[:, None] == np.arange(scores.shape[1])) & passes & usable[:, None]
    best = np.where(kept.any(axis=1), kept.argmax(axis=1), best)
    fell_back = (scores[rows, best] > 0) & ((best != wanted) | (tolerance < 0))
    return best, _notes(best != wanted, fell_back, scores[rows, best])


def _notes(changed: Array, fell_back: Array, scores: Array) -> Array:
    return np.column_stack([UNCERTIFIED | CHANGED * changed | FALLBACK * fell_back, scores])
