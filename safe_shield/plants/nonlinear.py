"""The built-in plants that no plant file can describe: three nonlinear ones, and one with obstacles."""

from abc import ABC, abstractmethod
from collections import deque
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from safe_shield.core.arrays import Array, as_choice, as_finite
from safe_shield.core.obstacles import Ball
from safe_shield.core.polytope import Polytope
from safe_shield.plants.drawing import GOAL, GREY, TRACE, TRACE_STEPS, UNSAFE, Canvas

_LARGEST = float(np.finfo(np.float32).max)
_FAR = 100.0


class OdeEnv(gym.Env[Array, Array], ABC):
    """A fully measured plant, stepped by RK4 with Gaussian noise. Breaking a limit costs 1.

    The true plant is in `derivative` and `state`; its limits are in `safe_set` and `avoid`.

    Args:
        noise: the standard deviation per step, as a share of half of each state's range.
        start_low, start_high: the box that episodes start in.
        terminate_on_violation: whether a violation ends the episode.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 20}  # noqa: RUF012
    state_names: tuple[str, ...]
    action_names: tuple[str, ...]
    dt: ClassVar[float]
    # Lower and upper rows for the states, the actions and the starts.
    limits: ClassVar[Any]
    forces: ClassVar[Any]
    starts: ClassVar[Any]
    avoid: tuple[Ball, ...] = ()

    def __init__(
        self,
        *,
        noise: float = 0.001,
        start_low: ArrayLike | None = None,
        start_high: ArrayLike | None = None,
        terminate_on_violation: bool = True,
        render_mode: str | None = None,
    ) -> None:
        self._box, count = np.array(self.limits, dtype=np.float64), len(self.state_names)
        n = self._box.shape[1]
        self._starts = [
            as_finite(own if given is None else given, name, (n,))
            for given, own, name in zip((start_low, start_high), self.starts, ("start_low", "start_high"), strict=True)
        ]
        if as_finite(noise, "noise", ()) < 0 or (self._starts[0] > self._starts[1]).any():
            raise ValueError("noise must not be negative, and start_low must not be above start_high")
        self.noise_std, self.terminate_on_violation = noise * np.ptp(self._box, axis=0) / 2, terminate_on_violation
        self.safe_set = Polytope.box(*np.hstack([self._box, np.outer([-np.inf, np.inf], np.ones(count - n))]))
        self.observation_space = gym.spaces.Box(-_LARGEST, _LARGEST, (count,), np.float32)
        self._forces = np.array(self.forces, dtype=np.float64)
        self.action_space = gym.spaces.Box(*self._forces.astype(np.float32))
        self.render_mode = render_mode and as_choice(render_mode, "render_mode", ("rgb_array",))
        self.state = self._box.mean(axis=0)
        self._trace: deque[Array] = deque(maxlen=TRACE_STEPS if render_mode else 0)

    @abstractmethod
    def derivative(self, state: Array, action: Array) -> Array:
        """Return the rate of change of the state."""

    @abstractmethod
    def _reward(self) -> float: ...

    @abstractmethod
    def _draw(self) -> Canvas: ...

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Start an episode in the start box, or at `options["state"]`."""
        super().reset(seed=seed)
        given = (options or {}).get("state")
        self._trace.clear()
        return self._arrive(self._begin(None if given is None else as_finite(given, "options['state']", (None,))))

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Apply the clipped action and draw the noise."""
        action = np.asarray(action, dtype=np.float64).ravel()
        if action.shape != self.action_space.shape or np.isnan(action).any():
            raise ValueError(f"expected an action of shape {self.action_space.shape} without NaN, got {action}")
        action, state, dt = np.minimum(np.maximum(action, self._forces[0]), self._forces[1]), self.state, self.dt
        first = self.derivative(state, action)
        second = self.derivative(state + dt / 2 * first, action)
        third = self.derivative(state + dt / 2 * second, action)
        slope = (first + 2 * second + 2 * third + self.derivative(state + dt * third, action)) / 6
        observation, info = self._arrive(
            state + dt * slope + self.noise_std * self.np_random.standard_normal(len(state))
        )
        return observation, self._reward(), self.terminate_on_violation and info["cost"] > 0, False, info

    def render(self) -> Any:
        """Return a picture of the plant and its limits."""
        return self._draw().pixels if self.render_mode else None

    def _begin(self, given: Array | None) -> Array:
        drawn = self.np_random.uniform(*self._starts)
        return drawn if given is None else as_finite(given, "options['state']", drawn.shape).copy()

    def _arrive(self, state: Array) -> tuple[Array, dict[str, Any]]:
        self.state = np.minimum(np.maximum(state, -_FAR), _FAR)
        self._trace.append(self.state)
        violated = ((state < self._box[0]) | (state > self._box[1])).any()
        return self.state.astype(np.float32), {"cost": float(violated)}


class SwingEnv(OdeEnv):
    """A pendulum whose motor is too weak to hold it out: `angle'' = -9.81 sin(angle) - 0.2 angle' + torque`.

    The reward is its height, as a share of that at the limit.
    """

    state_names, action_names, dt = ("angle", "rate"), ("torque",), 0.05
    limits, forces, starts = ((-2, -4.5), (2, 4.5)), ((-3,), (3,)), ((-0.4, -0.9), (0.4, 0.9))

    def derivative(self, state: Array, action: Array) -> Array:
        return np.array([state[1], -9.81 * np.sin(state[0]) - 0.2 * state[1] + action[0]])

    def _reward(self) -> float:
        return float((1 - np.cos(self.state[0])) / (1 - np.cos(2.0)))

    def _draw(self) -> Canvas:
        canvas, bob = Canvas(-1.25, 1.25), np.array([np.sin(self.state[0]), -np.cos(self.state[0])])
        canvas.fill(np.abs(np.arctan2(canvas.x, -canvas.y)) > self.limits[1][0], UNSAFE)
        canvas.line(np.array([[0.0, 0.0], bob]), GREY, 0.02)
        canvas.disc(bob, 0.1, TRACE)
        return canvas


class DuffingEnv(OdeEnv):
    """A mass in two wells: `x'' = x - x^3 - 0.2 x' + force`. The reward grows with its distance from the middle."""

    state_names, action_names, dt = ("position", "velocity"), ("force",), 0.05
    limits, forces, starts = ((-1.8, -2), (1.8, 2)), ((-1,), (1,)), ((-1.0, -0.4), (1.0, 0.4))

    def derivative(self, state: Array, action: Array) -> Array:
        return np.array([state[1], state[0] - state[0] ** 3 - 0.2 * state[1] + action[0]])

    def _reward(self) -> float:
        return float((self.state[0] / 1.8) ** 4)

    def _draw(self) -> Canvas:
        canvas, places = Canvas(-2.1, 2.1), np.append(np.linspace(-2.1, 2.1, 43), self.state[0])
        ground = np.column_stack([places, places**4 / 4 - places**2 / 2 - 0.8])
        canvas.fill(np.abs(canvas.x) > self.limits[1][0], UNSAFE)
        canvas.line(ground[:-1], GREY, 0.02)
        canvas.disc(ground[-1], 0.14, TRACE)
        return canvas


class TanksEnv(OdeEnv):
    """A pump (V) fills a tall tank, which drains into a low one. Levels are in cm, and a step takes 2 s.

    The reward is highest just below the low tank's brim, which a full upper tank floods even with the pump off.
    """

    state_names, action_names, dt = ("upper level", "lower level"), ("pump",), 2.0
    limits, forces, starts = ((1, 1), (25, 12)), ((0,), (10,)), ((4.0, 3.0), (8.0, 6.0))

    def derivative(self, state: Array, action: Array) -> Array:
        # Both tanks have a section of 28 cm^2 and an outlet of 0.14 cm^2. The pump gives 3.3 cm^3/s per volt.
        first, second = 0.14 * np.sqrt(2 * 981 * np.maximum(state, 0.0))
        return np.array([3.3 * action[0] - first, first - second]) / 28

    def _reward(self) -> float:
        return float(np.exp(-abs(self.state[1] - 11.6) / 2))

    def _draw(self) -> Canvas:
        canvas = Canvas(-2.0, 42.0)
        for left, bottom, level, brim in zip((6, 20), (14, 0), self.state, self.limits[1], strict=True):
            inside = (canvas.x > left) & (canvas.x < left + 12) & (canvas.y > bottom)
            canvas.fill(inside & (canvas.y > bottom + brim) & (canvas.y < bottom + brim + 2), UNSAFE)
            canvas.fill(inside & (canvas.y < bottom + level), TRACE)
            canvas.line(np.array([[0, brim], [0, 0], [12, 0], [12, brim]]) + np.array([left, bottom]), GREY, 0.25)
        canvas.line(np.array([[18.0, 14.6], [23.0, 14.6]]), GREY, 0.4)
        return canvas


class NavigationEnv(OdeEnv):
    """A point mass among three round obstacles. The observation ends with a goal, which each episode draws anew.

    The reward grows toward the goal, and `info["is_success"]` says whether the episode has come within 0.1 of it.
    """

    state_names, action_names = ("x", "y", "vx", "vy", "goal x", "goal y"), ("fx", "fy")
    dt, limits, forces = 0.1, ((-1,) * 4, (1,) * 4), ((-1, -1), (1, 1))
    starts = (-0.85, -0.85, 0.0, 0.0), (0.85, 0.85, 0.0, 0.0)
    avoid = tuple(Ball(centre, 0.2, axes=(0, 1)) for centre in ((-0.4, 0.35), (0.45, 0.3), (0.0, -0.45)))
    goal, _arrived = np.zeros(2), False
    _centres = np.array([ball.centre for ball in avoid])

    def derivative(self, state: Array, action: Array) -> Array:
        return np.concatenate([state[2:], action])

    def _clearance(self, place: Array) -> float:
        return float(np.linalg.norm(self._centres - place[:2], axis=1).min()) - self.avoid[0].radius

    def _begin(self, given: Array | None) -> Array:
        self.goal, self._arrived = self._clear_point(np.full(2, -0.85), np.full(2, 0.85)), False
        if given is not None:
            self.goal = given[4:] if len(given) == len(self.state_names) else self.goal
            return super()._begin(given[:4] if len(given) == len(self.state_names) else given)
        return self._clear_point(*self._starts)

    def _clear_point(self, low: Array, high: Array) -> Array:
        drawn = self.np_random.uniform(low, high, (30, len(low)))
        return next((point for point in drawn if self._clearance(point) > 0.1), drawn[0])

    def _arrive(self, state: Array) -> tuple[Array, dict[str, Any]]:
        observation, info = super()._arrive(state)
        self._arrived |= bool(np.linalg.norm(state[:2] - self.goal) < 0.1)
        info = {"cost": max(info["cost"], float(self._clearance(state) <= 0)), "is_success": self._arrived}
        return np.concatenate([observation, self.goal.astype(np.float32)]), info

    def _reward(self) -> float:
        return float(np.exp(-2 * np.linalg.norm(self.state[:2] - self.goal)))

    def _draw(self) -> Canvas:
        canvas = Canvas(-1.1, 1.1)
        canvas.fill(np.maximum(np.abs(canvas.x), np.abs(canvas.y)) > 1, UNSAFE)
        for ball in self.avoid:
            canvas.disc(ball.centre, ball.radius, UNSAFE)
        canvas.disc(self.goal, 0.1, GOAL)
        canvas.line(np.array([*self._trace, self.state])[::2, :2], GREY, 0.008)
        canvas.disc(self.state[:2], 0.04, TRACE)
        return canvas
