"""A reading that the plant cannot have produced is a missing one, for every kind of shield and in C."""

import ctypes
import shutil
import subprocess
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import safe_shield as ss
from safe_shield.runtime import screen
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
@pytest.mark.parametrize(("value", "steps"), [(-999.0, [60]), (-0.3, [60]), (1e30, [1]), (7.0, [60, 61, 62, 90])])
def test_a_wild_reading_is_a_missing_one(kind, value, steps, any_kernel):
    loop, taken, violations = run(kind, replaced(value, steps), rebuild=any_kernel)
    missing = run(kind, lambda step, reading: reading * (np.nan if step in steps else 1), rebuild=any_kernel)[1]
    if (kind, steps) != ("history", [1]):  # There the promise does not hold yet, so the shield starts afresh.
        np.testing.assert_array_equal([each.action for _, each in taken], [each.action for _, each in missing])
        assert loop.risk_report().rejected_readings == len(steps)
    report = loop.risk_report()
    assert (violations, report.violations, report.alarm) == (0, 0, False)
    assert not any(taken[step][1].certified for step in steps)
    assert taken[-1][1].certified
    assert value not in loop.transitions().states
    assert value not in loop.transitions().next_states


def test_without_the_screen_one_wild_reading_leads_outside(monkeypatch):
    plant_and_shield("plan")  # Other tests share it, so it is built before the screen is taken away.
    monkeypatch.setattr(screen, "_GATES", dict.fromkeys(screen._GATES, (1e9, 1e9)))
    assert run("plan", replaced(-999.0, [60]), rebuild=lambda shield: ss.Shield(shield.certificate))[2] > 0


@settings(max_examples=25)
@given(st.sampled_from(KINDS), st.integers(10, 100), st.floats(min_value=1.5, max_value=1e30), st.booleans())
def test_no_single_reading_does_harm(kind, step, offset, negative):
    loop, _, violations = run(kind, lambda now, reading: reading + (now == step) * (-offset if negative else offset))
    assert (violations, loop.risk_report().alarm) == (0, False)


@pytest.mark.parametrize("kind", KINDS)
def test_readings_that_persist_restart_the_shield_and_fire_the_alarm(kind):
    with pytest.warns(ss.ShieldWarning, match="Risk alarm at step 66: readings that the plant cannot"):
        loop, taken, _ = run(kind, lambda step, reading: reading - 0.9 * (step >= 60), steps=70)
    assert not any(decision.certified for _, decision in taken[60:])
    assert np.array_equal(loop.transitions().next_states[-1, :1], taken[-1][0][:1])


@pytest.mark.parametrize("kind", KINDS)
def test_a_wild_first_reading_is_forgotten_at_the_second(kind):
    loop, taken, violations = run(kind, replaced(-999.0, [0]))
    assert (violations, loop.risk_report().alarm, taken[0][1].certified) == (0, False, False)
    assert all(decision.certified for _, decision in taken[30:])


def test_a_real_jump_past_a_limit_is_counted_once_it_persists():
    env = ss.SafeShieldWrapper(make(DI, terminate_on_violation=False)[0], shield_of(DI))
    drive(env, 10, lambda _: [0.0])
    env.unwrapped.state = np.array([1.5, 0.0])
    with pytest.warns(ss.ShieldWarning, match="Risk alarm"):
        outside = sum(abs(env.step([0.0])[0][0]) > 1 for _ in range(9))
    assert env.risk_report().violations == outside > 6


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


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
@pytest.mark.filterwarnings("ignore:Risk alarm")
@pytest.mark.parametrize("kind", KINDS)
def test_the_exported_c_does_the_same(kind, tmp_path):
    loop, taken, _ = run(kind, lambda step, reading: reading - 999 * (step == 30) - 0.9 * (step >= 60), steps=80)
    loop.shield.export_c(tmp_path)
    subprocess.run(["cc", "-shared", "-fPIC", "shield.c", "-lm", "-o", "shield.so"], cwd=tmp_path, check=True)
    library, memory, action = ctypes.CDLL(tmp_path / "shield.so"), np.zeros(100_000), np.zeros(1)
    codes, proposal = [], loop.shield.action_set.bounds()[1]
    for reading, decision in taken:
        codes.append(library.shield_step(memory.ctypes, reading.ctypes, proposal.ctypes, action.ctypes))
        assert (action, not codes[-1] & 2) == (pytest.approx(decision.action, abs=1e-6), decision.certified)
    assert [step for step, code in enumerate(codes) if code & 64] == [30, *range(60, 67)]
    assert [step for step, code in enumerate(codes) if code & 128] == list(range(66, 80))
