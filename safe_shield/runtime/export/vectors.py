"""Test vectors for an exported shield: its own model in the loop, under proposals that push, stall and go missing."""

from collections.abc import Callable
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.sensors import Sensors
from safe_shield.proof.nonlinear_certificate import NonlinearCertificate
from safe_shield.proof.shield_file import AnyCertificate
from safe_shield.runtime.codes import CHANGED, UNCERTIFIED
from safe_shield.runtime.guard import Engine
from safe_shield.runtime.plan import numpy_rollout
from safe_shield.runtime.plan.engine import PlanEngine
from safe_shield.runtime.polytope.engine import PolytopeEngine

_EPISODES, _STEPS, _HELD, _MOST_NUMBERS = 4, 100, 25, 20_000
_WILD_AT, _WILD_OFFSET, _MISSING_AT = 60, 1e5, 90
Plant = Callable[[Array], Array]


def replay_rows(certificate: AnyCertificate, engine: Engine) -> Array:
    """Return the rows that `check.h` describes."""
    rng, rows, m = np.random.default_rng(0), [], len(engine.low)
    low, high = np.clip(certificate.request.action_set.bounds(), engine.low - 1, engine.high + 1)
    sensors = certificate.request.sensors or Sensors.ideal(certificate.request.safe_set)
    for _ in range(_EPISODES):
        guard, (measurement, plant) = engine.guard(1), _model(certificate, engine)
        action, code, push = np.empty((1, m)), np.zeros((1, 1), np.uint8), np.array(low)
        for step in range(min(_STEPS, _MOST_NUMBERS // (_EPISODES * (len(measurement) + 2 * m)))):
            seen = measurement[None] + {_MISSING_AT: np.nan, _WILD_AT: _WILD_OFFSET}.get(step, 0.0)
            if step:
                guard.observe(action, seen.copy(), code)
            else:
                guard.start(seen, slice(None))
            push[:] = push if step % _HELD else np.where(rng.random(m) < 0.5, low, high)
            proposal: Any = rng.uniform(low, high) if step % 7 == 3 else push * (np.nan if step % 31 == 30 else 1.0)
            guard.act(
                proposal := (np.round(proposal) if certificate.request.discrete else proposal)[None],
                action,
                code,
                "blend",
            )
            code |= UNCERTIFIED * int(certificate.grade == "doubtful" or sensors.saturated(seen).item())
            rows.append(
                np.concatenate([[step == 0], seen[0], proposal[0], action[0], code[0] & (CHANGED | UNCERTIFIED)])
            )
            measurement = plant(action[0])
    return np.array(rows)


def _model(certificate: AnyCertificate, engine: Engine) -> tuple[Array, Plant]:
    """Return the first measurement of the fitted plant at rest, and a function from an action to the next one."""
    state = engine.resting_point()[0].copy()
    if isinstance(engine, PolytopeEngine):
        tables, outputs = engine.tables, engine.stacking.outputs

        def polytope(action: Array) -> Array:
            state[:] = tables.predict(state, action)
            return state[:outputs].copy()

        return state[:outputs].copy(), polytope
    if isinstance(certificate, NonlinearCertificate):
        axes = certificate.coordinates

        def nonlinear(action: Array) -> Array:
            ahead = certificate.model.predict(axes.points(state[None], action[None]))
            state[:] = axes.observations(np.clip(ahead, *(axes.trusted[:, : axes.n] + np.array([[-1], [1]]))), state)[0]
            return state.copy()

        return state.copy(), nonlinear
    assert isinstance(engine, PlanEngine)
    t = engine.tables
    point, whole = t.home[:1].copy(), np.append(state, t.zero[t.p :])

    def linear(action: Array) -> Array:
        point[0, t.n : t.n + t.m] = (action - t.rest_action)[t.moved] / t.action_unit
        point[:, : t.n] = numpy_rollout.predict(t, point)
        whole[t.picks[: t.p]] = t.zero[: t.p] + t.unit[: t.p] * point[0, : t.p]
        return whole.copy()

    return whole.copy(), linear
