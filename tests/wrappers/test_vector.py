import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import safe_shield as ss
from safe_shield.supervision.report import pool
from tests.support import make, shield_of

PLANT = "QuadrupleTank"
LENGTHS = (7, 11, 30)


def makers(wrap=lambda env: env):
    return [lambda steps=steps: wrap(make(PLANT, max_episode_steps=steps)[0]) for steps in LENGTHS]


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert set(ours) == set(theirs)
        for key in theirs:
            assert_same(ours[key], theirs[key])
    elif isinstance(theirs, list | tuple) or getattr(theirs, "dtype", None) == np.dtype(object):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    elif theirs is None:
        assert ours is None
    else:
        np.testing.assert_allclose(ours, theirs, atol=1e-6, strict=True)


def actions():
    wanted = np.random.default_rng(0).uniform(2, 7, (70, len(LENGTHS), 2)).astype(np.float32)
    wanted[::9, 0] = np.nan
    return wanted


@pytest.mark.parametrize("autoreset", AutoresetMode)
@pytest.mark.parametrize("mode", ["blend", "project"])
def test_gymnasium_batches_match_single_wrappers(autoreset, mode):
    settings = {"shield": shield_of(PLANT), "mode": mode, "penalty": 0.3}
    batched = ss.SafeShieldVectorWrapper(SyncVectorEnv(makers(), autoreset_mode=autoreset), **settings)
    singles = SyncVectorEnv(makers(lambda env: ss.SafeShieldWrapper(env, **settings)), autoreset_mode=autoreset)
    assert_same(batched.reset(seed=0), singles.reset(seed=0))
    for action in actions():
        expected = singles.step(action)
        assert_same(batched.step(action), expected)
        if autoreset is AutoresetMode.DISABLED and expected[3].any():
            assert_same(*(env.reset(options={"reset_mask": expected[3]}) for env in (batched, singles)))
    assert batched.risk_report() == pool(singles.call("risk_report"))
    assert batched.risk_report().interventions > 100


@pytest.mark.parametrize("mode", ["blend", "project"])
def test_sb3_batches_match_single_wrappers(mode):
    settings = {"shield": shield_of(PLANT), "mode": mode, "penalty": 0.3}
    batched = ss.VecSafeShield(DummyVecEnv(makers()), **settings)
    singles = DummyVecEnv(makers(lambda env: ss.SafeShieldWrapper(env, **settings)))
    batched.seed(0), singles.seed(0)
    assert_same(batched.reset(), singles.reset())
    for action in actions():
        assert_same(batched.step(action), singles.step(action))
        assert_same(batched.reset_infos, singles.reset_infos)
    assert batched.risk_report() == pool(singles.env_method("risk_report"))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize(
    ("wrapper", "vector"), [(ss.SafeShieldVectorWrapper, SyncVectorEnv), (ss.VecSafeShield, DummyVecEnv)]
)
def test_copies_continue(clone, wrapper, vector):
    env = wrapper(vector([Maker()] * len(LENGTHS)), shield_of(PLANT))
    env.reset()
    env.step(actions()[0])
    twin = clone(env)
    assert_same(twin.step(actions()[1]), env.step(actions()[1]))


class Maker:
    def __call__(self):
        return make(PLANT)[0]


def test_a_shield_outside_normalisation_or_rescaling_is_detected():
    shield = shield_of(PLANT)
    with pytest.raises(ValueError, match="VecNormalize"):
        ss.VecSafeShield(VecNormalize(DummyVecEnv(makers())), shield)
    with pytest.raises(ValueError, match="NormalizeObservation"):
        ss.SafeShieldVectorWrapper(gym.wrappers.vector.NormalizeObservation(SyncVectorEnv(makers())), shield)
    rescaled = makers(lambda env: gym.wrappers.RescaleAction(env, np.float32(0), np.float32(9)))
    workers = gym.vector.AsyncVectorEnv(rescaled)
    for wrapper, env in [(ss.VecSafeShield, DummyVecEnv(rescaled)), (ss.SafeShieldVectorWrapper, workers)]:
        with pytest.raises(ValueError, match="RescaleAction"):
            wrapper(env, shield)
    workers.close()
    assert ss.VecSafeShield(VecNormalize(DummyVecEnv(makers()), norm_obs=False), shield).shield is shield
