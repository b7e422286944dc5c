"""The Gymnasium wrapper for one env."""

from collections.abc import Callable
from typing import Any, SupportsFloat

import gymnasium as gym
from numpy.typing import ArrayLike

from safe_shield.core.arrays import Array
from safe_shield.core.errors import AlarmError
from safe_shield.core.files import PathLike
from safe_shield.core.task_limits import LimitsLike, as_plain, as_task_limits
from safe_shield.proof.shield_file import to_json
from safe_shield.runtime.shield import Shield
from safe_shield.supervision.stage import DEFAULT_MEMORY
from safe_shield.wrappers.adapters.choice import adapter_for
from safe_shield.wrappers.observation import Picker, StateSpec
from safe_shield.wrappers.shielding import SETTINGS, Arguments, Shielding
from safe_shield.wrappers.workers import AlarmByPost, in_sb3_worker, monitors_around


class SafeShieldWrapper(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs, Shielding):
    """Filters every action of the agent through a shield, and tracks the risk that it sees.

    Args:
        shield: a `Shield`, or the path of a saved one. With `limits` it may be left out.
        limits: what to keep, with no log beforehand: a `Polytope` over the state, a `Limit`, "cost", "terminated", or
            a list of these. The wrapper then learns the strongest shield that the plant allows, or goes on learning
            the one it is given.
        risk: with `limits`, the rate of violations that the shield works to stay under; by default 0.001.
        seed: with `limits`, makes the learning repeatable.
        mode: "blend" or "project".
        penalty: subtracted from the reward per unit of correction, so that the agent does not lean on the shield.
            By default it is 0, and with `limits` it sets itself.
            Put a `Monitor` inside this wrapper to log the reward without it.
        state: picks the state out of an observation: indices, a key of it or of `info`, or a function.
        on_alarm: "warn", "fallback" to the safe controller, or "raise" `AlarmError`.
        fail_safe: one constant action that needs no sensor, such as "off". It runs once the alarm has fired.
        backup: with a learned shield, your own safe controller: a function from one env's observation to its action.
        refit_every: refit after this many steps, again and again.
        memory: how many of the latest transitions to keep for refitting.
        disturbance: picks the measured disturbances out of an observation, as `state` does.

    Examples:
        >>> import safe_shield as ss
        >>> env = gym.make("SafeShield/DoubleIntegrator-v0")
        >>> shield = ss.learn_shield(ss.collect(env, 500, seed=0), env.unwrapped.safe_set, env.action_space)
        >>> env = SafeShieldWrapper(env, shield)
        >>> _ = env.reset(seed=0)
        >>> sum(env.step([1.0])[4]["cost"] for _ in range(200))
        0.0
    """

    _monitors: Any = ()

    def __init__(
        self,
        env: gym.Env[Any, Any],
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
        self._attach(adapter_for(env, "SafeShieldWrapper"), given)
        # The spec holds the shield as text and the limits as lists, as arrays would break its comparison and JSON.
        optional = {"disturbance": Picker(disturbance).spec, "risk": risk, "seed": seed, "backup": backup}
        optional["fail_safe"] = None if (action := self._core.options.fail_safe) is None else action.tolist()
        gym.utils.RecordConstructorArgs.__init__(
            self,
            shield=None if shield is None else to_json(self.shield.certificate),
            mode=mode,
            penalty=None if self._core.price.adapts else self.penalty,
            state=Picker(state).spec,
            on_alarm=on_alarm,
            refit_every=refit_every,
            memory=memory,
            **{name: value for name, value in optional.items() if value is not None},
            **({} if limits is None else {"limits": as_plain(as_task_limits(limits))}),
            _disable_deepcopy=True,
        )
        gym.Wrapper.__init__(self, env)
        if env.has_wrapper_attr("compute_reward"):  # Only a goal env may have this name.
            self.compute_reward = self._compute_reward

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Reset the env, and say in `info` whether it starts in the certified set."""
        self._monitors = monitors_around(self)
        return self._reset(seed, options)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Step the env with the filtered action."""
        for monitor in self._monitors:
            for name in vars(monitor).keys() & SETTINGS:
                setattr(self, name, vars(monitor).pop(name))
        try:
            return self._conclude(self._adapter.step(self._choose(action)))
        except AlarmError as error:
            if not in_sb3_worker():
                raise
            return None, 0.0, False, False, {"shield_alarm": AlarmByPost(str(error))}

    def action_masks(self) -> Array:
        """Return which discrete actions would pass unchanged, as sb3-contrib's MaskablePPO expects."""
        return self._masks()[0]

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the wrappers around this one. The next reset finds them again."""
        return {name: value for name, value in vars(self).items() if name != "_monitors"}

    def _compute_reward(self, achieved_goal: Any, desired_goal: Any, info: Any) -> Any:
        return self._hindsight(self.env.get_wrapper_attr("compute_reward")(achieved_goal, desired_goal, info), info)
