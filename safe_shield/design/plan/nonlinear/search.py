"""Search for a few backups that together cover the most states."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import InfeasibleError
from safe_shield.core.geometry import spread_points
from safe_shield.design.plan.nonlinear.equilibria import regulators
from safe_shield.design.plan.nonlinear.fitting import NonlinearFit
from safe_shield.proof.plan.nonlinear_certificate import Backups, NonlinearCertificate

# At most so many backups are tried at every state. Each is sought at so many of the most central equilibria.
_MOST_GENERAL, _FIRST_EQUILIBRIA = 10, 7
# Powers of ten by which the inputs weigh more than the states, at first, and the steps by which a weight then moves.
_EFFORTS, _STEPS = (0.0, -1.5, 1.5, -3.0), (1.5, 0.75)
# A further backup must add this share to the states that are covered; with memory, whose plans are slow, the second.
_WORTH_ADDING, _WORTH_ADDING_WITH_MEMORY = 0.002, 0.03
# Among backups that cover the same states, the one with shorter plans is faster to run.
_LENGTH_COST = 0.004
# Samples times terms times the length of the state, for one candidate.
_EFFORT, _FEWEST_SAMPLES, _MOST_SAMPLES = 1.5e5, 200, 1500
# A memory has this weight in a cost, which only keeps that positive.
_MEMORY_WEIGHT = 1e-5
# The horizon is twice the longest plan that was needed, and at least this.
_LEAST_HORIZON = 60


class Planner(Protocol):
    """Rolls plans out. All is scaled."""

    def at_rest(self, outputs: Array) -> Array:
        """Return the points of plants that rest at these outputs, with the disturbances in the middle."""

    def from_motion(self, points: Array, manoeuvre: int | None = None) -> Array:
        """Return the length of the plan, or 0, from these points: of any, or of the first backup after a manoeuvre."""

    def failure_rate(self, starts: Array, error_shares: Array) -> float:
        """Return the share of certified steps, on the model, after which no plan fits."""


MakePlanner = Callable[[NonlinearCertificate], Planner]


@dataclass(frozen=True, eq=False)
class _Trial:
    """An equilibrium, the LQR's weights as powers of ten, and the plan's length from each open sample."""

    equilibrium: int
    exponents: Array
    lengths: Array
    score: float


class BackupSearch:
    """Completes `draft`, whose backups are missing, with some of these `equilibria`. Its costs omit `free` outputs."""

    def __init__(
        self, draft: NonlinearCertificate, fit: NonlinearFit, equilibria: Array, free: Array, planner: MakePlanner
    ) -> None:
        axes, box, filters = fit.coordinates, draft.state_box(), draft.filters
        p, n, m, rated = axes.n, filters.size, len(axes.inputs), draft.request.action_rate is not None
        self._draft, self._planner, self._p, self._m, self._rated = draft, planner, p, m, rated
        self._free, signals = np.pad(free, (0, n - p)), np.pad(equilibria, ((0, 0), (0, filters.inputs - m)))
        tangents = fit.model.transitions(signals, filters)
        self._A, self._B = tangents[:, :, :n], tangents[:, :, n : n + m]
        if rated:  # The backup then chooses the change of the input.
            self._A = self._A + self._B @ np.eye(m, n, p)
        if free.any() and draft.backups.stop is None:  # While an angle turns, no one input holds the plant.
            signals[:, p:] = 0.0
        self._equilibria = resting_points(draft, signals)
        changes = np.minimum(draft.request.rates()[list(axes.inputs)] / axes.scale[p:], 2.0)
        sizes = np.append(np.ptp(box, axis=0), np.minimum(np.ptp(axes.trusted[:, p:], axis=0), 2.0)) / 2
        self._sizes = np.append(sizes, changes) if rated else sizes
        self._memory_weights = _memory_weights(draft, fit, free)
        count = int(np.clip(_EFFORT / (len(fit.model.terms) * n), _FEWEST_SAMPLES, _MOST_SAMPLES)) // 3
        self.samples = _samples(draft, fit, self._equilibria[0], count)
        self._open = np.ones(len(self.samples), bool)
        self.stabilised = False

    def run(self) -> tuple[Backups, float] | None:
        """Return the backups, the general ones first, and the first one's rate; or None if none has a plan."""
        chosen: list[_Trial] = []
        draft = self._draft.backups
        worth = _WORTH_ADDING if draft.spread is None else _WORTH_ADDING_WITH_MEMORY
        while len(chosen) < (1 if draft.stop else _MOST_GENERAL) and self._open.sum() > worth * (~self._open).sum():
            best = self._best(chosen)
            if best.score <= 0 or (best.lengths > 0).sum() < worth * (~self._open).sum():
                break
            chosen.append(best)
            self._open[self._open] = best.lengths == 0
        if not chosen:
            return None
        parts = [self._backups([trial.equilibrium], trial.exponents) for trial in chosen]
        parts += [] if draft.stop else [self._backups(list(range(len(self._equilibria))), chosen[0].exponents)]
        equilibria, costs, efforts, rates = (np.concatenate(each) for each in zip(*parts, strict=True))
        longest = int(max(trial.lengths.max() for trial in chosen))
        horizon = min(max(2 * longest, _LEAST_HORIZON), draft.horizon)
        found = replace(
            draft, equilibria=equilibria, costs=costs, efforts=efforts, general=len(chosen), horizon=horizon
        )
        return found, float(rates[0])

    def _best(self, chosen: list[_Trial]) -> _Trial:
        """Try a few equilibria and weights, and then move one weight at a time."""
        size, equilibria = len(self._sizes), range(min(len(self._equilibria), _FIRST_EQUILIBRIA))
        on_inputs = np.arange(size) >= self._p
        starts = (
            [effort * on_inputs for effort in _EFFORTS]
            if not chosen
            else [*(each.exponents for each in chosen[:3]), -1.5 * on_inputs]
        )
        best = max(
            (self._try(equilibrium, each) for equilibrium in equilibria for each in starts),
            key=lambda trial: trial.score,
        )
        directions = [
            *np.eye(size)[: self._p][~self._free[: self._p]],
            on_inputs,
            *[np.arange(size) >= size - self._m] * self._rated,
        ]
        for step in _STEPS:
            for direction in directions:
                for sign in (-1, 1):
                    moves = 0
                    while (
                        moves < 3
                        and (tried := self._try(best.equilibrium, best.exponents + sign * step * direction)).score
                        > best.score
                    ):
                        best, moves = tried, moves + 1
                    if moves:
                        break
        return best

    def _try(self, equilibrium: int, exponents: Array) -> _Trial:
        equilibria, costs, efforts, _ = self._backups([equilibrium], exponents)
        nothing = _Trial(equilibrium, exponents, np.zeros(self._open.sum()), -1.0)
        if not len(equilibria):
            return nothing
        self.stabilised = True
        try:
            planner = self._planner(
                replace(
                    self._draft,
                    backups=replace(self._draft.backups, equilibria=equilibria, costs=costs, efforts=efforts),
                )
            )
        except InfeasibleError:
            return nothing
        lengths = planner.from_motion(self.samples[self._open])
        score = (lengths > 0).sum() - _LENGTH_COST * np.log(lengths + 1).sum()
        return _Trial(equilibrium, exponents, lengths, round(float(score), 6))

    def _backups(self, rows: list[int], exponents: Array) -> tuple[Array, Array, Array, Array]:
        """Return the points, costs, efforts and rates of those of these equilibria that the weights stabilise."""
        weights, m = 10.0**exponents / self._sizes**2, self._m
        on_state = np.append(weights[:-m], self._memory_weights[len(weights) - m - self._p :])
        costs, stable, rates = regulators(self._A[rows], self._B[rows], on_state, weights[-m:], self._free)
        return self._equilibria[rows][stable], costs[stable], np.tile(weights[-m:], (stable.sum(), 1)), rates[stable]


def resting_points(draft: NonlinearCertificate, signals: Array) -> Array:
    """Return the points of plants that have long had these outputs, inputs and disturbances."""
    origins, p = draft.filters.origins()[0], draft.coordinates.n
    return signals[:, origins] * ((origins >= p) | (np.arange(len(origins)) < p))


def logged_points(draft: NonlinearCertificate, fit: NonlinearFit, rest: Array) -> Array:
    """Return the points of the log. Without a memory, any last inputs are those of the point `rest`."""
    p, n, signals = draft.coordinates.n, draft.filters.size, fit.signals
    memory = fit.points[:, signals.shape[1] :] if fit.model.filters else np.tile(rest[p:n], (len(signals), 1))
    return np.hstack([signals[:, :p], memory, signals[:, p:]])


def _memory_weights(draft: NonlinearCertificate, fit: NonlinearFit, free: Array) -> Array:
    """The past of a free output is its speed, which a backup must bring to zero."""
    outputs = draft.filters.remembered_outputs()
    if fit.model.filters is None:
        return np.full(len(outputs), _MEMORY_WEIGHT)
    variances = fit.points[:, fit.signals.shape[1] :].var(axis=0)
    return np.where((outputs >= 0) & free[outputs], 1 / variances / len(outputs), _MEMORY_WEIGHT)


def allowed_states(draft: NonlinearCertificate, box: Array, count: int) -> tuple[Array, float]:
    """Return up to `count` scaled states spread over `box` and the safe set, and the share of the box that is safe."""
    axes, safe_set = draft.coordinates, draft.request.safe_set
    points = box[0] + np.ptp(box, axis=0) * spread_points(8 * count, axes.n)
    safe = safe_set.contains(axes.observations(points, np.clip(0.0, *safe_set.bounds())))
    return points[safe][:count], float(safe.mean())


def _samples(draft: NonlinearCertificate, fit: NonlinearFit, rest: Array, count: int) -> Array:
    """Return points from all over the limits, from the log, and from near `rest`, in case few others are covered."""
    logged = logged_points(draft, fit, rest)[
        np.linspace(0, len(fit.points) - 1, count * (1 + (draft.model.filters is not None))).astype(int)
    ]
    outputs = allowed_states(draft, draft.state_box(), 3 * count - len(logged))[0]
    spread = np.hstack([outputs, np.tile(rest[outputs.shape[1] :], (len(outputs), 1))])
    near = rest + (logged[::3] - rest) * np.linspace(0.0, 1.0, len(logged[::3]))[:, None] ** 2
    return np.vstack([spread, logged, near])
