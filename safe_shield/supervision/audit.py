"""A certificate held against a log: do the errors keep within its margins, and which actions would it change?"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from safe_shield.core.arrays import Array
from safe_shield.core.errors import DataError
from safe_shield.data.transitions import Transitions, check_units, same_period, with_arrays
from safe_shield.models.diagnostics import LEVEL
from safe_shield.runtime.codes import CHANGED, UNCERTIFIED
from safe_shield.runtime.engine import LogErrors
from safe_shield.runtime.shield import Shield

_LISTED = 5


@dataclass(frozen=True, eq=False)
class Audit:
    """How a log compares with a shield. `actions` are those that it would have applied, and `codes` what it did."""

    errors: LogErrors
    actions: Array
    codes: Array
    violations: int
    risk: float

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
        """Say "consistent", "contradicted", or "inconclusive" if no row is covered."""
        covered, length = self.errors.covered, self.errors.stretch_length
        if not covered.any():
            return "inconclusive"
        # Overlapping stretches count as the few that they are.
        hits, tries = (-(-int(each.sum()) // length) for each in (self.exceeded & covered, covered))
        return "contradicted" if special.bdtrc(hits - 1, tries, self.risk) < LEVEL else "consistent"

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
        if self.verdict == "inconclusive":
            return "Inconclusive: no sample lies where the certificate speaks. Check the columns and their units."
        rate = (self.exceeded & self.errors.covered).sum() / self.errors.covered.sum()
        advice = " Learn the shield again from data like this." if self.verdict == "contradicted" else ""
        places = ", ".join(str(first) if first == last else f"{first} to {last}" for first, last in runs[:_LISTED])
        places = places and f", at samples {places}{', ...' * (len(runs) > _LISTED)}"
        return (
            f"{self.verdict.capitalize()}: {figures['exceeded']:,} of {figures['covered']:,} covered samples "
            f"({rate:.3%}) exceed the margins, where the certified risk is {self.risk:.3g}. Of all "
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
    actions, codes = _replay(shield, data)
    codes[~certificate.request.sees(data.states) | (certificate.grade == "doubtful")] |= UNCERTIFIED
    return Audit(shield.engine.log_errors(data), actions, codes, violations, certificate.risk)


def _replay(shield: Shield, data: Transitions) -> tuple[Array, Array]:
    """Propose each logged action, while the plant goes on as it did in the log."""
    now = data.states if data.disturbances is None else np.hstack([data.states, data.disturbances])
    now, proposals = np.ascontiguousarray(now), np.ascontiguousarray(data.actions)
    out, codes = np.empty(proposals.shape), np.zeros((len(data), 1), np.uint8)
    if not shield.certificate.has_memory:
        shield.engine.apply(now, proposals, out, codes, "blend")
        return out, codes[:, 0]
    guard, ignored = shield.engine.guard(1), np.zeros((1, 1), np.uint8)
    for row, starts in enumerate(data.starts):
        if starts:
            guard.start(now[row : row + 1].copy(), slice(None))
        else:
            guard.observe(proposals[row - 1 : row], now[row : row + 1].copy(), ignored)
        guard.act(proposals[row : row + 1], out[row : row + 1], codes[row : row + 1], "blend")
    return out, codes[:, 0]
