"""Envs in other processes: seeing their wrappers, and bringing an alarm home."""

import inspect
import re
from types import FrameType
from typing import Any

from safe_shield.core.errors import AlarmError

_SB3_MODULE = "stable_baselines3.common.vec_env.subproc_vec_env"


def wrapper_names(envs: Any) -> list[str]:
    """Return the class names around the first env of a `SubprocVecEnv`. Its spec may hold what cannot be sent."""
    return re.findall(r"<(\w+)(?=<)", envs.env_method("__str__", indices=0)[0])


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


def _sb3_frame(function: str) -> FrameType | None:
    frame = inspect.currentframe()
    while frame and (frame.f_code.co_name, frame.f_globals.get("__name__")) != (function, _SB3_MODULE):
        frame = frame.f_back
    return frame
