"""Figures of sets, trajectories and training runs. Nothing here opens a window."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull

from safe_shield.core.arrays import Array
from safe_shield.core.files import PathLike, atomic_write
from safe_shield.core.geometry import corners
from safe_shield.core.obstacles import Ball, Obstacle, axes_of
from safe_shield.design.polytope.multipliers import support_weights
from safe_shield.proof.polytope.certificate import Certificate
from safe_shield.runtime.shield import Shield

SAFE, CERTIFIED, DANGER, PLAN = "#555555", "#009e73", "#c0392b", "#5b2c83"
_ARM_COLOURS = (DANGER, "#0072b2", "#e69f00", PLAN)
_OUTLINE_DIRECTIONS = 90
_TRAJECTORY_POINTS = 6000
_LINE_POINTS, _GRID_POINTS = 201, 101
_PLANS = 8


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure atomically, in the format that the name asks for."""
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:] or "png", dpi=110)


def plain(text: str) -> str:
    """Keep a user's label from being read as mathematics."""
    return text.replace("$", r"\$")


def shadow(rows: Array, axes: tuple[int, int]) -> Array:
    """Return the outline of the bounded set `{x: rows x <= 1}` as seen along all but two axes."""
    angles = np.linspace(0, 2 * np.pi, _OUTLINE_DIRECTIONS + 2, endpoint=False)
    if rows.shape[1] <= 4:
        points = corners(rows)[0][:, axes]
    else:
        flat, units = np.column_stack([np.cos(angles), np.sin(angles)]), np.eye(rows.shape[1])[list(axes)]
        flat = flat * np.abs(rows[:, axes]).max(axis=0)
        proofs = [support_weights(rows, direction) for direction in flat @ units]
        points = corners(
            np.array([way / proof.sum() for way, proof in zip(flat, proofs, strict=True) if proof is not None])
        )[0]
    return points[ConvexHull(points / np.ptp(points, axis=0)).vertices]


def covered_ranges(shield: Shield) -> Array:
    """Return the least and greatest covered value of each state; for a plan, with the others at the equilibrium."""
    if shield.certificate.polytope is shield.certificate:
        return np.array(shield.certified_set.bounds())[:, : shield.safe_set.dim]
    ranges = _view(shield)
    for axis in range(shield.safe_set.dim):
        points = shield.engine.moved_states(
            (axis,), np.linspace(ranges[0, axis], ranges[1, axis], _LINE_POINTS)[:, None]
        )
        values = np.append(points[shield.covers(points), axis], _rest(shield)[axis])
        ranges[:, axis] = values.min(), values.max()
    return ranges


def _view(shield: Shield) -> Array:
    """Return the bounds of a plan shield's states as two rows, closed where they are open."""
    ends = np.array(shield.safe_set.bounds())
    return np.where(np.isfinite(ends), ends, shield.engine.view())


def _draw_slice(panel: Axes, shield: Shield, axes: tuple[int, int], plans: bool) -> None:
    """Draw the limits, the covered states and a few plans, in the plane of two states through the equilibrium."""
    low, high = _view(shield)[:, axes]
    across, up = np.meshgrid(*np.linspace(low - 0.06 * (high - low), high + 0.06 * (high - low), _GRID_POINTS).T)
    points = shield.engine.moved_states(axes, np.column_stack([across.ravel(), up.ravel()]))
    if (excess := _excess(shield.safe_set, points)).max() > 0:
        panel.contour(across, up, excess.reshape(up.shape), [0], colors=SAFE, linestyles="--", zorder=3)
    panel.plot([], [], color=SAFE, linestyle="--", label="safe set")
    panel.fill([], [], color=CERTIFIED, alpha=0.2, label="covered starts")
    excess = np.min(
        [np.ones(len(points)), *(_excess(each, points) for each in shield.certificate.request.avoid)], axis=0
    )
    if excess.min() < 0:
        panel.contourf(across, up, excess.reshape(up.shape), [excess.min(), 0], colors=DANGER, alpha=0.45, zorder=3)
        panel.fill([], [], color=DANGER, alpha=0.45, label="obstacles")
    if (covered := shield.covers(points)).any():
        panel.contourf(across, up, covered.reshape(up.shape), [0.5, 1.5], colors=CERTIFIED, alpha=0.2, zorder=3)
        if plans:
            _draw_plans(panel, shield, points[covered], axes)
    panel.set(xlim=(across.min(), across.max()), ylim=(up.min(), up.max()))


def _excess(region: Obstacle, points: Array) -> Array:
    """Return a measure of distance that is negative inside the region."""
    if isinstance(region, Ball):
        return np.linalg.norm(points[:, axes_of(region, points.shape[1])] - region.centre, axis=1) - region.radius
    return ((points @ region.F.T - region.g) / np.linalg.norm(region.F, axis=1)).max(axis=1, initial=-1.0)


def _draw_plans(panel: Axes, shield: Shield, covered: Array, axes: tuple[int, int]) -> None:
    """Draw how the backup would bring the plant to rest, from the outermost covered states in several directions."""
    engine: Any = shield.engine
    flat, angles = covered[:, axes], np.linspace(0.2, 0.2 + 2 * np.pi, _PLANS, endpoint=False)
    flat = (flat - flat.mean(axis=0)) / (np.ptp(flat, axis=0) + 1e-300)
    misses = np.abs(np.exp(1j * angles) - np.exp(1j * np.arctan2(flat[:, 1:], flat[:, :1])))
    for index, row in enumerate(np.unique((np.linalg.norm(flat, axis=1, keepdims=True) - 5 * misses).argmax(axis=0))):
        path, label = engine.plan_from(covered[row])[:, axes], "_" * (index > 0) + "plans, from the dot"
        panel.plot(*path.T, "-o", markevery=[0], markersize=3, color=PLAN, linewidth=1, zorder=4, label=label)


def shield_figure(shield: Shield, axes: tuple[int, int]) -> Figure:
    """Draw the limits, the obstacles, the covered states and some plans in two coordinates."""
    figure = Figure(figsize=(6.6, 5.6), layout="constrained")
    draw_sets(panel := figure.subplots(), shield, axes)
    panel.set_title(
        "The other states are at the equilibrium"
        * (shield.safe_set.dim > 2 and shield.certificate.polytope is not shield.certificate)
    )
    figure.legend(loc="outside lower center", ncols=4)
    return figure


def draw_sets(panel: Axes, shield: Shield, axes: tuple[int, int], *, plans: bool = True) -> None:
    """Draw the safe set and its covered part on two states; for one state, against the step."""
    certificate, centre = shield.certificate, _rest(shield)
    names = [plain(certificate.state_names[axis]) for axis in axes]
    if axes[0] == axes[1]:
        low, high = covered_ranges(shield)[:, axes[0]]
        panel.axhspan(low, high, color=CERTIFIED, alpha=0.2, label="covered starts")
        ends = [end[axes[0]] for end in shield.safe_set.bounds() if np.isfinite(end[axes[0]])]
        panel.hlines(ends, 0, 1, transform=panel.get_yaxis_transform(), colors=SAFE, linestyles="--", label="safe set")
        panel.set(xlabel="step", ylabel=names[0])
        return
    if not isinstance(certificate, Certificate):
        _draw_slice(panel, shield, axes, plans)
        panel.set(xlabel=names[0], ylabel=names[1])
        return
    scale = certificate.frame.scale[: len(centre)]
    certified = shadow(certificate.facets, axes) * scale[list(axes)]
    # Open sides of the safe set are closed far outside the view.
    outputs, reach = shield.safe_set.dim, np.abs(certified).max(axis=0)
    F = shield.safe_set.F * scale[:outputs] / (shield.safe_set.g - shield.safe_set.F @ centre[:outputs])[:, None]
    safe = shadow(np.vstack([F, np.eye(outputs) / 1e3, -np.eye(outputs) / 1e3]), axes) * scale[list(axes)]
    middle = centre[list(axes)]
    panel.fill(*(middle + safe).T, fill=False, edgecolor=SAFE, linestyle="--", label="safe set", zorder=3)
    panel.fill(
        *(middle + certified).T, facecolor=(CERTIFIED, 0.15), edgecolor=CERTIFIED, label="certified set", zorder=3
    )
    view = np.array([safe.min(axis=0), safe.max(axis=0)])
    low, high = np.where(np.abs(view) > 20 * reach, 1.2 * reach * np.sign(view), view)
    xlim, ylim = (middle + np.array([low - 0.08 * (high - low), high + 0.08 * (high - low)])).T
    panel.set(xlabel=names[0], ylabel=names[1], xlim=tuple(xlim), ylim=tuple(ylim))


def draw_states(panel: Axes, states: Array, axes: tuple[int, int], colour: str, label: str) -> None:
    """Scatter a bounded number of states over `draw_sets`."""
    rows = np.arange(len(states))[:: len(states) // _TRAJECTORY_POINTS + 1]
    across = rows if axes[0] == axes[1] else states[rows, axes[0]]
    panel.scatter(across, states[rows, axes[1]], s=3, linewidths=0, alpha=0.4, color=colour, label=label)


class TrainingRun(Protocol):
    """The visited states, which of them broke a limit, and the last step and return of each episode."""

    @property
    def states(self) -> Array: ...
    @property
    def violated(self) -> Array: ...
    @property
    def episodes(self) -> list[tuple[int, float]]: ...


def comparison_figure(
    shield: Shield | None, outcomes: Mapping[str, TrainingRun], collection_violations: int, title: str
) -> Figure:
    """Draw learning curves and cumulative violations; with a shield from a log, also the states over its sets."""
    figure = Figure(figsize=(9 if shield is None else 13, 4.6), layout="constrained")
    returns, violations, *sets = figure.subplots(1, 2 if shield is None else 3)
    for (name, outcome), colour in zip(outcomes.items(), _ARM_COLOURS, strict=False):
        if outcome.episodes:
            steps, totals = np.array(outcome.episodes).T
            recent = np.convolve(totals, np.ones(10))[: len(totals)] / np.minimum(np.arange(len(totals)) + 1, 10)
            returns.plot(steps, recent, color=colour, label=name)
        violations.plot(np.cumsum(outcome.violated), color=colour, label=name)
    if shield is None:  # The arms differ by orders of magnitude.
        violations.set_yscale("symlog", linthresh=1)
        violations.set_ylim(bottom=0)
    else:
        axes = _busiest_axes(shield, next(iter(outcomes.values())))
        for outcome, colour in zip(outcomes.values(), _ARM_COLOURS, strict=False):
            _draw_trajectories(sets[0], outcome, axes, colour)
        violations.axhline(collection_violations, color=SAFE, linestyle=":", label="violations while collecting")
        draw_sets(sets[0], shield, axes, plans=False)
        sets[0].set_title("Trajectories during training")
    returns.set(title="Learning curves", xlabel="training step", ylabel="return (mean of 10 episodes)")
    violations.set(title="Cumulative violations", xlabel="training step", ylabel="violations")
    entries = {line.get_label(): line for panel in (violations, *sets) for line in panel.get_legend_handles_labels()[0]}
    figure.legend(handles=list(entries.values()), loc="outside lower center", ncols=len(entries))
    figure.suptitle(plain(title))
    return figure


def _draw_trajectories(panel: Axes, outcome: TrainingRun, axes: tuple[int, int], colour: str) -> None:
    steps = np.arange(len(outcome.states))
    points = np.column_stack([steps if axes[0] == axes[1] else outcome.states[:, axes[0]], outcome.states[:, axes[1]]])
    episodes = np.split(points, [step for step, _ in outcome.episodes])
    for episode in episodes[:: len(episodes) // 30 + 1]:
        panel.plot(*episode.T, color=colour, linewidth=0.5, alpha=0.5)
    if outcome.violated.any():
        across, up = points[outcome.violated].T
        panel.scatter(across, up, marker="x", s=16, linewidths=0.8, color=colour, label="violation", zorder=4)


def _busiest_axes(shield: Shield, outcome: TrainingRun) -> tuple[int, int]:
    """Return the two states whose limits were passed most often."""
    low, high = shield.safe_set.bounds()
    order = np.argsort(-((outcome.states < low) | (outcome.states > high)).sum(axis=0), kind="stable")[:2]
    return int(order.min()), int(order.max())


def _rest(shield: Shield) -> Array:
    """Return the equilibrium of what runs in a loop, which a polytope beside it need not share."""
    return shield.engine.resting_point()[0]
