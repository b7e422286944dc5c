"""Search gains and equilibria for the volume of their contractive set."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_discrete_are

from safe_shield.core.arrays import Array
from safe_shield.core.geometry import rounding_map, unit_rays
from safe_shield.design.polytope.control_problem import ControlProblem
from safe_shield.design.polytope.descent import descend
from safe_shield.design.polytope.gain_score import GainScore, Score

# The chain's horizon is finite, so the search keeps this far from using a limit up.
FEASIBLE_LOAD = 0.97
_COMFORTABLE_LOAD = 0.7
_LOAD_BUDGET = 80
# Keeps the equilibrium in the middle of the limits where that costs no volume.
_CENTRING = 0.002
_INPUT_WEIGHTS = 10.0 ** np.arange(-3.0, 3.1)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A gain and a shift of the equilibrium, with the worst load and the log-volume (-inf with no set) they give."""

    gain: Array
    shift: Array
    load: float
    log_volume: float


def rate_candidate(problem: ControlProblem, gain: Array, shift: Array) -> Candidate:
    """Measure a gain and a shift."""
    chain = GainScore(problem, gain, shift)
    if chain.worst_load() >= FEASIBLE_LOAD:
        return Candidate(gain, shift, chain.worst_load(), -np.inf)
    return Candidate(gain, shift, chain.worst_load(), -chain.volume_score(chain.shape(), _rays(problem, 0), shift)[0])


def best_of(candidates: list[Candidate]) -> Candidate:
    """Return the candidate of largest volume, or of lowest load if none has a set."""
    return max(candidates, key=lambda candidate: (candidate.log_volume, -candidate.load))


def regulator_gains(problem: ControlProblem) -> list[Array]:
    """Return the zero gain, and LQR gains from timid to aggressive that weigh each limit by its slack."""
    n, m = problem.B.shape
    rows = np.hstack([problem.Hx, problem.Hv]) / problem.h[:, None]
    weights = rows.T @ rows
    A, B, gains = problem.A / problem.contraction, problem.B / problem.contraction, [np.zeros((m, n))]
    for factor in _INPUT_WEIGHTS if m else ():
        R = factor * weights[n:, n:]
        try:
            cost = solve_discrete_are(A, B, weights[:n, :n], R)
        except (np.linalg.LinAlgError, ValueError):
            continue
        gains.append(-np.linalg.solve(R + B.T @ cost @ B, B.T @ cost @ A))
    return gains


def first_candidate(problem: ControlProblem, gains: list[Array]) -> Candidate:
    """Return the best of `gains`; if none has a set, descend on the load in search of one."""
    best = best_of([rate_candidate(problem, gain, np.zeros(len(problem.point))) for gain in gains])
    if best.load < FEASIBLE_LOAD or best.load == np.inf:
        return best
    for _ in range(2):
        shape = rounding_map((problem.Hx + problem.Hv @ best.gain) / problem.h[:, None])
        best = best_of([best, _improve(problem, best, shape, _load, _LOAD_BUDGET, np.log(_COMFORTABLE_LOAD))])
    return best


def enlarge(problem: ControlProblem, start: Candidate, budget: int, seed: int) -> Candidate:
    """Descend on the volume from a candidate that has a set."""
    shape, rays = GainScore(problem, start.gain, start.shift).shape(), _rays(problem, seed)

    def score(chain: GainScore) -> Score | None:
        if chain.worst_load() >= FEASIBLE_LOAD:
            return None
        value, by_gain, by_shift = chain.volume_score(shape, rays, start.shift)
        centring = _CENTRING * len(shape) ** 2
        return (
            value - centring * np.log(chain.slack).sum(),
            by_gain,
            by_shift + centring * problem.Hp.T @ (1 / chain.slack),
        )

    return best_of([start, _improve(problem, start, shape, score, budget, -np.inf)])


def moments(problem: ControlProblem, candidate: Candidate) -> Array:
    """Return a root of the second moments of a candidate's set."""
    return GainScore(problem, candidate.gain, candidate.shift).moments(_rays(problem, 0))


def _load(chain: GainScore) -> Score | None:
    return chain.load_score() if chain.usable else None


def _rays(problem: ControlProblem, seed: int) -> Array:
    n = len(problem.A)
    return unit_rays(256 if n <= 2 else min(400 * n, 4096), n, seed)


def _improve(
    problem: ControlProblem,
    start: Candidate,
    shape: Array,
    score: Callable[[GainScore], Score | None],
    budget: int,
    enough: float,
) -> Candidate:
    """Descend in coordinates where a unit step changes the input across the set by about its limit."""
    inverse, split = np.linalg.inv(shape), start.gain.size

    def unpack(step: Array) -> tuple[Array, Array]:
        return start.gain + step[:split].reshape(start.gain.shape) @ inverse, start.shift + step[split:]

    def objective(step: Array) -> tuple[float, Array]:
        found = score(GainScore(problem, *unpack(step)))
        if found is None:
            return np.inf, np.zeros(len(step))
        return found[0], np.concatenate([(found[1] @ inverse.T).ravel(), found[2]])

    return rate_candidate(problem, *unpack(descend(objective, split + len(start.shift), budget, enough)))
