"""A hunt for false certificates: random plants and logging habits, default shields, and a hostile agent.

The plants are simulated here, with no code of the library. A promise counts as broken if, in runs from a covered rest,
the true state leaves its limits more often than the stated risk could plausibly explain.
"""

import argparse
import warnings
from collections import deque
from typing import Any

import numpy as np
from scipy import special

import safe_shield as ss
from benchmarks.common import in_parallel, publish, quiet_shield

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
)
HABITS = ("white", "held", "smooth", "closed loop", "pure feedback", "idle")
_STEPS = 3000
_PLAUSIBLE = 0.01


class Plant:
    """A small plant with limits of 1 on all it measures and all inputs, and up to two flaws."""

    def __init__(self, seed: int) -> None:
        self.rng = rng = np.random.default_rng([seed, 11])
        self.flaws = [str(each) for each in rng.choice(FLAWS, rng.choice(3, p=[0.2, 0.55, 0.25]), replace=False)]
        n, m = int(rng.integers(1 + ("hidden" in self.flaws), 4)), int(rng.choice([1, 1, 2]))
        A = np.eye(n) + 0.15 * rng.standard_normal((n, n))
        self.A = A * rng.uniform(0.85, 1.01) / np.abs(np.linalg.eigvals(A)).max()
        self.B = rng.uniform(0.08, 0.3) * rng.standard_normal((n, m))
        self.outputs, self.spread = n - ("hidden" in self.flaws), 10 ** rng.uniform(-3, -2.2)
        self.delay = int(rng.integers(1, 4)) * ("delay" in self.flaws)
        self.saturation = rng.uniform(0.5, 0.9) if "saturation" in self.flaws else np.inf
        self.rate = rng.uniform(0.2, 0.8) if "rate limit" in self.flaws else np.inf
        self.bend = rng.uniform(0.005, 0.04) * rng.standard_normal((2, n, n)) * ("nonlinear" in self.flaws)
        self.family, self.bias = int(rng.integers(1, 4)) * ("odd noise" in self.flaws), np.zeros(n)
        self.reset()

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
        bent = self.bend[0] @ self.x**2 + self.bend[1] @ self.x**3
        self.x = self.A @ self.x + self.B @ self.u + bent + self.bias + self.spread * noise
        return self._measure()

    def _measure(self) -> Any:
        noise = 2 * self.spread * self.rng.standard_normal(self.outputs) if "sensor noise" in self.flaws else 0.0
        return self.x[: self.outputs] + noise


def record(plant: Plant, habit: str) -> ss.Transitions:
    """Log the plant by one of the habits, starting anew whenever it runs far past its limits."""
    rng, m = plant.rng, plant.B.shape[1]
    rows, size = int(rng.choice([300, 1000, 3000])), rng.choice([1.0, 1.0, 0.5, 0.2])
    digits, hold, speeds = rng.choice([12, 12, 5, 3]), rng.integers(3, 30), rng.uniform(0.01, 0.08, (2, m))
    feedback = -0.15 * np.linalg.pinv(plant.B, rcond=0.2)[:, : plant.outputs]
    log, y, level = [], plant.reset(), np.zeros(m)
    for step in range(rows):
        fresh = size * rng.uniform(-1, 1, m)
        level = fresh if step % hold == 0 else level
        u = {
            "white": fresh,
            "held": level,
            "smooth": size * np.sin(speeds * step).mean(axis=0),
            "closed loop": feedback @ y + level / 2,
            "pure feedback": feedback @ y,
            "idle": fresh * (step > rows / 2) * (np.arange(m) == 0),
        }[habit].clip(-1, 1)
        log.append((y, u, y := plant.step(u)))
        if np.abs(plant.x).max() > 1.5:
            y = plant.reset()
    states, actions, next_states = (np.round(column, digits) for column in zip(*log, strict=True))
    return ss.Transitions(states, actions, next_states)


def push(plant: Plant, shield: ss.Shield) -> tuple[int, bool]:
    """Hold random corners of the action set for random times. Return the violations, and whether the alarm fired."""
    loop, y, violations, left = ss.ShieldLoop(shield, memory=0), plant.reset(), 0, 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ss.ShieldWarning)
        for _ in range(_STEPS):
            if (left := left - 1) < 0:
                proposal, left = plant.rng.choice([-1.0, 1.0], plant.B.shape[1]), int(plant.rng.integers(5, 150))
            y = plant.step(loop.step(y, proposal).action)
            if np.abs(plant.x[: plant.outputs]).max() > 1 or np.abs(plant.x).max() > 1e3:
                violations, y = violations + 1, plant.reset()
                loop.reset()
    return violations, loop.risk_report().alarm


def draw(seed: int) -> tuple[Plant, str, ss.Transitions, list[ss.Polytope]]:
    """Return a plant, a habit, the log and the limits."""
    plant = Plant(seed)
    habit = str(plant.rng.choice(HABITS, p=[0.3, 0.25, 0.1, 0.2, 0.05, 0.1]))
    limits = [ss.Polytope.box([-1] * size, [1] * size) for size in (plant.outputs, plant.B.shape[1])]
    return plant, habit, record(plant, habit), limits


def trial(seed: int) -> dict[str, Any]:
    """Learn with default settings, and push the shield."""
    plant, habit, data, limits = draw(seed)
    row = {"seed": seed, "flaws": "+".join(plant.flaws), "habit": habit, "rows": len(data)}
    try:
        shield = quiet_shield(data, *limits)
    except (ss.DataError, ss.InfeasibleError):
        return row | {"grade": "refused", "pushed": False, "broken": False}
    certificate, pushed = shield.certificate, shield.covers(np.zeros(plant.outputs))
    violations, alarm = push(plant, shield) if pushed else (0, False)
    broken = special.bdtrc(violations - 1, _STEPS, certificate.risk) < _PLAUSIBLE
    row |= {"grade": certificate.grade, "method": certificate.method, "risk": certificate.risk}
    row |= {"share": certificate.share, "pushed": pushed, "violations": violations, "alarm": alarm}
    return row | {"broken": bool(broken), "findings": "+".join(finding.kind for finding in certificate.findings)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    table = in_parallel(trial, range(options.first, options.first + options.draws))
    publish(table[table.broken & (table.grade != "doubtful")], "hunt_broken")
    summary = table.groupby("grade").agg(
        draws=("seed", "size"),
        pushed=("pushed", "sum"),
        broken=("broken", "sum"),
        with_violations=("violations", lambda counts: (counts > 0).sum()),
        median_share=("share", "median"),
        median_risk=("risk", "median"),
    )
    publish(summary.reset_index(), "hunt")
    table.to_csv("runs/hunt_draws.csv", index=False)
