"""An alarm that may be watched at every step without raising its rate of false alarms."""

from safe_shield.runtime.alarm_rates import FALSE_ALARM_RATE, HALF_LIFE, likelihood_ratios


class Alarm:
    """Tests "each step surprises with probability at most `risk`" against a higher rate that starts at any time.

    The evidence is a mixture of likelihood ratios over the start and the rate. While the certificate holds it is at
    most a nonnegative supermartingale that starts at 1, so by Ville's inequality it ever reaches `1 / FALSE_ALARM_RATE`
    with probability at most `FALSE_ALARM_RATE`, however long the run.
    """

    def __init__(self, risk: float) -> None:
        self._surprised, self._quiet = zip(*likelihood_ratios(risk), strict=True)
        self._evidence = [0.0] * len(self._quiet)
        self._steps = 0
        self._pending = 0
        self.fired = False

    def update(self, surprised: bool) -> None:
        """Count one certified step. Steps must come in an order that does not depend on their outcome."""
        if not surprised:
            self._pending += 1
        elif not self.fired:
            self._weigh()

    def add_quiet(self, steps: int) -> None:
        """Count certified steps with no surprise."""
        self._pending += steps

    def _weigh(self) -> None:
        """Fold in the quiet steps since the last surprise, and one surprise.

        Each start is given the weight of the latest one, which is the smallest, so that their sum has a closed form.
        """
        quiet, self._pending = self._pending, 0
        self._steps += quiet + 1
        weight = HALF_LIFE / ((self._steps + HALF_LIFE - 1) * (self._steps + HALF_LIFE))
        self._evidence = [
            (evidence * decay**quiet + weight * (1 - decay ** (quiet + 1)) / (1 - decay)) * jump if decay < 1 else 0.0
            for evidence, decay, jump in zip(self._evidence, self._quiet, self._surprised, strict=True)
        ]
        self.fired = sum(self._evidence) / len(self._evidence) >= 1 / FALSE_ALARM_RATE
