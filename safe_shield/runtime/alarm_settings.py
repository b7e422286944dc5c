"""The constants of the alarm, which `supervision/alarm.py` and `export/alarm.h` share."""

# The chance that either of its two tests of the risk ever fails a sound shield. Together that is 0.001.
FALSE_ALARM_RATE = 5e-4
# A violation needs a surprise toward the limit, so violations are tested against this share of the risk.
VIOLATING_SHARE = 0.5
# Half of the prior weight on when the plant changes lies within this many steps.
HALF_LIFE = 1e4
# The plant's rate of surprises after a change is guessed to be `risk` to one of these powers, or about twice `risk`.
_POWERS = (0.8, 0.5, 0.2, 0.05)
# A higher risk says nothing, and would leave no higher rate to test against.
_HIGHEST_RISK = 0.5

# So many violations in a row fire any alarm. A plant that starts outside its limits has that long to get in.
LONGEST_VIOLATION = 90
# Once a step of the episode was certified, the first figure does it if the risk is at most the last, and else the
# second: a measured risk allows a rare violation, and the plant needs some steps to return from it.
_PROVED_VIOLATION, _MEASURED_VIOLATION, _LOW_RISK = 3, 20, 1e-5
# So many uncertified steps in a row fire it, besides those in which the shield's memory settles.
LONGEST_UNCERTIFIED = 100
# So many readings in a row that are missing or rejected fire it. The model bridges a shorter gap.
LONGEST_GAP = 25
# With no promise, it fires once the violations are so many ahead of this multiple of the ceiling. Learning costs up to
# a few violations in 100 steps for a while, at a ceiling of 0.001.
EXCESS_VIOLATIONS, _CEILING_MULTIPLE = 200, 30


def likelihood_ratios(risk: float) -> list[tuple[float, float]]:
    """Return, for each guessed rate, how much more likely it makes a surprise than `risk` does, and a quiet step."""
    risk = min(risk, _HIGHEST_RISK)
    rates = [*(risk**power for power in _POWERS), risk * (2 - risk)]
    return [(rate / risk, (1 - rate) / (1 - risk)) for rate in rates]


def longest_promised_violation(risk: float) -> int:
    """Return how many violations in a row contradict this risk."""
    return _PROVED_VIOLATION if risk <= _LOW_RISK else _MEASURED_VIOLATION


def tolerated_rate(ceiling: float) -> float:
    """Return the rate of violations that a shield with no promise may keep up. It stays well below 1."""
    return min(_CEILING_MULTIPLE * ceiling, (1 + ceiling) / 2)
