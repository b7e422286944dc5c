"""Stable-Baselines3: a batched wrapper, and a callback that logs what the shield sees."""

import inspect
from copy import deepcopy
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from safe_shield.core.arrays import Array
from safe_shield.core.files import PathLike
from safe_shield.core.task_limits import LimitsLike
from safe_shield.runtime.codes import CHANGED
from safe_shield.runtime.shield import Shield
from safe_shield.supervision.report import RiskReport, pool
from safe_shield.supervision.supervisor import DEFAULT_MEMORY
from safe_shield.supervision.task.gauge import Outcome
from safe_shield.wrappers.observation import StateSpec, row_of
from safe_shield.wrappers.shielding import SETTINGS, Arguments, Shielding
from safe_shield.wrappers.survey import layers

_LOGGED = ("violations", "interventions", "uncertified_steps", "refits", "risk_upper_bound")
_POLL_STEPS = 100


class VecSafeShield(VecEnvWrapper, Shielding):
    """Filters the actions of all envs in one call, with the results of wrapping each one.

    The arguments are those of `SafeShieldWrapper`. Place it inside `VecNormalize`, and outside `VecMonitor`.

    Examples:
        >>> from stable_baselines3.common.env_util import make_vec_env
        >>> VecSafeShield(make_vec_env("SafeShield/DoubleIntegrator-v0", 4), limits="cost").reset().shape
        (4, 2)
    """

    _envs_mask = False

    def __init__(
        self,
        venv: VecEnv,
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
        super().__init__(venv)
        given = Arguments(shield, mode, penalty, state, on_alarm, refit_every, memory, disturbance, limits, risk, seed)
        # An env that is reset behind another wrapper's back would skip what that does to its observations.
        plain = all(type(layer).__name__ == "VecMonitor" for layer in layers(venv) if isinstance(layer, VecEnvWrapper))
        self._attach(venv, (venv.observation_space, venv.action_space), venv.num_envs, given, may_reset=plain)
        self._pending: tuple[Array, Array] | None = None
        self._started = False
        self._envs_mask = self._masked and venv.has_attr("action_masks")

    def reset(self) -> Any:
        """Reset all envs."""
        observations = self.venv.reset()
        states = self._picker.many(observations, self.num_envs, self.unwrapped.reset_infos)
        self._restart(states, np.arange(self.num_envs), observations)
        self._started = True
        return observations

    def step_async(self, actions: Array) -> None:
        """Send the filtered actions."""
        if not self._started:
            raise RuntimeError("Call reset() on the shielded env first: the shield does not know the states.")
        self._supervisor.refit_if_due()
        self._pending = self._filter(actions, self.num_envs)
        self.venv.step_async(self._pending[1].reshape(-1, *self._action_shape).copy())

    def step_wait(self) -> Any:
        """Return the step, with the shield's entries in each `info`."""
        if self._pending is None:
            raise RuntimeError("Call step_async before step_wait.")
        (proposals, applied), self._pending = self._pending, None
        observations, rewards, dones, infos = self.venv.step_wait()
        ended, reset_infos = np.flatnonzero(dones), list(self.unwrapped.reset_infos)
        newest = [reset_infos[row] if done else infos[row] for row, done in enumerate(dones)] if len(ended) else infos
        states = self._picker.many(observations, self.num_envs, newest)
        arrived = states.copy(order="C")
        for row in ended:
            arrived[row] = self._picker.one(infos[row]["terminal_observation"], infos[row])
        if self._tracks:
            codes = self._supervisor.observe(arrived, None, self._outcomes(observations, dones, infos))
            self._reprice(rewards.tolist(), codes)
            for row in np.flatnonzero(self._supervisor.stopping):
                reset_infos[row] = self._reset_early(row, observations, dones, infos)
                states[row], ended = (
                    self._picker.one(row_of(observations, row), reset_infos[row]),
                    np.flatnonzero(dones),
                )
        else:
            codes = self._supervisor.observe(arrived)
        charges = [0.0] * len(codes)
        if self._penalty:
            charges = [self._charge(proposals[row], applied[row]) * (code & CHANGED) for row, code in enumerate(codes)]
            rewards = (rewards - np.array(charges)).astype(np.result_type(rewards, np.float32))
        infos = [self._info(*step) for step in zip(infos, codes, applied, charges, strict=True)]
        self._restart(states[ended], ended, observations)
        return observations, rewards, dones, infos

    def action_masks(self) -> Array:
        """Return which discrete actions would pass unchanged, one row for each env."""
        return self._masks()

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        """Set `penalty`, `mode` or `learning` here, for all envs, and pass all else on."""
        if attr_name in SETTINGS:
            setattr(self, attr_name, value)
        else:
            self.venv.set_attr(attr_name, value, indices)

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        """Answer the settings and `limits_pending` here, and pass all else on."""
        if attr_name in (*SETTINGS, "limits_pending"):
            return [getattr(self, attr_name) for _ in self._get_indices(indices)]
        return self.venv.get_attr(attr_name, indices)

    def _own_masks(self) -> Array | None:
        return np.array(self.venv.env_method("action_masks"), dtype=bool) if self._envs_mask else None

    def has_attr(self, attr_name: str) -> bool:
        """Tell MaskablePPO that masks are on offer."""
        return self._offers(attr_name) or self.venv.has_attr(attr_name)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        """Answer for the masks, the settings and the penalty in hindsight rewards, and pass all else on."""
        if self._offers(method_name):
            return list(self.action_masks()[list(self._get_indices(indices))])
        if method_name == "set_wrapper_attr" and args[0] in SETTINGS:
            setattr(self, *args[:2])
            return [True for _ in self._get_indices(indices)]
        if method_name == "set_limits":
            self.set_limits(*args, **kwargs)
            return [None for _ in self._get_indices(indices)]
        results = self.venv.env_method(method_name, *args, indices=indices, **kwargs)
        if method_name == "compute_reward" and len(args) == 3:
            return [self._hindsight(rewards, args[2]) for rewards in results]
        return results

    def _offers(self, name: str) -> bool:
        return name == "action_masks" and self._masked

    def _restart(self, states: Array, rows: Array, observations: Any) -> None:
        if len(rows):
            infos = self.unwrapped.reset_infos
            codes = self._start(states, rows, lambda: [Outcome(row_of(observations, row), infos[row]) for row in rows])
            for row, code in zip(rows, codes, strict=True):
                self.reset_infos[row] = self._info(infos[row], code, self._idle())

    def _outcomes(self, observations: Any, dones: Array, infos: Any) -> list[Outcome]:
        return [
            Outcome(info["terminal_observation"], info, not info.get("TimeLimit.truncated", False), True)
            if done
            else Outcome(row_of(observations, row), info)
            for row, (done, info) in enumerate(zip(dones, infos, strict=True))
        ]

    def _reset_early(self, row: Any, observations: Any, dones: Array, infos: Any) -> Any:
        """End an episode as a time limit would, and return the `info` of the next one's start."""
        last, (first, info) = deepcopy(row_of(observations, row)), self.venv.env_method("reset", indices=[row])[0]
        infos[row].update({"terminal_observation": last, "TimeLimit.truncated": True})
        for whole, part in (
            [(observations[key], first[key]) for key in first] if isinstance(first, dict) else [(observations, first)]
        ):
            whole[row] = part
        dones[row], self.unwrapped.reset_infos = True, [*self.unwrapped.reset_infos]
        self.unwrapped.reset_infos[row] = info
        return info

    def __getstate__(self) -> dict[str, Any]:
        """Leave out SB3's cache of the class's attributes, which cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "class_attributes"}

    # VecEnvWrapper forwards unknown attributes to `venv`, which recurses without end while that is not yet restored.
    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, class_attributes=dict(inspect.getmembers(type(self))))


class ShieldCallback(BaseCallback):
    """Logs the risk report under `shield/`, pooled over all envs and workers, and can stop training on an alarm.

    Args:
        stop_on_alarm: end `learn` once the alarm has fired.

    Examples:
        >>> from stable_baselines3 import A2C
        >>> from stable_baselines3.common.env_util import make_vec_env
        >>> envs = VecSafeShield(make_vec_env("SafeShield/DoubleIntegrator-v0"), limits="cost")
        >>> A2C("MlpPolicy", envs).learn(10, callback=ShieldCallback()).num_timesteps
        10
    """

    def __init__(self, stop_on_alarm: bool = False) -> None:
        super().__init__()
        self.stop_on_alarm = stop_on_alarm
        self._polled = -_POLL_STEPS

    def risk_report(self) -> RiskReport:
        """Return the report of the training env."""
        for layer in layers(self.training_env):
            if isinstance(layer, VecSafeShield):
                return layer.risk_report()
        if not self.training_env.has_attr("risk_report"):
            raise ValueError("ShieldCallback needs an env in a SafeShieldWrapper or a VecSafeShield")
        return pool(self.training_env.env_method("risk_report"))

    def _on_training_start(self) -> None:
        self._record()

    def _on_step(self) -> bool:
        stop = self.stop_on_alarm and any(info.get("shield_alarm") for info in self.locals["infos"])
        # The logger forgets its values at each dump, which off-policy algorithms make when an episode ends.
        if stop or self.locals["dones"].any() or self.n_calls - self._polled >= _POLL_STEPS:
            self._record()
        return not stop

    def _on_rollout_end(self) -> None:
        if hasattr(self.model, "rollout_buffer"):
            self._record()

    def _on_training_end(self) -> None:
        self._record()
        self.logger.dump(self.num_timesteps)

    def _record(self) -> None:
        report, self._polled = self.risk_report(), self.n_calls
        for name in _LOGGED:
            self.logger.record(f"shield/{name}", getattr(report, name))
        self.logger.record("shield/alarm", int(report.alarm))
