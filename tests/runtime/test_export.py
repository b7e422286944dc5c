import ctypes
import shutil
import subprocess
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import safe_shield as ss
from benchmarks.cost import board
from benchmarks.cost.exported import STRICT, run_both
from safe_shield.cli.main import main
from tests.critic.sled import SPEED, Sled, push
from tests.firmware import Firmware
from tests.support import (
    DI,
    ROOT,
    Room,
    box,
    curved_shield,
    make,
    plan_shield,
    quiet_shield,
    room_shield,
    shield_of,
    true_plant,
)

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


@pytest.mark.slow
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


def passes_its_vectors(folder, name="shield", single=True):
    flags = [*STRICT, *["-Wdouble-promotion"] * single]
    subprocess.run(["cc", *flags, f"{name}.c", f"{name}_test.c", "-lm"], cwd=folder, check=True)
    return subprocess.run([folder / "a.out"], stdout=subprocess.DEVNULL, check=False).returncode == 0


@pytest.mark.parametrize("name", [DI, "discrete.json", "history.json", "levels and a disturbance", "nonlinear"])
def test_single_precision_has_no_double_in_it(name, tmp_path):
    case(name)[0].export_c(tmp_path, single=True)
    assert "const float *measurement" in (tmp_path / "shield.h").read_text()
    assert passes_its_vectors(tmp_path)


def test_single_precision_secures_its_backup_before_it_spends_its_budget(tmp_path):
    A, B = np.array([[1, 0.01], [0, 1]]), np.array([[5e-5], [0.01]])
    shield = quiet_shield(ss.LinearModel(A, B), box(1, 1), box(1), noise=ss.Gaussian(1e-8), method="plan")
    firmware = Firmware(shield, tmp_path, single=True)
    for speed in (0.3, 0.6, 0.95):
        places = np.linspace(0, 1, 500)
        state = np.array([places[shield.covers(np.column_stack([places, 0 * places + speed]))].max(), speed])
        firmware.reset()
        for _ in range(200):
            decision = firmware.step(state, [1.0])
            state = A @ state + B @ decision.action
            assert (decision.certified, np.abs(state).max() < 1) == (True, True)


@pytest.mark.filterwarnings("ignore::safe_shield.ShieldWarning")
def test_an_exported_critic_counts_violations_of_its_polytope_and_sounds_the_alarm(tmp_path):
    env = ss.SafeShieldWrapper(Sled(), limits=[box(np.inf, 1), "terminated"], seed=0)
    env.reset()
    firmware, loop = Firmware(env.shield, tmp_path, fail_safe=0), ss.ShieldLoop(env.shield, fail_safe=0)
    for step in range(100):
        found, expected = (each.step([0.0, 0.5 + 0.1 * step], [1.0]) for each in (firmware, loop))
        assert found.action == pytest.approx(expected.action, abs=1e-5)
    assert (firmware.counts()[::3], loop.risk_report().violations, found.action) == ((94, True), 94, 0)


def test_several_shields_link_into_one_program(tmp_path):
    shield_of(DI).save(tmp_path / "cart.json")
    assert main(["export", str(tmp_path / "cart.json"), "-o", str(tmp_path), "--name", "cart", "--single"]) == 0
    plan_shield()[1].export_c(tmp_path, "tank")
    (tmp_path / "both.c").write_text(
        """#include "cart.h"
        #include "tank.h"
        int main(void) {
            static cart_memory cart;
            static tank_memory tank;
            float state[CART_MEASUREMENTS] = {0.9f, 0.3f}, push = 1, force;
            double level = 0, flow = 0, valve;
            cart_reset(&cart);
            tank_reset(&tank);
            return cart_step(&cart, state, &push, &force) != CART_CHANGED || tank_step(&tank, &level, &flow, &valve);
        }"""
    )
    subprocess.run(["cc", *STRICT, "both.c", "cart.c", "tank.c", "-lm"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "a.out"], check=False).returncode == 0


@pytest.mark.parametrize("name", ["", "2fast", "a-b", "../x", "né", "a b", "math", None])
def test_a_name_that_would_not_do_in_c_is_refused(name, tmp_path):
    with pytest.raises(ValueError, match="name"):
        shield_of(DI).export_c(tmp_path / "out", name)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("method", ["polytope", "plan"])
def test_margins_that_cannot_hold_single_precision_leave_the_folder_as_it_was(method, tmp_path):
    far = ss.LinearModel([[0.9]], [[0.3]], [1e6]), ss.Polytope.box([1e7 - 1], [1e7 + 1]), box(1)
    shield = quiet_shield(*far, noise=ss.Gaussian(1e-6), method=method)
    shield.export_c(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ss.InfeasibleError, match="Single precision"):
        shield.export_c(tmp_path, single=True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.filterwarnings("ignore:Risk alarm")
def test_the_alarm_fires_on_the_same_step_as_in_python(tmp_path):
    shield, rng, state, alarms = shield_of(DI), np.random.default_rng(0), np.zeros(2), []
    shield.export_c(tmp_path)
    subprocess.run(["cc", "-shared", "-fPIC", "shield.c", "-lm", "-o", "shield.so"], cwd=tmp_path, check=True)
    library, memory, loop = ctypes.CDLL(tmp_path / "shield.so"), np.zeros(100_000), ss.ShieldLoop(shield)
    plant = true_plant(DI)
    for step in range(600):
        proposal, action = -state[:1] - state[1:], np.zeros(1)
        code = library.shield_step(memory.ctypes, state.ctypes, proposal.ctypes, action.ctypes)
        loop.step(state, proposal)
        alarms.append((code & 128 > 0, loop.risk_report().alarm))
        state = plant.A @ state + plant.B @ action + plant.std * (1 + 2 * (step > 200)) * rng.normal(size=2)
    assert (set(alarms), alarms[200], loop.risk_report().rejected_readings) == ({(False,) * 2, (True,) * 2}, (0, 0), 0)


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("discrete", [False, True])
def test_a_frozen_critic_exports(single, discrete, tmp_path):
    env = ss.SafeShieldWrapper(Sled(discrete), limits=SPEED, seed=0)
    push(env, 200)
    env.shield.export_c(tmp_path, "sled", single)
    assert passes_its_vectors(tmp_path, "sled", single)


needs_a_board = pytest.mark.skipif(
    not board.HAS_TOOLS, reason="needs gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm"
)


@pytest.mark.slow
@needs_a_board
@pytest.mark.parametrize("kind", ["polytope", "critic", "discrete critic"])
def test_the_stated_instructions_hold_far_outside_the_limits_too(kind):
    env = ss.SafeShieldWrapper(Sled(kind == "discrete critic"), limits=SPEED, seed=0)
    push(env, 200)
    with board.on_a_board(shield_of(DI) if kind == "polytope" else env.shield) as running:
        for state in np.random.default_rng(0).uniform(-3, 3, (30, 2)):
            running.step(state, [1.0])
    assert 1000 < max(running.instructions) <= running.stated


@pytest.mark.slow
@needs_a_board
def test_a_cortex_m4_keeps_the_limits_within_its_stated_instructions():
    rig, shield = plan_shield()
    with board.on_a_board(shield) as running:
        found = rig.attack(shield, 800, 0, loop=running)
    assert (found["violations"], found["hold"]) == (0, pytest.approx(rig.attack(shield, 800, 0)["hold"], abs=0.03))
    assert 1000 < max(running.instructions) <= running.stated
