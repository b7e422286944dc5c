"""Train RL agents without breaking the plant: a safety filter learned from logged transitions."""

from importlib import import_module, metadata
from typing import TYPE_CHECKING, Any

from safe_shield.core.errors import AlarmError, DataError, InfeasibleError, ShieldError, ShieldWarning
from safe_shield.core.obstacles import Ball
from safe_shield.core.polytope import Polytope
from safe_shield.core.task_limits import Limit
from safe_shield.data.logs.load import load_transitions
from safe_shield.data.transitions import Transitions
from safe_shield.integrations.released import serve_moved_modules as _serve_moved_modules
from safe_shield.learning.learn import learn_shield
from safe_shield.models.sources import Empirical, FiniteVariance, Gaussian, LinearModel
from safe_shield.paper.gain import check_gain, learn_gain, minimum_variance_gain
from safe_shield.paper.risk import minimal_risk
from safe_shield.plants.env import LinearSystemEnv
from safe_shield.plants.registry import register_built_in as _register_built_in
from safe_shield.plants.registry import register_env
from safe_shield.runtime.shield import Shield
from safe_shield.supervision.loop import ShieldLoop
from safe_shield.wrappers.collect import collect
from safe_shield.wrappers.single import SafeShieldWrapper
from safe_shield.wrappers.vector import SafeShieldVectorWrapper

if TYPE_CHECKING:
    from safe_shield.wrappers.sb3 import ShieldCallback as ShieldCallback
    from safe_shield.wrappers.sb3 import VecSafeShield as VecSafeShield

__version__ = metadata.version("safe-shield")
__all__ = [
    "AlarmError",
    "Ball",
    "DataError",
    "Empirical",
    "FiniteVariance",
    "Gaussian",
    "InfeasibleError",
    "Limit",
    "LinearModel",
    "LinearSystemEnv",
    "Polytope",
    "SafeShieldVectorWrapper",
    "SafeShieldWrapper",
    "Shield",
    "ShieldError",
    "ShieldLoop",
    "ShieldWarning",
    "Transitions",
    "check_gain",
    "collect",
    "learn_gain",
    "learn_shield",
    "load_transitions",
    "minimal_risk",
    "minimum_variance_gain",
    "register_env",
]

_register_built_in()
_serve_moved_modules()


def __getattr__(name: str) -> Any:
    """Load the Stable-Baselines3 classes, and with them torch, only when they are asked for."""
    if name not in ("ShieldCallback", "VecSafeShield"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        return getattr(import_module("safe_shield.wrappers.sb3"), name)
    except ModuleNotFoundError as error:
        raise ImportError(f"{name} needs Stable-Baselines3: install safe-shield with its sb3 extra.") from error
