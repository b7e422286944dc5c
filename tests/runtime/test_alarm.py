import numpy as np
import pytest

import safe_shield as ss
from safe_shield.runtime.alarm import FALSE_ALARM_RATE, Alarm
from tests.support import DI, INTEGRATOR, drive, make, shield_of


def fires(risk, rate, steps, rng):
    alarm = Alarm(risk)
    for gap in rng.geometric(rate, rng.binomial(steps, rate)):
        alarm.update(int(gap), 1)
    return alarm.fired


@pytest.mark.parametrize("risk", [1e-5, 1e-3, 0.05])
def test_false_alarms_are_rare_even_at_exactly_the_certified_risk(risk):
    rng = np.random.default_rng(0)
    steps = int(min(100_000, 200 / risk))
    assert sum(fires(risk, risk, steps, rng) for _ in range(300)) <= 1 + 300 * FALSE_ALARM_RATE
    assert all(fires(risk, min(50 * risk, 0.5), steps, rng) for _ in range(10))


def test_a_long_quiet_spell_does_not_deafen_it():
    alarm = Alarm(1e-6)
    alarm.update(10**7, 0)
    alarm.update(1, 1)
    assert not alarm.fired
    alarm.update(3, 3)
    assert alarm.fired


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
    assert type(INTEGRATOR)(INTEGRATOR.A, 2 * INTEGRATOR.B, INTEGRATOR.std).risk(env.shield) <= 1e-6
    assert all(info["shield_certified"] and not info["cost"] for info in drive(env, 1000, lambda _: [1.0]))
