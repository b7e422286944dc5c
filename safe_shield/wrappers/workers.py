"""Envs that Stable-Baselines3 runs: finding the settings that it sends them, and bringing an alarm home."""

import inspect
from types import FrameType
from typing import Any

from safe_shield.core.errors import AlarmError
from safe_shield.wrappers.survey import layers

_SB3_MODULE = "stable_baselines3.common.vec_env.subproc_vec_env"
_OFF_POLICY_MODULE = "stable_baselines3.common.off_policy_algorithm"
_MONITOR_MODULE = "stable_baselines3.common.monitor"


def monitors_around(env: Any) -> list[Any]:
    """Return the Stable-Baselines3 `Monitor` through which `env` is being called, if there is one.

    A vector env's `set_attr` reaches only the outermost wrapper, and `make_vec_env` puts a `Monitor` there. A wrapper
    holds no reference to those around it, so the call stack is the only place to find it.
    """
    found, frame = [], inspect.currentframe()
    while frame:
        if frame.f_globals.get("__name__") == _MONITOR_MODULE and "self" in frame.f_locals:
            found.append(frame.f_locals["self"])
        frame = frame.f_back
    return [monitor for monitor in found if any(layer is env for layer in layers(monitor))]


def fills_a_replay_buffer() -> bool:
    """Say whether this code runs for an off-policy algorithm of Stable-Baselines3."""
    return _sb3_frame("learn", _OFF_POLICY_MODULE) is not None


def in_sb3_worker() -> bool:
    """Say whether this code runs for a `SubprocVecEnv`, whose workers die of any error and leave only `EOFError`."""
    return _sb3_frame("_worker") is not None


class AlarmByPost:
    """Travels in a worker's `info`, and raises `AlarmError` in the process that receives it."""

    def __init__(self, message: str) -> None:
        self.message = message

    def __reduce__(self) -> tuple[Any, ...]:
        return _raise_on_arrival, (self.message,)


def _raise_on_arrival(message: str) -> None:
    if (frame := _sb3_frame("step_wait")) is not None:
        # The other workers' answers must not stay in their pipes, or closing the envs would wait forever.
        envs = frame.f_locals["self"]
        reading = _sb3_frame("<listcomp>") or frame
        for remote in envs.remotes[envs.remotes.index(reading.f_locals["remote"]) + 1 :]:
            remote.recv_bytes()
        envs.waiting = False
    raise AlarmError(message)


def _sb3_frame(function: str, module: str = _SB3_MODULE) -> FrameType | None:
    frame = inspect.currentframe()
    while frame and (frame.f_code.co_name, frame.f_globals.get("__name__")) != (function, module):
        frame = frame.f_back
    return frame
