"""Search for a few backups that together cover the most states."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import InfeasibleError
from safe_shield.core.geometry import spread_points
from safe_shield.design.nonlinear.fitting import NonlinearFit
from safe_shield.design.nonlinear.homes import regulators
from safe_shield.proof.nonlinear_certificate import Backups, NonlinearCertificate

_MOST_GENERAL, _FIRST_HOMES = 10, 7
# Powers of ten by which the inputs weigh more than the states, at first.
_EFFORTS = (0.0, -1.5, 1.5, -3.0)
_STEPS = (1.5, 0.75)
# A further backup must add this share to the states that are covered.
_WORTH_ADDING = 0.002
_LENGTH_COST = 0.004
# Samples times terms times states, for one candidate.
_EFFORT, _FEWEST_SAMPLES, _MOST_SAMPLES = 1.5e5, 200, 1500


class Planner(Protocol):
    """Rolls plans out."""

    def lengths(self, states: Array) -> Array:
        """Return the length of the plan, or 0, from these scaled states."""

    def failure_rate(self, starts: Array, error_shares: Array) -> float:
        """Return the share of certified steps, on the model, after which no plan fits."""


MakePlanner = Callable[[NonlinearCertificate], Planner]


@dataclass(frozen=True, eq=False)
class _Trial:
    """A home, the weights of the states and inputs as powers of ten, and the plan's length from each open sample."""

    home: int
    exponents: Array
    lengths: Array
    score: float


class BackupSearch:
    """Completes `draft`, whose backups are missing, with some of these `equilibria`."""

    def __init__(
        self, draft: NonlinearCertificate, fit: NonlinearFit, equilibria: Array, free: Array, planner: MakePlanner
    ) -> None:
        self._draft, self._equilibria, self._free, self._planner = draft, equilibria, free, planner
        self._slopes, (n, m) = fit.model.jacobians(equilibria), (fit.coordinates.n, len(fit.coordinates.inputs))
        self._n, self._m, self._rated = n, m, draft.has_memory
        axes, box = fit.coordinates, draft.state_box()
        changes = np.minimum(draft.request.rates()[list(axes.inputs)] / axes.scale[n:], 2.0)
        sizes = np.append(np.ptp(box, axis=0), np.minimum(np.ptp(axes.trusted[:, n:], axis=0), 2.0)) / 2
        self._sizes = np.append(sizes, changes) if self._rated else sizes
        count = int(np.clip(_EFFORT / (len(fit.model.terms) * n), _FEWEST_SAMPLES, _MOST_SAMPLES)) // 3
        self.samples = _samples(draft, fit, equilibria[0, :n], count)
        self._open = np.ones(len(self.samples), bool)
        self.steadied = False

    def run(self) -> tuple[Backups, float] | None:
        """Return the backups, the general ones first, and the first one's rate; or None if none has a plan."""
        chosen: list[_Trial] = []
        while len(chosen) < _MOST_GENERAL and self._open.any():
            best = self._best(chosen)
            if best.score <= 0 or (best.lengths > 0).sum() < _WORTH_ADDING * (~self._open).sum():
                break
            chosen.append(best)
            self._open[self._open] = best.lengths == 0
        if not chosen:
            return None
        parts = [self._backups([trial.home], trial.exponents) for trial in chosen]
        parts.append(self._backups(list(range(len(self._equilibria))), chosen[0].exponents))
        homes, costs, efforts, rates = (np.concatenate(each) for each in zip(*parts, strict=True))
        longest = int(max(trial.lengths.max() for trial in chosen))
        horizon = min(max(2 * longest, 60), self._draft.backups.horizon)
        return Backups(homes, costs, efforts, len(chosen), horizon, self._draft.backups.input_box), float(rates[0])

    def _best(self, chosen: list[_Trial]) -> _Trial:
        """Try a few homes and weights, and then move one weight at a time."""
        size, homes = len(self._sizes), range(min(len(self._equilibria), _FIRST_HOMES))
        on_inputs = np.arange(size) >= self._n
        starts = (
            [effort * on_inputs for effort in _EFFORTS]
            if not chosen
            else [*(each.exponents for each in chosen[:3]), -1.5 * on_inputs]
        )
        best = max((self._try(home, each) for home in homes for each in starts), key=lambda trial: trial.score)
        directions = [
            *np.eye(size)[: self._n][~self._free],
            on_inputs,
            *[np.arange(size) >= size - self._m] * self._rated,
        ]
        for step in _STEPS:
            for direction in directions:
                for sign in (-1, 1):
                    moves = 0
                    while (
                        moves < 3
                        and (tried := self._try(best.home, best.exponents + sign * step * direction)).score > best.score
                    ):
                        best, moves = tried, moves + 1
                    if moves:
                        break
        return best

    def _try(self, home: int, exponents: Array) -> _Trial:
        homes, costs, efforts, _ = self._backups([home], exponents)
        nothing = _Trial(home, exponents, np.zeros(self._open.sum()), -1.0)
        if not len(homes):
            return nothing
        self.steadied = True
        try:
            planner = self._planner(
                replace(self._draft, backups=replace(self._draft.backups, homes=homes, costs=costs, efforts=efforts))
            )
        except InfeasibleError:
            return nothing
        lengths = planner.lengths(self.samples[self._open])
        score = (lengths > 0).sum() - _LENGTH_COST * np.log(lengths + 1).sum()
        return _Trial(home, exponents, lengths, round(float(score), 6))

    def _backups(self, rows: list[int], exponents: Array) -> tuple[Array, Array, Array, Array]:
        """Return the homes, costs, efforts and rates of those of these equilibria that the weights steady."""
        weights, m = 10.0**exponents / self._sizes**2, self._m
        costs, steady, rates = regulators(self._slopes[rows], weights[:-m], weights[-m:], self._free, rated=self._rated)
        states, inputs = np.split(self._equilibria[rows], [self._n], axis=1)
        inputs = inputs * (not self._free.any())  # While an angle turns, no one input holds the plant.
        homes = np.hstack([states, *[inputs] * (1 + self._rated)])
        return homes[steady], costs[steady], np.tile(weights[-m:], (steady.sum(), 1)), rates[steady]


def allowed_states(draft: NonlinearCertificate, box: Array, count: int) -> tuple[Array, float]:
    """Return up to `count` scaled states spread over `box` and the safe set, and the share of the box that is safe."""
    axes, safe_set = draft.coordinates, draft.request.safe_set
    points = box[0] + np.ptp(box, axis=0) * spread_points(8 * count, axes.n)
    safe = safe_set.contains(axes.observations(points, np.clip(0.0, *safe_set.bounds())))
    return points[safe][:count], float(safe.mean())


def _samples(draft: NonlinearCertificate, fit: NonlinearFit, home: Array, count: int) -> Array:
    """Return states from all over the limits, from the log, and from near the home, in case few others are covered."""
    spread = allowed_states(draft, draft.state_box(), 2 * count)[0]
    logged = fit.points[np.linspace(0, len(fit.points) - 1, count).astype(int), : len(home)]
    near = home + (logged[::3] - home) * np.linspace(0.0, 1.0, len(logged[::3]))[:, None] ** 2
    return np.vstack([spread, logged, near])
