"""What the single, vector and Stable-Baselines3 wrappers share."""

import math
import os
import warnings
from collections.abc import Mapping
from copy import deepcopy
from functools import cached_property
from typing import Any, Self

import numpy as np

from safe_shield.core.arrays import Array, as_finite
from safe_shield.core.errors import ShieldWarning
from safe_shield.core.files import PathLike
from safe_shield.runtime.codes import CHANGED, COUNT, FALLBACK, UNCERTIFIED, VIOLATION
from safe_shield.runtime.shield import Shield, as_proposals, shield_from_json
from safe_shield.supervision.loop import Supervised
from safe_shield.supervision.supervisor import Supervisor
from safe_shield.wrappers.copying import rebound
from safe_shield.wrappers.observation import StatePicker
from safe_shield.wrappers.placement import check_fit

# What a schedule may set, also through a vector env.
SETTINGS = ("penalty", "mode")
# The `info` entries for each code. `shield_action` and `shield_alarm` are added per step.
FLAGS = [
    {
        "shield_intervened": bool(code & CHANGED),
        "shield_certified": not code & UNCERTIFIED,
        "shield_violation": bool(code & VIOLATION),
        "shield_fallback": bool(code & FALLBACK),
        "cost": float(bool(code & VIOLATION)),
    }
    for code in range(COUNT)
]


def as_shield(shield: Shield | PathLike) -> Shield:
    """Accept a shield, the path of a shield file, or the text of one, which is what an env's spec holds."""
    if isinstance(shield, str) and shield.startswith('{"format"'):
        return shield_from_json(shield, "the shield in the env's spec")
    return Shield.load(shield) if isinstance(shield, str | os.PathLike) else shield


class Shielding(Supervised):
    """Turns an agent's actions into the supervisor's rows, and its codes into `info` and penalties."""

    @property
    def penalty(self) -> float:
        """The reward lost per unit of correction. A schedule may set it at any time."""
        return self._penalty

    @penalty.setter
    def penalty(self, value: float) -> None:
        if as_finite(value, "penalty", ()) < 0:
            raise ValueError(f"penalty must not be negative, got {value}")
        self._penalty = float(value)

    def _attach(
        self, supervisor: Supervisor, env: Any, spaces: tuple[Any, Any], penalty: float, picker: StatePicker
    ) -> None:
        self._supervisor, self.penalty, self._picker = supervisor, penalty, picker
        check_fit(supervisor.shield, env, *spaces, self._picker)
        self._action_shape, self._action_type = spaces[1].shape, spaces[1].dtype
        self._width = math.prod(self._action_shape)
        engine = supervisor.shield.engine
        self._largest_correction = float(np.linalg.norm(engine.high - engine.low))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Copy as usual, and let a `state=` function that reads the env read the copy's."""
        memo[id(self)] = twin = object.__new__(type(self))
        stored = deepcopy(self.__getstate__(), memo)
        getattr(type(self), "__setstate__", lambda _, state: vars(twin).update(state))(twin, stored)
        for picker in filter(None, (twin._picker, twin._picker.disturbance)):
            picker.spec = rebound(picker.spec, memo) if callable(picker.spec) else picker.spec
        return twin

    @cached_property
    def _masked(self) -> bool:
        return self.shield.certificate.request.discrete and not self._action_shape

    def _own_masks(self) -> Array | None:
        """Return the discrete actions that the envs themselves allow, one row each, if they say."""
        return None

    def _masks(self) -> Array:
        """Return the actions that both the shield and the envs allow; where there is none, the envs' own."""
        safe, own = self._supervisor.masks(), self._own_masks()
        return safe if own is None else np.where((safe & own).any(axis=1, keepdims=True), safe & own, own)

    def _hindsight(self, rewards: Any, infos: Any) -> Any:
        """Take from rewards that were computed for other goals the penalties that their steps were charged."""
        listed = [infos] if isinstance(infos, Mapping) else list(np.ravel(infos))
        if self._penalty and not any(listed):
            message = "Hindsight replay passes no info, so it drops the shield's penalty. Set copy_info_dict=True."
            warnings.warn(message, ShieldWarning, stacklevel=3)
        charges = np.array([(info or {}).get("shield_penalty", 0.0) for info in listed])
        return rewards - (charges.reshape(np.shape(rewards)) if charges.any() else 0.0)

    def _filter(self, actions: Any, count: int) -> tuple[Array, Array]:
        """Return the proposals and the actions to apply, one row for each env."""
        proposals = np.asarray(actions)
        if proposals.size != count * self._width:
            shape = self._action_shape if count == 1 else (count, *self._action_shape)
            raise ValueError(f"expected an action of shape {shape}, got {proposals.shape}")
        proposals = as_proposals(proposals.reshape(count, self._width), count, self._width)
        return proposals, self._supervisor.act(
            proposals, self._action_type, self._own_masks() if self._masked else None
        )

    def _charge(self, proposal: Array, applied: Array) -> float:
        """Return the penalty for one correction. One that is not finite costs as much as the whole action range."""
        size = math.dist(proposal.tolist(), applied.tolist())
        return self._penalty * (size if size < 1e30 else self._largest_correction)

    def _info(self, inner: dict[str, Any], code: int, applied: Array, charge: float = 0.0) -> dict[str, Any]:
        """Return the env's `info` with the shield's entries. The env's own `cost` is kept."""
        info = {**inner, **FLAGS[code], "shield_alarm": self._supervisor.alarm.fired}
        info["shield_action"] = applied.reshape(self._action_shape)
        if self._penalty:
            info["shield_penalty"] = charge
        if "cost" in inner:
            info["cost"] = float(inner["cost"]) if isinstance(inner["cost"], int | np.number) else inner["cost"]
        return info

    def _idle(self) -> Array:
        """Return the `shield_action` of a reset, where nothing was applied: the equilibrium action."""
        action = self.shield.equilibrium_action
        return (np.round(action) if self._action_type.kind == "i" else action).astype(self._action_type)
