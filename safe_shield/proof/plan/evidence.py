"""How a measured risk moves with more evidence: up with the steps that a shield has run, and down with a longer log."""

from dataclasses import dataclass

from safe_shield.core.rates import rate_bound

# Advice aims at the first of these risks that is at most half of the present one.
_AIMS = (1e-2, 1e-3, 1e-4)
# A longer log more often shows its errors to last longer than shorter, which raises the risk.
_SPARE_ROWS = 1.1


@dataclass(frozen=True)
class Evidence:
    """Steps near a limit on which a running shield checked its margins, and those that passed them or lost the plan."""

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
        """Return the log's bound of Clopper and Pearson, or that of the log and the run together if it is higher.

        A run never lowers it, as one agent's steps say little about the next one's. The shares of `delta` for all
        numbers of surprises add up to `delta`, so it may be read at any time.
        """
        logged = rate_bound(self.misses, self.stretches, 1 - delta)
        if not run.surprises:
            return logged
        share = delta / ((run.surprises + 1) * (run.surprises + 2))
        return max(
            logged, rate_bound(self.misses + run.surprises, self.stretches + run.steps // self.length, 1 - share)
        )


def longer_log(risk: float, rows: int) -> tuple[float, int] | None:
    """Return a lower risk, and the rows that it needs in all. Margins follow the largest errors, so the misses stay
    few as a log grows, and the risk falls in proportion."""
    aim = next((aim for aim in _AIMS if aim <= risk / 2), None)
    return None if aim is None else (aim, int(float(f"{_SPARE_ROWS * rows * risk / aim:.2g}")))
