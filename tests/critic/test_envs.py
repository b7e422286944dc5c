"""`limits=` on every kind of env and agent, and on bad input."""

import json
from contextlib import closing

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import safe_shield as ss
from safe_shield.cli.main import main
from tests.critic.sled import SPEED, Sled, push
from tests.support import DI, make

pytestmark = pytest.mark.filterwarnings("ignore::safe_shield.ShieldWarning")
# Starts reach past this limit, so there are violations to count.
TIGHT = 0.02
LIMITS = [
    ss.Limit("speed", high=TIGHT),
    ss.Limit(lambda observation, _: observation[1], high=TIGHT),
    [ss.Limit(lambda _, info: [info["speed"], 0.0], high=[TIGHT, 1.0]), "cost", "terminated"],
]


def over(sleds):
    return sum(int((np.array(sled.speeds) > TIGHT).sum()) for sled in sleds)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("limits", LIMITS, ids=["key", "function", "list"])
def test_a_vector_env_counts_the_true_violations_across_resets(mode, limits):
    inner = SyncVectorEnv([Sled] * 2, autoreset_mode=mode)
    env = ss.SafeShieldVectorWrapper(inner, limits=limits, seed=0)
    env.reset(seed=0)
    for step in range(160):
        env.learning = step < 40
        env.step(np.ones((2, 1), np.float32))
    assert env.risk_report().violations == over(inner.envs) > 0
    assert env.risk_report().steps == sum(len(sled.speeds) for sled in inner.envs)


@pytest.mark.parametrize("name", ["PPO", "SAC", "TD3", "DQN"])
def test_stable_baselines_trains_inside_it(name):
    def sled():
        if name != "DQN":
            return Sled(start=0.1)
        return gym.wrappers.TransformAction(Sled(True, 0.1), lambda action: action - 1, gym.spaces.Discrete(3))

    inner = DummyVecEnv([sled] * 2)
    env = ss.VecSafeShield(inner, limits=LIMITS[0], seed=0)
    settings = {"n_steps": 32, "batch_size": 64} if name == "PPO" else {"learning_starts": 300, "buffer_size": 500}
    getattr(sb3, name)("MlpPolicy", VecNormalize(env), seed=0, **settings).learn(320, callback=ss.ShieldCallback())
    assert env.risk_report().violations == over(each.unwrapped for each in inner.envs) > 0
    assert env.shield.certificate.samples > 200


class Batched(gym.Env):
    """Tensors in and out, a dictionary of observations, and resets in the same step with no last observation."""

    num_envs, device = 8, "cpu"
    single_action_space = gym.spaces.Box(-1.0, 1.0, (1,))
    single_observation_space = gym.spaces.Dict(policy=Sled.observation_space)

    def __init__(self):
        self.sleds = [Sled() for _ in range(self.num_envs)]

    def reset(self, *, seed=None, options=None):
        seen = [sled.reset(seed=row)[0] for row, sled in enumerate(self.sleds)]
        return {"policy": torch.tensor(np.array(seen))}, {}

    def step(self, actions):
        assert isinstance(actions, torch.Tensor)
        steps = [sled.step(action.numpy()) for sled, action in zip(self.sleds, actions, strict=True)]
        seen = [sled.reset()[0] if step[3] else step[0] for sled, step in zip(self.sleds, steps, strict=True)]
        rest = [torch.tensor([step[part] for step in steps]) for part in (1, 2, 3)]
        info = {"speed": torch.tensor([step[4]["speed"] for step in steps]), "log": {"episodes": 1}}
        return {"policy": torch.tensor(np.array(seen))}, *rest, info


def test_a_batched_env_gets_and_gives_tensors_even_in_inference_mode():
    env = ss.SafeShieldVectorWrapper(inner := Batched(), limits=LIMITS[0], seed=0)
    env.reset(seed=0)
    with torch.inference_mode():
        for step in range(155):
            env.learning = step < 20 or step > 147
            observations, *rest, info = env.step(torch.ones(8, 1))
    assert all(isinstance(each, torch.Tensor) for each in (observations["policy"], *rest, info["shield_action"]))
    assert info["log"] == {"episodes": 1}
    assert env.risk_report().violations == over(inner.sleds) > 0
    assert env.unwrapped is inner


def test_a_large_batch_does_not_end_the_warm_up_at_once(monkeypatch):
    monkeypatch.setattr(Batched, "num_envs", 1000)
    env = ss.SafeShieldVectorWrapper(Batched(), limits=LIMITS[0], seed=0)
    env.reset(seed=0)
    for _ in range(8):
        env.step(torch.ones(1000, 1))
    assert 0 < env.shield.certificate.samples <= 8 * 16


@pytest.mark.parametrize("kind", ["gymnasium", "sb3", "batched"])
def test_collect_takes_vector_envs_and_logs_no_step_across_a_reset(kind):
    env = {"gymnasium": SyncVectorEnv, "sb3": DummyVecEnv, "batched": lambda _: Batched()}[kind]([Sled] * 8)
    data = ss.collect(env, 1400, seed=0, state="policy" if kind == "batched" else None)
    speeds = data.states[:, 1]
    expected = speeds + 0.1 * data.actions[:, 0] - 0.01 * np.sign(speeds) - 0.02 * speeds
    assert len(data) == 1400
    assert data.starts.sum() == 16
    assert (np.isclose(data.next_states[:, 1], expected, atol=1e-5) | (data.next_states[:, 0] == 0)).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gymnasium", "sb3"])
def test_vector_envs_of_a_clean_plant_end_with_a_proof(kind):
    plants, safe_set = [lambda: make(DI)[0]] * 3, make(DI)[1].safe_set
    if kind == "sb3":
        env = ss.VecSafeShield(DummyVecEnv(plants), limits=safe_set, seed=0)
        env.seed(0)
        env.reset()
    else:
        env = ss.SafeShieldVectorWrapper(SyncVectorEnv(plants), limits=safe_set, seed=0)
        env.reset(seed=0)
    with closing(env):
        for _ in range(1700):
            env.step(np.ones((3, 1), np.float32))
    assert (env.shield.certificate.grade, env.risk_report().violations) == ("proved", 0)


def changed(**spaces):
    env = Sled()
    vars(env).update(spaces)
    return env


@pytest.mark.parametrize(
    ("env", "limits", "message"),
    [
        (Sled(), ss.Limit("velocity", high=1), r"needs info\['velocity'\].*'speed'"),
        (Sled(), ss.Limit(lambda observation: 0, high=1), r"raised TypeError.*\(observation, info\)"),
        (Sled(), ss.Limit(lambda *_: np.nan, high=1), "finite numbers"),
        (Sled(), ss.Limit("speed", high=[1, 2]), "one bound for each"),
        (Sled(), "speed", r"use Limit\('speed'"),
        (Sled(), [], "at least one limit"),
        (gym.make("Pendulum-v1"), "cost", r'needs info\["cost"\]'),
        (changed(observation_space=gym.spaces.Box(0, 255, (64, 64, 3), np.uint8)), SPEED, "[iI]mage"),
        (changed(action_space=gym.spaces.Box(-np.inf, np.inf, (1,))), SPEED, "bounded actions"),
    ],
)
def test_bad_input_names_its_cause(env, limits, message):
    with pytest.raises((ValueError, TypeError), match=message):
        push(ss.SafeShieldWrapper(env, limits=limits), 2)


def test_a_start_outside_is_warned_of():
    with pytest.warns(ss.ShieldWarning, match="starts outside"):
        ss.SafeShieldWrapper(Sled(start=2.0), limits=SPEED).reset(seed=0)


@pytest.mark.slow
def test_the_commands_take_limits(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    common = ["Hopper-v5", "--steps", "150", "--json"]
    assert main(["train", *common, "--limit", "x_velocity::0.74", "--limit", "terminated"]) == 0
    assert main(["train", *common, "--shield", "agent.shield.json"]) == 0
    assert ss.Shield.load("agent.shield.json").certificate.tally.steps == 300
    assert VecNormalize.load("agent.vecnormalize.pkl", DummyVecEnv([lambda: gym.make("Hopper-v5")])).obs_rms.count > 100
    capsys.readouterr()
    assert main(["compare", *common, "--limit", "terminated", "--lagrangian"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert list(answer["runs"]) == ["unshielded", "shielded", "Lagrangian"]
    assert answer["certificate"]["grade"] == "tracked"
    assert (tmp_path / "compare.png").exists()
    assert main(["compare", *common, "--limit", "cost", "--linear"]) == 2
    assert "--linear is for a shield from a log" in capsys.readouterr().err
