import numpy as np
import pytest

import safe_shield as ss
from safe_shield.data.history import Stacking
from tests.support import FIXTURES, INTEGRATOR


def test_join_and_cut():
    data = INTEGRATOR.log(50, measured=True)
    joined = data[:20] + data[20:]
    assert len(joined) == 50
    np.testing.assert_array_equal(joined.noise, data.noise)
    assert np.flatnonzero(joined.starts).tolist() == [0, 20, 25]
    assert (data + INTEGRATOR.log(5)).noise is None


def test_round_trip(tmp_path):
    data = ss.Transitions([1, 2], [3, 4], [2, 5], [0.1, 0.2], starts=[1, 1], state_names=["é"], transforms=["A"])
    data.save(tmp_path / "log")
    for loaded in (ss.Transitions.load(tmp_path / "log"), ss.load_transitions(tmp_path / "log")):
        assert repr(vars(loaded)) == repr(vars(data))


def test_format_version_1_opens():
    data = ss.Transitions.load(FIXTURES / "transitions-v1.npz")
    assert (data.states.tolist(), data.noise.tolist(), data.state_names) == ([[1], [2]], [[0.1], [0.2]], ("level",))


def test_damaged_and_newer_files(tmp_path):
    (tmp_path / "cut.npz").write_bytes((FIXTURES / "transitions-v1.npz").read_bytes()[:300])
    np.savez(tmp_path / "new.npz", safe_shield_transitions='{"version": 4}')
    with pytest.raises(ss.DataError, match="damaged"):
        ss.Transitions.load(tmp_path / "cut.npz")
    with pytest.raises(ss.DataError, match="version 4"):
        ss.Transitions.load(tmp_path / "new.npz")


def test_bad_arrays():
    good = np.zeros((3, 2))
    with pytest.raises(ValueError, match="next_states must have the shape"):
        ss.Transitions(good, good, good.T)
    with pytest.raises(ValueError, match="actions must have 3 rows"):
        ss.Transitions(good, good.T, good)
    with pytest.raises(ss.DataError, match="NaN or infinity, first in row 1"):
        ss.Transitions(good, [0, np.nan, 0], good)
    with pytest.raises(ValueError, match="different numbers"):
        ss.Transitions(good, good, good) + ss.Transitions(good, good[:, 0], good)


def test_stacking_never_reaches_across_a_start():
    data = ss.Transitions([1, 2, 3, 7, 8], [10, 20, 30, 70, 80], [2, 3, 4, 8, 9])
    stacked = Stacking(1, 1, (0,)).stack(data)
    assert stacked.states.tolist() == [[2, 1, 10], [3, 2, 20], [8, 7, 70]]
    assert stacked.next_states.tolist() == [[3, 2, 20], [4, 3, 30], [9, 8, 80]]
    with pytest.raises(ss.DataError, match="runs of 4"):
        Stacking(1, 3, (0,)).stack(data)


def test_format_version_2_opens_whole():
    data = ss.Transitions.load(FIXTURES / "transitions-v2.npz")
    assert (data.disturbances.tolist(), data.disturbance_names, data.period) == ([[5.0], [6.0]], ("wind",), 0.5)
    assert (data + data)[1:3].disturbances.tolist() == [[6.0], [5.0]]
