"""Running what is not yet done, with one atomically written file per run."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path
from typing import Any

from tqdm import tqdm

from benchmarks.sweep.backends import Backend
from benchmarks.sweep.runs import Run, execute, prepare
from safe_shield.core.files import write_text


def stored(run: Run, folder: Path) -> dict[str, Any] | None:
    """Return the record of a run, if it has one."""
    try:
        record: dict[str, Any] = json.loads((folder / f"{run.name}.json").read_text())
    except (FileNotFoundError, ValueError):
        return None
    return record


def complete(runs: list[Run], folder: Path, call: Backend, workers: int) -> list[dict[str, Any]]:
    """Execute the runs that are missing or failed, and return the records of all of them."""
    locks = {(run.plant, run.seed): threading.Lock() for run in runs}
    shields: dict[tuple[str, int], Any] = {}

    def finish(run: Run) -> dict[str, Any]:
        if (record := stored(run, folder)) and not record["error"]:
            return record
        try:
            key = run.plant, run.seed
            if run.needs_log:
                with locks[key]:
                    shields[key] = shields.get(key) or call(prepare, *key)
            record = asdict(run) | call(execute, run, shields[key] if run.needs_log else None) | {"error": ""}
        except Exception as error:  # Whatever one run raises, the others go on.
            record = asdict(run) | {"error": f"{type(error).__name__}: {error}"}
            tqdm.write(f"{run.name} failed: {record['error']}")
        write_text(folder / f"{run.name}.json", json.dumps(record))
        return record

    pool = ThreadPoolExecutor(workers)
    try:
        return list(tqdm(pool.map(finish, runs), total=len(runs), unit="run", disable=None))
    finally:
        pool.shutdown(cancel_futures=True)
