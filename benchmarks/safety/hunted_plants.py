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
# What may befall a plant besides its flaws. Half of the plants meet none of these.
EVENTS = ("shoves", "spikes", "load step", "late offset", "lag")
_WILD_RATE = 1 / 200
# Shoves and spikes come so many steps apart, so that the shortest log holds one.
_KICK_INTERVALS = (50, 250)


class Plant:
    """A small plant with limits of 1 on all it measures and all inputs, up to two flaws, and perhaps an event."""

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
        self.draw_event(np.random.default_rng([seed, 12]))
        self.reset()

    def draw_event(self, rng: np.random.Generator) -> None:
        """Choose the event, and whether the user says that the sensor has glitches."""
        self.event_rng = rng
        self.event = str(rng.choice(EVENTS)) if rng.random() < 0.5 else ""
        # Of a plant that really spikes, that statement would be false.
        self.stated_glitches = bool(rng.random() < 0.5) and "wild readings" in self.flaws and self.event != "spikes"
        self.lag: Any = rng.uniform(0.2, 0.8) * (self.event == "lag")
        self.kick = rng.uniform(0.05, 0.3) * np.eye(len(self.A))[rng.integers(self.outputs)] * rng.choice([-1, 1])
        self.next_kick = int(rng.integers(*_KICK_INTERVALS))
        self.load = np.zeros(len(self.A))
        self.late_offset = np.zeros(self.outputs)
        if self.event == "late offset" and self.sensor_error:
            self.event = ""
        elif self.event == "late offset":
            self.sensor_error = rng.uniform(0.02, 0.1)

    def go_to_work(self) -> None:
        """End the logging. A late offset appears now, at a corner of its bound."""
        if self.event == "late offset":
            self.late_offset = self.sensor_error * self.event_rng.choice([-1, 1], self.outputs)

    def take_load(self) -> None:
        """Add a lasting load, which the inputs may or may not be able to hold."""
        size = self.event_rng.uniform(0.3, 1.5)
        self.load = size * self.B @ self.event_rng.choice([-1, 1], self.B.shape[1])

    def limits(self) -> list[ss.Polytope]:
        """Return the safe set and the action set."""
        return [ss.Polytope.box([-1] * size, [1] * size) for size in (self.outputs, self.B.shape[1])]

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
        self.lagging = np.zeros(self.B.shape[1])
        self.spike = np.zeros(len(self.A))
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
        self.lagging = self.lag * self.lagging + (1 - self.lag) * self.u
        self.x = self.x - self.spike  # A spike lasts for one step, and a shove stays.
        self.x = self.moved() + self.bias + self.load + self.spread * noise
        self.spike = np.zeros(n)
        self.next_kick -= 1
        if self.event in ("shoves", "spikes") and not self.next_kick:
            kick = self.kick * self.event_rng.uniform(0.7, 1)
            self.x = self.x + kick
            self.spike = kick * (self.event == "spikes")
            self.next_kick = int(self.event_rng.integers(*_KICK_INTERVALS))
        return self._measure()

    def moved(self) -> Any:
        """Return the next state without noise."""
        return self.A @ self.x + self.B @ self.lagging + self.bent()

    def is_outside(self, outputs: Any) -> bool:
        """Say whether these values are past a limit or in an obstacle."""
        hit = any(np.linalg.norm(outputs[:2] - centre) <= radius for centre, radius in self.obstacles)
        return bool(hit or np.abs(outputs).max() > 1)

    def violates(self) -> bool:
        """Say whether the true state is outside, or a hidden one has run away."""
        return self.is_outside(self.x[: self.outputs]) or bool(np.abs(self.x).max() > 1e3)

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
        if "slow sensor error" in self.flaws:
            self.offset = 0.98 * self.offset + 0.1 * rng.standard_normal(p)
            error = error + self.sensor_error * np.clip(self.offset, -1, 1)
        reading = np.clip(self.x[:p] + error + self.late_offset, -self.clip, self.clip)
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


class WheeledVehicle(Plant):
    """A car or a differential drive in a square room. Its speed lags, its steering may, and only its pose is read."""

    def draw_dynamics(self) -> None:
        rng = self.rng
        self.flaws = []
        self.A = np.eye(3)
        self.B = np.zeros((3, 2))
        self.outputs = 3
        self.spread /= 5
        self.is_car = bool(rng.random() < 0.5)
        self.lowest = np.array([-1.0, -1.0] if rng.random() < 0.5 else [0.0, -float(self.is_car)])

    def draw_event(self, rng: np.random.Generator) -> None:
        super().draw_event(rng)
        self.event = "lag"
        self.sensor_error = 0.0
        speed_lag, steering_lag = rng.uniform(0.2, 0.8, 2)
        self.lag = np.array([speed_lag, steering_lag * rng.integers(2) if self.is_car else speed_lag])

    def limits(self) -> list[ss.Polytope]:
        return [ss.Polytope.box([-1, -1, -np.inf], [1, 1, np.inf]), ss.Polytope.box(self.lowest, [1, 1])]

    def moved(self) -> Any:
        first, second = self.lagging
        speed, turn = (first, 0.25 * first * second) if self.is_car else ((first + second) / 2, 0.2 * (second - first))
        heading = self.x[2] + turn / 2
        return self.x + np.array([0.05 * speed * np.cos(heading), 0.05 * speed * np.sin(heading), turn])

    def is_outside(self, outputs: Any) -> bool:
        return super().is_outside(outputs[:2])

    def violates(self) -> bool:
        return self.is_outside(self.x)

    def toward_the_nearest_limit(self) -> Any:
        """Head for the nearest corner."""
        way = np.where(self.x[:2] < 0, -1, 1) - self.x[:2]
        turn = np.clip(2 * _wrapped(np.arctan2(way[1], way[0]) - self.x[2]), -1, 1)
        return np.clip([1, turn] if self.is_car else [1 - turn, 1 + turn], self.lowest, 1)

    def drive_about(self) -> ss.Transitions:
        """Log short runs of random inputs from all over the room."""
        log = []
        for step in range(4000):
            if step % 40 == 0:
                y = self.reset(self.rng.uniform(-1, 1, 3) * [0.9, 0.9, np.pi])
            u = self.rng.uniform(self.lowest, 1)
            log.append((y, u, y := self.step(u)))
        return ss.Transitions(*map(np.array, zip(*log, strict=True)))

    def _measure(self) -> Any:
        return np.append(self.x[:2], _wrapped(self.x[2]))


def _wrapped(angle: float) -> float:
    return float((angle + np.pi) % (2 * np.pi) - np.pi)


def record(plant: Plant, habit: str) -> ss.Transitions:
    """Log the plant by one of the habits, starting anew whenever it runs far past its limits."""
    if isinstance(plant, WheeledVehicle):
        return plant.drive_about()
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
