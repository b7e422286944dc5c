"""The wrappers between a shield and its plant, and whether they are those that its data was collected through.

A user's function may hold state or talk to hardware, so it is never tried on made-up values, and no second env is
built. What a wrapper does is read from its class and its spaces, or else watched on the real steps.
"""

import dis
import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import DataError, ShieldWarning
from safe_shield.data.transitions import SEEN

# Wrappers are matched by name, so that Stable-Baselines3 need not be imported and vector versions count as the same.
_TRANSFORM = re.compile(r"(Vectorize)?(Transform|Rescale)(Action|Observation)")
_BASE = re.compile(r"(Vector)?(Action|Observation)Wrapper")
_HARMLESS = re.compile(r"ClipAction|(Dtype|Flatten|Filter|Reshape|TimeAware)Observation")
_TIMING = {"StickyAction", "StickyActionEnv", "RepeatAction", "DelayObservation", "MaxAndSkipObservation"}
# A wrapper that changed none of so many values is taken to change none.
_WATCHED_CALLS = 100
_SAME_PLACE = "Place the shield where the data was collected"


def layers(env: Any) -> Iterator[Any]:
    """Yield an env's wrappers from the outside in, then those of its first sub-env if that is in this process."""
    while env is not None:
        yield env
        inner = vars(env)
        env = inner.get("env", inner.get("venv", next(iter(inner.get("envs", ())), None)))


def misfit(cause: str) -> ValueError:
    """Return the error of a shield that cannot run on an env."""
    return ValueError(f"The shield does not fit the env: {cause}.")


@dataclass(frozen=True)
class _Wrapper:
    """A wrapper that may bear on "actions", "observations" or "timing".

    Attributes:
        layer: None if it is in another process.
        changes: None if only its real values can tell.
        own: whether it is a class of the user's, and not Gymnasium's with a function of theirs.
    """

    name: str
    kind: str
    layer: Any
    changes: bool | None
    own: bool = False

    @property
    def label(self) -> str:
        return f"{self.kind} by {self.name}"

    @property
    def spaces(self) -> tuple[Any, Any]:
        """The space inside it, and its own."""
        name = f"{self.kind[:-1]}_space"
        return getattr(self.layer.env, name), getattr(self.layer, name)


class _Watch:
    """Stands in for a wrapper's method until it has seen a value change, or enough of them pass unchanged."""

    def __init__(self, wrapper: _Wrapper, complaint: Exception | None = None) -> None:
        self.changed, self._left, self._complaint = False, _WATCHED_CALLS, complaint
        self._layer, self._name = wrapper.layer, wrapper.kind[: None if hasattr(wrapper.layer, wrapper.kind) else -1]
        self._shadowed, self._method = vars(self._layer).get(self._name), getattr(self._layer, self._name)
        vars(self._layer)[self._name] = self

    def __call__(self, value: Any) -> Any:
        before, result = _numbers(value), self._method(value)
        self.changed, self._left = _differ(before, _numbers(result)), self._left - 1
        if self.changed and isinstance(self._complaint, ValueError):
            raise self._complaint
        if self.changed or not self._left:
            self.stop()
        if self.changed and self._complaint:
            warnings.warn(str(self._complaint), ShieldWarning, stacklevel=2)
        return result

    def stop(self) -> None:
        if vars(self._layer).get(self._name) is self:
            del vars(self._layer)[self._name]
            vars(self._layer).update({} if self._shadowed is None else {self._name: self._shadowed})


class WrapperRecord:
    """Watches an env's wrappers while data is collected through them.

    Raises:
        DataError: for running normalisation, whose scale keeps changing.
    """

    def __init__(self, env: Any, *, reads_observations: bool) -> None:
        self._found = _survey(env, reads_observations)
        self._watches = {id(each): _Watch(each) for each in self._found if each.changes is None}

    def entries(self) -> tuple[str, ...]:
        """Return what `Transitions` stores as its record of the wrappers."""
        changed = [each.changes or (each.changes is None and self._watches[id(each)].changed) for each in self._found]
        listed = (each.label if does else SEEN + each.name for each, does in zip(self._found, changed, strict=True))
        return (*sorted(listed), SEEN)

    def close(self) -> None:
        """Leave the wrappers as they were."""
        for watch in self._watches.values():
            watch.stop()


def check_wrappers(
    record: tuple[str, ...] | None, env: Any, *, reads_observations: bool, picks: Any, timing: bool = True
) -> None:
    """Refuse or warn of wrappers that differ from the data's `record`. `picks` is the argument `state=`.

    Without `timing`, such wrappers pass: a shield that learns in place learns them as part of the plant.
    """
    try:
        found = _survey(env, reads_observations)
    except DataError as error:
        raise misfit(str(error).rstrip(".")) from None
    # A function of the observation may undo its rescaling.
    kinds: tuple[str, ...] = ("actions", "timing", "observations")[
        : 3 if reads_observations and not callable(picks) else 2
    ]
    kinds = tuple(kind for kind in kinds if timing or kind != "timing")
    found, known = [each for each in found if each.kind in kinds and each.changes is not False], record or ()
    # Only a whole record says that a wrapper which it does not list was absent. A log file has no record at all.
    whole, unsure = SEEN in known, []
    for label in {each for each in known if each.startswith(kinds)} - {each.label for each in found}:
        if label.startswith("observations") and not _TRANSFORM.fullmatch(label.split()[-1]):
            _warn(f"The shield's data had its {label}, which the env lacks.")
        else:
            raise misfit(f"its data had its {label}, which the env lacks. {_SAME_PLACE}")
    for each in found:
        if each.kind == "timing" and each.label not in known and whole:
            raise misfit(
                f"{each.name} changes which action reaches the plant or when it is seen, and the shield was not "
                "learned for that. Put that wrapper outside the shield"
            )
        if each.kind == "timing":
            # A fixed delay may be part of the plant that was logged. A random one makes it another plant at each step.
            if "Sticky" in each.name:
                _warn(f"{each.name} applies other actions than the shield's, so only its data can vouch for the risk.")
            unsure += [each.label] * (each.label not in known)
        elif record is not None and each.label not in known and _is_suspect(each, known, picks):
            unsure.append(each.label)
    if unsure:
        _warn(_unrecorded(" and ".join(unsure)))


def _is_suspect(wrapper: _Wrapper, record: tuple[str, ...], picks: Any) -> bool:
    """Refuse a wrapper that plainly changes values. Say whether to warn of it now; if not, watch what it does."""
    absent = SEEN in record and SEEN + wrapper.name not in record
    refusal = misfit(f"the env changes its {wrapper.label}, and the shield's data did not. {_SAME_PLACE}")
    if wrapper.layer is None:
        if wrapper.changes or (absent and not wrapper.own and picks is None):
            raise refusal
        return SEEN + wrapper.name not in record
    inner, outer = wrapper.spaces
    in_place = isinstance(inner, gym.spaces.Box) and inner.shape == outer.shape
    if wrapper.changes or (absent and in_place and not wrapper.own and _calculates(getattr(wrapper.layer, "func", 0))):
        raise refusal
    if wrapper.own and absent and in_place:
        return True
    strict = isinstance(inner, gym.spaces.Box) and not wrapper.own
    _Watch(wrapper, refusal if strict else ShieldWarning(_unrecorded(wrapper.label)))
    return False


def _unrecorded(labels: str) -> str:
    return (
        f"The env may change its {labels}, of which the shield's data has no record. The promise holds only if the "
        "data was logged that way."
    )


def _warn(message: str) -> None:
    warnings.warn(message, ShieldWarning, stacklevel=6)


def _calculates(function: Any) -> bool:
    """Say whether a function is a lambda that does arithmetic, such as `lambda x: 2 * x`."""
    operators = {"+", "-", "*", "/", "@", "**"}
    is_lambda = getattr(function, "__name__", "") == "<lambda>"
    return is_lambda and any(
        each.opname == "BINARY_OP" and each.argrepr in operators for each in dis.get_instructions(function)
    )


def _survey(env: Any, reads_observations: bool) -> list[_Wrapper]:
    local = list(layers(env))
    for watch in [each for layer in local for each in vars(layer).values() if isinstance(each, _Watch)]:
        watch.stop()
    found = [([kind.__name__ for kind in type(layer).__mro__], layer) for layer in local]
    if "processes" in vars(local[-1]):
        found += [(names, None) for names in _remote_classes(local[-1])]
    return [each for names, layer in found if (each := _classify(names, layer, reads_observations))]


def _remote_classes(envs: Any) -> list[list[str]]:
    """Name the class, and its bases, of each wrapper of an env in a worker. Its spec may hold what cannot be sent."""
    text = envs.env_method("__str__", indices=0)[0] if hasattr(envs, "env_method") else envs.call("__str__")[0]
    classes: list[type] = [gym.Wrapper]
    for kind in classes:
        classes += kind.__subclasses__()
    bases = {kind.__name__: [base.__name__ for base in kind.__mro__] for kind in classes}
    return [bases.get(name, [name]) for name in re.findall(r"<(\w+)(?=<)", text)]


def _classify(names: list[str], layer: Any, reads_observations: bool) -> _Wrapper | None:
    """`names` are those of a wrapper's class and its bases."""
    if _TIMING.intersection(names):
        return _Wrapper(names[0], "timing", layer, True)
    if reads_observations and ("NormalizeObservation" in names or ("VecNormalize" in names and layer.norm_obs)):
        raise DataError(
            f"{names[0]} rescales observations by running statistics, so they are not the plant's states.",
            f"Collect data and place the shield inside it: {names[0]}(shielded env).",
        )
    base, transform = (next(filter(None, map(pattern.fullmatch, names)), None) for pattern in (_BASE, _TRANSFORM))
    if base is None or _HARMLESS.fullmatch(names[0]) or (base[2] == "Observation" and not reads_observations):
        return None
    found = _Wrapper(names[0], f"{base[2].lower()}s", layer, None, own=transform is None)
    if transform is not None and transform[2] == "Rescale":
        ends = [] if layer is None else [np.array([space.low, space.high]) for space in found.spaces]
        return _Wrapper(found.name, found.kind, layer, not (ends and np.allclose(ends[0], ends[1], rtol=1e-5, atol=0)))
    return found if layer is None or isinstance(found.spaces[0], gym.spaces.Box | gym.spaces.Dict) else None


def _numbers(value: Any) -> Array:
    """Return a copy of all the numbers in an observation or an action."""
    if isinstance(value, Mapping | tuple):
        return np.concatenate([np.zeros(0), *map(_numbers, value.values() if isinstance(value, Mapping) else value)])
    values = np.ravel(value)
    return values.astype(np.float64) if values.dtype.kind in "fiub" else np.zeros(0)


def _differ(before: Array, after: Array) -> bool:
    """Selecting, reordering, casting and adding entries change no value, and nor does a reading that goes missing."""
    if not (np.isfinite(before).all() and np.isfinite(after).all()):
        return False
    with np.errstate(over="ignore"):
        first, second = before.astype(np.float32), after.astype(np.float32)
    same = first.size == second.size and np.allclose(first, second, rtol=1e-5, atol=0)
    return not (same or np.isin(first, second).all() or np.isin(second, first).all())
