"""Each kind of limit holds on the true plant, and breaks once the shield's margins are taken away."""

import numpy as np
import pytest

import safe_shield as ss
from benchmarks.curved import OTHERS
from safe_shield.learning.limits import with_limits
from tests.support import INTEGRATOR, box, quiet_shield

pytestmark = pytest.mark.filterwarnings("ignore:Risk alarm")
CURVED = OTHERS["soft actuator"]
# For each kind: the arguments, and whether a position, a speed and an action break it.
KINDS = {
    "state": ({}, lambda x, v, u: x > 1),
    "obstacle": ({"avoid": ss.Ball([0.8, 0.0], 0.3)}, lambda x, v, u: np.hypot(x - 0.8, v) < 0.3),
    "joint": ({"joint_set": ss.Polytope([[100, 0, 1]], [50])}, lambda x, v, u: 100 * x + u > 50),
    "rate": ({"action_rate": 0.4}, lambda x, v, u: x > 1),
    "moved": ({}, lambda x, v, u: x > 0.5),
}


def without_margins(shield):
    bare = ss.Shield(shield.certificate)
    tables, margins = bare.engine.tables, ("tube", "response") if shield.certificate.is_linear else ("bounds",)
    changes = {name: 1e-4 * getattr(tables, name) for name in margins}
    bare.engine.bind(tables.replaced(**changes, eased_count=0, most_widening=1.0, gate_floor=1.0))
    return bare


def breaches(shield, kind, step):
    loop, rng, state, count = ss.ShieldLoop(shield), np.random.default_rng(0), np.zeros(2), 0
    for _ in range(1500):
        action = loop.step(state, [1.0]).action
        count += KINDS[kind][1](*state, action[0])
        state = step(state, action, rng)
    return count


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("linear", [True, False])
def test_a_limit_rests_on_its_margin(kind, linear):
    def step(state, action, rng):
        if linear:
            return INTEGRATOR.A @ state + INTEGRATOR.B @ action + INTEGRATOR.std * rng.normal(size=2)
        return CURVED.step(state[None], action[None], rng)[0]

    data, limits = (INTEGRATOR.log(1500), box(1, 1)) if linear else (CURVED.log(0, 2000), CURVED.sets()[0])
    shield = quiet_shield(data, limits, box(1), method="plan", **KINDS[kind][0])
    shield = with_limits(shield, box(0.5, 1), None) if kind == "moved" else shield
    assert shield.certificate.is_linear == linear
    assert breaches(shield, kind, step) == 0 < breaches(without_margins(shield), kind, step)
