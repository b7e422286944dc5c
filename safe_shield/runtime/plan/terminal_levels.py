"""The terminal sets of a nonlinear plan: levels of its backup's cost, from which plans keep the limits and return."""

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.geometry import spread_points
from safe_shield.runtime import compiled
from safe_shield.runtime.plan.tables import PlanTables

# Each level tried is this share of the one before, down to a thousandth of the room.
_SHRINK, _LADDER = 0.75, 26
# So many points of a level are tried for each entry of the state. A memory adds few modes, so it counts for at most 4.
_RAYS_PER_STATE, _MOST_MEMORY_MODES = 8, 4


def plan_lengths(t: PlanTables, points: Array, trials: Array | None = None, paths: Array | None = None) -> Array:
    """Return the length of the plan from each point, or 0. `trials` and `paths` are as in `_nonlinear.c`."""
    trials, lengths = np.full((len(points), 3), -1.0) if trials is None else trials, np.empty((len(points), 1))
    compiled.nonlinear.probe(t.packed, np.ascontiguousarray(points), np.ascontiguousarray(trials), lengths, paths)
    return lengths[:, 0]


def find_levels(t: PlanTables, spread: Array | None) -> Array:
    """Return for each backup the largest level that passes together with the one above it, or 0.

    A level passes if the box about its ellipsoid is clear, and from each sampled point of its surface, and of the one
    half as large, the backup's plan fits and returns into it with its whole tube. Most values of a memory cannot occur,
    so with one the points lie in directions that the log shows. `spread` is a root of its states' covariance.
    """
    count = t.backup_count if t.local else t.general
    centres, free = t.equilibria[:count, : t.n], np.asarray(~t.costs[:count].any(axis=2))
    offsets, reach = _unit_points(t, t.costs[:count], free, spread)
    low, high = (np.pad(end, (0, t.n - t.p), constant_values=far) for end, far in ((t.low, -np.inf), (t.high, np.inf)))
    if t.rated:
        low[t.p : t.p + t.m], high[t.p : t.p + t.m] = t.input_low, t.input_high
    room = np.minimum(np.minimum(centres - low, high - centres), np.where(t.periodic, 1.0, np.inf))
    tried = np.where(free, np.inf, room / (reach + 1e-300 + free)).min(axis=1)
    # Angles that the cost leaves free, and the disturbances, may be anywhere.
    anywhere = np.resize(_draws(t, spread)[::-1], (offsets.shape[1], t.size))
    others = np.resize(_draws(t, spread)[::-1], offsets.shape[1:]) * free[:, None]
    others = np.concatenate([others, np.zeros((*others.shape[:2], t.m + t.q))], axis=2) + t.equilibria[:count, None]
    others[:, :, t.n + t.m :] = np.sign(anywhere[:, : t.q]) * t.half
    levels, passed = np.zeros(t.backup_count), np.zeros(count, bool)
    for _ in range(_LADDER):
        tried = tried * _SHRINK
        open_ = (levels[:count] == 0) & (tried > 0)
        passes = open_ & _box_is_clear(t, t.equilibria[:count], np.where(free, 1.0, tried[:, None] * reach))
        if (rows := np.flatnonzero(passes)).size:
            starts = others[rows]
            starts[:, :, : t.n] += tried[rows, None, None] * offsets[rows]
            trials = np.repeat(np.column_stack([rows, tried[rows], 0 * rows]), starts.shape[1], axis=0)
            passes[rows] = plan_lengths(t, starts.reshape(-1, t.size), trials).reshape(len(rows), -1).all(axis=1)
        levels[:count], passed = np.where(passes & passed, tried, levels[:count]), passes
        if not open_.any():
            break
    return levels


def _draws(t: PlanTables, spread: Array | None) -> Array:
    modes = t.n if spread is None else min(t.n, t.p + _MOST_MEMORY_MODES)
    return 2 * spread_points(_RAYS_PER_STATE * modes + 1, t.n)[1:] - 1


def _unit_points(t: PlanTables, costs: Array, free: Array, spread: Array | None) -> tuple[Array, Array]:
    """Return points at level 1 of each cost, the furthest along each state first, and how far they reach."""
    if spread is None:
        values, vectors = np.linalg.eigh(costs + free[:, None] * np.eye(t.n))
        roots = (vectors / np.sqrt(values)[:, None]) @ vectors.transpose(0, 2, 1) * ~free[:, None]
    else:
        roots = spread.T * ~free[:, None]
    extremes = (roots.transpose(0, 2, 1) @ roots)[:, : t.n if spread is None else t.p]
    rays = (_draws(t, spread) * (~free[:, None] if spread is None else 1)) @ roots
    extremes, rays = (
        each / (np.sqrt(np.maximum(((each @ costs) * each).sum(axis=2, keepdims=True), 0)) + 1e-300)
        for each in (extremes, rays)
    )
    offsets = np.concatenate([extremes, -extremes, rays, rays[:, ::4] / 2, np.zeros_like(rays[:, :1])], axis=1)
    return offsets, np.abs(offsets).max(axis=1)


def _box_is_clear(t: PlanTables, centres: Array, half: Array) -> Array:
    """An obstacle may be small enough to lie between the sampled points."""
    if not t.fences.count:
        return np.ones(len(centres), bool)
    pairs, zero, unit = t.sines >= 0, t.zero[: t.p], t.unit[: t.p]
    angles, widths = (zero + unit * centres[:, : t.p])[:, pairs], (unit * half[:, : t.p])[:, pairs, None]
    both = np.stack([np.cos(angles), np.sin(angles)], axis=2)
    change = np.abs(both[:, :, ::-1]) * widths + widths**2 / 2
    low, high = (np.clip(both + sign * change, -1, 1).reshape(len(centres), -1) for sign in (-1, 1))
    values = np.hstack([centres[:, : t.p], (low + high) / 2, centres[:, t.n : t.n + t.m]])
    margins = np.pad(np.hstack([half[:, : t.p], (high - low) / 2]), ((0, 0), (0, t.m)))
    return np.asarray(t.fences.states_clear(values, margins))
