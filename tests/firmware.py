"""An exported shield, compiled and called as a `ShieldLoop` is."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest

from safe_shield.runtime.shield import Decision

needs_a_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
CHANGED, UNCERTIFIED, VIOLATION, UNJUDGED, REJECTED, ALARM = 1, 2, 8, 16, 64, 128
_SIZE = '#include "shield.h"\nint memory_size(void) { return sizeof(shield_memory); }\n'


class Firmware:
    def __init__(self, shield, folder, single=False, **settings):
        stated = shield.export_c(folder, single=single, **settings)["memory_bytes"]
        (folder / "size.c").write_text(_SIZE)
        subprocess.run(["cc", "-shared", "-fPIC", "shield.c", "size.c", "-lm", "-o", "s.so"], cwd=folder, check=True)
        self.library, self.real = ctypes.CDLL(folder / "s.so"), np.float32 if single else np.float64
        assert self.library.memory_size() <= stated
        self.memory, self.codes = ctypes.create_string_buffer(stated), []

    def clear(self):
        self.library.shield_reset(self.memory)
        self.codes = []

    def reset(self):
        self.library.shield_restart(self.memory)

    def clear_alarm(self):
        self.library.shield_clear_alarm(self.memory)

    def step(self, measurement, proposal):
        arrays = [np.array(each, self.real, ndmin=1) for each in (measurement, proposal, proposal)]
        self.codes.append(code := self.library.shield_step(self.memory, *(each.ctypes for each in arrays)))
        return Decision(arrays[2], code & CHANGED > 0, code & UNCERTIFIED == 0, False)

    def counts(self):
        """Return the violations, the unjudged steps, the rejected readings, and whether the alarm is up."""
        totals = (sum(code & bit > 0 for code in self.codes) for bit in (VIOLATION, UNJUDGED, REJECTED))
        return *totals, self.codes[-1] & ALARM > 0
