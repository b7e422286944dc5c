"""The wrapper for Gymnasium's vector envs."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from safe_shield.core.arrays import Array
from safe_shield.core.files import PathLike
from safe_shield.runtime.codes import CHANGED
from safe_shield.runtime.shield import Shield
from safe_shield.supervision.supervisor import DEFAULT_MEMORY, Supervisor
from safe_shield.wrappers.observation import StatePicker, StateSpec, info_row
from safe_shield.wrappers.placement import check_width
from safe_shield.wrappers.shielding import FLAGS, SETTINGS, Shielding, as_shield

_COLUMNS = {key: np.array([flags[key] for flags in FLAGS]) for key in FLAGS[0]}


class SafeShieldVectorWrapper(VectorWrapper, Shielding):
    """Filters the actions of all sub-envs in one call, with the results of wrapping each one.

    The arguments are those of `SafeShieldWrapper`. The report, the alarm and the memory pool all sub-envs.
    """

    _envs_mask = False

    def __init__(
        self,
        env: VectorEnv,
        shield: Shield | PathLike,
        *,
        mode: str = "blend",
        penalty: float = 0.0,
        state: StateSpec = None,
        on_alarm: str = "warn",
        refit_every: int | None = None,
        memory: int = DEFAULT_MEMORY,
        disturbance: StateSpec = None,
    ) -> None:
        super().__init__(env)
        supervisor = Supervisor(as_shield(shield), env.num_envs, mode, on_alarm, refit_every, memory)
        self._attach(
            supervisor,
            env,
            (env.single_observation_space, env.single_action_space),
            penalty,
            StatePicker(state, disturbance),
        )
        # Sub-envs of one class share their metadata, so it may name another vector env's mode.
        known = getattr(env.unwrapped, "autoreset_mode", None) or env.metadata.get("autoreset_mode")
        self._autoreset = AutoresetMode(known or AutoresetMode.NEXT_STEP)
        self._resetting = np.zeros(env.num_envs, dtype=bool)
        self._started = False
        self._envs_mask = (
            self._masked and hasattr(self._envs, "call") and all(self._envs.call("has_wrapper_attr", "action_masks"))
        )

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Reset all sub-envs, or those in `options["reset_mask"]`."""
        rows = np.array((options or {}).get("reset_mask", np.ones(self.num_envs, dtype=bool)))
        observations, info = self.env.reset(seed=seed, options=options)
        states = self._picker.many(observations, self.num_envs, info)
        check_width(states.shape[1], self.shield)
        codes, applied = np.zeros(self.num_envs, dtype=int), np.zeros((self.num_envs, self._width), self._action_type)
        self._restart(states, rows, codes, applied)
        self._resetting[rows], self._started = False, True
        return observations, self._merge(info, codes, applied, rows)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Step all sub-envs with the filtered actions."""
        if not self._started:
            raise gym.error.ResetNeeded("Call reset() on the shielded env first: the shield does not know the states.")
        self._supervisor.refit_if_due()
        proposals, applied = self._filter(actions, self.num_envs)
        observations, rewards, terminated, truncated, info = self.env.step(
            applied.reshape(-1, *self._action_shape).copy()
        )
        states, done = self._picker.many(observations, self.num_envs, info), np.logical_or(terminated, truncated)
        arrived, ended = states, self._autoreset is AutoresetMode.SAME_STEP and done.any()
        if ended:
            arrived = states.copy()
            arrived[done] = [
                self._picker.one(info["final_obs"][row], info_row(info.get("final_info"), row))
                for row in np.flatnonzero(done)
            ]
        stepped = ~self._resetting
        codes = np.array(self._supervisor.observe(np.array(arrived, order="C"), None if stepped.all() else stepped))
        charges = np.zeros(self.num_envs)
        if self._penalty:
            rewards = np.array(rewards, dtype=np.result_type(rewards, np.float32))
            for row in np.flatnonzero(stepped & (codes & CHANGED > 0)):
                charges[row] = self._charge(proposals[row], applied[row])
            rewards -= charges.astype(rewards.dtype)
        if ended:
            info = {**info, "final_info": self._merge(info.get("final_info", {}), codes, applied.copy(), done, charges)}
            info["_final_info"], charges = done, charges * ~done
        self._restart(states, done if ended else self._resetting, codes, applied)
        self._resetting = done & (self._autoreset is AutoresetMode.NEXT_STEP)
        return (
            observations,
            rewards,
            terminated,
            truncated,
            self._merge(info, codes, applied, np.ones_like(done), charges),
        )

    def action_masks(self) -> Array:
        """Return which discrete actions would pass unchanged, one row for each sub-env."""
        return self._masks()

    def set_attr(self, name: str, values: Any) -> None:
        """Set `penalty` or `mode` here, and anything else in the sub-envs."""
        if name in SETTINGS:
            setattr(self, name, values)
        else:
            self._envs.set_attr(name, values)

    @property
    def _envs(self) -> Any:
        return self.env.unwrapped

    def _own_masks(self) -> Array | None:
        return np.array(self._envs.call("action_masks"), dtype=bool) if self._envs_mask else None

    def _restart(self, states: Array, rows: Array, codes: Array, applied: Array) -> None:
        if rows.any():
            codes[rows], applied[rows] = self._supervisor.start(states[rows], rows), self._idle()

    def _merge(
        self, inner: dict[str, Any], codes: Array, applied: Array, rows: Array, charges: Array | float = 0.0
    ) -> dict[str, Any]:
        """Add the shield's entries for `rows`, with Gymnasium's masks. A sub-env's own `cost` is kept."""
        codes, applied[~rows] = np.where(rows, codes, 0), 0
        columns = {key: column[codes] * rows for key, column in _COLUMNS.items()}
        columns["shield_alarm"] = rows & self._supervisor.alarm.fired
        columns["shield_action"] = applied.reshape(-1, *self._action_shape)
        if self._penalty:
            columns["shield_penalty"] = charges * rows
        if "cost" in inner:
            ours = columns.pop("cost")
            # Several costs for each sub-env stay as they are, with their own mask.
            if np.ndim(inner["cost"]) == 1:
                columns["cost"] = np.where(inner.get("_cost", True), inner["cost"], ours)
        return inner | columns | {f"_{key}": rows.copy() for key in columns}
