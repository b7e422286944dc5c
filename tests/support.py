"""Plants and data for the tests, simulated without the library."""

import os
from dataclasses import dataclass, field
from functools import cache
from hashlib import sha256
from pathlib import Path

import cloudpickle
import gymnasium as gym
import numpy as np

import safe_shield as ss
from benchmarks.common import make, quiet_shield, standard_shield
from benchmarks.curved import BUILT_IN, OTHERS
from benchmarks.judge import true_risk
from benchmarks.rigs import Rig

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
DI = "DoubleIntegrator"
# The project's own -O3 comes last and wins, but these still halve the time of a build.
QUICK_BUILD = {"CFLAGS": "-g0 -fno-inline -fno-tree-vectorize -fno-unswitch-loops -fno-peel-loops"}
# conftest.py puts a folder here that all workers of a run share, and clears what each test's loops told the shields.
SHARED_FOLDER, CACHED_SHIELDS = [], []


def once(function):
    """Cache a slow result, also for the other workers of this run."""

    def fetch(*arguments, **settings):
        if not SHARED_FOLDER:
            return function(*arguments, **settings)
        path = SHARED_FOLDER[0] / sha256(repr((function.__qualname__, arguments, settings)).encode()).hexdigest()
        if path.exists():
            return cloudpickle.loads(path.read_bytes())
        result, partial = function(*arguments, **settings), path.with_suffix(f".{os.getpid()}")
        partial.write_bytes(cloudpickle.dumps(result))
        partial.replace(path)
        return result

    @cache
    def cached(*arguments, **settings):
        result = fetch(*arguments, **settings)
        CACHED_SHIELDS.append(result[-1] if isinstance(result, tuple) else result)
        return result

    return cached


shield_of = once(standard_shield)


def box(*halves):
    return ss.Polytope.box(-np.array(halves, float), halves)


@dataclass
class Plant:
    A: np.ndarray
    B: np.ndarray
    std: np.ndarray
    offset: np.ndarray = field(default=0.0)

    def __post_init__(self):
        self.A, self.B = np.array(self.A, float), np.array(self.B, float)
        self.std, self.offset = (np.broadcast_to(np.array(v, float), len(self.A)) for v in (self.std, self.offset))

    def log(self, count, seed=0, *, episode=25, start=0.5, centre=0.0, policy=None, noise=None, measured=False):
        """Return trajectory data. `policy(x, rng)` and `noise(rng, n)` default to uniform and Gaussian."""
        rng, (n, m), rows = np.random.default_rng(seed), self.B.shape, []
        for step in range(count):
            if step % episode == 0:
                x = centre + rng.uniform(-start, start, n)
            u = np.array(policy(x, rng), float) if policy else rng.uniform(-1, 1, m)
            w = self.std * (noise(rng, n) if noise else rng.standard_normal(n))
            rows.append((x, u, x := self.A @ x + self.B @ u + self.offset + w, w))
        columns = [np.array(column) for column in zip(*rows, strict=True)]
        return ss.Transitions(*columns[: 4 if measured else 3])

    def model(self):
        return ss.LinearModel(self.A, self.B, self.offset)

    def risk(self, shield):
        return true_risk(shield, self.A, self.B, self.offset, np.diag(self.std))


INTEGRATOR = Plant([[1, 0.1], [0, 1]], [[0.005], [0.1]], [0.001, 0.004])
TWO_INPUTS = Plant([[1.05, 0.2], [-0.1, 1.1]], [[0.1, 0.02], [0.03, 0.08]], 0.002)
PAPER_A = [[0.2, 0, -0.1, 0], [0, -0.2, 0.5, 0.1], [-0.1, -0.5, 1, 0], [0.1, 0.4, -0.6, 0.1]]
PAPER = Plant(PAPER_A, [[1, 1, 0], [0, 1, 1], [1, 0, 1], [1, 1, 2]], 0.01)


def paper_data(seed=0):
    return PAPER.log(
        5, seed, start=0, centre=np.array([1, 0.1, 1, 1]), policy=lambda *_: [0.5, 0.3, 0.2], measured=True
    )


def random_plant(seed, most=3):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, most + 1), rng.integers(1, 3)
    A = np.eye(n) + 0.3 * rng.standard_normal((n, n))
    A *= rng.uniform(0.7, 1.05) / np.abs(np.linalg.eigvals(A)).max()
    return Plant(A, 0.3 * rng.standard_normal((n, m)), rng.uniform(0.001, 0.005, n), 0.01 * rng.standard_normal(n))


def true_plant(name):
    truth = make(name)[1]
    return Plant(truth.model.A, truth.model.B, truth.noise_std, truth.model.offset)


@once
def two_input_shield():
    """A grown set, with states where only a solver finds a safe action."""
    return quiet_shield(TWO_INPUTS.log(1500, episode=8), box(1, 1), box(1, 1))


@once
def paper_shield():
    """Its limits lie far beyond any log, so only the word that it is linear gives a proved polytope."""
    env, truth = make("Paper")
    return quiet_shield(ss.collect(env, 2000, seed=0), truth.safe_set, env.action_space, linear=True)


@once
def held_shield():
    """The second input never moved from 0.25."""
    data = Plant([[0.95, 0.1], [0, 0.9]], [[0.1, 0.02], [0.15, 0.05]], 0.002).log(
        800, policy=lambda _, rng: [rng.uniform(-1, 1), 0.25]
    )
    return quiet_shield(data, box(1, 1), box(1, 1))


def certified_states(shield, count, seed=0):
    """Return states of the certified set, half of them on its boundary."""
    rng, F, centre = np.random.default_rng(seed), shield.certified_set.F, shield.equilibrium
    rows = F / (shield.certified_set.g - F @ centre)[:, None]
    rays = rng.standard_normal((count, len(centre))) / np.abs(rows).max(axis=0)
    depths = np.minimum(rng.uniform(0, 2, (count, 1)), 1 - 1e-12)
    return centre + depths * rays / (rays @ rows.T).max(axis=1, keepdims=True)


def proposals(shield, count, seed=0):
    low, high = shield.action_set.bounds()
    return np.random.default_rng(seed).uniform(low - (high - low) / 2, high + (high - low) / 2, (count, len(low)))


def drive(env, steps, act, seed=0):
    """Step `env` with `act(step)`, resetting as needed, and return the infos."""
    env.reset(seed=seed)
    infos = []
    for step in range(steps):
        *_, terminated, truncated, info = env.step(act(step))
        infos.append(info)
        if terminated or truncated:
            env.reset()
    return infos


def lag_rig(**settings):
    """Two lags in series, of which a noisy sensor sees the second. It is quick to learn."""
    plant = {
        "A": [[0.8, 0], [0.3, 0.7]],
        "B": [[0.4], [0]],
        "C": [[0, 1]],
        "noise": 0.002,
        "limits": [1],
        "inputs": [1],
    }
    return Rig(**plant | {"sensor": 0.005, "rows": 4000, "hold": 5, "push": 0.7, "settle": 100} | settings)


@once
def plan_shield(kind="proved"):
    """Return a rig and its plan shield."""
    rig, settings = lag_rig(), {}
    actions = rig.sets()[1]
    if kind == "measured":
        settings = {"noise": ss.Empirical()}
    elif kind == "two inputs":
        rig = lag_rig(B=[[0.3, 0.05], [0, 0.2]], C=np.eye(2), limits=[1, 1], inputs=[1, 1], delay=1)
        actions = ss.Polytope([[1, 0], [0, 1], [-1, 0], [0, -1], [1, 1]], [1, 1, 1, 1, 1.5])
    elif kind == "no memory":
        rig = lag_rig(C=np.eye(2), limits=[2, 1], sensor=0.0)
    return rig, quiet_shield(rig.log(0), rig.sets()[0], actions, method="plan", **settings)


class Room(gym.Env):
    """Observes a temperature through noise, the weather that drives it too, and a goal that changes per episode."""

    observation_space = gym.spaces.Box(-9, 9, (3,), np.float64)

    def __init__(self, levels=0):
        self.action_space = gym.spaces.Discrete(levels) if levels else gym.spaces.Box(-1, 1, (1,), np.float32)
        self.levels = levels

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.heat = self.temperature = self.weather = self.steps = 0.0
        self.goal = self.np_random.uniform(-1, 1)
        return self.observe(), {}

    def step(self, action):
        power = 2 * action / (self.levels - 1) - 1 if self.levels else action[0]
        self.temperature += 0.2 * (self.heat - self.temperature) + 0.001 * self.np_random.normal()
        self.heat += 0.3 * (2.5 * power + 0.4 * self.weather - self.heat)
        self.weather, self.steps = np.clip(self.weather + self.np_random.uniform(-0.2, 0.2), -1, 1), self.steps + 1
        return (
            self.observe(),
            -abs(self.temperature - self.goal),
            False,
            self.steps >= 300,
            {"cost": float(abs(self.temperature) > 1)},
        )

    def observe(self):
        return np.array([self.temperature + 0.003 * self.np_random.normal(), self.weather, self.goal])


ROOM_LIMITS = box(1, np.inf)


@once
def room_shield(levels=0, rate=None):
    env = Room(levels)
    data = ss.collect(env, 5000, seed=0, disturbance=[1])
    return quiet_shield(data, ROOM_LIMITS, env.action_space, disturbance_set=box(1), disturbance_rate=rate)


@once
def curved_shield(name):
    plant = (BUILT_IN | OTHERS)[name]
    return plant, quiet_shield(plant.log(0), *plant.sets())
