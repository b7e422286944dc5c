import gymnasium as gym
import numpy as np
import pytest

import safe_shield as ss
from tests.support import DI, INTEGRATOR, make, shield_of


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
