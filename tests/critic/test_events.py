"""The margin behind a cost, a flag or a fall."""

import numpy as np

from safe_shield.design.critic.thresholds import find_flags, find_thresholds


def test_the_thresholds_are_those_that_cause_the_cost_and_no_others():
    states = np.random.default_rng(0).normal(size=(3000, 20))
    costs = (states[:, 3] > 2.3) | (states[:, 7] < -2.5)
    normals, bounds = find_thresholds(states[~costs], states[costs])
    assert np.nonzero(normals)[1].tolist() == [3, 7]
    np.testing.assert_allclose(bounds / normals.sum(axis=1), [2.3, -2.5], atol=0.05)
    assert (((states @ normals.T > bounds).any(axis=1)) == costs).all()


def test_one_event_at_an_extreme_is_no_threshold():
    states = np.random.default_rng(0).normal(size=(100, 3))
    assert len(find_thresholds(states, np.array([[0, 9, 0]]))[1]) == 0
    assert len(find_thresholds(states, np.array([[0, 9, 0], [0, 8, 0]]))[1]) == 1


def test_a_flag_is_a_side_that_does_not_vary_while_it_holds():
    speeds = np.linspace(0, 1.2, 50)
    assert find_flags(np.column_stack([speeds - 1, speeds > 1, np.maximum(speeds - 1, 0) - 0.001])) == (1, 2)
