"""Nonlinear shields, judged on true plants that share no code with the library."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import safe_shield as ss
from benchmarks.curved import BUILT_IN
from benchmarks.outside import ENVS
from benchmarks.safety import hunt, hunted_plants
from safe_shield.cli.main import main
from safe_shield.core.obstacles import StateLimits
from safe_shield.runtime.codes import UNCERTIFIED
from safe_shield.supervision.audit import audit
from tests.support import ROOT, box, curved_shield, lag_rig, make, quiet_shield

pytestmark = pytest.mark.slow


def is_nonlinear(shield):
    return shield.certificate.summary()["plant"].startswith("nonlinear")


@pytest.mark.parametrize("name", ["Swing", "Tanks", "dry friction"])
def test_nearly_all_viable_states_are_covered_and_none_is_lost(name):
    plant, shield = curved_shield(name)
    states = plant.spread(1500, np.random.default_rng(1))
    viable, covered = plant.viable(states), shield.covers(states)
    assert (shield.certificate.grade, is_nonlinear(shield)) == ("measured", True)
    assert covered[viable].mean() >= 0.9
    assert (covered & ~viable).sum() <= 1
    assert plant.attack(shield, 40, 150, 0)["broken_runs"] == 0


def test_the_attack_breaks_a_shield_without_margins():
    plant, shield = curved_shield("Swing")
    errors = replace(shield.certificate.errors, bounds=shield.certificate.errors.bounds / 100)
    with pytest.warns(ss.ShieldWarning, match="Risk alarm"):
        assert plant.attack(ss.Shield(replace(shield.certificate, errors=errors)), 40, 150, 0)["broken_runs"] > 0


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_built_in_envs_are_those_plants(name):
    plant, (env, truth) = BUILT_IN[name], make(name, noise=0.0, render_mode="rgb_array")
    state = plant.spread(1, np.random.default_rng(0))
    env.reset(options={"state": state[0]})
    before = env.render()
    env.step(np.array(plant.action_high))
    np.testing.assert_allclose(truth.state, plant.step(state, np.array([plant.action_high]))[0], atol=1e-12)
    assert truth.safe_set == plant.sets()[0]
    assert (env.render() != before).any()


def test_a_linear_plant_keeps_its_proof():
    rig = lag_rig()
    assert quiet_shield(rig.log(0), *rig.sets(), method="plan").certificate.grade == "proved"


def test_a_stated_risk_that_no_measurement_supports_is_refused():
    plant = BUILT_IN["Swing"]
    with pytest.raises(ss.InfeasibleError, match=r"supports risk=.*nonlinear"):
        ss.learn_shield(plant.log(0, 1500), *plant.sets(), risk=1e-6, method="plan")


def test_the_margin_grows_away_from_the_log_and_refits_grow_the_cover():
    plant = BUILT_IN["Swing"]
    data = replace(plant, low=(-1.1, -2.0), high=(1.1, 2.0), noise=0.0005).log(0, 3000)
    shield = quiet_shield(data, *plant.sets())
    certificate = shield.certificate
    points = certificate.coordinates.points(np.array([[0.0, 0.0], [1.1, 0.0], [1.9, 0.0]]), np.zeros((3, 1)))
    bias = certificate.errors.at(points, points[:, :2], certificate.model.leverage(points))[1].max(axis=1)
    assert bias[0] < bias[1] < bias[2] / 5
    assert not shield.covers([1.9, 0.0])
    env = ss.SafeShieldWrapper(make("Swing")[0], shield)
    observation, rng = env.reset(seed=0)[0], np.random.default_rng(0)
    for _ in range(3000):
        observation, _, _, ended, _ = env.step(
            3 * np.sign(observation[1:]) if rng.random() < 0.8 else rng.uniform(-3, 3, 1)
        )
        observation = env.reset()[0] if ended else observation
    assert env.refit(data=data)
    assert env.shield.certificate.share > 1.2 * certificate.share
    assert env.risk_report().violations == 0


def as_degrees(observation):
    return np.array([np.degrees(np.arctan2(observation[1], observation[0])) % 360, observation[2]])


@pytest.mark.parametrize("form", ["pair", "degrees that wrap"])
def test_an_angle_goes_round_and_a_simulator_needs_no_noise(form):
    outside = ENVS["Pendulum-v1"]
    outside = outside if form == "pair" else replace(outside, high=(np.inf, 5.0), state=as_degrees)
    data = ss.collect(env := outside.make(), 3000, seed=0, state=outside.state)
    found = outside.push(quiet_shield(data, outside.safe_set, env.action_space), 3000)[0]
    assert (found["violations"], found["uncertified"], found["alarm"]) == (0, 0, False)
    assert found["reach"] > 0.9
    assert found["starts"] > 0.5


def test_a_hard_stop_is_kept_clear_of_and_needless_entries_are_left_out():
    pytest.importorskip("mujoco")
    outside = ENVS["Reacher-v5"]
    shield = quiet_shield(ss.collect(env := outside.make(), 5000, seed=1), outside.safe_set, env.action_space)
    found = outside.push(shield, 2000)[0]
    assert (found["violations"], found["alarm"], found["starts"]) == (0, False, 1)
    assert "x5, x6" in shield.certificate.summary()["left out"]


@settings(max_examples=40)
@given(st.integers(0, 2**32 - 1))
def test_the_kernel_predicts_as_the_model_does(seed):
    plant, shield = curved_shield("dry friction")
    certificate, state = shield.certificate, plant.spread(1, np.random.default_rng(seed))
    path, axes = shield.engine.plan_from(state[0]), certificate.coordinates
    assert (len(path) > 1) == shield.covers(state[0])
    if len(path) > 1:
        ahead = certificate.model.predict(
            axes.points(state, ss.ShieldLoop(shield).step(state[0], [np.nan]).action[None])
        )
        np.testing.assert_allclose(axes.observations(ahead, state[0])[0], path[1], atol=1e-9)


def test_it_answers_what_a_polytope_was_asked():
    plant, shield = curved_shield("Swing")
    states = plant.spread(2000, np.random.default_rng(0))
    inside = states[shield.certified_set.contains(states)]
    assert len(inside) > 100
    assert shield.covers(inside).all()
    np.testing.assert_allclose(
        shield.safe_action([0.01, 0.02]),
        shield.equilibrium_action + shield.gain @ ([0.01, 0.02] - shield.equilibrium),
        atol=1e-3,
    )
    low, high = shield.allowed_actions([1.0, 3.0]).bounds()
    assert not shield.decide([1.0, 3.0], (low + high) / 2).intervened
    assert shield.decide([-0.5, 4.3], [3.0]).intervened


def test_gaps_are_flagged_and_bridged():
    loop = ss.ShieldLoop(curved_shield("Swing")[1])
    flags = [loop.step(state, [0.0]).certified for state in ([0, 0], [np.nan, 0], None, [0, 0], [0, 0])]
    assert flags == [True, False, False, True, True]


def test_a_stored_shield_opens_and_keeps_the_plant():
    shield = ss.Shield.load(ROOT / "tests" / "fixtures" / "shield-v2-nonlinear.json")
    assert shield.verify()
    assert shield.covers([[0, 0], [1, 0], [1.9, 4]]).tolist() == [True, False, False]
    assert BUILT_IN["Swing"].attack(shield, 10, 100, 0)["broken_runs"] == 0


@pytest.mark.parametrize(
    "damage",
    [
        lambda c: {"model": replace(c.model, terms=((99,), *c.model.terms[1:]))},
        lambda c: {"model": replace(c.model, factors=c.model.factors + np.array([7, 0, 0, 0]))},
        lambda c: {"errors": replace(c.errors, nodes=np.array([[0.0, 0, 0, 0]]))},
        lambda c: {"errors": replace(c.errors, bounds=100 * c.errors.bounds)},
        lambda c: {"backups": replace(c.backups, costs=-c.backups.costs)},
        lambda c: {"coordinates": replace(c.coordinates, picks=(0, 5))},
    ],
)
def test_the_recheck_refuses_what_the_kernel_could_not_trust(damage):
    certificate = curved_shield("Swing")[1].certificate
    with pytest.raises(ss.ShieldError):
        ss.Shield(replace(certificate, **damage(certificate)))


def test_a_log_of_another_plant_contradicts_it(tmp_path):
    plant, shield = curved_shield("Swing")
    assert audit(shield, plant.log(5, 1000)).verdict == "consistent"
    assert audit(shield, replace(plant, dt=0.06).log(5, 1000)).verdict == "contradicted"
    shield.save(tmp_path / "s.json")
    plant.log(5, 500).save(tmp_path / "log.npz")
    assert (
        main(["check", str(tmp_path / "s.json"), str(tmp_path / "log.npz"), "--report", str(tmp_path / "r.html")]) == 0
    )
    assert "nonlinear" in (tmp_path / "r.html").read_text()


def test_it_runs_in_a_vector_env():
    envs = ss.SafeShieldVectorWrapper(
        gym.make_vec("SafeShield/Swing-v0", 3, vectorization_mode="sync"), curved_shield("Swing")[1]
    )
    observations, furthest = envs.reset(seed=0)[0], 0.0
    for _ in range(450):
        observations = envs.step(3 * np.sign(observations[:, 1:]))[0]
        furthest = max(furthest, np.abs(observations[:, 1]).max())
    assert 4 < furthest < 4.5
    assert envs.risk_report().uncertified_steps == 0


def test_a_refit_replaces_a_polytope_once_the_plant_shows_itself_nonlinear():
    plant = BUILT_IN["Swing"]
    gentle = replace(plant, low=(-0.4, -1.0), high=(0.4, 1.0), noise=0.004).log(0, 1500)
    loop = ss.ShieldLoop(quiet_shield(gentle, *plant.sets(), method="polytope"))
    loop.step([0.0, 0.0], [0.0])
    with pytest.warns(ss.ShieldWarning, match="The plant is nonlinear"):
        assert loop.refit(data=plant.log(0))
    assert loop.shield.certificate.share > 0.8
    assert loop.step([0.0, 0.0], [1.0]).certified


def test_a_smooth_input_that_hides_a_delay_gets_no_nonlinear_model():
    plant = hunted_plants.Plant(0)
    plant.A, plant.B, plant.outputs, plant.flaws, plant.delay = np.array([[0.9]]), np.array([[0.25]]), 1, [], 2
    plant.bend, plant.bias, plant.spread = np.array([[[0.03]], [[-0.02]]]), np.zeros(1), 0.002
    plant.saturation = plant.rate = plant.clip = np.inf
    plant.family, plant.sensor_error, plant.logged_inputs = 0, 0.0, 1.0
    y, rows = plant.reset(), []
    for step in range(3000):
        rows.append((y, u := np.array([0.3 * np.sin(step / 20) + 0.2 * np.sin(step / 47)]), y := plant.step(u)))
    shield = quiet_shield(ss.Transitions(*map(np.array, zip(*rows, strict=True))), box(1), box(1))
    assert "linear, from" in str(shield.certificate)
    assert "smooth-input" in {finding.kind for finding in shield.certificate.findings}
    assert hunt.push(plant, shield)[0] <= 3000 * shield.certificate.risk


def test_a_kept_backup_that_no_longer_fits_is_not_certified():
    """The wall is moved behind the shield's back, to where its own model says that the backup cannot stop short."""
    _, shield = curved_shield("Swing")
    engine, guard = shield.engine, shield.engine.guard(1)
    out, codes = np.empty((1, 1)), np.zeros((1, 1), np.uint8)
    guard.start(np.array([[0.0, 2.0]]), slice(None))
    guard.act(np.zeros((1, 1)), out, codes, "blend")
    assert codes == 0
    guard._engine = engine.with_limits(StateLimits(ss.Polytope.box([-1, -5], [0.12, 5])))
    guard.act(np.zeros((1, 1)), out, codes, "blend")
    assert codes & UNCERTIFIED


def test_the_risk_counts_backups_that_fail(monkeypatch):
    plant, shield = curved_shield("Tanks")
    monkeypatch.setattr(type(shield.engine), "failure_rate", lambda *_: 0.02)
    assert shield.certificate.risk < 0.005 < 0.02 < quiet_shield(plant.log(0), *plant.sets()).certificate.risk
