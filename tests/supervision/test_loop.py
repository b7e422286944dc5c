import copy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import safe_shield as ss
from benchmarks.common import quiet_shield
from tests.supervision.blind import blind_env, push
from tests.support import DI, INTEGRATOR, Plant, box, plan_shield, shield_of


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


@pytest.mark.slow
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


@pytest.mark.slow
def test_without_history_the_hidden_state_is_named():
    env = blind_env(sensor_noise=0.0)
    with pytest.raises(ss.InfeasibleError, match="hidden state"):
        ss.learn_shield(ss.collect(env, 3000, seed=0), box(1), env.action_space, method="polytope")


@pytest.mark.filterwarnings("ignore:Risk alarm")
@settings(max_examples=15)
@given(st.sampled_from(["proved", "measured"]), st.integers(0, 1000), st.sampled_from([0, 50, 20_000]))
def test_steps_that_are_counted_in_a_batch_count_the_same(kind, seed, memory):
    """Arrays of doubles are counted in batches, and lists one by one."""
    (rig, shield), outcomes = plan_shield(kind), []
    for form in (np.array, np.ndarray.tolist):
        loop, rng, decisions = (
            [ss.ShieldLoop(ss.Shield(shield.certificate), memory=memory)],
            np.random.default_rng(seed),
            [],
        )

        def act(step, reading, loop=loop, rng=rng, decisions=decisions, form=form):
            event = rng.integers(400)
            reading = reading + {0: np.nan, 1: 99.0, 2: 0.06}.get(event, 0.0) + 0.5 * (step > 560)
            {3: loop[0].reset, 4: loop[0].risk_report, 5: lambda: loop.insert(0, copy.deepcopy(loop[0]))}.get(
                event, int
            )()
            decisions.append(loop[0].step(form(reading), form(np.ones(1) * (step // 100 % 3 - 1))))
            return decisions[-1].action

        rig.run(600, seed, act)
        report, data = loop[0].risk_report(), loop[0].transitions() if memory else None
        rows = data and np.column_stack([data.states, data.actions, data.next_states, data.starts]).tolist()
        outcomes.append(([(*each.action, *each[1:]) for each in decisions], report, report.risk, rows))
    assert outcomes[0] == outcomes[1]
