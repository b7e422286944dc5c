"""Time columns. They give gaps and the sampling period, in seconds for clock times, so the epoch does not matter."""

import warnings
from importlib import import_module
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import DataError
from safe_shield.data.logs.cells import is_number, is_text
from safe_shield.data.logs.table import Table

# A step counts as one period if it is within this share of the median step.
_JITTER = 0.5
_DAY = 86_400.0


def as_times(values: Array, table: Table, source: str) -> Array:
    """Return numbers, dates or times of day as floats, with NaN where they are missing."""
    if values.dtype.kind in "fiu":
        return values.astype(np.float64)
    pd = import_module("pandas")
    if values.dtype.kind in "Mm":
        return _seconds(pd.Series(values))
    texts = pd.Series(["" if value is None else str(value).strip() for value in values.tolist()], dtype=object)
    first = next((text for text in texts if is_text(text)), None)
    if first is None:
        return np.array([float(text) if is_number(text) else np.nan for text in texts])
    readings = _readings(pd, texts, first)
    # Where day and month could be swapped, the reading that keeps the log in one piece is right.
    best = min(readings, key=lambda times: (np.isnan(times).sum(), _irregularity(times)))
    for row in np.flatnonzero(np.isnan(best)):
        if is_text(texts[row]) and texts[row] != "NaT":
            raise DataError(
                f"{source}, {table.place(int(row))}: {texts[row][:40]!r} is not a time like the others. "
                "Write times as numbers or as 2024-01-31 12:00:00, or leave the time column out."
            )
    return best


def _readings(pd: Any, texts: Any, first: str) -> list[Array]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        texts = texts.str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True) if "," in first else texts
        if not any(mark in first for mark in "-/ ") and ":" in first:
            times = _seconds(pd.to_timedelta(texts if first.count(":") == 2 else texts + ":00", errors="coerce"))
            return [times, times + _DAY * np.cumsum(np.diff(times, prepend=times[0]) < -_DAY / 2)]
        readings = [_seconds(pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True))]
        for layout in (None, "mixed"):
            if not any(np.isnan(times[texts != ""]).sum() == 0 for times in readings):
                both = (
                    pd.to_datetime(texts, format=layout, dayfirst=day, errors="coerce", utc=True)
                    for day in (False, True)
                )
                readings += map(_seconds, both)
    return readings


def _seconds(series: Any) -> Array:
    times: Array = (series - series.min()).dt.total_seconds().to_numpy(dtype=np.float64, na_value=np.nan)
    return times


def _irregularity(times: Array) -> float:
    return float(np.nansum(np.abs(np.diff(times))))


def period(times: Array, joined: Array, source: str) -> float:
    """Return the median step between the rows that are `joined`. It is negative if the newest row comes first."""
    steps = np.diff(times)[joined]
    steps = steps[np.isfinite(steps)]
    if not len(steps) or (step := float(np.median(steps))) == 0:
        raise DataError(
            f"{source}: the time column does not advance from most rows to the next, so it cannot show gaps. "
            "Log time more finely than the sampling period, or leave the time column out."
        )
    return step


def on_schedule(times: Array, step: float) -> Array:
    """Say which rows follow the one before by one period, give or take jitter."""
    return np.abs(np.diff(times) / step - 1) <= _JITTER
