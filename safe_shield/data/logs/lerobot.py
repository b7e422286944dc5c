"""LeRobot's layout: Parquet files under `data`, with fixed column names, and their description in `meta/info.json`."""

import json
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from safe_shield.core.errors import DataError
from safe_shield.core.files import read_text
from safe_shield.data.logs import binary
from safe_shield.data.logs.table import Column, Query, Roles, Table

_STATE, _ACTION, _EPISODE = "observation.state", "action", "episode_index"
_MOST_INFO_BYTES = 2**22


def files_of(path: Path) -> Path | None:
    """Return the folder or the file that holds the frames, if `path` has LeRobot's columns."""
    frames = path / "data" if (path / "meta" / "info.json").is_file() else path
    for part in (binary.parquet_parts(frames) if frames.is_dir() else [frames])[:1]:
        if {_STATE, _ACTION, _EPISODE} <= set(import_module("pyarrow.parquet").read_schema(part).names):
            return frames
    return None


def with_defaults(path: Path, query: Query, roles: Roles) -> tuple[Query, Roles]:
    """Fill in the columns that the user left open, and find those that are given by their labels."""
    places = {label: place for place, label in _labels(path).items()}

    def found(columns: Any) -> list[Column]:
        return [places.get(column, column) for column in columns]

    states, actions = found(roles.states or [_STATE]), found(roles.actions or [_ACTION])
    roles = replace(roles, states=states, actions=actions, disturbances=found(roles.disturbances or ()) or None)
    numbers = tuple(dict.fromkeys([*states, *actions, *found(query.numbers)]))
    return replace(query, numbers=numbers, episode=_EPISODE if query.episode is None else query.episode), roles


def read(path: Path, query: Query) -> Table:
    """Read the frames, with each joint labelled as the data set names it."""
    table, labels = binary.read_parquet(files_of(path) or path, query), _labels(path)
    table.names = {column: [labels.get(name, name) for name in names] for column, names in table.names.items()}
    return table


def _labels(path: Path) -> dict[str, str]:
    """Map `action[0]` to `action.shoulder_pan`, and so on. Names are only a help, so any that are odd are passed by."""
    labels: dict[str, str] = {}
    with suppress(AttributeError, DataError, KeyError, RecursionError, StopIteration, TypeError, ValueError):
        features = json.loads(read_text(path / "meta" / "info.json", _MOST_INFO_BYTES))["features"]
        for column in (_STATE, _ACTION):
            names = features[column]["names"]
            names = next(iter(names.values())) if isinstance(names, dict) else names
            if len(set(names)) == len(names) == features[column]["shape"][0] > 1:
                labels |= {f"{column}[{index}]": f"{column}.{name}" for index, name in enumerate(names)}
    return labels
