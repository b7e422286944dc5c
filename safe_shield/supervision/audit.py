"""A certificate held against a log that it was not learned from."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from safe_shield.core.arrays import Array
from safe_shield.core.errors import DataError
from safe_shield.core.limits import RANK_TOLERANCE
from safe_shield.data.transitions import Transitions
from safe_shield.models.diagnostics import LEVEL
from safe_shield.models.regression import residuals
from safe_shield.runtime.codes import EXCEEDED, VIOLATION
from safe_shield.runtime.shield import Shield

_CHUNK = 2000


@dataclass(frozen=True, eq=False)
class Audit:
    """How a log compares with a shield's margins. `residuals` and `margins` are per output, in the user's units.

    Only the `covered` rows, those within the limits and the data region, count toward the verdict.
    """

    residuals: Array
    margins: Array
    covered: Array
    exceeded: Array
    violations: int
    risk: float

    @property
    def verdict(self) -> str:
        """Say "consistent", "contradicted", or "inconclusive" if no row is covered."""
        if not self.covered.any():
            return "inconclusive"
        chance = special.bdtrc(int((self.exceeded & self.covered).sum()) - 1, int(self.covered.sum()), self.risk)
        return "contradicted" if chance < LEVEL else "consistent"

    def figures(self) -> dict[str, int | str]:
        """Return the verdict and the counts behind it."""
        return {
            "verdict": self.verdict,
            "samples": len(self.covered),
            "covered": int(self.covered.sum()),
            "exceeded": int((self.exceeded & self.covered).sum()),
            "exceeded_anywhere": int(self.exceeded.sum()),
            "violations": self.violations,
        }

    def __str__(self) -> str:
        figures = self.figures()
        if self.verdict == "inconclusive":
            return "Inconclusive: no sample lies where the certificate speaks. Check the columns and their units."
        rate = (self.exceeded & self.covered).sum() / self.covered.sum()
        advice = " Learn the shield again from data like this." if self.verdict == "contradicted" else ""
        return (
            f"{self.verdict.capitalize()}: {figures['exceeded']:,} of {figures['covered']:,} covered samples "
            f"({rate:.3%}) exceed the margins, where the certified risk is {self.risk:.3g}. Of all "
            f"{figures['samples']:,} samples, {figures['exceeded_anywhere']:,} exceed them and {self.violations:,} "
            f"end outside the safe set.{advice}"
        )


def audit(shield: Shield, data: Transitions) -> Audit:
    """Compare each transition with the shield's prediction."""
    certificate, outputs = shield.certificate, shield.safe_set.dim
    shape = data.states.shape[1], data.actions.shape[1]
    if shape != (outputs, shield.action_set.dim):
        raise DataError(
            f"The log has {shape[0]} states and {shape[1]} actions; the shield has {outputs} and "
            f"{shield.action_set.dim}. Pick the columns with --states and --actions."
        )
    data, frame, fit, limits = (
        certificate.stacking.stack(data),
        certificate.frame,
        certificate.fit,
        certificate.limits(),
    )
    codes = np.zeros((len(data), 1), np.uint8)
    for start in range(0, len(data), _CHUNK):
        rows = slice(start, start + _CHUNK)
        arrays = (np.ascontiguousarray(array[rows]) for array in (data.states, data.actions, data.next_states))
        if shield.engine.filter.watch(*arrays, codes[rows]) < 0:
            raise TypeError("the kernel refused the log's arrays")
    points = frame.points(data.states, data.actions) - certificate.point
    covered = (points @ limits.rows.T <= limits.bounds + RANK_TOLERANCE).all(axis=1)
    covered &= (np.abs(points @ fit.held.T) <= 10 * RANK_TOLERANCE).all(axis=1)
    scale, axes = frame.scale[:outputs], np.eye(frame.n)[:outputs]
    return Audit(
        residuals=(residuals(fit, frame, data) - certificate.uncertainty.centre)[:, :outputs] * scale,
        margins=certificate.disturbance(len(certificate.facets)).margins(axes) * scale,
        covered=covered,
        exceeded=codes[:, 0] & EXCEEDED > 0,
        violations=int((codes & VIOLATION > 0).sum()),
        risk=certificate.risk,
    )
