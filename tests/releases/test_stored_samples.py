"""Programs and files of release 0.1 keep working. That release wrote everything in `fixtures/release-0.1`."""

import functools
import inspect
import json

import gymnasium as gym
import numpy as np
import pytest

import safe_shield as ss
from safe_shield.cli.main import main
from tests.support import FIXTURES

RELEASE = FIXTURES / "release-0.1"
INTERFACE, ACTIONS = (json.loads((RELEASE / name).read_text()) for name in ("interface.json", "actions.json"))


@pytest.mark.parametrize("name", INTERFACE["names"])
def test_released_calls_still_bind(name):
    found = functools.reduce(getattr, name.split("."), ss)
    if (released := INTERFACE["names"][name]) is None:
        return
    now = [[p.name, p.kind.name, p.default is p.empty] for p in inspect.signature(found).parameters.values()]
    positional = [each[:2] for each in released if each[1].startswith("POSITIONAL")]
    assert [each[:2] for each in now[: len(positional)]] == positional
    assert all(each[:2] in [other[:2] for other in now] for each in released)
    assert all(each in released for each in now if each[2])


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_released_flags_remain(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    words = capsys.readouterr().out.replace("[", " ").replace("]", " ").split()
    assert set(INTERFACE["flags"][command]) <= set(words)


@pytest.mark.filterwarnings("ignore:Risk alarm")
@pytest.mark.parametrize("name", ["history", "discrete", "empirical", "two-inputs"])
def test_released_shields_give_the_same_actions(name, tmp_path):
    shield, run = ss.Shield.load(RELEASE / f"{name}.json"), ACTIONS[name]
    loop = ss.ShieldLoop(shield)
    actions = [np.ravel(loop.step(*step).action) for step in zip(run["measurements"], run["proposals"], strict=True)]
    np.testing.assert_allclose(actions, run["actions"], atol=1e-6)
    shield.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (RELEASE / f"{name}.json").read_text()


def test_a_released_env_spec_rebuilds():
    text = (RELEASE / "env-spec.json").read_text()
    assert "safe_shield.integrations.wrapper:SafeShieldWrapper" in text
    assert "safe_shield.plants.env:LinearSystemEnv" in text
    env = gym.make(gym.envs.registration.EnvSpec.from_json(text))
    env.reset(seed=1)
    actions = [env.step(np.float32([1]))[4]["shield_action"][0] for _ in ACTIONS["env-spec"]]
    np.testing.assert_allclose(actions, ACTIONS["env-spec"], atol=1e-5)
