"""Each released commit is built and runs `program.py`. What it stored must open here, and lead to the same results."""

import inspect
import io
import json
import os
import pickle
import shutil
import subprocess
import sys
import tarfile

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest

import safe_shield as ss
from safe_shield.cli.main import build_parser
from tests.releases import critic_program, program
from tests.support import QUICK_BUILD, ROOT, drive

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::safe_shield.ShieldWarning")]
FIRST, SECOND, THIRD = "f430a1c", "157bfaf", "af64109"
LIST_THE_INTERFACE = """
import json, sys, safe_shield as ss
from safe_shield.cli.main import build_parser
import inspect
exec(sys.stdin.read())
print(json.dumps(interface(ss, build_parser())))
"""
# A program for the exported C as the second release documented it.
FIRMWARE = """
#include "shield.h"
int main(void) {
    static shield_memory memory;
    double measurement[SHIELD_MEASUREMENTS] = {0}, proposal[SHIELD_ACTIONS] = {5}, action[SHIELD_ACTIONS];
    shield_reset(&memory);
    shield_restart(&memory);
    shield_applied(&memory, measurement);
    const int code = shield_step(&memory, measurement, proposal, action);
    const int bits = SHIELD_CHANGED + SHIELD_UNCERTIFIED + SHIELD_VIOLATION + SHIELD_SURPRISE;
    return !(code == SHIELD_CHANGED && bits == 43 && shield_measurement_names[0] && shield_action_names[0]);
}
"""


def interface(library, parser):
    """Return the parameters of each public function and method, and the flags of each command."""
    found = {}
    for name in (*library.__all__, "VecSafeShield", "ShieldCallback"):
        thing = getattr(library, name)
        members = [each for each in dir(thing) if each[0] != "_" and inspect.isclass(thing)]
        for path, each in [(name, thing), *((f"{name}.{member}", getattr(thing, member)) for member in members)]:
            ours = callable(each) and getattr(each, "__module__", "").startswith("safe_shield")
            is_error = inspect.isclass(each) and issubclass(each, Exception)
            found[path] = list(inspect.signature(each).parameters) if ours and not is_error else []
    for name, command in parser._subparsers._group_actions[0].choices.items():
        found[f"safe-shield {name}"] = list(command._option_string_actions)
    return found


def run_release(commit, tmp_path):
    """Return the folder that the release filled, and its interface."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        assert not os.environ.get("CI"), f"CI needs the history with commit {commit}"
        pytest.skip(f"this copy has no history with commit {commit}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(tmp_path / "source", filter="data")
    install = ["-m", "pip", "-q", "install", "--no-deps", "--target", tmp_path / "site", tmp_path / "source"]
    subprocess.run([sys.executable, *install], check=True, env=os.environ | QUICK_BUILD)
    settings = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}, "check": True}
    subprocess.run([sys.executable, program.__file__, tmp_path], **settings)
    if commit == THIRD:
        subprocess.run([sys.executable, critic_program.__file__, tmp_path], **settings)
    listing = [sys.executable, "-c", LIST_THE_INTERFACE]
    output = subprocess.run(listing, input=inspect.getsource(interface), text=True, stdout=subprocess.PIPE, **settings)
    return tmp_path, json.loads(output.stdout)


# One test for each release, since building it and running its program is what takes the time.
@pytest.mark.parametrize("commit", [FIRST, SECOND, THIRD])
def test_what_a_release_offered_and_stored_works(commit, tmp_path):
    folder, offered = run_release(commit, tmp_path)
    expected, now = json.loads((folder / "expected.json").read_text()), interface(ss, build_parser())
    assert {name: [each for each in parts if each not in now[name]] for name, parts in offered.items()} == {
        name: [] for name in offered
    }
    assert (b"safe_shield.integrations" in (folder / "wrapper.pickle").read_bytes()) == (commit == FIRST)
    check_running_pickles(folder, expected)
    check_values(folder)
    check_timing_wrappers(folder)
    if commit == FIRST:
        check_stateless_calls(expected)
    elif shutil.which("cc"):
        check_firmware(folder)
    if commit == THIRD:
        check_critics(folder)


def check_critics(folder):
    """They act as before, and can go on learning."""
    for name, expected in json.loads((folder / "critics.json").read_text()).items():
        np.testing.assert_allclose(critic_program.frozen_actions(folder, name), expected, atol=1e-5, err_msg=name)
        stored = ss.Shield.load(folder / f"{name}.json")
        stored.save(folder / "again.json")
        assert (folder / "again.json").read_text() == (folder / f"{name}.json").read_text()
        limits = [critic_program.TASKS[name][1], "terminated"]
        resumed = ss.SafeShieldWrapper(critic_program.make(name), stored, limits=limits, seed=0)
        pickled = pickle.loads((folder / f"{name}.pickle").read_bytes())
        assert len(pickled.transitions()) > 450
        for env, steps in ((resumed, 2300), (pickled, 1800)):
            critic_program.drive(env, steps)
            env.shield.save(folder / "again.json")
            learned = ss.Shield.load(folder / "again.json").certificate
            assert learned.samples > stored.certificate.samples
            assert not np.array_equal(learned.networks.critic, stored.certificate.networks.critic)


def check_running_pickles(folder, expected):
    for name in expected.keys() - {"pendulum", "spiky"}:
        thing = pickle.loads((folder / f"{name}.pickle").read_bytes())
        found = program.go_on(thing)
        if name != "critic":  # It goes on learning, by today's method.
            np.testing.assert_allclose(found["actions"], expected[name]["actions"], atol=1e-5, err_msg=name)
        assert found["counts"] == expected[name]["counts"], name
        assert min(found["actions"]) < 1
        assert name != "wrapper" or (thing.mode, thing.penalty) == ("project", 0.25)
        assert program.go_on(pickle.loads(cloudpickle.dumps(thing)))["counts"][0] > found["counts"][0]
        ss.Shield.load(folder / f"{name}.json").save(folder / "again.json")
        assert (folder / "again.json").read_text() == (folder / f"{name}.json").read_text()
    env = gym.make(gym.envs.registration.EnvSpec.from_json((folder / "spec.json").read_text()))
    assert all(info["shield_certified"] for info in drive(env, 50, lambda _: [1.0]))


def check_values(folder):
    data, report, shield, certificate, result, noise, limits = pickle.loads((folder / "values.pickle").read_bytes())
    (data + ss.collect(gym.make(program.ENV), 10, seed=0))[5:].save(folder / "again.npz")
    assert len(ss.load_transitions(folder / "again.npz")) == 1005
    assert str(report).startswith("28 steps: 0 violations")
    assert certificate.volume == shield.certificate.volume
    assert "proved" in str(certificate)
    assert (bool(result), noise.covariance) == (False, 0.1)
    assert ss.learn_shield(data, limits, program.ACTIONS).certificate.grade == "proved"


def check_timing_wrappers(folder):
    for name, wrap in program.TIMING.items():
        shield = ss.Shield.load(folder / f"{name}.json")
        again = ss.learn_shield(ss.load_transitions(folder / f"{name}.npz"), shield.safe_set, shield.action_set)
        for each in (shield, again):
            env = ss.SafeShieldWrapper(wrap(program.calm_plant()), each)
            assert len(drive(env, 20, lambda _: [0.1])) == 20


def check_stateless_calls(expected):
    spiky = program.log(program.pendulum, 0.002, lambda rng: 0.002 * rng.standard_t(3, 2))
    for name, data in (("pendulum", program.log(program.pendulum, 0.001)), ("spiky", spiky)):
        found, then = program.stateless_calls(data), expected[name]
        assert (found["exits"], found["changed"], found["gain"]) == (then["exits"], 0, (1, 2)), name
        assert found["volume"] == pytest.approx(then["volume"], rel=0.1)


def check_firmware(folder):
    (folder / "main.c").write_text(FIRMWARE)
    for name in ("wrapper", "plan", "nonlinear"):
        ss.Shield.load(folder / f"{name}.json").export_c(folder)
        subprocess.run(["cc", "-std=c99", "main.c", "shield.c", "-lm"], cwd=folder, check=True)
        subprocess.run([folder / "a.out"], check=True)
