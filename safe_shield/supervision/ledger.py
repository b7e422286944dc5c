"""The one count of what happened. It holds raw readings against the stated limits, and knows no model and no shield."""

from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.rates import Tally
from safe_shield.runtime.codes import (
    CHANGED,
    COUNT,
    EXIT,
    FALLBACK,
    REJECTED,
    SURPRISE,
    UNCERTIFIED,
    UNJUDGED,
    VIOLATION,
    bits,
    union,
)
from safe_shield.supervision.constraints import Check, Constraints
from safe_shield.supervision.step import Step

_CODES = np.arange(COUNT)
# A plant that really jumped keeps this share of its excess for a step. Less is a violation that merely follows a code.
_STILL_OUT = 0.1


class Ledger:
    """Judges each step of `count` plants: it kept the limits, broke them, or is unjudged.

    An error code is unjudged. But a real plant may jump that far too, so such a reading is a violation if the plant was
    outside already, if the env ends its episode there, or if the next reading has moved and is still far outside.

    Attributes:
        constraints: the limits as last stated.
        glitches: the user's word that any reading which the shield rejects is the sensor's fault.
        promised: whether the shield's word counts. Without it, no step is counted as certified.
        runs: for each plant, the violations in a row so far. An unjudged step does not end a run.
        certifying: whether the latest step of any plant was certified.
        tallies: those that take each violating or unjudged step. The first is of this run alone.
    """

    def __init__(self, constraints: Constraints, count: int) -> None:
        self.constraints = constraints
        self.glitches = False
        self.promised = False
        self.runs = np.zeros(count, int)
        self.certifying = False
        self.tallies = [Tally()]
        self.counts = np.zeros((2, COUNT), int)  # By whether the step was promised, and by its code.
        self.recounted = 0  # Steps that were unjudged at first, and turned out to be violations.
        self.before: Array | None = None  # The last readings, where a joint limit needs them.
        self._outside = np.zeros(count, bool)
        # For a plant whose last reading was taken for an error code: its excess, its column, and the steps to recount.
        self._code_excess = np.zeros(count)
        self._code_column = np.zeros(count, int)
        self._doubted_steps = np.zeros(count, int)
        self._open = False  # Whether any plant is outside, or has such a reading.

    @property
    def steps(self) -> int:
        """The number of steps so far."""
        return self.tallies[0].steps

    @property
    def settled(self) -> bool:
        """Whether no earlier step bears on how the next is judged."""
        return not self._open

    def start(self, step: Step, rows: Array) -> Check:
        """Begin an episode for the plants that `rows` marks. A start is no step, and is not counted."""
        check = self.constraints.measure_start(step)
        self._outside[rows] = check.outside()[rows]
        self._code_excess[rows] = self._doubted_steps[rows] = 0
        if self._outside.any():
            self._open = True
            excess = np.fmax(check.excess, 0.0)
            if (far := rows & (excess > self.constraints.impossible(excess.shape[1])).any(axis=1)).any():
                self._outside[far] = False
                self._code_excess[far] = excess[far].max(axis=1)
                self._code_column[far] = excess[far].argmax(axis=1)
        if self.constraints.joint_set is not None:
            self.before = (
                check.readings if self.before is None else np.where(rows[:, None], check.readings, self.before)
            )
        return check

    def measure(self, step: Step, actions: Array) -> Check:
        """Hold a step against the limits."""
        return self.constraints.measure(step, self.before, actions)

    def record(self, step: Step, check: Check, codes: Array) -> None:
        """Add `VIOLATION` or `UNJUDGED` to the vector of codes, and count them."""
        adverse = 0
        if self._open or not check.clear or union(codes) & REJECTED:
            adverse = self._judge(step, check, codes)
        if self.constraints.joint_set is not None:
            self.before = np.where((codes & REJECTED > 0)[:, None], np.nan, check.readings)
        self._count(codes if step.rows is None else codes[step.rows], adverse)

    def record_run(self, readings: Array, actions: Array, codes: Array) -> None:
        """Do so for consecutive steps of a lone plant. There is one more reading than there are steps."""
        check = self.constraints.measure(Step(readings[1:]), readings[:-1], actions)
        if self.constraints.blind:
            self._count(codes | UNJUDGED, len(codes))
        elif check.clear:
            self._count(codes, 0)
            self.before = readings[-1:].copy()
        else:
            for row in range(len(codes)):
                step = Step(readings[row + 1 : row + 2])
                self.record(step, self.measure(step, actions[row : row + 1]), codes[row : row + 1])

    def totals(self) -> dict[str, Any]:
        """Return the counts of a report."""
        both = self.counts.sum(axis=0)

        def total(value: int, unless: int = 0) -> int:
            return int(both[(_CODES & value > 0) & (_CODES & unless == 0)].sum())

        return {
            "steps": self.steps,
            "violations": total(VIOLATION) + self.recounted,
            "unjudged_steps": total(UNJUDGED) - self.recounted,
            "interventions": total(CHANGED),
            "uncertified_steps": self.steps - int(self.counts[1, _CODES & UNCERTIFIED == 0].sum()),
            "exits": total(EXIT, unless=UNCERTIFIED),
            "surprises": total(SURPRISE, unless=UNCERTIFIED),
            "fallbacks": total(FALLBACK),
            "rejected_readings": total(REJECTED),
        }

    def _count(self, codes: Array, adverse: int) -> None:
        if len(codes) == 1:  # An index is several times as fast.
            self.counts[int(self.promised), code := codes.item()] += 1
            self.certifying = self.promised and not code & UNCERTIFIED
        elif len(codes):
            self.counts[int(self.promised)] += np.bincount(codes, minlength=COUNT)
            self.certifying = self.promised and not (codes[-len(self.runs) :] & UNCERTIFIED).all()
        for tally in self.tallies:
            tally.add(len(codes), adverse, int(self.runs.max()) if adverse else 0)

    def _judge(self, step: Step, check: Check, codes: Array) -> int:
        """Return how many steps are not known to have kept the limits."""
        taken = np.ones(len(codes), bool) if step.rows is None else step.rows
        rejected = codes & REJECTED > 0
        violated = check.outside() & taken
        if self._open or violated.any():
            violated &= ~self._error_codes(step, check, violated, rejected)
        unjudged = np.isnan(check.excess).any(axis=1) | rejected | (self._code_excess > 0)
        if check.saturated is not None:
            unjudged |= check.saturated
        unjudged = (unjudged | (not self.constraints.complete)) & taken & ~violated
        codes |= bits(violated, VIOLATION) | bits(unjudged, UNJUDGED)
        self._outside = violated | (self._outside & (unjudged | ~taken))
        self.runs = np.where(violated | (unjudged & (self.runs > 0)), self.runs + 1, self.runs * ~taken)
        self._open = bool(self._outside.any() or self.runs.any() or self._code_excess.any())
        return int(np.count_nonzero(violated | unjudged))

    def _error_codes(self, step: Step, check: Check, outside: Array, rejected: Array) -> Array:
        """Say which of the readings `outside` are error codes, and recount those that the plant has now borne out."""
        if not (columns := check.excess.shape[1]):
            return np.zeros(len(outside), bool)
        excess = np.fmax(check.excess, 0.0)
        impossible = self.constraints.impossible(columns)
        worst = excess.max(axis=1)
        column = excess.argmax(axis=1)
        bridged = rejected & self.glitches
        moved = (self._code_excess > 0) & (column == self._code_column) & (worst != self._code_excess) & ~bridged
        doubted = (excess > impossible).any(axis=1) | bridged | (rejected & ((excess > 0) @ np.isinf(impossible)))
        found = outside & doubted & ~self._outside & ~moved
        for real in (step.terminated, check.events):
            found &= True if real is None else ~real
        self.recounted += int(self._doubted_steps[outside & moved & (worst > _STILL_OUT * self._code_excess)].sum())
        # A reading that repeats exactly is the sensor's for sure.
        self._doubted_steps = (self._doubted_steps + 1) * (found & (worst != self._code_excess))
        self._code_excess = worst * found
        self._code_column = column
        return np.asarray(found)
