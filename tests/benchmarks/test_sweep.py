import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from benchmarks.sweep import backends
from benchmarks.sweep.runs import Lagrangian, Run
from benchmarks.sweep.schedule import complete
from benchmarks.sweep.summary import interquartile_mean
from tests.support import DI, ROOT, drive, make


def test_a_sweep_resumes_and_outlives_a_failed_run(tmp_path):
    def call(job, run, _):
        called.append(run.seed)
        if run.seed == broken:
            raise RuntimeError("diverged")
        return {"return": run.seed}

    runs, called, broken = [Run(DI, "ppo", "unshielded", seed, 1) for seed in range(4)], [], 1
    assert [record["error"] for record in complete(runs[:3], tmp_path, call, 1)] == ["", "RuntimeError: diverged", ""]
    called, broken = [], None
    assert [record["return"] for record in complete(runs, tmp_path, call, 1)] == [0, 1, 2, 3]
    assert called == [1, 3]


@pytest.mark.slow
def test_a_crashed_worker_takes_no_other_run_with_it():
    with backends.local(1) as call:
        with pytest.raises(RuntimeError, match="terminated abruptly"):
            call(os._exit, 1)
        assert call(abs, -1) == 1


def test_the_interquartile_mean_ignores_outliers():
    value, low, high = interquartile_mean(np.array([-100, 1, 2, 3, 4, 5, 6, 100.0]))
    assert low < value == 3.5 < high


def test_the_multiplier_rises_with_violations():
    env = Lagrangian(make(DI)[0])
    costs = sum(info["cost"] for info in drive(env, 100, lambda _: [1.0]))
    assert env.multiplier == pytest.approx(0.5 * 0.99 * costs)
    assert costs > 3


@pytest.mark.slow
def test_ray_gives_the_same_results_as_local_cores(tmp_path):
    pytest.importorskip("ray")
    small = ["--plants", DI, "--algorithms", "ppo", "--arms", "lagrangian", "penalty", "--seeds", "1", "--steps", "600"]
    environment = {name: value for name, value in os.environ.items() if name != "RAY_ADDRESS"}
    tables = []
    for flags in ([], ["--ray"]):
        command = [
            sys.executable,
            "-m",
            "benchmarks.sweep",
            *small,
            "--workers",
            "1",
            "--output",
            tmp_path / str(len(flags)),
        ]
        subprocess.run([*command, *flags], cwd=ROOT, env=environment, check=True)
        tables.append(pd.read_csv(tmp_path / str(len(flags)) / "runs.csv").drop(columns="seconds"))
    pd.testing.assert_frame_equal(*tables)
    assert tables[0].violations.tolist()[1] == 0 < tables[0].violations.tolist()[0]
