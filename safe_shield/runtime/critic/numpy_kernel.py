"""The search of a critic shield in NumPy: for discrete actions, and for continuous ones where `search.h` was not built.

Arrays have one row per plant. A row of `notes` gets the step's code, and the critic's mean, scale and score for the
action. A score above 0 means that no action was allowed, and that the lowest was taken.
"""

import numpy as np
from scipy.special import expit

from safe_shield.core.arrays import Array
from safe_shield.models.critic.networks import (
    EVENTS,
    HEADS,
    LOG_SCALE,
    LOGITS_PER_MARGIN,
    LOWEST_LOG_SCALE,
    MEAN,
    Networks,
)
from safe_shield.models.critic.settings import Settings
from safe_shield.runtime.codes import CHANGED, FALLBACK, UNCERTIFIED

CODE, NOTES = 0, 4
# The line from the backup's action to the proposal is cut into so many parts.
_POINTS = 8


def rated(networks: Networks, settings: Settings, heads: Array, worst: Array, has_events: bool) -> Array:
    """Return the mean, the scale and the score, along a last axis, from the critic's outputs for several actions."""
    heads = heads.reshape(len(worst), -1, HEADS).astype(np.float64)
    mean, scale = worst[:, None] + heads[..., MEAN], np.exp(LOWEST_LOG_SCALE * expit(-heads[..., LOG_SCALE]))
    score = mean + settings.caution * scale - settings.level if len(networks.units) else np.full(mean.shape, -np.inf)
    if has_events:
        score = np.maximum(score, (heads[..., EVENTS] - settings.threshold) / LOGITS_PER_MARGIN)
    return np.stack([mean, scale, np.nan_to_num(score, nan=np.inf)], axis=2)


def blend(
    networks: Networks, settings: Settings, box: Array, has_events: bool, states: Array, excess: Array, proposals: Array
) -> tuple[Array, Array]:
    """Return the actions and the notes. `box` has the lowest and the highest action, and the scaled resting one."""
    (low, high, rest), (features, worst) = box, networks.features(states, excess)
    usable = np.isfinite(np.hstack([proposals, states])).all(axis=1, keepdims=True)
    clipped = np.clip(proposals, low, high)
    wanted = np.nan_to_num(2 * (clipped - low) / np.where(high > low, high - low, np.inf) - (high > low))
    safe = np.clip(rest + settings.reach * np.nan_to_num(np.tanh(networks.back_up(features))), -1, 1)
    shares = settings.share * np.arange(_POINTS, -1, -1) / _POINTS * usable
    trials = safe[:, None] + shares[:, :, None] * (wanted - safe)[:, None]
    inputs = np.concatenate([np.repeat(features[:, None], _POINTS + 1, axis=1), trials], axis=2, dtype=np.float32)
    ratings = rated(networks, settings, networks.rate(inputs.reshape(-1, inputs.shape[2])), worst, has_events)
    rows, best = np.arange(len(states)), np.maximum(ratings[..., 2], 0).argmin(axis=1)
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
