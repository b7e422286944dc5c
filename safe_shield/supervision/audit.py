"""A certificate held against a log: do the errors keep within its margins, and which actions would it change?"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from safe_shield.core.arrays import Array
from safe_shield.core.errors import DataError
from safe_shield.core.progress import progress
from safe_shield.data.transitions import Transitions, check_units, same_period, with_arrays
from safe_shield.models.diagnostics import LEVEL
from safe_shield.runtime.codes import CHANGED, UNCERTIFIED
from safe_shield.runtime.engine import LogErrors
from safe_shield.runtime.shield import Shield
from safe_shield.supervision.core import Core
from safe_shield.supervision.stage import Options
from safe_shield.supervision.step import Step

_LISTED = 5
# With so many independent samples, a shield that misses one in seven is caught 99 times in 100.
_LEAST_STRETCHES = 30
# A log bears a shield out only if it certifies this share of the steps, and states a risk of at most the second.
_LEAST_CERTIFIED, _UNTESTABLE_RISK = 0.1, 0.1


@dataclass(frozen=True, eq=False)
class Audit:
    """How a log compares with a shield. `actions` are those that it would have applied, and `codes` what it did."""

    errors: LogErrors
    actions: Array
    codes: Array
    violations: int
    risk: float
    alarm: bool

    @property
    def exceeded(self) -> Array:
        """Which rows end past the margins."""
        return self.errors.exceeded

    @property
    def changed(self) -> Array:
        """Which logged actions the shield would have changed."""
        return self.codes & CHANGED > 0

    @property
    def verdict(self) -> str:
        """Say "consistent", "contradicted", or "inconclusive" if the log is too little evidence for either."""
        hits = -(-int((self.exceeded & self.errors.covered).sum()) // self.errors.stretch_length)
        if self.alarm or (hits and special.bdtrc(hits - 1, self._stretches, self.risk) < LEVEL):
            return "contradicted"
        return "inconclusive" if self._shortage() else "consistent"

    @property
    def _stretches(self) -> int:
        """Overlapping samples count as the few independent ones that they are."""
        return -(-int(self.errors.covered.sum()) // self.errors.stretch_length)

    def _shortage(self) -> str:
        """Say why the log cannot bear the shield out, or nothing if it can."""
        if not self.errors.covered.any():
            return "No sample lies where the certificate speaks. Check the columns and their units."
        if (self.codes & UNCERTIFIED == 0).mean() < _LEAST_CERTIFIED:
            return "In a replay, the shield certifies hardly any step. Check a log that keeps within its limits."
        if self._stretches < _LEAST_STRETCHES:
            needed = _LEAST_STRETCHES * self.errors.stretch_length
            return f"A verdict needs {needed:,} covered samples. Check a longer log."
        if self.risk > _UNTESTABLE_RISK:
            return "The stated risk is so high that hardly any log would contradict it. Learn from a longer log."
        return ""

    def figures(self) -> dict[str, int | str]:
        """Return the verdict and the counts behind it."""
        return {
            "verdict": self.verdict,
            "samples": len(self.codes),
            "covered": int(self.errors.covered.sum()),
            "exceeded": int((self.exceeded & self.errors.covered).sum()),
            "exceeded_anywhere": int(self.exceeded.sum()),
            "violations": self.violations,
            "changed": int(self.changed.sum()),
            "unchanged": int((~self.changed).sum()),
            "uncertified": int((self.codes & UNCERTIFIED > 0).sum()),
        }

    def changed_runs(self) -> list[tuple[int, int]]:
        """Return the first and last sample, from 0, of each run of changed actions."""
        edges = np.flatnonzero(np.diff(self.changed, prepend=False, append=False))
        return list(zip(edges[::2].tolist(), (edges[1::2] - 1).tolist(), strict=True))

    def __str__(self) -> str:
        figures, runs = self.figures(), self.changed_runs()
        if self.verdict == "inconclusive" and not self.errors.covered.any():
            return f"Inconclusive. {self._shortage()}"
        rate = (self.exceeded & self.errors.covered).sum() / max(self.errors.covered.sum(), 1)
        advice = " Learn the shield again from data like this." if self.verdict == "contradicted" else ""
        advice = " In a replay, the alarm fires." * self.alarm + (advice or f" {self._shortage()}".rstrip())
        places = ", ".join(str(first) if first == last else f"{first} to {last}" for first, last in runs[:_LISTED])
        places = places and f", at samples {places}{', ...' * (len(runs) > _LISTED)}"
        return (
            f"{self.verdict.capitalize()}: {figures['exceeded']:,} of {figures['covered']:,} covered samples "
            f"({rate:.3%}) exceed the margins, where the stated risk is {self.risk:.3g}. Of all "
            f"{figures['samples']:,} samples, {figures['exceeded_anywhere']:,} exceed them and {self.violations:,} "
            f"end outside the safe set.{advice} The shield would have changed {figures['changed']:,} of the logged "
            f"actions ({self.changed.mean():.1%}){places}."
        )


def audit(shield: Shield, data: Transitions) -> Audit:
    """Compare a log with the shield's predictions, and replay it beside the shield."""
    certificate = shield.certificate
    if certificate.grade == "tracked":
        raise DataError(
            "A critic has no margins to hold a log against.", "Run it in a wrapper, and read risk_report()."
        )
    found = data.states.shape[1], data.actions.shape[1], len(data.disturbance_names)
    wanted = shield.safe_set.dim, shield.action_set.dim, len(certificate.disturbance_names)
    if found != wanted:
        raise DataError(
            f"The log has {found[0]} states and {found[1]} actions; the shield has {wanted[0]} and {wanted[1]}. "
            f"Their disturbances number {found[2]} and {wanted[2]}. Pick the columns with --states, --actions and "
            "--disturbances."
        )
    check_units(certificate.state_names, data.state_names)
    check_units(certificate.action_names + certificate.disturbance_names, data.action_names + data.disturbance_names)
    if data.period and certificate.period and not same_period(data.period, certificate.period):
        raise DataError(
            f"The log is sampled every {data.period:.4g}, and the shield was learned for a period of "
            f"{certificate.period:.4g}. A shield holds only at its own period: resample the log, or learn from it."
        )
    unwrap = certificate.request.unwrap
    data = with_arrays(data, states=unwrap(data.states), next_states=unwrap(data.next_states))
    violations = int((~certificate.request.stated_limits.contains(data.next_states)).sum())
    errors, (actions, codes, calm) = shield.engine.log_errors(data), _replay(shield, data)
    # A doubtful shield certifies nothing, nor does any after its alarm, but the log can still contradict them.
    speaks = (codes & UNCERTIFIED == 0) | (np.arange(len(data)) >= calm) | (certificate.grade == "doubtful")
    errors = replace(errors, covered=errors.covered & speaks)
    return Audit(errors, actions, codes, violations, certificate.risk, calm < len(data))


def _replay(shield: Shield, data: Transitions) -> tuple[Array, Array, int]:
    """Propose each logged action to a loop, while the plant goes on as it did in the log.

    Returns the loop's actions and codes, and the number of rows before the plant contradicts the shield. The shield is
    not in charge of this plant, so long runs of violations or of uncertified steps say nothing against it.
    """
    now = data.states if data.disturbances is None else np.hstack([data.states, data.disturbances])
    out = np.empty(data.actions.shape)
    codes = np.zeros(len(data), np.uint8)
    calm = 0
    core = Core.of(Shield(shield.certificate), Options(memory=0))  # A copy, whose usage is not the user's shield's.
    alarm: Any = core.stage.alarm
    for row in progress(range(len(data)), "replaying", "row"):
        step = Step(np.array(now[row : row + 1], order="C"))
        if data.starts[row]:
            core.start(step)
        else:
            core.overrule(data.actions[row - 1 : row])
            core.observe(step)
        alarm.fired = alarm.surprises.rejected
        alarm.barred[:] = False
        out[row] = core.act(np.array(data.actions[row : row + 1], order="C"), np.float64)
        codes[row] = core.codes.item() | core.withheld
        calm += not alarm.fired
    return out, codes, calm
