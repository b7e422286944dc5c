"""Whether a nonlinear model needs a memory, for sensor noise, hidden states or delay, and which one."""

from functools import partial

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.limits import MAX_NONLINEAR_MEMORY
from safe_shield.data.history import chain_positions
from safe_shield.design.plan.structure import choose_filters
from safe_shield.models.plan.filters import Filters

# The quick test takes so many plain lags, and so many rows.
_LAGS, _TESTED_ROWS = 4, 6000
# Nonlinear features must lower an output's log-variance by this much, besides this many times BIC's penalty.
_LEAST_GAIN, _PENALTY = 0.01, 1.5
# A memory costs time at every step of every plan, so it must fit within so many entries for each output and input.
_ENTRIES_PER_SIGNAL = 5


def choose_memory(signals: Array, changes: Array, starts: Array, periodic: Array, *, rated: bool) -> Filters | None:
    """Return the filters that suit a nonlinear model, or None if a linear one does as well, or no memory helps.

    `signals` are a log's scaled outputs, with angles followed round, and then its inputs and disturbances.
    """
    p, features = len(periodic), partial(_features, periodic)
    targets = signals[:, :p] + changes
    lags = Filters(p, signals.shape[1] - p, 0.0, _LAGS, 0)
    rows = np.flatnonzero(chain_positions(starts) >= _LAGS)[-_TESTED_ROWS:]
    if not len(rows):
        return None
    linear = lags.regressors(signals[:, :p], signals[:, p:], starts)[rows]
    curved = np.hstack([linear, features(lags, linear)])
    if len(rows) < 4 * curved.shape[1]:
        return None
    gains = np.log(_variances(linear, targets[rows]) / _variances(curved, targets[rows]))
    if gains.max() < _LEAST_GAIN + _PENALTY * (curved.shape[1] - linear.shape[1]) * np.log(len(rows)) / len(rows):
        return None
    most, newest = p + min(_ENTRIES_PER_SIGNAL * signals.shape[1], MAX_NONLINEAR_MEMORY), np.s_[-_TESTED_ROWS:]
    log = signals[newest, :p], signals[newest, p:], targets[newest], np.append(True, starts[newest][1:])
    found = choose_filters(*log, needs_lag=False, least_delay=int(rated), features=features, most_states=most)
    return found[0] if found and found[0].size > p else None


def _features(periodic: Array, filters: Filters, regressors: Array) -> Array:
    """Return terms that most smooth plants have: curves of each output, alone and times each other regressor."""
    p = filters.outputs
    relative = np.linalg.solve(filters.absolute(), regressors.T).T
    outputs, first = relative[:, :p], p + filters.delay * filters.inputs
    curves = np.where(periodic, [np.cos(np.pi * outputs), np.sin(np.pi * outputs)], [outputs, outputs**2])
    # The outputs, the newest memory of each, the input that acts soonest after the delay, and the present input.
    others = np.unique(np.r_[np.flatnonzero(~periodic), max(first - filters.inputs, p) : min(first + p, filters.size)])
    others = np.hstack([relative[:, others], relative[:, filters.size :], np.ones((len(outputs), 1))])
    return (np.hstack(list(curves))[:, :, None] * others[:, None]).reshape(len(outputs), -1)


def _variances(columns: Array, targets: Array) -> Array:
    columns, targets = columns - columns.mean(axis=0), targets - targets.mean(axis=0)
    return np.asarray((targets - columns @ np.linalg.lstsq(columns, targets, rcond=1e-10)[0]).var(axis=0) + 1e-12)
