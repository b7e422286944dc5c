"""The user's constant action runs once the alarm has fired, and passes at rest."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv

import safe_shield as ss
from safe_shield.cli.main import main
from tests.firmware import Firmware, needs_a_compiler
from tests.support import DI, Room, box, drive, make, once, quiet_shield, room_shield, shield_of

pytestmark = pytest.mark.filterwarnings("ignore::safe_shield.ShieldWarning")
POWERS = ss.Polytope.box([0], [100])


class Kiln:
    """An element heats a chamber, whose temperature must stay within 10 to 200 degrees. `loss` scales its cooling."""

    def __init__(self, seed=0, start=120.0):
        self.rng, self.element, self.chamber, self.loss = np.random.default_rng(seed), start, start, 1.0

    def read(self):
        return self.chamber + 0.1 * self.rng.normal()

    def heat(self, power):
        self.chamber += 0.25 * (self.element - self.chamber)
        self.element += 0.08 * (self.loss * (40 - self.element) + 2.5 * power) + 0.15 * self.rng.normal()


@once
def kiln_shield(least=0):
    kiln, rows = Kiln(), []
    for power in np.repeat(kiln.rng.uniform(least, 100, 300), 8):
        rows.append((kiln.read(), power))
        kiln.heat(power)
    readings, powers = np.array(rows).T[:, :, None]
    data = ss.Transitions(readings[:-1], powers[:-1], readings[1:])
    return quiet_shield(data, ss.Polytope.box([10], [200]), POWERS)


def fire(loop, kiln, steps, power=100.0, sensor=None):
    """Return each step's decision and true temperature."""
    taken = []
    for _ in range(steps):
        decision = loop.step(kiln.read() if sensor is None else sensor(kiln), power)
        kiln.heat(decision.action[0])
        taken.append((decision, kiln.chamber))
    return taken


@pytest.fixture(
    params=["loop", pytest.param("C", marks=needs_a_compiler), pytest.param("float", marks=needs_a_compiler)]
)
def runner(request, tmp_path):
    """Return a function that makes a loop, in Python or in C."""
    if request.param == "loop":
        return ss.ShieldLoop
    return lambda shield, **settings: Firmware(shield, tmp_path, request.param == "float", **settings)


def test_it_runs_from_the_alarm_until_that_is_cleared(runner):
    loop, kiln = runner(kiln_shield(), fail_safe=0), Kiln(1)
    assert all(decision.certified for decision, _ in fire(loop, kiln, 100)[30:])
    broken = fire(loop, kiln, 40, sensor=lambda _: -999.0)
    assert [(each.action[0], each.certified) for each, _ in broken[-10:]] == [(0, False)] * 10
    assert [each.action[0] for each, _ in fire(loop, kiln, 40)] == [0] * 40
    loop.clear_alarm()
    assert all(decision.certified and decision.action[0] > 0 for decision, _ in fire(loop, kiln, 100)[-10:])


@pytest.mark.parametrize("loss", [0.85, 0.6])
def test_a_load_step_fires_the_alarm_and_the_plant_comes_back(runner, loss):
    loop, kiln = runner(kiln_shield()), Kiln(1)
    fire(loop, kiln, 150)
    kiln.loss = loss
    taken = fire(loop, kiln, 400)
    assert not any(decision.certified for decision, _ in taken[60:])
    assert max(degrees for _, degrees in taken[100:]) < 200


@pytest.mark.parametrize("fault", ["frozen", "offset", "detached"])
def test_without_one_no_proposal_passes_on_the_word_of_a_discredited_sensor(fault):
    loop, kiln = ss.ShieldLoop(kiln_shield()), Kiln(1)
    fire(loop, kiln, 100, power=30.0)
    held = kiln.read()
    sensors = {
        "frozen": lambda _: held,
        "offset": lambda it: it.read() - 50,
        "detached": lambda it: it.rng.normal(held, 0.1),
    }
    assert max(degrees for _, degrees in fire(loop, kiln, 400, sensor=sensors[fault])) < 200
    assert loop.risk_report().alarm


def test_it_passes_at_rest_though_the_log_never_held_it(runner):
    shield = kiln_shield(25)
    assert fire(ss.ShieldLoop(shield), Kiln(start=40.0), 1, power=0.0)[0][0].action[0] > 20
    loop, kiln = runner(shield, fail_safe=[0.0]), Kiln(start=40.0)
    assert {(each.action[0], *each[1:3]) for each, _ in fire(loop, kiln, 150, power=0.0)} == {(0, False, False)}
    assert fire(loop, kiln, 150, power=50.0)[-1][0].certified


def test_it_does_not_pass_where_the_plant_needs_another_action():
    loop, x = ss.ShieldLoop(shield_of(DI), fail_safe=0), np.array([0.3, 0.9])
    for _ in range(100):
        decision = loop.step(x, [0.0])
        x = np.array([[1, 0.1], [0, 1]]) @ x + np.array([0.005, 0.1]) * decision.action
        assert (decision.certified, x[0] < 1) == (True, True)


def test_a_refit_that_succeeds_ends_it():
    loop, kiln, changed = ss.ShieldLoop(kiln_shield(), fail_safe=0), Kiln(1), Kiln(2)
    kiln.loss = changed.loss = 0.7
    assert fire(loop, kiln, 100)[-1][0].action[0] == 0
    powers = np.repeat(changed.rng.uniform(0, 70, 250), 8)
    readings = np.array([(changed.read(), changed.heat(power))[0] for power in powers])
    assert loop.refit(data=ss.Transitions(readings[:-1, None], powers[:-1, None], readings[1:, None]))
    assert (fire(loop, kiln, 5)[-1][0].action[0] > 0, loop.risk_report().alarm) == (True, False)


class Unplugged(gym.Wrapper):
    def step(self, action):
        return np.full(2, np.nan), *self.env.step(action)[1:]


@pytest.mark.parametrize("given", ["shield", "limits"])
@pytest.mark.parametrize("kind", ["single", "vector", "sb3"])
def test_each_wrapper_applies_it(kind, given):
    settings = {"fail_safe": 0.25} | ({"shield": shield_of(DI)} if given == "shield" else {"limits": box(1, 1)})
    plant = Unplugged(make(DI, terminate_on_violation=False)[0])
    if kind == "single":
        env, action = ss.SafeShieldWrapper(plant, **settings), np.ones(1)
    else:
        wrapper, vector = (
            (ss.VecSafeShield, DummyVecEnv) if kind == "sb3" else (ss.SafeShieldVectorWrapper, gym.vector.SyncVectorEnv)
        )
        env, action = wrapper(vector([lambda: plant]), **settings), np.ones((1, 1))
    env.reset()
    info = [env.step(action)[-1] for _ in range(30)][-1]
    info = info[0] if kind == "sb3" else info
    assert (np.ravel(info["shield_action"]).tolist(), bool(info["shield_alarm"])) == ([0.25], True)
    env.clear_alarm()
    assert not env.risk_report().alarm


def test_a_discrete_one_is_the_only_action_in_the_mask_and_survives_a_spec_and_a_pickle():
    env = ss.SafeShieldWrapper(Room(9), room_shield(9, 0.2), disturbance=[1], fail_safe=4)
    drive(env, 5, lambda _: 8)
    env.unwrapped.temperature = np.nan
    assert [env.step(8)[4]["shield_action"] for _ in range(30)][-1] == 4
    assert np.flatnonzero(pickle.loads(pickle.dumps(env)).action_masks()).tolist() == [4]
    spec = ss.SafeShieldWrapper(make(DI)[0], shield_of(DI), fail_safe=np.zeros(1)).spec
    assert gym.make(gym.envs.registration.EnvSpec.from_json(spec.to_json())).spec == spec


@pytest.mark.parametrize(
    ("value", "message"),
    [([0, 0], "wrong size"), (np.nan, "finite"), (np.inf, "finite"), (1.5, "outside the actions"), ("off", "numbers")],
)
def test_a_wrong_one_is_refused_everywhere(value, message, tmp_path):
    for make_it in (
        lambda: ss.ShieldLoop(shield_of(DI), fail_safe=value),
        lambda: ss.SafeShieldWrapper(make(DI)[0], shield_of(DI), fail_safe=value),
        lambda: ss.SafeShieldWrapper(make(DI)[0], limits="cost", fail_safe=value),
        lambda: shield_of(DI).export_c(tmp_path / "out", fail_safe=value),
    ):
        with pytest.raises(ValueError, match=f"fail_safe.*{message}"):
            make_it()
    assert not (tmp_path / "out").exists()


def test_a_discrete_one_must_be_whole():
    with pytest.raises(ValueError, match="whole number"):
        ss.ShieldLoop(room_shield(9, 0.2), fail_safe=0.5)


def test_the_commands_take_it(tmp_path, capsys):
    shield_of(DI).save(path := str(tmp_path / "shield.json"))
    assert main(["export", path, "-o", str(tmp_path), "--fail-safe", "-0.5"]) == 0
    assert "it gives [-0.5]" in (tmp_path / "shield.h").read_text()
    assert main(["train", "SafeShield/DoubleIntegrator-v0", "--fail-safe", "7", "-o", str(tmp_path / "a.zip")]) == 2
    assert "outside the actions" in capsys.readouterr().err
