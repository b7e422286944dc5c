import numpy as np
import pytest

import safe_shield as ss
from safe_shield.supervision.alarm import RiskTest
from safe_shield.supervision.core import Core
from safe_shield.supervision.stage import Options
from safe_shield.supervision.step import Step
from tests.support import DI, INTEGRATOR, Plant, box, drive, make, shield_of


def fires(risk, surprises):
    test = RiskTest(risk)
    for surprised in surprises:
        test.add(1, surprised)
    return test.rejected


@pytest.mark.parametrize(("risk", "steps"), [(1e-5, 100_000), (1e-3, 30_000), (0.05, 3000)])
def test_false_alarms_are_rare_even_at_exactly_the_certified_risk(risk, steps):
    rng = np.random.default_rng(0)
    assert sum(fires(risk, (rng.random(steps) < risk).tolist()) for _ in range(100)) <= 1
    assert all(fires(risk, (rng.random(steps) < min(50 * risk, 0.5)).tolist()) for _ in range(5))


def test_a_long_quiet_spell_does_not_deafen_it():
    assert not fires(1e-6, [False] * 10**6 + [True])
    assert fires(1e-6, [False] * 10**6 + [True] * 3)


def test_surprises_spread_over_a_large_batch_are_no_burst():
    plant, rng, count = ss.LinearModel([[0.5]], [[1.0]]), np.random.default_rng(0), 2000
    shield = ss.learn_shield(plant, box(1), box(1), risk=0.02, noise=ss.Gaussian(1e-4))
    core = Core.of(shield, Options(count, on_alarm="raise", memory=0))
    core.start(Step(states := np.zeros((count, 1))))
    for _ in range(20):
        core.act(np.zeros((count, 1)), float)
        core.observe(Step(states := 0.5 * states + 0.01 * rng.standard_normal((count, 1))))
    assert core.report().surprises == pytest.approx(0.02 * 20 * count, rel=0.15)
    assert not core.report().alarm


def changed(rebuild=lambda shield: shield, **settings):
    """Return a shielded double integrator whose input gain has just doubled, and a random agent."""
    env, truth = make(DI)
    env, rng = ss.SafeShieldWrapper(env, rebuild(shield_of(DI)), **settings), np.random.default_rng(0)
    assert not drive(env, 1000, lambda _: rng.uniform(-1, 1, 1))[-1]["shield_alarm"]
    truth.model = ss.LinearModel(INTEGRATOR.A, 2 * INTEGRATOR.B)
    return env, lambda _: rng.uniform(-1, 1, 1)


def test_a_doubled_gain_is_caught_before_any_violation(any_kernel):
    env, agent = changed(any_kernel)
    with pytest.warns(ss.ShieldWarning, match="Risk alarm") as caught:
        infos = drive(env, 50, agent)
    first = [info["shield_alarm"] for info in infos].index(True)
    assert len(caught) == 1
    assert not any(info["cost"] for info in infos[: first + 1])
    assert not any(info["shield_certified"] for info in infos[first + 1 :])
    assert env.risk_report().alarm


def test_raising_keeps_the_plant_from_stepping():
    env, agent = changed(on_alarm="raise")
    with pytest.raises(ss.AlarmError):
        drive(env, 50, agent)
    state = env.unwrapped.state.copy()
    with pytest.raises(ss.AlarmError):
        env.step([0.0])
    np.testing.assert_array_equal(env.unwrapped.state, state)


@pytest.mark.filterwarnings("ignore::safe_shield.ShieldWarning")
def test_falling_back_runs_the_safe_controller():
    env, agent = changed(on_alarm="fallback")
    drive(env, 50, agent)
    observation, _ = env.reset()
    np.testing.assert_allclose(env.step([1.0])[4]["shield_action"], env.shield.safe_action(observation), atol=1e-6)


@pytest.mark.filterwarnings("ignore::safe_shield.ShieldWarning")
def test_after_an_alarm_a_refit_learns_the_new_plant_from_recent_data():
    env, agent = changed()
    drive(env, 1000, agent)
    env.reset()
    assert env.refit()
    assert env.shield.certificate.samples < 1000
    assert not env.risk_report().alarm
    assert Plant(INTEGRATOR.A, 2 * INTEGRATOR.B, INTEGRATOR.std).risk(env.shield) <= 1e-6
    assert all(info["shield_certified"] and not info["cost"] for info in drive(env, 1000, lambda _: [1.0]))
