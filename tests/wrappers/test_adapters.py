"""Early resets and the monitors that must log them, batched envs, and arguments that are refused at once."""

from contextlib import closing

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv, VecMonitor

import safe_shield as ss
from tests.supervision.test_true_reports import COUNT, Tank, Tensors, model_shield
from tests.support import DI, box, make

pytestmark = pytest.mark.filterwarnings("ignore::safe_shield.ShieldWarning")


class Drifter(gym.Env):
    """It drifts toward its limit, so a gentle start ends most of its episodes early. Each step earns 1."""

    observation_space, action_space = Tank.observation_space, Tank.action_space

    def __init__(self, pace=0.05):
        self.pace = pace

    def reset(self, *, seed=None, options=None):
        self.place, self.age = 0.0, 0
        return np.zeros(1), {}

    def step(self, action):
        self.place, self.age = self.place + self.pace, self.age + 1
        return np.array([self.place]), 1.0, False, self.age >= 30, {}


def drifters(wrap):
    return [lambda pace=pace: wrap(Drifter(pace)) for pace in (0.05, 0.08, 0.001)]


@pytest.mark.parametrize("monitor", [Monitor, gym.wrappers.RecordEpisodeStatistics])
def test_a_monitor_logs_an_episode_that_the_shield_cut_short(monitor):
    env, length, ends = ss.SafeShieldWrapper(monitor(Drifter()), limits=box(1), seed=0), 0, 0
    env.reset()
    for _ in range(60):
        *_, truncated, info = env.step([0.0])
        length += 1
        assert (truncated, "episode" in info) == (info["shield_truncated"],) * 2
        if truncated:
            assert (info["episode"]["l"], info["episode"]["r"]) == (length, length)
            length, ends = 0, ends + 1
            env.reset()
    assert ends > 3


@pytest.mark.parametrize("kind", ["Monitor", "VecMonitor", pytest.param("workers", marks=pytest.mark.slow)])
def test_stable_baselines_logs_them_too(kind):
    makers = drifters(Monitor if kind != "VecMonitor" else lambda env: env)
    inner = SubprocVecEnv(makers, "fork") if kind == "workers" else DummyVecEnv(makers)
    with closing(ss.VecSafeShield(VecMonitor(inner) if kind == "VecMonitor" else inner, limits=box(1), seed=0)) as env:
        env.reset()
        lengths, cuts = np.zeros(3), []
        for _ in range(35):
            observations, _, dones, infos = env.step(np.zeros((3, 1)))
            lengths += 1
            for row in np.flatnonzero(dones):
                assert (infos[row]["episode"]["l"], infos[row]["episode"]["r"]) == (lengths[row],) * 2
                assert (observations[row], infos[row]["terminal_observation"] > 0) == (0, True)
                lengths[row] = 0
                cuts.append(infos[row]["shield_truncated"])
    assert (sum(cuts) > 3, cuts.count(False)) == (True, 1)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.DISABLED])
@pytest.mark.parametrize("kind", ["each", "all", pytest.param("workers", marks=pytest.mark.slow)])
def test_gymnasiums_vector_envs_log_them_and_hide_no_step(kind, mode):
    makers = drifters(gym.wrappers.RecordEpisodeStatistics if kind != "all" else lambda env: env)
    inner = (
        AsyncVectorEnv(makers, autoreset_mode=mode, context="fork")
        if kind == "workers"
        else SyncVectorEnv(makers, autoreset_mode=mode)
    )
    inner = gym.wrappers.vector.RecordEpisodeStatistics(inner) if kind == "all" else inner
    with closing(ss.SafeShieldVectorWrapper(inner, limits=box(1), seed=0)) as env:
        env.reset()
        lengths, steps, cuts, resetting = np.zeros(3), 0, 0, np.zeros(3, bool)
        for _ in range(35):
            observations, rewards, _, truncated, info = env.step(np.zeros((3, 1)))
            assert (rewards.tolist(), observations[resetting].any()) == ((~resetting).tolist(), False)
            lengths, steps, cuts = lengths + rewards, steps + rewards.sum(), cuts + info["shield_truncated"].sum()
            if truncated.any():
                assert info["_episode"].tolist() == truncated.tolist()
                assert info["episode"]["l"][truncated].tolist() == lengths[truncated].tolist()
                lengths[truncated] = 0
            resetting = truncated & (mode is AutoresetMode.NEXT_STEP)
            if truncated.any() and mode is AutoresetMode.DISABLED:
                env.reset(options={"reset_mask": truncated})
        assert (env.risk_report().steps, cuts > 3) == (steps, True)


def test_collect_lets_a_monitor_log_its_early_resets():
    monitor = Monitor(Drifter(), allow_early_resets=False)
    data = ss.collect(monitor, 100, seed=0, safe_set=box(1))
    assert monitor.get_episode_lengths() == np.diff(np.flatnonzero(data.starts)).tolist() != []


def test_a_declared_autoreset_mode_beats_a_device():
    class OnDevice(gym.vector.VectorEnv):
        device, metadata = "cpu", {"autoreset_mode": AutoresetMode.NEXT_STEP}

        def __init__(self, inner):
            vars(self).update(
                {name: value for name, value in vars(inner).items() if name.endswith(("space", "num_envs"))}
            )
            self.reset, self.step = inner.reset, inner.step

    tanks = [Tank("runaway", row, ends_outside=True) for row in range(3)]
    env = ss.SafeShieldVectorWrapper(
        OnDevice(SyncVectorEnv([lambda tank=tank: tank for tank in tanks])), model_shield("polytope")
    )
    env.reset()
    for _ in range(60):
        env.step(np.ones((3, 1)))
    verdicts = [verdict for tank in tanks for verdict in tank.verdicts]
    assert (env.risk_report().steps, env.risk_report().violations) == (len(verdicts), verdicts.count("out"))


@pytest.mark.parametrize("attribute", ["single_action_space", "action_space"])
def test_a_wrapper_can_bound_the_actions_of_a_batched_env(attribute):
    inner = Tensors([Tank(seed=row) for row in range(COUNT)], final_obs=True)
    inner.single_action_space = gym.spaces.Box(-np.inf, np.inf, (1,))
    with pytest.raises(ValueError, match="needs bounded actions"):
        ss.SafeShieldVectorWrapper(inner, limits="terminated")
    setattr(
        bounded := gym.Wrapper(inner), attribute, gym.spaces.Box(-0.5, 0.5, (COUNT, 1)[attribute != "action_space" :])
    )
    env = ss.SafeShieldVectorWrapper(bounded, limits="terminated", seed=0)
    env.reset()
    assert env.step(torch.full((COUNT, 1), 9.0))[4]["shield_action"].abs().max() <= 0.5


class IsaacForSB3(VecEnv):
    """Its `unwrapped` is the raw env, and its terminal observation is already that of the next episode."""

    close = get_attr = set_attr = env_method = env_is_wrapped = lambda *_, **__: [None]

    def __init__(self, raw):
        self.raw = raw
        super().__init__(COUNT, Tank.observation_space, Tank.action_space)
        del self.reset_infos

    unwrapped = property(lambda self: self.raw)

    def reset(self):
        return self.raw.reset()[0]["policy"].numpy()

    def step_async(self, actions):
        self.actions = torch.tensor(actions)

    def step_wait(self):
        seen, rewards, terminated, truncated, _ = self.raw.step(self.actions)
        seen, dones = seen["policy"].numpy(), (terminated | truncated).numpy()
        return (
            seen,
            rewards.numpy(),
            dones,
            [{"terminal_observation": row if done else None} for row, done in zip(seen, dones, strict=True)],
        )


def test_isaacs_env_for_stable_baselines_runs_and_its_last_steps_are_unjudged():
    tanks = [Tank("runaway", row, ends_outside=True) for row in range(COUNT)]
    env = ss.VecSafeShield(IsaacForSB3(Tensors(tanks, final_obs=False)), model_shield("polytope"))
    env.reset()
    ended = sum(env.step(np.ones((COUNT, 1)))[2].sum() for _ in range(40))
    assert env.risk_report().unjudged_steps == ended > 0


@pytest.mark.parametrize("limits", [box(1, 1), "cost"], ids=["polytope", "cost"])
@pytest.mark.parametrize(
    "wrong",
    [
        {"on_alarm": "rase"},
        {"memory": -5},
        {"refit_every": "x"},
        {"mode": "nearest"},
        {"penalty": -1},
        {"risk": 2},
        {"seed": -1},
        {"state": [5]},
        {"shield": 3},
    ],
    ids=str,
)
def test_every_wrong_argument_is_refused_when_the_wrapper_is_made(wrong, limits):
    with pytest.raises((ValueError, TypeError), match=next(iter(wrong))):
        ss.SafeShieldWrapper(make(DI)[0], limits=limits, **wrong)


@pytest.mark.parametrize("wrapper", [ss.SafeShieldWrapper, ss.SafeShieldVectorWrapper, ss.VecSafeShield])
def test_a_pettingzoo_env_is_sent_to_what_can_serve_it(wrapper):
    with pytest.raises(TypeError, match=r"PettingZoo.*ShieldLoop"):
        wrapper(type("ParallelEnv", (), {"possible_agents": ["a", "b"]})(), limits="cost")


def test_an_off_policy_agent_is_told_that_its_first_proposals_are_ignored():
    env = ss.SafeShieldWrapper(Tank(), limits=box(1), seed=0)
    with pytest.warns(ss.ShieldWarning, match="replay buffer"):
        sb3.SAC("MlpPolicy", env, buffer_size=10, learning_starts=10).learn(3)
    assert env.step([1.0])[4]["shield_exploring"]


def test_a_pause_in_learning_does_not_end_the_search_for_a_proof():
    env = ss.SafeShieldWrapper(Tank(length=50), limits=box(1), seed=0)
    env.reset()
    for step in range(2400):
        env.learning = step != 400
        if env.step([1.0])[3]:
            env.reset()
    assert env.shield.certificate.grade == "proved"


def test_the_steps_of_a_failed_search_are_kept_for_the_critic():
    env = ss.SafeShieldWrapper(tank := Tank(length=50), limits=box(1), seed=0)
    env.reset()
    for step in range(110):
        tank.fault = "dead sensor" if step == 100 else "none"
        if (result := env.step([1.0]))[3]:
            env.reset()
    assert (result[4]["shield_exploring"], len(env.transitions()) >= 100) == (False, True)


@pytest.mark.slow
def test_a_shield_whose_risk_is_over_the_ceiling_is_kept_only_with_a_warning(monkeypatch):
    from safe_shield.supervision.task import model_search

    monkeypatch.setattr(model_search, "_ATTEMPTS", (400,))
    env = ss.SafeShieldWrapper(Tank(length=50, curved=True), limits=box(1), seed=0)
    env.reset()
    with pytest.warns(ss.ShieldWarning, match="above the ceiling of 0.001"):  # noqa: PT031
        for _ in range(750):
            if env.step([1.0])[3]:
                env.reset()
    assert env.shield.certificate.risk > 0.001
