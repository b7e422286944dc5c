"""Checks that a shield fits an env's spaces."""

import warnings
from typing import Any

import numpy as np
from gymnasium import spaces

from safe_shield.core.arrays import Array
from safe_shield.core.errors import ShieldWarning
from safe_shield.core.limits import MAX_CRITIC_STATES
from safe_shield.core.polytope import Polytope
from safe_shield.core.spaces import DISCRETE_SPACES, FLATTEN, as_polytope
from safe_shield.runtime.shield import Shield
from safe_shield.wrappers.observation import Picker, StatePicker, StateSpec, flattened
from safe_shield.wrappers.survey import check_wrappers, misfit

# Bounds that differ by less than this share differ only by a cast to single precision.
_SAME_LIMIT = 1e-6
# An array of bytes, or one with three axes, is taken for an image if it has more entries than this.
_LARGEST_STACK = 60


def five_values(result: Any) -> Any:
    """Return the result of a step as Gymnasium's. Safety-Gymnasium's third value, the cost, moves into `info`."""
    if len(result) == 5:
        return result
    if len(result) != 6:
        raise TypeError(
            f"The env's step returns {len(result)} values, not Gymnasium's 5. Wrap it in shimmy.GymV21CompatibilityV0."
        )
    observation, reward, cost, terminated, truncated, info = result
    return observation, reward, terminated, truncated, {**info, "cost": cost}


def critics_picker(space: Any, state: StateSpec, disturbance: StateSpec, polytope: Polytope | None) -> StatePicker:
    """Return what a critic sees: the whole observation, or `state=`.

    With a `polytope` among the limits, `state=` picks its coordinates, and the whole observation follows them.
    """
    problem = _unfit_for_a_critic(space)
    if state is None and problem:
        raise ValueError(
            f"limits= cannot learn from this observation, as {problem}. Pick a vector out of it with state=."
        )
    if state is None:
        picker = StatePicker(flattened if isinstance(space, spaces.Dict) else None, disturbance)
    else:
        picker = StatePicker(state, disturbance or (flattened if polytope and not problem else None))
    by_place = not (callable(state) or picker.reads_info(space)) and not problem
    width = len(Picker(picker.spec).one(_blank(space))) if by_place else None
    if polytope and by_place and width != polytope.dim:
        raise ValueError(
            f"The Polytope in limits has {polytope.dim} coordinates, and the state {width}. Give it one for each, with "
            "infinite bounds where there is no limit, or pick its states with state=."
        )
    return picker


def _unfit_for_a_critic(space: Any) -> str:
    if isinstance(space, spaces.Dict):
        return next(filter(None, map(_unfit_for_a_critic, space.values())), "")
    if not isinstance(space, spaces.Box):
        return f"{space} is neither a Box nor a Dict of them"
    if len(space.shape) > 1 and (len(space.shape) > 2 or space.dtype == np.uint8) and space.low.size > _LARGEST_STACK:
        return f"it holds an image, of shape {space.shape}"
    return f"it has over {MAX_CRITIC_STATES:,} entries" if space.low.size > MAX_CRITIC_STATES else ""


def check_fit(shield: Shield, env: Any, observation_space: Any, action_space: Any, picker: StatePicker) -> None:
    """Raise `ValueError` unless the shield's states and actions are the env's."""
    certificate, specs = shield.certificate, (picker.spec, picker.disturbance and picker.disturbance.spec)
    if bool(certificate.disturbance_names) != (picker.disturbance is not None):
        raise misfit(f"its disturbances are {list(certificate.disturbance_names)}, and disturbance= is {specs[1]!r}")
    pickers = [picker, *filter(None, [picker.disturbance])]
    by_place = not any(callable(each.spec) or each.reads_info(observation_space) for each in pickers)
    if isinstance(observation_space, spaces.Box | spaces.Dict) and by_place:
        check_width(len(picker.one(_blank(observation_space))), shield)
    if isinstance(action_space, spaces.Tuple | spaces.Dict):
        raise misfit(f"the env has {action_space}. {FLATTEN.rstrip('.')}")
    if certificate.request.discrete != isinstance(action_space, DISCRETE_SPACES):
        kind = "discrete" if certificate.request.discrete else "continuous"
        raise misfit(f"it was learned for {kind} actions, and the env has {action_space}")
    if isinstance(action_space, spaces.Box) and action_space.dtype not in (np.float32, np.float64):
        raise misfit(f"it needs float32 or float64 actions, and the env has {action_space}")
    low, high = as_polytope(action_space, "the env's action space").bounds()
    engine = shield.engine
    if len(low) != len(engine.low):
        raise misfit(f"it has {len(engine.low)} inputs, and the env has {len(low)}")
    own_low, own_high = shield.action_set.bounds() if certificate.request.discrete else (engine.low, engine.high)
    # A limit that only differs by the cast to the space's own type is the same limit.
    if (own_low.astype(np.float32) < low.astype(np.float32)).any() or (
        own_high.astype(np.float32) > high.astype(np.float32)
    ).any():
        raise misfit(
            f"its actions span {own_low.tolist()} to {own_high.tolist()}, past the env's {action_space}. "
            "If the env rescales actions, place the shield inside that wrapper"
        )
    if isinstance(observation_space, spaces.Box) and by_place and picker.disturbance is None:
        _check_sensor_range(shield, picker.one(observation_space.low), picker.one(observation_space.high))
    reads_observations = not all(each.reads_info(observation_space) for each in pickers)
    check_wrappers(certificate.transforms, env, reads_observations=reads_observations, picks=picker.spec)


def _check_sensor_range(shield: Shield, low: Array, high: Array) -> None:
    """Warn if the shield lets a state reach a bound of the observation space that lies inside its limits."""
    limits, rest = shield.safe_set.bounds(), shield.engine.resting_point()[0][: len(low)]
    for sign, bounds, stated in zip((-1, 1), (low, high), limits, strict=True):
        slack = _SAME_LIMIT * np.abs(np.nan_to_num(stated))
        for index in np.flatnonzero(np.isfinite(stated) & (sign * bounds < sign * stated - slack)):
            if shield.covers(np.where(np.arange(len(rest)) == index, bounds, rest)):
                message = (
                    f"The env's readings of {shield.certificate.state_names[index]} end at {bounds[index]:.4g}, short "
                    f"of its limit of {stated[index]:.4g}, and the shield's data never showed that. If they saturate "
                    "there, the shield cannot see the plant: learn it with limits inside the observation space."
                )
                warnings.warn(message, ShieldWarning, stacklevel=5)


def check_width(width: int, shield: Shield) -> None:
    """Raise `ValueError` unless a picked state has the shield's length."""
    outputs, extra = shield.safe_set.dim, len(shield.certificate.disturbance_names)
    if width != outputs + extra:
        has, picks = (f" and {extra} disturbances", " and disturbance=") if extra else ("", "")
        raise misfit(
            f"it has {outputs} states{has}, and the observation gives {width}. Pass state={picks} to pick them out"
        )


def _blank(space: Any) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: _blank(part) for key, part in space.items()}
    return np.zeros(space.shape or ())
