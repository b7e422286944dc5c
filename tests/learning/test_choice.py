"""Which shield runs, what stays beside it, and how a refusal is put."""

import pickle

import numpy as np
import pytest

import safe_shield as ss
from benchmarks.curved import BUILT_IN
from tests.support import DI, INTEGRATOR, Plant, box, certified_states, drive, lag_rig, make, quiet_shield

RIG = lag_rig(A=[[0.2, 0], [0.1, 0.8]], B=[[0.3], [0.3]], sensor=0.002)


def test_a_plan_runs_in_place_of_a_doubtful_polytope_which_answers_the_stateless_calls(tmp_path):
    shield, polytope = (quiet_shield(RIG.log(0), *RIG.sets(), method=method) for method in ("auto", "polytope"))
    shield.save(tmp_path / "shield.json")
    shield, states = ss.Shield.load(tmp_path / "shield.json"), certified_states(polytope, 30)
    assert (polytope.certificate.grade, shield.certificate.method) == ("doubtful", "plan")
    assert (shield.certified_set, shield.allowed_actions([0.5])) == (
        polytope.certified_set,
        polytope.allowed_actions([0.5]),
    )
    for call in (
        lambda each: each.filter(states, [1.0]),
        lambda each: each.safe_action(states),
        lambda each: each.gain,
    ):
        np.testing.assert_array_equal(call(shield), call(polytope))
    assert not shield.decide(states, [1.0]).certified.any()
    found = RIG.attack(shield, 2000, 0)
    assert (found["violations"], found["uncertified"]) == (0, 0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:After a refit")
def test_the_polytope_is_still_there_after_a_refit():
    loop = ss.ShieldLoop(quiet_shield(RIG.log(0, 3000), *RIG.sets()))
    loop.step([0.0], [0.0])
    loop._core.stage.alarm.fire("a test")  # So that any new shield is swapped in.
    assert loop.refit(data=RIG.log(1))
    assert loop.shield.certified_set.contains([0.5])


@pytest.mark.slow
def test_a_nonlinear_plan_checks_the_polytopes_actions_and_serves_outside_its_set():
    plant = BUILT_IN["Duffing"]
    shield, rng = quiet_shield(plant.log(0), *plant.sets()), np.random.default_rng(0)
    states = plant.spread(3000, rng)
    states = states[shield.covers(states)]
    decision, inside = shield.decide(states, plant.action_high), shield.certified_set.contains(states)
    assert 0 < inside.mean() < 1
    assert min(decision.certified[inside].mean(), decision.certified[~inside].mean()) > 0.9
    assert plant.inside(plant.step(states, decision.action)[decision.certified]).all()


def test_no_step_of_a_doubtful_shield_is_certified_but_its_alarm_still_watches():
    data = INTEGRATOR.log(2000, noise=lambda rng, n: rng.standard_t(4, n))
    shield = quiet_shield(data, box(1, 1), box(1), method="polytope")
    assert shield.certificate.grade == "doubtful"
    assert not shield.decide([0, 0], [0.0]).certified
    assert not ss.ShieldLoop(shield).step([0, 0], [0.0]).certified
    env = ss.SafeShieldWrapper(make(DI)[0], shield)
    assert not any(info["shield_certified"] for info in [env.reset(seed=0)[1], *drive(env, 100, lambda _: [1.0])])
    assert (env.risk_report().uncertified_steps, env.risk_report().violations) == (100, 0)
    with pytest.raises(ss.AlarmError):
        drive(ss.SafeShieldWrapper(make(DI, B=[[0.02], [0.4]])[0], shield, on_alarm="raise"), 200, lambda _: [1.0])


def test_a_refit_never_trades_a_proof_for_doubt():
    spiky = INTEGRATOR.log(5000, noise=lambda rng, n: 0.1 * rng.standard_t(4, n))
    loop = ss.ShieldLoop(quiet_shield(INTEGRATOR.log(300), box(1, 1), box(1), risk=1e-7))
    loop.step([0.0, 0.0], [0.0])
    assert "doubtful" in loop.refit(data=spiky).reason
    assert loop.shield.certificate.grade == "proved"


def test_a_refusal_has_its_cause_and_its_remedies_as_fields():
    with pytest.raises(ss.InfeasibleError) as caught:
        ss.learn_shield(ss.LinearModel([[0.9]], [[0.1]]), box(1), box(1), noise=ss.Gaussian(0.05))
    for refusal in (caught.value, pickle.loads(pickle.dumps(caught.value))):
        assert refusal.cause.startswith("The noise is too large")
        assert any("Wider limits" in remedy for remedy in refusal.remedies)
        assert str(refusal) == " ".join([refusal.cause, *refusal.remedies])


def test_a_measured_promise_says_that_it_is_an_average():
    shield = quiet_shield(RIG.log(0), *RIG.sets(), method="plan", noise=ss.Empirical())
    assert "average over conditions like the log's" in shield.certificate.summary()["promise"]


@pytest.mark.parametrize(("dim", "axes"), [(2, None), (3, [0, 2]), (3, None)])
def test_a_ball_as_the_safe_set(dim, axes):
    plant, ball = (
        Plant(0.9 * np.eye(dim), 0.3 * np.eye(dim), 0.002),
        ss.Ball([0.1] * len(axes or range(dim)), 1, axes=axes),
    )
    shield, rng, reach = quiet_shield(plant.log(2000), ball, box(*[1] * dim), linear=True), np.random.default_rng(0), 0
    loop, x = ss.ShieldLoop(shield), np.zeros(dim)
    for push in np.repeat(rng.uniform(-1, 1, (20, dim)), 20, axis=0):
        x = plant.A @ x + plant.B @ loop.step(x, push).action + 0.002 * rng.standard_normal(dim)
        reach = max(reach, np.linalg.norm(x[axes or slice(None)] - 0.1))
    assert 0.9 < reach < 1


def test_settings_that_cannot_be_used_are_named():
    data = INTEGRATOR.log(1000)
    with pytest.raises(ss.DataError, match="history=1,000,000 is past the limit"):
        ss.learn_shield(data, box(1, 1), box(1), history=10**6)
    with pytest.warns(ss.ShieldWarning, match="history=30 is not used"):
        shield = ss.learn_shield(data, box(1, 1), box(1), history=30)
    with pytest.raises(ValueError, match="memory=10,000,000,000 would take"):
        ss.ShieldLoop(shield, memory=10**10)
