"""The per-step arithmetic in NumPy. It runs where `_kernel.c` could not be compiled, and the tests compare the two."""

from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.runtime.codes import CHANGED, EXCEEDED, EXIT, STUCK, UNCERTIFIED
from safe_shield.runtime.polytope.tables import Tables

UNFIT = -1
_ORDINARY = 1e30


def blend(
    tables: Tables,
    states: Any,
    proposals: Any,
    out: Array,
    codes: Array | None = None,
    bases: Array | None = None,
    room: Array | None = None,
) -> int:
    """Write to `out` the furthest allowed point on the way from each base to its proposal, after the cast to `out`.

    The base is the gain's action unless `bases` is given. `codes` receives a column of bits, and `room` the padded
    slack of each constraint. Rows marked `UNCERTIFIED` or `STUCK` hold no usable action.

    Returns:
        All the codes or-ed together, or `UNFIT` if the arguments are not matching float arrays.
    """
    if not (_fits(states, len(tables.centre)) and _fits(proposals, len(tables.rest))):
        return UNFIT
    if states.shape[:-1] != proposals.shape[:-1]:
        return UNFIT
    if states.size == len(tables.centre) and room is None and (code := _shortcut(tables, states, proposals, out)) >= 0:
        if codes is not None:
            codes[...] = code
        return code
    x, u = np.atleast_2d(states), np.atleast_2d(proposals).astype(np.float64)
    with np.errstate(all="ignore"):
        slack, finite = tables.slack(x), np.asarray(np.isfinite(u).all(axis=1))
        u = np.where(np.isfinite(u.astype(out.dtype)), u.astype(out.dtype), u)
        base = tables.gain_action(x) if bases is None else np.atleast_2d(bases)
        length = np.where(finite, np.abs(u - base).max(axis=1), 0.0)[:, None]
        way = np.where(length > 0, (u - base) / length, 0.0) @ tables.free
        passes = finite & _allowed(tables, u, slack)
        limits = tables.room(x, out.dtype)
        result, found = _advance(tables, base, way, length, limits), _allowed(tables, base, slack)
        if tables.holds:
            covered = base + length * way
            matches = (np.abs(u - covered) <= tables.leeway) | (u == covered.astype(np.float32))
            passes &= (matches & (u >= tables.low) & (u <= tables.high)).all(axis=1)
            enough = (
                finite & _allowed(tables, covered, slack) & _allowed(tables, cast(tables, covered, out.dtype), slack)
            )
            result, found = np.where(enough[:, None], covered, result), found | enough
        elif len(tables.rest) == 1:
            upper = tables.on_action[0] > 0
            wanted = np.where(finite[:, None], u, base)
            result = np.clip(wanted, -limits[:, ~upper].min(1, keepdims=True), limits[:, upper].min(1, keepdims=True))
            found = np.ones_like(finite)
        result = cast(tables, result, out.dtype)
        bits = np.where(passes, 0, np.where(found & _allowed(tables, result, slack), CHANGED, CHANGED | STUCK))
        out[...] = np.where(passes[:, None], u, result).reshape(out.shape)
    bits[~tables.inside(x)] = CHANGED | UNCERTIFIED
    if codes is not None:
        codes[...] = bits.reshape(codes.shape)
    if room is not None:
        room[...] = limits.reshape(room.shape)
    return int(np.bitwise_or.reduce(bits))


def watch(tables: Tables, states: Array, actions: Array, next_states: Array, codes: Array) -> int:
    """Add to the column `codes` what each transition shows: `EXIT` and `EXCEEDED`."""
    with np.errstate(all="ignore"):
        predicted = np.column_stack([states - tables.centre, actions, np.ones(len(states))]) @ tables.predictor
        expected = ((next_states - tables.centre - predicted) @ tables.facets <= tables.margins).all(axis=1)
    bits = EXIT * ~tables.inside(next_states) | EXCEEDED * ~expected
    codes[:, 0] |= bits.astype(np.uint8)
    return int(np.bitwise_or.reduce(bits))


def cast(tables: Tables, actions: Array, dtype: Any) -> Array:
    """Clip actions to their box, and cast them without leaving it."""
    result = np.clip(actions, tables.low, tables.high).astype(dtype)
    result = np.where(result > tables.high, np.nextafter(result, -np.inf), result)
    return np.where(result < tables.low, np.nextafter(result, np.inf), result)


def _shortcut(tables: Tables, state: Array, proposal: Array, out: Array) -> int:
    """Handle the usual cases of a single state in a few operations, or return `UNFIT`."""
    if tables.holds or not sum(map(abs, state.ravel().tolist() + proposal.ravel().tolist())) < _ORDINARY:
        return UNFIT
    offset, u = state.ravel() - tables.centre, out.reshape(-1)
    if (offset @ tables.facets).max() > tables.reach:
        return UNFIT
    slack, u[:] = tables.bounds - offset @ tables.on_state, proposal.ravel()
    excess = u @ tables.on_action - slack
    if excess[worst := excess.argmax()] <= 0:
        return 0
    if len(u) > 1:
        return UNFIT
    side = tables.on_action[0] == tables.on_action[0, worst]
    u[0] = tables.on_action[0, worst] * (slack - tables.pads[int(out.dtype == np.float32)])[side].min()
    return CHANGED if (u @ tables.on_action <= slack).all() else UNFIT


def _fits(array: Any, width: int) -> bool:
    return type(array) is np.ndarray and array.dtype.char in "fd" and array.ndim in (1, 2) and array.shape[-1] == width


def _allowed(tables: Tables, actions: Array, slack: Array) -> Array:
    return np.asarray((actions @ tables.on_action <= slack).all(axis=1))


def _advance(tables: Tables, base: Array, way: Array, length: Array, limits: Array) -> Array:
    rates, room = way @ tables.on_action, limits - base @ tables.on_action
    reach = np.where(rates > 0, np.maximum(room, 0.0) / rates, np.inf)
    return base + np.minimum(length, reach.min(axis=1, keepdims=True, initial=np.inf)) * way
