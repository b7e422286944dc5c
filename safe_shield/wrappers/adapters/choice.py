"""Which adapter an env gets."""

from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorEnv

from safe_shield.wrappers.adapters.base import Adapter
from safe_shield.wrappers.adapters.monitors import sb3_class
from safe_shield.wrappers.adapters.sb3 import SB3Adapter
from safe_shield.wrappers.adapters.single import SingleAdapter
from safe_shield.wrappers.adapters.vector import TensorAdapter, VectorAdapter
from safe_shield.wrappers.batched import BatchedEnv, is_batched

_WRAPPERS = {
    SingleAdapter: "SafeShieldWrapper",
    VectorAdapter: "SafeShieldVectorWrapper",
    TensorAdapter: "SafeShieldVectorWrapper",
    SB3Adapter: "VecSafeShield",
}


def adapter_for(env: Any, wrapper: str | None = None) -> Adapter:
    """Return the adapter of any env that a wrapper takes. If `wrapper` is named, it must be the one that does.

    Raises:
        TypeError: naming what does take the env.
    """
    kind = _kind(env)
    if wrapper not in (None, _WRAPPERS[kind]):
        wanted = "one Gymnasium env" if wrapper == "SafeShieldWrapper" else f"a vector env that {wrapper} takes"
        raise TypeError(f"env must be {wanted}, got {type(env).__name__}. Use {_WRAPPERS[kind]} for that.")
    return kind(BatchedEnv(env) if kind is TensorAdapter and not isinstance(env, BatchedEnv) else env)


def wrapper_name(adapter: Adapter) -> str:
    """Return the name of the wrapper that takes this adapter's env."""
    return _WRAPPERS[type(adapter)]


def _kind(env: Any) -> Any:
    if sb3_class(env, "VecEnv"):
        return SB3Adapter
    if isinstance(env, BatchedEnv) or is_batched(env):
        return TensorAdapter
    if isinstance(env, VectorEnv | gym.Env):
        return VectorAdapter if isinstance(env, VectorEnv) else SingleAdapter
    if hasattr(env, "possible_agents"):
        raise TypeError(
            f"{type(env).__name__} is a PettingZoo env, which no wrapper takes. Run one ShieldLoop for each agent, or "
            "wrap it as one Gymnasium env whose action holds those of all agents."
        )
    raise TypeError(f"env must be a Gymnasium env or a vector env, got {type(env).__name__}")
