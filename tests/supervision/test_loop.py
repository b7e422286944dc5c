import numpy as np
import pytest

import safe_shield as ss
from benchmarks.common import quiet_shield
from benchmarks.reach.hidden_state import blind_env, push
from tests.support import DI, INTEGRATOR, Plant, box, shield_of


@pytest.fixture(scope="module")
def stacked():
    env = blind_env(sensor_noise=0.0002)
    return quiet_shield(ss.collect(env, 5000, seed=0), box(1), env.action_space, history=2, method="polytope")


def test_a_plain_loop_keeps_the_plant_safe():
    loop, rng, state = ss.ShieldLoop(shield_of(DI)), np.random.default_rng(0), np.zeros(2)
    for _ in range(500):
        decision = loop.step(state, 1.0)
        state[:] = INTEGRATOR.A @ state + INTEGRATOR.B @ decision.action + INTEGRATOR.std * rng.standard_normal(2)
        assert decision.certified
        assert np.abs(state).max() <= 1
    assert state[0] > 0.9
    assert (loop.risk_report().steps, loop.risk_report().surprises) == (499, 0)


def test_a_lost_measurement_is_flagged_and_not_held_against_the_plant():
    loop = ss.ShieldLoop(shield_of(DI))
    flags = [loop.step(state, 0.0).certified for state in ([0, 0], [np.nan, 0], [0.5, 0])]
    loop.reset()
    loop.step([-0.5, 0], 0.0)
    assert flags == [True, False, True]
    assert loop.risk_report().surprises == 0
    with pytest.raises(ValueError, match="2 measured values"):
        loop.step([0], 0.0)


def test_history_keeps_a_plant_with_an_unmeasured_velocity_safe(stacked):
    counts = push(ss.SafeShieldWrapper(blind_env(sensor_noise=0.0002), stacked), 20_000)
    assert counts["violations"] == 0
    assert counts["furthest"] > 0.8
    assert push(blind_env(sensor_noise=0.0002), 500)["violations"] > 0
    assert "last 3 outputs" in str(stacked.certificate)


def test_steps_with_guessed_history_are_flagged(stacked):
    loop = ss.ShieldLoop(ss.learn_shield(Plant([[0.5]], [[0.3]], 0.01).log(2000), box(1), box(1), history=2))
    assert [loop.step([0.0], 0.0).certified for _ in range(5)] == [False] * 2 + [True] * 3
    with pytest.raises(ValueError, match="ShieldLoop"):
        stacked.filter([0.0], [0.0])


def test_without_history_the_hidden_state_is_named():
    env = blind_env(sensor_noise=0.0)
    with pytest.raises(ss.InfeasibleError, match="hidden state"):
        ss.learn_shield(ss.collect(env, 3000, seed=0), box(1), env.action_space, method="polytope")
