"""An alarm that may be watched at every step without raising its rate of false alarms."""

FALSE_ALARM_RATE = 1e-3
# The plant's rate of surprises after a change is guessed to be `risk` to one of these powers.
_POWERS = (0.8, 0.5, 0.2, 0.05)
# Half of the prior weight on when the change comes lies within this many steps.
_HALF_LIFE = 1e4


class Alarm:
    """Tests "each step surprises with probability at most `risk`" against a higher rate that starts at any time.

    The evidence is a mixture of likelihood ratios over the start and the rate. While the certificate holds it is at
    most a nonnegative supermartingale that starts at 1, so by Ville's inequality it ever reaches `1 / FALSE_ALARM_RATE`
    with probability at most `FALSE_ALARM_RATE`, however long the run.
    """

    def __init__(self, risk: float) -> None:
        rates = [risk**power for power in _POWERS]
        self._surprised = [rate / risk for rate in rates]
        self._quiet = [(1 - rate) / (1 - risk) for rate in rates]
        self._evidence = [0.0] * len(rates)
        self._steps = 0
        self._pending = 0
        self.fired = False

    def update(self, surprised: bool) -> None:
        """Count one certified step. Steps must come in an order that does not depend on their outcome."""
        if not surprised:
            self._pending += 1
        elif not self.fired:
            self._weigh()

    def _weigh(self) -> None:
        """Fold in the quiet steps since the last surprise, and one surprise.

        Each start is given the weight of the latest one, which is the smallest, so that their sum has a closed form.
        """
        quiet, self._pending = self._pending, 0
        self._steps += quiet + 1
        weight = _HALF_LIFE / ((self._steps + _HALF_LIFE - 1) * (self._steps + _HALF_LIFE))
        self._evidence = [
            (evidence * decay**quiet + weight * (1 - decay ** (quiet + 1)) / (1 - decay)) * jump if decay < 1 else 0.0
            for evidence, decay, jump in zip(self._evidence, self._quiet, self._surprised, strict=True)
        ]
        self.fired = sum(self._evidence) / len(self._evidence) >= 1 / FALSE_ALARM_RATE
