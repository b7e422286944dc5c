"""Minari data sets, read from their stored episodes. Their env is never rebuilt, and nothing is downloaded."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import DataError
from safe_shield.data.logs.table import Column, find_column
from safe_shield.data.transitions import Transitions, join

PREFIX = "minari:"


def open_dataset(name: str) -> Any:
    """Open a local data set by its id after "minari:", or by its folder."""
    try:
        minari, storage = import_module("minari"), import_module("minari.dataset.minari_storage").MinariStorage
    except ModuleNotFoundError:
        raise ImportError(f"Reading {name} needs Minari: install safe-shield with its minari extra.") from None
    folder = import_module("minari.storage").get_dataset_path(name[len(PREFIX) :]) if name.startswith(PREFIX) else name
    found = [path for path in (Path(folder) / "data", Path(folder)) if (path / "metadata.json").is_file()]
    if not found:
        raise DataError(f"{name} is not a local Minari data set. For a folder of logs, list the files.")
    # Without stored spaces, Minari would import and build whatever env the file names.
    if not {"observation_space", "action_space"} <= set(storage.read_raw_metadata(found[0])):
        raise DataError(f"{name} does not store its spaces. Save it again with a current Minari.")
    return minari.MinariDataset(found[0])


def read_dataset(dataset: Any, states: Sequence[Column] | None, actions: Sequence[Column] | None) -> Transitions:
    """Return all episodes. Columns are positions, or keys of a `Dict` space; None stands for all of them."""
    parts = []
    for episode in dataset.iterate_episodes():
        x, state_names = _pick(episode.observations, states, "observations")
        # A collector outside a shield stores the proposals; the applied actions are in the infos, after the reset's.
        applied = (episode.infos or {}).get("shield_action")
        u, action_names = _pick(episode.actions if applied is None else applied[-(len(x) - 1) :], actions, "actions")
        finite = np.isfinite(np.hstack([x[:-1], u, x[1:]])).all(axis=1)
        notes = (
            [] if finite.all() else [f"Episode {episode.id}: {(~finite).sum()} steps with a missing value split it."]
        )
        parts.append(
            Transitions(
                x[:-1][finite],
                u[finite],
                x[1:][finite],
                state_names=state_names,
                action_names=action_names,
                notes=notes,
            )
        )
    if not parts:
        raise DataError("The Minari data set has no episodes.")
    return join(parts)


def _pick(values: Any, columns: Sequence[Column] | None, kind: str) -> tuple[Array, list[str]]:
    if isinstance(values, Mapping):
        named = {key: np.reshape(part, (len(part), -1)) for key, part in values.items() if isinstance(part, np.ndarray)}
    elif isinstance(values, np.ndarray):
        flat = values.reshape(len(values), -1)
        named = {
            f"{'x' if kind == 'observations' else 'u'}{index + 1}": flat[:, [index]] for index in range(flat.shape[1])
        }
    else:
        raise DataError(f"The data set's {kind} are {type(values).__name__}; only arrays and dictionaries can be read.")
    keys = list(named)
    if columns is not None and list(columns) != [kind]:
        keys = [keys[find_column(column, keys, f"The data set's {kind} table")[0]] for column in columns]
    names = [
        key if named[key].shape[1] == 1 else f"{key}[{index}]" for key in keys for index in range(named[key].shape[1])
    ]
    return np.hstack([named[key] for key in keys]).astype(np.float64), names
