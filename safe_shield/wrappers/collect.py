"""Logging transitions from a Gymnasium env."""

import copy
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.core.arrays import Array, as_count
from safe_shield.core.progress import progress
from safe_shield.data.transitions import Transitions
from safe_shield.runtime.shield import Shield
from safe_shield.wrappers.observation import StatePicker, StateSpec
from safe_shield.wrappers.placement import five_values, layers, transforms
from safe_shield.wrappers.single import SafeShieldWrapper

Policy = Callable[[Any], Any]
_EXPLORATION_REFITS = 8
_LONGEST_PUSH = 50


def collect(
    env: gym.Env[Any, Any],
    steps: int,
    *,
    seed: int | None = None,
    policy: Policy | None = None,
    state: StateSpec = None,
    shield: Shield | None = None,
    disturbance: StateSpec = None,
) -> Transitions:
    """Run `env` for `steps` steps, and log the actions that were applied. No row spans a reset.

    Args:
        policy: maps an observation to an action, or is a Stable-Baselines3 model. By default actions are random.
        state: picks the state out of an observation: indices, a key, or a function.
        shield: explore outward from this shield: random pushes run inside it, and it is refitted along the way.
            Without one, nothing protects the plant; count the cost with `~safe_set.contains(data.next_states)`.
        disturbance: picks the measured disturbances out of an observation, as `state` does.
    """
    if not isinstance(env, gym.Env):
        raise TypeError(f"env must be one Gymnasium env, got {type(env).__name__}")
    steps, picker = as_count(steps, "steps"), StatePicker(state, disturbance)
    space, found = _applied_space(env), transforms(env)
    # The env and the actions must not draw the same random numbers.
    rng = np.random.default_rng(None if seed is None else [seed, 1])
    space.seed(int(rng.integers(2**63)))
    if shield is not None:
        every = max(steps // _EXPLORATION_REFITS, 200)
        env = SafeShieldWrapper(env, shield, mode="project", state=state, refit_every=every, disturbance=disturbance)
    act = _as_function(policy) if policy is not None else _Pushes(space, rng) if shield else lambda _: space.sample()
    rows: tuple[list[Any], ...] = [], [], [], []
    observation, start = env.reset(seed=seed)[0], True
    for _ in progress(range(steps), "collecting"):
        before, action = picker.one(observation), act(observation)
        if isinstance(space, gym.spaces.Box):
            action = np.clip(np.reshape(action, space.shape), space.low, space.high).astype(space.dtype)
        proposed = np.array(action)
        observation, _, terminated, truncated, info = five_values(env.step(action))
        for column, value in zip(
            rows, (before, np.ravel(info.get("shield_action", proposed)), picker.one(observation), start), strict=True
        ):
            column.append(value)
        if start := terminated or truncated:
            observation = env.reset()[0]
    now, then = np.array(rows[0]), np.array(rows[2])
    n = now.shape[1] - (len(picker.disturbance.one(observation)) if picker.disturbance else 0)
    extra = now[:, n:] if picker.disturbance else None
    labels = _names(env, state, n)
    return Transitions(now[:, :n], rows[1], then[:, :n], starts=rows[3], transforms=found, disturbances=extra, **labels)


class _Pushes:
    """Random actions with a bias that holds for a random while, so that the state travels to the edge of the set."""

    def __init__(self, space: Any, rng: np.random.Generator) -> None:
        self._space, self._rng, self._bias, self._left = space, rng, space.sample(), 0

    def __call__(self, observation: Any) -> Array:
        if self._left == 0:
            self._bias, self._left = self._space.sample(), int(self._rng.integers(1, _LONGEST_PUSH))
        self._left -= 1
        action: Array = self._bias if self._rng.random() < 0.5 else self._space.sample()
        return action


def _as_function(policy: Any) -> Policy:
    if hasattr(policy, "predict"):
        return lambda observation: policy.predict(observation)[0]
    if not callable(policy):
        raise TypeError(f"policy must be a function of the observation or have a predict method, got {policy!r}")
    function: Policy = policy
    return function


def _applied_space(env: gym.Env[Any, Any]) -> Any:
    """Return a private copy of the space of actions that reach the plant: `ClipAction` offers more than it applies."""
    space = env.action_space
    for layer in layers(env):
        if isinstance(layer, gym.wrappers.ClipAction) and layer.action_space is space:
            space = layer.env.action_space
    if not isinstance(space, gym.spaces.Box | gym.spaces.Discrete | gym.spaces.MultiDiscrete):
        raise TypeError(f"the env must have a Box, Discrete or MultiDiscrete action space, got {space}")
    return copy.deepcopy(space)


def _names(env: gym.Env[Any, Any], state: StateSpec, width: int) -> dict[str, Any]:
    """Return the env's own labels, where the state is its whole observation."""
    names = {key: getattr(env.unwrapped, key, None) for key in ("state_names", "action_names")}
    return names if state is None and len(names["state_names"] or ()) == width else {}
