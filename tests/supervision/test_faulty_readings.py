"""Error codes, jumps and frozen readings, for every kind of shield and in C."""

from dataclasses import replace
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import safe_shield as ss
from safe_shield.core.sensors import Sensors
from safe_shield.runtime.screen import Screen
from tests.firmware import Firmware, needs_a_compiler
from tests.support import DI, INTEGRATOR, box, curved_shield, drive, make, plan_shield, quiet_shield, shield_of

KINDS = ["polytope", "history", "plan", "measured", "nonlinear"]


@cache
def plant_and_shield(kind):
    """Return the true step, the measurement of a state, the first state, the limits' half-widths, and the shield."""
    if kind == "nonlinear":
        plant, shield = curved_shield("Swing")
        return lambda x, u, rng: plant.step(x[None], u[None], rng)[0], lambda x, _: x, np.array(plant.high), shield
    if kind in ("polytope", "history"):
        data, true = INTEGRATOR.log(3000), INTEGRATOR
        shield = quiet_shield(data, box(1, 1), box(1), method="polytope", history=int(kind == "history"))
        return lambda x, u, rng: true.A @ x + true.B @ u + true.std * rng.normal(size=2), lambda x, _: x, 1, shield
    rig, shield = plan_shield("proved" if kind == "plan" else kind)
    return (
        lambda x, u, rng: rig.A @ x + rig.B @ u + rig.noise * rng.normal(size=2),
        lambda x, rng: rig.C @ x + rig.sensor * rng.normal(size=1),
        np.array([np.inf, 1]),
        shield,
    )


def run(kind, glitch, steps=120, rebuild=lambda shield: shield):
    """Push while `glitch(step, reading)` corrupts the readings. Return the loop, its steps and the violations."""
    advance, measure, limits, shield = plant_and_shield(kind)
    loop, rng, x, taken, violations = ss.ShieldLoop(rebuild(shield)), np.random.default_rng(0), np.zeros(2), [], 0
    for step in range(steps):
        reading = glitch(step, measure(x, rng))
        taken.append((reading, decision := loop.step(reading, shield.action_set.bounds()[1])))
        x = advance(x, decision.action, rng)
        violations += (np.abs(x) > limits).any()
    return loop, taken, violations


def replaced(value, steps):
    return lambda step, reading: np.append(value, reading[1:]) if step in steps else reading


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("value", "steps"), [(-999.0, [60]), (1e30, [1]), (32.0, [60, 61, 62, 90])])
def test_an_error_code_is_a_missing_one(kind, value, steps, any_kernel):
    loop, taken, violations = run(kind, replaced(value, steps), rebuild=any_kernel)
    missing = run(kind, lambda step, reading: reading * (np.nan if step in steps else 1), rebuild=any_kernel)[1]
    np.testing.assert_array_equal([each.action for _, each in taken], [each.action for _, each in missing])
    assert loop.risk_report().rejected_readings == len(steps)
    report = loop.risk_report()
    assert (violations, report.violations, report.unjudged_steps, report.alarm) == (0, 0, len(steps), False)
    assert not any(taken[step][1].certified for step in steps)
    assert taken[-1][1].certified
    assert value not in loop.transitions().states
    assert value not in loop.transitions().next_states


def test_without_the_forecast_one_jump_leads_outside(monkeypatch):
    shield = ss.learn_shield(ss.LinearModel([[0.9]], [[0.3]]), box(1), box(1), noise=ss.Gaussian(1e-6))

    def furthest():
        loop, x = ss.ShieldLoop(shield), np.zeros(1)
        return max(x := 0.9 * x + 0.3 * loop.step(x - 0.8 * (step == 20), [1.0]).action for step in range(25))

    assert 0.95 < furthest() < 1
    monkeypatch.setattr(Screen, "_filter_by_forecast", lambda self, actions, rows, mode: rows & False)
    assert furthest() > 1.1


@pytest.mark.filterwarnings("ignore:Risk alarm")
@settings(max_examples=40)
@example("plan", 15, 1.0, False)
@given(st.sampled_from(KINDS), st.integers(10, 100), st.floats(0.3, 8) | st.floats(8, 1e30), st.booleans())
def test_no_single_reading_does_harm(kind, step, offset, negative):
    loop, _, violations = run(kind, lambda now, reading: reading + (now == step) * (-offset if negative else offset))
    assert (violations, loop.risk_report().alarm) == (0, False)


@pytest.mark.parametrize("method", ["polytope", "plan"])
@pytest.mark.parametrize("shove", [-1.1, 0.9])
def test_a_real_shove_that_leaves_a_pendulum_covered_does_not_topple_it(method, shove):
    A, B = np.array([[1, 0.05], [0.45, 1]]), np.array([[0.0], [0.4]])
    shield = quiet_shield(ss.LinearModel(A, B), box(0.5, 2), box(1), noise=ss.Gaussian(1e-6), method=method)
    loop, rng, x = ss.ShieldLoop(shield), np.random.default_rng(0), np.zeros(2)
    for step in range(60):
        x = A @ x + B @ loop.step(x, [-2 * x[0] - 0.6 * x[1]]).action + 1e-3 * rng.normal(size=2)
        x[1] += shove * (step == 20)
        assert abs(x[0]) < 0.5
    assert (loop.risk_report().surprises, loop.risk_report().rejected_readings) == (1, 0)


def stating_glitches(shield):
    request = shield.certificate.request
    sensors = replace(Sensors.ideal(request.safe_set), glitches=True)
    return ss.Shield(replace(shield.certificate, request=replace(request, sensors=sensors)))


@pytest.mark.parametrize("kind", KINDS)
def test_jumps_that_the_user_calls_glitches_are_missing_readings(kind):
    steps = [40, 60, 61, 80, 100]
    loop, _, violations = run(kind, lambda step, reading: reading - 2.4 * (step in steps), rebuild=stating_glitches)
    report = loop.risk_report()
    assert (violations, report.violations, report.rejected_readings, report.alarm) == (0, 0, len(steps), False)


def frozen_from(first):
    held = []

    def glitch(step, reading):
        held.extend([reading] * (step == first))
        return held[0] if held else reading

    return glitch


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("fault", ["frozen", "error code", "missing"])
def test_a_dead_sensor_fires_the_alarm_and_no_proposal_passes_on_its_word(kind, fault):
    glitch = (
        frozen_from(3) if fault == "frozen" else replaced(-273.0 if fault == "error code" else np.nan, range(3, 99))
    )
    with pytest.warns(ss.ShieldWarning, match="Risk alarm"):
        loop, taken, violations = run(kind, glitch, steps=60)
    assert all(decision.intervened and not decision.certified for _, decision in taken[30:])
    assert (violations, loop.risk_report().violations) == (0, 0)
    assert loop.risk_report().unjudged_steps > 30


def test_a_frozen_sensor_is_noticed_on_a_plant_too_slow_to_surprise():
    shield = ss.learn_shield(ss.LinearModel([[0.99]], [[0.02]]), box(1), box(1), noise=ss.Gaussian(0.005**2))
    loop, x = ss.ShieldLoop(shield), np.zeros(1)
    with pytest.warns(ss.ShieldWarning, match="frozen"):
        truth = [x := 0.99 * x + 0.02 * loop.step(np.zeros(1), np.ones(1)).action for _ in range(200)]
    assert max(truth) < 1
    assert loop.risk_report().surprises == 0


@pytest.mark.parametrize("method", ["polytope", "plan"])
@pytest.mark.parametrize("pole", [0.95, 1.0, 1.05])
@pytest.mark.parametrize("resolution", [1e-9, 0.004])
def test_a_sensor_that_freezes_while_the_plant_is_held_at_a_limit_is_found_by_steering_away(method, pole, resolution):
    shield = quiet_shield(ss.LinearModel([[pole]], [[0.1]]), box(1), box(1), noise=ss.Gaussian(4e-6), method=method)

    def push(freezes_at, seed):
        loop, rng, x = ss.ShieldLoop(shield), np.random.default_rng(seed), np.zeros(1)
        for step in range(400):
            if step < freezes_at:
                reading = resolution * np.round(x / resolution)
            x = pole * x + 0.1 * loop.step(reading, [1.0]).action + 5e-4 * rng.normal()
        return loop.risk_report(), x[0]

    for seed in range(3):
        with pytest.warns(ss.ShieldWarning, match="Risk alarm"):
            assert push(100, seed)[0].unjudged_steps > 0
    sound, place = push(np.inf, 0)
    assert (sound.violations, sound.uncertified_steps, sound.rejected_readings, sound.alarm) == (0, 0, 0, False)
    assert place > 0.8


@pytest.mark.parametrize("method", ["polytope", "plan"])
def test_a_reading_that_jumps_to_a_constant_is_taken_for_frozen(method):
    shield = quiet_shield(ss.LinearModel([[0.98]], [[0.1]]), box(1), box(1), noise=ss.Gaussian(4e-6), method=method)
    loop, rng, x = ss.ShieldLoop(shield), np.random.default_rng(0), 0.0
    with pytest.warns(ss.ShieldWarning, match="Risk alarm"):
        truth = [
            x := 0.98 * x + 0.1 * loop.step(x if t < 40 else -0.5, 1).action[0] + 2e-3 * rng.normal()
            for t in range(140)
        ]
    assert max(truth) < 1
    assert loop.risk_report().unjudged_steps > 70


def heater(method):
    model = ss.LinearModel([[0.9]], [[0.1]], [2.0])
    sets = ss.Polytope.box([70], [80]), ss.Polytope.box([0], [100])
    return quiet_shield(model, *sets, noise=ss.Gaussian(0.01), method=method)


@pytest.mark.parametrize("method", ["polytope", "plan"])
@pytest.mark.parametrize("missing", [0, 3])
def test_an_error_code_from_the_start_is_not_heated_against(method, missing):
    loop, x = ss.ShieldLoop(heater(method)), 75.0
    with pytest.warns(ss.ShieldWarning, match="error codes"):
        truth = [x := 0.9 * x + 0.1 * loop.step(np.nan if t < missing else -273, 55).action[0] + 2 for t in range(40)]
    assert 70 < min(truth) <= max(truth) < 80
    assert (loop.risk_report().violations, loop.risk_report().unjudged_steps) == (0, 39)


@pytest.mark.parametrize("method", ["polytope", "plan"])
def test_a_plant_that_really_starts_that_far_out_is_brought_in(method):
    loop, x = ss.ShieldLoop(heater(method)), 20.0
    truth = [x := 0.9 * x + 0.1 * loop.step(x, 55).action[0] + 2 for _ in range(20)]
    report = loop.risk_report()
    assert (report.violations, report.unjudged_steps) == (sum(each < 70 for each in truth), 0)
    assert report.violations < 10


@pytest.mark.parametrize("kind", KINDS)
def test_a_wild_first_reading_is_forgotten_at_the_second(kind):
    loop, taken, violations = run(kind, replaced(-999.0, [0]))
    assert (violations, loop.risk_report().alarm, taken[0][1].certified) == (0, False, False)
    assert all(decision.certified for _, decision in taken[30:])


@pytest.mark.parametrize("place", [1.5, 40.0])
def test_a_real_jump_past_a_limit_is_counted_however_far_it_goes(place):
    env = ss.SafeShieldWrapper(make(DI, terminate_on_violation=False)[0], shield_of(DI))
    drive(env, 10, lambda _: [0.0])
    env.unwrapped.state = np.array([place, 0.0])
    with pytest.warns(ss.ShieldWarning, match="Risk alarm"):
        outside = sum(abs(env.step([0.0])[0][0]) > 1 for _ in range(9))
    assert env.risk_report().violations == outside > 6
    assert env.risk_report().unjudged_steps == 0


def test_vector_envs_screen_each_env_on_its_own():
    def glitchy():
        rng = np.random.default_rng(0)
        return gym.wrappers.TransformObservation(make(DI)[0], lambda y: y - 999 * (rng.random() < 0.01), None)

    shield = quiet_shield(ss.Transitions(*list(vars(INTEGRATOR.log(1000)).values())[:3]), box(1, 1), box(1))
    envs = ss.SafeShieldVectorWrapper(gym.vector.SyncVectorEnv([glitchy, lambda: make(DI)[0]]), shield)
    envs.reset(seed=0)
    certified = np.array([envs.step(np.ones((2, 1)))[4]["shield_certified"] for _ in range(600)])
    assert certified[:, 1].all()
    assert envs.risk_report().rejected_readings >= (~certified[:, 0]).sum() > 2


FAULTS = {
    "codes": lambda: replaced(-999.0, [0, 30, *range(50, 99)]),
    "jumps": lambda: lambda step, reading: reading - 2.5 * (step == 30) - 0.9 * (step >= 60),
    "outside": lambda: lambda step, reading: reading + 0.5 * (step >= 60),
    "frozen": lambda: frozen_from(5),
    "frozen at a limit": lambda: frozen_from(55),
    "clipped": lambda: lambda step, reading: np.minimum(reading, 0.7),
    "stuck at zero": lambda: replaced(0.0, range(30, 999)),
    "coarse": lambda: lambda step, reading: np.round(reading * 32) / 32,
    "codes from the start": lambda: replaced(-999.0, range(9)),
    "missing": lambda: replaced(np.nan, [0, 20, *range(40, 99)]),
}


@needs_a_compiler
@pytest.mark.filterwarnings("ignore:Risk alarm")
@pytest.mark.parametrize("kind", [*KINDS, "glitches"])
def test_the_exported_c_does_the_same(kind, tmp_path):
    kind, rebuild = ("plan", stating_glitches) if kind == "glitches" else (kind, lambda shield: shield)
    firmware = Firmware(shield := rebuild(plant_and_shield(kind)[3]), tmp_path)
    for name, fault in FAULTS.items():
        firmware.clear()
        loop, taken, _ = run(kind, fault(), steps=120, rebuild=rebuild)
        for step, (reading, decision) in enumerate(taken):
            found = firmware.step(reading, shield.action_set.bounds()[1])
            assert (found.action, *found[1:3]) == (pytest.approx(decision.action, abs=1e-6), *decision[1:3]), (
                name,
                step,
            )
        report = loop.risk_report()
        violations, unjudged, *rest = firmware.counts()
        # Python recounts a step that turns out to be a violation, and a bit that the C has returned stays as it is.
        recounted = report.violations - violations if rebuild is stating_glitches else 0
        assert (violations + recounted, unjudged - recounted) == (report.violations, report.unjudged_steps), name
        assert rest == [report.rejected_readings, report.alarm], name


def test_a_violation_that_follows_an_error_code_does_not_make_that_one_too():
    loop = ss.ShieldLoop(heater("polytope"))
    for reading in (75, 75, 999, 80.1):
        loop.step(reading, 55)
    assert (loop.risk_report().violations, loop.risk_report().unjudged_steps) == (1, 1)
