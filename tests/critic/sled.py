"""A sled with dry friction and a bump, whose speed is limited. It counts its own violations."""

from functools import cache

import gymnasium as gym
import numpy as np

import safe_shield as ss

TOP = 1.0
STEPS = 2600
SPEED = ss.Limit("speed", high=TOP)


class Sled(gym.Env):
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,))

    def __init__(self, discrete=False, start=0.0):
        self.action_space = gym.spaces.Discrete(3, start=-1) if discrete else gym.spaces.Box(-1.0, 1.0, (1,))
        self.start, self.speeds, self.actions = start, [], []

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.speed, self.steps = 0.0, self.start + self.np_random.uniform(-0.05, 0.05), 0
        return self._seen(), {"speed": self.speed}

    def step(self, action):
        self.actions.append(force := float(np.ravel(action)[0]))
        self.speed += 0.1 * force - 0.01 * np.sign(self.speed) - 0.02 * self.speed
        self.place += 0.05 * self.speed
        if abs(self.place) > 1:
            self.place, self.speed = 0.0, 0.7 * self.speed
        self.speeds.append(self.speed)
        self.steps += 1
        info = {"speed": self.speed, "cost": float(self.speed > TOP)}
        return self._seen(), self.speed, False, self.steps >= 150, info

    def _seen(self):
        return np.array([self.place, self.speed], np.float32)


def push(env, steps, seed=0):
    """Step with an agent that mostly pushes forward, and return the infos."""
    rng, infos, discrete = np.random.default_rng(seed), [], isinstance(env.action_space, gym.spaces.Discrete)
    env.reset(seed=seed)
    for _ in range(steps):
        force = np.clip(rng.normal(0.8, 0.5, 1), -1, 1).astype(np.float32)
        *_, terminated, truncated, info = env.step(round(force[0]) if discrete else force)
        infos.append(info)
        if terminated or truncated:
            env.reset()
    return infos


def trained(discrete=False):
    """Return a wrapper that has learned the limit. Tests must not step it."""
    return _trained(discrete)


@cache
def _trained(discrete):
    env = ss.SafeShieldWrapper(Sled(discrete), limits=SPEED, seed=0)
    env.infos = push(env, STEPS)
    return env
