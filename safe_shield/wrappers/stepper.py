"""One way to step a single env, or a vector env of any kind, for `collect`."""

from importlib import import_module
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from safe_shield.runtime.shield import Shield
from safe_shield.wrappers.batched import BatchedEnv, autoreset_mode, final_outcome, is_batched
from safe_shield.wrappers.observation import info_row, row_of
from safe_shield.wrappers.placement import five_values
from safe_shield.wrappers.single import SafeShieldWrapper
from safe_shield.wrappers.vector import SafeShieldVectorWrapper

# An observation and its `info`.
Seen = tuple[Any, Any]


class Stepper:
    """Steps each env once per call.

    Attributes:
        resetting: which envs will spend the next step on their reset, whatever their action.
        ended: which envs the last step has left in need of `reset_one`.
        resets_one: whether `reset_one` works.
    """

    def __init__(self, env: Any) -> None:
        self.env: Any = BatchedEnv(env) if is_batched(env) else env
        env = self.env
        self._single, self._sb3 = isinstance(env, gym.Env), hasattr(env, "env_method")
        if not (self._single or self._sb3 or isinstance(env, VectorEnv)):
            raise TypeError(f"env must be a Gymnasium env or a vector env, got {type(env).__name__}")
        own = "" if self._single or self._sb3 else "single_"
        self.observation_space, self.action_space = (
            getattr(env, f"{own}{kind}_space") for kind in ("observation", "action")
        )
        self.resetting = np.zeros(1 if self._single else env.num_envs, bool)
        self.ended = self.resetting.copy()
        self.resets_one = self._single or (env is env.unwrapped if self._sb3 else hasattr(env.unwrapped, "call"))

    def shielded(self, shield: Shield, **settings: Any) -> "Stepper":
        """Return a stepper of the same envs inside a shield."""
        if self._sb3:
            return Stepper(import_module("safe_shield.wrappers.sb3").VecSafeShield(self.env, shield, **settings))
        return Stepper((SafeShieldWrapper if self._single else SafeShieldVectorWrapper)(self.env, shield, **settings))

    def reset(self, seed: int | None) -> list[Seen]:
        """Reset all envs."""
        if self._single:
            return [self.env.reset(seed=seed)]
        if self._sb3 and seed is not None:
            self.env.seed(seed)
        observations, infos = (
            (self.env.reset(), self.env.unwrapped.reset_infos) if self._sb3 else self.env.reset(seed=seed)
        )
        return [(row_of(observations, row), info_row(infos, row)) for row in range(len(self.resetting))]

    def reset_one(self, row: int) -> Seen:
        """Reset one env."""
        if self._single or self._sb3:
            return self.env.reset() if self._single else self.env.env_method("reset", indices=[row])[0]
        observations, infos = self.env.reset(options={"reset_mask": np.arange(len(self.resetting)) == row})
        return row_of(observations, row), info_row(infos, row)

    def step(self, actions: list[Any]) -> list[tuple[Seen | None, Seen | None]]:
        """Return for each env where its action led, if that is known, and where a new episode starts, if one does."""
        if self._single:
            observation, _, terminated, truncated, info = five_values(self.env.step(actions[0]))
            self.ended[0] = terminated or truncated
            return [((observation, info), None)]
        if self._sb3:
            observations, _, dones, infos = self.env.step(np.array(actions))
            starts = self.env.unwrapped.reset_infos
            return [
                ((info["terminal_observation"], info), (row_of(observations, row), starts[row]))
                if done
                else ((row_of(observations, row), info), None)
                for row, (done, info) in enumerate(zip(dones, infos, strict=True))
            ]
        observations, _, terminated, truncated, infos = five_values(self.env.step(np.array(actions)))
        mode, results = autoreset_mode(self.env), list[tuple[Seen | None, Seen | None]]()
        for row, done in enumerate(ended := terminated | truncated):
            seen = row_of(observations, row), info_row(infos, row)
            if done and mode is AutoresetMode.SAME_STEP:
                last = final_outcome(infos, row)
                results.append((None if last[0] is None else last, seen))
            else:
                results.append((None, seen) if self.resetting[row] else (seen, None))
        self.resetting, self.ended = (
            ended & (mode is each) for each in (AutoresetMode.NEXT_STEP, AutoresetMode.DISABLED)
        )
        return results
