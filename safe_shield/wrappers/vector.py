"""The wrapper for Gymnasium's vector envs."""

from collections.abc import Callable
from typing import Any

from gymnasium.vector import VectorEnv, VectorWrapper
from numpy.typing import ArrayLike

from safe_shield.core.arrays import Array
from safe_shield.core.files import PathLike
from safe_shield.core.task_limits import LimitsLike
from safe_shield.runtime.shield import Shield
from safe_shield.supervision.stage import DEFAULT_MEMORY
from safe_shield.wrappers.adapters.choice import adapter_for
from safe_shield.wrappers.batched import as_numpy
from safe_shield.wrappers.observation import StateSpec
from safe_shield.wrappers.shielding import SETTINGS, Arguments, Shielding


class SafeShieldVectorWrapper(VectorWrapper, Shielding):
    """Filters the actions of all sub-envs in one call, with the results of wrapping each one.

    The arguments are those of `SafeShieldWrapper`. The report, the alarm and the memory pool all sub-envs. `env` may
    also be batched as Isaac Lab's are: it takes and returns torch tensors, and resets in the same step.

    Examples:
        >>> import gymnasium as gym
        >>> import safe_shield as ss
        >>> envs = gym.make_vec("SafeShield/DoubleIntegrator-v0", 4)
        >>> limits = ss.Polytope.box([-1, -1], [1, 1])
        >>> shield = ss.learn_shield(ss.collect(envs, 500, seed=0), limits, envs.single_action_space)
        >>> SafeShieldVectorWrapper(envs, shield).reset(seed=0)[1]["shield_certified"].tolist()
        [True, True, True, True]
    """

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
        adapter = adapter_for(env, "SafeShieldVectorWrapper")
        super().__init__(adapter.env)
        self._attach(adapter, given)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Reset all sub-envs, or those in `options["reset_mask"]`."""
        return self._reset(seed, options)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Step all sub-envs with the filtered actions."""
        return self._conclude(self._adapter.step(self._choose(as_numpy(actions))))

    def action_masks(self) -> Array:
        """Return which discrete actions would pass unchanged, one row for each sub-env."""
        return self._masks()

    def set_attr(self, name: str, values: Any) -> None:
        """Set `penalty`, `mode` or `learning` here, and anything else in the sub-envs."""
        if name in SETTINGS:
            setattr(self, name, values)
        else:
            envs: Any = self.env.unwrapped
            envs.set_attr(name, values)
