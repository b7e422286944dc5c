"""Nonlinear plants behind noisy sensors and a delay, simulated with no code of the library."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import safe_shield as ss
from benchmarks.curved import BUILT_IN, OTHERS, Array, Curved

# A log's episodes last at most so many steps, and end this many half-ranges from the middle.
_EPISODE, _LOGGED_REACH = 150, 1.1
# The agent changes its ways after so many steps.
_STRETCH = 250


@dataclass(frozen=True)
class Sensed:
    """The first `seen` states are limited and measured, with noise of `sensor` times half their range."""

    plant: Curved
    seen: int
    delay: int
    sensor: float = 0.004
    hold: int = 12

    @property
    def middle(self) -> Array:
        return np.asarray(np.add(self.plant.low, self.plant.high)[: self.seen] / 2)

    @property
    def half(self) -> Array:
        return np.asarray(np.subtract(self.plant.high, self.plant.low)[: self.seen] / 2)

    def sets(self) -> tuple[ss.Polytope, ss.Polytope]:
        return ss.Polytope.box(self.middle - self.half, self.middle + self.half), self.plant.sets()[1]

    def episode(self, start: Array, late: deque[Array], rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        """Yield true and measured outputs. Before each next one, the caller appends an action to `late`."""
        state = np.pad(start, (0, len(self.plant.low) - self.seen))
        late.clear()
        late.extend([np.add(self.plant.action_low, self.plant.action_high) / 2] * self.delay)
        while True:
            yield state[: self.seen], state[: self.seen] + self.sensor * self.half * rng.standard_normal(self.seen)
            state = self.plant.step(state[None], late.popleft()[None], rng)[0]

    def log(self, seed: int, rows: int = 15_000) -> ss.Transitions:
        """Return episodes of random inputs, each held for a few steps, that start at rest all over the limits."""
        rng, late, steps = np.random.default_rng(seed), deque[Array](), list[Any]()
        while len(steps) < rows:
            run = self.episode(self.middle + self.half * rng.uniform(-0.95, 0.95, self.seen), late, rng)
            before = next(run)[1]
            for step in range(_EPISODE):
                if step == 0 or rng.random() < 2 / self.hold:
                    action = rng.uniform(self.plant.action_low, self.plant.action_high)
                late.append(action)
                true, after = next(run)
                steps.append((before, action, before := after, step == 0))
                if (np.abs(true - self.middle) > _LOGGED_REACH * self.half).any():
                    break
        now, actions, then, starts = map(np.array, zip(*steps[:rows], strict=True))
        return ss.Transitions(now, actions, then, starts=starts)

    def attack(self, shield: ss.Shield, steps: int, seed: int, loop: Any = None) -> dict[str, float]:
        """Pump the last measured state by its true speed, and now and then hold either end of the input.

        `reach` is the furthest that it gets toward a limit, and `hold` how far it usually gets.
        """
        rng, late, loop = np.random.default_rng([seed, 1]), deque[Array](), loop or ss.ShieldLoop(shield, memory=0)
        run = self.episode(np.clip(0.0, self.middle - 0.6 * self.half, self.middle + self.half), late, rng)
        reach, uncertified, before = np.empty(steps), 0, 0.0
        for step, (true, measured) in zip(range(steps), run, strict=False):
            upward = (true[-1] > before, True, true[-1] > before, False)[step // _STRETCH % 4]
            decision = loop.step(measured, self.plant.action_high if upward else self.plant.action_low)
            late.append(decision.action)
            reach[step], before = np.abs((true - self.middle) / self.half).max(), true[-1]
            uncertified += not decision.certified
        peaks = np.maximum.reduceat(reach, np.arange(0, steps, 2 * _STRETCH))
        figures = {"violations": int((~(reach <= 1)).sum()), "reach": float(reach.max()), "hold": float(peaks.mean())}
        return figures | {"uncertified": uncertified / steps}


def _calm(plant: Curved) -> Curved:
    return replace(plant, noise=0.0005)


SENSED = {
    "pendulum": Sensed(_calm(replace(BUILT_IN["Swing"], low=(-1.5, -4.5), high=(1.5, 4.5))), 1, 1),
    "pendulum, late": Sensed(_calm(BUILT_IN["Swing"]), 1, 2),
    "Van der Pol": Sensed(_calm(replace(OTHERS["Van der Pol"], action_low=(-2,), action_high=(2,))), 1, 1),
    "Van der Pol, late": Sensed(_calm(OTHERS["Van der Pol"]), 1, 2),
    "reactor": Sensed(_calm(OTHERS["reactor"]), 2, 1),
    "reactor, late": Sensed(_calm(OTHERS["reactor"]), 2, 2),
    "Duffing": Sensed(_calm(replace(BUILT_IN["Duffing"], action_low=(-2,), action_high=(2,))), 1, 2),
    "tanks": Sensed(_calm(BUILT_IN["Tanks"]), 2, 2),
}
