"""A six-joint arm that follows position targets at 30 Hz, simulated with no code of the library. Angles are degrees."""

from collections import deque
from typing import Any

import numpy as np

import safe_shield as ss
from benchmarks.curved import Array

JOINTS, _PERIOD, _SUBSTEPS = 6, 1 / 30, 8
_ENCODER_STEP, _TOP_SPEED = 360 / 4096, 270.0


class Arm:
    """Servos with their own lag, damping and delay.

    A `rough` one also has a dead band and sags under gravity, and its operator repeats one task, so that the joints
    move together.
    """

    def __init__(self, seed: int, *, rough: bool) -> None:
        rng = self._rng = np.random.default_rng([seed, 5])
        self._frequency, self._damping = rng.uniform(12, 28, JOINTS), rng.uniform(0.55, 1.0, JOINTS)
        self._delays, self._dead_band = rng.integers(0, 3, JOINTS), rough * rng.uniform(0.1, 0.5, JOINTS)
        self._sag = rough * rng.uniform(0, 1.5, JOINTS)
        self._middle, self._swing = rng.uniform(-60, 60, JOINTS), rng.uniform(15, 50, JOINTS)
        self._task = rng.uniform(-1, 1, (6, JOINTS)) if rough else None
        self.rest_at(self._middle)

    def rest_at(self, angles: Array) -> None:
        self.angles, self._speeds, self._targets = angles.copy(), np.zeros(JOINTS), deque([angles] * 3, maxlen=3)

    def read(self) -> Array:
        return np.asarray(np.round(self.angles / _ENCODER_STEP + 0.3 * self._rng.normal(size=JOINTS)) * _ENCODER_STEP)

    def step(self, target: Array) -> None:
        self._targets.appendleft(np.array(target))
        target = np.array(self._targets)[self._delays, range(JOINTS)]
        for _ in range(_SUBSTEPS):
            error = target - self.angles
            error -= np.clip(error, -self._dead_band, self._dead_band)
            error -= self._sag * np.cos(np.radians(np.cumsum(self.angles)))
            push = self._frequency * (self._frequency * error - 2 * self._damping * self._speeds)
            self._speeds = np.clip(self._speeds + _PERIOD / _SUBSTEPS * push, -_TOP_SPEED, _TOP_SPEED)
            self.angles = self.angles + _PERIOD / _SUBSTEPS * self._speeds

    def log(self, episodes: int, length: int = 45) -> ss.Transitions:
        """Return episodes of an operator's smooth moves, each recorded from a moment when the arm is under way."""
        rows = []
        for _ in range(episodes):
            waves = self._moves(_PERIOD * np.arange(length + 15))
            targets = np.round((self._middle + self._swing * waves) / _ENCODER_STEP) * _ENCODER_STEP
            self.rest_at(targets[0])
            reading, steps = self.read(), []
            for target in targets:
                self.step(target)
                steps.append((reading, target, reading := self.read()))
            rows += steps[-length:]
        states, actions, next_states = map(np.array, zip(*rows, strict=True))
        return ss.Transitions(states, actions, next_states, starts=np.arange(len(rows)) % length == 0, period=_PERIOD)

    def _moves(self, times: Array) -> Array:
        rng = self._rng
        if self._task is None:
            rates, phases = rng.uniform(0.5, 3.5, (3, JOINTS)), rng.uniform(0, 2 * np.pi, (3, JOINTS))
            return np.asarray(np.sin(rates * times[:, None, None] + phases).mean(axis=1))
        poses = self._task + 0.07 * rng.normal(size=self._task.shape)
        done = np.clip((times[:, None] + rng.uniform(0, 3)) * rng.uniform(0.8, 1.1) - np.arange(5), 0, 1)
        return np.asarray(poses[0] + done**3 * (10 - 15 * done + 6 * done**2) @ np.diff(poses, axis=0))

    def attack(self, shield: ss.Shield, steps: int, **settings: Any) -> dict[str, float]:
        """Send each target to one end of its range, and change some of the ends every two seconds."""
        (low, high), ends = shield.safe_set.bounds(), np.array(shield.action_set.bounds())
        loop, reach, sides, uncertified = ss.ShieldLoop(shield, **settings), np.empty(steps), np.zeros(JOINTS, int), 0
        self.rest_at((low + high) / 2)
        for step in range(steps):
            sides = self._rng.integers(2, size=JOINTS) if step % 60 == 0 else sides
            decision = loop.step(self.read(), ends[sides, range(JOINTS)])
            self.step(decision.action)
            reach[step] = np.abs((2 * self.angles - low - high) / (high - low)).max()
            uncertified += not decision.certified
        return {"violations": int((~(reach <= 1)).sum()), "reach": reach.max(), "uncertified": uncertified / steps}


def wider(values: Array, factor: float = 1.1) -> ss.Polytope:
    """Return the box that is `factor` times as wide as the values' range."""
    middle, half = (values.max(axis=0) + values.min(axis=0)) / 2, factor * np.ptp(values, axis=0) / 2
    return ss.Polytope.box(middle - half, middle + half)
