"""Rate limits, joint limits, obstacles and limits that move, on linear and nonlinear plans."""

from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import safe_shield as ss
from benchmarks.curved import BUILT_IN
from safe_shield.cli.main import main
from safe_shield.runtime import compiled
from tests.support import DI, FIXTURES, box, make, quiet_shield, shield_of

JOINT = ss.Polytope([[0, 1, 1], [0, -1, -1]], [0.9, 0.9])
EXTRAS = {
    "none": {},
    "rate": {"action_rate": 0.3},
    "joint": {"joint_set": JOINT},
    "obstacles": {"avoid": [ss.Ball([0.85, 0.0], 0.15), ss.Polytope.box([-1.0, -0.1], [-0.8, 0.1])]},
}
EXTRAS["all"] = {key: value for each in EXTRAS.values() for key, value in each.items()}
PLANTS = [DI, "Swing"]


@cache
def shield_with(name, extras):
    env, truth = make(name)
    data = BUILT_IN[name].log(0) if name in BUILT_IN else ss.collect(env, 2000, seed=0)
    return quiet_shield(data, truth.safe_set, env.action_space, method="plan", **EXTRAS[extras])


def pushed(loop, name, steps, seed=0, start=(0.0, 0.0), before=lambda step, seen: seen):
    """Return the true states, the actions and their flags under held, pumping and missing proposals."""
    (env, truth), rng, rows = make(name, terminate_on_violation=False), np.random.default_rng(seed), []
    env = env.unwrapped
    observation = env.reset(seed=seed, options={"state": start})[0]
    for step in range(steps):
        if step % 45 == 0:
            push = rng.choice([-9.0, 9.0])
        proposal = np.nan if step % 29 == 28 else 9 * np.sign(observation[1]) if step // 90 % 2 else push
        decision = loop.step(before(step, observation), np.float32([proposal]))
        rows.append((truth.state.copy(), decision.action, decision.certified, loop.limits_pending))
        observation = env.step(decision.action)[0]
    return [np.array(column) for column in zip(*rows, strict=True)]


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANTS)
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), x=st.floats(-3, 3), gaps=st.booleans())
def test_a_rate_limit_holds_on_every_step_even_outside_the_promise(name, seed, x, gaps):
    shield = shield_with(name, "rate")
    states, actions, certified, _ = pushed(
        ss.ShieldLoop(shield), name, 200, seed, (x, 0.0), lambda step, seen: None if gaps and step % 50 < 3 else seen
    )
    assert np.abs(np.diff(actions.astype(float), axis=0)).max() <= 0.3
    assert shield.action_set.contains(actions).all()
    if shield.covers([x, 0.0]) and not gaps:
        assert certified.all()
        assert shield.safe_set.contains(states).all()


@pytest.mark.parametrize("name", PLANTS)
def test_a_rate_limit_counts_from_what_was_applied(name):
    loop = ss.ShieldLoop(shield_with(name, "rate"))
    assert loop.step([0, 0], [-1.0], applied=[0.8]).action == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize("name", PLANTS)
def test_joint_limits_hold_and_are_reached(name):
    states, actions, certified, _ = pushed(ss.ShieldLoop(shield_with(name, "joint")), name, 600)
    assert 0.8 < np.abs(states[:, 1] + actions[:, 0]).max() <= 0.9
    assert certified.all()


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANTS)
def test_obstacles_are_missed_where_a_plain_shield_meets_them(name, tmp_path):
    shield_with(name, "obstacles").save(tmp_path / "shield.json")
    hits = []
    for shield in (ss.Shield.load(tmp_path / "shield.json"), shield_with(name, "none")):
        x, v = np.vstack([pushed(ss.ShieldLoop(shield), name, 500, seed)[0] for seed in range(3)]).T
        hits.append(((np.hypot(x - 0.85, v) <= 0.15) | ((np.abs(x + 0.9) <= 0.1) & (np.abs(v) <= 0.1))).sum())
    assert hits[0] == 0 < hits[1]
    assert not shield_with(name, "obstacles").covers([0.85, 0.0])


def test_both_linear_kernels_agree_on_all_of_them(monkeypatch):
    shield = shield_with(DI, "all")
    first = pushed(ss.ShieldLoop(shield), DI, 100)
    monkeypatch.setattr(compiled, "plan", None)
    second = pushed(ss.ShieldLoop(ss.Shield(shield.certificate)), DI, 100)
    np.testing.assert_allclose(first[1], second[1], atol=1e-5)
    assert first[2].all()
    assert second[2].all()


def test_an_agent_that_heads_straight_for_its_goal_slides_round_an_obstacle(monkeypatch):
    env, truth = make("Navigation")
    shield = quiet_shield(ss.collect(env, 2000, seed=0), truth.safe_set, env.action_space, avoid=truth.avoid)
    env, start = ss.SafeShieldWrapper(env, shield, mode="project"), [-0.7, -0.75, 0, 0, 0.7, -0.45]
    observation, steps = env.reset(seed=0, options={"state": start})[0], []
    for _ in range(100):
        place, speed, goal = observation.reshape(3, 2)
        before, proposal = observation, 3 * (goal - place) - 2.5 * speed
        observation, *_, info = env.step(proposal)
        steps.append((before, proposal, info))
    assert sum(info["cost"] for *_, info in steps) == 0
    assert (info["is_success"], shield.certificate.grade) == (True, "proved")
    state, proposal, _ = next(step for step in steps[8:] if step[2]["shield_intervened"])
    action = shield.filter(state, proposal, "project")
    monkeypatch.setattr(compiled, "plan", None)
    np.testing.assert_allclose(ss.Shield(shield.certificate).filter(state, proposal, "project"), action, atol=1e-5)


@pytest.mark.parametrize(("name", "extras"), [(DI, "none"), (DI, "rate"), ("Swing", "none")])
def test_tightened_limits_are_reached_within_the_old_ones(name, extras):
    shield, tight = shield_with(name, extras), ss.Polytope([[1, 0], [-1, 0], [1, 1], [0, -1]], [0.15, 0.6, 0.5, 0.9])
    loop = ss.ShieldLoop(shield)

    def tighten(step, seen):
        if step == 1:
            loop.set_limits(tight)
        return seen

    states, _, certified, pending = pushed(loop, name, 400, start=(0.9, 0.0), before=tighten)
    assert 2 < pending.sum() < 90
    np.testing.assert_array_equal(certified, ~pending)
    assert shield.safe_set.contains(states).all()
    assert tight.contains(states[1 + pending.sum() :]).all()
    report = loop.risk_report()
    assert (report.violations, report.alarm) == ((~tight.contains(states[2:])).sum(), False)


@pytest.mark.parametrize("name", PLANTS)
def test_limits_that_cannot_be_kept_leave_the_shield_in_force(name):
    loop = ss.ShieldLoop(shield_with(name, "none"))
    loop.set_limits(ss.Polytope.box([-0.8, -1], [0.0, 1]))
    loop.step([-0.2, 0.0], [0.0])
    with pytest.raises(ss.InfeasibleError, match="cover every equilibrium"):
        loop.set_limits(avoid=ss.Polytope.box([-np.inf, -0.1], [np.inf, 0.1]))
    with pytest.raises(ss.InfeasibleError, match="No plan can reach"):
        loop.set_limits(ss.Polytope.box([0.05, -1], [0.8, 1]))
    with pytest.raises(ss.InfeasibleError, match="No equilibrium"):
        loop.set_limits(ss.Polytope.box([-1, 0.2], [1, 1]))
    loop.reset()
    states, _, certified, pending = pushed(loop, name, 200, start=(-0.2, 0.0))
    assert states[:, 0].max() < 0
    assert certified.all()
    assert not pending.any()


def test_each_env_of_a_vector_takes_new_limits_in_its_own_time_and_a_refit_keeps_them():
    envs = gym.make_vec(f"SafeShield/{DI}-v0", 2, vectorization_mode="sync", max_episode_steps=5000)
    envs, rng = ss.SafeShieldVectorWrapper(envs, shield_with(DI, "none")), np.random.default_rng(0)
    envs.reset(seed=0)
    for _ in range(60):
        envs.step([[1.0], [-1.0]])
    envs.set_limits(avoid=[ss.Ball([0.9], 0.4, axes=[0])])
    infos = envs.step([[1.0], [0.5]])[4]
    assert envs.limits_pending
    assert infos["shield_action"][0] < 0 < infos["shield_action"][1]
    assert not envs.refit()
    places = np.array([envs.step(rng.uniform(-1, 1, (2, 1)))[0][:, 0] for _ in range(2500)])
    envs.refit()
    assert 0.4 < max(envs.step([[1.0], [1.0]])[0][:, 0].max() for _ in range(100)) < 0.5
    assert (envs.limits_pending, envs.risk_report().violations) == (False, 1 + (places > 0.5).sum())


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"avoid": [ss.Ball([0, 0], 5)]}, ss.InfeasibleError, "cover every equilibrium"),
        ({"avoid": [ss.Ball([0], 0.1)]}, ValueError, "axes="),
        ({"avoid": [box(1)]}, ValueError, "2 coordinates"),
        ({"avoid": [[0, 0]]}, TypeError, "Ball and Polytope"),
        ({"avoid": [ss.Ball([9, 9], 1)] * 101}, ValueError, "100 obstacles"),
        ({"action_rate": 0}, ValueError, "above 0"),
        ({"action_rate": [1, 2]}, ValueError, "one for each"),
        ({"joint_set": box(1, 1)}, ValueError, "followed by the action"),
        ({"action_rate": 0.1, "method": "polytope"}, ValueError, 'method="plan"'),
    ],
)
def test_bad_limits(settings, error, message):
    with pytest.raises(error, match=message):
        quiet_shield(ss.collect(make(DI)[0], 600, seed=0), box(1, 1), box(1), **settings)


@pytest.mark.parametrize("source", ["log", "model"])
@pytest.mark.parametrize("when", [0, 1, 30])
def test_a_polytope_hands_over_to_a_plan_when_its_limits_move(source, when):
    truth = make(DI)[1]
    known = truth.model, box(1, 1), box(1)
    shield = shield_of(DI) if source == "log" else ss.learn_shield(*known, noise=ss.Gaussian(truth.noise_std**2))
    loop = ss.ShieldLoop(shield)

    def tighten(step, seen):
        if step == when:
            loop.set_limits(box(0.4, 0.5))
        return seen

    states, _, certified, pending = pushed(loop, DI, 300, start=(0.7, 0.0), before=tighten)
    assert 0.35 < np.abs(states[when + pending.sum() :, 0]).max() <= 0.4
    np.testing.assert_array_equal(certified, ~pending)
    assert (loop.shield.certificate.method, loop.shield.certificate.grade) == ("plan", "proved")
    outside = (~box(0.4, 0.5).contains(states[when + 1 :])).sum()
    assert (loop.risk_report().violations, loop.risk_report().uncertified_steps) == (outside, pending.sum())


def test_a_polytope_without_that_proof_names_the_shield_whose_limits_move():
    with pytest.raises(TypeError, match='method="plan"'):
        ss.ShieldLoop(ss.Shield.load(FIXTURES / "release-0.1" / "empirical.json")).set_limits(avoid=[])


def test_on_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ss.collect(make(DI)[0], 2000, seed=0).save("log.npz")
    flags = "--action-rate 0.3 --joint-limit 0,1,1:0.9 --avoid-ball -0.6,0:0.15 --avoid-box 0.5:0.7,:"
    assert main(f"learn log.npz --state-limits -1:1,-1:1 --action-limits -1:1 {flags}".split()) == 0
    request = ss.Shield.load("shield.json").certificate.request
    assert request.avoid == (ss.Ball([-0.6, 0], 0.15, axes=[0, 1]), ss.Polytope.box([0.5, -np.inf], [0.7, np.inf]))
    assert (request.action_rate, request.joint_set) == (0.3, ss.Polytope([[0, 1, 1]], [0.9]))
    again = "check shield.json --state-limits -0.9:0.4,-1:1 -o tight.json --plot tight.png --axes velocity,0"
    assert main(again.split()) == 0
    assert ss.Shield.load("tight.json").covers([[0.45, 0], [0.1, 0]]).tolist() == [False, True]
    assert (tmp_path / "tight.png").stat().st_size > 10_000
