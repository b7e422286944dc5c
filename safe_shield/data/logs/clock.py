"""Time columns. They give gaps and the sampling period, in seconds for clock times, so the epoch does not matter."""

import re
import warnings
from datetime import datetime, timedelta
from importlib import import_module
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import DataError
from safe_shield.data.logs.cells import is_number, is_text
from safe_shield.data.logs.table import Table
from safe_shield.data.transitions import unit_of

# A step counts as one period if it is within this share of the median step.
_JITTER = 0.5
_HOUR, _DAY = 3600.0, 86_400.0
_SECONDS = {"ns": 1e-9, "us": 1e-6, "\u03bcs": 1e-6, "ms": 1e-3, "min": 60.0, "h": _HOUR, "hr": _HOUR}
_SERIAL_DAYS = (32_000, 60_000)  # 1987 to 2064.
_ZONE = re.compile(r"(?<=[\dM]) (?![AP]M$)[A-Z]{3,5}$")
_SUMMER_ZONE = r" (?:[A-Z]{1,3}DT|[CEWM]EST|BST|MESZ)$"


def as_times(values: Array, table: Table, source: str) -> Array:
    """Return numbers, dates or times of day as floats, with NaN where they are missing."""
    if values.dtype.kind in "fiu":
        return values.astype(np.float64)
    pd = import_module("pandas")
    if values.dtype.kind in "Mm":
        return _seconds(pd.Series(values))
    texts = pd.Series([_as_text(value) for value in values.tolist()], dtype=object)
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


def _as_text(value: Any) -> str:
    """A workbook gives times of day under 24 h, and after that either durations or dates in January 1900."""
    if isinstance(value, datetime) and value.year == 1900:
        value = value - datetime(1899, 12, 31)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value).strip()


def in_seconds(step: float, times: Array, name: str) -> float:
    """Convert a step of a numeric time column, if its name has a unit or it holds a spreadsheet's serial dates."""
    if (unit := unit_of(name).lower()) in _SECONDS:
        return step * _SECONDS[unit]
    as_days, decimal = step * _DAY, abs(float(f"{step:.2g}") / step - 1) < 1e-4
    serial = _SERIAL_DAYS[0] < np.nanmin(times) < _SERIAL_DAYS[1] and step < 1 and not decimal
    return float(round(as_days)) if serial and abs(as_days - round(as_days)) < 0.01 * as_days else step


def _readings(pd: Any, texts: Any, first: str) -> list[Array]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        texts = texts.str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True) if "," in first else texts
        if re.match(r"-?\d+ days?\b", first):
            return [_seconds(pd.to_timedelta(texts, errors="coerce"))]
        if not any(mark in first for mark in "-/ ") and ":" in first:
            # Two parts are minutes and seconds if the last has a fraction, and else hours and minutes.
            short, in_minutes = first.count(":") == 1, "." in first.replace(",", ".")
            cycle, texts = (_HOUR, "00:" + texts) if short and in_minutes else (_DAY, texts + ":00" * short)
            times = _seconds(pd.to_timedelta(texts, errors="coerce"))
            steps = np.diff(pd.Series(times).ffill().to_numpy(), prepend=np.nan)
            return [times, times + cycle * np.cumsum((steps < -cycle / 2) * 1 - (steps > cycle / 2))]
        if _ZONE.search(first):
            # Only differences matter, so it is enough to know which of two names is the summer time.
            summer = texts.str.contains(_SUMMER_ZONE).to_numpy(dtype=bool)
            return [
                times - _HOUR * summer
                for times in _readings(pd, texts.str.replace(_ZONE, "", regex=True), _ZONE.sub("", first))
            ]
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
