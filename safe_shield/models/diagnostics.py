"""Tests of the data against what the promise assumes."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import special

from safe_shield.core.arrays import Array
from safe_shield.core.errors import DataError
from safe_shield.core.limits import RANK_TOLERANCE
from safe_shield.data.history import chain_positions
from safe_shield.data.transitions import Transitions
from safe_shield.models.empirical_tails import lowest_shield_risk
from safe_shield.models.excitation import rounding_errors, smooth_inputs
from safe_shield.models.polytope.regression import Fit, fit_plant, residuals
from safe_shield.models.polytope.uncertainty import Evidence, bound_uncertainty, gather_evidence
from safe_shield.models.sources import Empirical, Gaussian, Noise

# The chance that one test fires on clean data. There are five, so about 1 clean log in 200 gets a warning.
LEVEL = 1e-3
NONLINEAR = "state-dependence"
HELD_OUT = "held-out"
EXCITATION = "excitation"
BEYOND_THE_LOG = "beyond-the-log"
SMALL_SET = "small-set"
HEAVY_TAILS = "heavy-tails"
SATURATED = "saturated"
WILD = "wild-readings"
SPIKES = "spikes"
SENSOR_ERROR = "sensor-error"
_HARMLESS = (EXCITATION, SMALL_SET, SATURATED, WILD, SENSOR_ERROR, "goal")
_WEAK_INPUT = 0.01
_LAGS = 5
_BLOCKS = (8, 32, 128, 512)
_SMALL_SHARE = 0.01
_FROM_ROUNDING = 0.02
_FEWEST_ROWS = 30
_MOST_ROWS = 20_000
# Measured noise is less in doubt than residuals are, and its programs are quick, so fewer of its rows are tested.
_MOST_MEASURED_ROWS = 1000


@dataclass(frozen=True)
class Finding:
    """One way in which the data casts doubt on the promise, and what to do next."""

    kind: str
    problem: str
    advice: str

    @property
    def casts_doubt(self) -> bool:
        """Whether the promise may be false, and not only narrower than it could be."""
        return self.kind not in _HARMLESS

    def __str__(self) -> str:
        return f"{self.problem} {self.advice}"


@dataclass(frozen=True)
class Assumed:
    """What the data is tested against. `delta` is one minus the confidence of the fit."""

    noise: Noise
    risk: float
    delta: float


def diagnose(data: Transitions, evidence: Evidence, assumed: Assumed, low: Array, high: Array) -> tuple[Finding, ...]:
    """Run every test. `low` and `high` are the limits of the states and inputs."""
    found = [_excitation(data, evidence, (high - low)[evidence.frame.n :] / 2)]
    samples, frame = evidence.samples, evidence.frame
    if not evidence.fit.exact and not len(evidence.fit.held):
        now, later = frame.points(data.states, data.actions), frame.states(data.next_states)[:, : evidence.outputs]
        half_ranges = np.minimum((high - low)[frame.n :] / 2 / frame.scale[frame.n :], 4.0)
        smooth = smooth_inputs(now[:, : frame.n], now[:, frame.n :], later, data.starts, half_ranges)
        found.append(smooth_finding(smooth, data.action_names))
    if samples is not None and len(samples) >= _FEWEST_ROWS:
        noisy = _above_rounding(samples, data, evidence)
        errors, names = samples[:, noisy], [data.state_names[index] for index in np.flatnonzero(noisy)]
        if names:
            found += [_heavy_tails(errors, names)] if isinstance(assumed.noise, Gaussian) else []
            most = _MOST_MEASURED_ROWS if evidence.fit.exact else _MOST_ROWS
            found += [_correlation(errors[: 10 * most], names, data.starts)]
            found += [_dependence(errors, names, evidence.frame.points(data.states, data.actions), most)]
            found += [] if evidence.fit.exact else [_held_out(data, evidence, assumed, low, high)]
    return tuple(finding for finding in found if finding is not None)


def residual_findings(errors: Array, names: list[str], starts: Array, points: Array, *, rounded: bool) -> list[Finding]:
    """Test that a fit's errors are Gaussian, white, and unrelated to the outputs and inputs in `points`.

    The error of a `rounded` sensor always depends a little on its reading, and that much is let pass.
    """
    noisy = errors.std(axis=0) > RANK_TOLERANCE / 3
    errors, names = errors[:, noisy], [name for name, each in zip(names, noisy, strict=True) if each]
    if not names:
        return []
    most = int(min(_MOST_ROWS, max(1e9 / (3 * points.shape[1]) ** 2, 1000)))
    found = [
        _dependence(errors, names, points, most, _FROM_ROUNDING * rounded),
        _correlation(errors, names, starts),
        _drift(errors, names),
    ]
    return [finding for finding in (*found, _heavy_tails(errors, names)) if finding is not None]


def smooth_finding(smooth: Array, names: Sequence[str]) -> Finding | None:
    """Name the inputs that never changed suddenly."""
    if not smooth.any():
        return None
    return Finding(
        "smooth-input",
        f"The log changes {', '.join(np.array(names)[smooth])} only smoothly, which would hide a delay or a rate "
        "limit, while a shield changes inputs suddenly.",
        "Log some sudden steps across the input's range.",
    )


def small_share(share: float | None) -> Finding | None:
    """Warn of a shield that covers almost none of its limits."""
    if share is None or share >= _SMALL_SHARE:
        return None
    return Finding(
        SMALL_SET,
        f"The shield covers only {100 * share:.2g}% of the safe set, and overrules the agent everywhere else.",
        "Check with covers(states) that it holds the states where the plant will run, or log more and refit.",
    )


def held_inputs(fit: Fit, names: tuple[str, ...]) -> str:
    """Name the input directions that the data never moved."""
    described = []
    for row in fit.held:
        used = [name for name, weight in zip(names, row[-len(names) :], strict=True) if abs(weight) > 1e-3]
        what = used[0] if len(used) == 1 else f"a combination of {' and '.join(used)}"
        described.append(what + (" (apart from feedback)" if np.abs(row[: -len(names)]).max() > 1e-3 else ""))
    return ", ".join(dict.fromkeys(described))


def _above_rounding(errors: Array, data: Transitions, evidence: Evidence) -> Array:
    """Say which residuals are worth testing: all but those that the precision of the log's numbers explains."""
    sizes, frame = errors.std(axis=0), evidence.frame
    if sizes.min() > RANK_TOLERANCE / 10:
        return np.ones(len(sizes), bool)
    values, weights = np.hstack([data.states, data.actions]), np.hstack([evidence.fit.A, evidence.fit.B])
    precision = np.maximum(rounding_errors(values), 1e-14 * np.abs(values).max(axis=0)) / frame.scale
    explained = (precision[: frame.n] + np.abs(weights) @ precision)[: len(sizes)]
    return np.asarray(sizes > np.minimum(4 * explained, RANK_TOLERANCE / 10))


def _excitation(data: Transitions, evidence: Evidence, half_ranges: Array) -> Finding | None:
    fit, advice = evidence.fit, "Log data in which each input varies on its own, across its range."
    if held := held_inputs(fit, data.action_names):
        problem = f"The data never moved {held}: a constant input's effect is unknown, so the shield holds it fixed."
        if fit.exact and fit.intercept:
            advice += " If the plant has no offset, say so with offset=False: a constant input then shows its effect."
        return Finding(EXCITATION, problem, advice)
    if fit.exact:
        return None
    n, scale = evidence.frame.n, evidence.frame.scale[evidence.frame.n :]
    spreads = scale / np.linalg.norm(fit.whiten[:, n:], axis=0) / np.where(np.isfinite(half_ranges), half_ranges, scale)
    if spreads.min() >= _WEAK_INPUT:
        return None
    name = data.action_names[int(spreads.argmin())]
    problem = f"The input {name} is barely excited: on its own it varies by {spreads.min():.2%} of its half-range."
    return Finding(EXCITATION, problem, advice)


def _heavy_tails(errors: Array, names: list[str]) -> Finding | None:
    """Compare the largest residuals with Gaussian ones: the very largest, and the count beyond 2.5 and 3.5 sigma."""
    count, scores = len(errors), np.abs(errors) / np.sqrt((errors**2).mean(axis=0))
    chances = [2 * count * special.ndtr(-scores.max(axis=0))]
    for sigmas in (2.5, 3.5):
        chances.append(special.bdtrc((scores > sigmas).sum(axis=0) - 1, count, 2 * special.ndtr(-sigmas)))
    # The mean absolute value of a standardised Gaussian sample has this mean and this variance per sample.
    chances.append(special.ndtr((scores.mean(axis=0) - np.sqrt(2 / np.pi)) / np.sqrt((1 - 3 / np.pi) / count)))
    lowest = np.min(chances, axis=0)
    if lowest.min() * len(chances) * len(names) >= LEVEL:
        return None
    worst = int(lowest.argmin())
    return Finding(
        HEAVY_TAILS,
        f"The residuals of {names[worst]} have heavy tails, up to {scores[:, worst].max():.1f} standard deviations, "
        "so Gaussian margins understate the risk.",
        "Check the log for sensor glitches.",
    )


def _normal_scores(values: Array) -> Array:
    """Replace values by Gaussian ones of the same rank, so that no test is moved by the shape of the noise."""
    ranks = np.empty(values.shape[::-1], int)
    for rank, column in zip(ranks, np.ascontiguousarray(values.T), strict=True):
        ordered = column[order := np.argsort(column)]
        edges = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
        rank[order] = np.repeat(edges[:-1] + edges[1:], np.diff(edges))
    scores = special.ndtri(np.arange(2 * len(values) + 1) / (2 * len(values)))[ranks.T]
    scores -= scores.mean(axis=0)
    return scores / np.maximum(scores.std(axis=0), 1e-12)


def _correlation(errors: Array, names: list[str], starts: Array) -> Finding | None:
    positions = chain_positions(starts[: len(errors)])
    if not positions.any():
        return None
    scores = _normal_scores(errors)
    strength, correlations = np.zeros((_LAGS, len(names))), np.zeros((_LAGS, len(names)))
    for lag in range(1, _LAGS + 1):
        if len(rows := np.flatnonzero(positions >= lag)):
            correlations[lag - 1] = (scores[rows] * scores[rows - lag]).mean(axis=0)
            strength[lag - 1] = np.abs(correlations[lag - 1]) * np.sqrt(len(rows))
    if 2 * special.ndtr(-strength.max()) * strength.size >= LEVEL:
        return None
    step, worst = np.unravel_index(strength.argmax(), strength.shape)
    return Finding(
        "correlation",
        f"The residuals of {names[worst]} are correlated in time ({correlations[step, worst]:+.2f} at lag {step + 1}), "
        "which points to a hidden state, a delay, sensor noise or a slow disturbance.",
        "A polytope needs the whole state, measured cleanly and with no delay.",
    )


def _drift(errors: Array, names: list[str]) -> Finding | None:
    """Compare the sums of residuals over long blocks with those of white noise, which a test of few lags misses."""
    scores, lengths = _normal_scores(errors), [length for length in _BLOCKS if 4 * length <= len(errors)]
    for length in lengths:
        blocks = len(scores) // length
        energy = (scores[: blocks * length].reshape(blocks, length, -1).sum(axis=1) ** 2).sum(axis=0) / length
        if special.chdtrc(blocks, energy.max()) * len(names) * len(lengths) < LEVEL:
            return Finding(
                "correlation",
                f"The residuals of {names[energy.argmax()]} drift over stretches of {length} samples, which points to "
                "a slow disturbance or a plant that changes.",
                "Name what drifts as a disturbance, if it is measured.",
            )
    return None


def _dependence(errors: Array, names: list[str], points: Array, most: int, least: float = 0.0) -> Finding | None:
    """Regress the residuals, and their sizes, on low powers and products of the states and inputs."""
    rows = slice(None, None, -(-len(errors) // most))
    points = points[rows]
    moving = points.std(axis=0) > RANK_TOLERANCE
    points = (points[:, moving] - points[:, moving].mean(axis=0)) / points[:, moving].std(axis=0)
    first, second = np.triu_indices(points.shape[1], 1)
    products = points[:, first] * points[:, second] if 10 * len(first) < len(points) else points[:, :0]
    features = np.hstack([points, points**2, points**3, products])
    basis, sizes, _ = np.linalg.svd(features - features.mean(axis=0), full_matrices=False)
    basis = basis[:, sizes > 1e-8 * sizes[0]]
    scores = _normal_scores(np.hstack([errors[rows], np.abs(errors[rows])]))
    explained = np.minimum(((basis.T @ scores) ** 2).sum(axis=0) / len(points), 1.0)
    used, spare = basis.shape[1], len(points) - basis.shape[1] - 1
    if (
        spare < 10
        or explained.max() < least
        or special.betaincc(used / 2, spare / 2, explained.max()) * len(explained) >= LEVEL
    ):
        return None
    worst = int(explained.argmax())
    return Finding(
        NONLINEAR,
        f"The {'size of the ' * (worst >= len(names))}residuals of {names[worst % len(names)]} "
        f"depend{'s' * (worst >= len(names))} on the state or the input ({explained[worst]:.0%} explained): the plant "
        "is not linear over this data, and the promise rests on the linear fit.",
        "The shield stays close to the logged range; log data where it will run, or narrow the limits.",
    )


def _held_out(data: Transitions, evidence: Evidence, assumed: Assumed, low: Array, high: Array) -> Finding | None:
    """Bound the plant from one half of the log, and count the other half's residuals beyond those margins."""
    rows = np.arange(len(data))
    # One half may be too poor to learn from, such as a stretch in which the inputs were idle.
    for first in (rows < len(data) // 2, rows >= len(data) // 2, rows % 2 == 0):
        with suppress(DataError):
            return _held_out_once(data[first], data[~first], evidence, assumed, low, high)
    return None


def _held_out_once(
    early: Transitions, late: Transitions, evidence: Evidence, assumed: Assumed, low: Array, high: Array
) -> Finding | None:
    frame, outputs, half, risk = evidence.frame, evidence.outputs, len(early), assumed.risk
    if isinstance(assumed.noise, Empirical) and assumed.noise.samples is None:
        risk = min(max(risk, lowest_shield_risk(half, assumed.delta / 2)), 0.5)
    fit = fit_plant(early, frame, intercept=evidence.fit.intercept)
    if len(fit.held) > len(evidence.fit.held):
        raise DataError("An input never moved in this half.")
    bound = bound_uncertainty(
        gather_evidence(early, frame, fit, low, high, outputs), assumed.noise, assumed.delta, risk
    )
    leverages, axes = fit.leverage(frame.points(late.states, late.actions)), np.eye(frame.n)[:outputs]
    levels = np.geomspace(leverages.min() * 0.99 + 1e-12, leverages.max() * 1.01 + 1e-12, 12)
    margins = np.array([bound.disturbance(bound.factor(risk, 2 * outputs), level).margins(axes) for level in levels])
    errors = np.abs(residuals(fit, frame, late) - bound.centre)[:, :outputs]
    exceeded = int((errors > margins[np.searchsorted(levels, leverages)] + RANK_TOLERANCE).any(axis=1).sum())
    if special.bdtrc(exceeded - 1, len(late), risk) >= LEVEL:
        return None
    return Finding(
        HELD_OUT,
        f"Margins learned on one half of the log for a risk of {risk:.3g} were exceeded on {exceeded:,} of the "
        f"{len(late):,} samples in the other half ({exceeded / len(late):.2%}).",
        "Treat that rate as the real risk.",
    )
