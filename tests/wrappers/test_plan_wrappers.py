import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

import safe_shield as ss
from benchmarks.common import make, quiet_shield, standard_shield
from tests.support import ROOM_LIMITS, Room, box, drive, room_shield

pytestmark = pytest.mark.filterwarnings("ignore::safe_shield.ShieldWarning")
SETTINGS = {"disturbance": [1]}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gymnasium", "sb3"])
def test_vector_wrappers_act_as_single_ones(kind):
    shield = room_shield()
    singles = [ss.SafeShieldWrapper(Room(), shield, **SETTINGS) for _ in range(2)]
    if kind == "sb3":
        envs = ss.VecSafeShield(DummyVecEnv([Room] * 2), shield, **SETTINGS)
        envs.seed(0)
        envs.reset()
    else:
        envs = ss.SafeShieldVectorWrapper(
            gym.vector.SyncVectorEnv([Room] * 2, autoreset_mode="SameStep"), shield, **SETTINGS
        )
        envs.reset(seed=0)
    pushes = np.float32([[1], [-1]])
    expected = [
        drive(env, 400, lambda _, push=push: push, seed)
        for seed, (env, push) in enumerate(zip(singles, pushes, strict=True))
    ]
    for step in range(400):
        info = envs.step(pushes)[-1]
        actions = (
            [each["shield_action"] for each in info] if kind == "sb3" else info.get("final_info", info)["shield_action"]
        )
        np.testing.assert_array_equal(actions, [infos[step]["shield_action"] for infos in expected])


def test_masks_say_which_levels_pass():
    env = ss.SafeShieldWrapper(Room(9), room_shield(9, 0.2), **SETTINGS)
    env.reset(seed=0)
    allowed = []
    for step in range(150):
        mask, level = env.action_masks(), 8 - step % 3
        assert env.step(level)[4]["shield_intervened"] != mask[level]
        allowed.append(mask[level])
    assert 0 < np.mean(allowed) < 1


def test_a_refit_on_several_envs_grows_a_plan_shield_in_mid_episode():
    timid = np.random.default_rng(0)
    data = ss.collect(Room(), 900, seed=0, policy=lambda _: timid.uniform(-0.1, 0.1, 1), **SETTINGS)
    small = quiet_shield(data, ROOM_LIMITS, Room().action_space, disturbance_set=box(1))
    envs, rng = (
        ss.SafeShieldVectorWrapper(gym.vector.SyncVectorEnv([Room] * 3), small, **SETTINGS),
        np.random.default_rng(0),
    )
    envs.reset(seed=0)
    for step in range(1500):
        info = envs.step(rng.uniform(-1, 1, (3, 1)))[4]
        assert not info["cost"].any()
        assert step != 1400 or envs.refit(data=data)
    assert ss.ShieldLoop(envs.shield).step([0, 0], [1.0], disturbance=0).action > 0.12 > small.engine.high
    assert envs.risk_report().uncertified_steps == 0


def test_a_missing_disturbance_argument_is_named():
    with pytest.raises(ValueError, match="disturbance= is None"):
        ss.SafeShieldWrapper(Room(), room_shield())


@pytest.mark.slow
def test_ppo_trains_on_one_noisy_sensor_and_the_spec_rebuilds():
    env = ss.SafeShieldWrapper(make("Encoder")[0], standard_shield("Encoder", samples=8000))
    PPO("MlpPolicy", env, seed=0).learn(4096)
    assert env.risk_report().violations == 0
    assert env.risk_report().interventions > 0
    rebuilt = gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
    assert str(rebuilt.shield.certificate) == str(env.shield.certificate)
    with pytest.warns(UserWarning, match="different from the unwrapped"):
        check_env(rebuilt, skip_render_check=True)
