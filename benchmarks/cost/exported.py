"""Exported C against Python on every built-in plant, under the sanitizers, and its size on a Cortex-M4."""

import argparse
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import safe_shield as ss
from benchmarks.common import in_parallel, make, publish, quiet_shield

STRICT = ("-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic")
CORTEX = ("arm-none-eabi-gcc", "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-Os")
_SAMPLES = {"FastTank": 60_000, "Encoder": 10_000, "Heater": 10_000, "NoisyIntegrator": 10_000}
_PIPE = """
#include <stdio.h>
#include "shield.h"
int main(void) {
    static shield_memory memory;
    double row[1 + SHIELD_MEASUREMENTS + SHIELD_ACTIONS], out[1 + SHIELD_ACTIONS];
    while (fread(row, sizeof row, 1, stdin) == 1) {
        if (row[0] == 2) shield_reset(&memory);
        if (row[0] == 1) shield_restart(&memory);
        out[0] = shield_step(&memory, row + 1, row + 1 + SHIELD_MEASUREMENTS, out + 1);
        fwrite(out, sizeof out, 1, stdout);
    }
    return 0;
}
"""


def run_both(shield: ss.Shield, env: gym.Env[Any, Any], steps: int, folder: Path) -> dict[str, Any]:
    """Push the env through Python's loop, with gaps and jolts, and replay that through the exported C."""
    rng, loop, rows, expected, begins = np.random.default_rng(0), ss.ShieldLoop(shield, memory=0), [], [], 2
    (low, high), n, observation = shield.action_set.bounds(), shield.safe_set.dim, env.reset(seed=0)[0]
    warnings.filterwarnings("ignore", "Risk alarm")
    for step in range(steps):
        if step % 37 == 0:
            push = np.where(rng.random(len(low)) < 0.5, low, high)
        proposal = rng.uniform(low - 0.1, high + 0.1) if step % 5 == 0 else push * (np.nan if step % 53 == 1 else 1)
        seen = np.array(observation, np.float64) * (np.nan if step % 401 == 400 else 3.0 if step % 307 == 306 else 1.0)
        decision = loop.step(seen[:n], proposal, disturbance=seen[n:] if len(seen) > n else None)
        rows.append(np.concatenate([[begins], seen, proposal]))
        expected.append(np.append(decision.intervened + 2 * (not decision.certified), decision.action))
        observation, _, terminated, truncated, _ = env.step(decision.action)
        if begins := int(terminated or truncated):
            observation = env.reset()[0]
            loop.reset()
    sizes = shield.export_c(folder)
    (folder / "pipe.c").write_text(_PIPE)
    build = ["cc", *STRICT, "-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-c", "shield.c"]
    subprocess.run(build, cwd=folder, check=True)
    for name in ("pipe", "shield_test"):
        subprocess.run([*build[:-2], f"{name}.c", "shield.o", "-lm", "-o", name], cwd=folder, check=True)
    subprocess.run([folder / "shield_test"], check=True, stdout=subprocess.DEVNULL)
    output = subprocess.run(
        [folder / "pipe"], input=np.array(rows).tobytes(), check=True, stdout=subprocess.PIPE
    ).stdout
    found, wanted = np.frombuffer(output).reshape(steps, -1), np.array(expected)
    flags = int((found[:, 0].astype(int) & 3 != wanted[:, 0]).sum())
    return {"difference": np.abs(found - wanted)[:, 1:].max(), "other_flags": flags} | sizes


def on_cortex(folder: Path) -> dict[str, int]:
    """Link the shield with newlib's libm, and return its flash and its deepest stack."""
    options = ["-fstack-usage", "-ffunction-sections", "-c", "shield.c", "-o", "arm.o"]
    subprocess.run([*CORTEX, *STRICT, *options], cwd=folder, check=True)
    link = ["-nostartfiles", "-Wl,--gc-sections,-e,shield_step,-u,shield_reset", "arm.o", "-lm", "-o", "arm.elf"]
    subprocess.run([*CORTEX, *link], cwd=folder, check=True)
    table = subprocess.run(["arm-none-eabi-size", "arm.elf"], cwd=folder, check=True, capture_output=True, text=True)
    frames = [int(line.split("\t")[1]) for line in (folder / "arm.su").read_text().splitlines()]
    return {"flash_bytes": sum(map(int, table.stdout.splitlines()[1].split()[:2])), "all_frames": sum(frames)}


def trial(case: tuple[str, int]) -> dict[str, Any]:
    (name, steps), (env, truth) = case, make(case[0])
    data = ss.collect(env, _SAMPLES.get(name, 3000), seed=0)
    shield = quiet_shield(data, truth.safe_set, env.action_space, avoid=getattr(truth, "avoid", None))
    with tempfile.TemporaryDirectory() as folder:
        row = {"plant": name, "kind": type(shield.engine).__name__} | run_both(shield, env, steps, Path(folder))
        return row | (on_cortex(Path(folder)) if shutil.which(CORTEX[0]) else {})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100_000)
    steps = parser.parse_args().steps
    names = [env_id[len("SafeShield/") : -len("-v0")] for env_id in gym.registry if env_id.startswith("SafeShield/")]
    publish(in_parallel(trial, [(name, steps) for name in names]), "exported")
