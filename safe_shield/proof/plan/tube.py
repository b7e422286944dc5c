"""How far the true plant may stray from a plan, along each limit and at each age of the plan.

Symbols, as in "The tube" of docs/plan.md: `g_j` is the size of a limit's response, `j` steps later, to a unit of noise;
`h_i` is the leverage of step `i` of the plan; `c` is the model's `error`; `rho` and `gamma` are the backup's `fading`
and `loop_gain`; and `H_k^2 = rho^2 H_(k-1)^2 + h_(k-1)^2`. The margin at age `k` is

    noise[k] + fixed[k] + sum_j response[j] h_(k-1-j) + echo[k] H_k,

and the sum is at most `min(by_peak[k] max(h), by_fading[k] H_k)`.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.linalg import solve_discrete_lyapunov

from safe_shield.core.arrays import Array
from safe_shield.core.limits import DESIGN_PADDING
from safe_shield.models.offsets import plan_misses
from safe_shield.proof.plan.closed_loop import ClosedLoop, close_loop, disturbance_ranges, input_rates, input_rounding
from safe_shield.proof.plan.linear_certificate import LinearCertificate

# Standard deviations are rounded up to one of this many levels, each of which takes an equal share of the risk.
_LEVELS = 16
_LEVEL_SPAN = 30.0


@dataclass(frozen=True, eq=False)
class Tube:
    """Tables with a column per limit, and a row for each age from 0 to the horizon and then for any age.

    `low` and `high` are the limits, measured from the centre. `response[j]` is `c g_j`. `extra_leverage` is what
    disturbances and rounding add to `h`, and `usual_leverage` is what a measured tube already holds of it.
    """

    loop: ClosedLoop
    low: Array
    high: Array
    noise: Array
    fixed: Array
    by_peak: Array
    by_fading: Array
    echo: Array
    response: Array
    extra_leverage: float
    usual_leverage: float


def build_tube(certificate: LinearCertificate) -> Tube:
    """Derive the margins. The closed loop must decay faster than `rho`, and a proved tube needs `gamma < 1`."""
    model, backup, signals, measured = certificate.model, certificate.backup, certificate.signals, certificate.measured
    (p, m, _), rho, c = signals.counts, backup.fading, model.error
    output_rows, low, high = signals.output_limits(certificate.request.safe_set)
    rates = input_rates(certificate.request, signals)
    loop = close_loop(model, backup.gain, output_rows, rated=len(rates) > 0)
    rest = np.concatenate([output_rows @ backup.centre[:p], np.zeros(len(rates)), backup.centre[p : p + m]])
    low, high = np.concatenate([low, -rates, backup.low]) - rest, np.concatenate([high, rates, backup.high]) - rest

    powers = _row_powers(loop.rows, loop.A / rho, backup.horizon)
    decay = rho ** np.arange(backup.horizon)[:, None]
    fading_gramian = _gramian(loop.A / rho, loop.noise)
    unfaded = np.linalg.norm(powers[:-1, :, :p] @ model.spread, axis=2)  # g_j / rho^j
    g = unfaded * decay
    total = _by_age(g, g.sum(axis=0) + _tail(powers, fading_gramian, rho))
    faded = np.sqrt(_by_age(unfaded**2, _quadratic(loop.rows, fading_gramian)))
    bounded, extra_leverage = _bounded_margins(certificate, loop, powers)
    misses = np.hstack([_shortfall_misses(certificate), plan_misses(certificate.request, signals, model)])
    if misses.size:
        more_margin, more_leverage = _output_error_margins(certificate, loop, powers, misses)
        bounded = bounded + more_margin
        extra_leverage += more_leverage
    rounded = np.abs(output_rows) @ signals.resolution / 2, input_rounding(certificate.request, signals)[: len(rates)]
    fixed = bounded + np.concatenate([*rounded, np.zeros(m)]) + DESIGN_PADDING
    fixed[0] = 0.0

    if measured is None:
        gamma, gramian = backup.loop_gain, _gramian(loop.A, loop.noise)
        variance = _by_age(g**2, _quadratic(loop.rows, gramian))
        # The model's error changes the responses themselves, from the second step on.
        changed = np.minimum(gamma * np.sqrt(variance), c * _largest(loop.lifted, gramian) * total) / (1 - gamma)
        later = np.sqrt(np.maximum(variance - g[0] ** 2, 0.0)) + _one_step_later(changed)
        # Both sides of every row take a share of the risk, so obstacles and new limits need no more of it.
        noise = _noise_margins(np.hypot(g[0], later), certificate.request.risk / (2 * len(low)))
        once = c * _largest(loop.lifted, fading_gramian) / rho * _by_age(unfaded, np.full(len(low), 1e100))
        echo = c * _one_step_later(np.minimum(gamma * faded, once)) / (1 - gamma)
        usual = 0.0
    else:
        noise = np.vstack([np.zeros(len(low)), measured.by_age(backup.horizon)])
        echo, extra_leverage, usual = np.zeros_like(noise), 0.0, measured.usual_leverage
    return Tube(loop, low, high, noise, fixed, c * total, c * faded, echo, c * g, extra_leverage, usual)


def _noise_margins(deviations: Array, risk: float) -> Array:
    """Return margins that a Gaussian walk with these standard deviations ever passes with probability `risk`.

    By Levy's inequality, while its deviation is at most `s` it passes `z s` with probability at most `2 Phi(-z)`.
    """
    top = deviations[-1] + 1e-300
    ratio = (top / np.maximum(deviations[1], top / _LEVEL_SPAN)) ** (1 / (_LEVELS - 1)) * (1 + 1e-12)
    below = np.floor(np.log(top / (deviations + 1e-300)) / np.log(ratio) + 1e-6)
    margins = -special.ndtri(risk / (2 * _LEVELS)) * (1 + 1e-6) * top / ratio ** np.clip(below, 0, _LEVELS - 1)
    margins[0] = 0.0
    return margins


def _bounded_margins(certificate: LinearCertificate, loop: ClosedLoop, powers: Array) -> tuple[Array, float]:
    """Return the worst effect of rounded inputs and of disturbances on each limit, and on the leverage."""
    request, signals, backup = certificate.request, certificate.signals, certificate.backup
    _, half, rate = disturbance_ranges(request, signals.scale[sum(signals.counts[:2]) :], backup.horizon)
    rounding, rho, n = input_rounding(request, signals), backup.fading, len(loop.A)
    sizes, rates = np.concatenate([rounding, half]), np.concatenate([rounding, rate])
    effects = np.abs(powers[:-1] @ loop.B) * rho ** np.arange(backup.horizon)[:, None, None]
    # Step 0 of a plan is known exactly. Step i deviates by at most min(i rate, size).
    sudden = rates >= sizes
    margins = np.cumsum(effects[:, :, sudden] @ sizes[sudden], axis=0)
    for signal in np.flatnonzero(~sudden):
        ramp = np.minimum(np.arange(1, backup.horizon + 1) * rates[signal], sizes[signal])
        margins += np.transpose([np.convolve(row, ramp)[: backup.horizon] for row in effects[:, :, signal].T])
    gramian = len(sizes) * _gramian(loop.A / rho, loop.B * sizes)
    forever = (effects @ sizes).sum(axis=0) + _tail(powers, gramian, rho)
    at_once = np.linalg.norm(certificate.model.whiten[:, n:], axis=0) @ sizes
    leverage = at_once + np.sqrt(_quadratic(loop.lifted, gramian).sum() / (1 - rho**2))
    return np.vstack([np.zeros((2, len(forever))), margins[:-1], forever]), float(leverage)


def _shortfall_misses(certificate: LinearCertificate) -> Array:
    """Return, as columns, what a prediction misses if inputs fall short of their commands, also before a plan's start.

    Each lag or filter of an input is then wrong by at most its shortfall.
    """
    model, (p, _, q) = certificate.model, certificate.signals.counts
    if (shortfall := certificate.signals.shortfall) is None:
        return np.zeros((p, 0))
    return np.diag(np.abs(model.coefficients) @ np.pad(shortfall, (p, q))[model.filters.origins()[0]])


def with_output_errors(certificate: LinearCertificate, tube: Tube, sizes: Array) -> Tube:
    """Return a tube that also holds if each prediction of each output is off by up to `sizes`."""
    powers = _row_powers(tube.loop.rows, tube.loop.A / certificate.backup.fading, certificate.backup.horizon)
    margins, leverage = _output_error_margins(certificate, tube.loop, powers, np.diag(sizes))
    return replace(tube, fixed=tube.fixed + margins, extra_leverage=tube.extra_leverage + leverage)


def _output_error_margins(
    certificate: LinearCertificate, loop: ClosedLoop, powers: Array, misses: Array
) -> tuple[Array, float]:
    """Return the worst effect on each limit, and on the leverage, of predictions that miss by these columns."""
    p, count = misses.shape
    rho = certificate.backup.fading
    effects = np.abs(powers[:-1, :, :p] @ misses).sum(axis=2) * rho ** np.arange(len(powers) - 1)[:, None]
    gramian = count * _gramian(loop.A / rho, np.eye(len(loop.A), p) @ misses)
    leverage = np.sqrt(_quadratic(loop.lifted, gramian).sum() / (1 - rho**2))
    return _by_age(effects, effects.sum(axis=0) + _tail(powers, gramian, rho)), float(leverage)


def _row_powers(rows: Array, matrix: Array, horizon: int) -> Array:
    """Return `rows @ matrix^j` for `j` from 0 to `horizon`."""
    powers = rows[None]
    while len(powers) <= horizon:
        powers = np.concatenate([powers, powers[: horizon + 1 - len(powers)] @ matrix])
        matrix = matrix @ matrix
        matrix[np.abs(matrix) < 1e-100] = 0.0  # Subnormal numbers are slow, and far below the padding.
    return powers


def _gramian(matrix: Array, inputs: Array) -> Array:
    """Return the sum over `j` of `matrix^j inputs (matrix^j inputs)'`."""
    found = solve_discrete_lyapunov(matrix, inputs @ inputs.T, method="bilinear")
    return (found + found.T) / 2


def _quadratic(rows: Array, gramian: Array) -> Array:
    return np.maximum(((rows @ gramian) * rows).sum(axis=1), 0.0)


def _largest(rows: Array, gramian: Array) -> float:
    return float(np.sqrt(max(np.linalg.eigvalsh(rows @ gramian @ rows.T)[-1], 0.0)))


def _tail(powers: Array, gramian: Array, rho: float) -> Array:
    """Bound the summed sizes of the responses past the horizon, by Cauchy-Schwarz against `rho^j`."""
    return rho ** (len(powers) - 1) * np.sqrt(_quadratic(powers[-1], gramian) / (1 - rho**2))


def _by_age(terms: Array, forever: Array) -> Array:
    """Return the sum of the first `k` terms for each age `k`, and then `forever`."""
    sums = np.cumsum(terms, axis=0)
    return np.vstack([np.zeros_like(forever), sums, np.maximum(forever, sums[-1])])


def _one_step_later(table: Array) -> Array:
    return np.vstack([table[:1], table[:-2], table[-1:]])
