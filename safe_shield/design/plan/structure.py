"""Choose the memory of the model, so that the user picks no order, filter or delay."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.limits import MAX_MEMORY_STATES
from safe_shield.data.history import chain_positions
from safe_shield.models.plan.filters import Filters
from safe_shield.models.plan.memory_model import DEPENDENT, NOISE_FLOOR

Features = Callable[[Filters, Array], Array]
# The candidates are spaced so that each has about 1.5 times the time constant, or the length, of the one before.
_POLES = (0.0, 0.3, 0.5, 0.65, 0.77, 0.85, 0.9, 0.935, 0.96, 0.975, 0.987, 0.994)
_DELAYS = (0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 26, 33, 41, 50, 64)
_MAX_DEPTH = 6
_ROWS_PER_COEFFICIENT = 8
# Rows times squared regressors, for one comparison.
_EFFORT = 4e8
_LEAST_ROWS = 5000
# Multiples of BIC's penalty. A real log's residuals are correlated, so BIC alone favours too rich a model.
_PENALTIES = (1.0, 4.0, 16.0)


def prior_weight(filters: Filters) -> float:
    """Return a structure's share of the confidence. The shares of all structures add up to at most one."""
    depth, delay = filters.depth, filters.delay
    return 1 / ((depth + 1) * (depth + 2) * (delay + 1) * (delay + 2) * (len(_POLES) if depth else 1))


def choose_filters(
    outputs: Array,
    inputs: Array,
    targets: Array,
    starts: Array,
    *,
    needs_lag: bool,
    least_delay: int = 0,
    features: Features | None = None,
    most_states: int = MAX_MEMORY_STATES,
) -> list[Filters]:
    """Return the best structure by BIC, followed by simpler ones. There is none if the signals move in lockstep.

    `features` makes further columns of a structure's regressors, which stand in for the terms of a nonlinear model.
    """
    contest = _Contest(outputs, inputs, targets, starts, needs_lag, least_delay, features, most_states)
    best = Filters(outputs.shape[1], inputs.shape[1], 0.0, 0, max(int(needs_lag), least_delay))
    contest.enter(best)
    for _ in range(3):
        before = best
        for delay in _DELAYS:
            contest.enter(replace(best, delay=delay))
            contest.enter(replace(best, pole=0.0, depth=0, delay=delay))
        best = contest.leader(1.0) or best
        for delay in sorted({least_delay, best.delay}):
            for pole in _POLES:
                contest.deepen(replace(best, pole=pole, delay=delay))
        best = contest.leader(1.0) or best
        while best.delay and contest.beats(shorter := replace(best, delay=best.delay - 1), best):
            best = shorter
        if best == before:
            break
    return list(dict.fromkeys(filter(None, map(contest.leader, _PENALTIES))))


class _Contest:
    """Compares structures on the same rows: those at which even the slowest has settled."""

    def __init__(
        self,
        outputs: Array,
        inputs: Array,
        targets: Array,
        starts: Array,
        needs_lag: bool,
        least_delay: int,
        features: Features | None,
        most_states: int,
    ) -> None:
        self._log, self._targets, positions = (outputs, inputs, starts), targets, chain_positions(starts)
        self._patience = min(int(np.quantile(positions, 0.4 if starts.sum() >= 5 else 0.2)), 1500)
        self._patience, self._least_delay = max(self._patience, least_delay), least_delay
        rows = np.flatnonzero(positions >= self._patience)
        most = max(int(_EFFORT / (4 * (outputs.shape[1] + inputs.shape[1]) + 20) ** 2), _LEAST_ROWS)
        self._rows = rows[:: max(-(-len(rows) // most), 1)]
        self._needs_lag, self._features, self._most_states = needs_lag, features, most_states
        self._misfits: dict[Filters, float] = {}

    def enter(self, filters: Filters) -> float:
        """Return the rows times the log-determinant of the residuals' covariance; infinite for an unfit structure."""
        if filters not in self._misfits:
            self._misfits[filters] = self._misfit(filters)
        return self._misfits[filters]

    def deepen(self, filters: Filters) -> None:
        """Add stages for as long as one of the last two helped."""
        scores = [self._score(replace(filters, pole=0.0, depth=0), 1.0)]
        while len(scores) <= _MAX_DEPTH and min(scores) in scores[-2:]:
            scores.append(self._score(replace(filters, depth=len(scores)), 1.0))

    def beats(self, first: Filters, second: Filters) -> bool:
        return self._score(first, 1.0) < self._score(second, 1.0)

    def leader(self, penalty: float) -> Filters | None:
        best = min(self._misfits, key=lambda filters: round(self._score(filters, penalty), 3))
        return best if self._misfits[best] < np.inf else None

    def _score(self, filters: Filters, penalty: float) -> float:
        coefficients = filters.outputs * (filters.size + filters.inputs)
        return self.enter(filters) + penalty * coefficients * float(np.log(len(self._rows)))

    def _misfit(self, filters: Filters) -> float:
        size, count, has_memory = filters.size + filters.inputs, len(self._rows), filters.size > filters.outputs
        too_rich = filters.size > self._most_states or _ROWS_PER_COEFFICIENT * size > count
        unfit = (too_rich if has_memory else self._needs_lag) or filters.delay < self._least_delay
        if unfit or filters.settling > self._patience or count <= size + filters.outputs:
            return np.inf
        regressors = filters.regressors(*self._log)[self._rows]
        more = [] if self._features is None else [self._features(filters, regressors)]
        both = np.hstack([regressors, *more, self._targets[self._rows]])
        root = np.linalg.qr(both - both.mean(axis=0), mode="r") / np.sqrt(count)
        if np.abs(np.diag(root)[:size]).min() < (30 * NOISE_FLOOR if has_memory else DEPENDENT):
            return np.inf
        errors = root[-filters.outputs :, -filters.outputs :]
        covariance = errors.T @ errors + (10 * NOISE_FLOOR) ** 2 * np.eye(filters.outputs)
        return count * float(np.linalg.slogdet(covariance)[1])
