"""What the single, vector and Stable-Baselines3 wrappers share."""

import math
import os
import warnings
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, Self

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from safe_shield.core.arrays import Array, as_count
from safe_shield.core.errors import ShieldWarning
from safe_shield.core.files import PathLike
from safe_shield.core.polytope import Polytope
from safe_shield.core.spaces import DISCRETE_SPACES, as_polytope
from safe_shield.core.task_limits import LimitsLike, as_task_limits
from safe_shield.runtime.codes import VIOLATION, union
from safe_shield.runtime.fail_safe import as_fail_safe
from safe_shield.runtime.shield import Shield, as_proposals, shield_from_json
from safe_shield.supervision.core import Core
from safe_shield.supervision.info import Entries
from safe_shield.supervision.loop import Supervised
from safe_shield.supervision.stage import Options
from safe_shield.supervision.step import Step
from safe_shield.supervision.task.first_stage import check_actions, core_for_limits, stored_limits
from safe_shield.supervision.task.user_backup import UserBackup
from safe_shield.wrappers.adapters.base import Adapter
from safe_shield.wrappers.adapters.choice import adapter_for
from safe_shield.wrappers.copying import rebound
from safe_shield.wrappers.observation import StatePicker, StateSpec
from safe_shield.wrappers.placement import check_fit, check_width, critics_picker
from safe_shield.wrappers.survey import check_wrappers
from safe_shield.wrappers.workers import fills_a_replay_buffer

# What a schedule may set, also through a vector env.
SETTINGS = ("penalty", "mode", "learning")
_STARTS_OUTSIDE = (
    "An episode starts outside the limits, so no shield can avoid violations there. Widen the limits, or move the "
    "start."
)
_IGNORED_PROPOSALS = (
    "For its first few thousand steps this shield explores in place of the agent, so the replay buffer gets proposals "
    'that had no effect. info["shield_exploring"] marks those steps. To keep them out, step the env until that is '
    "false before you train."
)


def as_shield(shield: Shield | PathLike) -> Shield:
    """Accept a shield, the path of a shield file, or the text of one, which is what an env's spec holds."""
    if isinstance(shield, str) and shield.startswith('{"format"'):
        return shield_from_json(shield, "the shield in the env's spec")
    if not isinstance(shield, Shield | str | os.PathLike):
        raise TypeError(f"shield must be a Shield, from learn_shield or Shield.load, got {type(shield).__name__}")
    return shield if isinstance(shield, Shield) else Shield.load(shield)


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
    fail_safe: ArrayLike | None
    backup: Callable[[Any], Any] | None


class Shielding(Supervised):
    """Passes each step between an env's adapter and the core."""

    _adapter: Adapter
    _may_learn: bool
    _started = False

    @property
    def penalty(self) -> float:
        """The reward lost per unit of correction. A schedule may set it at any time; it then stops setting itself."""
        return self._core.price.penalty

    @penalty.setter
    def penalty(self, value: float) -> None:
        self._core.price.fix(value)

    @property
    def learning(self) -> bool:
        """Whether a shield from `limits=` goes on learning. Set it to False for evaluation and deployment."""
        return self._core.options.learning

    @learning.setter
    def learning(self, value: bool) -> None:
        if value and not self._may_learn:
            raise ValueError("Only a wrapper with limits= learns. To improve a shield from a log, use refit().")
        self._core.options.learning = bool(value)
        if self._core.price.adapts and not value:
            self._core.price.penalty = 0.0

    def _attach(self, adapter: Adapter, given: Arguments) -> None:
        """Check every argument, and make the core."""
        shield = None if given.shield is None else as_shield(given.shield)
        critic: Any = shield.certificate if shield is not None and shield.certificate.grade == "tracked" else None
        seed = None if given.seed is None else as_count(given.seed, "seed", 0)
        options = Options(adapter.count, given.mode, given.on_alarm, given.refit_every, given.memory)
        options.learning = given.limits is not None
        options.may_reset = adapter.can_cut
        env = adapter.env
        observations = adapter.observation_space
        actions = adapter.action_space
        discrete = isinstance(actions, DISCRETE_SPACES)
        self._may_learn = given.limits is not None or critic is not None
        if self._may_learn:
            limits = stored_limits(critic) if given.limits is None else as_task_limits(given.limits)
            polytope = next((each for each in limits if isinstance(each, Polytope)), None)
            picker = critics_picker(observations, given.state, given.disturbance, polytope)
            check_wrappers(
                None, env, reads_observations=not picker.reads_info(observations), picks=given.state, timing=False
            )
            check_actions(actions)
            allowed = as_polytope(actions, "the env's action space")
            options.fail_safe = as_fail_safe(given.fail_safe, allowed, discrete=discrete)
            if given.backup is not None and (shield is None or critic is not None):
                options.backup = UserBackup(given.backup, allowed, adapter.count, discrete=discrete)
            core = core_for_limits(limits, shield, actions, options, given.risk, seed)
        elif shield is None:
            raise TypeError("Pass a shield, from learn_shield or Shield.load, or limits= to learn one during training.")
        elif given.risk is not None:
            raise ValueError("risk= goes with limits=. A shield from a log has the risk that learn_shield gave it.")
        else:
            picker = StatePicker(given.state, given.disturbance)
            check_fit(shield, env, observations, actions, picker)
            core = Core.of(shield, options)
        for allowed in (as_polytope(actions, "the env's action space"), *([shield.action_set] if shield else [])):
            options.fail_safe = as_fail_safe(given.fail_safe, allowed, discrete=discrete)
        if given.backup is not None and options.backup is None:
            raise ValueError(
                "backup= goes with a learned shield, from limits=. A shield from a log has the backup that its promise "
                "rests on, so leave one of the two out."
            )
        core.price.diagonal = float(np.linalg.norm(core.stage.high - core.stage.low))
        core.price.adapts = given.limits is not None
        if given.penalty is not None:
            core.price.fix(given.penalty)
        self._use(core, adapter, picker)

    def _use(self, core: Core, adapter: Adapter, picker: StatePicker) -> None:
        self._core = core
        self._adapter = adapter
        self._action_shape = adapter.action_space.shape
        self._action_type = adapter.action_space.dtype
        self._width = math.prod(self._action_shape)
        self._masked = self._action_type.kind in "iu" and not self._action_shape
        self._warned: set[str] = set()
        self._pending: tuple[Array, Array] | None = None
        adapter.picker = picker

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """Restore a pickle of any release."""
        core = stored["_supervisor"].take_core(stored) if "_supervisor" in stored else None
        vars(self).update(stored)
        if core is not None:
            adapter = adapter_for(stored.get("env") or stored["venv"])
            adapter.resetting = np.array(stored.get("_resetting", adapter.resetting | stored.get("_ended", False)))
            adapter.resetting &= adapter.resets_itself
            core.options.may_reset = adapter.can_cut
            self._may_learn = stored.get("_tracks", False)
            self._use(core, adapter, vars(self).pop("_picker"))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Copy as usual, and let a `state=` function that reads the env read the copy's."""
        memo[id(self)] = twin = object.__new__(type(self))
        stored: Any = self.__getstate__()
        twin.__setstate__(deepcopy(stored, memo))
        for picker in filter(None, (twin._adapter.picker, twin._adapter.picker.disturbance)):
            picker.spec = rebound(picker.spec, memo) if callable(picker.spec) else picker.spec
        return twin

    def _reset(self, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        entries = self._begin(self._adapter.reset(seed, options))
        if not self._started and entries.exploring and fills_a_replay_buffer():
            self._warn_once(_IGNORED_PROPOSALS)
        self._started = True
        return self._adapter.reset_result(entries)

    def _choose(self, actions: Any) -> Array:
        """Return the actions to apply, one row for each env."""
        if not self._started:
            raise gym.error.ResetNeeded("Call reset() on the shielded env first: the shield does not know the state.")
        count = self._adapter.count
        proposals = np.asarray(actions)
        if proposals.size != count * self._width:
            shape = self._action_shape if count == 1 else (count, *self._action_shape)
            raise ValueError(f"expected an action of shape {shape}, got {proposals.shape}")
        if count > 1 or proposals.ndim != 1:
            proposals = proposals.reshape(count, self._width)
        proposals = as_proposals(proposals, count, self._width)
        applied = self._core.act(proposals, self._action_type, self._adapter.own_masks() if self._masked else None)
        self._pending = proposals, applied
        return applied

    def _conclude(self, step: Step) -> Any:
        """Take what followed `_choose`, end the episodes that must end, start the new ones, and return the result."""
        assert self._pending is not None
        proposals, applied = self._pending
        self._pending = None
        core = self._core
        codes = core.observe(step)
        if core.options.backup is not None:
            core.options.backup.see(step)
        if (cut := core.cut_short(step)) is not None:
            self._adapter.cut(cut)
        entries = self._entries(codes, applied, core.charges(proposals, codes), cut)
        starts = self._adapter.starts()
        result = self._adapter.step_result(entries, None if starts is None else self._begin(starts))
        core.announce()
        return result

    def _begin(self, step: Step) -> Entries:
        """Begin episodes. Nothing is applied at a reset, so its `shield_action` is the one that stands for none."""
        if not self._may_learn:
            check_width(step.readings.shape[1], self.shield)
        codes = self._core.start(step)
        if self._core.options.backup is not None:
            self._core.options.backup.see(step)
        if self._may_learn and union(codes if step.rows is None else codes[step.rows]) & VIOLATION:
            self._warn_once(_STARTS_OUTSIDE)
        idle = self._core.stage.idle_action()
        idle = np.round(idle) if self._action_type.kind == "i" else idle
        return self._entries(codes, np.tile(idle.astype(self._action_type), (len(codes), 1)))

    def _entries(self, codes: Array, applied: Array, charges: Array | None = None, cut: Array | None = None) -> Entries:
        stage = self._core.stage
        price = self._core.price
        exploring = stage.exploring if self._may_learn else None
        actions = applied.reshape(-1, *self._action_shape)
        return Entries(codes, actions, stage.alarm.fired, exploring, price.adapts or price.penalty > 0, charges, cut)

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, ShieldWarning, stacklevel=5)

    def _masks(self) -> Array:
        """Return the actions that both the shield and the envs allow; where there is none, the envs' own."""
        safe = self._core.masks()
        own = self._adapter.own_masks()
        return safe if own is None else np.where((safe & own).any(axis=1, keepdims=True), safe & own, own)

    def _hindsight(self, rewards: Any, infos: Any) -> Any:
        """Take from rewards that were computed for other goals the penalties that their steps were charged."""
        listed = [infos] if isinstance(infos, Mapping) else list(np.ravel(infos))
        if self.penalty and not any(listed):
            message = "Hindsight replay passes no info, so it drops the shield's penalty. Set copy_info_dict=True."
            warnings.warn(message, ShieldWarning, stacklevel=3)
        charges = np.array([(info or {}).get("shield_penalty", 0.0) for info in listed])
        return rewards - (charges.reshape(np.shape(rewards)) if charges.any() else 0.0)
