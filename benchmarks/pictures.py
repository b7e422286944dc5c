"""Draws the pictures of the README and of the docs."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import safe_shield as ss
from benchmarks.common import IMAGES, make, quiet_shield
from benchmarks.curved import Array
from safe_shield.reports.plots import DANGER, draw_sets, save_figure, shield_figure

_BLUE = "#0072b2"


def _run(env: Any, start: list[float], agent: Callable[[Array], Array], steps: int) -> Array:
    states, ended = [env.reset(seed=0, options={"state": start})[0]], False
    while len(states) <= steps and not ended:
        observation, _, ended, *_ = env.step(agent(states[-1]))
        states.append(observation)
    return np.array(states)


def _to_goal(observation: Array) -> Array:
    return 3 * (observation[4:] - observation[:2]) - 2.5 * observation[2:4]


def main() -> None:
    figure = Figure(figsize=(10, 4.7), layout="constrained")
    trips = [[-0.8, 0.8, 0, 0, 0.1, 0.1], [0.85, 0.75, 0, 0, 0.4, -0.15], [-0.7, -0.75, 0, 0, 0.7, -0.45]]
    scenes = (
        ("Swing", "An agent that pumps a pendulum", [[0.2, 0.0]], lambda x: 3 * np.sign(x[1:]), 200),
        ("Navigation", "An agent that heads straight for its goal", trips, _to_goal, 100),
    )
    for panel, (name, title, starts, agent, steps) in zip(figure.subplots(1, 2), scenes, strict=True):
        env, truth = make(name)
        data = ss.collect(env, 5000, seed=0, safe_set=truth.safe_set, avoid=truth.avoid)
        shield = quiet_shield(data, truth.safe_set, env.action_space, avoid=truth.avoid)
        draw_sets(panel, shield, (0, 1), plans=False)
        for start in starts:
            path = _run(ss.SafeShieldWrapper(env, shield, mode="project"), start, agent, steps)
            panel.plot(*path[:, :2].T, color=_BLUE, linewidth=1.5, zorder=5, label="shielded")
            path = _run(env, start, agent, steps)
            panel.plot(*path[:, :2].T, ":x", markevery=[-1], markersize=9, color=DANGER, zorder=6, label="unshielded")
        panel.set_title(title)
    entries = {line.get_label(): line for panel in figure.axes for line in panel.get_legend_handles_labels()[0]}
    figure.legend(handles=list(entries.values()), loc="outside lower center", ncols=len(entries))
    save_figure(figure, IMAGES / "shielded.png")
    env, truth = make("Swing", start_low=(-2, -4.5), start_high=(2, 4.5), max_episode_steps=10)
    shield = quiet_shield(ss.collect(env, 5000, seed=0), truth.safe_set, env.action_space, avoid=ss.Ball([1.5, 0], 0.3))
    save_figure(shield_figure(shield, (0, 1)), IMAGES / "limits.png")


if __name__ == "__main__":
    main()
