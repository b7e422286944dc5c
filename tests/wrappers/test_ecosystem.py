"""Settings, masks, worker processes and other libraries' habits."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

import safe_shield as ss
from benchmarks.common import make, quiet_shield
from tests.support import DI, INTEGRATOR, Plant, box, drive, shield_of

PUSH = np.float32([1])


def plant():
    return make(DI)[0]


def doubled():
    return gym.wrappers.TransformObservation(plant(), lambda observation: 2 * observation, None)


@pytest.mark.parametrize("kind", ["single", "gymnasium", "sb3"])
def test_a_penalty_can_be_set_later(kind):
    def total(env):
        if kind == "single":
            env.set_wrapper_attr("penalty", 2.0 * next(turns))
        else:
            env.set_attr("penalty", 2.0 * next(turns))
        env.seed(0) if kind == "sb3" else None
        env.reset() if kind == "sb3" else env.reset(seed=0)
        return sum(np.sum(env.step(PUSH if kind == "single" else PUSH[None])[1]) for _ in range(80))

    turns = iter(range(3))
    env = {
        "single": lambda: gym.wrappers.RecordEpisodeStatistics(ss.SafeShieldWrapper(plant(), shield_of(DI))),
        "gymnasium": lambda: ss.SafeShieldVectorWrapper(gym.vector.SyncVectorEnv([plant]), shield_of(DI)),
        "sb3": lambda: ss.VecSafeShield(DummyVecEnv([plant]), shield_of(DI)),
    }[kind]()
    free, some, twice = total(env), total(env), total(env)
    assert free - some == pytest.approx(some - twice, rel=1e-4)
    assert free > some + 10


class Gears(gym.Env):
    """Five levels of a first-order plant, of which the env itself forbids the middle one."""

    observation_space = gym.spaces.Box(-9, 9, (1,), np.float64)
    action_space = gym.spaces.Discrete(5)

    def reset(self, *, seed=None, options=None):
        self.x = np.zeros(1)
        return self.x, {}

    def step(self, action):
        self.x = 0.95 * self.x + 0.1 * (action - 2)
        return self.x, 0.0, False, False, {}

    def action_masks(self):
        return np.arange(5) != 2


@pytest.mark.parametrize("kind", ["single", "gymnasium", "sb3"])
def test_what_the_env_forbids_stays_forbidden(kind):
    shield = ss.learn_shield(
        ss.LinearModel([[0.95]], [[0.1]], [-0.2]), box(1), Gears.action_space, noise=ss.Gaussian(1e-8)
    )
    env = {
        "single": lambda: ss.SafeShieldWrapper(Gears(), shield),
        "gymnasium": lambda: ss.SafeShieldVectorWrapper(gym.vector.SyncVectorEnv([Gears]), shield),
        "sb3": lambda: ss.VecSafeShield(DummyVecEnv([Gears]), shield),
    }[kind]()
    env.reset()
    assert np.ravel(env.action_masks()).tolist() == [True, True, False, True, True]
    for _ in range(40):
        env.step(4 if kind == "single" else np.array([4]))
    assert set(env.transitions().actions[:, 0]) == {1, 3, 4}
    assert env.risk_report().violations == 0


def test_multi_discrete_actions():
    class Switches(gym.ActionWrapper):
        action_space = gym.spaces.MultiDiscrete([7, 7])

        def action(self, action):
            return np.asarray(action) / 3 - 1

    def build():
        limits = {"state_low": -1, "state_high": 1, "action_low": -1, "action_high": 1}
        return Switches(ss.LinearSystemEnv(0.9 * np.eye(2), 0.2 * np.eye(2), noise_std=0.002, **limits))

    shield = ss.learn_shield(ss.collect(build(), 2000, seed=0), box(1, 1), Switches.action_space)
    infos = drive(ss.SafeShieldWrapper(build(), shield), 300, lambda _: [6, 0])
    assert not any(info["cost"] for info in infos)
    assert all(Switches.action_space.contains(info["shield_action"]) for info in infos)
    assert shield.filter([0, 0], [6, 1]).tolist() == [6, 1]


class Jitter(gym.ActionWrapper):
    def action(self, action):
        return 0.9 * action + 0.05


@pytest.mark.parametrize(
    "wrap", [lambda env: gym.wrappers.StickyAction(env, 0.3), lambda env: gym.wrappers.DelayObservation(env, 1)]
)
def test_wrappers_that_change_actions_or_their_timing_are_named(wrap):
    env = wrap(plant())
    with pytest.raises(ValueError, match=type(env).__name__):
        ss.SafeShieldWrapper(env, shield_of(DI))


def test_an_action_wrapper_that_the_data_did_not_have_is_warned_of():
    with pytest.warns(ss.ShieldWarning, match="actions by Jitter"):
        ss.SafeShieldWrapper(Jitter(plant()), shield_of(DI))


def test_a_delay_that_was_logged_is_part_of_the_plant():
    def build():
        return gym.wrappers.DelayObservation(make("Converter")[0], 1)

    shield = quiet_shield(ss.collect(build(), 4000, seed=0), box(2, 2), build().action_space, method="plan")
    assert len(drive(ss.SafeShieldWrapper(build(), shield), 5, lambda _: [0.0])) == 5


def test_a_step_of_six_values_has_its_cost_moved_into_info():
    class Costly(gym.Wrapper):
        def step(self, action):
            observation, reward, *rest = self.env.step(action)
            return observation, reward, 0.25, *rest

    infos = drive(ss.SafeShieldWrapper(Costly(plant()), shield_of(DI)), 3, lambda _: PUSH)
    assert [info["cost"] for info in infos] == [0.25] * 3
    assert len(ss.collect(Costly(plant()), 5)) == 5


def test_masked_entries_are_missing():
    shield, masked = shield_of(DI), np.ma.array([0.0, 0.0], mask=[False, True])
    assert not shield.decide(masked, [0.0]).certified
    assert not ss.ShieldLoop(shield).step(masked, [0.0]).certified
    assert not shield.covers(masked)
    with pytest.warns(ss.ShieldWarning, match="does not cover"):
        shield.filter(masked, np.zeros(1))
    assert shield.filter(np.zeros(2), np.ma.array([0.9], mask=True)) == shield.safe_action([0, 0])


def test_hindsight_rewards_keep_the_penalty():
    class Goals(gym.Wrapper):
        def compute_reward(self, achieved, desired, info):
            return -np.abs(achieved - desired)

    env = ss.SafeShieldWrapper(Goals(plant()), shield_of(DI), penalty=2.0)
    infos = np.array(drive(env, 60, lambda _: PUSH)[::59])
    charged = 2 * (1 - infos[1]["shield_action"][0])
    assert env.compute_reward(np.zeros(2), np.ones(2), infos) == pytest.approx([-1, -1 - charged])
    assert charged > 0.1
    with pytest.warns(ss.ShieldWarning, match="copy_info_dict"):
        env.compute_reward(np.zeros(2), np.ones(2), [{}, {}])


@pytest.mark.slow
def test_wrappers_in_gymnasiums_workers_are_seen_as_they_are():
    learned = quiet_shield(ss.collect(doubled(), 1000, seed=0), box(2, 2), plant().action_space)
    envs = gym.vector.AsyncVectorEnv([doubled])
    try:
        assert ss.SafeShieldVectorWrapper(envs, learned).reset(seed=0)[1]["shield_certified"].all()
        with pytest.raises(ValueError, match="TransformObservation"):
            ss.SafeShieldVectorWrapper(envs, shield_of(DI))
    finally:
        envs.close()


@pytest.mark.slow
def test_a_lambda_reward_does_not_kill_sb3s_workers():
    spec = plant().spec
    envs = SubprocVecEnv([lambda: gym.make(spec, reward=lambda state, action: 1.0)], start_method="fork")
    try:
        assert ss.VecSafeShield(envs, shield_of(DI)).reset().shape == (1, 2)
    finally:
        envs.close()


@pytest.mark.slow
def test_an_alarm_in_a_worker_reaches_the_user():
    wrong = quiet_shield(Plant(INTEGRATOR.A, INTEGRATOR.B / 3, INTEGRATOR.std).log(1000), box(1, 1), box(1))
    shields = shield_of(DI), wrong, shield_of(DI)
    envs = SubprocVecEnv(
        [lambda each=each: ss.SafeShieldWrapper(plant(), each, on_alarm="raise") for each in shields], "fork"
    )
    envs.reset()
    with pytest.raises(ss.AlarmError, match="Risk alarm"):
        list(map(envs.step, np.ones((50, 3, 1))))
    assert envs.reset().shape == (3, 2)
    envs.close()
