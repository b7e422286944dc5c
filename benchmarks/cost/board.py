"""Exported shields in closed loop on a Cortex-M4F under QEMU, in single precision, with their instructions counted."""

import argparse
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any

import numpy as np

import safe_shield as ss
from benchmarks.common import in_parallel, publish, quiet_shield
from benchmarks.curved import BUILT_IN
from benchmarks.rigs import RIGS
from benchmarks.sensed import Sensed

HAS_TOOLS = all(map(shutil.which, ("arm-none-eabi-gcc", "qemu-system-arm")))
PLANTS: dict[str, Any] = RIGS | {name: lambda each=each: Sensed(each, 2, 0, 0.0) for name, each in BUILT_IN.items()}
_BUILD = (
    "arm-none-eabi-gcc -std=gnu99 -O2 -Wall -Wdouble-promotion -Werror -mcpu=cortex-m4 -mthumb -mfloat-abi=hard "
    "-mfpu=fpv4-sp-d16 -nostartfiles -Wl,--section-start=.vectors=0,-e,start -I. board.c shield.c -lm -o board.elf"
)
_RUN = "qemu-system-arm -M mps2-an386 -display none -serial none -monitor none -semihosting -icount 0 -kernel board.elf"
# With `-icount 0` an instruction takes 1 ns, and this board's SysTick runs at 25 MHz.
_INSTRUCTIONS_PER_TICK = 40
_UNCERTIFIED, _ALARM = 2, 128


class Board:
    """Stands in for a `ShieldLoop`, and keeps the instructions of each step."""

    def __init__(self, requests: IO[bytes], answers: IO[bytes], stated: int) -> None:
        self._requests, self._answers, self.stated = requests, answers, stated
        self.instructions: list[int] = []
        self._alarm = False

    def step(self, measurement: Any, proposal: Any) -> SimpleNamespace:
        self._requests.write(np.append(measurement, proposal).astype("<f4").tobytes())
        *action, code, ticks = np.frombuffer(self._answers.read(4 * (len(proposal) + 2)), "<f4").tolist()
        self.instructions.append(int(ticks) * _INSTRUCTIONS_PER_TICK)
        self._alarm |= bool(int(code) & _ALARM)
        return SimpleNamespace(action=np.array(action), certified=not int(code) & _UNCERTIFIED)

    def risk_report(self) -> SimpleNamespace:
        return SimpleNamespace(alarm=self._alarm)


@contextmanager
def on_a_board(shield: ss.Shield) -> Iterator[Board]:
    """Export, build and start a shield."""
    with tempfile.TemporaryDirectory() as name:
        folder, sizes = Path(name), shield.export_c(name, single=True)
        shutil.copy(Path(__file__).with_suffix(".c"), folder)
        subprocess.run(_BUILD.split(), cwd=folder, check=True)
        for pipe in ("requests", "answers"):
            os.mkfifo(folder / pipe)
        with (
            subprocess.Popen(_RUN.split(), cwd=folder, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL),
            (folder / "requests").open("wb", buffering=0) as requests,
            (folder / "answers").open("rb") as answers,
        ):
            yield Board(requests, answers, sizes["instructions"])


def trial(case: tuple[str, int]) -> dict[str, Any]:
    name, steps = case
    plant = PLANTS[name]()
    shield = quiet_shield((BUILT_IN.get(name) or plant).log(0), *plant.sets())
    steps = max(steps, 4 * getattr(plant, "settle", 0))
    with on_a_board(shield) as board:
        found = plant.attack(shield, steps, 0, loop=board)
    return {
        "plant": name,
        "median": int(np.median(board.instructions)),
        "worst": max(board.instructions),
        "stated": board.stated,
        "violations": found["violations"],
        "uncertified": found["uncertified"],
        "hold": found["hold"],
        "hold_in_python": plant.attack(shield, steps, 0)["hold"],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=20_000)
    steps = parser.parse_args().steps
    publish(in_parallel(trial, [(name, steps) for name in PLANTS]), "board")
