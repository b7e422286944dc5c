"""The alarm, which fires when a shield has lost the plant. `runtime/export/alarm.h` does the same."""

import math

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.limits import MOST_COUNTED_ENVS
from safe_shield.runtime import alarm_settings as settings
from safe_shield.runtime.alarm_settings import FALSE_ALARM_RATE, HALF_LIFE, likelihood_ratios
from safe_shield.runtime.codes import CHANGED, FALLBACK, REJECTED, SURPRISE, UNCERTIFIED, VIOLATION, union

# Evidence is cut off at this logarithm, far past the threshold, so that it cannot overflow.
_MOST_LOG_EVIDENCE = 100.0


class RiskTest:
    """Tests "each step surprises with probability at most `risk`" against a higher rate that starts at any time.

    The evidence is a mixture of likelihood ratios over the start and the rate. While the certificate holds it is at
    most a nonnegative supermartingale that starts at 1, so by Ville's inequality it ever reaches `1 / FALSE_ALARM_RATE`
    with probability at most `FALSE_ALARM_RATE`, however long the run and however often it is read.

    Attributes:
        quiet: the steps since the last surprise, which are not yet in the evidence.
    """

    def __init__(self, risk: float) -> None:
        self._ratios = likelihood_ratios(risk)
        self.evidence = [0.0] * len(self._ratios)
        self.steps = 0
        self.quiet = 0
        self.rejected = False

    def add(self, steps: int, surprises: int = 0) -> None:
        """Count steps that were taken side by side.

        Each start is given the weight of the latest one, which is the smallest, so that their sum has a closed form.
        """
        if not surprises:
            self.quiet += steps
            return
        self.steps += self.quiet + steps
        weight = HALF_LIFE / ((self.steps + HALF_LIFE - 1) * (self.steps + HALF_LIFE))
        for index, (jump, decay) in enumerate(self._ratios):
            if decay < 1:
                starts = decay * (1 - decay**self.quiet) / (1 - decay) + steps
                gain = min(surprises * math.log(jump) + (steps - surprises) * math.log(decay), _MOST_LOG_EVIDENCE)
                self.evidence[index] = (self.evidence[index] * decay**self.quiet + weight * starts) * math.exp(gain)
        self.quiet = 0
        self.rejected |= sum(self.evidence) / len(self.evidence) >= 1 / FALSE_ALARM_RATE


class Alarm:
    """What fires it for any shield: a long run of violations, or of readings that are missing or rejected.

    Attributes:
        cause: why it has fired, or nothing.
        barred: the plants whose proposals no longer pass in this episode.
    """

    def __init__(self, count: int) -> None:
        self._count = count
        self.clear()

    def clear(self) -> None:
        """Forget all that it has heard."""
        self.fired = False
        self.cause = ""
        self.barred = np.zeros(self._count, bool)
        self._gaps = np.zeros(self._count, int)
        self._has_gaps = False

    def fire(self, cause: str) -> None:
        """Fire, unless it has already."""
        self.fired = True
        self.cause = self.cause or cause

    def restart(self, rows: Array) -> None:
        """Note that these plants begin an episode, or have new limits to reach."""
        self.barred &= ~rows

    def hear_quiet(self, steps: int) -> None:
        """Take steps of a lone plant that were as they should be."""
        self._gaps[:] = 0

    def hear(
        self, codes: Array, taken: Array | None, runs: Array, missing: Array | None, excused: Array | None
    ) -> None:
        """Take a step as the ledger has judged it.

        Args:
            taken: the plants that took it, or None for all.
            runs: their violations in a row.
            missing: those whose reading has a missing value.
            excused: those that got an action of the user's choice, and not the shield's.
        """
        found = union(codes)
        if self.fired:
            return
        if self._has_gaps or missing is not None or found & REJECTED:
            unread = (codes & REJECTED > 0) | (False if missing is None else missing & (codes & UNCERTIFIED > 0))
            self._gaps = _longer(self._gaps, unread, taken)
            self._has_gaps = bool(self._gaps.any())
            if self._gaps.max() >= settings.LONGEST_GAP:
                self.fire(f"{settings.LONGEST_GAP} readings in a row were missing, error codes or frozen")
        if found & VIOLATION and runs[codes & VIOLATION > 0].max() >= settings.LONGEST_VIOLATION:
            self.fire(f"the plant has been outside its limits for {settings.LONGEST_VIOLATION} steps")


class PromiseAlarm(Alarm):
    """For a shield with a model. It also fires on more surprises or violations than its `risk` explains, and on a long
    run of uncertified steps. A violation after that shows that the model cannot keep the limits, and bars the agent."""

    def __init__(self, count: int, risk: float, settling: int) -> None:
        self._risk = risk
        self._settling = settling
        super().__init__(count)

    def clear(self) -> None:
        super().clear()
        self.surprises = RiskTest(self._risk)
        self._violations = RiskTest(settings.VIOLATING_SHARE * self._risk)
        self._promised = np.zeros(self._count, bool)  # Whether a step of this episode was certified.
        self._uncertified = np.zeros(self._count, int)
        self._at_ease = False  # Whether every plant's last step was certified.

    def restart(self, rows: Array) -> None:
        super().restart(rows)
        self._promised &= ~rows
        self._at_ease = False

    def hear_quiet(self, steps: int) -> None:
        super().hear_quiet(steps)
        self.surprises.add(steps)
        self._violations.add(steps)
        self._promised[:] = True
        self._uncertified[:] = 0

    def hear(
        self, codes: Array, taken: Array | None, runs: Array, missing: Array | None, excused: Array | None
    ) -> None:
        if self._at_ease and taken is None and not self._has_gaps and not union(codes) & ~(CHANGED | FALLBACK):
            self.surprises.add(len(codes))
            self._violations.add(len(codes))
            return
        violated = codes & VIOLATION > 0
        super().hear(codes, taken, runs, missing, excused)
        if not self.fired:
            self._hear_outcomes(codes, violated, taken, runs, np.zeros_like(violated) if excused is None else excused)
        if self.fired:
            self.barred |= violated

    def _hear_outcomes(self, codes: Array, violated: Array, taken: Array | None, runs: Array, excused: Array) -> None:
        certified = (codes & UNCERTIFIED == 0) & (True if taken is None else taken)
        self._promised = (self._promised | certified) & ~excused
        self._uncertified = _longer(self._uncertified, ~certified & ~excused, taken)
        self._at_ease = bool(certified.all())
        broken = violated & self._promised
        self.surprises.add(int(np.count_nonzero(certified)), int(np.count_nonzero(certified & (codes & SURPRISE > 0))))
        if self.surprises.rejected:
            self.fire(f"the plant passes its margins far more often than a risk of {self._risk:.3g} allows")
        began = broken & (runs == 1)  # A run of violations has one cause, and counts once.
        self._violations.add(int(np.count_nonzero(certified | began)), int(np.count_nonzero(began)))
        if self._violations.rejected:
            self.fire(f"the plant breaks its limits more often than a risk of {self._risk:.3g} explains")
        if runs[broken].max(initial=0) >= settings.longest_promised_violation(self._risk):
            self.fire(f"the plant has been outside its limits for longer than a risk of {self._risk:.3g} explains")
        if (self._uncertified >= settings.LONGEST_UNCERTIFIED + self._settling * ~self._promised).any():
            self.fire(f"none of the last {self._uncertified.max():,} steps could be certified")


class CeilingAlarm(Alarm):
    """For a shield that promises nothing. It also fires on lasting violations far above the `ceiling` on their rate."""

    def __init__(self, count: int, ceiling: float) -> None:
        self._ceiling = ceiling
        self._tolerated = settings.tolerated_rate(ceiling)
        super().__init__(count)

    def clear(self) -> None:
        super().clear()
        self._excess = 0.0

    def hear(
        self, codes: Array, taken: Array | None, runs: Array, missing: Array | None, excused: Array | None
    ) -> None:
        super().hear(codes, taken, runs, missing, excused)
        if self._excess or union(codes) & VIOLATION:
            rate = np.count_nonzero(codes & VIOLATION) / len(codes)
            self._excess = max(self._excess + min(len(codes), MOST_COUNTED_ENVS) * (rate - self._tolerated), 0.0)
            if self._excess >= settings.EXCESS_VIOLATIONS:
                self.fire(f"violations go on at a rate far above the ceiling of {self._ceiling:g}")


def _longer(runs: Array, goes_on: Array, taken: Array | None) -> Array:
    """Return the lengths of runs after one more step."""
    after = (runs + 1) * goes_on
    return np.asarray(after if taken is None else np.where(taken, after, runs))
