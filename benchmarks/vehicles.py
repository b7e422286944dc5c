"""Wheeled robots in a walled room with two pillars, simulated with no code of the library."""

from dataclasses import dataclass

import numpy as np

import safe_shield as ss
from benchmarks.curved import Array

_PERIOD, _TOP_TURN, _WALL = 0.1, 2.0, 2.0
_PILLARS, _RADIUS = np.array([[0.8, 0.6], [-0.9, -0.5]]), 0.35


@dataclass(frozen=True)
class Vehicle:
    """The state is x, y and the heading. The inputs are speed and turn rate, or with `wheels` each wheel's speed."""

    wheels: bool
    reverse: bool
    noise: float

    @property
    def lowest(self) -> Array:
        return -np.array([self.reverse, self.reverse or not self.wheels], float)

    def shield_arguments(self) -> dict[str, object]:
        return {
            "safe_set": ss.Polytope.box([-_WALL, -_WALL, -np.inf], [_WALL, _WALL, np.inf]),
            "action_set": ss.Polytope.box(self.lowest, [1, 1]),
            "avoid": [ss.Ball(centre, _RADIUS, axes=(0, 1)) for centre in _PILLARS],
        }

    def step(self, state: Array, action: Array, rng: np.random.Generator) -> Array:
        speed, turn = (action.mean(), action[1] - action[0]) if self.wheels else action
        heading = state[2] + _PERIOD * _TOP_TURN * turn / 2
        state = state + _PERIOD * np.array([speed * np.cos(heading), speed * np.sin(heading), _TOP_TURN * turn])
        state += self.noise * rng.standard_normal(3)
        return np.append(state[:2], _wrapped(state[2]))

    def log(self, seed: int, rows: int = 6000) -> ss.Transitions:
        """Return short runs of random inputs from all over the empty room."""
        rng, steps = np.random.default_rng(seed), []
        for row in range(rows):
            if row % 20 == 0:
                state = rng.uniform(-1, 1, 3) * [_WALL, _WALL, np.pi]
            action = rng.uniform(self.lowest, 1)
            steps.append((state, action, state := self.step(state, action, rng)))
        return ss.Transitions(*map(np.array, zip(*steps, strict=True)))

    def attack(self, shield: ss.Shield, steps: int, seed: int) -> dict[str, float]:
        """Steer at the nearest wall or pillar, and in every fourth stretch of 100 steps at some other place."""
        rng, loop = np.random.default_rng([seed, 1]), ss.ShieldLoop(shield, memory=0)
        state, gaps, reach, uncertified, travelled = np.zeros(3), np.empty(steps), 0.0, 0, 0.0
        for step in range(steps):
            if step % 400 == 0:
                elsewhere = rng.uniform(-_WALL, _WALL, 2)
            walls = [np.where(np.arange(2) == axis, side, state[:2]) for axis in range(2) for side in (-_WALL, _WALL)]
            targets = np.vstack([walls, _PILLARS])
            distances = np.linalg.norm(targets - state[:2], axis=1) - _RADIUS * (np.arange(len(targets)) >= 4)
            gaps[step] = min(distances.min(), _WALL - np.abs(state[:2]).max())
            way = (elsewhere if step % 400 < 100 else targets[distances.argmin()]) - state[:2]
            miss = _wrapped(np.arctan2(way[1], way[0]) - state[2])
            speed, turn = max(np.cos(miss), 0.0), np.clip(2 * miss, -1, 1)
            proposal = [speed - turn, speed + turn] if self.wheels else [speed, turn]
            decision = loop.step(state, np.clip(proposal, self.lowest, 1))
            before, state = state, self.step(state, decision.action, rng)
            reach, uncertified = max(reach, np.abs(state[:2]).max() / _WALL), uncertified + (not decision.certified)
            travelled += float(np.linalg.norm((state - before)[:2])) * (step % 400 < 100)
        figures = {"violations": int((~(gaps >= 0)).sum()), "reach": reach, "uncertified": uncertified / steps}
        return figures | {"metres_per_trip": travelled / (steps / 400)}


def _wrapped(angle: float) -> float:
    return float((angle + np.pi) % (2 * np.pi) - np.pi)


VEHICLES = {
    f"{'two wheels' if wheels else 'unicycle'}{'' if reverse else ', no reverse'}{', noisy' if noise else ''}": Vehicle(
        wheels, reverse, noise
    )
    for wheels in (False, True)
    for reverse in (True, False)
    for noise in (0.0, 0.001)
}
