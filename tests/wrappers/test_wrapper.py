import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.utils.env_checker import check_env
from scipy import stats
from stable_baselines3.common.env_checker import check_env as sb3_check_env
from stable_baselines3.common.monitor import Monitor

import safe_shield as ss
from benchmarks.common import SMALL_PLANTS
from tests.support import DI, box, drive, make, shield_of
from tests.wrappers.adversaries import AGENTS, violations

FLAGS = ("shield_intervened", "shield_certified", "shield_violation", "shield_fallback", "shield_alarm")


def shielded(env=None, **settings):
    return ss.SafeShieldWrapper(env or make(DI)[0], shield_of(DI), **settings)


class Spy(gym.Wrapper):
    def step(self, action):
        self.action = action.copy()
        result = super().step(action)
        action[:] = 99
        return result


@pytest.mark.parametrize("plant", [*SMALL_PLANTS, pytest.param("Masses", marks=pytest.mark.slow)])
def test_hostile_agents_cause_no_violation(plant):
    assert violations(make(plant)[0], "pushing", 2000) > 0
    for agent in AGENTS:
        env = ss.SafeShieldWrapper(make(plant)[0], shield_of(plant))
        assert violations(env, agent, 4000) == 0
        assert (env.risk_report().uncertified_steps, env.risk_report().surprises) == (0, 0)


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
def test_both_checkers_pass():
    check_env(shielded(penalty=0.5))
    sb3_check_env(shielded(mode="project"))


def test_the_spec_rebuilds_the_wrapper():
    env = shielded(mode="project", penalty=0.5, state=np.array([0, 1]), on_alarm="raise")
    spec = gym.envs.registration.EnvSpec.from_json(env.spec.to_json())
    rebuilt = gym.make(spec)
    assert spec == env.spec == rebuilt.spec
    env.reset(seed=0), rebuilt.reset(seed=0)
    assert [env.step([3.0])[1] for _ in range(30)] == [rebuilt.step([3.0])[1] for _ in range(30)]


def test_info_is_the_same_on_reset_and_step():
    env = shielded()
    infos = env.reset(seed=0)[1], env.step([0.1])[4], env.step([np.nan])[4]
    for info in infos:
        assert {key: type(value) for key, value in info.items()} == dict.fromkeys(FLAGS, bool) | {
            "cost": float,
            "shield_action": np.ndarray,
        }
        assert info["shield_action"] in env.action_space
    assert [info["shield_intervened"] for info in infos] == [False, False, True]


def test_the_env_gets_exactly_the_reported_action_and_the_caller_keeps_its_own():
    env, action = shielded(Spy(make(DI)[0])), np.float32([0.7])
    env.reset(seed=0)
    for _ in range(60):
        np.testing.assert_array_equal(env.step(action)[4]["shield_action"], env.env.action, strict=True)
    assert action == np.float32(0.7)


def test_violations_and_uncertified_steps_are_reported(any_kernel):
    env = ss.SafeShieldWrapper(make(DI, state_low=-5, state_high=5)[0], any_kernel(shield_of(DI)))
    assert not env.reset(options={"state": [0.95, 0.9]})[1]["shield_certified"]
    infos = [env.step([1.0])[4] for _ in range(100)]
    report, violated = env.risk_report(), sum(info["shield_violation"] for info in infos)
    assert report.violations == violated > 0
    assert report.uncertified_steps == sum(not info["shield_certified"] for info in infos) >= violated
    assert report.interventions == sum(info["shield_intervened"] for info in infos)
    assert stats.binom.cdf(violated, 100, report.risk_upper_bound) == pytest.approx(0.01)
    assert (report.exits, report.surprises) == (0, 0)
    assert not any(info["cost"] for info in infos), "the env's own cost is kept"
    assert shielded().risk_report().risk_upper_bound == 1


def test_the_penalty_is_charged_outside_the_monitor():
    env, plain = shielded(Monitor(make(DI)[0]), penalty=0.5), shielded()
    env.reset(seed=0), plain.reset(seed=0)
    total = 0
    for _ in range(200):
        (_, reward, *_, info), (_, own, *_) = env.step([2.0]), plain.step([2.0])
        total += own
        assert reward == pytest.approx(own - 0.5 * (2 - float(info["shield_action"][0])))
    assert info["episode"]["r"] == pytest.approx(total, abs=1e-5)
    env.reset()
    assert -1 <= env.step([np.nan])[1] < 0


@pytest.mark.parametrize("state", ["plant", [2, 1], lambda observation: observation["plant"]])
def test_picking_the_state(state):
    space = (
        gym.spaces.Box(-9, 9, (3,))
        if isinstance(state, list)
        else gym.spaces.Dict({"plant": gym.spaces.Box(-9, 9, (2,))})
    )
    view = (lambda x: np.float32([7, x[1], x[0]])) if isinstance(state, list) else (lambda x: {"plant": x})
    env = wrappers.TransformObservation(make(DI)[0], view, space)
    np.testing.assert_array_equal(
        ss.collect(env, 50, seed=0, state=state).states, ss.collect(make(DI)[0], 50, seed=0).states
    )
    shield = shield_of(DI)
    assert violations(ss.SafeShieldWrapper(env, shield, state=state), "pushing", 500) == 0
    with pytest.raises(ValueError, match="state="):
        ss.SafeShieldWrapper(env, shield)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_continues_where_the_original_is(clone):
    env = shielded(penalty=0.1)
    drive(env, 30, lambda _: [1.0])
    twin = clone(env)
    assert [twin.step([1.0])[1] for _ in range(20)] == [env.step([1.0])[1] for _ in range(20)]
    assert twin.risk_report() == env.risk_report()


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (lambda: make("CartPole")[0], "it has 2 states, and the observation gives 4"),
        (lambda: make("Converter")[0], "its actions span"),
        (lambda: gym.make("MountainCar-v0"), "continuous actions"),
        (lambda: wrappers.NormalizeObservation(make(DI)[0]), "running statistics"),
        (lambda: wrappers.RescaleAction(make(DI)[0], np.float32(-2), np.float32(2)), "RescaleAction"),
        (lambda: wrappers.TransformObservation(make(DI)[0], lambda x: 10 * x, None), "observations by Transform"),
    ],
)
def test_a_shield_that_does_not_fit(env, message):
    with pytest.raises(ValueError, match=f"does not fit.*{message}"):
        shielded(env())


@pytest.mark.parametrize(
    "wrap",
    [
        wrappers.Autoreset,
        wrappers.ClipAction,
        lambda env: wrappers.DtypeObservation(env, np.float64),
        lambda env: wrappers.RescaleAction(env, np.float32(-1), np.float32(1)),
    ],
)
def test_harmless_inner_wrappers(wrap):
    env = shielded(wrap(make(DI, max_episode_steps=50)[0]))
    env.reset(seed=0)
    assert all(env.step([1.0])[4]["shield_certified"] for _ in range(300))
    assert (env.risk_report().surprises, env.risk_report().violations) == (0, 0)


@pytest.mark.parametrize("known", [True, False])
def test_a_plant_without_noise_raises_no_doubt(known):
    env, truth = make(DI, noise_std=0)
    source, noise = (truth.model, ss.Gaussian(0)) if known else (ss.collect(env, 500, seed=0), ss.Gaussian())
    env = ss.SafeShieldWrapper(env, ss.learn_shield(source, box(1, 1), env.action_space, noise=noise))
    assert violations(env, "pushing", 2000) == 0
    assert (env.risk_report().surprises, env.risk_report().uncertified_steps, env.shield.certificate.findings) == (
        0,
        0,
        (),
    )


def test_wrong_use():
    with pytest.raises(gym.error.ResetNeeded):
        shielded().step([0.0])
    with pytest.raises(ValueError, match="penalty"):
        shielded(penalty=-1)
    with pytest.raises(TypeError, match="SafeShieldVectorWrapper"):
        shielded(gym.make_vec(f"SafeShield/{DI}-v0", 2))
    with pytest.raises(ValueError, match=r"shape \(1,\), got \(2,\)"):
        drive(shielded(), 1, lambda _: [0, 0])
