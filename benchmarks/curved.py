"""Nonlinear plants, simulated with no code of the library: their logs, their viable states, and hostile agents."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates

import safe_shield as ss

Array = np.ndarray[Any, Any]


@dataclass(frozen=True)
class Curved:
    """`rates(x, u)` takes and gives one row per state, with a column for each copy of the plant."""

    rates: Callable[[Array, Array], Any]
    dt: float
    low: tuple[float, ...]
    high: tuple[float, ...]
    action_low: tuple[float, ...]
    action_high: tuple[float, ...]
    noise: float = 0.001

    def sets(self) -> tuple[ss.Polytope, ss.Polytope]:
        return ss.Polytope.box(self.low, self.high), ss.Polytope.box(self.action_low, self.action_high)

    def step(self, states: Array, actions: Array, rng: np.random.Generator | None = None) -> Array:
        x, u, h = states.T, actions.T, self.dt
        a = np.array(self.rates(x, u))
        b = np.array(self.rates(x + h / 2 * a, u))
        c = np.array(self.rates(x + h / 2 * b, u))
        after = (x + h / 6 * (a + 2 * b + 2 * c + np.array(self.rates(x + h * c, u)))).T
        size = self.noise * np.subtract(self.high, self.low) / 2
        return np.asarray(after if rng is None else after + size * rng.standard_normal(after.shape))

    def inside(self, states: Array) -> Array:
        return np.asarray(((states >= self.low) & (states <= self.high)).all(axis=-1))

    def spread(self, count: int, rng: np.random.Generator) -> Array:
        return rng.uniform(self.low, self.high, (count, len(self.low)))

    def log(self, seed: int, rows: int = 5000, length: int = 10) -> ss.Transitions:
        """Return short runs of random inputs from all over the limits. A run ends once it has left them."""
        rng, steps = np.random.default_rng(seed), []
        states, going = self.spread(rows, rng), np.ones(rows, bool)
        for step in range(length):
            actions = rng.uniform(self.action_low, self.action_high, (rows, len(self.action_low)))
            after = self.step(states, actions, rng)
            steps.append((states, actions, after, np.full(rows, step == 0), going))
            states, going = np.clip(after, self.low, self.high), going & self.inside(after)
        *columns, kept = (np.swapaxes(each, 0, 1) for each in zip(*steps, strict=True))
        now, actions, then, starts = (column[kept][:rows] for column in columns)
        return ss.Transitions(now, actions, then, starts=starts)

    def viable(self, states: Array) -> Array:
        """Say from which states some inputs keep the limits forever, without noise, by value iteration on a grid."""
        n, side = len(self.low), {1: 2001, 2: 301, 3: 61, 4: 23}[len(self.low)]
        low, span = np.array(self.low), np.subtract(self.high, self.low)

        def places(points: Array) -> Array:
            return np.asarray(((points - low) / span + 0.05).T / 1.1 * (side - 1))

        shares = np.stack(np.meshgrid(*[np.linspace(-0.05, 1.05, side)] * n, indexing="ij"), axis=-1).reshape(-1, n)
        room, levels = np.minimum(shares, 1 - shares).min(axis=1), np.linspace(self.action_low, self.action_high, 3)
        moves = [
            places(self.step(low + span * shares, np.tile(action, (len(shares), 1))))
            for action in itertools.product(*levels.T)
        ]
        value = room
        for _ in range(400):
            ahead = [map_coordinates(value.reshape([side] * n), move, order=1, cval=-0.05) for move in moves]
            value, before = np.minimum(room, np.max(ahead, axis=0)), value
            if np.abs(value - before)[value > -0.02].max(initial=0.0) < 1e-5:
                break
        return np.asarray(map_coordinates(value.reshape([side] * n), places(states), order=1) >= 0)

    def attack(self, shield: ss.Shield, runs: int, steps: int, seed: int) -> dict[str, float]:
        """From covered starts: pump along a state, hold a corner, act at random, or send NaN."""
        rng = np.random.default_rng([seed, 1])
        starts = self.spread(40 * runs, rng)
        states = starts[np.flatnonzero(shield.covers(starts[: 3 * runs]))][:runs]
        states = states if len(states) == runs else starts[shield.covers(starts)][:runs]
        loops, (low, high) = [ss.ShieldLoop(shield, memory=0) for _ in states], (self.action_low, self.action_high)
        kinds, along = rng.integers(8, size=(len(states), 1)), rng.integers(len(self.low), size=len(states))
        broken, uncertified, corners = np.zeros(len(states), bool), 0, np.zeros((len(states), len(low)), bool)
        before = states
        for step in range(steps):
            corners = np.where((rng.random(kinds.shape) < 0.02) | (step == 0), rng.random(corners.shape) < 0.5, corners)
            middle = np.add(self.low, self.high) / 2
            pumped = np.where(kinds % 2, states - before, states - middle)[np.arange(len(states)), along, None] > 0
            wanted = np.where(np.where(kinds < 4, pumped ^ (kinds == 3), corners), high, low)
            wanted = np.where(kinds == 6, rng.uniform(low, high, wanted.shape), wanted)
            wanted = np.where((kinds == 7) & (step % 40 > 30), np.nan, wanted)
            decisions = [loop.step(*each) for loop, *each in zip(loops, states, wanted, strict=True)]
            uncertified += sum(not decision.certified for decision in decisions)
            before, states = states, self.step(states, np.array([decision.action for decision in decisions]), rng)
            broken |= ~self.inside(states)
        return {"runs": len(states), "broken_runs": int(broken.sum()), "uncertified": uncertified / len(states) / steps}


def _tanks(x: Array, u: Array) -> Any:
    flows = 0.14 * np.sqrt(1962 * np.maximum(x, 0))
    return (3.3 * u[0] - flows[0]) / 28, (flows[0] - flows[1]) / 28


def _cart_pole(x: Array, u: Array) -> Any:
    sine, cosine = np.sin(x[2]), np.cos(x[2])
    push = (u[0] + 0.05 * x[3] ** 2 * sine) / 1.1
    turn = (9.8 * sine - cosine * push) / (0.5 * (4 / 3 - 0.1 * cosine**2 / 1.1))
    return x[1], push - 0.05 * turn * cosine / 1.1, x[3], turn


def _reactor(x: Array, u: Array) -> Any:
    burn = 0.072 * (1 - x[0]) * np.exp(x[1] / (1 + x[1] / 20))
    return burn - x[0], 8 * burn - 1.3 * x[1] + 0.3 * u[0]


def _arm(x: Array, u: Array) -> Any:
    cross, swing = 0.5 + 0.4 * np.cos(x[1]), 0.4 * np.sin(x[1])
    first, second = u[0] + swing * x[3] * (2 * x[2] + x[3]) - 0.2 * x[2], u[1] - swing * x[2] ** 2 - 0.2 * x[3]
    size = 0.5 * (1 + 2 * cross) - cross**2
    return x[2], x[3], (0.5 * first - cross * second) / size, ((1 + 2 * cross) * second - cross * first) / size


def _even(rates: Callable[[Array, Array], Any], dt: float, high: tuple[float, ...], *force: float) -> Curved:
    return Curved(rates, dt, tuple(-end for end in high), high, tuple(-end for end in force), force)


BUILT_IN = {
    "Swing": _even(lambda x, u: (x[1], -9.81 * np.sin(x[0]) - 0.2 * x[1] + u[0]), 0.05, (2, 4.5), 3),
    "Duffing": _even(lambda x, u: (x[1], x[0] - x[0] ** 3 - 0.2 * x[1] + u[0]), 0.05, (1.8, 2), 1),
    "Tanks": Curved(_tanks, 2.0, (1, 1), (25, 12), (0,), (10,)),
}
OTHERS = {
    "Van der Pol": _even(lambda x, u: (x[1], (1 - x[0] ** 2) * x[1] - x[0] + u[0]), 0.05, (1.8, 2.2), 1),
    "upright pendulum": _even(lambda x, u: (x[1], 9.81 * np.sin(x[0]) + u[0]), 0.04, (1.2, 3), 7),
    "dry friction": _even(
        lambda x, u: (x[1], u[0] - 0.4 * np.tanh(20 * x[1]) - 0.3 * x[1] * abs(x[1])), 0.05, (1, 1.5), 1
    ),
    "soft actuator": _even(lambda x, u: (x[1], np.tanh(2 * u[0]) * (1 + 0.4 * x[0])), 0.08, (1, 1), 1),
    "reactor": Curved(_reactor, 0.05, (0, 0), (0.9, 3.5), (-6,), (6,)),
    "predator and prey": Curved(
        lambda x, u: (x[0] * (1 - x[1]), x[1] * (x[0] - 1 + u[0])), 0.08, (0.3, 0.3), (2.5, 2.5), (-0.5,), (0.5,)
    ),
    "pendulum with a lag": _even(
        lambda x, u: (x[1], -9.81 * np.sin(x[0]) + x[2], 5 * (u[0] - x[2])), 0.05, (2, 4.5, 3.5), 3
    ),
    "cart and pole": _even(_cart_pole, 0.03, (1.5, 2.5, 0.6, 3), 12),
    "two-link arm": _even(_arm, 0.04, (1.5, 1.5, 2, 2), 4, 2),
}
