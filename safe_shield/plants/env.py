"""A noisy linear plant as a Gymnasium env."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import load_env_creator
from numpy.typing import ArrayLike
from scipy.linalg import expm

from safe_shield.core.arrays import Array, as_array, as_choice, as_count, as_finite
from safe_shield.core.polytope import Polytope
from safe_shield.models.sources import LinearModel
from safe_shield.plants.drawing import TRACE_STEPS, draw_traces
from safe_shield.plants.noise import FAMILIES

Reward = Callable[[Array, Array], float]
_LARGEST = float(np.finfo(np.float32).max)
_LONGEST_DELAY = 100_000


class LinearSystemEnv(gym.Env[Array, Array]):
    """The plant `x' = A x + B u + offset + w`, seen through its sensors. Leaving the state limits costs 1.

    The true plant is in `model`, `noise_std` and `state`; `safe_set` holds the limits of the observed states. A number
    stands for the same value in every entry.

    Args:
        A, B, offset: the plant; with `dt`, in continuous time, to be sampled with a zero-order hold.
        rest_state, rest_action: the operating point about which `A` and `B` were linearised.
        state_low, state_high, action_low, action_high: the limits. Actions are clipped to theirs.
        noise_std, noise: the standard deviation per state and step, and the family: "gaussian", "laplace",
            "student_t", "uniform" or "skewed".
        start_low, start_high: the box that episodes start in; by default the middle fifth of the limits.
        target, target_weights: the reward is `exp(-sum(target_weights * |x' - target|))`.
        reward: a function of the new state and the action to use instead, or its name as "module:function".
        terminate_on_violation: whether a violation ends the episode.
        outputs: the positions of the states that are observed; by default all.
        sensor_noise_std, rounding: Gaussian noise on each output, and then the step to which it is rounded.
        delay: how many steps late an action reaches the plant. Episodes start with `rest_action` on its way.
        start_together: start on the line from `start_low` to `start_high`, as lags in series do at rest.

    Examples:
        >>> env = LinearSystemEnv([[0.5]], [[1.0]], state_low=-1, state_high=1, action_low=-1, action_high=1)
        >>> _ = env.reset(options={"state": [0.5]})
        >>> env.step([1.0])[4]["cost"]
        1.0
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 20}  # noqa: RUF012

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        *,
        state_low: ArrayLike,
        state_high: ArrayLike,
        action_low: ArrayLike,
        action_high: ArrayLike,
        noise_std: ArrayLike = 0.0,
        noise: str = "gaussian",
        offset: ArrayLike = 0.0,
        dt: float | None = None,
        rest_state: ArrayLike = 0.0,
        rest_action: ArrayLike = 0.0,
        start_low: ArrayLike | None = None,
        start_high: ArrayLike | None = None,
        target: ArrayLike | None = None,
        target_weights: ArrayLike | None = None,
        reward: Reward | str | None = None,
        terminate_on_violation: bool = True,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
        render_mode: str | None = None,
        outputs: Sequence[int] | None = None,
        sensor_noise_std: ArrayLike = 0.0,
        rounding: ArrayLike = 0.0,
        delay: int = 0,
        start_together: bool = False,
    ) -> None:
        self.model = _sampled(LinearModel(A, B), offset, dt, rest_state, rest_action)
        n, m = self.model.B.shape
        self._low, self._high = _limits(state_low, state_high, "state", n)
        self._action_low, self._action_high = _limits(action_low, action_high, "action", m)
        self.outputs = seen = _positions(outputs, n)
        self.sensor_noise_std, self.rounding = (
            _sizes(value, name, len(seen))
            for value, name in ((sensor_noise_std, "sensor_noise_std"), (rounding, "rounding"))
        )
        self._perfect = outputs is None and not self.sensor_noise_std.any() and not self.rounding.any()
        self.delay, self._rest_action = as_count(delay, "delay", least=0), _vector(rest_action, "rest_action", m)
        if self.delay > _LONGEST_DELAY:
            raise ValueError(f"delay must be at most {_LONGEST_DELAY:,} steps, got {delay}")
        self._on_the_way = deque([self._rest_action] * self.delay)
        self.safe_set = Polytope.box(self._low[seen], self._high[seen])
        self.observation_space = gym.spaces.Box(-_LARGEST, _LARGEST, (len(seen),), np.float32)
        self.action_space = gym.spaces.Box(self._action_low.astype(np.float32), self._action_high.astype(np.float32))
        self.noise_std, self.noise = _sizes(noise_std, "noise_std", n), as_choice(noise, "noise", tuple(FAMILIES))
        self._middle, self._half = _middle_and_half(self._low, self._high, _vector(rest_state, "rest_state", n))
        self._start_low = _vector(start_low, "start_low", n, self._middle - self._half / 5)
        self._start_high = _vector(start_high, "start_high", n, self._middle + self._half / 5)
        if (np.diff([self._low, self._start_low, self._start_high, self._high], axis=0) < 0).any():
            raise ValueError("the limits must satisfy state_low <= start_low <= start_high <= state_high")
        self._start_together = bool(start_together)
        self._target = _vector(target, "target", n, self._middle)
        self._weights = _vector(target_weights, "target_weights", n, 1 / self._half)
        self._reward = _reward_function(reward)
        if not isinstance(terminate_on_violation, bool):
            raise TypeError(f"terminate_on_violation must be true or false, got {terminate_on_violation!r}")
        self.terminate_on_violation = terminate_on_violation
        names, self.action_names = _labels(state_names, "state", n), _labels(action_names, "action", m)
        self.state_names = names and tuple(names[index] for index in seen)
        self.render_mode = render_mode and as_choice(render_mode, "render_mode", ("rgb_array",))
        self.state = self._middle.copy()
        self._trace: deque[Array] = deque(maxlen=TRACE_STEPS if render_mode else 0)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """Restore a pickle. One of release 0.1 has perfect sensors and no delay."""
        n, m = stored["model"].B.shape
        sensors = {"outputs": np.arange(n), "sensor_noise_std": np.zeros(n), "rounding": np.zeros(n), "_perfect": True}
        delay = {"delay": 0, "_on_the_way": deque(), "_rest_action": np.zeros(m), "_start_together": False}
        vars(self).update(sensors | delay | stored)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Start an episode in the start box, or at `options["state"]`."""
        super().reset(seed=seed)
        drawn = self.np_random.uniform(self._start_low, self._start_high)
        if self._start_together:
            drawn = self._start_low + self.np_random.random() * (self._start_high - self._start_low)
        self._trace.clear()
        self._on_the_way = deque([self._rest_action] * self.delay)
        return self._arrive(_vector((options or {}).get("state"), "options['state']", len(drawn), drawn).copy())

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Apply the clipped action and draw the noise."""
        action = np.asarray(action, dtype=np.float64).ravel()
        if action.shape != self._action_low.shape or np.isnan(action).any():
            raise ValueError(f"expected an action of shape {self._action_low.shape} without NaN, got {action}")
        action = np.minimum(np.maximum(action, self._action_low), self._action_high)
        noise = self.noise_std * FAMILIES[self.noise](self.np_random, len(self.state))
        self._on_the_way.append(action)
        acting = self._on_the_way.popleft()
        observation, info = self._arrive(self.model.A @ self.state + self.model.B @ acting + self.model.offset + noise)
        if self._reward is None:
            reward = np.exp(-self._weights @ np.abs(self.state - self._target))
        else:
            reward = self._reward(self.state.copy(), action)
        return observation, float(reward), self.terminate_on_violation and info["cost"] > 0, False, info

    def render(self) -> Any:
        """Return an image of each state's recent trace between its limits."""
        if self.render_mode is None:
            return None
        traces = np.array([*self._trace, self.state, self._low, self._high, self._target])
        *history, low, high, target = (traces - self._middle) / self._half
        return draw_traces(np.array(history), low, high, np.where(self._weights > 0, target, np.inf))

    def _arrive(self, state: Array) -> tuple[Array, dict[str, Any]]:
        self.state = np.minimum(np.maximum(state, -_LARGEST), _LARGEST)
        self._trace.append(self.state)
        violated = ((state < self._low) | (state > self._high)).any()
        return (self.state if self._perfect else self._sense()).astype(np.float32), {"cost": float(violated)}

    def _sense(self) -> Array:
        values = self.state[self.outputs] + self.sensor_noise_std * self.np_random.standard_normal(len(self.outputs))
        if self.rounding.any():
            steps = np.where(self.rounding > 0, self.rounding, 1.0)
            values = np.where(self.rounding > 0, np.round(values / steps) * steps, values)
        return values


def _sampled(plant: LinearModel, offset: Any, dt: float | None, rest_state: Any, rest_action: Any) -> LinearModel:
    n, m = plant.B.shape
    both = np.column_stack([plant.A, plant.B, _vector(offset, "offset", n)])
    if dt is not None:
        if not as_finite(dt, "dt", ()) > 0:
            raise ValueError(f"dt must be positive, got {dt}")
        both = expm(np.pad(both, ((0, m + 1), (0, 0))) * dt)[:n]
    A, B, state = both[:, :n], both[:, n:-1], _vector(rest_state, "rest_state", n)
    return LinearModel(A, B, both[:, -1] + state - A @ state - B @ _vector(rest_action, "rest_action", m))


def _vector(value: Any, name: str, size: int, default: Array | None = None) -> Array:
    if value is None and default is not None:
        return default
    array = as_array(value, name)
    return as_finite(np.full(size, array) if array.ndim == 0 else array, name, (size,))


def _sizes(value: Any, name: str, size: int) -> Array:
    sizes = _vector(value, name, size)
    if (sizes < 0).any():
        raise ValueError(f"{name} must not be negative, got {sizes.tolist()}")
    return sizes


def _positions(outputs: Sequence[int] | None, n: int) -> Array:
    found = np.arange(n) if outputs is None else np.array(outputs)
    if found.ndim != 1 or found.dtype.kind not in "iu" or not 0 < len(found) == len(set(found) & set(range(n))):
        raise ValueError(f"outputs must list different positions of states, from 0 to {n - 1}, got {outputs!r}")
    return found


def _limits(low: Any, high: Any, kind: str, size: int) -> tuple[Array, Array]:
    ends = [as_array(low, f"{kind}_low"), as_array(high, f"{kind}_high")]
    if any(end.shape not in ((), (size,)) for end in ends):
        raise ValueError(f"{kind}_low and {kind}_high need {size} entries each, got {ends[0].size} and {ends[1].size}")
    if not (ends[0] < ends[1]).all():
        raise ValueError(f"{kind}_low must be below {kind}_high, got {ends[0].tolist()} and {ends[1].tolist()}")
    return np.full(size, ends[0]), np.full(size, ends[1])


def _middle_and_half(low: Array, high: Array, rest: Array) -> tuple[Array, Array]:
    """Return the middle and half-width of the limits. An open side is closed 2 units past the other, or near rest."""
    start = np.where(np.isfinite(low), low, np.minimum(rest - 1, high - 2))
    end = np.where(np.isfinite(high), high, np.maximum(rest + 1, start + 2))
    return (start + end) / 2, (end - start) / 2


def _labels(names: Sequence[str] | None, kind: str, size: int) -> tuple[str, ...] | None:
    if names is not None and (isinstance(names, str) or len(names) != size):
        raise ValueError(f"{kind}_names must list {size} names, got {names!r}")
    return None if names is None else tuple(names)


def _reward_function(reward: Any) -> Reward | None:
    if isinstance(reward, str):
        try:
            reward = load_env_creator(reward)
        except (AttributeError, ImportError, ValueError) as error:
            raise ValueError(f"reward {reward!r} must name an importable 'module:function': {error}") from None
    if reward is not None and not callable(reward):
        raise TypeError(f"reward must be a function of (state, action), got {reward!r}")
    return reward
