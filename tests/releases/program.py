"""A user's program that runs under any release. It stores what it can in a folder, with what it should lead to."""

import json
import sys
import warnings
from pathlib import Path

import cloudpickle
import gymnasium as gym
import numpy as np

import safe_shield as ss

ENV = "SafeShield/DoubleIntegrator-v0"
LIMITS, ACTIONS = ss.Polytope.box([-1, -1], [1, 1]), ss.Polytope.box([-1], [1])
TIMING = {
    "delay": lambda env: gym.wrappers.DelayObservation(env, 1),
    "sticky": lambda env: gym.wrappers.StickyAction(env, 0.02),
}


def calm_plant():
    return gym.make(ENV, A=[[0.6, 0], [0.2, 0.5]], B=[[0.02], [0.01]], noise_std=0.02, start_low=0, start_high=0)


def pendulum(x, u):
    return x + 0.1 * np.array([x[1], u[0] - 0.6 * np.sin(x[0]) - 0.2 * x[1]])


def log(step, noise, sensor=None):
    rng, rows = np.random.default_rng(0), []
    for index in range(2000):
        if index % 20 == 0:
            x = y = rng.uniform(-0.7, 0.7, 2)
        u = rng.uniform(-1, 1, 1)
        x = step(x, u) + noise * rng.standard_normal(2)
        rows.append((y, u, y := x + (sensor(rng) if sensor else 0.0)))
    return ss.Transitions(*map(np.array, zip(*rows, strict=True)))


def stateless_calls(data):
    """Filter hostile proposals on the pendulum, and say how the answers agree with each other."""
    shield, rng = ss.learn_shield(data, LIMITS, ACTIONS), np.random.default_rng(1)
    x, exits, changed = shield.equilibrium, 0, 0
    for step in range(400):
        if not shield.certified_set.contains(x):
            exits, x = exits + 1, shield.equilibrium
        low, high = shield.allowed_actions(x).bounds()
        inner = low + rng.uniform(0.1, 0.9) * (high - low)
        changed += not np.array_equal(shield.filter(x, inner), inner)
        x = pendulum(x, shield.filter(x, np.array([1.0 if step // 40 % 2 else -1.0])))
    return {"exits": exits, "changed": changed, "volume": shield.certified_set.volume(), "gain": shield.gain.shape}


def go_on(thing, steps=25):
    """Push a wrapper or a loop from where it is, and return its actions and counts."""
    if isinstance(thing, ss.ShieldLoop):
        x, actions = np.array(thing.last_state), []
        for _ in range(steps):
            actions.append(float(thing.step(x, [1.0]).action[0]))
            x = np.array([[1, 0.1], [0, 1]]) @ x + np.array([0.005, 0.1]) * actions[-1]
        thing.last_state = x.tolist()
    elif isinstance(thing, gym.Env):
        actions = [thing.step(np.float32([1]))[4]["shield_action"].item() for _ in range(steps)]
    else:
        infos = [thing.step(np.ones((2, 1), np.float32))[-1] for _ in range(steps)]
        actions = [(each if isinstance(each, dict) else each[0])["shield_action"].flat[0].item() for each in infos]
    report = thing.risk_report()
    is_critic = getattr(thing.shield.certificate, "method", "") == "critic"
    remembered = 0 if is_critic else len(thing.transitions())
    return {"actions": actions, "counts": [report.steps, report.interventions, remembered]}


def running_things(shield):
    from stable_baselines3.common.env_util import make_vec_env

    things = {
        "wrapper": ss.SafeShieldWrapper(gym.make(ENV), shield, mode="project", penalty=0.25, state=[0, 1]),
        "vector": ss.SafeShieldVectorWrapper(gym.make_vec(ENV, 2, vectorization_mode="sync"), shield),
        "sb3": ss.VecSafeShield(make_vec_env(ENV, 2, seed=0), shield),
        "loop": ss.ShieldLoop(shield),
    }
    if hasattr(ss, "Ball"):
        noisy = gym.make("SafeShield/NoisyIntegrator-v0")
        plan = ss.learn_shield(ss.collect(noisy, 3000, seed=0), LIMITS, noisy.action_space, method="plan")
        things["plan"], things["moved"] = (ss.SafeShieldWrapper(gym.make(noisy.spec), plan) for _ in range(2))
        curved = ss.learn_shield(log(pendulum, 0.001), LIMITS, ACTIONS, method="plan")
        swing = gym.make(ENV, A=[[1, 0.1], [-0.06, 0.98]], B=[[0], [0.1]], noise_std=0.0005)
        things["nonlinear"] = ss.SafeShieldWrapper(swing, curved)
    if hasattr(ss, "Limit"):
        things["gentle"] = ss.SafeShieldWrapper(gym.make(ENV), limits=LIMITS, seed=0)
        things["critic"] = ss.SafeShieldWrapper(gym.make(ENV), limits=[LIMITS, "terminated"], seed=0)
        things["critic"].reset(seed=0)
        for _ in range(300):
            if any(things["critic"].step(np.float32([0.5]))[2:4]):
                things["critic"].reset()
        things["frozen"] = ss.SafeShieldVectorWrapper(
            gym.make_vec(ENV, 2, vectorization_mode="sync"), things["critic"].shield
        )
        things["critic loop"] = ss.ShieldLoop(things["critic"].shield)
    for name, thing in things.items():
        thing.last_state = [0.0, 0.0]
        thing.reset(**({} if name in ("sb3", "loop", "critic loop") else {"seed": 0}))
        go_on(thing, 3)
    if "moved" in things:
        things["moved"].set_limits(ss.Polytope.box([-1, -1], [0.6, 1]))
    return things


def main(folder):
    warnings.simplefilter("ignore")
    data = ss.collect(gym.make(ENV), 1000, seed=0)
    shield, expected = ss.learn_shield(data, LIMITS, gym.make(ENV).action_space), {}
    for name, thing in running_things(shield).items():
        (folder / f"{name}.pickle").write_bytes(cloudpickle.dumps(thing))
        expected[name] = go_on(thing)
        if name == "wrapper":
            (folder / "spec.json").write_text(thing.spec.to_json())
            values = data, thing.risk_report(), shield, shield.certificate, thing.refit(), ss.Gaussian(0.1), LIMITS
            (folder / "values.pickle").write_bytes(cloudpickle.dumps(values))
        thing.shield.save(folder / f"{name}.json")
    for name, wrap in TIMING.items():
        (late := ss.collect(wrap(calm_plant()), 4000, seed=0)).save(folder / f"{name}.npz")
        ss.learn_shield(late, LIMITS, ACTIONS).save(folder / f"{name}.json")
    if not hasattr(ss, "Ball"):
        expected["pendulum"] = stateless_calls(log(pendulum, 0.001))
        expected["spiky"] = stateless_calls(log(pendulum, 0.002, lambda rng: 0.002 * rng.standard_t(3, 2)))
    (folder / "expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
