"""Stable-Baselines3: a batched wrapper, and a callback that logs what the shield sees."""

import inspect
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from safe_shield.core.arrays import Array
from safe_shield.core.files import PathLike
from safe_shield.core.task_limits import LimitsLike
from safe_shield.runtime.shield import Shield
from safe_shield.supervision.report import RiskReport, pool
from safe_shield.supervision.stage import DEFAULT_MEMORY
from safe_shield.wrappers.adapters.choice import adapter_for
from safe_shield.wrappers.adapters.sb3 import SB3Adapter
from safe_shield.wrappers.observation import StateSpec
from safe_shield.wrappers.shielding import SETTINGS, Arguments, Shielding
from safe_shield.wrappers.survey import layers

_LOGGED = ("violations", "unjudged_steps", "interventions", "uncertified_steps", "refits", "risk_upper_bound")
_POLL_STEPS = 100


class VecSafeShield(VecEnvWrapper, Shielding):
    """Filters the actions of all envs in one call, with the results of wrapping each one.

    The arguments are those of `SafeShieldWrapper`. Place it inside `VecNormalize`, and outside `VecMonitor`.

    Examples:
        >>> from stable_baselines3.common.env_util import make_vec_env
        >>> VecSafeShield(make_vec_env("SafeShield/DoubleIntegrator-v0", 4), limits="cost").reset().shape
        (4, 2)
    """

    _adapter: SB3Adapter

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
        fail_safe: ArrayLike | None = None,
        backup: Callable[[Any], Any] | None = None,
    ) -> None:
        given = Arguments(
            shield,
            mode,
            penalty,
            state,
            on_alarm,
            refit_every,
            memory,
            disturbance,
            limits,
            risk,
            seed,
            fail_safe,
            backup,
        )
        adapter = adapter_for(venv, "VecSafeShield")
        super().__init__(venv)
        self._attach(adapter, given)

    def reset(self) -> Any:
        """Reset all envs."""
        observations = self._reset()
        self.reset_infos = self._adapter.start_infos
        return observations

    def step_async(self, actions: Array) -> None:
        """Send the filtered actions."""
        if not self._started:
            raise RuntimeError("Call reset() on the shielded env first: the shield does not know the states.")
        self._adapter.send(self._choose(actions))

    def step_wait(self) -> Any:
        """Return the step, with the shield's entries in each `info`."""
        if self._pending is None:
            raise RuntimeError("Call step_async before step_wait.")
        self.reset_infos = self._adapter.start_infos
        return self._conclude(self._adapter.receive())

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
        if method_name in ("set_limits", "clear_alarm"):
            getattr(self, method_name)(*args, **kwargs)
            return [None for _ in self._get_indices(indices)]
        results = self.venv.env_method(method_name, *args, indices=indices, **kwargs)
        if method_name == "compute_reward" and len(args) == 3:
            return [self._hindsight(rewards, args[2]) for rewards in results]
        return results

    def _offers(self, name: str) -> bool:
        return name == "action_masks" and self._masked

    def __getstate__(self) -> dict[str, Any]:
        """Leave out SB3's cache of the class's attributes, which cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "class_attributes"}

    # VecEnvWrapper forwards unknown attributes to `venv`, which recurses without end while that is not yet restored.
    def __setstate__(self, state: dict[str, Any]) -> None:
        Shielding.__setstate__(self, state | {"class_attributes": dict(inspect.getmembers(type(self)))})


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
