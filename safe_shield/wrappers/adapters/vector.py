"""The adapter of Gymnasium's vector envs, in each autoreset mode."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

from safe_shield.core.arrays import Array
from safe_shield.supervision.step import Step
from safe_shield.wrappers.adapters import monitors
from safe_shield.wrappers.adapters.base import Adapter, Additions
from safe_shield.wrappers.batched import declared_mode
from safe_shield.wrappers.observation import info_row, row_of
from safe_shield.wrappers.placement import five_values


class _Columns:
    """The `Feedback` of a vector env. For the rows that it has `reset` within the step, that is their last."""

    def __init__(self, observations: Any, info: Mapping[str, Any], rows: Array | None, reset: Array | None) -> None:
        self._observations = observations
        self._info = info
        self._rows = slice(None) if rows is None else rows
        self._reset = reset

    def row(self, index: int) -> tuple[Any, Any]:
        info = self._info
        if self._reset is None or not self._reset[index]:
            return row_of(self._observations, index), info_row(info, index)
        last = row_of(info["final_obs"], index) if info.get("final_obs") is not None else None
        return last, info_row(info.get("final_info", info), index)

    def column(self, key: str) -> Array | None:
        values = self._info.get(key)
        given = self._info.get(f"_{key}")
        if not isinstance(values, np.ndarray) or not values.ndim or values.dtype.kind not in "fiub":
            return None
        if (self._reset is not None and "final_info" in self._info) or (
            given is not None and not given[self._rows].all()
        ):
            return None
        return values.astype(np.float64)


class VectorAdapter(Adapter):
    """An env that resets within the step gives its last observations as `final_obs`, or else hides them."""

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.count = env.num_envs
        self.observation_space = env.single_observation_space
        self.action_space = env.single_action_space
        self._mode = declared_mode(env) or AutoresetMode.NEXT_STEP
        self._has_sub_envs = isinstance(env.unwrapped, SyncVectorEnv | AsyncVectorEnv)
        self.can_cut = self._has_sub_envs and self._mode is not AutoresetMode.SAME_STEP
        self.resets_itself = self._mode is not AutoresetMode.DISABLED
        self.resetting = np.zeros(self.count, bool)
        self._has_masks: bool | None = None
        self._result: list[Any] = [None, None, self.resetting, self.resetting, {}]
        self._started = self.resetting  # The envs that the last call has reset.
        self._readings = np.zeros((self.count, 0))

    def reset(self, seed: Any = None, options: dict[str, Any] | None = None) -> Step:
        rows = np.array((options or {}).get("reset_mask", np.ones(self.count, bool)))
        with monitors.keeping_statistics(self.env, ~rows):
            observations, info = self.env.reset(seed=seed, options=options and dict(options))
        self._result[0] = observations
        self._result[2:] = self._result[2] & ~rows, self._result[3] & ~rows, info
        self._started = rows
        self.resetting = self.resetting & ~rows
        feedback = _Columns(observations, info, rows, None)
        return Step(self._read(observations, feedback, rows), feedback, rows)

    def step(self, actions: Array) -> Step:
        result = self._result = list(five_values(self.env.step(actions.reshape(-1, *self.action_space.shape).copy())))
        observations, rewards, terminated, truncated, info = result
        terminated = np.asarray(terminated, bool)
        ended = terminated | np.asarray(truncated, bool)
        rows = ~self.resetting if self.resetting.any() else None
        reset = ended if self._mode is AutoresetMode.SAME_STEP and ended.any() else None
        self._started = self.resetting if reset is None else reset
        self.resetting = ended & (self._mode is AutoresetMode.NEXT_STEP)
        readings = self._readings = self._read(observations, _Columns(observations, info, None, None))
        step = Step(readings, _Columns(observations, info, rows, reset), rows, rewards, terminated, ended)
        if reset is not None:
            last = info.get("final_obs")
            step.hidden = reset if last is None else None
            found = np.nan if last is None else self._read(last, _Columns(observations, info, rows, reset), reset)
            step.readings = np.where(reset[:, None], found, readings)
        return step

    def starts(self) -> Step | None:
        if not self._started.any():
            return None
        info = self._result[4] if self._info_is_of_starts() else {}
        return Step(self._readings, _Columns(self._result[0], info, self._started, None), self._started)

    def cut(self, rows: Array) -> None:
        self._end(rows, reset_next=self._mode is AutoresetMode.NEXT_STEP)
        self._result[3] = self._result[3] | rows
        self.resetting = self.resetting | (rows & (self._mode is AutoresetMode.NEXT_STEP))

    def restart(self, row: int) -> Step:
        rows = np.arange(self.count) == row
        if not self._result[2][row] and not self._result[3][row]:
            self._end(rows, reset_next=False)
        info = self._result[4]
        start = self.reset(options={"reset_mask": rows})
        self._result[4] = info  # The monitors of the other envs may still need it.
        return start

    def reset_result(self, added: Additions) -> Any:
        return self._result[0], added.for_batch(self._started, self._result[4])

    def step_result(self, added: Additions, added_at_starts: Additions | None) -> Any:
        observations, rewards, terminated, truncated, info = self._result
        if added.charges is not None:
            rewards = (rewards - added.charges).astype(np.result_type(rewards, np.float32))
        if added_at_starts is not None and self._info_is_of_starts():
            if self._mode is AutoresetMode.SAME_STEP:
                info = {**info, "final_info": added.for_batch(self._started, info["final_info"])}
                info["_final_info"] = self._started
            added = added.replaced(self._started, added_at_starts)
        return observations, rewards, terminated, truncated, added.for_batch(np.ones(self.count, bool), info)

    def own_masks(self) -> Array | None:
        envs = self.env.unwrapped
        if self._has_masks is None:
            self._has_masks = hasattr(envs, "call") and all(envs.call("has_wrapper_attr", "action_masks"))
        return np.array(envs.call("action_masks"), dtype=bool) if self._has_masks else None

    def _info_is_of_starts(self) -> bool:
        """With no `final_info`, an env that resets within the step gives the step's `info`, and not the start's."""
        return self._mode is not AutoresetMode.SAME_STEP or "final_info" in self._result[4]

    def _end(self, rows: Array, *, reset_next: bool) -> None:
        info = self._result[4] = dict(self._result[4])
        own = {row: info_row(info, row) for row in np.flatnonzero(rows).tolist()}
        envs = self.env.unwrapped
        for row, added in monitors.end_sub_episodes(envs, own, reset_next=reset_next).items():
            envs._add_info(info, added, row)  # noqa: SLF001  Gymnasium's own way to merge one env's info.
        monitors.end_in_vector_statistics(self.env, rows, info)


class TensorAdapter(VectorAdapter):
    """The same for a `BatchedEnv`, whose results go back as the tensors that they came as."""

    def reset_result(self, added: Additions) -> Any:
        return self.env.restore(super().reset_result(added)[1], self._result[4])

    def step_result(self, added: Additions, added_at_starts: Additions | None) -> Any:
        _, rewards, terminated, truncated, merged = super().step_result(added, added_at_starts)
        observations, info = self.env.restore(merged, self._result[4])
        return observations, *map(self.env.as_tensor, (rewards, terminated, truncated)), info
