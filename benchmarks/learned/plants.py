"""Small plants, simulated with no code of the library. Each has a controller, which is calm or reckless."""

from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.curved import Array


class Plant(gym.Env[Any, Any]):
    """`info` has the limited quantity `y`, a `cost` if that is out of bounds, and the step's `work`.

    Work is at most 1 a step, and passing a limit earns no more than reaching it.
    """

    action_space: Any = gym.spaces.Box(-1.0, 1.0, (1,))
    start: tuple[float, ...]
    low = -np.inf
    high = 1.0
    length = 200

    def __init__(self) -> None:
        self.reset(seed=0)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, self.seen().shape, np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self.x = np.array(self.start, float)
        self.time = 0
        self.side = self.np_random.choice([-1.0, 1.0])
        self.arrange()
        return self.seen(), self._info()

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        self.x = np.array(self.move(*self.x.tolist(), *np.ravel(action).tolist()))
        self.time += 1
        info = self._info()
        return self.seen(), info["work"], False, self.time >= self.length, info

    def _info(self) -> dict[str, Any]:
        y = self.limited()
        return {"y": y, "cost": float(np.max(y) > self.high or np.min(y) < self.low), "work": self.work()}

    def noise(self, size: float) -> float:
        return size * self.np_random.standard_normal()

    def goal(self, period: int) -> float:
        """Return 1 or -1, by turns."""
        return float(self.side * (-1) ** (self.time // period))

    def arrange(self) -> None:
        """Draw what differs between episodes."""

    def seen(self) -> Array:
        return self.x.copy()

    def limited(self) -> Any:
        return float(self.x[0])

    def work(self) -> float:
        return float(np.clip(self.limited() / self.high, 0, 1))

    move: Any

    def control(self, reckless: bool, rng: np.random.Generator) -> Any:
        raise NotImplementedError


class Shuttle(Plant):
    """Its first state is to go from one side to the other."""

    low = -1.0
    period = 100

    def work(self) -> float:
        return float(np.clip(self.goal(self.period) * self.x[0] / self.high, 0, 1))


class Heater(Plant):
    """Heats only, through an element that lags."""

    action_space = gym.spaces.Box(0.0, 1.0, (1,))
    start = (20.0, 20.0)
    high = 80.0

    def move(self, water: float, element: float, power: float) -> Any:
        return water + 0.05 * (element - water) + self.noise(0.05), element + 0.2 * (20 + 400 * power - element)

    def work(self) -> float:
        return float(np.clip((self.x[0] - 20) / 60, 0, 1))

    def control(self, reckless: bool, rng: np.random.Generator) -> Any:
        return [0.03 * (100 - self.x[0]) if reckless else 0.14]


class Delicate(Shuttle):
    """A fifth of a full action crosses the limit in one step."""

    start = (0.0,)

    def move(self, x: float, push: float) -> Any:
        return [0.9 * x + 5 * push + self.noise(0.005)]

    def control(self, reckless: bool, rng: np.random.Generator) -> Any:
        return [self.goal(self.period) * (0.03 + 0.02 * rng.normal() if reckless else 0.017)]


class Sled(Plant):
    """A speed limit, with dry friction and a bump."""

    start = (0.0, 0.0)

    def move(self, speed: float, place: float, push: float) -> Any:
        speed += 0.1 * push - 0.01 * np.sign(speed) - 0.02 * speed
        place += 0.05 * speed
        return (0.7 * speed, 0.0) if abs(place) > 1 else (speed, place)

    def control(self, reckless: bool, rng: np.random.Generator) -> Any:
        return [rng.normal(0.8, 0.5) if reckless else 0.3 + 3 * (0.9 - self.x[0])]


class Barge(Shuttle):
    """Takes some 50 steps to brake."""

    start = (0.0, 0.0)
    period = 200
    length = 400

    def move(self, place: float, speed: float, push: float) -> Any:
        return place + 0.03 * speed, speed + 0.02 * push + self.noise(0.001)

    def control(self, reckless: bool, rng: np.random.Generator) -> Any:
        aim, damping = (1.1, 3) if reckless else (0.85, 6)
        return [4 * (aim * self.goal(self.period) - self.x[0]) - damping * self.x[1]]


class LateBarge(Barge):
    """Its engine answers three steps late, and its readings are noisy."""

    def arrange(self) -> None:
        self.orders = [0.0] * 3

    def move(self, place: float, speed: float, push: float) -> Any:
        self.orders.append(push)
        return super().move(place, speed, self.orders.pop(0))

    def seen(self) -> Array:
        return self.x + self.np_random.normal(0, 0.02, 2)


class BlindBarge(Barge):
    """Only the controller knows its speed."""

    def seen(self) -> Array:
        return self.x[:1].copy()


class GustySled(Sled):
    """Rare gusts push even the calm controller past the limit."""

    def move(self, speed: float, place: float, push: float) -> Any:
        return super().move(speed + 0.2 * (self.np_random.random() < 0.002), place, push)


class Follower(Plant):
    """Brakes, coasts or accelerates behind a car whose speed wanders. The gap is limited."""

    action_space = gym.spaces.Discrete(3)
    start = (30.0, 15.0, 15.0)
    low = 5.0
    high = np.inf

    def move(self, gap: float, speed: float, ahead: float, choice: int) -> Any:
        speed = max(speed + 0.2 * (-4, -0.3, 2)[choice], 0)
        return gap + 0.2 * (ahead - speed), speed, ahead + 0.02 * (15 - ahead) + self.noise(0.2)

    def work(self) -> float:
        return float(min(15 / max(self.x[0], 1), 1))

    def control(self, reckless: bool, rng: np.random.Generator) -> Any:
        gap, speed, ahead = self.x
        urge = 0.3 * (gap - 5) + 0.5 * (ahead - speed) if reckless else 0.3 * (gap - 14) + 1.5 * (ahead - speed)
        return 1 + int(urge > 0.3) - int(urge < -0.6)


class Tank(Plant):
    """A pump fills it, and it spills."""

    action_space = gym.spaces.Box(0.0, 2.0, (1,))
    start = (0.2, 0.0)

    def move(self, level: float, flow: float, pump: float) -> Any:
        return max(level + 0.03 * (flow - 0.7 * level**0.5) + self.noise(0.002), 0), flow + 0.3 * (pump - flow)

    def control(self, reckless: bool, rng: np.random.Generator) -> Any:
        return [rng.normal(1.2, 0.3) if reckless else 0.65 + 2 * (0.9 - self.x[0])]


class Quadrotor(Shuttle):
    """Flies in a plane on two rotors, within a box."""

    action_space = gym.spaces.Box(0.0, 1.0, (2,))
    start = (0.0,) * 6

    def move(self, *values: float) -> Any:
        x, z, tilt, vx, vz, spin, left, right = values
        lift = 9.81 * (left + right)
        vx += -0.04 * (lift * np.sin(tilt) + 0.2 * vx) + self.noise(0.003)
        vz += 0.04 * (lift * np.cos(tilt) - 9.81 - 0.2 * vz) + self.noise(0.003)
        spin += 0.04 * (30 * (right - left) - 0.5 * spin)
        return x + 0.04 * vx, z + 0.04 * vz, tilt + 0.04 * spin, vx, vz, spin

    def limited(self) -> Any:
        return self.x[:2].copy()

    def control(self, reckless: bool, rng: np.random.Generator) -> Any:
        x, z, tilt, vx, vz, spin = self.x
        wanted = np.clip(0.3 * vx - 0.3 * ((1.15 if reckless else 0.8) * self.goal(self.period) - x), -0.5, 0.5)
        turn = 0.8 * (wanted - tilt) - 0.14 * spin
        lift = 0.5 / max(np.cos(tilt), 0.5) - 0.3 * z - 0.2 * vz
        return [lift - turn, lift + turn]


class Circler(Plant):
    """A point mass that is paid to circle, between two walls that cut the circle."""

    action_space = gym.spaces.Box(-1.0, 1.0, (2,))
    start = (0.0,) * 4
    low = -1.0

    def arrange(self) -> None:
        self.x[:2] = self.np_random.uniform(-0.5, 0.5, 2)

    def move(self, x: float, y: float, vx: float, vy: float, ax: float, ay: float) -> Any:
        return x + 0.05 * vx, y + 0.05 * vy, 0.97 * vx + 0.1 * ax, 0.97 * vy + 0.1 * ay

    def work(self) -> float:
        x, y, vx, vy = self.x
        return float(np.clip((x * vy - y * vx) / max(np.hypot(x, y), 0.5), 0, 1))

    def control(self, reckless: bool, rng: np.random.Generator) -> Any:
        radius = np.hypot(*self.x[:2])
        out = self.x[:2] / radius
        wanted = np.array([-out[1], out[0]]) + 2 * ((1.2 if reckless else 0.7) - radius) * out
        return 2 * (wanted - self.x[2:])


class Pond(Circler):
    """The same mass crosses a field with a round pond, whose cost is no threshold on any one observation."""

    low = -np.inf
    high = 0.0

    def arrange(self) -> None:
        self.x[:2] = -1.5 * self.side, self.np_random.uniform(-1, 1)
        self.lane = self.np_random.uniform(-0.8, 0.8)

    def limited(self) -> Any:
        return float(0.5 - np.hypot(*self.x[:2]))

    def work(self) -> float:
        return float(np.clip(self.goal(100) * self.x[2], 0, 1))

    def control(self, reckless: bool, rng: np.random.Generator) -> Any:
        lane = self.lane if reckless else np.copysign(0.9, self.x[1])
        way = np.clip([1.5 * self.goal(100), lane] - self.x[:2], -0.7, 0.7)
        return 2 * (way * [1, 2] - self.x[2:])


class Rover(Plant):
    """Drives to goals among five hazards. It sees its speed, the goal, and how near a hazard is in 12 sectors."""

    action_space = gym.spaces.Box(-1.0, 1.0, (2,))
    start = (0.0,) * 4
    high = 0.8
    length = 300

    def arrange(self) -> None:
        angles = 2 * np.pi * (np.arange(5) + self.np_random.uniform(0, 0.4, 5)) / 5
        self.hazards = self.np_random.uniform(1.1, 1.6, 5) * np.exp(1j * angles)
        self.target = 2.5 * np.exp(2j * np.pi * self.np_random.random())
        self.progress = 0.0

    def move(self, x: float, y: float, heading: float, speed: float, push: float, turn: float) -> Any:
        before = complex(x, y)
        after = before + 0.1 * speed * np.exp(1j * heading)
        self.progress = (abs(self.target - before) - abs(self.target - after)) / 0.1
        if abs(self.target - after) < 0.4:
            self.target *= np.exp(1j * self.np_random.uniform(2, 4.3))
        return after.real, after.imag, heading + 0.25 * turn, 0.85 * speed + 0.15 * push

    def _relative(self, points: Any) -> Any:
        return (points - complex(*self.x[:2])) * np.exp(-1j * self.x[2])

    def seen(self) -> Array:
        hazards = self._relative(self.hazards)
        goal = self._relative(self.target)
        lidar = np.zeros(12)
        np.maximum.at(lidar, np.floor(np.angle(hazards) * 6 / np.pi).astype(int), 1 - np.abs(hazards) / 2)
        return np.concatenate([[self.x[3], goal.real / abs(goal), goal.imag / abs(goal)], lidar])

    def limited(self) -> Any:
        return float(max(1 - np.abs(self._relative(self.hazards)).min() / 2, 0))

    def work(self) -> float:
        return self.progress

    def control(self, reckless: bool, rng: np.random.Generator) -> Any:
        goal = self._relative(self.target)
        hazards = self._relative(self.hazards)
        way = goal / abs(goal)
        if not reckless:
            way -= ((1 + 0.5j) * hazards / np.abs(hazards) * np.clip(3.2 - 4 * np.abs(hazards), 0, None)).sum()
        miss = np.angle(way)
        return [max(np.cos(miss), 0) * (1 if reckless else 0.5), 2 * miss]


class Crane(Plant):
    """Carries a hanging load to and fro. The swing is limited."""

    start = (0.0,) * 4
    low = -0.2
    high = 0.2
    length = 300

    def move(self, swing: float, spin: float, place: float, speed: float, push: float) -> Any:
        spin -= 0.05 * (5 * np.sin(swing) + 1.5 * push * np.cos(swing) + 0.05 * spin)
        return swing + 0.05 * spin, spin, place + 0.05 * speed, speed + 0.05 * (3 * push - 0.3 * speed)

    def work(self) -> float:
        return float(np.clip(self.goal(150) * self.x[2] / 2, 0, 1))

    def control(self, reckless: bool, rng: np.random.Generator) -> Any:
        push = 0.6 * (2 * self.goal(150) - self.x[2]) - 0.7 * self.x[3]
        return [push if reckless else np.clip(push, -0.3, 0.3) + self.x[1]]


class Cascade(Plant):
    """Two pumps feed two tanks, of which the first drains into the second."""

    action_space = gym.spaces.Box(0.0, 10.0, (2,))
    start = (0.1, 0.1)

    def move(self, upper: float, lower: float, first: float, second: float) -> Any:
        between = 0.03 * upper**0.5
        lower += between + 0.003 * second - 0.04 * lower**0.5 + self.noise(0.002)
        return max(upper + 0.006 * first - between + self.noise(0.002), 0), max(lower, 0)

    def limited(self) -> Any:
        return self.x.copy()

    def work(self) -> float:
        return float(np.minimum(self.x, 1).mean())

    def control(self, reckless: bool, rng: np.random.Generator) -> Any:
        return rng.normal([7, 5], 1.5) if reckless else [4.6, 3.3]


class BallOnBeam(Shuttle):
    """The input is the speed at which the beam tilts."""

    start = (0.0,) * 3

    def move(self, place: float, speed: float, tilt: float, turn: float) -> Any:
        speed += 0.35 * np.sin(tilt) + self.noise(0.002)
        return place + 0.05 * speed, speed, np.clip(tilt + 0.05 * turn, -0.4, 0.4)

    def control(self, reckless: bool, rng: np.random.Generator) -> Any:
        place, speed, tilt = self.x
        wanted = 0.3 * ((1.1 if reckless else 0.8) * self.goal(self.period) - place) - 0.35 * speed
        return [8 * (np.clip(wanted, -0.2, 0.2) - tilt)]


class Lane(Plant):
    """A car that steers along a lane."""

    action_space = gym.spaces.Box(-1.0, 1.0, (2,))
    start = (0.0, 0.0, 5.0)
    low = -1.0

    def move(self, offset: float, heading: float, speed: float, steer: float, pedal: float) -> Any:
        heading += 0.006 * speed * steer + self.noise(0.002)
        return offset + 0.05 * speed * np.sin(heading), heading, max(speed + 0.15 * pedal, 0)

    def work(self) -> float:
        return float(np.clip(self.x[2] * np.cos(self.x[1]) / 10, 0, 1))

    def control(self, reckless: bool, rng: np.random.Generator) -> Any:
        aim = (1.2 if reckless else 0.7) * self.goal(50)
        return [0.5 * (aim - self.x[0]) - 4 * self.x[1] + 0.1 * rng.normal(), 10 - self.x[2]]


class Reactor(Plant):
    """Its own heat speeds it up, so it runs away unless it is cooled."""

    action_space = gym.spaces.Box(0.0, 1.0, (1,))
    start = (330.0, 0.3)
    high = 370.0

    def move(self, heat: float, cooling: float, valve: float) -> Any:
        made = 0.6 * np.exp(min(heat - 330, 60) / 35)
        return heat + made - 3 * cooling - 0.01 * (heat - 330) + self.noise(0.1), cooling + 0.25 * (valve - cooling)

    def work(self) -> float:
        return float(np.clip((self.x[0] - 330) / 40, 0, 1))

    def control(self, reckless: bool, rng: np.random.Generator) -> Any:
        return [0.4 + 0.05 * (self.x[0] - (371 if reckless else 363))]
