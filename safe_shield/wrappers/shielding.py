"""What the single, vector and Stable-Baselines3 wrappers share."""

import math
import os
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array, as_finite
from safe_shield.core.files import PathLike
from safe_shield.runtime.codes import CHANGED, FALLBACK, UNCERTIFIED, VIOLATION
from safe_shield.runtime.shield import Shield, as_proposals, shield_from_json
from safe_shield.supervision.loop import Supervised
from safe_shield.supervision.supervisor import Supervisor
from safe_shield.wrappers.observation import StatePicker
from safe_shield.wrappers.placement import check_fit

# The `info` entries for each code. `shield_action` and `shield_alarm` are added per step.
FLAGS = [
    {
        "shield_intervened": bool(code & CHANGED),
        "shield_certified": not code & UNCERTIFIED,
        "shield_violation": bool(code & VIOLATION),
        "shield_fallback": bool(code & FALLBACK),
        "cost": float(bool(code & VIOLATION)),
    }
    for code in range(64)
]


def as_shield(shield: Shield | PathLike) -> Shield:
    """Accept a shield, the path of a shield file, or the text of one, which is what an env's spec holds."""
    if isinstance(shield, str) and shield.startswith('{"format"'):
        return shield_from_json(shield, "the shield in the env's spec")
    return Shield.load(shield) if isinstance(shield, str | os.PathLike) else shield


class Shielding(Supervised):
    """Turns an agent's actions into the supervisor's rows, and its codes into `info` and penalties."""

    def _attach(
        self, supervisor: Supervisor, env: Any, spaces: tuple[Any, Any], penalty: float, picker: StatePicker
    ) -> None:
        if as_finite(penalty, "penalty", ()) < 0:
            raise ValueError(f"penalty must not be negative, got {penalty}")
        self._supervisor, self._penalty, self._picker = supervisor, float(penalty), picker
        check_fit(supervisor.shield, env, *spaces, self._picker)
        self._action_shape, self._action_type = spaces[1].shape, spaces[1].dtype
        self._width = math.prod(self._action_shape)
        engine = supervisor.shield.engine
        self._largest_correction = float(np.linalg.norm(engine.high - engine.low))

    def _filter(self, actions: Any, count: int) -> tuple[Array, Array]:
        """Return the proposals and the actions to apply, one row for each env."""
        proposals = np.asarray(actions)
        if proposals.size != count * self._width:
            shape = self._action_shape if count == 1 else (count, *self._action_shape)
            raise ValueError(f"expected an action of shape {shape}, got {proposals.shape}")
        proposals = as_proposals(proposals.reshape(count, self._width), count, self._width)
        return proposals, self._supervisor.act(proposals, self._action_type)

    def _charge(self, proposal: Array, applied: Array) -> float:
        """Return the penalty for one correction. One that is not finite costs as much as the whole action range."""
        size = math.dist(proposal.tolist(), applied.tolist())
        return self._penalty * (size if size < 1e30 else self._largest_correction)

    def _info(self, inner: dict[str, Any], code: int, applied: Array) -> dict[str, Any]:
        """Return the env's `info` with the shield's entries. The env's own `cost` is kept."""
        info = {**inner, **FLAGS[code], "shield_alarm": self._supervisor.alarm.fired}
        info["shield_action"] = applied.reshape(self._action_shape)
        if "cost" in inner:
            info["cost"] = float(inner["cost"]) if isinstance(inner["cost"], int | np.number) else inner["cost"]
        return info

    def _idle(self) -> Array:
        """Return the `shield_action` of a reset, where nothing was applied: the equilibrium action."""
        action = self.shield.equilibrium_action
        return (np.round(action) if self._action_type.kind == "i" else action).astype(self._action_type)
