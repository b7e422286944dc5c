"""`backup=`, the user's own safe controller."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv

import safe_shield as ss
from tests.critic.sled import SPEED, TOP, Sled, push, trained
from tests.support import DI, make, shield_of

pytestmark = pytest.mark.filterwarnings("ignore::safe_shield.ShieldWarning")


def brake(observation):
    return [-np.sign(observation[1] - 0.3)]


@pytest.mark.slow
@pytest.mark.parametrize("discrete", [False, True])
def test_it_runs_the_start_so_that_not_even_one_violation_is_needed(discrete):
    push(env := ss.SafeShieldWrapper(Sled(discrete), limits=SPEED, backup=brake, seed=0), 700)
    assert max(env.unwrapped.speeds[:190]) < 0.7 * TOP
    assert 0.6 * TOP < max(env.unwrapped.speeds[-300:]) < TOP
    assert env.risk_report().violations == 0


@pytest.mark.parametrize("kind", ["gymnasium", "sb3"])
def test_it_sees_each_envs_own_observation_once_a_step(kind):
    seen = []
    sleds = [Sled(start=0.1), Sled(start=0.5)]
    makers = [lambda sled=sled: sled for sled in sleds]
    settings = {"limits": SPEED, "backup": lambda observation: seen.append(observation[1]) or [0.0], "seed": 0}
    if kind == "sb3":
        env = ss.VecSafeShield(DummyVecEnv(makers), **settings)
    else:
        env = ss.SafeShieldVectorWrapper(gym.vector.SyncVectorEnv(makers), **settings)
    env.reset()
    for _ in range(5):
        env.step(np.ones((2, 1), np.float32))
    np.testing.assert_allclose(np.reshape(seen, (5, 2))[1:].T, [sled.speeds[:4] for sled in sleds], atol=1e-6)


def test_a_frozen_shield_takes_it_where_it_is_safe_and_its_own_where_that_is_safer():
    push(env := ss.SafeShieldWrapper(Sled(), trained().shield, backup=lambda _: [-0.123]), 1)
    assert env.step([np.nan])[4]["shield_action"][0] == pytest.approx(-0.123)
    push(env := ss.SafeShieldWrapper(Sled(), trained().shield, backup=lambda _: [1.0]), 300)
    assert env.risk_report().violations < 5


@pytest.mark.parametrize(
    ("discrete", "backup", "message"),
    [
        (False, lambda _: 1 / 0, "raised ZeroDivisionError"),
        (False, lambda _: [np.nan], "must be finite"),
        (False, lambda _: None, "must be finite"),
        (False, lambda _: [0, 0], r"shape \(2,\)"),
        (False, lambda _: "stop", "not numbers"),
        (True, lambda _: 2, "whole numbers -1 to 1"),
        (True, lambda _: 0.5, "whole numbers"),
    ],
)
def test_a_bad_one_is_named_and_nothing_reaches_the_plant(discrete, backup, message):
    env = ss.SafeShieldWrapper(Sled(discrete), limits=SPEED, backup=backup)
    with pytest.raises(ValueError, match=f"backup=<lambda>.*{message}"):
        push(env, 1)
    assert env.unwrapped.actions == []


def test_it_must_be_a_function_and_goes_only_with_a_learned_shield():
    with pytest.raises(TypeError, match="fail_safe="):
        ss.SafeShieldWrapper(Sled(), limits=SPEED, backup=[0.0])
    with pytest.raises(ValueError, match="backup= goes with a learned shield"):
        ss.SafeShieldWrapper(make(DI)[0], shield_of(DI), backup=brake)
