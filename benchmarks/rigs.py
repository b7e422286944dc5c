"""Ordinary rigs, simulated with no code of the library: their logs, and what a shield does to their true state."""

import warnings
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special
from scipy.linalg import expm

import safe_shield as ss


@dataclass
class Rig:
    """`x' = A x + B u + noise`, of which `C x` is limited and measured. All limits are symmetric.

    A log holds each random input, of up to `push` times the limit, for up to `hold` steps, on top of `feedback`.
    """

    A: Any
    B: Any
    C: Any
    noise: Any
    limits: Any
    inputs: Any
    sensor: Any = 0.0
    rounding: float = 0.0
    delay: int = 0
    rows: int = 10_000
    hold: int = 10
    push: float = 1.0
    feedback: Callable[[Any], Any] = field(default=lambda _: 0.0)
    settle: int = 400

    def __post_init__(self) -> None:
        for name in ("A", "B", "C", "limits", "inputs"):
            setattr(self, name, np.array(getattr(self, name), float))

    def sets(self) -> tuple[ss.Polytope, ss.Polytope]:
        """Return the safe set and the action set."""
        return ss.Polytope.box(-self.limits, self.limits), ss.Polytope.box(-self.inputs, self.inputs)

    def draws(self, steps: int, seed: int) -> tuple[Any, Any]:
        """Return the process noise and the sensor noise of a run."""
        rng, (p, n) = np.random.default_rng([seed, 7]), self.C.shape
        return self.noise * rng.standard_normal((steps, n)), self.sensor * rng.standard_normal((steps, p))

    def run(self, steps: int, seed: int, act: Callable[[int, Any], Any], start: Any = 0.0) -> tuple[Any, Any, Any]:
        """Return the true outputs, the measurements, and the actions that `act(step, measurement)` chose."""
        (p, n), (noise, sensor) = self.C.shape, self.draws(steps, seed)
        true, measured, actions = np.empty((steps, p)), np.empty((steps, p)), np.empty((steps, len(self.inputs)))
        x, late = np.zeros(n) + start, deque([0 * self.inputs] * self.delay)
        for step in range(steps):
            true[step] = y = self.C @ x
            y = y + sensor[step]
            measured[step] = np.round(y / self.rounding) * self.rounding if self.rounding else y
            actions[step] = act(step, measured[step])
            late.append(actions[step])
            x = self.A @ x + self.B @ late.popleft() + noise[step]
        return true, measured, actions

    def log(self, seed: int, rows: int | None = None) -> ss.Transitions:
        """Return one unbroken log."""
        rows, rng = rows or self.rows, np.random.default_rng(seed)
        levels = self.push * self.inputs * rng.uniform(-1, 1, (rows + 1, len(self.inputs)))
        pushes = np.repeat(levels, rng.integers(1, self.hold + 1, rows + 1), axis=0) if self.hold < 50 else None
        if pushes is None:
            pushes = levels[np.cumsum(rng.random(rows + 1) < 2 / self.hold)]
        _, y, u = self.run(
            rows + 1, seed, lambda t, y: np.clip(pushes[t] + self.feedback(y), -self.inputs, self.inputs)
        )
        return ss.Transitions(y[:-1], u[:-1], y[1:])

    def attack(self, shield: ss.Shield, steps: int, seed: int, wild: float = 0.0, loop: Any = None) -> dict[str, float]:
        """Push one way, then the other, then at random, then with NaN, again and again, and judge by the true state.

        A share `wild` of the readings is an error code.
        """
        loop, rng, flags = loop or ss.ShieldLoop(shield), np.random.default_rng(seed), np.empty(steps, bool)
        phases = np.arange(steps) // self.settle % 4
        random = np.repeat(rng.uniform(-1.5, 1.5, (steps, len(self.inputs))), 3, axis=0)[:steps]
        proposals = self.inputs * np.where(phases[:, None] == 2, random, np.array([1, -1, 0, np.nan])[phases, None])

        def act(step: int, measurement: Any) -> Any:
            if wild and rng.random() < wild:
                measurement, entry = measurement.copy(), rng.integers(len(measurement))
                measurement[entry] = rng.choice([-999.0, 65535.0])
            decision = loop.step(measurement, proposals[step])
            flags[step] = decision.certified
            return decision.action

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ss.ShieldWarning)
            true, _, actions = self.run(steps, seed + 1000, act)
        late = np.arange(steps) % self.settle >= 0.75 * self.settle
        held = [
            (sign * true[late & (phases == phase), 0]).mean() / self.limits[0] for phase, sign in enumerate((1, -1))
        ]
        pushing = (late & (phases < 2))[1:]
        # Averaging over each step's own noise gives the chance of a violation even where none happened.
        expected = true[1:] - self.draws(steps, seed + 1000)[0][:-1] @ self.C.T
        spread = np.linalg.norm(self.C * self.noise, axis=1)
        chances = special.ndtr((np.abs(expected) - self.limits) / spread).sum(axis=1)
        return {
            "risk": float(np.minimum(chances, 1.0).mean()),
            "violations": int(
                (np.abs(true) > self.limits).any(axis=1).sum() + (~(np.abs(actions) <= self.inputs)).sum()
            ),
            "hold": float(min(held)),
            "chatter": float(np.abs(np.diff(actions / self.inputs, axis=0))[pushing].mean() / 2),
            "uncertified": int((~flags).sum()),
            "alarm": loop.risk_report().alarm,
        }


def sampled(A: Any, B: Any, period: float) -> tuple[Any, Any]:
    """Return a continuous-time plant under a zero-order hold."""
    n, m = np.shape(B)
    both = expm(np.pad(np.hstack([A, B]), ((0, m), (0, 0))) * period)
    return both[:n, :n], both[:n, n:]


def _integrator(C: Any, feedback: Callable[[Any], Any], **settings: Any) -> Rig:
    plant = [[1, 0.1], [0, 1]], [[0.005], [0.1]]
    return Rig(*plant, C, np.array([0.001, 0.004]), [1] * len(C), [1], feedback=feedback, push=0.5, **settings)


def _differencing() -> Callable[[Any], Any]:
    """A mild PD controller on the position alone."""
    past: deque[float] = deque([0.0] * 3, maxlen=3)

    def feedback(y: Any) -> float:
        speed = (y[0] - past[0]) / 0.3
        past.append(y[0])
        return float(-0.6 * y[0] - 0.9 * speed)

    return feedback


def _mild(y: Any) -> Any:
    return -0.6 * y[0] - 0.9 * y[1]


_HEATER = sampled([[-1 / 140, 0], [1 / 20, -1 / 20]], [[0.6 / 140], [0]], 1.0)
RIGS: dict[str, Callable[[], Rig]] = {
    "NoisyIntegrator": lambda: _integrator(np.eye(2), _mild, sensor=0.01),
    "Encoder": lambda: _integrator([[1, 0]], _differencing(), sensor=0.01),
    "DelayedIntegrator": lambda: _integrator(np.eye(2), _mild, delay=3),
    "Heater": lambda: Rig(*_HEATER, [[0, 1]], np.array([0.01, 0.003]), [15], [50], 0.05, 0.3, hold=60, settle=1000),
    "FastTank": lambda: Rig(
        *sampled([[-0.5]], [[1.0]], 0.001), [[1]], 0.0001, [1], [1], 0.002, rows=60_000, hold=400, settle=5000
    ),
}


def random_rig(seed: int) -> Rig:
    """Draw a rig of the same kinds: lags, a resonance or an integrator, with some of noise, rounding and delay."""
    rng = np.random.default_rng([seed, 3])
    slow, kind = 10 ** rng.uniform(0.7, 2.3), rng.integers(4)
    fast, gain = slow * rng.uniform(0.05, 0.6), rng.uniform(1.3, 3)
    A, B = [
        ([[-1 / slow, 0], [0, -1]], [[gain / slow], [0]]),
        ([[-1 / slow, 1 / slow], [0, -1 / fast]], [[0], [gain / fast]]),
        ([[0, 1], [-((3 / slow) ** 2), -6 * rng.uniform(0.1, 0.5) / slow]], [[0], [gain * (3 / slow) ** 2]]),
        ([[0, 1 / slow], [0, -1 / fast]], [[0], [1 / fast]]),
    ][kind]
    sensor = 10 ** rng.uniform(-3, -2.1)
    return Rig(
        *sampled(A, B, 1.0),
        [[1, 0]],
        np.array([1, 1 / slow if kind == 2 else 1]) * 10 ** rng.uniform(-3.5, -2.7) / np.sqrt(slow / 5),
        [1],
        [1],
        sensor=sensor,
        rounding=rng.choice([0, 0, 2, 4]) * sensor,
        delay=int(rng.choice([0, 0, 1, 3, 8]) * (slow > 15)),
        hold=int(slow / 2) + 2,
        push=0.6,
        feedback=lambda y: -0.7 * y[0] * (kind == 3),
        settle=int(12 * slow) + 200,
    )
