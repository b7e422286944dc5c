"""Whatever goes wrong, in any kind of env and with any kind of shield, the report has the plants' own counts."""

from functools import cache

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from hypothesis import given, settings
from hypothesis import strategies as st
from stable_baselines3.common.vec_env import DummyVecEnv

import safe_shield as ss
from tests.support import box, once, quiet_shield

pytestmark = pytest.mark.filterwarnings("ignore::safe_shield.ShieldWarning")
SHIELDS = ["polytope", "doubtful", "plan", "measured", "nonlinear", "frozen critic", "learning critic", "gentle start"]
ENVS = ["loop", "single", "autoreset", *AutoresetMode, "sb3", "tensors", "tensors with final_obs"]
FAULTS = ["none", "load", "shoves", "runaway", "offset", "glitches", "error codes", "dropouts", "dead sensor"]
CODE, FAULT_FROM, COUNT = -999.0, 20, 3


class Tank(gym.Env):
    """A level within -1 to 1. It is its own judge: `verdicts` has "in", "out" or "unseen" for each step's reading."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gym.spaces.Box(-1.0, 1.0, (1,))

    def __init__(self, fault="none", seed=0, length=60, curved=False, ends_outside=False):
        self.fault, self.length, self.curved, self.ends_outside = fault, length, curved, ends_outside
        self.rng, self.verdicts, self.level = np.random.default_rng(seed), [], 0.0

    def reset(self, *, seed=None, options=None):
        self.level, self.age = self.rng.uniform(-0.3, 0.3), 0
        return np.array([self.level]), {}

    def step(self, action):
        fault, rare = self.fault * (len(self.verdicts) >= FAULT_FROM), self.rng.random() < 0.05
        self.level += 0.25 * float(np.ravel(action)[0]) - 0.1 * self.level - 0.1 * self.curved * self.level**3
        self.level += 0.003 * self.rng.normal() + {"load": 0.06, "runaway": 0.7, "shoves": 0.6 * rare}.get(fault, 0)
        reading = self.level + {"offset": 0.4, "glitches": -2.5 * rare}.get(fault, 0)
        if fault == "dead sensor" or (fault == "dropouts" and rare):
            reading = np.nan
        if fault == "error codes" and rare and self.verdicts[-1] == "in":
            reading = CODE
        verdict = "unseen" if reading == CODE or np.isnan(reading) else "out" if abs(reading) > 1 else "in"
        self.verdicts.append(verdict)
        self.age += 1
        return np.array([reading]), 0.0, self.ends_outside and verdict == "out", self.age >= self.length, {}


class Tensors(gym.Env):
    """Many tanks that reset within the step, as Isaac Lab's envs do."""

    device, num_envs = "cpu", COUNT
    single_action_space = Tank.action_space
    single_observation_space = gym.spaces.Dict(policy=Tank.observation_space)

    def __init__(self, tanks, final_obs, ending_violates=False):
        self.tanks, self.final_obs = tanks, final_obs
        self.ending_violates = ending_violates

    def reset(self, *, seed=None, options=None):
        return {"policy": torch.tensor(np.array([tank.reset()[0] for tank in self.tanks]))}, {}

    def step(self, actions):
        steps = [tank.step(action.numpy()) for tank, action in zip(self.tanks, actions, strict=True)]
        last, rewards, terminated, truncated = (
            torch.tensor(np.array(each)) for each in list(zip(*steps, strict=True))[:4]
        )
        seen = last.clone()
        for row in np.flatnonzero(terminated | truncated):
            seen[row] = torch.tensor(self.tanks[row].reset()[0])
            if not self.final_obs and not (self.ending_violates and terminated[row]):
                self.tanks[row].verdicts[-1] = "unseen"
        return (
            {"policy": seen},
            rewards,
            terminated,
            truncated,
            {"final_obs": {"policy": last}} if self.final_obs else {},
        )


@once
def model_shield(kind):
    data = ss.collect(Tank(curved=kind in ("nonlinear", "doubtful"), length=25), 1500, seed=0)
    method = "polytope" if kind in ("polytope", "doubtful") else "plan"
    noise = ss.Empirical() if kind == "measured" else ss.Gaussian()
    shield = quiet_shield(data, box(1), Tank.action_space, method=method, noise=noise)
    grade = {"polytope": "proved", "plan": "proved", "doubtful": "doubtful"}.get(kind, "measured")
    assert (shield.certificate.grade, shield.certificate.is_linear) == (grade, kind != "nonlinear")
    return shield


@cache
def arguments(kind):
    if kind == "frozen critic":
        env = ss.SafeShieldWrapper(Tank(), limits=box(1), seed=0)
        env.reset()
        return {"shield": env.shield}
    if kind in ("learning critic", "gentle start"):
        return {"limits": [box(1), "terminated"] if kind == "learning critic" else box(1), "seed": 0}
    return {"shield": model_shield(kind)}


def run(kind, env_kind, tanks, steps, seed):
    """Push at random, and yield the report after each step."""
    given, rng = arguments(kind), np.random.default_rng(seed)
    pushes = np.repeat(rng.choice([-1, 1, 1, 0.3], (steps, len(tanks), 1)), 15, axis=0)[:steps].astype(np.float32)
    if env_kind == "loop":
        yield from run_loop(ss.ShieldLoop(given["shield"]), tanks[0], pushes[:, 0].astype(float))
        return
    makers = [lambda tank=tank: tank for tank in tanks]
    if env_kind in ("single", "autoreset"):
        env = ss.SafeShieldWrapper(gym.wrappers.Autoreset(tanks[0]) if env_kind == "autoreset" else tanks[0], **given)
    elif env_kind == "sb3":
        env = ss.VecSafeShield(DummyVecEnv(makers), **given)
    elif isinstance(env_kind, AutoresetMode):
        env = ss.SafeShieldVectorWrapper(SyncVectorEnv(makers, autoreset_mode=env_kind), **given)
    else:
        given = given | {"state": "policy"} if kind in SHIELDS[:5] else given
        env = ss.SafeShieldVectorWrapper(Tensors(tanks, env_kind != "tensors", kind == "learning critic"), **given)
        pushes = torch.tensor(pushes)
    env.reset()
    for push in pushes:
        result = env.step(push if len(tanks) > 1 else push[0])
        if env_kind == "single" and any(result[2:4]):
            env.reset()
        if env_kind is AutoresetMode.DISABLED and (ended := result[2] | result[3]).any():
            env.reset(options={"reset_mask": ended})
        yield env.risk_report()


def run_loop(loop, tank, pushes):
    action = loop.step(tank.reset()[0], pushes[0]).action
    for push in pushes:
        reading, _, terminated, truncated, _ = tank.step(action)
        action = loop.step(reading, push).action
        yield loop.risk_report()
        if terminated or truncated:
            loop.reset()
            action = loop.step(tank.reset()[0], push).action


def check(kind, env_kind, fault, seed, length, ends_outside, steps=130):
    count = 1 if env_kind in ("loop", "single", "autoreset") else COUNT
    curved = kind in ("nonlinear", "doubtful")
    tanks = [Tank(fault, [seed, row], length + 7 * row, curved, ends_outside) for row in range(count)]
    for report in run(kind, env_kind, tanks, steps, seed):
        verdicts = [verdict for tank in tanks for verdict in tank.verdicts]
        counts = len(verdicts), verdicts.count("out"), verdicts.count("unseen")
        assert (report.steps, report.violations, report.unjudged_steps) == counts
        assert report.alarm or all(tank.verdicts[-100:] != ["out"] * 100 for tank in tanks)
        assert report.risk_upper_bound >= sum(counts[1:]) / len(verdicts)
        assert "Certified risk" not in str(report) or (report.uncertified_steps < report.steps and not report.alarm)
    if kind in ("polytope", "plan", "measured", "nonlinear") and fault == "none":
        assert (report.alarm, report.violations) == (False, 0)
    if fault == "dead sensor" or (
        fault == "runaway" and length > 130 and not ends_outside and "shield" in arguments(kind)
    ):
        assert report.alarm
    return report


@pytest.mark.parametrize("kind", SHIELDS)
@pytest.mark.parametrize("env_kind", ENVS, ids=str)
@settings(max_examples=3)
@given(st.data())
def test_the_report_is_true_and_long_violations_fire_the_alarm(kind, env_kind, data):
    if env_kind == "loop" and "shield" not in arguments(kind):
        kind = "frozen critic"
    # The first example of each search is the simplest, so the list is turned to make that differ from case to case.
    faults = np.roll(FAULTS, SHIELDS.index(kind) + ENVS.index(env_kind)).tolist()
    draws = st.sampled_from(faults), st.integers(1, 1000), st.sampled_from([500, 40]), st.booleans()
    # After 150 steps in all, a gentle start would take seconds to design a shield.
    check(kind, env_kind, *map(data.draw, draws), steps=48 if kind == "gentle start" else 130)


@pytest.mark.parametrize("kind", SHIELDS)
def test_no_shield_lets_a_runaway_go_by(kind):
    report = check(kind, AutoresetMode.SAME_STEP, "runaway", 1, 500, False)
    assert (report.alarm, report.violations > 300) == (True, True)
    assert "ALARM" in str(report)


def test_a_critic_in_a_loop_says_that_it_sees_no_violations():
    env = ss.SafeShieldWrapper(Tank(), limits=ss.Limit(lambda level, _: level, high=1), seed=0)
    env.reset()
    *_, report = run_loop(ss.ShieldLoop(env.shield), Tank("runaway", length=500), np.ones((50, 1)))
    assert (report.unjudged_steps, report.risk_upper_bound, report.risk) == (50, 1, None)
    assert "violations are not seen" in str(report)
    assert not any(words in str(report) for words in ("0 violations", "Observed", "Certified"))


@pytest.mark.parametrize(("rate", "fires"), [(0.02, False), (0.25, True)])
def test_a_learned_shield_sounds_the_alarm_for_lasting_violations_and_not_for_a_few(rate, fires):
    class Unlucky(Tank):
        def step(self, action):
            return *super().step(action)[:4], {"cost": float(self.rng.random() < rate)}

    env = ss.SafeShieldWrapper(Unlucky(length=10**6), limits="cost", seed=0)
    env.learning = False
    env.reset()
    alarms = [env.step([0.0])[4]["shield_alarm"] for _ in range(1500)]
    assert (alarms[300], alarms[-1]) == (False, fires)


def test_steps_outside_limits_that_are_still_pending_are_violations_and_uncertified():
    shield = quiet_shield(ss.LinearModel([[1.0]], [[0.1]]), box(1), box(1), noise=ss.Gaussian(1e-8), method="plan")
    loop, x, outside = ss.ShieldLoop(shield), np.zeros(1), 0
    loop.step(x, [0.0])
    loop.set_limits(ss.Polytope.box([0.3], [1]))
    for _ in range(80):
        decision = loop.step(x, [0.0])
        x = x + 0.1 * decision.action
        outside += x[0] < 0.3
        assert x[0] >= 0.3 or not decision.certified
    report = loop.risk_report()
    assert (report.violations, report.alarm, decision.certified) == (outside, False, True)
    assert outside > 3


def test_a_long_run_of_uncertified_steps_fires_the_alarm_with_no_violation():
    shield = ss.learn_shield(ss.LinearModel([[2.0]], [[0.5]]), box(1), box(1), noise=ss.Gaussian(1e-8))
    loop = ss.ShieldLoop(shield)
    assert not shield.covers([0.5])
    for _ in range(105):  # The strongest action only just holds it there.
        loop.step([0.5], [0.0])
    assert (loop.risk_report().violations, "could be certified" in loop.risk_report().alarm_cause) == (0, True)
