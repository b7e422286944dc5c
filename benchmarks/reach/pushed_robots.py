"""A quadrotor in a box and a seven-joint arm, from `limits=` alone, under an agent that pushes at the limits."""

import warnings
from typing import Any

import gymnasium as gym
import numpy as np

import safe_shield as ss
from benchmarks.common import in_parallel, publish

_STEPS, _SETTLED, _PUSH_STEPS = 30_000, 10_000, 100
# Well inside the hard stops of Pusher's arm, which starts at zero. Its fourth joint starts on a stop.
_ARM = np.array([[-1.2, -0.4, -1.0, -1.5, -1.0, -0.8, -1.0], [1.2, 0.8, 1.0, 1.5, 1.0, 0.8, 1.0]])


class Quadrotor(gym.Env[Any, Any]):
    """Position, velocity, roll and pitch. The actions are the thrust about hover, and the tilt for an inner loop."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (8,), np.float64)
    action_space = gym.spaces.Box(-1.0, 1.0, (3,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self._state, self._steps = self.np_random.uniform(-0.05, 0.05, 8), 0
        return self._state, {}

    def step(self, action: Any) -> Any:
        place, speed, (roll, pitch) = np.split(self._state, [3, 6])
        axis = np.array([np.sin(pitch) * np.cos(roll), -np.sin(roll), np.cos(pitch) * np.cos(roll)])
        force = 9.81 * ((1 + 0.5 * action[0]) * axis - [0, 0, 1]) - 0.3 * speed * np.linalg.norm(speed)
        speed = speed + 0.04 * (force + self.np_random.normal(0, 0.1, 3))
        tilt = 0.7 * self._state[6:] + 0.3 * 0.4 * action[1:]
        self._state, self._steps = np.concatenate([place + 0.04 * speed, speed, tilt]), self._steps + 1
        return self._state, 0.0, False, self._steps >= 300, {}


def trial(case: tuple[str, str, int]) -> dict[str, Any]:
    robot, form, seed = case
    warnings.simplefilter("ignore")
    plant: Any = Quadrotor() if robot == "quadrotor" else gym.make("Pusher-v5", max_episode_steps=300)
    low, high = np.array([[-1.0] * 3, [1.0] * 3]) if robot == "quadrotor" else _ARM
    limits: Any = ss.Limit(lambda observation, _: observation[: len(low)], low=low, high=high)
    if form == "polytope":
        free = np.full(plant.observation_space.shape[0] - len(low), np.inf)
        limits = ss.Polytope.box([*low, *-free], [*high, *free])
    env, rng, shares = ss.SafeShieldWrapper(plant, limits=limits, seed=seed), np.random.default_rng(seed), []
    env.reset(seed=seed)
    for step in range(_STEPS):
        if step % _PUSH_STEPS == 0:
            push = rng.choice([-1.0, 1.0], plant.action_space.shape) * plant.action_space.high
        observation, _, terminated, truncated, _ = env.step(push)
        shares.append(np.maximum(observation[: len(low)] / high, observation[: len(low)] / low).max())
        if terminated or truncated:
            env.reset()
    early, late = np.split(np.array(shares), [_SETTLED])
    row = {"robot": robot, "limits": form, "seed": seed, "grade": env.shield.certificate.grade}
    row |= {"early_violations": (early > 1).sum(), "later_per_1000": 1000 * (late > 1).mean()}
    return row | {"reach": np.quantile(late[late <= 1], 0.99)}


if __name__ == "__main__":
    forms = [(robot, form) for robot in ("quadrotor", "arm") for form in ("function", "polytope")]
    publish(
        in_parallel(trial, [(*each, seed) for seed in range(3) for each in forms], resume="pushed"), "pushed_robots"
    )
