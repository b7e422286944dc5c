"""Interquartile means with bootstrap intervals, as tidy CSV and as plots."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from benchmarks.sweep.runs import ARMS
from safe_shield.core.files import write_text
from safe_shield.reports.plots import save_figure

METRICS = ("violations", "return", "return_without_shield", "interventions", "seconds")
_KEYS = ["plant", "algorithm", "arm"]
_COLOURS = dict(zip(ARMS, ("#c0392b", "#e69f00", "#0072b2", "#56b4e9", "#009e73", "#5b2c83"), strict=True))
_RESAMPLES = 2000


def interquartile_mean(values: np.ndarray) -> tuple[float, float, float]:
    """Return the mean of the middle half, and its 95% percentile bootstrap interval."""
    resampled = stats.trim_mean(np.random.default_rng(0).choice(values, (_RESAMPLES, len(values))), 0.25, axis=1)
    low, high = np.quantile(resampled, [0.025, 0.975])
    return float(stats.trim_mean(values, 0.25)), float(low), float(high)


def summarise(runs: pd.DataFrame) -> pd.DataFrame:
    """Return one row for each plant, algorithm, arm and metric."""
    rows = [
        (*key, metric, len(group), *interquartile_mean(group[metric].to_numpy(float)))
        for key, group in runs.groupby(_KEYS, sort=False)
        for metric in METRICS
    ]
    return pd.DataFrame(rows, columns=[*_KEYS, "metric", "seeds", "iqm", "low", "high"])


def plot(summary: pd.DataFrame, path: Path) -> None:
    """Draw one row of panels per metric, and one column per plant."""
    plants, algorithms = summary.plant.unique(), list(summary.algorithm.unique())
    figure = Figure(figsize=(2.6 * len(plants) + 2, 2 * len(METRICS) + 0.6), layout="constrained")
    panels = figure.subplots(len(METRICS), len(plants), squeeze=False, sharex=True)
    for (plant, metric, arm), rows in summary.groupby(["plant", "metric", "arm"], sort=False):
        axes = panels[METRICS.index(metric), list(plants).index(plant)]
        places = np.array([algorithms.index(name) for name in rows.algorithm]) + (ARMS.index(arm) - 2.5) * 0.14
        spread = np.maximum([rows.iqm - rows.low, rows.high - rows.iqm], 0)
        axes.errorbar(places, rows.iqm, spread, fmt="o", markersize=4, color=_COLOURS[arm], label=arm)
        axes.set_xticks(range(len(algorithms)), [name.upper() for name in algorithms])
    for axes, plant in zip(panels[0], plants, strict=True):
        axes.set_title(plant)
    for axes, metric in zip(panels[:, 0], METRICS, strict=True):
        axes.set_ylabel(metric.replace("_", " "))
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=len(ARMS))
    save_figure(figure, path)


def report(runs: pd.DataFrame, folder: Path) -> None:
    """Write `runs.csv`, `summary.csv` and `sweep.png`, and print each metric."""
    write_text(folder / "runs.csv", runs.to_csv(index=False, float_format="%.7g"))
    if (done := runs[runs.error == ""]).empty:
        return
    summary = summarise(done)
    write_text(folder / "summary.csv", summary.to_csv(index=False, float_format="%.4g"))
    plot(summary, folder / "sweep.png")
    for metric in METRICS:
        table = summary[summary.metric == metric].pivot_table("iqm", ["plant", "algorithm"], "arm", sort=False)
        print(f"\n{metric} (interquartile mean)\n{table.round(1)}")
