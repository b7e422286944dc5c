import ctypes
import shutil
import subprocess
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import safe_shield as ss
from benchmarks.cost.exported import STRICT, run_both
from safe_shield.cli.main import main
from tests.support import DI, ROOT, Room, curved_shield, make, quiet_shield, room_shield, shield_of

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")


class Released(gym.Env):
    """The model of a stored polytope, with a little noise."""

    def __init__(self, shield):
        self.tables, self.outputs, self.rng = shield.engine.tables, shield.safe_set.dim, np.random.default_rng(0)

    def reset(self, seed=None):
        self.offset, self.steps = np.zeros(len(self.tables.centre)), 0
        return self.tables.centre[: self.outputs], {}

    def step(self, action):
        self.offset = np.concatenate([self.offset, np.ravel(action), [1]]) @ self.tables.predictor
        self.steps += 1
        seen = (self.tables.centre + self.offset)[: self.outputs]
        return seen * self.rng.normal(1, 1e-3, self.outputs), 0, False, self.steps == 150, {}


def case(name):
    if name.endswith(".json"):
        shield = ss.Shield.load(ROOT / "tests" / "fixtures" / "release-0.1" / name)
        return shield, Released(shield)
    if name == "levels and a disturbance":
        return room_shield(9, 0.2), Room(9)
    if name == "nonlinear":
        return curved_shield("Swing")[1], make("Swing")[0]
    if name == "obstacles and rates":
        env, truth = make("Navigation")
        return quiet_shield(
            ss.collect(env, 2000, seed=0), truth.safe_set, env.action_space, avoid=truth.avoid, action_rate=0.5
        ), env
    return shield_of(name), make(name)[0]


@pytest.mark.parametrize(
    "name",
    [
        DI,
        "Paper",
        "two-inputs.json",
        "discrete.json",
        "history.json",
        "levels and a disturbance",
        "nonlinear",
        "obstacles and rates",
    ],
)
def test_the_c_is_strict_clean_and_the_same_as_python(name, tmp_path):
    found = run_both(*case(name), 1500, tmp_path)
    assert found["difference"] <= 1e-6
    assert found["other_flags"] == 0


def test_the_vectors_catch_a_changed_table(tmp_path):
    shield_of(DI).export_c(tmp_path)
    source = (tmp_path / "shield.c").read_text()
    (tmp_path / "shield.c").write_text(source.replace("t->bounds[i] - slack[i]", "0.9 * t->bounds[i] - slack[i]"))
    subprocess.run(["cc", *STRICT, "shield.c", "shield_test.c", "-lm"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "a.out"], stdout=subprocess.DEVNULL, check=False).returncode == 1


def test_names_stay_text_and_nothing_is_allocated(tmp_path):
    names = ('*/ int x; "??/\n#error $risk', "Δp \\ %s")
    ss.Shield(replace(shield_of(DI).certificate, state_names=names)).save(tmp_path / "shield.json")
    assert main(["export", str(tmp_path / "shield.json"), "-o", str(tmp_path)]) == 0
    subprocess.run(["cc", *STRICT, "-shared", "-fPIC", "shield.c", "-lm", "-o", "shield.so"], cwd=tmp_path, check=True)
    stored = (ctypes.c_char_p * 2).in_dll(ctypes.CDLL(tmp_path / "shield.so"), "shield_measurement_names")
    assert tuple(name.decode() for name in stored) == names
    assert b"malloc" not in (tmp_path / "shield.so").read_bytes()


def test_a_file_is_not_taken_for_a_folder(tmp_path):
    (tmp_path / "taken").write_text("mine")
    with pytest.raises(ss.DataError, match="Name a folder"):
        shield_of(DI).export_c(tmp_path / "taken")
    assert (tmp_path / "taken").read_text() == "mine"
