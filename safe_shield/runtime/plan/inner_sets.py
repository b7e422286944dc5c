"""A nonlinear shield's answers to what a polytope is asked: a linear gain, a polytope of states, and one of actions."""

import itertools

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.geometry import spread_points
from safe_shield.core.polytope import Polytope
from safe_shield.proof.plan.nonlinear_certificate import NonlinearCertificate
from safe_shield.runtime.codes import CHANGED, UNCERTIFIED
from safe_shield.runtime.plan.engine import PlanEngine

# A set is tried on so many points, shrunk by the first factor until they all pass, and then by the second.
_SAMPLES, _SHRINK, _SPARE = 1500, 0.9, 0.9


def linear_gain(engine: PlanEngine[NonlinearCertificate]) -> Array:
    """Return the first backup's gain at its equilibrium, in the user's units."""
    t, first = engine.tables, int(np.argmax(engine.tables.levels > 0))
    A, B = np.split(
        engine.certificate.model.transitions(t.equilibria[first : first + 1], engine.certificate.filters)[0],
        [t.n],
        axis=1,
    )
    scaled = -np.linalg.solve(np.diag(t.efforts[first]) + B.T @ t.costs[first] @ B, B.T @ t.costs[first] @ A)
    gain = np.zeros((t.actions, t.states))
    gain[t.moved] = t.action_unit[:, None] * scaled @ _to_states(engine)
    return gain


def inner_polytope(engine: PlanEngine[NonlinearCertificate]) -> Polytope:
    """Return a polytope about the equilibrium, well inside the largest whose sampled states are all covered."""
    t, first, rest = engine.tables, int(np.argmax(engine.tables.levels > 0)), engine.resting_point()[0]
    values, vectors = np.linalg.eigh(t.costs[first])
    rows = (vectors * np.sqrt(np.maximum(values, 0))).T[values > 1e-12 * values[-1]]
    cube = 2 * spread_points(_SAMPLES, len(rows)) - 1
    offsets = np.vstack([cube, np.sign(cube[: 2 ** len(rows)]), cube / np.abs(cube).max(axis=1, initial=1e-9)[:, None]])
    offsets = offsets @ np.linalg.pinv(rows).T
    for size in 2 * t.levels[first] * _SHRINK ** np.arange(80):
        if engine.covers(
            engine.certificate.coordinates.observations(t.equilibria[first, : t.n] + size * offsets, rest)
        ).all():
            break
    F = np.vstack([rows, -rows]) @ _to_states(engine)
    # The tangent of a (cos, sin) pair also fits the far side of the circle, so that side is cut off.
    sides = np.zeros((t.pairs, t.states))
    for side, both in zip(sides, np.column_stack([t.picks, t.sines])[t.sines >= 0], strict=True):
        side[both] = -rest[both]
    g = np.concatenate([_SPARE * size + F @ rest, np.full(t.pairs, -_SPARE), engine.limits.safe_set.g])
    return Polytope(np.vstack([F, sides, engine.limits.safe_set.F]), g)


def passing_box(engine: PlanEngine[NonlinearCertificate], state: Array) -> Polytope:
    """Return a box about the backup's action, whose sampled actions all pass unchanged at a covered state."""

    def filtered(proposals: Array) -> tuple[Array, Array]:
        out, codes = np.empty_like(proposals), np.empty((len(proposals), 1), "B")
        engine.apply(np.tile(state, (len(proposals), 1)), proposals, out, codes, "blend")
        return out, codes & (CHANGED | UNCERTIFIED)

    safe = filtered(np.full((1, len(engine.low)), np.nan))[0][0]
    alone = np.eye(len(safe), dtype=bool)
    ends = np.array([np.diag(filtered(np.where(alone, end, safe))[0]) for end in (engine.low, engine.high)])
    shares = np.vstack([list(itertools.product((0.0, 1.0), repeat=len(safe)))[:64], spread_points(64, len(safe))])
    for size in _SHRINK ** np.arange(40):
        low, high = safe + size * (ends - safe)
        if not filtered(np.clip(low + shares * (high - low), low, high))[1].any():
            return Polytope.box(low, high)
    return Polytope.box(safe, safe)


def _to_states(engine: PlanEngine[NonlinearCertificate]) -> Array:
    """Return the derivative of the scaled states by the observation, at the equilibrium."""
    t, rest = engine.tables, engine.resting_point()[0]
    slopes = np.zeros((t.n, t.states))
    for row, pick, sine in zip(slopes, t.picks, t.sines, strict=True):
        row[[pick] if sine < 0 else [pick, sine]] = 1.0 if sine < 0 else (-rest[sine], rest[pick])
    return slopes / t.unit[:, None]
