"""Plan shields, judged by the true state of rigs that the library does not simulate."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import safe_shield as ss
from benchmarks.common import make, quiet_shield
from benchmarks.reach.rigs import trial
from benchmarks.rigs import RIGS
from benchmarks.safety import plan_risk
from tests.support import INTEGRATOR, ROOM_LIMITS, Plant, Room, box, drive, lag_rig, plan_shield, room_shield


@pytest.mark.slow
@pytest.mark.parametrize("name", RIGS)
def test_each_rig_is_held_near_its_limit_and_never_past_it(name):
    found = trial((name, 0, 8000))
    assert (found["method"], found["proved"], found["violations"], found["uncertified"]) == ("plan", True, 0, 0)
    assert found["hold"] >= 0.9


@pytest.mark.slow
@settings(max_examples=6)
@given(
    st.integers(0, 999), st.sampled_from([0, 1, 4]), st.sampled_from([0, 0.02]), st.sampled_from(["blend", "project"])
)
def test_delay_and_rounding_cause_no_violation(seed, delay, rounding, mode):
    rig = lag_rig(delay=delay, rounding=rounding)
    shield = quiet_shield(rig.log(seed), *rig.sets(), method="plan")
    found = rig.attack(shield, 4000, seed, loop=ss.ShieldLoop(shield, mode=mode))
    assert found["violations"] == 0
    assert found["hold"] > 0.8


@pytest.mark.slow
def test_the_risk_holds_and_fails_without_the_models_error():
    whole, without = ([plan_risk.trial((seed, 0.001, kept)) for seed in range(16)] for kept in (True, False))
    assert sum(row["shield"] for row in whole) >= 8
    assert not any(row["broken"] for row in whole)
    assert sum(row["broken"] for row in without) >= 2


@pytest.mark.slow
def test_a_plan_covers_more_of_the_masses_than_the_polytope():
    env, truth = make("Masses")
    shield = quiet_shield(ss.collect(env, 2000, seed=0), truth.safe_set, env.action_space, method="plan")
    covered = shield.covers(np.random.default_rng(1).uniform(-4, 4, (40_000, 12))).mean()
    assert covered > 0.04
    assert shield.certificate.share == pytest.approx(covered, rel=0.15)


def test_auto_keeps_the_polytope_for_a_clean_plant():
    certificate = ss.learn_shield(INTEGRATOR.log(1000), box(1, 1), box(1)).certificate
    assert (certificate.method, certificate.grade, certificate.risk) == ("polytope", "proved", 1e-6)
    assert str(certificate).splitlines()[1].split()[:2] == ["grade", "proved:"]


def spiky_log():
    return Plant([[0.9]], [[0.2]], 0.004).log(4000, episode=500, noise=lambda rng, n: rng.standard_t(2.5, n))


def test_heavy_tails_get_a_measured_risk_and_a_warning_that_states_it():
    with pytest.warns(ss.ShieldWarning, match="measured, not proved") as caught:
        certificate = ss.learn_shield(spiky_log(), box(1), box(1)).certificate
    assert certificate.grade == "measured"
    assert 5 / 4000 < certificate.risk < 0.05
    assert f"{certificate.risk:.2g}" in str(caught[0].message)


def test_a_risk_that_the_log_cannot_support_is_refused_with_one_that_it_can():
    with pytest.raises(ss.InfeasibleError, match="cannot support a risk of 1e-06") as caught:
        ss.learn_shield(spiky_log(), box(1), box(1), risk=1e-6, method="plan")
    advised = float(re.search(r"risk=([\d.e-]+\d)", str(caught.value))[1])
    assert ss.learn_shield(spiky_log(), box(1), box(1), risk=advised, method="plan").certificate.risk <= advised


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (lambda: INTEGRATOR.log(30), "too short"),
        (lambda: INTEGRATOR.log(500, policy=lambda *_: [0.1]), "never moved u1"),
        (lambda: INTEGRATOR.log(500, policy=lambda x, _: [-x[0] - x[1]]), "lockstep: x1, x2, u1"),
        (lambda: Plant([[1.1, 0], [0, 0.9]], [[0], [0.1]], 0.001).log(1000, episode=10), "No action bears on x1"),
        (lambda: Plant(INTEGRATOR.A, INTEGRATOR.B, 0.3).log(1000), "times the room"),
    ],
)
def test_refusals_name_the_cause(data, message):
    with pytest.raises((ss.DataError, ss.InfeasibleError), match=message):
        ss.learn_shield(data(), box(1, 1), box(1), method="plan")


@pytest.mark.slow
@pytest.mark.parametrize("column", ["per episode", "moving", "clock"])
@pytest.mark.parametrize("limit", [np.inf, 5.0])
def test_a_goal_in_the_observation_does_not_break_the_design(column, limit):
    data, steps = INTEGRATOR.log(2000, episode=50), np.arange(2001)
    goal = {"per episode": np.sin(steps // 50 * 7.0), "moving": np.sin(steps / 40), "clock": 4 - steps / 1000}[column]
    later = goal[:-1] if column == "per episode" else goal[1:]
    data = ss.Transitions(
        np.column_stack([data.states, goal[:-1]]), data.actions, np.column_stack([data.next_states, later])
    )
    if np.isfinite(limit) and column != "per episode":
        with pytest.raises((ss.DataError, ss.InfeasibleError), match="x3"):
            quiet_shield(data, box(1, 1, limit), box(1))
        return
    shield = quiet_shield(data, box(1, 1, limit), box(1))
    assert shield.covers([[0.8, 0.0, 0.7], [0.95, 0.9, 0.7]]).tolist() == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize(("levels", "rate"), [(0, None), (0, 0.2), (9, 0.2)])
def test_measured_disturbances_and_discrete_actions(levels, rate):
    env = ss.SafeShieldWrapper(Room(levels), room_shield(levels, rate), disturbance=[1])
    push = (lambda step: (levels - 1) * (step // 150 % 2)) if levels else (lambda step: [(-1.0) ** (step // 150)])
    infos = drive(env, 6000, push)
    assert not any(info["cost"] for info in infos)
    assert all(info["shield_certified"] for info in infos)
    assert abs(env.transitions().states[:, 0]).max() > 0.8


def test_a_disturbance_past_its_set_or_rate_is_flagged():
    for jump in (0.9, 1.5):
        loop = ss.ShieldLoop(room_shield(0, 0.2))
        assert loop.step([0, 0], [0.0], disturbance=0.0).certified
        assert not loop.step([0, 0], [0.0], disturbance=jump).certified
    with pytest.raises(ValueError, match="disturbance="):
        loop.step([0, 0], [0.0])
    with pytest.raises(ss.DataError, match="past the stated rate"):
        ss.learn_shield(ss.collect(Room(), 500, seed=0, disturbance=[1]), ROOM_LIMITS, box(1), disturbance_rate=0.01)


def test_an_input_that_never_moved_is_held():
    rig = lag_rig(B=[[0.4, 0.3], [0, 0]], inputs=[1, 1], push=np.array([0.7, 0.0]))
    shield = quiet_shield(rig.log(0), *rig.sets(), method="plan")
    assert ss.ShieldLoop(shield).step([0.0], [0.3, 0.5]).action.tolist() == [0.3, 0.0]
    assert "never moved u2" in str(shield.certificate)


def test_a_known_model_gets_a_plan():
    shield = ss.learn_shield(INTEGRATOR.model(), box(1, 1), box(1), noise=ss.Gaussian(INTEGRATOR.std**2), method="plan")
    assert RIGS["NoisyIntegrator"]().attack(shield, 1600, 0)["alarm"]  # That rig's sensors are not as stated.
    assert shield.covers([[0.9, 0.2], [0.9, 0.6]]).tolist() == [True, False]


def test_other_units_give_the_same_shield():
    rig, shield = plan_shield()
    data = rig.log(0)
    moved = ss.Transitions(300 + 20 * data.states, 5 + data.actions / 10, 300 + 20 * data.next_states)
    other = quiet_shield(moved, ss.Polytope.box([280], [320]), ss.Polytope.box([4.9], [5.1]), method="plan")
    states = np.linspace(-1, 1, 201)[:, None]
    assert (shield.covers(states) != other.covers(300 + 20 * states)).sum() <= 2


@pytest.mark.slow
def test_an_ordinary_rig_keeps_its_room_under_wild_readings():
    rig = RIGS["Encoder"]()
    found = rig.attack(quiet_shield(rig.log(0), *rig.sets()), 16_000, 0, wild=1 / 200)
    assert (found["violations"], found["alarm"]) == (0, False)
    assert found["hold"] > 0.85
