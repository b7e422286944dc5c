"""Where a nonlinear plan may end: within a level of its backup's cost, from which plans keep the limits and return."""

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.geometry import spread_points
from safe_shield.runtime import compiled
from safe_shield.runtime.nonlinear.tables import NonlinearTables

# Each level tried is this share of the one before.
_SHRINK, _LADDER = 0.75, 26
_RAYS_PER_STATE = 8


def plan_lengths(t: NonlinearTables, states: Array, trials: Array | None = None, paths: Array | None = None) -> Array:
    """Return the length of the plan from each scaled state, or 0. `trials` and `paths` are as in `_kernel.c`."""
    last = np.tile(t.homes[0, t.n :], (len(states), 1))[:, states.shape[1] - t.n :]
    trials = np.full((len(states), 2), -1.0) if trials is None else np.ascontiguousarray(trials)
    points, lengths = np.ascontiguousarray(np.hstack([states, last])), np.empty((len(states), 1))
    compiled.nonlinear.probe(t.packed, points, trials, lengths, paths)
    return lengths[:, 0]


def find_levels(t: NonlinearTables) -> Array:
    """Return for each backup the largest level that passes together with the one above it, or 0.

    A level passes if the box about its ellipsoid is clear, and from each sampled point of its surface, and of the one
    half as large, the backup's plan fits and returns into it with its whole tube.
    """
    count = t.backups if t.local else t.general
    free = np.asarray(~t.costs[:count].any(axis=2))
    values, vectors = np.linalg.eigh(t.costs[:count] + free[:, None] * np.eye(t.carried))
    roots = (vectors / np.sqrt(values)[:, None]) @ vectors.transpose(0, 2, 1) * ~free[:, None]
    reach, homes = np.linalg.norm(roots, axis=1), t.homes[:count, : t.carried]
    low, high = (np.concatenate([end, own])[: t.carried] for end, own in ((t.low, t.input_low), (t.high, t.input_high)))
    room = np.minimum(np.minimum(homes - low, high - homes), np.where(t.periodic, 1.0, np.inf))
    tried = np.where(free, np.inf, room / (reach + 1e-300 + free)).min(axis=1)
    offsets, turns = _offsets(roots, reach, free)
    levels, passed = np.zeros(t.backups), np.zeros(count, bool)
    for _ in range(_LADDER):
        tried = tried * _SHRINK
        open_ = (levels[:count] == 0) & (tried > 0)
        passes = open_ & _box_is_clear(t, t.homes[:count], np.where(free, 1.0, tried[:, None] * reach))
        if (rows := np.flatnonzero(passes)).size:
            starts = homes[rows, None] + tried[rows, None, None] * offsets[rows] + turns[rows]
            trials = np.repeat(np.column_stack([rows, tried[rows]]), starts.shape[1], axis=0)
            passes[rows] = plan_lengths(t, starts.reshape(-1, t.carried), trials).reshape(len(rows), -1).all(axis=1)
        levels[:count], passed = np.where(passes & passed, tried, levels[:count]), passes
        if not open_.any():
            break
    return levels


def _offsets(roots: Array, reach: Array, free: Array) -> tuple[Array, Array]:
    """Return points of each unit ellipsoid, the furthest along each state first, and angles for the free states."""
    size = roots.shape[1]
    draws = 2 * spread_points(_RAYS_PER_STATE * size + 1, size)[1:] - 1
    rays = draws * ~free[:, None]
    rays = rays / np.linalg.norm(rays, axis=2, keepdims=True) @ roots
    furthest = roots @ roots / (reach[:, :, None] + 1e-300)
    offsets = np.concatenate([furthest, -furthest, rays, rays[:, ::4] / 2, np.zeros_like(rays[:, :1])], axis=1)
    return offsets, np.resize(draws[::-1], offsets.shape[1:]) * free[:, None]


def _box_is_clear(t: NonlinearTables, homes: Array, half: Array) -> Array:
    """An obstacle may be small enough to lie between the sampled points."""
    if not t.fences.count:
        return np.ones(len(homes), bool)
    pairs = t.sines >= 0
    angles, widths = (t.zero + t.unit * homes[:, : t.n])[:, pairs], (t.unit * half[:, : t.n])[:, pairs, None]
    both = np.stack([np.cos(angles), np.sin(angles)], axis=2)
    change = np.abs(both[:, :, ::-1]) * widths + widths**2 / 2
    low, high = (np.clip(both + sign * change, -1, 1).reshape(len(homes), -1) for sign in (-1, 1))
    values = np.hstack([homes[:, : t.n], (low + high) / 2, homes[:, -t.m :]])
    return t.fences.states_clear(values, np.pad(np.hstack([half[:, : t.n], (high - low) / 2]), ((0, 0), (0, t.m))))
