import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.classic_control import CartPoleEnv
from gymnasium.utils.env_checker import check_env
from scipy import stats
from stable_baselines3.common.env_checker import check_env as sb3_check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv

import safe_shield as ss
from benchmarks.common import PLANTS
from benchmarks.rigs import RIGS
from safe_shield.plants.noise import FAMILIES
from tests.support import DI, FIXTURES, make

HEATER = {"A": [[0.9]], "B": [[0.5]], "state_low": -1, "state_high": 1, "action_low": -1, "action_high": 1}


# The checkers advise scaling actions to [-1, 1]; these plants keep their physical units.
@pytest.mark.filterwarnings("error", "ignore:.*symmetric and normalized")
@pytest.mark.parametrize("plant", PLANTS)
def test_both_checkers_pass(plant):
    env, truth = make(plant, render_mode="rgb_array")
    check_env(truth)
    sb3_check_env(env)
    assert gym.envs.registration.EnvSpec.from_json(env.spec.to_json()) == env.spec


@pytest.mark.parametrize("family", FAMILIES)
def test_noise_families_have_the_stated_spread(family):
    env = ss.LinearSystemEnv(**(HEATER | {"A": [[0]]}), noise_std=0.01, noise=family)
    env.reset(seed=0)
    draws = np.array([env.step([0])[0][0] for _ in range(10_000)])
    assert (draws.mean(), draws.std()) == pytest.approx((0, 0.01), abs=6e-4)
    assert (stats.normaltest(draws).pvalue > 1e-3) == (family == "gaussian")


def test_the_cart_pole_is_gymnasiums_linearised():
    reference, state = CartPoleEnv(), np.array([0.1, 0.2, 0.001, -0.002])
    reference.reset()
    reference.state, reference.tau, reference.force_mag = state, 1e-5, 0.1
    for _ in range(5000):
        reference.step(1)
    model = make("CartPole")[1].model
    np.testing.assert_allclose(model.A @ state + model.B @ [0.1], reference.state, atol=1e-6)


def test_the_tank_rests_at_its_operating_point():
    model, levels = make("QuadrupleTank")[1].model, np.array([12.4, 12.7, 1.8, 1.4])
    np.testing.assert_allclose(model.A @ levels + model.B @ [3, 3] + model.offset, levels)
    np.testing.assert_allclose(np.diag(model.A), np.exp(-5 / np.array([62, 90, 23, 30])))


@pytest.mark.parametrize("ends", [True, False])
def test_a_violation_costs_one(ends):
    env, _ = make(DI, terminate_on_violation=ends, noise_std=0)
    env.reset(options={"state": [0.95, 0.9]})
    observation, reward, terminated, _, info = env.step([7.0])
    assert observation == pytest.approx([1.045, 1.0])
    assert (reward, terminated, info) == (pytest.approx(np.exp(-3 * 0.095)), ends, {"cost": 1.0})


def test_rendering_follows_the_state():
    env, _ = make(DI, render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    env.step([1])
    assert first.shape == (160, 600, 3)
    assert (env.render() != first).any()


def test_plant_format_version_1_opens():
    ss.register_env("Test/Tank-v0", FIXTURES / "plant-v1.toml", noise="laplace")
    env = gym.make("Test/Tank-v0")
    np.testing.assert_array_equal(env.unwrapped.model.A, make("QuadrupleTank")[1].model.A)
    assert (env.unwrapped.noise, env.spec.max_episode_steps) == ("laplace", 200)


@pytest.mark.slow
@pytest.mark.parametrize("start_method", ["spawn", "forkserver"])
def test_registered_plants_reach_subprocess_workers(start_method):
    ss.register_env(env_id := f"Test/{start_method}-v0", **HEATER, reward=lambda state, action: 42 + action[0])
    venv = make_vec_env(env_id, 1, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": start_method})
    venv.reset()
    assert venv.step(np.ones((1, 1)))[1] == [43]
    venv.close()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("version = 1", "version = 3"), "upgrade"),
        (("noise_std", "noise_sd"), "unknown keys: noise_sd"),
        (("dt = 5.0", "reward = 'os:getcwd'"), "unknown keys: reward"),
        (("dt = 5.0", "dt = -1"), "dt must be positive"),
        (("dt = 5.0", "dt == 5"), "not valid TOML.*line"),
        (("action_low = [1.0, 1.0]", "action_low = [1, 1, 1]"), "need 2 entries"),
        (("action_low = [1.0, 1.0]", ""), "action_low"),
    ],
)
def test_bad_plant_files(tmp_path, change, message):
    (tmp_path / "plant.toml").write_text((FIXTURES / "plant-v1.toml").read_text().replace(*change))
    with pytest.raises(ss.DataError, match=message):
        ss.register_env("Test/Bad-v0", tmp_path / "plant.toml")


def test_sensors_and_delay():
    plant = {"state_low": -9, "state_high": 9, "action_low": -1, "action_high": 1, "start_low": 0, "start_high": 0}
    env = ss.LinearSystemEnv(np.eye(2), [[1], [0.3]], **plant, outputs=[1], rounding=0.25, delay=2)
    env.reset(seed=0)
    assert [env.step([1.0])[0].tolist() for _ in range(5)] == [[0], [0], [0.25], [0.5], [1.0]]
    assert (env.state.tolist(), env.safe_set.dim) == (pytest.approx([3, 0.9]), 1)
    noisy = ss.LinearSystemEnv([[1]], [[0]], **plant, sensor_noise_std=0.1)
    noisy.reset(seed=0)
    assert np.std([noisy.step([0])[0] for _ in range(2000)]) == pytest.approx(0.1, rel=0.1)
    for wrong in (
        {"outputs": [2]},
        {"outputs": [0, 0]},
        {"delay": -1},
        {"rounding": -1},
        {"sensor_noise_std": [1, 1, 1]},
    ):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            ss.LinearSystemEnv(np.eye(2), [[1], [0]], **plant, **wrong)


@pytest.mark.parametrize("name", RIGS)
def test_the_built_in_rigs_are_those_of_the_benchmarks(name):
    rig, truth = RIGS[name](), gym.make(f"SafeShield/{name}-v0").unwrapped
    np.testing.assert_allclose(np.hstack([truth.model.A, truth.model.B]), np.hstack([rig.A, rig.B]), atol=1e-12)
    np.testing.assert_array_equal(np.eye(len(rig.A))[truth.outputs], rig.C)
    assert (truth.delay, truth.rounding[0], truth.sensor_noise_std[0]) == (rig.delay, rig.rounding, rig.sensor)
