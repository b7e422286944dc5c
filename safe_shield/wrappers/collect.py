"""Logging transitions from a Gymnasium env."""

import copy
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.core.arrays import Array, as_count
from safe_shield.core.obstacles import Ball, Obstacle, StateLimits, as_obstacles
from safe_shield.core.progress import progress
from safe_shield.core.spaces import FLATTEN, SetLike, as_polytope
from safe_shield.data.transitions import Transitions
from safe_shield.runtime.shield import Shield
from safe_shield.wrappers.exploration import Explorer
from safe_shield.wrappers.observation import StatePicker, StateSpec
from safe_shield.wrappers.placement import five_values
from safe_shield.wrappers.single import SafeShieldWrapper
from safe_shield.wrappers.survey import WrapperRecord, layers

Policy = Callable[[Any], Any]
_EXPLORATION_REFITS = 8
_LONGEST_PUSH = 50
_MOST_OF_THE_RANGE = 0.9


def collect(
    env: gym.Env[Any, Any],
    steps: int,
    *,
    seed: int | None = None,
    policy: Policy | None = None,
    state: StateSpec = None,
    shield: Shield | None = None,
    disturbance: StateSpec = None,
    safe_set: SetLike | None = None,
    avoid: Sequence[Obstacle] | Obstacle | None = None,
) -> Transitions:
    """Run `env` for `steps` steps, and log the actions that were applied. No row spans a reset.

    Args:
        safe_set, avoid: collect without leaving this set or meeting these obstacles. Inputs start tiny, and the env
            is reset early if it nears a limit. As soon as the data gives a shield, exploration goes on inside it.
            **The steps before that first shield carry no promise**, and nor do some later ones: the result's `notes`
            count both, and its `certified` marks each step.
        policy: maps an observation to an action, or is a Stable-Baselines3 model. By default actions are random.
            With `safe_set` it is the rig's own controller: small inputs are added to it, it takes over wherever no
            shield holds, and the env is never reset early.
        state: picks the state out of an observation: indices, a key of it or of `info`, or a function.
        shield: explore outward from this shield: random pushes run inside it, and it is refitted along the way.
            With neither this nor `safe_set`, nothing protects the plant.
        disturbance: picks the measured disturbances out of an observation, as `state` does.
    """
    if not isinstance(env, gym.Env):
        raise TypeError(f"env must be one Gymnasium env, got {type(env).__name__}")
    steps, picker = as_count(steps, "steps"), StatePicker(state, disturbance)
    space = _applied_space(env)
    # The env and the actions must not draw the same random numbers.
    rng = np.random.default_rng(None if seed is None else [seed, 1])
    space.seed(int(rng.integers(2**63)))
    control = None if policy is None else _as_function(policy)
    if avoid is not None and safe_set is None:
        raise ValueError("avoid= needs safe_set=, which turns on collecting within limits")
    if shield is not None and safe_set is None:
        every = max(steps // _EXPLORATION_REFITS, 200)
        guarded = SafeShieldWrapper(
            env, shield, mode="project", state=state, refit_every=every, disturbance=disturbance
        )
        if control is None and _keeps_to_few_inputs(shield):
            safe_set, avoid = shield.safe_set, shield.certificate.request.stated_limits.avoid
        else:
            env = guarded
    reads_observations = not picker.reads_info(env.observation_space)
    with closing(WrapperRecord(env, reads_observations=reads_observations)) as record:
        log = _Log(picker, record, partial(_names, env, state))
        observation = log.reset(env, seed)
        if safe_set is not None:
            allowed = as_polytope(safe_set, "safe_set", log.width if isinstance(safe_set, Ball) else None)
            if log.width != allowed.dim:
                raise ValueError(
                    f"safe_set has {allowed.dim} coordinates and the state {log.width}. Pick it with state=."
                )
            limits = StateLimits(allowed, as_obstacles(avoid, allowed.dim))
            explorer = Explorer(limits, space, control, shield, log.transitions, rng)
            return _collect_safely(env, steps, observation, log, explorer)
        act = control or (_Pushes(space, rng) if shield else lambda _: space.sample())
        for _ in progress(range(steps), "collecting"):
            action = act(observation)
            if isinstance(space, gym.spaces.Box):
                action = np.clip(np.reshape(action, space.shape), space.low, space.high).astype(space.dtype)
            observation, ended = log.step(env, action)
            if ended:
                observation = log.reset(env)
        return log.transitions()


def _keeps_to_few_inputs(shield: Shield) -> bool:
    """A plan keeps to the inputs that its log has shown, so only a gentle start, which goes past them, shows more."""
    spans, allowed = shield.engine.high - shield.engine.low, np.ptp(shield.action_set.bounds(), axis=0)
    narrow = (spans > 0) & (spans < _MOST_OF_THE_RANGE * allowed) & np.isfinite(allowed)
    return shield.certificate.method == "plan" and bool(narrow.any())


class _Log:
    """Steps an env, and keeps what happened. `now` is the present state, followed by the disturbances."""

    def __init__(self, picker: StatePicker, record: WrapperRecord, names: Callable[[int], dict[str, Any]]) -> None:
        self._picker, self._record, self._names = picker, record, names
        self._rows: list[tuple[Array, Array, Array, bool]] = []

    def reset(self, env: gym.Env[Any, Any], seed: int | None = None) -> Any:
        (observation, info), extra = env.reset(seed=seed), self._picker.disturbance
        self.now, self._start = self._picker.one(observation, info), True
        self.width = len(self.now) - (len(extra.one(observation, info)) if extra else 0)
        return observation

    def step(self, env: gym.Env[Any, Any], action: Any) -> tuple[Any, bool]:
        before, proposed = self.now, np.array(action)
        observation, _, terminated, truncated, info = five_values(env.step(action))
        self.now = self._picker.one(observation, info)
        self._rows.append((before, np.ravel(info.get("shield_action", proposed)), self.now, self._start))
        self._start = False
        return observation, terminated or truncated

    def transitions(self, **more: Any) -> Transitions:
        (now, actions, then, starts), n = map(np.array, zip(*self._rows, strict=True)), self.width
        more |= {"disturbances": now[:, n:] if self._picker.disturbance else None, **self._names(n)}
        return Transitions(now[:, :n], actions, then[:, :n], starts=starts, transforms=self._record.entries(), **more)


def _collect_safely(env: gym.Env[Any, Any], steps: int, observation: Any, log: _Log, explorer: Explorer) -> Transitions:
    explorer.begin(log.now)
    for _ in progress(range(steps), "collecting"):
        while (action := explorer.act(observation, log.now)) is None:
            observation = log.reset(env)
            explorer.begin(log.now)
        observation, ended = log.step(env, action)
        if ended:
            observation = log.reset(env)
            explorer.begin(log.now)
    if (first := explorer.first_shield) is None:
        unguarded = f"No shield was found while collecting, so all {steps:,} steps were cautious but carry no promise"
    else:
        later = steps - first - sum(explorer.certified)
        unguarded = (
            f"The {first:,} steps before the first shield were cautious but carry no promise, and nor do {later:,} "
            "later ones"
        )
    notes = [f"{unguarded}. There were {explorer.early_resets:,} early resets."]
    return log.transitions(notes=notes, certified=explorer.certified)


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
        raise TypeError(f"the env must have a Box, Discrete or MultiDiscrete action space, got {space}. {FLATTEN}")
    return copy.deepcopy(space)


def _names(env: gym.Env[Any, Any], state: StateSpec, width: int) -> dict[str, Any]:
    """Return the env's own labels, where the state is its whole observation."""
    names = {key: getattr(env.unwrapped, key, None) for key in ("state_names", "action_names")}
    return names if state is None and len(names["state_names"] or ()) == width else {}
