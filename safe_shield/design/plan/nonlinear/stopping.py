"""Backups for a plant that can stop anywhere, but that no smooth feedback brings back to one place.

A wheeled robot is one (Brockett, 1983), and so is any plant that rests only with an input on its limit. Its plans end
by standing still, with some clearance. Noise wears that down, so it also gets open-loop manoeuvres that regain it.
A vehicle that can neither reverse nor turn on the spot would be trapped facing a wall, so its plans end on a circle.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from safe_shield.core.arrays import Array
from safe_shield.core.geometry import spread_points
from safe_shield.core.limits import MAX_HORIZON
from safe_shield.design.plan.nonlinear.fitting import NonlinearFit
from safe_shield.design.plan.nonlinear.search import MakePlanner, Planner, allowed_states, resting_points
from safe_shield.models.plan.coordinates import wrap
from safe_shield.proof.plan.nonlinear_certificate import NonlinearCertificate, Stop

# The plant stands still if, at so many logged states, it drifts by less than this share of its error bounds.
_STATES, _STILL = 40, 0.35
# An input this near to zero or to a limit, as a share of its half-range, is taken to be on it.
_SNAP = 0.02
# A plan may end once the outputs move by less than their error bounds or this, and past inputs by less than the second.
_SLOW, _SETTLED_INPUT = 3e-4, 0.02
# Clearances to try, in half-ranges. The first that nearly always can be regained is used.
_CLEARANCES, _ENOUGH = (0.012, 0.025, 0.05, 0.09), 0.995
# A clearance holds at least so many error bounds, so that one step's noise takes only a part of it.
_BOUNDS_PER_CLEARANCE = 4
# Manoeuvres are judged on so many states that have only this share of the clearance left, and so many are kept.
_SAMPLES, _WORN, _MOST_MANOEUVRES = 120, 0.8, 24
# The lengths of a manoeuvre's first phase and of its second, as shares of the time to cross a half-range at full speed.
_FIRST_PHASES, _SECOND_PHASES = (0.0, 0.3, 0.6, 0.9), (0.05, 0.2)
# A manoeuvre keeps this share inside the inputs' range, where the fit is better than on its edge.
_INSIDE = 0.9
# Plans end on a circle if manoeuvres cannot free this share of the stops.
_TRAPPED = 0.05
# Circles are tried with each input these shares of the way to its limit. They must cover more than the first share of
# the states, and the search ends at the second.
_CIRCLE_INPUTS = (_INSIDE, 0.5)
_FEW_COVERED = 0.25
_MOST_COVERED = 0.6
# A backup whose inputs weigh this many times as much holds them at rest.
_HOLDING_EFFORT = 1e6
# A circle closes within this share of its width. Its worn states are sought among so many, with this much clearance.
_CLOSED, _CIRCLE_SAMPLES, _WORN_CIRCLE = 0.15, 6000, 0.3


@dataclass(frozen=True, eq=False)
class Standstill:
    """The plant rests at these scaled `signals`, and also with any other values of the `neutral` outputs."""

    neutral: Array
    signals: Array
    on_a_limit: bool


def find_standstill(fit: NonlinearFit, box: Array) -> Standstill | None:
    """Take all outputs to be neutral, and pin them one by one until the plant can rest. `box` bounds the signals."""
    axes, p = fit.coordinates, fit.coordinates.n
    samples = fit.signals[np.linspace(0, len(fit.points) - 1, _STATES).astype(int)]
    samples[:, len(axes.scale) :] = 0.0
    bounds = np.median(fit.errors.bounds, axis=0) @ np.abs(fit.errors.directions)

    def settle(neutral: Array) -> tuple[float, Array, Array]:
        pinned = np.flatnonzero(np.append(~neutral, np.ones(len(axes.inputs), bool)))

        def drifts(values: Array) -> Array:
            signals = samples.copy()
            signals[:, pinned] = values
            return ((fit.model.predict(fit.model.resting(signals)) - signals[:, :p]) / bounds).ravel()

        found = least_squares(drifts, box.mean(axis=0)[pinned], bounds=box[:, pinned], max_nfev=15)
        signals = box.mean(axis=0)
        signals[pinned] = found.x
        return round(float(np.sqrt(np.mean(found.fun**2) * p)), 6), neutral, signals

    drift, neutral, signals = settle(np.ones(p, bool))
    while drift > _STILL * p**0.5 and neutral.sum() > 1:
        trials = (settle(neutral & (np.arange(p) != output)) for output in np.flatnonzero(neutral))
        drift, neutral, signals = min(trials, key=lambda trial: trial[0])
    if drift > _STILL * p**0.5:
        return None
    for mark in (np.clip(-axes.origin / axes.scale, *box), *box):
        signals[p:] = np.where(np.abs(signals - mark) < _SNAP * np.ptp(box, axis=0) / 2, mark, signals)[p:]
    return Standstill(neutral, signals, bool((signals == box)[:, p:].any()))


def first_stop(draft: NonlinearCertificate, neutral: Array) -> Stop:
    """Return a stop with the least clearance, and no manoeuvre yet."""
    bounds = np.median(draft.errors.bounds, axis=0) @ np.abs(draft.errors.directions)
    memory = np.where(draft.filters.remembered_outputs() < 0, _SETTLED_INPUT, 1.0)
    clearance = np.maximum(_CLEARANCES[0], _BOUNDS_PER_CLEARANCE * bounds) * neutral
    return Stop(np.append(np.maximum(bounds, _SLOW), memory), clearance, np.zeros((0, 2 * len(draft.inputs) + 2)))


def with_manoeuvres(certificate: NonlinearCertificate, fit: NonlinearFit, planner: MakePlanner) -> NonlinearCertificate:
    """Return the certificate with manoeuvres, and with circles in place of its stop if it would often be trapped."""
    trapped, best = _least_clearance(certificate, certificate, fit, planner)
    if trapped <= _TRAPPED:
        return best
    if (circling := _roomiest_circles(certificate, fit, planner)) is not None:
        still_trapped, circling = _least_clearance(circling, certificate, fit, planner)
        if still_trapped < trapped:
            return circling
    return _waiting(best, planner)


def _waiting(certificate: NonlinearCertificate, planner: MakePlanner) -> NonlinearCertificate:
    """Make a clearance last that cannot be regained: it is the widest, and the backup holds its inputs if that will do.

    Feedback on an input that rests on its limit acts one way only, and so turns noise into a creep toward the wall.
    """
    backups, stop = certificate.backups, certificate.backups.stop
    assert stop is not None
    backups = replace(
        backups, stop=replace(stop, clearance=np.maximum(stop.clearance, _CLEARANCES[-1] * (stop.clearance > 0)))
    )
    steering = replace(certificate, backups=backups)
    if certificate.request.action_rate is not None:  # The effort then weighs the change of an input.
        return steering
    holding = replace(certificate, backups=replace(backups, efforts=_HOLDING_EFFORT * backups.efforts))
    return holding if _covered(holding, planner) >= (1 - _TRAPPED) * _covered(steering, planner) else steering


def _covered(certificate: NonlinearCertificate, planner: MakePlanner) -> float:
    """Return the share of resting states that have a plan."""
    engine = planner(certificate)
    states = allowed_states(certificate, certificate.state_box(), _SAMPLES)[0]
    return float((engine.from_motion(engine.at_rest(states)) > 0).mean())


def _roomiest_circles(
    certificate: NonlinearCertificate, fit: NonlinearFit, planner: MakePlanner
) -> NonlinearCertificate | None:
    """Return the circles that cover the most states, unless that is very few.

    Under a lag, an input that is held at its limit takes the plant where a log of random inputs never was, so gentler
    ones may do better.
    """
    best = None
    most = _FEW_COVERED
    for shares in itertools.product(_CIRCLE_INPUTS, repeat=min(len(certificate.inputs), 2)):
        if (circling := _with_circles(certificate, fit, np.resize(shares, len(certificate.inputs)))) is None:
            continue
        if (covered := _covered(circling, planner)) > most:
            best = circling
            most = covered
        if most > _MOST_COVERED:
            break
    return best


def _least_clearance(
    certificate: NonlinearCertificate, stopping: NonlinearCertificate, fit: NonlinearFit, planner: MakePlanner
) -> tuple[float, NonlinearCertificate]:
    """Find the least clearance that a few manoeuvres can regain, or else the best, and the share where they cannot."""
    stop, found = certificate.backups.stop, []
    assert stop is not None
    candidates = _candidates(stopping, fit, stop.clearance > 0)
    horizon = certificate.backups.horizon + int(candidates[:, :: candidates.shape[1] // 2].sum(axis=1).max())

    def having(clearance: Array, manoeuvres: Array) -> NonlinearCertificate:
        own = replace(stop, clearance=clearance, manoeuvres=manoeuvres)
        return replace(certificate, backups=replace(certificate.backups, stop=own, horizon=horizon))

    for size in _CLEARANCES:
        clearance = np.maximum(stop.clearance, size * (stop.clearance > 0))
        engine = planner(having(clearance, candidates))
        if stop.lap:
            points = engine.at_rest(allowed_states(certificate, certificate.state_box(), _CIRCLE_SAMPLES)[0])
            worn, whole = (planner(having(share * clearance, candidates[:0])) for share in (_WORN_CIRCLE, 1.0))
            points = _first_worn(points, worn, whole)
        else:
            points = engine.at_rest(_worn_states(certificate, clearance))
            points = points[engine.from_motion(points, -1) == 0]
        lengths = np.array([engine.from_motion(points, index) for index in range(len(candidates))])
        chosen, missed = _cover(lengths)
        found.append((round(missed / max(len(points), 1), 2), size, having(clearance, candidates[chosen])))
        if missed <= (1 - _ENOUGH) * len(points):
            break
    return min(found, key=lambda each: each[:2])[::2]


def _first_worn(points: Array, worn: Planner, whole: Planner) -> Array:
    """Return points that have a plan with the `worn` clearance but not with the `whole`. Each lap is slow to try."""
    found = points[:0]
    for part in np.array_split(points, _CIRCLE_SAMPLES // _SAMPLES):
        short = part[whole.from_motion(part) == 0]
        found = np.vstack([found, short[worn.from_motion(short) > 0]])
        if len(found) >= _SAMPLES:
            break
    return found[:_SAMPLES]


def _with_circles(certificate: NonlinearCertificate, fit: NonlinearFit, shares: Array) -> NonlinearCertificate | None:
    """Replace the backup by the tightest circle to either side, if inputs held at these shares drive any."""
    backups, periodic, p = certificate.backups, np.array(fit.coordinates.periodic), fit.coordinates.n
    if backups.stop is None or periodic.sum() != 1:
        return None
    held = _held_inputs(certificate, shares)[1]
    signals = np.tile(np.delete(backups.equilibria[0], np.s_[p : certificate.filters.size]), (len(held), 1))
    signals[:, p : p + held.shape[1]] = held
    path = [signals[:, :p].copy()]
    for _ in range(MAX_HORIZON // 8):
        path.append(path[-1] + fit.model.predict(fit.model.resting(signals)) - signals[:, :p])
        signals[:, :p] = wrap(path[-1], periodic)
    moves, circles = np.array(path) - path[0], {}
    for index, turned in enumerate(moves[:, :, periodic][:, :, 0].T):
        lap = int(np.argmax(np.abs(turned) >= 2))
        distances = np.linalg.norm(moves[: lap + 1, index, ~periodic], axis=1)
        if lap and distances[-2:].min() < _CLOSED * distances.max():
            circles[index] = turned[lap] > 0, float(distances.max()), lap
    sides = [[index for index in circles if circles[index][0] == side] for side in (False, True)]
    if not (best := [min(side, key=lambda index: circles[index][1]) for side in sides if side]):
        return None
    signals[:, :p], lap = path[0], max(circles[index][2] for index in best) + certificate.filters.settling
    circling = replace(
        backups,
        equilibria=resting_points(certificate, signals[best]),
        costs=np.zeros((len(best), *backups.costs.shape[1:])),
        efforts=np.ones_like(held[best]),
        general=len(best),
        horizon=backups.horizon + lap,
        stop=replace(backups.stop, lap=lap),
    )
    return replace(certificate, backups=circling)


def _held_inputs(certificate: NonlinearCertificate, shares: Array | float = _INSIDE) -> tuple[Array, Array]:
    """Return the inputs at rest, and those that have one, or for two inputs both, this share of the way to a limit."""
    axes, p, m = certificate.coordinates, certificate.coordinates.n, len(certificate.inputs)
    rest = certificate.backups.equilibria[0, certificate.filters.size :][:m]
    limits = np.array(certificate.request.action_set.bounds())[:, list(axes.inputs)]
    limits = ((limits - axes.origin[p:]) / axes.scale[p:]).clip(*axes.trusted[:, p:])
    ends = rest + (1 if certificate.request.discrete else shares) * (limits - rest)
    choices = np.array(list(itertools.product(*np.column_stack([rest, ends.T]))))
    return rest, np.unique(choices[np.isin((choices != rest).sum(axis=1), (1, 2 if m == 2 else 1))], axis=0)


def _candidates(certificate: NonlinearCertificate, fit: NonlinearFit, neutral: Array) -> Array:
    """Return manoeuvres of one or two phases."""
    p, (rest, choices) = certificate.coordinates.n, _held_inputs(certificate)
    speeds = np.quantile(np.abs(fit.model.predict(fit.points) - fit.points[:, :p]), 0.99, axis=0)
    crossing = min(1 / speeds[neutral].min(), certificate.backups.horizon)
    firsts = [[np.ceil(share * crossing), *inputs] for share in _FIRST_PHASES[1:] for inputs in choices]
    seconds = [[np.ceil(share * crossing), *inputs] for share in _SECOND_PHASES for inputs in choices]
    return np.array([[*first, *second] for first in [[0, *rest], *firsts] for second in seconds])


def _worn_states(certificate: NonlinearCertificate, clearance: Array) -> Array:
    """Return resting outputs along the limits and in their corners, with too little clearance."""
    box, rest = certificate.state_box(), certificate.backups.equilibria[0, : len(clearance)]
    wraps = np.array(certificate.coordinates.periodic) & (np.ptp(box, axis=0) >= 2)
    draws = 2 * spread_points(_SAMPLES + 1, len(rest))[1:] - 1
    inner = box + np.outer([1, -1], _WORN * clearance * ~wraps)
    states = np.clip(box.mean(axis=0) + np.where(wraps, 1, 2) * draws * np.ptp(box, axis=0) / 2, *inner)
    return np.where(clearance > 0, states, rest)


def _cover(lengths: Array) -> tuple[list[int], int]:
    """Pick rows greedily until each column has a plan. Return them, the shortest first, and the columns left."""
    chosen, left = list[int](), np.ones(lengths.shape[1], bool)
    usual = lengths.sum(axis=1) / np.maximum((lengths > 0).sum(axis=1), 1)
    while len(chosen) < _MOST_MANOEUVRES and (gains := (lengths[:, left] > 0).sum(axis=1)).any():
        chosen.append(int(np.argmax((gains / (usual + 1)).round(9))))
        left &= lengths[chosen[-1]] == 0
    return sorted(chosen, key=lambda row: usual[row]), int(left.sum())
