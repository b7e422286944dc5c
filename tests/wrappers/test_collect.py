import re

import gymnasium as gym
import numpy as np
import pytest

import safe_shield as ss
from benchmarks.safety.gentle_start import Witness
from tests.support import DI, INTEGRATOR, make, quiet_shield, shield_of


def assert_true_transitions(data):
    misses = data.next_states - data.states @ INTEGRATOR.A.T - data.actions @ INTEGRATOR.B.T
    assert (np.abs(misses) < 6 * INTEGRATOR.std).all()


def test_no_row_spans_a_reset_and_a_seed_repeats():
    data = ss.collect(make(DI)[0], 1000, seed=3)
    assert_true_transitions(data)
    assert (len(data), data.state_names) == (1000, ("position", "velocity"))
    assert data.starts.sum() > 5
    np.testing.assert_array_equal(ss.collect(make(DI)[0], 1000, seed=3).next_states, data.next_states)


@pytest.mark.parametrize(
    "wrap", [lambda env: env, gym.wrappers.ClipAction, lambda env: ss.SafeShieldWrapper(env, shield_of(DI))]
)
def test_the_applied_action_is_logged(wrap):
    assert_true_transitions(ss.collect(wrap(make(DI)[0]), 300, seed=0, policy=lambda _: [4.0]))


def test_an_env_that_reuses_its_observation():
    buffer = np.zeros(2, np.float32)
    env = gym.wrappers.TransformObservation(make(DI)[0], lambda x: np.copyto(buffer, x) or buffer, None)
    assert_true_transitions(ss.collect(env, 100, seed=0))


def test_wrong_use():
    with pytest.raises(ValueError, match="steps must be at least 1"):
        ss.collect(make(DI)[0], 0)
    with pytest.raises(ss.DataError, match="running statistics"):
        ss.collect(gym.wrappers.NormalizeObservation(make(DI)[0]), 10)


@pytest.mark.slow
@pytest.mark.parametrize("name", [DI, "CartPole", "Swing", "Navigation"])
def test_a_gentle_start_gives_a_wide_shield_with_no_violation(name):
    env, truth = make(name)
    witness, avoid = Witness(env, truth.safe_set), getattr(truth, "avoid", None)
    data = ss.collect(witness, 1200, seed=0, safe_set=truth.safe_set, avoid=avoid)
    assert (len(data), sum(witness.violations)) == (1200, 0)
    assert "before the first shield were cautious but carry no promise" in data.notes[0]
    assert f"{len(witness.early)} early resets" in data.notes[0]
    assert quiet_shield(data, truth.safe_set, env.action_space, avoid=avoid).certificate.share > 0.3


@pytest.mark.slow
def test_a_rig_that_cannot_be_reset_falls_back_on_its_controller():
    env, truth = make(DI, max_episode_steps=-1, terminate_on_violation=False)
    witness = Witness(env, truth.safe_set)
    data = ss.collect(witness, 800, seed=0, safe_set=truth.safe_set, policy=lambda x: -x[:1] - 1.5 * x[1:])
    assert_true_transitions(data)
    assert (data.starts.sum(), sum(witness.violations)) == (1, 0)
    assert np.abs(data.states[:, 0]).max() > 0.7


def test_a_gentle_start_says_when_it_found_no_shield_and_checks_its_limits():
    env, truth = make(DI)
    assert "all 60 steps" in ss.collect(env, 60, seed=0, safe_set=truth.safe_set).notes[0]
    with pytest.raises(ValueError, match="Pick it with state="):
        ss.collect(env, 60, safe_set=ss.Polytope.box([0], [1]))
    with pytest.raises(ValueError, match="needs safe_set="):
        ss.collect(env, 60, avoid=ss.Ball([0, 0], 1))


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_a_start_on_a_limit_is_led_inward(sign):
    env = make(DI, B=[[0.0], [0.1 * sign]], state_low=[-1e6, -9], state_high=[1e6, 9], start_low=0, start_high=0)[0]
    forward = ss.Polytope.box([-np.inf, 0], [np.inf, 1])
    data = ss.collect(env, 600, seed=0, safe_set=forward)
    assert (~forward.contains(data.next_states)).sum() <= 3
    assert quiet_shield(data, forward, env.action_space).covers([[0, 0.1], [0, 0.8]]).all()


def test_a_start_outside_is_named_before_any_step():
    env = gym.wrappers.RecordEpisodeStatistics(make(DI, start_low=[0.8, 0], start_high=[0.9, 0])[0])
    with pytest.raises(ss.DataError, match="starts outside the limits"):
        ss.collect(env, 600, seed=0, safe_set=ss.Polytope.box([-0.5, -1], [0.5, 1]))
    assert env.episode_lengths == env.episode_count == 0


@pytest.mark.slow
def test_steps_without_a_promise_are_counted_and_flagged(tmp_path):
    env, truth = make(DI)
    ss.collect(env, 1000, seed=0, safe_set=truth.safe_set).save(tmp_path / "log.npz")
    data = ss.Transitions.load(tmp_path / "log.npz")
    first, later = (int(each) for each in re.findall(r"\d+", data.notes[0])[:2])
    assert not data.certified[:first].any()
    assert (~data.certified).sum() == first + later < 900


@pytest.mark.slow
def test_collecting_outward_widens_the_inputs_too():
    env, truth = make(DI)
    gentle = INTEGRATOR.log(1000, policy=lambda _, rng: rng.uniform(-0.2, 0.2, 1))
    data = ss.collect(env, 1500, seed=0, shield=quiet_shield(gentle, truth.safe_set, env.action_space))
    assert np.abs(data.actions).max() > 0.9
    assert truth.safe_set.contains(data.next_states).all()


def test_it_stops_resetting_where_the_starts_are_the_danger():
    """From a quarter of this plant's starts, one step with no input leads outside."""
    env, truth = make("Paper")
    data = ss.collect(env, 149, seed=1, safe_set=truth.safe_set)
    outside = ~truth.safe_set.contains(data.next_states)
    assert 1 <= outside.sum() <= 3
    assert data.starts[outside].all()
