"""The constants of the alarm, which `supervision/alarm.py` and `export/step.h` share."""

FALSE_ALARM_RATE = 1e-3
# Half of the prior weight on when the plant changes lies within this many steps.
HALF_LIFE = 1e4
# The plant's rate of surprises after a change is guessed to be `risk` to one of these powers.
_POWERS = (0.8, 0.5, 0.2, 0.05)
# A higher risk says nothing, and would leave no higher rate to test against.
_HIGHEST_RISK = 0.5


def likelihood_ratios(risk: float) -> list[tuple[float, float]]:
    """Return, for each guessed rate, how much more likely it makes a surprise than `risk` does, and a quiet step."""
    risk = min(risk, _HIGHEST_RISK)
    return [(risk**power / risk, (1 - risk**power) / (1 - risk)) for power in _POWERS]
