"""What the single, vector and Stable-Baselines3 wrappers share."""

import math
import os
import warnings
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from safe_shield.core.arrays import Array, as_finite
from safe_shield.core.errors import ShieldWarning
from safe_shield.core.files import PathLike
from safe_shield.core.polytope import Polytope
from safe_shield.core.task_limits import LimitsLike, TaskLimit, as_task_limits
from safe_shield.runtime.codes import CHANGED, COUNT, FALLBACK, UNCERTIFIED, VIOLATION
from safe_shield.runtime.shield import Shield, as_proposals, shield_from_json
from safe_shield.supervision.loop import Supervised
from safe_shield.supervision.supervisor import Supervisor
from safe_shield.supervision.task.gauge import Outcome
from safe_shield.supervision.task.price import Price
from safe_shield.supervision.task.supervisor import TaskSupervisor, stored_limits
from safe_shield.wrappers.copying import rebound
from safe_shield.wrappers.observation import StatePicker, StateSpec
from safe_shield.wrappers.placement import check_fit, check_width, critics_picker
from safe_shield.wrappers.survey import check_wrappers

# What a schedule may set, also through a vector env.
SETTINGS = ("penalty", "mode", "learning")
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


@dataclass(frozen=True)
class Arguments:
    """What all wrappers take, as `SafeShieldWrapper` describes it."""

    shield: Shield | PathLike | None
    mode: str
    penalty: float | None
    state: StateSpec
    on_alarm: str
    refit_every: int | None
    memory: int
    disturbance: StateSpec
    limits: LimitsLike | None
    risk: float | None
    seed: int | None


class Shielding(Supervised):
    """Turns an agent's actions into the supervisor's rows, and its codes into `info` and penalties."""

    _price: Price | None = None
    _tracks = False  # Whether the supervisor needs each step's `Outcome`.

    @property
    def penalty(self) -> float:
        """The reward lost per unit of correction. A schedule may set it at any time; it then stops setting itself."""
        return self._penalty

    @penalty.setter
    def penalty(self, value: float) -> None:
        if as_finite(value, "penalty", ()) < 0:
            raise ValueError(f"penalty must not be negative, got {value}")
        self._penalty, self._price = float(value), None

    @property
    def learning(self) -> bool:
        """Whether a shield from `limits=` goes on learning. Set it to False for evaluation and deployment."""
        return self._tracks and self._supervisor.learning

    @learning.setter
    def learning(self, value: bool) -> None:
        if value and not self._tracks:
            raise ValueError("Only a wrapper with limits= learns. To improve a shield from a log, use refit().")
        if self._tracks:
            self._supervisor.learning = bool(value)
        if self._price is not None and not value:
            self._penalty = 0.0

    def _attach(self, env: Any, spaces: tuple[Any, Any], count: int, given: Arguments, *, may_reset: bool) -> None:
        """Make the supervisor. `may_reset` says whether this wrapper can end an episode early."""
        shield = None if given.shield is None else as_shield(given.shield)
        supervise = partial(
            Supervisor,
            count=count,
            mode=given.mode,
            on_alarm=given.on_alarm,
            refit_every=given.refit_every,
            memory=given.memory,
        )
        critic = shield.certificate if isinstance(shield, Shield) and shield.certificate.grade == "tracked" else None
        self.penalty, self._tracks = given.penalty or 0.0, given.limits is not None or critic is not None
        self._action_shape, self._action_type = spaces[1].shape, spaces[1].dtype
        if self._tracks:
            limits = stored_limits(critic) if given.limits is None else as_task_limits(given.limits)  # type: ignore[arg-type]
            self._track(env, spaces, count, limits, shield, given, may_reset, supervise)
            low, high = self._supervisor.low, self._supervisor.high
        elif shield is None:
            raise TypeError("Pass a shield, from learn_shield or Shield.load, or limits= to learn one during training.")
        elif given.risk is not None:
            raise ValueError("risk= goes with limits=. A shield from a log has the risk that learn_shield gave it.")
        else:
            self._supervisor, self._picker = supervise(shield), StatePicker(given.state, given.disturbance)
            check_fit(shield, env, *spaces, self._picker)
            low, high = shield.engine.low, shield.engine.high
        self._width, self._largest_correction = math.prod(self._action_shape), float(np.linalg.norm(high - low))
        if given.limits is not None and given.penalty is None:
            self._price = Price(self._supervisor.price, self._largest_correction / 2)

    def _track(
        self,
        env: Any,
        spaces: tuple[Any, Any],
        count: int,
        limits: tuple[TaskLimit, ...],
        shield: Shield | None,
        given: Arguments,
        may_reset: bool,
        supervise: Any,
    ) -> None:
        polytope = next((each for each in limits if isinstance(each, Polytope)), None)
        self._picker = critics_picker(spaces[0], given.state, given.disturbance, polytope)
        check_wrappers(
            None, env, reads_observations=not self._picker.reads_info(spaces[0]), picks=given.state, timing=False
        )
        settings: Any = {"risk": given.risk, "seed": given.seed, "may_reset": may_reset, "mode": given.mode}
        self._supervisor = TaskSupervisor(limits, shield, spaces[1], count, supervise=supervise, **settings)
        self._supervisor.learning = given.limits is not None

    def _start(self, states: Array, rows: Any, outcomes: Callable[[], list[Outcome]]) -> list[int]:
        """Begin an episode for the envs in `rows`."""
        if self._tracks:
            return self._supervisor.start(states, rows, outcomes())
        check_width(states.shape[1], self.shield)
        return self._supervisor.start(states, rows)

    def _reprice(self, rewards: Any, codes: list[int]) -> None:
        """Move a price that sets itself, given the env's own rewards."""
        supervisor, price = self._supervisor, self._price
        if price is not None and codes and supervisor.learning and supervisor.heeds_the_agent:
            corrected = sum(code & CHANGED for code in codes) / len(codes)
            price.update(sum(map(abs, rewards)) / len(codes), corrected, len(codes), falls=supervisor.plant_falls)
            self._penalty, supervisor.price = price.penalty, price.multiplier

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
        return self._action_type.kind in "iu" and not self._action_shape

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
        if count > 1 or proposals.ndim != 1:
            proposals = proposals.reshape(count, self._width)
        proposals = as_proposals(proposals, count, self._width)
        return proposals, self._supervisor.act(
            proposals, self._action_type, self._own_masks() if self._masked else None
        )

    def _charge(self, proposal: Array, applied: Array) -> float:
        """Return the penalty for one correction. One that is not finite costs as much as the whole action range."""
        size = math.dist(proposal.tolist(), applied.tolist())
        return self._penalty * (size if size < 1e30 else self._largest_correction)

    def _info(self, inner: dict[str, Any], code: int, applied: Array, charge: float = 0.0) -> dict[str, Any]:
        """Return the env's `info` with the shield's entries. The env's own `cost` is kept."""
        shape, info = self._action_shape, {**inner, **FLAGS[code]}
        info["shield_alarm"] = self._supervisor.alarm.fired
        info["shield_action"] = applied if applied.shape == shape else applied.reshape(shape)
        if self._penalty or self._price:
            info["shield_penalty"] = charge
        if "cost" in inner:
            info["cost"] = float(inner["cost"]) if isinstance(inner["cost"], int | np.number) else inner["cost"]
        return info

    def _idle(self) -> Array:
        """Return the `shield_action` of a reset, where nothing was applied: the equilibrium action."""
        action = self._supervisor.idle_action()
        return (np.round(action) if self._action_type.kind == "i" else action).astype(self._action_type)
