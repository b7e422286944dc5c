"""The wrapper for Gymnasium's vector envs."""

from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from safe_shield.core.arrays import Array
from safe_shield.core.files import PathLike
from safe_shield.core.task_limits import LimitsLike
from safe_shield.runtime.codes import CHANGED
from safe_shield.runtime.shield import Shield
from safe_shield.supervision.supervisor import DEFAULT_MEMORY
from safe_shield.supervision.task.gauge import Outcome
from safe_shield.wrappers.batched import BatchedEnv, as_numpy, autoreset_mode, final_outcome, is_batched
from safe_shield.wrappers.observation import StateSpec, info_row, row_of
from safe_shield.wrappers.placement import five_values
from safe_shield.wrappers.shielding import FLAGS, SETTINGS, Arguments, Shielding

_COLUMNS = {key: np.array([flags[key] for flags in FLAGS]) for key in FLAGS[0]}


class SafeShieldVectorWrapper(VectorWrapper, Shielding):
    """Filters the actions of all sub-envs in one call, with the results of wrapping each one.

    The arguments are those of `SafeShieldWrapper`. The report, the alarm and the memory pool all sub-envs. `env` may
    also be batched as Isaac Lab's are: it takes and returns torch tensors, and resets in the same step.

    Examples:
        >>> import safe_shield as ss
        >>> envs = gym.make_vec("SafeShield/DoubleIntegrator-v0", 4)
        >>> limits = ss.Polytope.box([-1, -1], [1, 1])
        >>> shield = ss.learn_shield(ss.collect(envs, 500, seed=0), limits, envs.single_action_space)
        >>> SafeShieldVectorWrapper(envs, shield).reset(seed=0)[1]["shield_certified"].tolist()
        [True, True, True, True]
    """

    _envs_mask = False

    def __init__(
        self,
        env: VectorEnv | Any,
        shield: Shield | PathLike | None = None,
        *,
        mode: str = "blend",
        penalty: float | None = None,
        state: StateSpec = None,
        on_alarm: str = "warn",
        refit_every: int | None = None,
        memory: int = DEFAULT_MEMORY,
        disturbance: StateSpec = None,
        limits: LimitsLike | None = None,
        risk: float | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(env := BatchedEnv(env) if is_batched(env) else env)
        self._autoreset = autoreset_mode(env)
        given = Arguments(shield, mode, penalty, state, on_alarm, refit_every, memory, disturbance, limits, risk, seed)
        may_reset = self._autoreset is not AutoresetMode.SAME_STEP and hasattr(env.unwrapped, "call")
        spaces = env.single_observation_space, env.single_action_space
        self._attach(env, spaces, env.num_envs, given, may_reset=may_reset)
        if self._tracks and self._autoreset is AutoresetMode.NEXT_STEP:
            self._supervisor.resets_young = False  # The step after an early reset would go unseen.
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
        codes, applied = np.zeros(self.num_envs, dtype=int), np.zeros((self.num_envs, self._width), self._action_type)
        self._restart(states, rows, codes, applied, observations, info)
        self._resetting[rows], self._started = False, True
        merged = self._merge(info, codes, applied, rows)
        return self.env.restore(merged, info) if isinstance(self.env, BatchedEnv) else (observations, merged)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Step all sub-envs with the filtered actions."""
        if not self._started:
            raise gym.error.ResetNeeded("Call reset() on the shielded env first: the shield does not know the states.")
        self._supervisor.refit_if_due()
        proposals, applied = self._filter(as_numpy(actions), self.num_envs)
        given = applied.reshape(-1, *self._action_shape).copy()
        observations, rewards, terminated, truncated, info = five_values(self.env.step(given))
        stepped, own_info = ~self._resetting, info
        if self._tracks and not stepped.all():  # An env that was reset early has taken a real step from its new start.
            rewards, terminated, truncated = rewards * stepped, terminated & stepped, truncated & stepped
        states, done = self._picker.many(observations, self.num_envs, info), np.logical_or(terminated, truncated)
        ended = done & (self._autoreset is AutoresetMode.SAME_STEP)
        arrived = np.array(states, order="C")
        for row in np.flatnonzero(ended):
            last = final_outcome(info, row)
            arrived[row] = np.nan if last[0] is None else self._picker.one(*last)
        codes = self._observe(arrived, stepped, (observations, rewards, terminated, done, ended, info))
        if len(stopping := self._supervisor.stopping):
            truncated, done = truncated | stopping, done | stopping
            if self._autoreset is AutoresetMode.NEXT_STEP:
                observations = deepcopy(observations)
                self.env.reset(options={"reset_mask": stopping.copy()})
        charges = np.zeros(self.num_envs)
        if self._penalty:
            rewards = np.array(rewards, dtype=np.result_type(rewards, np.float32))
            for row in np.flatnonzero(stepped & (codes & CHANGED > 0)):
                charges[row] = self._charge(proposals[row], applied[row])
            rewards -= charges.astype(rewards.dtype)
        if isinstance(self.env, BatchedEnv):  # Its `info` is that of the step, also where an episode has ended.
            merged = self._merge(info, codes, applied, np.ones_like(done), charges)
            self._restart(states, ended, codes.copy(), applied.copy(), observations, {})
            observations, merged = self.env.restore(merged, own_info)
            rewards, terminated, truncated = map(self.env.as_tensor, (rewards, terminated, truncated))
            return observations, rewards, terminated, truncated, merged
        if ended.any():
            info = {**info, "final_info": self._merge(info.get("final_info", {}), codes, applied.copy(), done, charges)}
            info["_final_info"], charges = done, charges * ~done
        self._restart(states, ended | self._resetting, codes, applied, observations, own_info)
        self._resetting = done & (self._autoreset is AutoresetMode.NEXT_STEP)
        merged = self._merge(info, codes, applied, np.ones_like(done), charges)
        return observations, rewards, terminated, truncated, merged

    def action_masks(self) -> Array:
        """Return which discrete actions would pass unchanged, one row for each sub-env."""
        return self._masks()

    def set_attr(self, name: str, values: Any) -> None:
        """Set `penalty`, `mode` or `learning` here, and anything else in the sub-envs."""
        if name in SETTINGS:
            setattr(self, name, values)
        else:
            self._envs.set_attr(name, values)

    @property
    def _envs(self) -> Any:
        return self.env.unwrapped

    def _own_masks(self) -> Array | None:
        return np.array(self._envs.call("action_masks"), dtype=bool) if self._envs_mask else None

    def _observe(self, states: Array, stepped: Array, step: tuple[Any, ...]) -> Array:
        active = None if stepped.all() else stepped
        if not self._tracks:
            return np.array(self._supervisor.observe(states, active))
        (observations, rewards, terminated, done, ended, info), keys = step, self._supervisor.gauge.keys
        outcomes = [
            Outcome(
                *(
                    final_outcome(info, row, keys)
                    if ended[row]
                    else (row_of(observations, row), info_row(info, row, keys))
                ),
                *flags,
            )
            for row, flags in enumerate(zip(terminated.tolist(), done.tolist(), strict=True))
        ]
        codes = np.array(self._supervisor.observe(states, active, outcomes))
        self._reprice(rewards[stepped].tolist(), codes[stepped].tolist())
        return codes

    def _restart(self, states: Array, rows: Array, codes: Array, applied: Array, observations: Any, info: Any) -> None:
        def outcomes() -> list[Outcome]:
            return [Outcome(row_of(observations, row), info_row(info, row)) for row in np.flatnonzero(rows)]

        if rows.any():
            codes[rows], applied[rows] = self._start(states[rows], rows, outcomes), self._idle()

    def _merge(
        self, inner: dict[str, Any], codes: Array, applied: Array, rows: Array, charges: Array | float = 0.0
    ) -> dict[str, Any]:
        """Add the shield's entries for `rows`, with Gymnasium's masks. A sub-env's own `cost` is kept."""
        codes, applied[~rows] = np.where(rows, codes, 0), 0
        columns = {key: column[codes] * rows for key, column in _COLUMNS.items()}
        columns["shield_alarm"] = rows & self._supervisor.alarm.fired
        columns["shield_action"] = applied.reshape(-1, *self._action_shape)
        if self._penalty or self._price:
            columns["shield_penalty"] = charges * rows
        if "cost" in inner:
            ours = columns.pop("cost")
            # Several costs for each sub-env stay as they are, with their own mask.
            if np.ndim(inner["cost"]) == 1:
                columns["cost"] = np.where(inner.get("_cost", True), inner["cost"], ours)
        return inner | columns | {f"_{key}": rows.copy() for key in columns}
