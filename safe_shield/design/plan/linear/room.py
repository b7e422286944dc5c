"""How much room a backup leaves the agent, measured along fixed rays from its centre."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import ShieldError
from safe_shield.models.excitation import shown_inputs
from safe_shield.proof.plan.linear_certificate import LinearCertificate
from safe_shield.proof.plan.recheck import verify_plan
from safe_shield.proof.plan.terminal_set import TerminalSet
from safe_shield.proof.plan.tube import Tube

_HALVINGS = 7
_ENOUGH_HITS, _COUNTED = 100, 2500
# Logged motions are tried up to this many times their size.
_EXAGGERATION = 1.5
# Among backups that leave about the same room, the one with shorter plans is faster to run.
_LENGTH_COST = 0.004
# An input is timid if the log has less than the first share of its range. It may then reach the second multiple of the
# logged range, if that keeps the third share of the room, as measured along so many rays.
_TIMID, _WIDER_INPUTS, _KEPT, _RAYS = 0.6, 1.15, 0.85, 32


class Planner(Protocol):
    """Rolls plans out. Points are scaled and measured from the centre; each answer is a plan's length, or 0."""

    def from_rest(self, points: Array) -> Array:
        """Plan for plants at rest at these outputs and disturbances."""

    def from_motion(self, points: Array) -> Array:
        """Plan from these states, first inputs and disturbances."""


MakePlanner = Callable[[LinearCertificate, Tube, TerminalSet], Planner]


@dataclass(frozen=True)
class Room:
    """`share` estimates the covered part of the safe set. `score` also counts the motions of the log that pass."""

    share: float
    score: float


def measure_room(certificate: LinearCertificate, planner: Planner, motions: Array, rays: int, *, final: bool) -> Room:
    """Measure a backup. `motions` are regressors from the log.

    If the ray through a uniform point of the set is covered for a share `t` of its length, then the mean of `t^p` is
    the covered share of the set's volume in `p` dimensions. The `final` figure counts many such points
    instead, unless too few of them are covered.
    """
    (p, _, q), centre = certificate.signals.counts, certificate.backup.centre
    points, gauges = _uniform(certificate, rays * (4 if final else 1))
    reached, lengths = _covered(planner.from_rest, np.pad(points / gauges, ((0, 0), (0, q))))
    share = float((reached**p).mean())
    if final and p > 2 and share * (count := rays**2) > _ENOUGH_HITS:
        share = float((planner.from_rest(np.pad(_uniform(certificate, count)[0], ((0, 0), (0, q)))) > 0).mean())
    score = (np.log(share + 1e-300) / p) - _LENGTH_COST * np.log(lengths.mean() + 1)
    if len(motions):
        motions = motions[np.linspace(0, len(motions) - 1, rays // 2).astype(int)]
        motions = motions - centre[certificate.model.filters.origins()[0]]
        motions[:, : motions.shape[1] - q] *= _EXAGGERATION
        score += np.log(_covered(planner.from_motion, motions)[0].mean() + 1e-3)
    return Room(share, float(score))


def among_obstacles(certificate: LinearCertificate, planner: MakePlanner) -> LinearCertificate:
    """Count the room anew, by points, as rays from the centre do not see round an obstacle."""
    points = np.pad(_uniform(certificate, _COUNTED)[0], ((0, 0), (0, certificate.signals.counts[2])))
    covered = planner(certificate, *verify_plan(certificate)).from_rest(points) > 0
    return replace(certificate, room=float(covered.mean()))


def with_wider_inputs(certificate: LinearCertificate, planner: MakePlanner) -> LinearCertificate:
    """Let proposals pass the inputs of a timid log, so that refits can widen them, if margins for that are cheap."""
    request, signals, p = certificate.request, certificate.signals, certificate.signals.counts[0]
    trusted, shown = signals.trusted.copy(), shown_inputs(signals.trusted[:, p:], exploring=False)
    allowed = np.ptp(request.action_set.bounds(), axis=0)[list(signals.inputs)] / signals.scale[p : len(trusted.T)]
    timid = np.ptp(shown, axis=0) < _TIMID * allowed
    if request.linear or request.exploring or request.discrete or not timid.any():
        return certificate
    gaps = timid * (_WIDER_INPUTS - 1) * np.ptp(shown, axis=0) / 2
    trusted[:, p:] = np.where(timid, shown + np.outer([-1, 1], gaps), trusted[:, p:])
    wider, rooms = replace(certificate, signals=replace(signals, trusted=trusted, shortfall=gaps)), []
    try:
        for each in (certificate, wider):
            rooms.append(measure_room(each, planner(each, *verify_plan(each)), np.zeros(0), _RAYS, final=False).share)
    except (ShieldError, np.linalg.LinAlgError):
        return certificate
    return replace(wider, room=wider.room * min(rooms[1] / rooms[0], 1)) if rooms[1] > _KEPT * rooms[0] else certificate


def _uniform(certificate: LinearCertificate, count: int) -> tuple[Array, Array]:
    """Return uniform points of the safe set, and the share of the way from the centre to its edge that each lies."""
    signals, safe_set, box = certificate.signals, certificate.request.safe_set, certificate.output_box()
    p, F = len(signals.outputs), safe_set.F[:, list(signals.outputs)]
    centre, used = certificate.backup.centre[:p], F.any(axis=1)
    rows = np.vstack([F[used] * signals.scale[:p], np.eye(p), -np.eye(p)])
    bounds = np.concatenate([(safe_set.g - F @ signals.origin[:p])[used], box[1], -box[0]])
    points = np.random.default_rng(0).uniform(box[0], box[1], (min(20 * count, 50_000), p)) - centre
    gauges = (points @ rows.T / (bounds - rows @ centre)).max(axis=1)
    inside_first = np.argsort(gauges > 1, kind="stable")[:count]
    return points[inside_first], gauges[inside_first, None]


def _covered(plan: Callable[[Array], Array], ends: Array) -> tuple[Array, Array]:
    """Return the share of the way to each end from which a plan fits, and the length of the last such plan."""
    ends, which = np.unique(ends.round(9), axis=0, return_inverse=True)
    reached, lengths = np.zeros(len(ends)), np.zeros(len(ends))
    for halving in range(1, _HALVINGS + 1):
        found = plan((reached + 0.5**halving)[:, None] * ends)
        reached, lengths = reached + 0.5**halving * (found > 0), np.where(found > 0, found, lengths)
    return (reached + 0.5 ** (_HALVINGS + 1) * (reached > 0))[which.ravel()], lengths
