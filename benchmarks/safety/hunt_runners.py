"""A shield at work in the hunt: in a `ShieldLoop`, or exported as C in single precision."""

import ctypes
import subprocess
import tempfile
from dataclasses import dataclass
from typing import Any

import numpy as np

import safe_shield as ss

# The bits of `shield_step`, as the exported header lists them.
_VIOLATION = 8
_UNJUDGED = 16
_ALARM = 128


@dataclass
class Counts:
    """What a shield reports."""

    steps: int = 0
    violations: int = 0
    unjudged: int = 0
    alarm: bool = False


class Looped:
    """The shield as a Python program runs it."""

    def __init__(self, shield: ss.Shield) -> None:
        self._loop = ss.ShieldLoop(shield, memory=0)

    def step(self, reading: Any, proposal: Any) -> Any:
        """Return the action to apply."""
        return self._loop.step(reading, proposal).action

    def restart(self) -> None:
        """Begin an episode."""
        self._loop.reset()

    def counts(self) -> Counts:
        """Return what has been reported so far."""
        report = self._loop.risk_report()
        return Counts(report.steps, report.violations, report.unjudged_steps, report.alarm)


class Compiled:
    """The shield as a microcontroller runs it. It needs `cc`."""

    def __init__(self, shield: ss.Shield) -> None:
        with tempfile.TemporaryDirectory() as folder:
            sizes = shield.export_c(folder, single=True)
            command = ["cc", "-std=c99", "-O1", "-shared", "-fPIC", "shield.c", "-o", "shield.so", "-lm"]
            subprocess.run(command, check=True, cwd=folder)
            self._library = ctypes.CDLL(f"{folder}/shield.so")
        self._memory = ctypes.create_string_buffer(sizes["memory_bytes"])
        self._library.shield_reset(self._memory)
        self._counts = Counts()
        self._running = False

    def step(self, reading: Any, proposal: Any) -> Any:
        """Return the action to apply."""
        arrays = [np.array(each, np.float32) for each in (reading, proposal, proposal)]
        code = self._library.shield_step(self._memory, *(ctypes.c_void_p(each.ctypes.data) for each in arrays))
        self._counts.steps += self._running
        self._counts.violations += bool(code & _VIOLATION)
        self._counts.unjudged += bool(code & _UNJUDGED)
        self._counts.alarm = bool(code & _ALARM)
        self._running = True
        return arrays[-1].astype(np.float64)

    def restart(self) -> None:
        """Begin an episode."""
        self._library.shield_restart(self._memory)
        self._running = False

    def counts(self) -> Counts:
        """Return what has been reported so far."""
        return self._counts
