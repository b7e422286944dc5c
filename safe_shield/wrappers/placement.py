"""Checks that a shield fits an env, and sits where it was learned."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import Any

import numpy as np
from gymnasium import spaces

from safe_shield.core.errors import DataError, ShieldWarning
from safe_shield.core.spaces import DISCRETE_SPACES, as_polytope
from safe_shield.runtime.shield import Shield
from safe_shield.wrappers.observation import StatePicker
from safe_shield.wrappers.workers import wrapper_names

# Wrappers are matched by name, so that Stable-Baselines3 need not be imported and vector versions count as the same.
_TRANSFORMS = re.compile(r"(Vectorize)?(Transform|Rescale)(Action|Observation)")
_TIMING = {"StickyAction", "StickyActionEnv", "RepeatAction", "DelayObservation", "MaxAndSkipObservation"}


def layers(env: Any) -> Iterator[Any]:
    """Yield an env's wrappers from the outside in, then those of its first sub-env if that is in this process."""
    while env is not None:
        yield env
        inner = vars(env)
        env = inner.get("env", inner.get("venv", next(iter(inner.get("envs", ())), None)))


def transforms(env: Any) -> tuple[str, ...]:
    """Describe the wrappers that change the scale or the timing of observations or actions.

    Raises:
        DataError: for running normalisation, whose scale keeps changing.
    """
    return _survey(env)[0]


def _survey(env: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the changes that are certain, and those that a wrapper in another process may or may not make."""
    found = list(layers(env))
    if "processes" not in vars(found[-1]):
        return tuple(sorted(filter(None, map(_describe, found)))), ()
    if builders := vars(found[-1]).get("env_fns"):
        with closing(builders[0]()) as twin:
            return tuple(sorted(filter(None, map(_describe, [*found, *layers(twin)])))), ()
    names = wrapper_names(found[-1])
    unsure = [
        f"{match[3].lower()}s by {match[0]}"
        for match in map(_TRANSFORMS.fullmatch, names)
        if match and match[2] == "Transform"
    ]
    return tuple(sorted(filter(None, map(_describe, [*found, *names])))), tuple(unsure)


def five_values(result: Any) -> Any:
    """Return the result of an env's step, if it is Gymnasium's."""
    if len(result) != 5:
        remedy = "safety_gymnasium.wrappers.SafetyGymnasium2Gymnasium, which moves the cost into info"
        raise TypeError(
            f"The env's step returns {len(result)} values, not Gymnasium's 5. "
            f"Wrap it in {remedy if len(result) == 6 else 'shimmy.GymV21CompatibilityV0'}."
        )
    return result


def _describe(layer: Any) -> str | None:
    """Describe a wrapper, or just the name of one."""
    by_name = isinstance(layer, str)
    names = [layer] if by_name else [kind.__name__ for kind in type(layer).__mro__]
    if _TIMING.intersection(names):
        return f"timing by {names[0]}"
    if "NormalizeObservation" in names or ("VecNormalize" in names and layer.norm_obs):
        raise DataError(
            f"{names[0]} rescales observations by running statistics, so they are not the plant's states. "
            f"Collect data and place the shield inside it: {names[0]}(shielded env)."
        )
    match = next(filter(None, map(_TRANSFORMS.fullmatch, names)), None)
    if match is None:
        return f"actions by {names[0]}" if "ActionWrapper" in names and _changes_values(layer, "action") else None
    kind = match[3].lower()
    rescales = match[2] == "Rescale" if by_name else _changes_values(layer, kind)
    return f"{kind}s by {names[0]}" if rescales else None


def _changes_values(layer: Any, kind: str) -> bool:
    """Pass a probe through a wrapper. Selecting, reordering, casting and adding entries change no value."""
    space = getattr(layer.env, f"{kind}_space")
    if not isinstance(space, spaces.Box):
        return False
    shares = np.linspace(0.137, 0.379, space.low.size).reshape(space.shape)
    low, high = np.clip(space.low, -1e3, None).astype(float), np.clip(space.high, None, 1e3).astype(float)
    probe = (low + shares * (high - low)).astype(space.dtype)
    try:
        result = (getattr(layer, f"{kind}s", None) or getattr(layer, kind))(probe.copy())
        parts = result.values() if isinstance(result, Mapping) else result if isinstance(result, tuple) else [result]
        values = np.concatenate([np.ravel(part) for part in parts]).astype(float)
    except Exception:  # The function is the user's, and need not take a made-up value.
        return False
    kept, only = np.isin(np.float32(probe), np.float32(values)), np.isin(np.float32(values), np.float32(probe))
    same = values.size == probe.size and np.allclose(values, probe.ravel(), rtol=1e-5, atol=0)
    return not (same or kept.all() or only.all())


def check_fit(shield: Shield, env: Any, observation_space: Any, action_space: Any, picker: StatePicker) -> None:
    """Raise `ValueError` unless the shield's states and actions are the env's."""
    certificate, specs = shield.certificate, (picker.spec, picker.disturbance and picker.disturbance.spec)
    if bool(certificate.disturbance_names) != (picker.disturbance is not None):
        raise _misfit(f"its disturbances are {list(certificate.disturbance_names)}, and disturbance= is {specs[1]!r}")
    if isinstance(observation_space, spaces.Box | spaces.Dict) and not any(map(callable, specs)):
        check_width(len(picker.one(_blank(observation_space))), shield)
    if certificate.request.discrete != isinstance(action_space, DISCRETE_SPACES):
        kind = "discrete" if certificate.request.discrete else "continuous"
        raise _misfit(f"it was learned for {kind} actions, and the env has {action_space}")
    if isinstance(action_space, spaces.Box) and action_space.dtype not in (np.float32, np.float64):
        raise _misfit(f"it needs float32 or float64 actions, and the env has {action_space}")
    low, high = as_polytope(action_space, "the env's action space").bounds()
    engine = shield.engine
    if len(low) != len(engine.low):
        raise _misfit(f"it has {len(engine.low)} inputs, and the env has {len(low)}")
    own_low, own_high = shield.action_set.bounds() if certificate.request.discrete else (engine.low, engine.high)
    # A limit that only differs by the cast to the space's own type is the same limit.
    if (own_low.astype(np.float32) < low.astype(np.float32)).any() or (
        own_high.astype(np.float32) > high.astype(np.float32)
    ).any():
        raise _misfit(
            f"its actions span {own_low.tolist()} to {own_high.tolist()}, past the env's {action_space}. "
            "If the env rescales actions, place the shield inside that wrapper"
        )
    _check_transforms(certificate.transforms, env, picker)


def _check_transforms(learned: tuple[str, ...] | None, env: Any, picker: StatePicker) -> None:
    try:
        found, unsure = _survey(env)
    except DataError as error:
        raise _misfit(str(error).rstrip(".")) from None
    for name in found:
        # A fixed delay may be part of the plant that was logged. A random one cannot be.
        if name.startswith("timing") and ("Sticky" in name or name not in (learned or ())):
            raise _misfit(
                f"{name.split()[-1]} changes which action reaches the plant or when it is seen, and the shield was not "
                "learned for that. Put that wrapper outside the shield"
            )
    # Older shields did not record wrapper classes of the user's own.
    unsure += tuple(
        name for name in found if name.startswith("actions") and not _TRANSFORMS.fullmatch(name.split()[-1])
    )
    if unproved := [name for name in unsure if learned is not None and name not in learned]:
        message = f"The env may change its {' and '.join(unproved)}, of which the shield's data has no record."
        warnings.warn(f"{message} The promise holds only if the data was logged that way.", ShieldWarning, stacklevel=5)
    found = tuple(
        sorted([*(name for name in found if name not in unsure), *(name for name in unsure if name in (learned or ()))])
    )
    # A function of the observation may undo its rescaling.
    kinds = ("actions", "timing") if callable(picker.spec) else ("actions", "observations", "timing")
    then, now = ([name for name in names if name.startswith(kinds)] for names in (learned or (), found))
    if learned is not None and then != now:
        raise _misfit(
            f"rescaled in its data were {' and '.join(then) or 'no values'}, and in the env are "
            f"{' and '.join(now) or 'no values'}. Place the shield where the data was collected"
        )


def check_width(width: int, shield: Shield) -> None:
    """Raise `ValueError` unless a picked state has the shield's length."""
    outputs, extra = shield.safe_set.dim, len(shield.certificate.disturbance_names)
    if width != outputs + extra:
        has, picks = (f" and {extra} disturbances", " and disturbance=") if extra else ("", "")
        raise _misfit(
            f"it has {outputs} states{has}, and the observation gives {width}. Pass state={picks} to pick them out"
        )


def _blank(space: Any) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: _blank(part) for key, part in space.items()}
    return np.zeros(space.shape or ())


def _misfit(cause: str) -> ValueError:
    return ValueError(f"The shield does not fit the env: {cause}.")
