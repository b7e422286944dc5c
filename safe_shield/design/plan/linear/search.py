"""Search the backup's weight, centre and reach for the most room."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from safe_shield.core.arrays import Array, spectral_radius
from safe_shield.core.errors import InfeasibleError, ShieldError
from safe_shield.core.limits import MAX_HORIZON
from safe_shield.design.plan.linear.backups import backup_box, centres, regulator
from safe_shield.design.plan.linear.loop_gain import estimate_loop_gain, prove_loop_gain
from safe_shield.design.plan.linear.room import MakePlanner, measure_room
from safe_shield.design.plan.refusal import Miss, no_room, no_stable_backup, unsure_backup
from safe_shield.models.plan.measured_errors import measure_tubes
from safe_shield.models.plan.memory_model import HeldOut
from safe_shield.proof.plan.closed_loop import ClosedLoop, close_loop
from safe_shield.proof.plan.linear_certificate import Backup, LinearCertificate
from safe_shield.proof.plan.recheck import verify_plan
from safe_shield.proof.plan.terminal_set import build_terminal_set, resting_margins, spare_room
from safe_shield.proof.plan.tube import build_tube

# Candidates for the power of ten by which the LQR weighs the inputs more than the outputs.
_EXPONENTS = (0.0, -1.0, 1.0, -2.0, 2.0, -3.0, 3.0, -4.0)
# Candidates for a backup's `reach`.
_REACHES = (0.8, 0.0, 0.5, 0.95)
# Steerings to try: by what power of ten the inputs weigh less, and to what power the slowest rate is the discount.
_STEERINGS = ((0.7, 0), (0.7, 2), (1.5, 5))
# Feedbacks to try under the best steering: by what power of ten the inputs weigh more.
_GENTLER = (1.0, 2.0)
# With more regressors than this a candidate takes long. Once one of so many weights fits, the search is cut
# short.
_LARGE, _FIRST_EXPONENTS = 100, 3
# Up to so many signals get a weight of their own.
_MOST_TUNED = 8
# A trial refines no backup that needs this many times the room.
_HOPELESS = 1.2
# The work of one candidate: at least, for each squared regressor, and for each regressor and row.
_WORK = (10.0, 0.04, 2e-4)
# The fading rate lies this share of the way from 1 to the closed loop's slowest.
_FADING = 0.25
# A proof needs a loop gain below 1, and its margins grow as 1 / (1 - gain).
_PROVABLE_GAIN = 0.9
# The horizon of the search fills tables of about so many entries, but is at least this long.
_TABLE_ENTRIES, _LEAST_HORIZON = 4e6, 320
# The final horizon is at least this long, times the factor that it has to spare.
_SHORTEST_HORIZON, _SPARE_HORIZON = 96, 3
# Rays times squared regressors, for one candidate.
_EFFORT = 6e4
# Held-out errors speak for leverages up to this quantile of the log's.
_USUAL_QUANTILE = 0.95
# A measured risk above this says nothing.
HIGHEST_RISK = 0.5
# How much room a measured backup gives up for a loop gain past 1, for a higher risk, and for a tube that cannot double.
_DOUBT_COST, _RISK_COST, _TIGHT_COST = 0.3, 0.05, 0.1


@dataclass(frozen=True, eq=False)
class Found:
    """A certificate and its score."""

    certificate: LinearCertificate
    score: float


@dataclass(frozen=True, eq=False)
class _Trial:
    """LQR weights, as powers of ten, and what came of them. A near miss has more `merit` than a wide one."""

    centre: Array
    exponents: Array
    found: Found | None
    merit: float


class BackupSearch:
    """Completes `draft`, whose backup is missing. With `held_out` residuals the tube is measured, and else proved."""

    def __init__(
        self, draft: LinearCertificate, motions: Array, held_out: HeldOut | None, planner: MakePlanner
    ) -> None:
        self._draft, self._motions, self._held_out, self._planner = draft, motions, held_out, planner
        model, signals = draft.model, draft.signals
        self._box = backup_box(signals, draft.request)
        self._rows = signals.output_limits(draft.request.safe_set)[0]
        self._rated = draft.request.action_rate is not None
        entries = (len(self._rows) + len(signals.inputs)) * model.filters.size
        self._horizon = int(np.clip(_TABLE_ENTRIES / entries, _LEAST_HORIZON, MAX_HORIZON))
        self._rays = int(np.clip(_EFFORT / len(model.mean) ** 2, 12, 128))
        self._usual = 0.0 if held_out is None else float(np.quantile(held_out.leverages, _USUAL_QUANTILE))
        self._large = len(model.mean) > _LARGE
        self._trials: list[_Trial] = []
        self._misses: list[Miss] = []
        self._least_gain, self._most_stretches = np.inf, 0

    def run(self) -> Found:
        """Return the best verified certificate.

        Raises:
            InfeasibleError: naming what stood in the way of the nearest miss.
        """
        draft, (p, m, _) = self._draft, self._draft.signals.counts
        on_inputs = np.arange(p + m) >= p
        for point in centres(draft.model, draft.signals, draft.request, self._box, draft.signal_names):
            for index, exponent in enumerate(_EXPONENTS):
                if self._large and index >= _FIRST_EXPONENTS and self._found():
                    break
                self._try(point, exponent * on_inputs)
                if draft.request.trial and self._trials[-1].found and (found := self._finish(self._trials[-1].found)):
                    return found
        if draft.request.trial and min((miss.load for miss in self._misses), default=np.inf) > _HOPELESS:
            raise self._refusal()
        # Refine the best: first the weight of all inputs, then of each signal alone.
        alone = list(np.eye(p + m)) if 2 < p + m <= _MOST_TUNED else []
        for step, directions in (
            (0.5, [on_inputs]),
            (1.0, alone),
            (1.0, alone * (not self._found())),
            (0.25, [on_inputs] * (not self._large)),
        ):
            for direction in directions:
                for sign in (1, -1):
                    if (best := max(self._trials, key=lambda trial: trial.merit)).merit > -np.inf:
                        self._try(best.centre, best.exponents + sign * step * direction)
        ranked = self._found()
        if ranked:
            ranked = sorted([*filter(None, self._mixtures()), *ranked], key=_score, reverse=True)
        best_two = [] if self._large else ranked[:2]
        reaches = [self._rate(_with(each.certificate, reach=reach)) for each in best_two for reach in _REACHES[1:]]
        for candidate in sorted([*filter(None, reaches), *ranked], key=_score, reverse=True):
            if (finished := self._finish(candidate)) is not None:
                return finished
        raise self._refusal()

    def _mixtures(self) -> Iterator[Found | None]:
        """Let the plan steer harder than the feedback about it, which then amplifies less noise."""
        best, p = max(self._trials, key=lambda trial: trial.merit), self._draft.signals.counts[0]
        on_inputs = np.arange(len(best.exponents)) >= p
        assert best.found is not None
        own = best.found.certificate
        rate = spectral_radius(self._loop(own.backup).A)
        gains = [
            self._regulator(best.centre, best.exponents - harder * on_inputs, rate**haste)
            for harder, haste in _STEERINGS[: 1 if self._large else None]
        ]
        steered = [best.found, *(self._rate(_with(own, steering=gain)) for gain in gains if gain is not None)]
        leader = max(steered, key=_score)
        assert leader is not None
        yield leader
        for gentler in () if self._large else _GENTLER:
            if feedback := self._try_gain(best.centre, best.exponents + gentler * on_inputs):
                yield self._rate(_with(feedback.certificate, steering=leader.certificate.backup.steering))

    def _regulator(self, centre: Array, exponents: Array, discount: float = 1.0) -> Array | None:
        draft = self._draft
        return regulator(draft.model, draft.signals, draft.request, self._box, centre, 10.0**exponents, discount)

    def _found(self) -> list[Found]:
        return sorted((trial.found for trial in self._trials if trial.found), key=_score, reverse=True)

    def _try(self, centre: Array, exponents: Array) -> None:
        if any(trial.centre is centre and (trial.exponents == exponents).all() for trial in self._trials):
            return
        known = len(self._misses)
        found = self._try_gain(centre, exponents)
        load = min((miss.load for miss in self._misses[known:]), default=np.inf)
        self._trials.append(_Trial(centre, exponents, found, _score(found) if found else -1e6 - round(load, 6)))

    def _try_gain(self, centre: Array, exponents: Array) -> Found | None:
        draft, model = self._draft, self._draft.model
        if draft.request.trial:
            draft.request.trial.spend(np.dot(_WORK, [1, len(model.mean) ** 2, len(model.mean) * model.samples]))
        gain = self._regulator(centre, exponents)
        if gain is None:
            return None
        loop = close_loop(model, gain, self._rows, rated=self._rated)
        fading = 1 - _FADING * (1 - spectral_radius(loop.A))
        gamma = estimate_loop_gain(loop, model.error, fading) if model.error else 0.0
        self._least_gain = min(self._least_gain, gamma)
        # A measured tube proves nothing about stability, but the log must vouch for it to one standard error.
        if gamma >= (_PROVABLE_GAIN if self._held_out is None else model.error):
            return None
        low, high = self._box
        backup = Backup(gain, gain, centre, low, high, _REACHES[0], self._horizon, fading, gamma, np.zeros((0, 0)))
        certificate = replace(draft, backup=backup)
        if self._held_out is None:
            return self._rate(certificate)
        tubes = measure_tubes(loop.A, loop.rows, self._held_out.residuals, self._horizon, self._usual)
        self._most_stretches = max(self._most_stretches, tubes[0].stretches)
        useful = [
            replace(certificate, measured=tube) for tube in tubes if tube.risk(draft.request.delta) <= HIGHEST_RISK
        ]
        return max(map(self._rate, useful), key=_score, default=None)

    def _rate(self, certificate: LinearCertificate, *, final: bool = False) -> Found | None:
        tube = build_tube(certificate)
        if (spare := spare_room(certificate, tube)).min() <= 0:
            self._misses.append(Miss(np.minimum(-tube.low, tube.high), *resting_margins(certificate, tube), tube.loop))
            return None
        try:
            planner = self._planner(certificate, tube, build_terminal_set(certificate, tube))
        except (InfeasibleError, np.linalg.LinAlgError):
            return None
        room, cost = measure_room(certificate, planner, self._motions, self._rays, final=final), 0.0
        if room.share == 0 and room.score < -1e2:
            return None
        if certificate.measured is not None:
            cost = _DOUBT_COST * max(certificate.backup.loop_gain - 1, 0.0) + _RISK_COST * np.log(certificate.risk)
            cost += _TIGHT_COST * max(1 - (spare / tube.noise[-1]).min(), 0.0)
            # A backup that supports the stated risk beats any that does not.
            cost += 1e3 * (certificate.request.risk_stated and certificate.risk > certificate.request.risk)
        return Found(replace(certificate, room=room.share), room.score - cost)

    def _finish(self, found: Found) -> Found | None:
        """Prove the loop gain, recheck, and measure the room more finely."""
        certificate, model = self._shortened(found), found.certificate.model
        if certificate.measured is None and model.error:
            backup = certificate.backup
            proof = prove_loop_gain(self._loop(backup), model.error, backup.fading, backup.loop_gain)
            if proof is None:
                return None
            certificate = _with(certificate, loop_gain=proof[0], witness=proof[1])
        try:
            verify_plan(certificate)
        except (ShieldError, np.linalg.LinAlgError):
            return None
        return self._rate(certificate, final=True)

    def _shortened(self, found: Found) -> LinearCertificate:
        """Cut the horizon to a few times what plans need, as it sets the size of the tables and a step's worst case."""
        certificate, horizon = found.certificate, _SHORTEST_HORIZON
        while _SPARE_HORIZON * horizon < certificate.backup.horizon and certificate.request.disturbance_rate is None:
            if _score(self._rate(_with(certificate, horizon=horizon))) >= found.score - 1e-4:
                return _with(certificate, horizon=_SPARE_HORIZON * horizon)
            horizon *= 2
        return certificate

    def _loop(self, backup: Backup) -> ClosedLoop:
        return close_loop(self._draft.model, backup.gain, self._rows, rated=self._rated)

    def _refusal(self) -> InfeasibleError:
        draft = self._draft
        if self._misses:
            return no_room(draft, min(self._misses, key=lambda miss: miss.load), measured=self._held_out is not None)
        if self._most_stretches and draft.request.delta ** (1 / self._most_stretches) < 1 - HIGHEST_RISK:
            return InfeasibleError(
                f"The log is too short: the plant is so slow that it holds only {self._most_stretches} independent "
                "stretches, too few for any promise.",
                "Log several times as long.",
            )
        return no_stable_backup(draft) if self._least_gain == np.inf else unsure_backup(draft)


def _with(certificate: LinearCertificate, **changes: object) -> LinearCertificate:
    return replace(certificate, backup=replace(certificate.backup, **changes))  # type: ignore[arg-type]


def _score(found: Found | None) -> float:
    """Round, so that last digits cannot pick another backup."""
    return -np.inf if found is None else round(found.score, 6)
