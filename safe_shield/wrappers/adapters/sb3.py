"""The adapter of Stable-Baselines3's vector envs. It does not import that library."""

from copy import deepcopy
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.supervision.step import Step
from safe_shield.wrappers.adapters import monitors
from safe_shield.wrappers.adapters.base import Adapter, Additions, Listed
from safe_shield.wrappers.observation import row_of
from safe_shield.wrappers.survey import layers


class SB3Adapter(Adapter):
    """These envs reset within the step, and give the last observation in `info`.

    Isaac Lab's gives the next episode's first one there, so its last observations count as hidden.

    Attributes:
        start_infos: each env's `info` at its last reset.
    """

    resets_itself = True

    def __init__(self, venv: Any) -> None:
        super().__init__(venv)
        self.count = venv.num_envs
        self.observation_space = venv.observation_space
        self.action_space = venv.action_space
        *wrappers, self._inner = (layer for layer in layers(venv) if monitors.sb3_class(layer, "VecEnv"))
        self._hides_last = not monitors.sb3_class(self._inner.unwrapped, "VecEnv")
        # An env that is reset behind another wrapper's back would skip what that does to its observations.
        plain = all(monitors.sb3_class(layer, "VecMonitor") for layer in wrappers)
        self.can_cut = plain and not {"envs", "remotes"}.isdisjoint(vars(self._inner))
        self.resetting = np.zeros(self.count, bool)
        self.start_infos: list[Any] = [{} for _ in range(self.count)]
        self._has_masks: bool | None = None
        self._result: list[Any] = [None, None, self.resetting, self.start_infos]

    def reset(self, seed: Any = None, options: dict[str, Any] | None = None) -> Step:
        if seed is not None:
            self.env.seed(seed)
        self._result[0] = self.env.reset()
        self.start_infos = self._own_start_infos()
        return self._starts(np.ones(self.count, bool))

    def step(self, actions: Array) -> Step:
        self.send(actions)
        return self.receive()

    def send(self, actions: Array) -> None:
        """Do the first half of `step`."""
        self.env.step_async(actions.reshape(-1, *self.action_space.shape).copy())

    def receive(self) -> Step:
        """Do the second half."""
        observations, rewards, dones, infos = self._result = list(self.env.step_wait())
        pairs = [(row_of(observations, row), info) for row, info in enumerate(infos)]
        ended = np.array(dones, bool)
        if not ended.any():
            return Step(self._read(observations, Listed(pairs)), Listed(pairs), None, rewards)
        step = Step(self._read(observations, Listed(pairs), ~ended), Listed(pairs), None, rewards, ended.copy(), ended)
        step.hidden = np.zeros(self.count, bool)
        starts = self._own_start_infos()
        for row in np.flatnonzero(ended).tolist():
            last = None if self._hides_last else infos[row].get("terminal_observation")
            pairs[row] = last, infos[row]
            step.readings[row] = np.nan if last is None else self.picker.one(last, infos[row])
            step.hidden[row] = last is None
            step.terminated[row] = not infos[row].get("TimeLimit.truncated", False)  # type: ignore[index]
            self.start_infos[row] = starts[row]
        return step

    def starts(self) -> Step | None:
        dones = np.asarray(self._result[2], bool)
        return self._starts(dones) if dones.any() else None

    def cut(self, rows: Array) -> None:
        observations, _, dones, _ = self._result
        infos = self._end(rows)
        for row in np.flatnonzero(rows).tolist():
            infos[row] |= {"terminal_observation": deepcopy(row_of(observations, row)), "TimeLimit.truncated": True}
            self._reset_one(row)
        self._result[2:] = dones | rows, infos

    def restart(self, row: int) -> Step:
        rows = np.arange(self.count) == row
        self._end(rows)
        self._reset_one(row)
        return self._starts(rows)

    def reset_result(self, added: Additions) -> Any:
        self.start_infos = [added.for_env(row, info) for row, info in enumerate(self.start_infos)]
        return self._result[0]

    def step_result(self, added: Additions, added_at_starts: Additions | None) -> Any:
        observations, rewards, dones, infos = self._result
        if added.charges is not None:
            rewards = (rewards - added.charges).astype(np.result_type(rewards, np.float32))
        if added_at_starts is not None:
            for row in np.flatnonzero(dones).tolist():
                self.start_infos[row] = added_at_starts.for_env(row, self.start_infos[row])
        return observations, rewards, dones, [added.for_env(row, info) for row, info in enumerate(infos)]

    def own_masks(self) -> Array | None:
        if self._has_masks is None:
            self._has_masks = self.env.has_attr("action_masks")
        return np.array(self.env.env_method("action_masks"), dtype=bool) if self._has_masks else None

    def _own_start_infos(self) -> list[Any]:
        return list(vars(self._inner).get("reset_infos") or [{} for _ in range(self.count)])

    def _starts(self, rows: Array) -> Step:
        observations = self._result[0]
        feedback = Listed([(row_of(observations, row), info) for row, info in enumerate(self.start_infos)])
        return Step(self._read(observations, feedback, rows), feedback, rows)

    def _end(self, rows: Array) -> list[dict[str, Any]]:
        infos = list(self._result[3])
        own = {row: infos[row] for row in np.flatnonzero(rows).tolist()}
        for row, added in monitors.end_sub_episodes(self._inner, own).items():
            infos[row] = infos[row] | added
        return monitors.end_in_vec_monitors(self.env, rows, infos)

    def _reset_one(self, row: int) -> None:
        observations = self._result[0]
        first, self.start_infos[row] = self.env.env_method("reset", indices=[row])[0]
        for key in first if isinstance(first, dict) else [None]:
            (observations if key is None else observations[key])[row] = first if key is None else first[key]
