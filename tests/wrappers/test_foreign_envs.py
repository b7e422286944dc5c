"""Nonlinear envs that this project did not write. A fall is the env's own `terminated`."""

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN
from stable_baselines3.common.env_util import make_vec_env

import safe_shield as ss
from tests.support import box, quiet_shield

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::safe_shield.ShieldWarning")]
PENDULUM, CART_POLE = "InvertedPendulum-v5", "CartPole-v1"
LIMITS = {PENDULUM: box(0.9, 0.2, 2, 3), CART_POLE: box(2.4, 3, 0.2094, 3)}


class Falls(gym.Wrapper):
    falls = 0

    def step(self, action):
        result = self.env.step(action)
        self.falls += bool(result[2])
        return result


def first_shield(env_id, samples, seed, **settings):
    """Return a shield from unshielded random steps, and the falls that they cost."""
    env = Falls(gym.make(env_id))
    return quiet_shield(ss.collect(env, samples, seed=seed), LIMITS[env_id], env.action_space, **settings), env.falls


@pytest.fixture(scope="module")
def discrete():
    """The script for MaskablePPO runs the default method on this log, which is slower for its polytope."""
    return first_shield(CART_POLE, 3000, seed=0, method="plan")[0]


def test_the_pendulum_grows_with_no_fall():
    pytest.importorskip("mujoco")
    shield, falls = first_shield(PENDULUM, 2000, seed=0, method="plan")
    plant = Falls(gym.make(PENDULUM))
    env, rng = ss.SafeShieldWrapper(plant, shield, refit_every=2000), np.random.default_rng(0)
    ss.collect(env, 5000, seed=0, policy=lambda _: rng.choice([-3.0, 3.0, rng.uniform(-3, 3)], 1))
    assert falls > 200
    assert (plant.falls, env.risk_report().violations, env.risk_report().alarm) == (0, 0, False)
    assert env.shield.certificate.share > max(0.2, 1.5 * shield.certificate.share)
    assert "The plant is nonlinear" in str(shield.certificate)


@pytest.mark.parametrize("proposal", [0, 1, np.nan, 7])
def test_unsafe_discrete_actions_are_replaced(discrete, proposal):
    plant = Falls(gym.make(CART_POLE))
    env = ss.SafeShieldWrapper(plant, discrete)
    observation, _ = env.reset(seed=0)
    for _ in range(499):
        mask = env.action_masks()
        np.testing.assert_array_equal(mask, discrete.action_masks(observation))
        observation, *_, info = env.step(proposal)
        assert mask[info["shield_action"]]
        assert info["shield_intervened"] == (proposal not in (0, 1) or not mask[proposal])
    assert plant.falls == 0
    assert env.risk_report().interventions > 100


def test_the_discrete_shield_holds_the_envs_first_states_and_admits_its_doubt(discrete):
    assert discrete.covers(np.random.default_rng(0).uniform(-0.05, 0.05, (1000, 4))).mean() > 0.99
    assert discrete.certificate.grade == "measured"
    assert "The plant is nonlinear" in str(discrete.certificate)


def test_dqn_trains_with_no_fall(discrete):
    plant = Falls(gym.make(CART_POLE))
    DQN("MlpPolicy", ss.SafeShieldWrapper(plant, discrete), seed=0).learn(2000)
    assert plant.falls == 0


@pytest.mark.parametrize("batched", [False, True])
def test_maskable_ppo_is_never_overruled(discrete, batched):
    env = (
        ss.VecSafeShield(make_vec_env(CART_POLE, 2), discrete)
        if batched
        else ss.SafeShieldWrapper(gym.make(CART_POLE), discrete)
    )
    MaskablePPO("MlpPolicy", env, n_steps=256, n_epochs=2, seed=0).learn(1024)
    assert (env.risk_report().steps, env.risk_report().violations, env.risk_report().interventions) == (1024, 0, 0)


def test_gymnasiums_own_batched_cart_pole(discrete):
    env = ss.SafeShieldVectorWrapper(gym.make_vec(CART_POLE, 4), discrete)
    env.reset(seed=0)
    assert not any(env.step(np.ones(4, int))[2].any() for _ in range(600))
    assert env.risk_report().surprises == 0
