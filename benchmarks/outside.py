"""Envs from other projects, each with the limits that a user might give it, and an agent that pushes against them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

import safe_shield as ss

_ANY = np.inf


@dataclass(frozen=True)
class Outside:
    """`high` bounds each entry of the state, and `low` is its mirror image unless it is given."""

    make: Callable[[], gym.Env[Any, Any]]
    high: tuple[float, ...]
    low: tuple[float, ...] | None = None
    state: Any = None

    @property
    def safe_set(self) -> ss.Polytope:
        return ss.Polytope.box(self.low or np.negative(self.high), self.high)

    def push(self, shield: ss.Shield, steps: int, seed: int = 0, **settings: Any) -> tuple[dict[str, Any], ss.Shield]:
        """Hold corners, or pump along a limited state, for so many steps of episodes that start covered."""
        env = ss.SafeShieldWrapper(self.make(), shield, state=self.state, **settings)
        rng, (low, high), (bottom, top) = (
            np.random.default_rng(seed),
            self.safe_set.bounds(),
            shield.action_set.bounds(),
        )
        limited, pick = np.flatnonzero(np.isfinite(high - low)), self.state or np.asarray
        middle, half = (low[limited] + high[limited]) / 2, (high[limited] - low[limited]) / 2
        counts, reach, ended = dict.fromkeys(("steps", "violations", "changed", "uncertified", "starts"), 0), 0.0, True
        episodes = 0
        while counts["steps"] < steps and episodes < 300 * (counts["starts"] + 1):
            if ended:
                observation, info = env.reset(seed=int(rng.integers(2**31)))
                episodes, counts["starts"], left = episodes + 1, counts["starts"] + info["shield_certified"], 0
                if not info["shield_certified"]:
                    continue
            if left == 0:
                left, corner = int(rng.integers(10, 150)), rng.random(len(top)) < 0.5
                along, pumps = rng.integers(len(limited)), rng.random() < 0.5
            flipped = pumps and pick(observation)[limited[along]] < middle[along]
            observation, _, terminated, truncated, info = env.step(np.where(corner ^ flipped, top, bottom))
            shares = np.abs(pick(observation)[limited] - middle) / half
            ended, left, reach = terminated or truncated, left - 1, max(reach, shares.max())
            for name, hit in (("steps", 1), ("violations", shares.max() > 1), ("changed", info["shield_intervened"])):
                counts[name] += int(hit)
            counts["uncertified"] += not info["shield_certified"]
        return counts | {
            "starts": counts["starts"] / episodes,
            "reach": reach,
            "alarm": env.risk_report().alarm,
        }, env.shield


def _process(model: str, steps: int, time: float, start: list[float], actions: Any, goal: str, scales: Any) -> Any:
    from pcgym import make_env

    spaces = {
        name: dict(zip(("low", "high"), np.array(ends, np.float32), strict=True))
        for name, ends in (("a_space", actions), ("o_space", scales))
    }
    settings = {"N": steps, "tsim": time, "SP": {goal: [start[-1]] * steps}, "x0": np.array(start), "model": model}
    return make_env(settings | spaces | {"normalise_a": True, "normalise_o": False, "r_scale": {goal: 1.0}})


def _motor(name: str) -> Any:
    import gym_electric_motor as gem

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return gym.wrappers.TimeLimit(gem.make(name, visualization=(), disable_env_checker=True), 1000)


def _first(observation: Any) -> Any:
    return observation[0]


ENVS = {
    "Pendulum-v1": Outside(partial(gym.make, "Pendulum-v1"), (_ANY, _ANY, 5.0)),
    "InvertedPendulum-v5": Outside(partial(gym.make, "InvertedPendulum-v5"), (0.9, 0.2, 2.0, 3.0)),
    "InvertedDoublePendulum-v5": Outside(
        partial(gym.make, "InvertedDoublePendulum-v5"), (0.9, 0.5, 0.5, _ANY, _ANY, 4.0, 8.0, 8.0, _ANY)
    ),
    "Reacher-v5": Outside(partial(gym.make, "Reacher-v5"), (*[_ANY] * 6, 10.0, 10.0, _ANY, _ANY)),
    "pcgym reactor": Outside(
        partial(_process, "cstr", 100, 25, [0.87, 324, 0.87], [[295], [302]], "Ca", [[0.7, 300, 0.8], [1, 350, 0.9]]),
        (_ANY, 327.0, _ANY),
        (-_ANY, 319.0, -_ANY),
    ),
    "pcgym four tanks": Outside(
        partial(
            _process,
            "four_tank",
            100,
            1600,
            [0.141, 0.112, 0.15, 0.12, 0.2],
            [[1, 1], [10, 10]],
            "h3",
            [[0] * 5, [1] * 5],
        ),
        (0.25, 0.25, 0.4, 0.3, _ANY),
        (0.03, 0.03, 0.03, 0.03, -_ANY),
    ),
    "DC motor": Outside(partial(_motor, "Cont-CC-PermExDc-v0"), (_ANY, _ANY, 0.9, _ANY, _ANY), state=_first),
    "PMSM": Outside(partial(_motor, "Cont-CC-PMSM-v0"), (*[_ANY] * 5, 0.6, 0.6, *[_ANY] * 7), state=_first),
}
HOPPER = Outside(partial(gym.make, "Hopper-v5"), (_ANY, 0.2, *[_ANY] * 9), (0.7, -0.2, *[-_ANY] * 9))
