"""Figures of a log beside a shield: the signals and the fitted response, the errors, and the tube."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from safe_shield.core.arrays import Array
from safe_shield.data.transitions import Transitions
from safe_shield.proof.plan.linear_certificate import LinearCertificate
from safe_shield.proof.plan.tube import Tube
from safe_shield.reports.plots import CERTIFIED, DANGER, SAFE, plain
from safe_shield.runtime.engine import LogErrors
from safe_shield.supervision.audit import Audit

BLUE, ORANGE = "#0072b2", "#e69f00"
MOST_SIGNALS = 6
SHOWN_ROWS = 3000
_MOST_POINTS = 4000


def forecast_steps(data: Transitions) -> int:
    """Return for how many steps the fitted response runs on its own before it is set back onto the log."""
    return int(np.clip(min(len(data), SHOWN_ROWS) // 20, 5, 150))


def response_figure(data: Transitions, found: Audit | None, limits: Array | None) -> Figure:
    """Draw the first rows of each state, input and disturbance. `limits` holds the states' as two rows."""
    data = data[:SHOWN_ROWS]
    states = (range(data.states.shape[1]) if found is None else found.errors.outputs)[:MOST_SIGNALS]
    inputs, extra = range(data.actions.shape[1])[:MOST_SIGNALS], range(len(data.disturbance_names))[:MOST_SIGNALS]
    figure = Figure(figsize=(10, 1.5 * (len(states) + len(inputs) + len(extra)) + 0.9), layout="constrained")
    panels = iter(figure.subplots(len(states) + len(inputs) + len(extra), sharex=True))
    times = np.arange(len(data)) * (data.period or 1)
    misses = None if found is None else found.errors.open_loop(len(data), forecast_steps(data))
    for column, (index, panel) in enumerate(zip(states, panels, strict=False)):
        panel.plot(times, data.next_states[:, index], color=BLUE, linewidth=1.2, label="logged")
        if misses is not None:
            fitted = data.next_states[:, index] - misses[:, column]
            panel.plot(times, fitted, color=ORANGE, linewidth=1, label="fitted response")
        if limits is not None:
            _draw_limits(panel, limits[:, index])
        panel.set_ylabel(plain(data.state_names[index]))
    for index, panel in zip(inputs, panels, strict=False):
        panel.step(times, data.actions[:, index], where="post", color=BLUE, linewidth=1)
        if found is not None and (changed := found.changed[: len(data)]).any():
            instead = found.actions[: len(data)][changed, index]
            panel.plot(times[changed], instead, ".", markersize=3, color=DANGER, label="the shield's action instead")
        panel.set_ylabel(plain(data.action_names[index]))
    for index, panel in zip(extra, panels, strict=False):
        assert data.disturbances is not None
        panel.plot(times, data.disturbances[:, index], color=BLUE, linewidth=1)
        panel.set_ylabel(plain(data.disturbance_names[index]))
    figure.axes[-1].set_xlabel("time, gaps left out" if data.period else "sample")
    return _with_legend(figure)


def residual_figure(data: Transitions, errors: LogErrors | None) -> Figure:
    """Draw each state's one-step errors over time, and against Gaussian quantiles. With no shield, of a plain fit."""
    if errors is None:
        regressors = np.column_stack([data.states - data.states.mean(axis=0), data.actions, np.ones(len(data))])
        residuals = data.next_states - regressors @ np.linalg.lstsq(regressors, data.next_states)[0]
    else:
        residuals = errors.residuals
    count = min(residuals.shape[1], MOST_SIGNALS)
    figure = Figure(figsize=(10, 1.9 * count + 0.7), layout="constrained")
    panels = figure.subplots(count, 2, squeeze=False, width_ratios=(3, 1), sharey="row", sharex="col")
    for index, (series, quantiles) in enumerate(panels):
        known = np.flatnonzero(~np.isnan(residuals[:, index]))
        values, ordered = residuals[known, index], np.sort(residuals[known, index])
        rows, ranks = _with_extremes(values), _with_extremes(ordered)
        normal = special.ndtri((ranks + 0.5) / max(len(values), 1))
        series.plot(known[rows], values[rows], ".", markersize=2, color=BLUE, label="error")
        if len(values):
            quantiles.plot(normal, values.mean() + values.std() * normal, color=CERTIFIED, label="if Gaussian")
        quantiles.plot(normal, ordered[ranks], ".", markersize=3, color=BLUE)
        if errors is not None and np.isfinite(margin := errors.margins[index]):
            series.hlines([-margin, margin], 0, len(data), colors=DANGER, linestyles="--", label="margin")
        series.set_ylabel(plain(data.state_names[index if errors is None else errors.outputs[index]]))
    series.set_xlabel("sample")
    quantiles.set_xlabel("Gaussian quantile")
    return _with_legend(figure)


def tube_figure(certificate: LinearCertificate, tube: Tube) -> Figure:
    """Draw the margin that each output and input keeps from its limits, against how far ahead a plan looks."""
    (p, m, _), names, scale = certificate.signals.counts, certificate.signal_names, certificate.signals.scale
    rows, signals = np.nonzero(certificate.signals.output_limits(certificate.request.safe_set)[0] == 1)
    shown = [*zip(rows, signals, strict=True)][:MOST_SIGNALS] + [(row - m, p + row) for row in range(min(m, 3))]
    widths = (tube.noise + tube.fixed)[:-1]
    steps = int(np.clip(1.5 * (widths >= 0.98 * widths[-1]).argmax(axis=0).max(), 10, len(widths)))
    columns = min(len(shown), 3)
    figure = Figure(figsize=(10, 2.4 * -(-len(shown) // columns) + 0.5), layout="constrained")
    ahead = np.arange(steps) * (certificate.period or 1)
    for place, (row, signal) in enumerate(shown, 1):
        panel, width = (
            figure.add_subplot(-(-len(shown) // columns), columns, place),
            widths[:steps, row] * scale[signal],
        )
        panel.fill_between(ahead, -width, width, color=CERTIFIED, alpha=0.35, linewidth=0)
        kind = "may stray by" if signal < p else "is kept free by"
        panel.set(title=f"{plain(names[signal])} {kind}", xlabel="time ahead" if certificate.period else "steps ahead")
    return figure


def _draw_limits(panel: Axes, ends: Array) -> None:
    """Draw the limits that are near enough not to flatten the signal."""
    low, high = panel.get_ylim()
    for end in ends[(ends > low - 2 * (high - low)) & (ends < high + 2 * (high - low))]:
        panel.axhline(end, color=SAFE, linestyle="--", linewidth=1, label="limit")


def _with_legend(figure: Figure) -> Figure:
    entries = {line.get_label(): line for panel in figure.axes for line in panel.get_legend_handles_labels()[0]}
    figure.legend(handles=list(entries.values()), loc="outside lower center", ncols=len(entries), markerscale=3)
    return figure


def _with_extremes(values: Array) -> Array:
    """Return the indices of an even thinning, with the largest values kept."""
    return np.union1d(np.arange(0, len(values), len(values) // _MOST_POINTS + 1), np.argsort(np.abs(values))[-200:])
