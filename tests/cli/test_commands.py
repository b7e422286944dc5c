import json
import re

import numpy as np
import pandas as pd
import pytest

import safe_shield as ss
from safe_shield.cli.main import main
from tests.support import DI, INTEGRATOR, Plant

HOSTILE = "<script>$a_{$ & b"
LEARN = ["learn", "rig.csv", "--states", f"{HOSTILE},speed", "--actions", "force", "--episode", "run"]
LIMITS = ["--state-limits", "-1:1,-1:", "--action-limits", "-1:1"]


def write_log(name, plant=INTEGRATOR, **settings):
    data = plant.log(1000, **settings)
    columns = {HOSTILE: data.states[:, 0], "speed": data.states[:, 1], "force": data.actions[:, 0]}
    pd.DataFrame(columns | {"run": np.cumsum(data.starts)}).to_csv(name, index=False)


@pytest.fixture(autouse=True)
def rig(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_log("rig.csv")


@pytest.fixture
def run(capsys):
    def run(*arguments):
        code = main([*arguments, "--json"])
        return code, json.loads(capsys.readouterr().out)

    return run


@pytest.mark.slow
def test_learn_then_check(run, tmp_path):
    code, answer = run(*LEARN, *LIMITS, "--report", "learn.html")
    assert (code, answer["status"], answer["certificate"]["states"]) == (0, "ok", [HOSTILE, "speed"])
    assert INTEGRATOR.risk(ss.Shield.load("shield.json")) <= 1e-6
    assert run("check", "shield.json")[1]["verified"]
    write_log("same.csv", seed=1)
    write_log("worn.csv", Plant(INTEGRATOR.A, INTEGRATOR.B / 2, INTEGRATOR.std))
    write_log("far.csv", centre=50.0)
    for log, expected in {"same": (0, "consistent"), "worn": (1, "contradicted"), "far": (5, "inconclusive")}.items():
        code, answer = run("check", "shield.json", f"{log}.csv", "--episode", "run", "--report", f"{log}.html")
        assert (code, answer["log"]["verdict"]) == expected
    for name, verdict in {"learn": "Certified", "worn": "Contradicted"}.items():
        page = (tmp_path / f"{name}.html").read_text()
        assert verdict in page
        assert "&lt;script&gt;" in page
        assert "<script" not in page
        assert [source[:14] for source in re.findall('(?:src|href)="([^"]*)', page)] == ["data:image/png"] * 3


@pytest.mark.parametrize(
    ("extra", "code", "message"),
    [
        (["--actions", "pump"], 3, "no column 'pump'"),
        (["--noise", "empirical", "--method", "polytope"], 3, "cannot support a risk"),
        (["--noise", "empirical", "--risk", "1e-6"], 4, "It supports risk="),
        (["--state-limits", "-1:1,0.5:1"], 4, "No equilibrium"),
        (["--state-limits", "-1:1"], 2, "one LOW:HIGH for each"),
        (["--risk", "2"], 2, "risk must lie"),
        (["--output", "rig.csv"], 2, "overwritten"),
        (["--output", "rig.csv/shield.json"], 2, "cannot be written"),
    ],
)
def test_exit_codes_and_nothing_is_lost(run, tmp_path, extra, code, message):
    (tmp_path / "shield.json").write_text("precious")
    found, answer = run(*LEARN, *LIMITS, *extra)
    assert found == code
    assert message in answer["error"]
    assert (tmp_path / "shield.json").read_text() == "precious"


@pytest.mark.slow
def test_a_refusal_still_gets_its_report(run, tmp_path):
    assert run(*LEARN, *LIMITS, "--state-limits", "-1:1,0.5:1", "--report", "no.html")[0] == 4
    assert "No shield. No equilibrium" in (tmp_path / "no.html").read_text()


def test_strict_refuses_doubtful_data(run, tmp_path):
    write_log("rig.csv", noise=lambda rng, n: rng.standard_t(3, n) / 2)
    code, answer = run(*LEARN, *LIMITS, "--strict")
    assert (code, (tmp_path / "shield.json").exists()) == (5, False)
    assert "heavy tails" in answer["warnings"][0]


@pytest.mark.parametrize("limits", ["1", "1:0", "a:b", "nan:1"])
def test_bad_limits_are_usage_errors(capsys, limits):
    with pytest.raises(SystemExit, match="2"):
        main([*LEARN, *LIMITS, "--action-limits", limits])
    assert "--action-limits" in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize("command", ["compare", "collect", "learn", "check", "train"])
def test_help_has_an_example_and_the_exit_codes(capsys, command):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert re.search(f"example:\n  safe-shield {command}.*exit codes", capsys.readouterr().out, re.DOTALL)


@pytest.mark.slow
def test_collect_learn_train(run, tmp_path):
    env_id = f"SafeShield/{DI}-v0"
    assert run("collect", env_id, "--steps", "800")[1]["violations"] > 0
    assert run("learn", "transitions.npz", *LIMITS)[0] == 0
    assert run("collect", env_id, "--steps", "150", "--shield", "shield.json", "-o", "safe.npz")[1]["violations"] == 0
    assert run("check", "shield.json", "safe.npz")[1]["log"]["verdict"] == "consistent"
    code, answer = run("train", env_id, "--shield", "shield.json", "--agent", "td3", "--steps", "600")
    assert (code, answer["risk_report"]["steps"], answer["run"]["violations"]) == (0, 600, 0)
    assert (tmp_path / "agent.zip").read_bytes()[:2] == b"PK"


@pytest.mark.slow
def test_compare_prints_a_table_and_saves_a_plot(capsys, tmp_path):
    assert main(["compare", "--steps", "1024", "--samples", "500"]) == 0
    output = capsys.readouterr().out
    counts = dict(re.findall(r"^(unshielded|shielded) +(\d+) ", output, re.MULTILINE))
    assert int(counts["unshielded"]) > int(counts["shielded"]) == 0
    assert re.search(r"cost 0 violations\. The \d+ steps before the first shield .* no promise", output)
    assert (tmp_path / "compare.png").read_bytes()[:4] == b"\x89PNG"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["Nope-v0"], "built-in plants"),
        (["CartPole-v1"], "--state-limits"),
        (["--agent", "ppx"], "one of: a2c, dqn"),
        (["--agent", "dqn"], "cannot act in"),
    ],
)
def test_compare_refuses_before_it_trains(run, arguments, message):
    code, answer = run("compare", *arguments)
    assert code == 2
    assert message in answer["error"]
