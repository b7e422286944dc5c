"""Logging transitions from a Gymnasium env."""

import copy
from collections.abc import Callable, Sequence
from contextlib import closing
from importlib import import_module
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.core.arrays import Array, as_count
from safe_shield.core.obstacles import Ball, Obstacle, StateLimits, as_obstacles
from safe_shield.core.progress import progress
from safe_shield.core.spaces import FLATTEN, SetLike, as_polytope
from safe_shield.data.transitions import Transitions
from safe_shield.runtime.shield import Shield
from safe_shield.supervision.gentle.log import StepLog
from safe_shield.supervision.gentle.start import GentleStart
from safe_shield.supervision.step import Step
from safe_shield.wrappers.adapters.base import Adapter
from safe_shield.wrappers.adapters.choice import adapter_for, wrapper_name
from safe_shield.wrappers.observation import StatePicker, StateSpec
from safe_shield.wrappers.survey import WrapperRecord, layers

Policy = Callable[[Any], Any]
_EXPLORATION_REFITS = 8
_LONGEST_PUSH = 50
_MOST_OF_THE_RANGE = 0.9


def collect(
    env: Any,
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
        env: one Gymnasium env, or any vector env that a wrapper takes. Then `steps` counts all its envs together.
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

    Returns:
        The log.

    Examples:
        >>> len(collect(gym.make("SafeShield/DoubleIntegrator-v0"), 100, seed=0))
        100
    """
    steps = as_count(steps, "steps")
    picker = StatePicker(state, disturbance)
    envs = adapter_for(env)
    # The env and the actions must not draw the same random numbers.
    space, rng = _applied_space(env, envs.action_space), np.random.default_rng(None if seed is None else [seed, 1])
    space.seed(int(rng.integers(2**63)))
    control = None if policy is None else _as_function(policy)
    if avoid is not None and safe_set is None:
        raise ValueError("avoid= needs safe_set=, which turns on collecting within limits")
    if shield is not None and safe_set is None:
        every = max(steps // _EXPLORATION_REFITS, 200)
        wrapper = getattr(import_module("safe_shield"), wrapper_name(envs))  # Only its own users load torch.
        guarded = wrapper(envs.env, shield, mode="project", state=state, refit_every=every, disturbance=disturbance)
        if control is None and _keeps_to_few_inputs(shield):
            safe_set, avoid = shield.safe_set, shield.certificate.request.stated_limits.avoid
        else:
            envs = adapter_for(guarded)
    envs.picker = picker
    with closing(WrapperRecord(envs.env, reads_observations=not picker.reads_info(envs.observation_space))) as record:
        start: Any = envs.reset(seed)
        extra = len(picker.disturbance.one(*start.feedback.row(0))) if picker.disturbance else 0
        log = StepLog(envs.count, start.readings.shape[1] - extra)
        driver: Any
        if safe_set is None:
            agents = [
                control or (_Pushes(space, rng) if shield else lambda _: space.sample()) for _ in range(envs.count)
            ]
            driver = _Unguarded(agents, space, log)
        else:
            allowed = as_polytope(safe_set, "safe_set", log.width if isinstance(safe_set, Ball) else None)
            if log.width != allowed.dim:
                raise ValueError(
                    f"safe_set has {allowed.dim} coordinates and the state {log.width}. Pick it with state=."
                )
            limits = StateLimits(allowed, as_obstacles(avoid, allowed.dim))
            driver = GentleStart(limits, space, control, shield, log, rng)
        _run(envs, steps, start, driver)
        labels = {"transforms": record.entries(), **_names(env, state, log.width)}
    if safe_set is None:
        return log.transitions(**labels)[:steps]
    data = log.transitions(flagged=True, **labels)[:steps]
    data.notes = (_what_was_promised(data, driver),)
    return data


def _run(envs: Adapter, steps: int, first: Step, driver: Any) -> None:
    """Step all envs until the driver's log has so many rows."""
    observations: list[Any] = [None] * envs.count

    def begin(start: Any) -> None:
        for row in range(envs.count) if start.rows is None else np.flatnonzero(start.rows).tolist():
            observations[row] = start.feedback.row(row)[0]
            driver.begin(row, start.readings[row].copy())

    def act(row: int) -> Any:
        if envs.resetting[row]:  # The env will not heed it.
            return actions[row]
        while (action := driver.act(row, observations[row], may_reset=envs.can_cut)) is None:
            begin(envs.restart(row))
        return action

    actions: Any = None
    begin(first)
    for wanted in progress(range(steps), "collecting"):
        while len(driver.log) <= wanted:
            actions = np.array([np.ravel(act(row)) for row in range(envs.count)])
            step: Any = envs.step(actions)
            for row in range(envs.count) if step.rows is None else np.flatnonzero(step.rows).tolist():
                observations[row], info = step.feedback.row(row)
                if observations[row] is not None:
                    driver.observe(row, info.get("shield_action", actions[row]), step.readings[row].copy())
            if (start := envs.starts()) is not None:
                begin(start)
            if step.ended is not None and not envs.resets_itself:
                for row in np.flatnonzero(step.ended).tolist():
                    begin(envs.restart(row))


def _what_was_promised(data: Transitions, gentle: GentleStart) -> str:
    assert data.certified is not None
    if (first := gentle.first_shield) is None:
        unguarded = (
            f"No shield was found while collecting, so all {len(data):,} steps were cautious but carry no promise"
        )
    else:
        later = max(int((~data.certified).sum()) - first, 0)
        unguarded = (
            f"The {first:,} steps before the first shield were cautious but carry no promise, and nor do {later:,} "
            "later ones"
        )
    return f"{unguarded}. There were {gentle.early_resets:,} early resets."


def _keeps_to_few_inputs(shield: Shield) -> bool:
    """A plan keeps to the inputs that its log has shown, so only a gentle start, which goes past them, shows more."""
    spans, allowed = shield.engine.high - shield.engine.low, np.ptp(shield.action_set.bounds(), axis=0)
    narrow = (spans > 0) & (spans < _MOST_OF_THE_RANGE * allowed) & np.isfinite(allowed)
    return shield.certificate.method == "plan" and bool(narrow.any())


class _Unguarded:
    """Does what a `GentleStart` does, with one agent for each env and no regard for any limit."""

    def __init__(self, agents: list[Policy], space: Any, log: StepLog) -> None:
        self._agents, self._space, self.log, self.begin, self.observe = agents, space, log, log.begin, log.add

    def act(self, env: int, observation: Any, *, may_reset: bool) -> Any:
        action, space = self._agents[env](observation), self._space
        if isinstance(space, gym.spaces.Box):
            return np.clip(np.reshape(action, space.shape), space.low, space.high).astype(space.dtype)
        return action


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


def _applied_space(env: Any, space: Any) -> Any:
    """Return a private copy of the space of actions that reach the plant: `ClipAction` offers more than it applies."""
    for layer in layers(env):
        if isinstance(layer, gym.wrappers.ClipAction) and layer.action_space is space:
            space = layer.env.action_space
    if not isinstance(space, gym.spaces.Box | gym.spaces.Discrete | gym.spaces.MultiDiscrete):
        raise TypeError(f"the env must have a Box, Discrete or MultiDiscrete action space, got {space}. {FLATTEN}")
    return copy.deepcopy(space)


def _names(env: Any, state: StateSpec, width: int) -> dict[str, Any]:
    """Return the env's own labels, where the state is its whole observation."""
    names = {key: getattr(env.unwrapped, key, None) for key in ("state_names", "action_names")}
    return names if state is None and len(names["state_names"] or ()) == width else {}
