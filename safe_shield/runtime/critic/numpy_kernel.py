"""The search of a critic shield in NumPy: for discrete actions, and for continuous ones where `search.h` was not built.

Arrays have one row per plant. A row of `notes` gets the step's code, and the critic's mean and scale for the
action's worst margin, and its score. A score above 0 is the sum of all that passes the level: no action was allowed,
and the backup's was taken.
"""

import numpy as np
from scipy.special import expit

from safe_shield.core.arrays import Array
from safe_shield.models.critic.networks import LOGITS_PER_MARGIN, LOWEST_LOG_SCALE, Networks
from safe_shield.models.critic.settings import Settings
from safe_shield.runtime.codes import CHANGED, FALLBACK, UNCERTIFIED

CODE, NOTES = 0, 4
# The line from the backup's action to the proposal is cut into so many parts.
_POINTS = 8


def rated(networks: Networks, settings: Settings, heads: Array, margins: Array, has_events: bool) -> Array:
    """Return the mean, the scale and the score, along a last axis, from the critic's outputs for several actions."""
    events, rises, errors = networks.split(heads.reshape(len(margins), -1, networks.heads).astype(np.float64))
    means, scales = margins[:, None] + rises, np.exp(LOWEST_LOG_SCALE * expit(-errors))
    by_events = (events - settings.threshold) / LOGITS_PER_MARGIN if has_events else np.full(events.shape, -np.inf)
    scores = np.dstack([means + settings.caution * scales - settings.level, by_events])
    score = np.where(scores.max(axis=2) <= 0, scores.max(axis=2), np.maximum(scores, 0).sum(axis=2))
    mean, scale = np.zeros(score.shape), np.ones(score.shape)
    if len(networks.units):
        worst = scores[..., :-1].argmax(axis=2, keepdims=True)
        mean, scale = (np.take_along_axis(each, worst, axis=2)[..., 0] for each in (means, scales))
    return np.stack([mean, scale, np.nan_to_num(score, nan=np.inf)], axis=2)


def blend(
    networks: Networks, settings: Settings, box: Array, has_events: bool, states: Array, excess: Array, proposals: Array
) -> tuple[Array, Array]:
    """Return the actions and the notes. `box` has the lowest and the highest action, and the scaled resting one."""
    (low, high, rest), (features, margins) = box, networks.features(states, excess)
    usable = np.isfinite(np.hstack([proposals, states])).all(axis=1, keepdims=True)
    clipped = np.clip(proposals, low, high)
    wanted = np.nan_to_num(2 * (clipped - low) / np.where(high > low, high - low, np.inf) - (high > low))
    safe = np.clip(rest + settings.reach * np.nan_to_num(np.tanh(networks.back_up(features))), -1, 1)
    shares = settings.share * np.arange(_POINTS, -1, -1) / _POINTS * usable
    trials = safe[:, None] + shares[:, :, None] * (wanted - safe)[:, None]
    inputs = np.concatenate([np.repeat(features[:, None], _POINTS + 1, axis=1), trials], axis=2, dtype=np.float32)
    ratings = rated(networks, settings, networks.rate(inputs.reshape(-1, inputs.shape[2])), margins, has_events)
    # Where none is allowed, the critic cannot be trusted to rank them, and the last is the backup's own.
    rows, best = np.arange(len(states)), ((ratings[..., 2] <= 0) | (np.arange(_POINTS + 1) == _POINTS)).argmax(axis=1)
    moved = np.clip(low + (trials[rows, best] + 1) / 2 * (high - low), low, high)
    actions = np.where(shares[rows, best, None] == 1, clipped, moved)
    return actions, _notes((shares[rows, best] < 1) | (clipped != proposals).any(axis=1), ratings[rows, best])


def pick(ratings: Array, wanted: Array, permitted: Array | None) -> tuple[Array, Array]:
    """Return the index of each discrete action and the notes: the one `wanted` if it is allowed, or else the safest."""
    scores, rows = np.where(True if permitted is None else permitted, ratings[..., 2], np.inf), np.arange(len(wanted))
    passes = (wanted[:, None] == np.arange(scores.shape[1])) & (scores <= 0)
    best = np.where(passes.any(axis=1), passes.argmax(axis=1), scores.argmin(axis=1))
    return best, _notes(best != wanted, ratings[rows, best])


def _notes(changed: Array, ratings: Array) -> Array:
    return np.column_stack([UNCERTIFIED | CHANGED * changed | FALLBACK * (ratings[:, 2] > 0), ratings])
