"""Stands between the sensors and a guard, which believes every reading. `export/screen.h` does the same.

See "Faulty readings" in docs/alarm.md. An error code is treated as missing. Any other reading is taken, but a
surprising one also starts a *forecast*: a second copy of the plant's memory, which goes on by the model alone. After a
jump, an action must be safe for both. It takes the reading's place if the readings come back to it, or freeze.
"""

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.runtime.codes import CHANGED, EXCEEDED, REJECTED, UNCERTIFIED, bits, union
from safe_shield.runtime.engine import Engine
from safe_shield.runtime.fail_safe import matches
from safe_shield.runtime.guard import Guard
from safe_shield.runtime.misses import IMPOSSIBLE, LOST, SIZE

# A forecast lasts so many steps past the last surprise, and stated glitches are bridged for as long. That covers a
# short burst, and is brief after a real jolt.
PATIENCE = 6
# Looking for a frozen sensor at every step would slow a loop, so it is done only this often.
FREEZE_CHECK = 6
# With no alarm, a reading that repeats must lie so many gates from its forecast, as a coarse sensor repeats too.
FROZEN_GATES = 5


def modelled_signals(engine: Engine) -> Array:
    """Say which entries of a measurement the model predicts, so that it can tell when they should have moved."""
    width = engine.limits.dim + len(engine.certificate.disturbance_names)
    return np.isin(np.arange(width), getattr(engine.certificate, "modelled", ()))


class Screen:
    """Call `start`, `act` and `observe` as those of its `guard`.

    Attributes:
        alarmed: whether the alarm has fired. A forecast then lasts for as long as the shield can keep it safe.
        busy: whether any plant has a forecast or a bridged glitch.
        readings: the last of each plant, as they came.
    """

    def __init__(self, engine: Engine, guard: Guard) -> None:
        count = len(guard.memory)
        sensors = engine.certificate.request.sensors
        self.guard = guard
        self.alarmed = False
        self.busy = False
        self._modelled = modelled_signals(engine)
        self._glitches = sensors is not None and sensors.glitches
        # Friction or a stop holds a real signal still against its model. So unless the model is proved, a signal that
        # has once rested and then moved on is no longer taken for frozen, until there is an alarm.
        self._proved = engine.certificate.grade == "proved"
        self._restless = self._modelled.copy()
        self._forecasts = np.zeros_like(guard.memory)
        self._has_forecast = np.zeros(count, bool)
        self._steps_left = np.zeros(count, int)
        self._jumped = np.zeros(count, bool)  # Whether the last reading began the forecast with a jump.
        self._had_jump = np.zeros(count, bool)  # Whether any reading has jumped since.
        self._confirmed = np.zeros(count, bool)  # Whether the last reading was near its prediction.
        self._trusted = np.zeros(count, bool)  # Whether the forecast began from such a reading.
        self._disagrees = np.zeros(count, bool)  # Whether, after an alarm, the last reading was far from it.
        self._overridden = np.zeros(count, bool)  # Whether its backup then acts in place of the agent.
        self._range = np.array([engine.low, engine.high])
        self._bridged = np.zeros(count, int)
        self._frozen = np.zeros(count, bool)
        self.readings = np.full((count, len(self._modelled)), np.nan)
        self._unchanged = np.zeros(self.readings.shape, bool)  # Since the forecast began.
        self._checked = self.readings.copy()
        self._repeated = self._unchanged.copy()  # Between the last two checks.
        self._repeats = False
        self._all_confirmed = False
        self._until_check = FREEZE_CHECK

    def start(self, measurements: Array, rows: Array, previous: Array | None = None) -> Array:
        """Begin an episode for the plants that `rows` marks, and say whether the promise holds from there."""
        self.readings = self.readings.copy()
        self.readings[rows] = measurements
        self._has_forecast[rows] = self._frozen[rows] = self._unchanged[rows] = self._repeated[rows] = False
        self._confirmed = (self._confirmed | self._all_confirmed) & ~rows
        self._all_confirmed = False
        self._bridged[rows] = 0
        self._checked[rows] = np.nan
        return self.guard.start(measurements, rows, previous)

    def act(self, proposals: Array, out: Array, codes: Array, mode: str) -> None:
        """Fill `out` with actions that are safe for the readings and, where that can be, for the forecasts too.

        A forecast has a say after a jump, after an alarm, and while a reading repeats; but none if it began from a
        reading that nothing had confirmed, such as an episode's first. The reading has the last word, except right
        after a jump: then it is the likelier of the two to be wrong.

        A forecast drifts from the plant, so it must not be ridden along a limit. Once it has had to stop the agent
        after an alarm, and the readings saw no need, its backup takes over.
        """
        if not self.busy or self.guard.limits_pending:
            self.guard.act(proposals, out, codes, mode)
            return
        doubted = self._has_forecast & self._trusted & ~self._frozen & self._in_doubt()
        heeded = proposals.copy()
        self._overridden &= doubted & self.alarmed
        first = doubted & ~self._jumped & np.isfinite(proposals).all(axis=1)
        heeded[first & self._overridden] = np.nan
        changed = self._filter_by_forecast(heeded, first, mode)
        self._overridden |= changed & self._disagrees & ~matches(heeded, np.clip(proposals, *self._range))
        self.guard.act(heeded, out, codes, mode)
        overruled = self._filter_by_forecast(out, doubted & self._jumped, mode)
        codes[:, 0] &= 0xFF ^ CHANGED
        codes[:, 0] |= bits(overruled, UNCERTIFIED) | bits((out != proposals).any(axis=1), CHANGED)

    def observe(self, actions: Array, measurements: Array, codes: Array) -> None:
        """Take what the plants got and did, and add to `codes`."""
        # Where the promise does not hold, a guard may not notice a surprise.
        if self.busy or union(codes) & UNCERTIFIED or not self.observe_if_usual(actions, measurements, codes):
            self._examine(actions, measurements, codes)

    def observe_if_usual(self, actions: Array, measurements: Array, codes: Array) -> bool:
        """Take a step that needs no screening and return True, or else leave all as it was. It must not be `busy`."""
        guard = self.guard
        if self._until_check == 1 and self._repeats and self._may_have_frozen(actions, measurements).any():
            return False
        memory = guard.memory.copy()
        states = guard.states
        if added := guard.observe(actions, measurements, codes):
            guard.memory[...] = memory
            guard.states = states
            codes &= 0xFF ^ added
            return False
        self.readings = measurements
        self._all_confirmed = True
        self._until_check -= 1
        if not self._until_check:
            self._note_check(measurements)
        return True

    def rests(self, actions: Array) -> Array:
        """Say which plants the model expects to stay where they were last read, under these actions."""
        return np.asarray(
            (self.guard.misses(actions, self.readings)[:, SIZE] <= 1)
            & np.isfinite(self.readings).all(axis=1)
            & ~self._frozen
        )

    def own_readings(self) -> None:
        """Stop sharing the caller's array of measurements."""
        self.readings = self.readings.copy()
        self.guard.states = self.guard.states.copy()

    def _may_have_frozen(self, actions: Array, measurements: Array) -> Array:
        """Say which plants have a reading that repeats, though at its predicted pace it would soon pass its gate."""
        if not (repeats := self._repeated & self._watched() & (measurements == self._checked)).any():
            return np.zeros(len(actions), bool)
        sizes = self.guard.misses(actions, np.where(repeats, measurements, np.nan))[:, SIZE]
        return np.asarray(sizes * 2 * FREEZE_CHECK > 1)

    def _in_doubt(self) -> Array:
        return np.asarray(self._had_jump | self.alarmed | self._unchanged.any(axis=1))

    def _watched(self) -> Array:
        return self._modelled if self.alarmed else self._restless

    def _note_check(self, measurements: Array) -> None:
        repeated = measurements == self._checked
        if self._repeats and not self._proved:
            self._restless &= ~(self._repeated & ~repeated & np.isfinite(measurements)).any(axis=0)
        self._repeated = repeated
        self._repeats = np.count_nonzero(repeated) > 0
        self._checked = measurements.copy()
        self._until_check = FREEZE_CHECK

    def _examine(self, actions: Array, measurements: Array, codes: Array) -> None:
        guard = self.guard
        repeats = (measurements == self.readings) & self._watched()
        suspect = np.zeros(len(actions), bool)
        if self._until_check == 1:
            suspect = self._may_have_frozen(actions, measurements)
        self._unchanged &= repeats
        self._frozen &= self._unchanged.any(axis=1)
        misses = guard.misses(actions, measurements)
        if self._has_forecast.any():
            misses[self._return_to_forecasts(actions, measurements, misses)] = 0.0
        bridged = self._glitches & (misses[:, SIZE] > 1 + self._bridged) & (self._bridged < PATIENCE)
        rejected = (misses[:, IMPOSSIBLE] > 0) | (bridged & (misses[:, LOST] == 0))
        persists = (self._bridged >= PATIENCE) & (misses[:, SIZE] > 1)
        lost = ((misses[:, LOST] > 0) | persists) & ~rejected
        ignored = (rejected | lost)[:, None] | (self._frozen[:, None] & self._unchanged)
        before = guard.memory.copy()
        guard.observe(actions, np.where(ignored, np.nan, measurements), codes)
        codes[:, 0] |= bits(rejected | self._frozen, REJECTED)
        jumped = (misses[:, SIZE] > 1) & ~ignored.any(axis=1)
        suspect |= repeats.any(axis=1) & (misses[:, SIZE] * 2 * FREEZE_CHECK > 1) & ~ignored.any(axis=1)
        surprised = jumped | suspect | (codes[:, 0] & EXCEEDED > 0)
        self._renew_forecasts(before, repeats, jumped, surprised, ~ignored.any(axis=1))
        self.readings = measurements
        if lost.any():
            self.start(measurements[lost], lost, actions[lost])
        if (rows := self._has_forecast).any():
            forecasts = guard.with_memory(self._forecasts[rows])
            forecasts.coast(actions[rows])
            self._forecasts[rows] = forecasts.memory
        self._bridged = (self._bridged + 1) * (rejected & self._glitches)
        self.busy = bool(rows.any() or self._bridged.any())
        self._until_check -= 1
        if not self._until_check:
            self._note_check(measurements)

    def _return_to_forecasts(self, actions: Array, measurements: Array, misses: Array) -> Array:
        """Go on from its forecast for each plant whose reading has come back to it, or has frozen. Say which did."""
        rows = self._has_forecast & ~self._frozen
        forecasts = self.guard.with_memory(self._forecasts)
        back = rows & (misses[:, SIZE] > 1)
        if back.any() or self.alarmed:
            near = forecasts.misses(actions, measurements)[:, SIZE] <= 1
            self._disagrees = ~near & self.alarmed
            back &= near
        froze = rows & ~back & self._unchanged.any(axis=1)
        if froze.any():
            sizes = forecasts.misses(actions, np.where(self._unchanged, measurements, np.nan))[:, SIZE]
            froze &= sizes > (1 if self.alarmed else FROZEN_GATES)
        self.guard.memory[back | froze] = self._forecasts[back | froze]
        self._has_forecast &= ~back
        self._frozen |= froze
        return np.asarray(back | self._frozen)

    def _renew_forecasts(self, before: Array, repeats: Array, jumped: Array, surprised: Array, complete: Array) -> None:
        """Start a forecast from the memory `before` a surprise, and end those that have served."""
        new = (surprised & ~self._has_forecast) | (jumped & ~self._in_doubt())
        self._forecasts[new] = before[new]
        self._unchanged[new] = repeats[new]
        self._disagrees &= ~new
        self._jumped = new & jumped
        self._had_jump = jumped | (self._had_jump & ~new)
        confirmed = self._confirmed | self._all_confirmed
        self._trusted = np.where(new, confirmed, self._trusted)
        self._confirmed = ~jumped & (confirmed | complete)
        self._all_confirmed = False
        self._steps_left = np.where(surprised, PATIENCE, self._steps_left - 1)
        needed = (self._steps_left > 0) | self.alarmed | self._frozen | self._unchanged.any(axis=1)
        self._has_forecast = new | (self._has_forecast & needed)

    def _filter_by_forecast(self, actions: Array, rows: Array, mode: str) -> Array:
        """Filter some rows in place, and say which changed. A forecast that the shield cannot keep safe has no say."""
        changed = np.zeros(len(rows), bool)
        if not rows.any():
            return changed
        forecasts = self.guard.with_memory(self._forecasts[rows])
        wanted = actions[rows].astype(actions.dtype if actions.dtype.kind == "f" else np.float64)
        out = np.empty_like(wanted)
        codes = np.zeros((len(out), 1), np.uint8)
        forecasts.act(wanted, out, codes, mode)
        covered = codes & UNCERTIFIED == 0
        self._forecasts[rows] = forecasts.memory
        self._has_forecast[rows] = covered[:, 0] | self._unchanged[rows].any(axis=1)
        actions[rows] = np.where(covered, out, wanted)
        changed[rows] = (covered & (out != wanted)).any(axis=1)
        return changed
