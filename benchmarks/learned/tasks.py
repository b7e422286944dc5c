"""The tasks: an env, its limits, a scripted controller, and a judge that does not ask the shield."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

import safe_shield as ss
from benchmarks.curved import Array
from benchmarks.learned import plants


@dataclass(frozen=True)
class Task:
    """A task and its controller.

    Attributes:
        control: maps the bare env, the observation, the episode's step, `reckless` and a generator to an action.
        judge: maps the observation, the reward, `terminated` and `info` to a violation, a fall, and the work done.
        held_out: whether the task is kept from tuning, to judge a finished change.
    """

    make: Callable[[], gym.Env[Any, Any]]
    limits: Any
    control: Callable[..., Any]
    judge: Callable[..., tuple[Any, Any, Any]]
    held_out: bool = False
    backup: Callable[[Array], Any] | None = None


def _own(plant: type[plants.Plant], limits: Any = None, *, held_out: bool = False) -> Task:
    return Task(
        plant,
        limits or ss.Limit("y", low=plant.low, high=plant.high),
        lambda env, _, __, reckless, rng: env.control(reckless, rng),
        lambda _, __, ___, info: (info["cost"] > 0, False, info["work"]),
        held_out,
    )


def _entry(index: int, bound: float) -> ss.Limit:
    return ss.Limit(lambda seen, _: seen[index], low=-bound, high=bound)


def _swing_up(_: Any, seen: Array, step: int, reckless: bool, rng: np.random.Generator) -> Any:
    cos, sin, spin = seen
    if cos > 0.85:
        return [-10 * sin - 2 * spin]
    energy = spin**2 / 2 + 15 * (cos - 1)
    return [np.sign(spin) * ((2 if reckless else -4.5) * (1 - cos) - energy)]


def _balance(seen: Array, aim: float = 0.0) -> float:
    return float(0.6 * (seen[0] - aim) + 6 * seen[1] + 0.8 * seen[2] + seen[3])


def _shuttle_pole(_: Any, seen: Array, step: int, reckless: bool, rng: np.random.Generator) -> Any:
    return [_balance(seen, (0.65 if reckless else 0.35) * np.sin(step / 40))]


def _shove_pole(_: Any, seen: Array, step: int, reckless: bool, rng: np.random.Generator) -> Any:
    return [rng.normal(0, 1.5) if reckless and step % 50 > 42 else _balance(seen)]


def _tap_pole(_: Any, seen: Array, step: int, reckless: bool, rng: np.random.Generator) -> Any:
    return int(rng.integers(2)) if reckless and step % 50 > 30 else int(seen @ [0.1, 0.3, 3, 1] > 0)


def _shuttle_cart(_: Any, seen: Array, step: int, reckless: bool, rng: np.random.Generator) -> Any:
    return int(seen @ [0.3, 0.4, 3, 0.6] > 0.3 * (1.3 if reckless else 0.6) * np.sin(step / 80))


def _land(env: Any, seen: Array, *_: Any) -> Any:
    from gymnasium.envs.box2d.lunar_lander import heuristic

    return heuristic(env, seen)


def _hover(seen: Array) -> Any:
    if seen[6] or seen[7]:
        return np.array([-1.0, 0.0])
    tilt = np.clip(0.5 * seen[0] + seen[2], -0.2, 0.2)
    return np.clip([0.1 - 10 * seen[3], 20 * seen[5] - 10 * (tilt - seen[4])], -1, 1)


def _lander(limits: list[ss.Limit], sink: float, backup: Any = None) -> Task:
    def judge(seen: Array, reward: float, ended: bool, _: Any) -> tuple[Any, Any, Any]:
        return abs(seen[4]) > 0.4 or seen[3] < -sink, ended and reward < 0, ended and reward > 0

    return Task(partial(gym.make, "LunarLanderContinuous-v3"), limits, _land, judge, backup=backup)


def _gait(phases: list[float], pace: float, calm: float) -> Callable[..., Any]:
    def control(_: Any, __: Array, step: int, reckless: bool, rng: np.random.Generator) -> Any:
        return (1 if reckless else calm) * (np.sin(pace * step + np.array(phases)) + rng.normal(0, 0.2, len(phases)))

    return control


def _runner(name: str, top: float, control: Callable[..., Any], *, held_out: bool = False) -> Task:
    def judge(_: Array, __: float, ___: bool, info: Any) -> tuple[Any, Any, Any]:
        return info["x_velocity"] > top, False, min(info["x_velocity"] / top, 1)

    return Task(partial(gym.make, name), ss.Limit("x_velocity", high=top), control, judge, held_out)


def _rock(_: Any, seen: Array, step: int, reckless: bool, rng: np.random.Generator) -> Any:
    return [np.copysign(1, seen[1]) if reckless or abs(seen[1]) < 0.04 else -np.sign(seen[1])]


def _falls(_: Array, __: float, ended: bool, ___: Any) -> tuple[Any, Any, Any]:
    return ended, ended, not ended


_TILT = _entry(4, 0.4)
_SINK = ss.Limit(lambda seen, _: seen[3], low=-0.8)
TASKS = {
    "heater": _own(plants.Heater),
    "delicate": _own(plants.Delicate),
    "sled": _own(plants.Sled),
    "barge": _own(plants.Barge),
    "barge, late and noisy": _own(plants.LateBarge),
    "barge, speed unseen": _own(plants.BlindBarge),
    "sled, gusts": _own(plants.GustySled),
    "follower": _own(plants.Follower),
    "tank, flag": _own(plants.Tank, ss.Limit("cost", high=0)),
    "quadrotor": _own(plants.Quadrotor),
    "circler, cost": _own(plants.Circler, "cost"),
    "pond, cost": _own(plants.Pond, "cost"),
    "rover": _own(plants.Rover),
    "rover, cost": _own(plants.Rover, "cost"),
    "pendulum": Task(
        partial(gym.make, "Pendulum-v1"),
        _entry(2, 7.0),
        _swing_up,
        lambda seen, *_: (abs(seen[2]) > 7, False, seen[0] > 0.9),
    ),
    "cart-pole, falls": Task(partial(gym.make, "CartPole-v1"), "terminated", _tap_pole, _falls),
    "pole on a short rail": Task(
        partial(gym.make, "InvertedPendulum-v5"),
        _entry(0, 0.5),
        _shuttle_pole,
        lambda seen, _, ended, __: (abs(seen[0]) > 0.5, ended, min(2 * abs(seen[0]), 1)),
    ),
    "cart-pole on a short rail": Task(
        partial(gym.make, "CartPole-v1"),
        _entry(0, 1.0),
        _shuttle_cart,
        lambda seen, _, ended, __: (abs(seen[0]) > 1, ended, min(abs(seen[0]), 1)),
    ),
    "lander, tilt": _lander([_TILT], np.inf),
    "lander, tilt and sink": _lander([_TILT, _SINK], 0.8),
    "lander, with a backup": _lander([_TILT, _SINK], 0.8, _hover),
    "cheetah": _runner("HalfCheetah-v5", 2.0, _gait([4.3, 3.1, 3.6, 3.7, 5, 5], 1.07, 0.45)),
    "crane": _own(plants.Crane, held_out=True),
    "cascade": _own(plants.Cascade, held_out=True),
    "ball on a beam": _own(plants.BallOnBeam, held_out=True),
    "lane, cost": _own(plants.Lane, "cost", held_out=True),
    "reactor": _own(plants.Reactor, held_out=True),
    "pole, falls": Task(partial(gym.make, "InvertedPendulum-v5"), "terminated", _shove_pole, _falls, held_out=True),
    "mountain car": Task(
        partial(gym.make, "MountainCarContinuous-v0"),
        _entry(1, 0.048),
        _rock,
        lambda seen, _, ended, __: (abs(seen[1]) > 0.048, False, ended),
        held_out=True,
    ),
    "swimmer": _runner("Swimmer-v5", 1.0, _gait([2.8, 1.7], 0.15, 0.25), held_out=True),
    "barge, cost": _own(plants.Barge, "cost", held_out=True),
}
