"""What would turn a refusal into a shield. Each remedy is tried before it is named."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from safe_shield.core.budget import Budget, OutOfWork
from safe_shield.core.errors import Refusal, ShieldError
from safe_shield.core.limits import USE_LIMITS
from safe_shield.core.polytope import Polytope
from safe_shield.core.progress import announce
from safe_shield.data.transitions import Transitions, join
from safe_shield.models.excitation import beyond_reach_of_inputs
from safe_shield.models.request import Request
from safe_shield.models.sources import Source, plant_names

Design = Callable[[Source, Request], object]
# All trials together get this much work. A trial's fits take this much for each row, times the signals squared.
_WORK, _FIT_WORK, _BASE_ROWS = 7000, 0.001, 5000
# A log is tried at these multiples of its length, up to so many rows.
_REPEATS, _MOST_REPEATED_ROWS = (3, 10), 16_000
# Repeating fewer rows than this repeats their accidents too, so it may fail where a longer log would work.
_SHORT_LOG = 1000
_WIDTHS = (1.5, 3.0, 6.0, 12.0)
_ERROR_DIVISORS = (2.0, 4.0, 10.0, 100.0)
_RISKS = (1e-5, 1e-4, 1e-3, 1e-2, 0.1)
# The next log will differ from this one, so a remedy must work with limits of this share of their width.
_SPARE = 0.7


def advised(refusal: Refusal, source: Source, request: Request, design: Design, plan: Design | None) -> Refusal:
    """Return the refusal with the remedies that worked.

    `design` repeats the user's own call. `plan` designs a plan shield, if the user ruled one out.
    """
    rows = len(source) if isinstance(source, Transitions) else 0
    announce(f"No shield: {refusal.cause} Looking for remedies.")
    trial, found = _Trial(source, request, design), list[str]()
    try:
        if unreachable := trial.without_unreachable_limits():
            return type(refusal)(*unreachable, findings=refusal.findings)
        if plan is not None and trial.works(design=plan):
            found.append('A plan shield works here: use method="plan" (--method plan).')
        # Each trial on a log takes a while, so there the first remedy must do.
        found.extend(itertools.islice(trial.remedies(), 1 if rows else None))
    except OutOfWork:
        untried = "Not every remedy was tried, as that is slow for so large a problem."
        found = found or [*refusal.remedies, untried, USE_LIMITS]
    if not found:
        found = [*refusal.remedies, "Neither a larger risk, wider limits nor more of this data helped when tried."]
        if 0 < rows < _SHORT_LOG:
            found.append(
                f"But {rows} samples are few. What could not be tried is a fresh log of about {3 * _SHORT_LOG:,} "
                "samples, in which each input varies on its own, across its range."
            )
        found.append(USE_LIMITS)
    return refusal.revised(remedies=found)


def _least(options: tuple[float, ...], works: Callable[[float], bool]) -> float | None:
    """Return the first option that works, by bisection, taking all later ones to work too."""
    low, high = -1, len(options) - 1
    if not options or not works(options[high]):
        return None
    while high - low > 1:
        middle = (low + high) // 2
        try:
            low, high = (low, middle) if works(options[middle]) else (middle, high)
        except OutOfWork:
            break
    return options[high]


class _Trial:
    """Repeats a design with one thing changed."""

    def __init__(self, source: Source, request: Request, design: Design) -> None:
        self._source, self._request, self._design = source, request, design
        self._states, self._actions = plant_names(source)
        self._budget = Budget(_WORK)

    def remedies(self) -> Iterator[str]:
        """Yield what works, the least intrusive first."""
        attempts = self._smaller_sensor_error, self._longer_log, self._larger_risk, self._wider_limits
        yield from filter(None, (attempt() for attempt in attempts))

    def without_unreachable_limits(self) -> tuple[str, str] | None:
        """Name limited states that no action bears on, if the design works without their limits."""
        if not isinstance(self._source, Transitions):
            return None
        safe_set, suspects = self._request.safe_set, beyond_reach_of_inputs(self._source)
        kept = ~safe_set.F[:, suspects].any(axis=1)
        if kept.all() or not kept.any() or not self.works(safe_set=Polytope(safe_set.F[kept], safe_set.g[kept])):
            return None
        names = ", ".join(np.array(self._states)[suspects & safe_set.F.any(axis=0)])
        return (
            f"No action bears on {names} as far as the log shows, so no shield keeps it within limits.",
            f"If it is a goal, a set point, a clock or a budget, give {names} no limits: the design works without "
            "them. Otherwise add an input that acts on it.",
        )

    def works(self, source: Source | None = None, design: Design | None = None, **changes: Any) -> bool:
        """Say whether a shield results."""
        source = self._source if source is None else source
        rows = len(source) if isinstance(source, Transitions) else 0
        self._budget.spend(_FIT_WORK * (len(self._states) + len(self._actions)) ** 2 * (rows + _BASE_ROWS))
        request = replace(self._request, trial=self._budget, **changes)
        if (sensors := request.sensors) is not None:
            request = replace(request, sensors=replace(sensors, stated=sensors.tighten(request.safe_set, -1.0)))
        with suppress(ShieldError):
            return (design or self._design)(source, request) is not None
        return False

    def _smaller_sensor_error(self) -> str | None:
        sensors = self._request.sensors
        if sensors is None or not sensors.error.any():
            return None

        def works_with(divisor: float) -> bool:
            smaller = replace(sensors, error=sensors.error / divisor)
            return self.works(sensors=smaller, safe_set=smaller.tighten(sensors.stated))

        if (divisor := _least(_ERROR_DIVISORS, works_with)) is None:
            return None
        bounds = ", ".join(f"{error:.3g}" for error in sensors.error / divisor)
        return f"Better sensors would help: a sensor_error of {bounds} leaves enough room."

    def _longer_log(self) -> str | None:
        data = self._source
        if not isinstance(data, Transitions) or data.noise is not None:
            return None
        repeats = tuple(count for count in _REPEATS if count * len(data) <= _MOST_REPEATED_ROWS)
        if (
            count := _least(repeats, lambda count: self.works(join([data] * int(count)), **self._with_spare(1.0, 1.0)))
        ) is None:
            return None
        samples = float(f"{2 * count * len(data):.2g}")
        return f"More data would help: about {samples:,.0f} samples like these, as tried by repeating this log."

    def _larger_risk(self) -> str | None:
        larger = tuple(risk for risk in _RISKS if risk > self._request.risk)
        if (risk := _least(larger, lambda risk: self.works(None, risk=risk, risk_stated=True))) is None:
            return None
        return f"A larger risk would help: {risk:g} is enough, per step."

    def _wider_limits(self) -> str | None:
        request = self._request
        choices = [("safe_set",)] + ([] if request.discrete else [("action_set",), ("safe_set", "action_set")])
        for linear in dict.fromkeys((request.linear, True)):
            for names in choices:
                if (width := _least(_WIDTHS, partial(self._works_wider, names, linear))) is not None:
                    what = " and the ".join({"safe_set": "states", "action_set": "actions"}[name] for name in names)
                    stated = ", together with linear=True (--linear) if the plant is so" * (linear != request.linear)
                    size = f"about {width:g} times as wide about their middle"
                    return f"Wider limits on the {what} would help: {size}{stated}."
        return None

    def _works_wider(self, names: tuple[str, ...], linear: bool, width: float) -> bool:
        states, actions = (width if name in names else 1.0 for name in ("safe_set", "action_set"))
        return self.works(None, linear=linear, **self._with_spare(states, actions))

    def _with_spare(self, states: float, actions: float) -> dict[str, Any]:
        """Return limits this many times as wide, less what the noise of another log may take."""
        request, spare = self._request, _SPARE if isinstance(self._source, Transitions) else 1.0
        action_set = request.action_set if request.discrete else _widened(request.action_set, actions * spare)
        return {"safe_set": _widened(request.safe_set, states * spare), "action_set": action_set}


def _widened(polytope: Polytope, width: float) -> Polytope:
    """Stretch a set about the middle of its bounds. A limit with no opposite stays where it is."""
    low, high = polytope.bounds()
    closed = np.isfinite(low) & np.isfinite(high)
    middle = (np.where(closed, low, 0.0) + np.where(closed, high, 0.0)) / 2
    stretched = ~polytope.F[:, ~closed].any(axis=1)
    return Polytope(polytope.F, polytope.g + stretched * (width - 1) * (polytope.g - polytope.F @ middle))
