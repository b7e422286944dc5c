"""The user's constant action that needs no sensor, such as "off". `export/step.h` lets it pass in the same way."""

from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.limits import FLOAT32_ROUNDING
from safe_shield.core.polytope import Polytope


def as_fail_safe(value: Any, actions: Polytope, *, discrete: bool) -> Array | None:
    """Return the action as a vector, or None if none is given.

    Raises:
        ValueError: unless it is one of the `actions`.
    """
    if value is None:
        return None
    try:
        action = np.array(value, np.float64).ravel()
    except (TypeError, ValueError):
        raise ValueError(f"fail_safe must be one constant action, as numbers, got {value!r:.80}") from None
    if len(action) != actions.dim:
        raise ValueError(
            f"fail_safe has the wrong size: it has {len(action)} entries, and an action has {actions.dim}. Give one "
            "number for each."
        )
    if not np.isfinite(action).all():
        raise ValueError(f"fail_safe must be finite, as it goes to the plant, got {action.tolist()}")
    if discrete and (action != np.round(action)).any():
        raise ValueError(f"fail_safe must be a whole number, as the actions are discrete, got {action.tolist()}")
    low, high = actions.bounds()
    # A bound that was stored in single precision may lie a rounding short of the number that the user means.
    if (actions.F @ action - actions.g > FLOAT32_ROUNDING * np.abs(actions.F) @ np.abs(action)).any():
        raise ValueError(
            f"fail_safe {action.tolist()} is outside the actions, which span {low.tolist()} to {high.tolist()}. Give "
            "one within them, or learn the shield with an action set that holds it."
        )
    return np.asarray(np.clip(action, low, high))


def matches(actions: Array, action: Array) -> Array:
    """Say which rows are that action, but for a cast to single precision."""
    return np.asarray((np.abs(actions - action) <= 2 * FLOAT32_ROUNDING * np.abs(action)).all(axis=1))
