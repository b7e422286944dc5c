import os
import secrets
import socket
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd
import pytest

from benchmarks.sweep import backends
from benchmarks.sweep.runs import DUAL_ASCENT, Run
from benchmarks.sweep.schedule import complete
from benchmarks.sweep.summary import interquartile_mean
from safe_shield.training.lagrangian import Lagrangian
from safe_shield.training.recorder import Recorder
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
    plant, truth = make(DI)
    env = Lagrangian(Recorder(plant, truth.safe_set), DUAL_ASCENT)
    costs = sum(info["cost"] for info in drive(env, 100, lambda _: [1.0]))
    assert env.multiplier == pytest.approx(0.5 * 0.99 * costs)
    assert costs > 3


@pytest.fixture
def ray_cluster():
    """Start a cluster of its own on loopback, which cannot see the checkout, and return the settings that name it."""
    pytest.importorskip("ray")
    with tempfile.TemporaryDirectory() as home, socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
        probe.close()
        settings = backends.private_settings(home) | {"RAY_USAGE_STATS_ENABLED": "0"}
        settings |= {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
        del settings["PYTHONPATH"]
        flags = (
            f"--port={port} --num-cpus=1 --object-store-memory={2**27} --temp-dir={home}/ray --include-dashboard=false"
        )
        command = [sys.executable, "-m", "ray.scripts.scripts", "start", "--head", "--block", *flags.split()]
        with subprocess.Popen(
            [*command, "--node-ip-address=127.0.0.1", "--disable-usage-stats"],
            cwd=home,
            env=os.environ | settings | {"PYTHONUNBUFFERED": "1"},
            stdout=subprocess.PIPE,
            text=True,
        ) as head:
            try:
                assert any("Ray runtime started" in line for line in head.stdout)
                yield settings | {"RAY_ADDRESS": f"127.0.0.1:{port}"}
            finally:
                head.terminate()


@pytest.mark.slow
def test_ray_gives_the_same_results_as_local_cores(tmp_path, ray_cluster):
    small = ["--plants", DI, "--algorithms", "ppo", "--arms", "lagrangian", "penalty", "--seeds", "1", "--steps", "300"]
    environment = {name: value for name, value in os.environ.items() if name != "RAY_ADDRESS"}
    tables = []
    for flags, more in (([], {}), (["--ray"], {}), (["--ray"], ray_cluster)):
        output = tmp_path / str(len(tables))
        command = [sys.executable, "-m", "benchmarks.sweep", *small, "--workers", "1", "--output", output]
        subprocess.run([*command, *flags], cwd=ROOT, env=environment | more, check=True)
        tables.append(pd.read_csv(output / "runs.csv").drop(columns="seconds"))
    for table in tables[1:]:
        pd.testing.assert_frame_equal(tables[0], table)
    assert tables[0].violations.tolist()[1] == 0 < tables[0].violations.tolist()[0]
