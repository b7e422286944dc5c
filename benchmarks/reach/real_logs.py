"""Public logs of real rigs: a default shield from the first 60% of each, held against the rest.

The limits are the ranges of the whole log. The files are not part of the project; name the folder that holds them.
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import safe_shield as ss
from benchmarks.common import publish, quiet_shield
from safe_shield.supervision.audit import audit

COLUMNS: dict[str, dict[str, Any]] = {
    "cascaded_tanks_Tank2.mat": {"states": "y", "actions": "u"},
    "tclab_mimo_3s.csv": {"states": [3, 4], "actions": [1, 2]},
    "tclab_sine_dowling.csv": {"states": ["T1", "T2"], "actions": ["Q1", "Q2"]},
    "ballbeam.mat": {"states": "ballbeam[1]", "actions": "ballbeam[0]"},
    "dryer2.mat": {"states": [f"dryer2[{i}]" for i in (4, 5, 6)], "actions": [f"dryer2[{i}]" for i in (1, 2, 3)]},
    "winding.mat": {"states": ["winding[5]", "winding[6]"], "actions": [f"winding[{i}]" for i in range(5)]},
    "flutter.mat": {"states": "flutter[1]", "actions": "flutter[0]"},
    "powplant.mat": {
        "states": [f"powplant[{i}]" for i in (6, 7, 8)],
        "actions": [f"powplant[{i}]" for i in range(1, 6)],
    },
}


def trial(path: Path) -> dict[str, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ss.ShieldWarning)
        data = ss.load_transitions(path, **COLUMNS[path.name])
    limits = [ss.Polytope.box(each.min(axis=0), each.max(axis=0)) for each in (data.states, data.actions)]
    row, cut = {"log": path.name, "rows": len(data)}, int(0.6 * len(data))
    start = time.perf_counter()
    try:
        shield = quiet_shield(data[:cut], *limits)
    except ss.ShieldError as error:
        return row | {"grade": f"refused: {error}"[:80], "seconds": time.perf_counter() - start}
    row["seconds"] = time.perf_counter() - start
    found = audit(shield, data[cut:])
    row |= {"grade": shield.certificate.grade, "risk": shield.certificate.risk, "verdict": found.verdict}
    return row | {
        "exceeded": pd.Series(found.exceeded[found.errors.covered]).mean(),
        "unchanged": 1 - found.changed.mean(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    publish(pd.DataFrame(trial(folder / name) for name in COLUMNS), "real_logs")
