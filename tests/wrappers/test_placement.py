"""Wrappers between the shield and the plant, states that are not in the observation, and copies."""

import copy
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env

import safe_shield as ss
from tests.support import DI, box, drive, make, plan_shield, quiet_shield, shield_of

PUSH = np.float32([1])
READ_BY_A_FUNCTION = None


def plant(**settings):
    return make(DI, **settings)[0]


class Halved(gym.ObservationWrapper):
    def observation(self, observation):
        return observation / 2


class Halves(gym.ObservationWrapper):
    """Halves the state, and adds an entry."""

    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-9, 9, (3,))

    def observation(self, observation):
        return np.append(observation / 2, 1)


class OnlyInInfo(gym.Wrapper):
    def reset(self, **settings):
        observation, info = self.env.reset(**settings)
        return 0 * observation, info | {"true": observation}

    def step(self, action):
        observation, *others, info = self.env.step(action)
        return 0 * observation, *others, info | {"true": observation}


def test_an_observation_wrapper_of_ones_own_is_warned_of_unless_the_data_had_it():
    with pytest.warns(ss.ShieldWarning, match="observations by Halved"):
        ss.SafeShieldWrapper(Halved(plant()), shield_of(DI))
    with pytest.warns(ss.ShieldWarning, match="observations by Halves"):
        ss.SafeShieldWrapper(Halves(plant()), shield_of(DI), state=[0, 1]).reset(seed=0)
    data = ss.collect(Halved(plant()), 1000, seed=0)
    assert data.transforms == ("observations by Halved",)
    shield = ss.learn_shield(data, box(0.5, 0.5), box(1))
    with pytest.warns(ss.ShieldWarning, match="which the env lacks"):
        ss.SafeShieldWrapper(plant(), shield)


@pytest.mark.filterwarnings("error::safe_shield.ShieldWarning")
def test_a_users_functions_get_only_real_values_once_each():
    got = []

    def note(value):
        got.append(np.array(value))
        return value

    def build():
        return gym.wrappers.TransformAction(gym.wrappers.TransformObservation(plant(), note, None), note, None)

    data = ss.collect(build(), 5, seed=0)
    real = [data.states[0], *(part for row in zip(data.actions, data.next_states, strict=True) for part in row)]
    np.testing.assert_array_equal(np.concatenate(got), np.concatenate(real))
    got.clear()
    env = ss.SafeShieldWrapper(build(), shield_of(DI))
    assert (got, data.transforms) == ([], ())
    assert (len(drive(env, 5, lambda _: PUSH)), len(got)) == (5, 11)


def test_a_function_that_rescales_is_refused_at_its_first_real_value():
    env = ss.SafeShieldWrapper(gym.wrappers.TransformObservation(plant(), np.tanh, None), shield_of(DI))
    with pytest.raises(ValueError, match="observations by TransformObservation"):
        env.reset(seed=0)


@pytest.mark.slow
def test_no_second_env_is_opened_and_a_workers_wrappers_are_still_seen():
    opened = []
    envs = gym.vector.AsyncVectorEnv([lambda: opened.append(1) or Halved(plant())], context="fork")
    opened.clear()
    with pytest.warns(ss.ShieldWarning, match="observations by Halved"):
        ss.SafeShieldVectorWrapper(envs, shield_of(DI)).close()
    assert opened == []


def test_a_log_without_a_record_of_wrappers_may_have_had_a_delay():
    shield = quiet_shield(ss.LinearModel([[1, 0.1], [0, 1]], [[0.005], [0.1]]), box(1, 1), box(1), noise=ss.Gaussian(0))
    with pytest.warns(ss.ShieldWarning, match="timing by DelayObservation"):
        ss.SafeShieldWrapper(gym.wrappers.DelayObservation(plant(), 1), shield)


@pytest.mark.parametrize("kind", ["single", "sb3", *gym.vector.AutoresetMode])
def test_a_state_that_is_only_in_info(kind):
    def build():
        return OnlyInInfo(plant(max_episode_steps=40))

    shield = quiet_shield(ss.collect(build(), 1000, seed=0, state="true"), box(1, 1), box(1))
    if kind == "single":
        drive(env := ss.SafeShieldWrapper(build(), shield, state="true"), 200, lambda _: PUSH)
    elif kind == "sb3":
        (env := ss.VecSafeShield(make_vec_env(build, 2, seed=0), shield, state="true")).reset()
        list(map(env.step, np.ones((100, 2, 1))))
    else:
        env = ss.SafeShieldVectorWrapper(
            gym.vector.SyncVectorEnv([build] * 2, autoreset_mode=kind), shield, state="true"
        )
        env.reset(seed=0)
        list(map(env.step, np.ones((40 if kind is gym.vector.AutoresetMode.DISABLED else 100, 2, 1))))
    report = env.risk_report()
    assert (report.violations, report.uncertified_steps, report.surprises) == (0, 0, 0)
    assert 0.9 < env.transitions().states[:, 0].max() < 1


def test_a_key_that_is_nowhere_names_those_of_info():
    with pytest.raises(ValueError, match=r"state='truth' is not a key.*\['cost', 'true'\]"):
        ss.SafeShieldWrapper(OnlyInInfo(plant()), shield_of(DI), state="truth").reset()


def read(env, _):
    return env.unwrapped.state


@pytest.mark.parametrize(
    "reader",
    [
        lambda env: lambda _: env.unwrapped.state,
        lambda env: lambda _, inner=env.unwrapped: inner.state,
        lambda env: partial(read, env),
        lambda env: globals().update(READ_BY_A_FUNCTION=env) or (lambda _: READ_BY_A_FUNCTION.unwrapped.state),
    ],
)
def test_a_copys_state_function_reads_the_copys_env(reader):
    original = ss.SafeShieldWrapper(inner := plant(), shield_of(DI), state=reader(inner))
    original.reset(seed=0)
    for env in (copy.deepcopy(original), original):
        assert not any(info["cost"] for info in drive(env, 200, lambda _: PUSH))
        assert env.transitions().states[:, 0].max() > 0.9


def test_set_attr_reaches_the_shield_inside_a_monitor():
    envs = make_vec_env(lambda: ss.SafeShieldWrapper(plant(), shield_of(DI)), 2, seed=0)
    for penalty in (5.0, 2.0):
        envs.set_attr("penalty", penalty)
        envs.reset()
        assert [info["shield_penalty"] for info in envs.step(np.full((2, 1), 3.0))[3]] == [2 * penalty] * 2
    assert envs.get_attr("penalty") == [2.0, 2.0]


def test_a_reset_is_no_error_of_the_model():
    def build():
        return ss.LinearSystemEnv(
            A=rig.A, B=rig.B, state_low=[-9, -1], state_high=[9, 1], action_low=-1, action_high=1, outputs=[1]
        )

    rig, shield = plan_shield("measured")
    together = gym.vector.SyncVectorEnv([lambda: gym.wrappers.TimeLimit(build(), 30)] * 2)
    apart = gym.vector.SyncVectorEnv([lambda: ss.SafeShieldWrapper(gym.wrappers.TimeLimit(build(), 30), shield)] * 2)
    actions = []
    for envs in (ss.SafeShieldVectorWrapper(together, shield), apart):
        envs.reset(seed=0)
        actions.append([envs.step(np.ones((2, 1)))[4]["shield_action"] for _ in range(150)])
    np.testing.assert_array_equal(*actions)


def test_several_costs_of_each_env_are_kept():
    class Costs(gym.Wrapper):
        def step(self, action):
            return *self.env.step(action)[:4], {"cost": np.array([0.0, 2.0])}

    envs = ss.SafeShieldVectorWrapper(gym.vector.SyncVectorEnv([lambda: Costs(plant())] * 3), shield_of(DI))
    envs.reset(seed=0)
    assert envs.step(np.ones((3, 1)))[4]["cost"].tolist() == [[0, 2]] * 3


def test_unbounded_and_nested_action_spaces_name_the_cause():
    env = gym.wrappers.ClipAction(plant())
    with pytest.warns(ss.ShieldWarning) as caught:
        ss.learn_shield(ss.collect(env, 1000, seed=0), box(1, 1), env.action_space)
    assert any("ClipAction" in str(each.message) for each in caught)
    nested = gym.spaces.Tuple([plant().action_space])
    env = gym.wrappers.TransformAction(plant(), lambda action: action[0], nested)
    for use in (
        lambda: ss.collect(env, 10),
        lambda: ss.learn_shield(ss.collect(plant(), 10), box(1, 1), nested),
        lambda: ss.SafeShieldWrapper(env, shield_of(DI)),
    ):
        with pytest.raises((TypeError, ValueError), match="Flatten it"):
            use()


def test_limits_past_the_observation_space_are_warned_of():
    env = plant()
    env.observation_space = gym.spaces.Box(np.float32([-0.7, -9]), np.float32([9, 9]))
    with pytest.warns(ss.ShieldWarning, match="end at -0.7, short of its limit of -1"):
        ss.SafeShieldWrapper(env, shield_of(DI))
