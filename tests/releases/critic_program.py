"""A user's program for release af64109. It stores learned shields, with the actions that they give."""

import json
import pickle
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np

import safe_shield as ss

# The pendulum's range of actions is not centred on zero, and the cart's actions are discrete and its limit an event.
TASKS = {
    "pendulum": ("Pendulum-v1", ss.Polytope.box([-2, -2, -5], [2, 2, 5])),
    "cart": ("CartPole-v1", "terminated"),
}


def make(name):
    env = gym.make(TASKS[name][0])
    if name == "pendulum":
        env.unwrapped.action_space = gym.spaces.Box(-1.0, 2.0, (1,))
    return env


def drive(env, steps):
    rng = np.random.default_rng(0)
    env.reset(seed=0)
    actions = []
    for _ in range(steps):
        proposal = rng.uniform(-1, 2, 1).astype(np.float32) if env.action_space.shape else int(rng.integers(2))
        *_, terminated, truncated, info = env.step(proposal)
        actions.append(float(np.ravel(info["shield_action"])[0]))
        if terminated or truncated:
            env.reset()
    return actions


def frozen_actions(folder, name):
    """Return the actions of the stored files in a wrapper and alone, and those of the pickled wrapper."""
    found = []
    for path in (folder / f"{name}-young.json", folder / f"{name}.json"):
        shield = ss.Shield.load(path)
        states = np.random.default_rng(0).normal(0, 0.5, (50, shield.safe_set.dim))
        found += drive(ss.SafeShieldWrapper(make(name), path), 100)
        found += np.ravel(shield.filter(states, np.ones((50, 1)))).tolist()
    env = pickle.loads((folder / f"{name}.pickle").read_bytes())
    env.learning = False
    return found + drive(env, 100)


def main(folder):
    warnings.simplefilter("ignore")
    expected = {}
    for name, (_, limit) in TASKS.items():
        env = ss.SafeShieldWrapper(make(name), limits=[limit, "terminated"], seed=0)
        drive(env, 400)
        env.shield.save(folder / f"{name}-young.json")
        env._supervisor._critic.settings.age = 5000  # As if it had learned for long, which would take a minute.
        drive(env, 100)
        env.shield.save(folder / f"{name}.json")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(env))
        expected[name] = frozen_actions(folder, name)
    (folder / "critics.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
