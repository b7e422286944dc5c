"""How time and memory grow with the amount of data: in the paper's programs, and from a CSV file to a shield."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

import safe_shield as ss
from benchmarks.common import make, publish, seconds
from safe_shield.paper.setting import set_up

_ROWS = (100_000, 1_000_000, 10_000_000)


def read_only(data: ss.Transitions, safe_set: ss.Polytope) -> None:
    """Do the part of a program that passes over the samples: the reduction to the row space, and the diagnostics."""
    set_up(data, safe_set, None, 0.99).warn_of_doubts(ss.Gaussian(), 0.05)


def program_rows() -> list[dict[str, Any]]:
    """Solve on the paper's plant with measured noise."""
    truth, limits = make("Paper")[1], np.array([10, 0.1, 10, 20])
    rows, safe_set = [], ss.Polytope.box(-limits, limits)
    for count in (1000, 10_000, 100_000, 1_000_000):
        rng = np.random.default_rng(0)
        x, u, w = rng.uniform(-1, 1, (count, 4)), rng.uniform(-1, 1, (count, 3)), 0.01 * rng.standard_normal((count, 4))
        data = ss.Transitions(x, u, x @ truth.model.A.T + u @ truth.model.B.T + w, w)
        programs: dict[str, Any] = {
            "learn_gain": partial(ss.learn_gain, data, safe_set, risk=0.05),
            "empirical": partial(ss.learn_gain, data, safe_set, risk=0.05, noise=ss.Empirical()),
            "minimal_risk": partial(ss.minimal_risk, data, safe_set, contraction=0.98),
        }
        row = {"samples": count} | {f"{name}_ms": 1e3 * seconds(program, 5) for name, program in programs.items()}
        row["reading_ms"] = 1e3 * seconds(partial(read_only, data, safe_set), 5)
        tracemalloc.start()
        programs["learn_gain"]()
        rows.append(row | {"peak_bytes_per_sample": tracemalloc.get_traced_memory()[1] / count})
        tracemalloc.stop()
    return rows


def write_log(path: Path, count: int) -> None:
    """Write one long run of two tanks in a row."""
    rng = np.random.default_rng(0)
    pump = rng.uniform(-1, 1, count)
    upper = signal.lfilter([0, 1], [1, -0.9], 0.2 * pump + 0.005 * rng.standard_normal(count))
    lower = signal.lfilter([0, 1], [1, -0.9], 0.1 * upper + 0.005 * rng.standard_normal(count))
    pd.DataFrame({"time": np.arange(count) / 10, "upper": upper, "lower": lower, "pump": pump}).round(6).to_csv(
        path, index=False
    )


def run_measured(*command: Any) -> tuple[float, float]:
    """Return the seconds and the peak MiB of a fresh Python process."""
    start = time.perf_counter()
    with subprocess.Popen([sys.executable, *command], stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def log_rows(folder: Path) -> list[dict[str, Any]]:
    """Time the whole command, beside pandas merely reading the file. A child writes the log, to keep this one small."""
    rows, log = [], folder / "log.csv"
    columns = ["--states", "upper,lower", "--actions", "pump", "--time", "time"]
    limits = ["--state-limits", "-1:1,-1:1", "--action-limits", "-1:1", "--output", folder / "shield.json"]
    for count in _ROWS:
        run_measured("-c", f"from benchmarks.cost.data_size import write_log; write_log({str(log)!r}, {count})")
        took, peak = run_measured("-m", "safe_shield", "learn", log, *columns, *limits)
        reading, _ = run_measured("-c", f"import pandas; pandas.read_csv({str(log)!r})")
        rows.append(
            {
                "rows": count,
                "file_mib": log.stat().st_size / 2**20,
                "seconds": took,
                "peak_mib": peak,
                "times_pandas": took / reading,
            }
        )
    return rows


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        publish(pd.DataFrame(log_rows(Path(scratch))), "log_size")
    publish(pd.DataFrame(program_rows()), "program_size")
