"""Where runs execute. A backend is a function that calls a job in another process and waits for it."""

import multiprocessing
import os
import site
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

Backend = Callable[..., Any]


@contextmanager
def local(workers: int) -> Iterator[Backend]:
    """Give each job its own process, so that one that crashes takes no other with it."""
    context: Any = multiprocessing.get_context("spawn")
    if "forkserver" in multiprocessing.get_all_start_methods():
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["benchmarks.sweep.runs", "stable_baselines3", "torch._dynamo"])

    def call(job: Callable[..., Any], *arguments: Any) -> Any:
        with ProcessPoolExecutor(1, mp_context=context) as pool:
            return pool.submit(job, *arguments).result()

    yield call


@contextmanager
def on_ray(workers: int) -> Iterator[Backend]:
    """Use the cluster in RAY_ADDRESS, or else a private instance on loopback. Usage reporting is off."""
    private = "RAY_ADDRESS" not in os.environ
    with TemporaryDirectory() as home, patch.dict(os.environ, private_settings(home) if private else {}):
        os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
        try:
            import ray
        except ModuleNotFoundError:
            raise SystemExit("--ray needs Ray: install safe-shield with its ray extra.") from None
        if private:
            ray.init(address="local", num_cpus=workers, include_dashboard=False, object_store_memory=2**27)
        else:
            ray.init(runtime_env={"py_modules": [str(Path(__file__).parents[1])]})
        try:
            yield lambda job, *arguments: ray.get(ray.remote(max_retries=0)(job).remote(*arguments))
        finally:
            ray.shutdown()


def private_settings(home: str) -> dict[str, str]:
    """Return the environment under which Ray talks to nothing but this machine."""
    # Even with reporting off, Ray asks the cloud providers' metadata services where it runs, unless this file exists.
    Path(home, "ray_bootstrap_config.yaml").write_text("{}")
    return {
        "HOME": home,
        "PYTHONUSERBASE": site.getuserbase(),
        "PYTHONPATH": os.pathsep.join(filter(None, [str(Path(__file__).parents[2]), os.getenv("PYTHONPATH")])),
        # Despite its name, this keeps Ray on loopback on every system. It is read on import.
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    }
