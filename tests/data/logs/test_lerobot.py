import json

import numpy as np
import pandas as pd
import pytest

import safe_shield as ss
from safe_shield.cli.main import main
from tests.support import TWO_INPUTS

LOG = TWO_INPUTS.log(600, episode=10)


def data_set(folder, names=("pan", "lift"), files=3):
    frames = pd.DataFrame(
        {
            "action": list(LOG.actions.astype(np.float32)),
            "observation.state": list(LOG.states.astype(np.float32)),
            "timestamp": np.float32(np.arange(600) % 10 / 30),
            "frame_index": np.arange(600) % 10,
            "episode_index": np.arange(600) // 10,
        }
    )
    (folder / "data" / "chunk-000").mkdir(parents=True)
    for index in range(files):
        part = frames[index * 600 // files : (index + 1) * 600 // files]
        part.to_parquet(folder / "data" / "chunk-000" / f"file-{index:03}.parquet")
    (folder / "meta").mkdir()
    pd.DataFrame({"task_index": [0]}).to_parquet(folder / "meta" / "tasks.parquet")
    features = {column: {"shape": [2], "names": names} for column in ("action", "observation.state")}
    (folder / "meta" / "info.json").write_text(json.dumps({"fps": 30, "features": features}))
    return folder


@pytest.mark.parametrize(
    ("names", "first"),
    [(["pan", "lift"], ".pan"), ({"motors": ["pan", "lift"]}, ".pan"), (None, "[0]"), (["a", "a"], "[0]"), ({}, "[0]")],
)
def test_a_data_set_needs_no_columns(tmp_path, names, first):
    data = ss.load_transitions(data_set(tmp_path, names))
    assert (len(data), data.starts.sum(), data.period) == (540, 60, pytest.approx(1 / 30, rel=1e-4))
    assert (data.state_names[0], data.action_names[0]) == (f"observation.state{first}", f"action{first}")
    np.testing.assert_allclose(data.next_states[:9], LOG.next_states[:9], rtol=1e-6)


def test_one_file_of_it_reads_too_and_a_damaged_description_loses_only_the_names(tmp_path):
    (data_set(tmp_path) / "meta" / "info.json").write_text("{")
    assert len(ss.load_transitions(tmp_path)) == 3 * len(ss.load_transitions(next(tmp_path.rglob("file-*")))) == 540


def test_check_finds_the_columns_that_learn_named(tmp_path):
    folder, shield = str(data_set(tmp_path / "set")), str(tmp_path / "shield.json")
    assert main(["learn", folder, "--state-limits=-1:1,-1:1", "--action-limits=-1:1,-1:1", "-o", shield]) == 0
    assert main(["check", shield, folder]) == 0
