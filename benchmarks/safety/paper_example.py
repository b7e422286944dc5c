"""The example of the source paper: what it reports, and what holds."""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import safe_shield as ss
from benchmarks.common import IMAGES, make
from safe_shield.reports.plots import save_figure

MODEL = make("Paper")[1].model
LIMIT = ss.Polytope([[0, 1, 0, 0]], [0.1])
START = np.array([1, 0.1, 1, 1])
PRINTED_GAIN = np.array([[0, 0.4157, -0.5, -0.1], [0, 0.2494, -0.3, -0.06], [0, 0.1663, -0.2, -0.04]])
PRINTED_STD, SMALL_STD = 0.1**0.5, 0.01
_RUNS, _STEPS, _DRAWN = 100, 1000, 50


def five_samples() -> ss.Transitions:
    """Return the paper's experiment: one input held for five steps, with the noise measured."""
    action, noise, states = (
        np.array([0.5, 0.3, 0.2]),
        SMALL_STD * np.random.default_rng(0).standard_normal((5, 4)),
        [START],
    )
    for w in noise:
        states.append(MODEL.A @ states[-1] + MODEL.B @ action + w)
    return ss.Transitions(states[:-1], [action] * 5, states[1:], noise)


def simulate(gain: np.ndarray, std: float) -> np.ndarray:
    """Return states by step, run and coordinate."""
    rng, states = np.random.default_rng(1), [np.tile(START, (_RUNS, 1))]
    for _ in range(_STEPS):
        states.append(states[-1] @ (MODEL.A + MODEL.B @ gain).T + std * rng.standard_normal((_RUNS, 4)))
    return np.array(states)


def main(image: Path = IMAGES / "paper.png") -> None:
    warnings.simplefilter("ignore", ss.ShieldWarning)
    try:
        ss.learn_gain(MODEL, LIMIT, risk=0.05, contraction=0.98, noise=ss.Gaussian(PRINTED_STD**2))
    except ss.InfeasibleError as refusal:
        print(f"Covariance 0.1 I: {refusal}")
    data, small = five_samples(), SMALL_STD**2
    learned = ss.learn_gain(data, LIMIT, risk=0.05, noise=ss.Gaussian(small))
    cantelli = ss.learn_gain(data, LIMIT, risk=0.05, noise=ss.FiniteVariance(small))
    print(f"\nFrom five samples: lambda {learned.contraction:.5f} (Gaussian), {cantelli.contraction:.5f} (Cantelli)")
    print(f"K (stable: {learned.stable}) =\n{learned.K.round(6) + 0.0}")
    wide = np.array([10, 0.1, 10, 20])
    bound = ss.minimal_risk(data, ss.Polytope.box(-wide, wide), contraction=0.98, noise=ss.Gaussian(small))
    print(f"Theorem 7: {bound.risk:.6f}\n")
    cases = {
        "printed gain, covariance 0.1 I": simulate(PRINTED_GAIN, PRINTED_STD),
        "printed gain, standard deviation 0.01": simulate(PRINTED_GAIN, SMALL_STD),
        "learned gain, standard deviation 0.01": simulate(learned.K, SMALL_STD),
    }
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    for (name, states), row in zip(cases.items(), figure.subfigures(len(cases), 1, squeeze=False).flat, strict=True):
        violated = states[1:, :, 1] > 0.1
        print(f"{name}: x2 > 0.1 on {violated.mean():.1%} of steps, in {violated.any(axis=0).sum()} of {_RUNS} runs")
        row.suptitle(name)
        for index, panel in enumerate(panels := row.subplots(1, 4)):
            panel.plot(states[:_DRAWN, :, index], color="#0072b2", linewidth=0.3, alpha=0.4)
            panel.set(xlabel="step", ylabel=f"x{index + 1}")
        panels[1].axhline(0.1, color="#c0392b")
    save_figure(figure, image)


if __name__ == "__main__":
    main()
