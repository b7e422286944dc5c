"""Choose the data region, the gain and the set together."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import InfeasibleError
from safe_shield.core.limits import MAX_FACETS, MAX_GROWN_STATES
from safe_shield.core.progress import progress
from safe_shield.design.polytope import gain_search
from safe_shield.design.polytope.contractive_set import contractive_set
from safe_shield.design.polytope.control_problem import ControlProblem, pose
from safe_shield.design.polytope.refusal import check_stabilisable, refuse
from safe_shield.models.polytope.data_region import DataRegion, Limits, fitted_ladder, round_ladder, with_data_region
from safe_shield.models.polytope.regression import Fit
from safe_shield.models.polytope.uncertainty import Uncertainty
from safe_shield.models.request import Request

# A wider data region leaves the agent more actions, so a narrower one must win by this much log-volume.
_NARROWER_MUST_GAIN = 0.03
_SCOUT_BUDGET = 25
_POLISH_BUDGET = 70
_MAX_POLISH_ROUNDS = 5


@dataclass(frozen=True, eq=False)
class _Attempt:
    support: DataRegion
    problem: ControlProblem
    best: gain_search.Candidate


@dataclass(frozen=True, eq=False)
class Synthesis:
    """A wide region makes the margins wide, and a narrow one cuts the set: this finds the balance."""

    request: Request
    fit: Fit
    uncertainty: Uncertainty
    offsets: Array  # What the sensors' offsets add to the margins.
    limits: Limits
    rounding: Array
    names: tuple[str, ...]

    def solve(self, low: Array, high: Array) -> tuple[DataRegion, ControlProblem, Array, Array]:
        """Return the region within the scaled box, the problem it poses, the gain and the gain's set."""
        scouted = self._climb(round_ladder(self.fit, low, high))
        winner = self._polish(scouted, range(2, 4))
        if len(self.fit.A) > MAX_GROWN_STATES:
            winner = self._polish(
                self._reshape(winner), range(4, 4 + min(winner.best.gain.size // 8, _MAX_POLISH_ROUNDS))
            )
        try:
            return self._with_set(winner)
        except InfeasibleError:  # Polishing favours slow modes, whose sets can pass the cap.
            return self._with_set(scouted)

    def _climb(self, ladder: list[DataRegion]) -> _Attempt:
        """Walk from the widest region to narrower ones until the volume stops growing."""
        attempts: list[_Attempt] = []
        winner, losses = None, 0
        for support in progress(ladder, "searching data regions", "region"):
            try:
                attempts.append(self._scout(support, attempts[-1:]))
            except InfeasibleError:
                if not attempts:
                    raise
                break
            volume = attempts[-1].best.log_volume
            if volume > (winner.best.log_volume if winner else -np.inf) + _NARROWER_MUST_GAIN:
                winner, losses = attempts[-1], 0
            elif winner and (losses := losses + 1) == 2:
                break
        if winner is None:
            check_stabilisable(attempts[0].problem, self.fit, self.uncertainty, self.names)
            closest = min(attempts, key=lambda attempt: attempt.best.load)
            raise refuse(closest.problem.coarsened(), closest.best, self.request)
        return winner

    def _reshape(self, winner: _Attempt) -> _Attempt:
        """Try regions shaped like the winner's set."""
        if self.fit.exact:
            return winner
        attempts = [winner]
        for support in fitted_ladder(
            self.fit, winner.support, gain_search.moments(winner.problem.coarsened(), winner.best)
        ):
            with contextlib.suppress(InfeasibleError):
                attempts.append(self._scout(support, [winner]))
        return max(attempts, key=lambda attempt: attempt.best.log_volume)

    def _pose(self, support: DataRegion) -> ControlProblem:
        factor = self.uncertainty.factor(self.request.risk, MAX_FACETS)
        disturbance = self.uncertainty.disturbance(factor, support.leverage(self.fit)).plus(self.offsets)
        limits = with_data_region(self.limits, support, self.fit)
        return pose(self.fit, limits, disturbance, self.uncertainty.centre, self.rounding, self.request.contraction)

    def _scout(self, support: DataRegion, earlier: list[_Attempt]) -> _Attempt:
        problem = self._pose(support)
        coarse = problem.coarsened()
        best = gain_search.first_candidate(
            coarse, gain_search.regulator_gains(coarse) + [each.best.gain for each in earlier]
        )
        if best.log_volume > -np.inf:
            best = gain_search.enlarge(coarse, best, _SCOUT_BUDGET, seed=1)
        return _Attempt(support, problem, best)

    @staticmethod
    def _polish(attempt: _Attempt, seeds: range) -> _Attempt:
        coarse, best = attempt.problem.coarsened(), attempt.best
        for seed in progress(seeds, "searching gains", "round"):
            best = gain_search.enlarge(coarse, best, _POLISH_BUDGET, seed)
        return replace(attempt, best=best)

    @staticmethod
    def _with_set(attempt: _Attempt) -> tuple[DataRegion, ControlProblem, Array, Array]:
        problem = attempt.problem.moved(attempt.best.shift)
        return attempt.support, problem, attempt.best.gain, contractive_set(problem, attempt.best.gain)
