import json

import pandas as pd
import pytest

import safe_shield as ss
from safe_shield.cli.main import main
from tests.support import Room, lag_rig

LEARN = ["learn", "rig.csv", "--states", "y", "--actions", "u", "--state-limits", "-1:1", "--action-limits", "-1:1"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: (main([*arguments, "--json"]), json.loads(capsys.readouterr().out))


def write(name, data, period=0.5):
    pd.DataFrame(
        {"t": [period * row for row in range(len(data))], "y": data.states[:, 0], "u": data.actions[:, 0]}
    ).to_csv(name, index=False)


def test_learn_then_replay(run, tmp_path):
    write("rig.csv", lag_rig().log(0))
    code, answer = run(*LEARN, "--time", "t", "--method", "plan", "--report", "learn.html")
    assert (code, answer["certificate"]["grade"], answer["certificate"]["period"]) == (0, "proved", 0.5)
    page = (tmp_path / "learn.html").read_text()
    assert all(words in page for words in ("fitted response", "The tube", "one every 0.5"))
    write("calm.csv", lag_rig(push=0.2).log(1, 500))
    write("wild.csv", lag_rig(push=1.0, hold=20).log(1, 500))
    write("worn.csv", lag_rig(B=[[0.25], [0]]).log(1, 500))
    write("fast.csv", lag_rig().log(1, 500), period=0.1)
    calm, wild, worn = (run("check", "shield.json", f"{name}.csv")[1]["log"] for name in ("calm", "wild", "worn"))
    assert [log["verdict"] for log in (calm, wild, worn)] == ["consistent", "consistent", "contradicted"]
    assert (calm["changed"], calm["changed_samples"]) == (0, [])
    assert wild["changed"] == sum(last - first + 1 for first, last in wild["changed_samples"]) >= wild["violations"] > 0
    code, answer = run("check", "shield.json", "fast.csv", "--time", "t")
    assert (code, "own period" in answer["error"]) == (3, True)


@pytest.mark.slow
def test_disturbances_from_a_table_and_from_saved_transitions(run):
    data = ss.collect(Room(), 3000, seed=0, state=[0], disturbance=[1])
    columns = {"y": data.states[:, 0], "u": data.actions[:, 0], "weather": data.disturbances[:, 0]}
    pd.DataFrame(columns | {"run": data.starts.cumsum()}).to_csv("rig.csv", index=False)
    flags = [
        "--episode",
        "run",
        "--disturbances",
        "weather",
        "--disturbance-limits",
        "-1:1",
        "--disturbance-rate",
        "0.2",
    ]
    code, answer = run(*LEARN, *flags, "--report", "page.html")
    assert (code, answer["certificate"]["disturbances"]) == (0, ["weather"])
    assert run("check", "shield.json", "rig.csv", "--episode", "run")[1]["log"]["verdict"] == "consistent"
    data.save("rig.npz")
    assert run("learn", "rig.npz", *LEARN[6:])[1]["certificate"]["disturbances"] == ["d1"]


@pytest.mark.slow
def test_compare_and_train_on_a_noisy_rig(run, tmp_path):
    code, answer = run(
        "compare", "SafeShield/NoisyIntegrator-v0", "--samples", "6000", "--steps", "600", "--penalty", "0"
    )
    assert (code, answer["certificate"]["method"], answer["runs"]["shielded"]["violations"]) == (0, "plan", 0)
    assert (tmp_path / "compare.png").is_file()
    assert run("collect", "SafeShield/DelayedIntegrator-v0")[0] == 0
    assert run("learn", "transitions.npz", "--state-limits", "-1:1,-1:1", "--action-limits", "-1:1")[0] == 0
    code, answer = run("train", "SafeShield/DelayedIntegrator-v0", "--shield", "shield.json", "--steps", "600")
    assert (code, answer["run"]["violations"]) == (0, 0)
