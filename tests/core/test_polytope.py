import pickle

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from safe_shield import Polytope
from safe_shield.core.spaces import as_polytope


def test_contains_points_and_batches():
    triangle = Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
    assert triangle.contains([0.5, 0.5]) is True
    assert triangle.contains([[0.2, 0.2], [0.6, 0.6], [np.nan, 0]]).tolist() == [True, False, False]


def test_infinite_bounds_are_dropped():
    strip = Polytope.box([-np.inf, 0], [np.inf, 2])
    assert strip.F.tolist() == [[0, 1], [0, -1]]
    assert strip.contains([1e300, 1])
    assert strip.volume() == np.inf
    assert not Polytope.box([-np.inf], [np.inf]).contains([np.nan])


@settings(max_examples=25)
@given(st.integers(-5, 5), st.integers(-5, 5), st.sampled_from([0.0, 1e4]))
def test_bounds_and_volume_in_any_units(first, second, shift):
    scale = 10.0 ** np.array([first, second])
    F = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) / scale
    diamond = Polytope(F, 1 + F @ (shift * scale))
    np.testing.assert_allclose(np.array(diamond.bounds()) / scale - shift, [[-1, -1], [1, 1]], atol=1e-6)
    assert diamond.volume() == pytest.approx(2 * scale.prod(), rel=1e-5)


def test_volume_is_estimated_in_many_dimensions():
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((7, 7)))[0]
    assert Polytope(np.vstack([turn, -turn]), np.ones(14)).volume() == pytest.approx(2**7, rel=0.02)


def test_empty_set_has_reversed_bounds():
    low, high = Polytope([[1, 1], [-1, -1]], [-1, -1]).bounds()
    assert (low > high).all()


def test_is_immutable_and_independent_of_its_inputs():
    g = np.ones(1)
    half_line = Polytope([[1.0]], g)
    g[0] = 5
    assert half_line == pickle.loads(pickle.dumps(half_line)) == Polytope([[1]], [1])
    with pytest.raises(ValueError, match="read-only"):
        half_line.g[0] = 2


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Polytope([[1, 0]], [1, 2]), "one entry for each row"),
        (lambda: Polytope([[np.nan]], [1]), "finite"),
        (lambda: Polytope([[1]], [np.nan]), "NaN"),
        (lambda: Polytope.box([1], [0]), "empty"),
        (lambda: Polytope.box([0, 0], [1]), "one length"),
        (lambda: Polytope.box([0], [1]).contains([1, 2]), "1 coordinates"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_spaces_become_polytopes():
    largest = np.finfo(np.float32).max
    space = gym.spaces.Box(np.float32([-largest, 0]), np.float32([largest, 1]))
    assert as_polytope(space, "set") == Polytope.box([-np.inf, 0], [np.inf, 1])
    assert as_polytope(gym.spaces.Discrete(3, start=-1), "set") == Polytope.box([-1], [1])
    with pytest.raises(TypeError, match=r"Polytope\.box"):
        as_polytope([[-1], [1]], "set")
