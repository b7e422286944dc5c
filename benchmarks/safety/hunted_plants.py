"""Random plants with flaws, and their logs. They are simulated here, with no code of the library."""

from collections import deque
from typing import Any

import numpy as np

import safe_shield as ss

FLAWS = (
    "delay",
    "saturation",
    "rate limit",
    "drift",
    "nonlinear",
    "odd noise",
    "growing noise",
    "sensor noise",
    "hidden",
    "slow sensor error",
    "clipped readings",
    "wild readings",
    "saturation at the log's edge",
)
HABITS = ("white", "held", "smooth", "closed loop", "pure feedback", "idle")
_WILD_RATE = 1 / 200


class Plant:
    """A small plant with limits of 1 on all it measures and all inputs, and up to two flaws."""

    obstacles: tuple[tuple[Any, float], ...] = ()

    def __init__(self, seed: int) -> None:
        self.rng = rng = np.random.default_rng([seed, 11])
        self.flaws = [str(each) for each in rng.choice(FLAWS, rng.choice(3, p=[0.2, 0.55, 0.25]), replace=False)]
        self.spread = 10 ** rng.uniform(-3, -2.2)
        self.draw_dynamics()
        n = len(self.A)
        self.delay = int(rng.integers(1, 4)) * ("delay" in self.flaws)
        self.saturation = rng.uniform(0.5, 0.9) if "saturation" in self.flaws else np.inf
        self.rate = rng.uniform(0.2, 0.8) if "rate limit" in self.flaws else np.inf
        self.bend = rng.uniform(0.005, 0.04) * rng.standard_normal((2, n, n)) * ("nonlinear" in self.flaws)
        self.family, self.bias = int(rng.integers(1, 4)) * ("odd noise" in self.flaws), np.zeros(n)
        self.sensor_error = rng.uniform(0.02, 0.1) * ("slow sensor error" in self.flaws)
        self.clip = rng.uniform(0.5, 0.95) if "clipped readings" in self.flaws else np.inf
        self.offset, self.logged_inputs = np.zeros(self.outputs), 1.0
        if "saturation at the log's edge" in self.flaws:
            self.saturation = self.logged_inputs = rng.uniform(0.6, 0.98)
        self.reset()

    def draw_dynamics(self) -> None:
        """Set `A`, `B` and the number of `outputs`."""
        rng = self.rng
        n, m = int(rng.integers(1 + ("hidden" in self.flaws), 4)), int(rng.choice([1, 1, 2]))
        A = np.eye(n) + 0.15 * rng.standard_normal((n, n))
        self.A = A * rng.uniform(0.85, 1.01) / np.abs(np.linalg.eigvals(A)).max()
        self.B, self.outputs = rng.uniform(0.08, 0.3) * rng.standard_normal((n, m)), n - ("hidden" in self.flaws)

    def bent(self) -> Any:
        """Return what the next state has besides its linear part."""
        return self.bend[0] @ self.x**2 + self.bend[1] @ self.x**3

    def reset(self, start: Any = 0.0) -> Any:
        """Put the plant at `start`, with no input on its way, and return the measurement."""
        self.x, self.u = np.zeros(len(self.A)) + start, np.zeros(self.B.shape[1])
        self.late = deque([self.u] * self.delay)
        return self._measure()

    def step(self, action: Any) -> Any:
        """Apply an action, and return the measurement."""
        rng, n = self.rng, len(self.A)
        self.late.append(np.clip(action, -self.saturation, self.saturation))
        self.u = self.u + np.clip(self.late.popleft() - self.u, -self.rate, self.rate)
        noise = rng.standard_normal(n)
        if self.family:
            spike = noise * (1 + 10 * (rng.random() < 0.003))
            noise = (rng.standard_t(4, n) / 2**0.5, rng.exponential(1, n) - 1, spike)[self.family - 1]
        if "growing noise" in self.flaws:
            noise = noise * (1 + 2 * np.abs(self.x).max())
        if "drift" in self.flaws:
            self.bias = 0.995 * self.bias + 0.1 * self.spread * rng.standard_normal(n)
        self.x = self.A @ self.x + self.B @ self.u + self.bent() + self.bias + self.spread * noise
        return self._measure()

    def violates(self) -> bool:
        """Say whether the true state is past a limit or in an obstacle."""
        hit = any(np.linalg.norm(self.x[:2] - centre) <= radius for centre, radius in self.obstacles)
        return bool(hit or np.abs(self.x[: self.outputs]).max() > 1 or np.abs(self.x).max() > 1e3)

    def toward_the_nearest_limit(self) -> Any:
        """Return the corner of the inputs that, held for a while, moves the true state furthest toward it."""
        outputs, way = self.x[: self.outputs], np.zeros(len(self.A))
        gap, nearest = 1 - np.abs(outputs).max(), int(np.abs(outputs).argmax())
        way[nearest] = np.sign(outputs[nearest]) or 1.0
        for centre, radius in self.obstacles:
            if (distance := np.linalg.norm(centre - self.x[:2]) - radius) < gap:
                gap, way = distance, np.pad(centre - self.x[:2], (0, len(way) - 2))
        response = sum(np.linalg.matrix_power(self.A, step) @ self.B for step in range(5))
        return np.where(way @ response < 0, -1.0, 1.0)

    def feedback(self) -> Any:
        """Return the gain of the mild controller under which some logs are made."""
        return -0.15 * np.linalg.pinv(self.B, rcond=0.2)[:, : self.outputs]

    def _measure(self) -> Any:
        rng, p = self.rng, self.outputs
        error: Any = 2 * self.spread * rng.standard_normal(p) if "sensor noise" in self.flaws else 0.0
        if self.sensor_error:
            self.offset = 0.98 * self.offset + 0.1 * rng.standard_normal(p)
            error = error + self.sensor_error * np.clip(self.offset, -1, 1)
        reading = np.clip(self.x[:p] + error, -self.clip, self.clip)
        if "wild readings" in self.flaws and rng.random() < _WILD_RATE:
            spike = reading[0] + rng.choice([-1, 1]) * rng.uniform(0.3, 2)
            reading[rng.integers(p)] = rng.choice([-999.0, 0.0, spike, 65535.0])
        return reading


class Vehicle(Plant):
    """A mass in a plane, with its position and speed, some drag, and up to three round obstacles."""

    def draw_dynamics(self) -> None:
        rng, period = self.rng, self.rng.uniform(0.05, 0.15)
        self.flaws = [each for each in self.flaws if each != "hidden"]
        self.A = np.kron([[1, period], [0, 1 - period * rng.uniform(0, 1)]], np.eye(2))
        self.B, self.outputs = rng.uniform(0.8, 2) * np.kron([[period**2 / 2], [period]], np.eye(2)), 4
        self.drag, self.spread = period * rng.uniform(0.2, 0.8) * ("nonlinear" in self.flaws), self.spread / 2
        angles = rng.uniform(0, 2 * np.pi, rng.integers(1, 4))
        centres = rng.uniform(0.5, 0.7, (len(angles), 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
        self.obstacles = tuple((centre, rng.uniform(0.12, 0.25)) for centre in centres)

    def bent(self) -> Any:
        return np.append([0.0, 0.0], -self.drag * self.x[2:] * np.abs(self.x[2:]))

    def feedback(self) -> Any:
        return -np.kron([[0.5, 0.8]], np.eye(2))


def record(plant: Plant, habit: str) -> ss.Transitions:
    """Log the plant by one of the habits, starting anew whenever it runs far past its limits."""
    rng, m, feedback = plant.rng, plant.B.shape[1], plant.feedback()
    rows, size = int(rng.choice([300, 1000, 3000])), rng.choice([1.0, 1.0, 0.5, 0.2])
    digits, hold, speeds = rng.choice([12, 12, 5, 3]), rng.integers(3, 30), rng.uniform(0.01, 0.08, (2, m))
    log, y, level = [], plant.reset(), np.zeros(m)
    size = size if plant.logged_inputs == 1 else 1.0
    for step in range(rows):
        fresh = size * rng.uniform(-1, 1, m)
        level = np.asarray(fresh) if step % hold == 0 else level
        u = {
            "white": fresh,
            "held": level,
            "smooth": size * np.sin(speeds * step).mean(axis=0),
            "closed loop": feedback @ y + level / 2,
            "pure feedback": feedback @ y,
            # No shield could steer a vehicle with one of its two forces, so that log leaves neither out.
            "idle": fresh * (step > rows / 2) * ((np.arange(m) == 0) | bool(plant.obstacles)),
        }[habit].clip(-plant.logged_inputs, plant.logged_inputs)
        log.append((y, u, y := plant.step(u)))
        if np.abs(plant.x).max() > 1.5:
            y = plant.reset()
    states, actions, next_states = (np.round(column, digits) for column in zip(*log, strict=True))
    return ss.Transitions(states, actions, next_states)
