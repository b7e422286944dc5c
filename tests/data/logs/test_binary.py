import json

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import safe_shield as ss
from tests.support import DI, drive, make, shield_of

X, U = np.arange(12.0).reshape(6, 2), np.arange(6.0) / 4
FRAME = pd.DataFrame({"when": pd.date_range("2024-01-01", periods=6, freq="s"), "a": X[:, 0], "b": X[:, 1], "u": U})


def assert_whole(data):
    np.testing.assert_array_equal(
        np.hstack([data.states, data.actions, data.next_states]), np.c_[X[:-1], U[:-1], X[1:]]
    )


@pytest.mark.parametrize(
    "write", [lambda path: FRAME.to_parquet(path), lambda path: FRAME.to_excel(path, startrow=2, startcol=1)]
)
def test_tables_are_told_apart_by_content(tmp_path, write):
    write(tmp_path / "log.xlsx")
    assert_whole(ss.load_transitions(tmp_path / "log.xlsx", states=["A", "b"], actions="u", time="when"))


def test_a_parquet_column_of_lists(tmp_path):
    pd.DataFrame({"x": list(X), "u": U}).to_parquet(tmp_path / "log")
    assert_whole(ss.load_transitions(tmp_path / "log", states="x", actions="u"))


def test_sheets(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "log.xlsx") as writer:
        pd.DataFrame({"about": ["this rig"]}).to_excel(writer, sheet_name="notes")
        FRAME.to_excel(writer, sheet_name="monday")
        FRAME.rename(columns={"b": "c"}).to_excel(writer, sheet_name="tuesday")
    assert_whole(ss.load_transitions(path, states=["a", "b"], actions="u"))
    with pytest.raises(ss.DataError, match=r"sheets.*monday.*tuesday"):
        ss.load_transitions(path, states="a", actions="u")
    assert len(ss.load_transitions(path, states="a", actions="u", sheet="tuesday")) == 5


@pytest.mark.parametrize("save", [savemat, lambda path, arrays: np.savez(path, **arrays)])
@pytest.mark.parametrize("arrays", [{"y": X, "u": U}, {"y": X.T, "u": U[None]}, {"y": X, "u": U[:-1]}])
def test_matrices_either_way_round(tmp_path, save, arrays):
    with (tmp_path / "log").open("wb") as file:
        save(file, arrays)
    assert_whole(ss.load_transitions(tmp_path / "log", states="y", actions="u"))
    assert ss.load_transitions(tmp_path / "log", states="y[1]", actions="u").states.ravel().tolist() == [1, 3, 5, 7, 9]


def test_struct_fields(tmp_path):
    savemat(tmp_path / "log.mat", {"rig": {"y": X, "u": U}})
    assert_whole(ss.load_transitions(tmp_path / "log.mat", states="rig.y", actions="rig.u"))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"y": X, "v": U}, "no column 'u'.*'y', 'v'"),
        ({"y": X, "u": U[:3]}, "y: 6, u: 3"),
        ({"y": np.eye(6), "u": U}, "which axis is time"),
        ({"y": X, "u": U * 1j}, "real numbers"),
        ({"y": X, "u": U.astype(object)}, "pickle"),
    ],
)
def test_unusable_arrays(tmp_path, arrays, message):
    np.savez(tmp_path / "log.npz", **arrays)
    with pytest.raises(ss.DataError, match=message):
        ss.load_transitions(tmp_path / "log.npz", states="y", actions="u")


@pytest.mark.parametrize("start", [b"PK\x03\x04", b"PAR1", b"MATLAB 5.0"])
def test_damaged_files(tmp_path, start):
    (tmp_path / "log").write_bytes(start + b"cut short")
    with pytest.raises(ss.DataError, match="damaged"):
        ss.load_transitions(tmp_path / "log", states="y", actions="u")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_minari_gives_the_applied_actions_without_its_env(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = minari.DataCollector(ss.SafeShieldWrapper(make(DI)[0], shield_of(DI)), record_infos=True)
    applied = [info["shield_action"] for info in drive(env, 250, lambda _: np.float32([1]))]
    dataset = env.create_dataset("rig/push-v0")
    monkeypatch.setattr(gym, "make", None)
    for source in (dataset, "minari:rig/push-v0", tmp_path / "rig" / "push-v0"):
        data = ss.load_transitions(source)
        np.testing.assert_array_equal(data.actions, applied)
        assert np.flatnonzero(data.starts).tolist() == [0, 200]
    assert ss.load_transitions(dataset, states=[1]).states.shape == (250, 1)
    (tmp_path / "metadata.json").write_text(json.dumps({"env_spec": "{}"}))
    with pytest.raises(ss.DataError, match="does not store its spaces"):
        ss.load_transitions(tmp_path)


def test_the_names_of_a_parquet_list_columns_signals_pick_them_again(tmp_path):
    pd.DataFrame({"observation.state": list(X), "action": U}).to_parquet(path := tmp_path / "log.parquet")
    whole = ss.load_transitions(path, states=["observation.state"], actions=["action"])
    again = ss.load_transitions(path, states=whole.state_names[::-1], actions=whole.action_names)
    np.testing.assert_array_equal(again.states, X[:-1, ::-1])
    with pytest.raises(ss.DataError, match="has 2 signals"):
        ss.load_transitions(path, states=["observation.state[2]"], actions=["action"])
