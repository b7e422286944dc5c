"""How a measured risk falls with more evidence: from the steps that a shield has run, or from a longer log."""

from dataclasses import dataclass

from safe_shield.models.plan.measured_errors import rate_bound

# Advice aims at the first of these risks that is at most half of the present one.
_AIMS = (1e-2, 1e-3, 1e-4)
# A longer log more often shows its errors to last longer than shorter, which raises the risk.
_SPARE_ROWS = 1.1


@dataclass(frozen=True)
class Evidence:
    """Certified steps on which a running shield checked its margins, and those of them that passed the margins."""

    steps: int = 0
    surprises: int = 0

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(self.steps + other.steps, self.surprises + other.surprises)


@dataclass(frozen=True)
class Measurement:
    """A log's `misses` among its independent `stretches`, each of `length` steps."""

    misses: int
    stretches: int
    length: int

    def risk(self, delta: float, run: Evidence) -> float:
        """Return the bound of Clopper and Pearson over the log and the run together.

        For a given number of surprises, it fails only if the next one comes unusually late. The shares of `delta` for
        all numbers add up to `delta`, so it may be read at any time.
        """
        logged, surprises = rate_bound(self.misses, self.stretches, 1 - delta), run.surprises
        share = delta / ((surprises + 1) * (surprises + 2))
        both = rate_bound(self.misses + surprises, self.stretches + run.steps // self.length, 1 - share)
        return both if surprises else min(both, logged)


def longer_log(risk: float, rows: int) -> tuple[float, int] | None:
    """Return a lower risk, and the rows that it needs in all. Margins follow the largest errors, so the misses stay
    few as a log grows, and the risk falls in proportion."""
    aim = next((aim for aim in _AIMS if aim <= risk / 2), None)
    return None if aim is None else (aim, int(float(f"{_SPARE_ROWS * rows * risk / aim:.2g}")))
