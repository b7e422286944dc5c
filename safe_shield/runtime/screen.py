"""Stands between the sensors and a guard, which believes every reading. `export/screen.h` does the same.

See "Faulty readings" in docs/alarm.md. An error code is treated as missing. Any other reading is taken, but a
surprising one also starts a *forecast*: a second copy of the plant's memory, which goes on by the model alone. After a
jump, an action must be safe for both. It takes the reading's place if the readings come back to it, or freeze.
"""

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.limits import IMPOSSIBLE_WIDTHS
from safe_shield.runtime.codes import CHANGED, EXCEEDED, REJECTED, UNCERTIFIED, bits, union
from safe_shield.runtime.engine import Engine
from safe_shield.runtime.fail_safe import matches
from safe_shield.runtime.guard import Guard
from safe_shield.runtime.misses import IMPOSSIBLE, LOST, SIZE
from safe_shield.runtime.repeats import FREEZE_CHECK, Repeats

# A forecast lasts so many steps past the last surprise, and stated glitches are bridged for as long. That covers a
# short burst, and is brief after a real jolt.
PATIENCE = 6
# With no alarm, a reading that repeats must lie so many gates from its forecast, as a coarse sensor repeats too.
FROZEN_GATES = 5
# The model expects a reading to move if it misses by this many gates, a pace that passes one within two checks.
_MOVING = 1 / (2 * FREEZE_CHECK)


def modelled_signals(engine: Engine) -> Array:
    """Say which entries of a measurement the model predicts, so that it can tell when they should have moved."""
    width = engine.limits.dim + len(engine.certificate.disturbance_names)
    return np.isin(np.arange(width), getattr(engine.certificate, "modelled", ()))


def possible_readings(engine: Engine) -> Array:
    """Return a lower and an upper row. Where there is no prediction yet, a reading beyond them may be an error code."""
    modelled = modelled_signals(engine)
    ends = np.tile([[-np.inf], [np.inf]], len(modelled))
    low, high = engine.limits.safe_set.bounds()
    ends[:, : len(low)] = low - IMPOSSIBLE_WIDTHS * (high - low), high + IMPOSSIBLE_WIDTHS * (high - low)
    return np.where(modelled, ends, [[-np.inf], [np.inf]])


class Screen:
    """Call `start`, `act` and `observe` as those of its `guard`.

    Attributes:
        alarmed: whether the alarm has fired. A forecast then lasts for as long as the shield can keep it safe.
        busy: whether any plant has a forecast or a bridged glitch, or still awaits its first sound reading.
        readings: the last of each plant, as they came.
    """

    def __init__(self, engine: Engine, guard: Guard) -> None:
        count = len(guard.memory)
        sensors = engine.certificate.request.sensors
        self.guard = guard
        self.alarmed = False
        self.busy = False
        modelled = modelled_signals(engine)
        self._glitches = sensors is not None and sensors.glitches
        self._repeats = Repeats(count, modelled, proved=engine.certificate.grade == "proved")
        self._possible = possible_readings(engine)
        self._waiting = np.zeros(count, bool)  # Whether each reading of the episode was missing or impossible.
        self._forecasts = np.zeros_like(guard.memory)
        self._has_forecast = np.zeros(count, bool)
        self._steps_left = np.zeros(count, int)
        self._jumped = np.zeros(count, bool)  # Whether the last reading began the forecast with a jump.
        self._had_jump = np.zeros(count, bool)  # Whether any reading has jumped since.
        self._confirmed = np.zeros(count, bool)  # Whether the last reading was near its prediction.
        self._trusted = np.zeros(count, bool)  # Whether the forecast began from such a reading.
        self._disagrees = np.zeros(count, bool)  # Whether the last reading was distrusted, and far from it.
        self._overridden = np.zeros(count, bool)  # Whether its backup then acts in place of the agent.
        self._range = np.array([engine.low, engine.high])
        self._can_test = not engine.certificate.request.discrete
        self._test_left = np.zeros(count, int)
        self._holding = np.zeros((count, len(engine.low)))  # The action before a test began.
        self._bridged = np.zeros(count, int)
        self._frozen = np.zeros(count, bool)
        self.readings = np.full((count, len(modelled)), np.nan)
        self._unchanged = np.zeros(self.readings.shape, bool)  # Since the forecast began.
        self._all_confirmed = False

    def start(self, measurements: Array, rows: Array, previous: Array | None = None) -> Array:
        """Begin an episode for the plants that `rows` marks, and say whether the promise holds from there."""
        impossible = self._impossible(measurements).any(axis=1, keepdims=True)
        taken = np.where(impossible, np.nan, measurements)
        covered = self._start_from(taken, rows, previous)
        self.readings[rows] = measurements
        self._waiting[rows] = ~np.isfinite(taken).all(axis=1)
        self.busy |= bool(self._waiting.any())
        return covered

    def act(self, proposals: Array, out: Array, codes: Array, mode: str) -> None:
        """Fill `out` with actions that are safe for the readings and, where that can be, for the forecasts too.

        A forecast has a say after a jump, after an alarm, and while a reading repeats; but none if it began from a
        reading that nothing had confirmed, such as an episode's first. The reading has the last word, except right
        after a jump: then it is the likelier of the two to be wrong.

        A forecast drifts from the plant, so it must not be ridden along a limit. Once it has had to stop the agent
        against a distrusted reading that saw no need, its backup takes over.

        A plant that is held at a limit should not move, so only steering away shows whether a reading there has frozen.
        During such a test the proposal is mirrored in the action that held the plant, and then filtered as usual.
        """
        if not self.busy or self.guard.limits_pending:
            self.guard.act(proposals, out, codes, mode)
            return
        doubted = self._has_forecast & self._trusted & ~self._frozen & self._in_doubt()
        heeded = proposals.copy()
        self._overridden &= doubted & self._distrusted()
        first = doubted & ~self._jumped & np.isfinite(proposals).all(axis=1)
        if (tested := first & (self._test_left > 0)).any():
            heeded[tested] = np.clip(2 * self._holding - np.clip(proposals, *self._range), *self._range)[tested]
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
        repeats = self._repeats
        if repeats.until_check == 1 and repeats.found and np.any(self._suspects(actions, measurements, codes)):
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
        repeats.until_check -= 1
        if not repeats.until_check:
            repeats.check(measurements)
        return True

    def rests(self, actions: Array) -> Array:
        """Say which plants the model expects to stay where they were last read, under these actions."""
        return np.asarray(
            ((self.guard.misses(actions, self.readings)[:, SIZE] <= 1) | self._waiting)
            & np.isfinite(self.readings).all(axis=1)
            & ~self._frozen
        )

    def own_readings(self) -> None:
        """Stop sharing the caller's array of measurements."""
        self.readings = self.readings.copy()
        self.guard.states = self.guard.states.copy()

    def _start_from(self, measurements: Array, rows: Array, previous: Array | None) -> Array:
        self.readings = self.readings.copy()
        self._has_forecast[rows] = self._frozen[rows] = self._unchanged[rows] = self._waiting[rows] = False
        self._confirmed = (self._confirmed | self._all_confirmed) & ~rows
        self._all_confirmed = False
        self._bridged[rows] = self._test_left[rows] = 0
        self._repeats.start(measurements, rows)
        return self.guard.start(measurements, rows, previous)

    def _impossible(self, measurements: Array) -> Array:
        beyond = (measurements < self._possible[0]) | (measurements > self._possible[1])
        return np.asarray(beyond & np.isfinite(measurements))

    def _suspects(self, actions: Array, measurements: Array, codes: Array) -> tuple[Array, Array]:
        """Return the signals that stand while the model expects a move, and those that stand while the shield corrects
        the agent and are due for a test."""
        lasting = self._repeats.lasting(measurements, alarmed=self.alarmed)
        if not lasting.any():
            return lasting, lasting
        sizes = self.guard.misses(actions, np.where(lasting, measurements, np.nan))[:, SIZE]
        free = ~(self._has_forecast & self._had_jump) & (self._test_left == 0) & (self._can_test and not self.alarmed)
        due = lasting & self._repeats.unusually_long(measurements) & (codes & CHANGED > 0) & free[:, None]
        return lasting & (sizes > _MOVING)[:, None], due

    def _distrusted(self) -> Array:
        return np.asarray(self.alarmed | self._unchanged.any(axis=1))

    def _in_doubt(self) -> Array:
        return np.asarray(self._had_jump | self._distrusted())

    def _examine(self, actions: Array, measurements: Array, codes: Array) -> None:
        guard = self.guard
        repeats = (measurements == self.readings) & self._repeats.watched(alarmed=self.alarmed)
        suspect = tested = np.zeros(len(actions), bool)
        if self._repeats.until_check == 1:
            standing, due = self._suspects(actions, measurements, codes)
            tested = np.asarray(due.any(axis=1))
            self._test_left += self._repeats.begin_test(due)
            self._holding[tested] = actions[tested]
            suspect = standing.any(axis=1) | tested
            self._unchanged |= standing & (self._has_forecast & self._had_jump)[:, None]
        self._unchanged &= repeats
        self._frozen &= self._unchanged.any(axis=1)
        misses = guard.misses(actions, measurements)
        if self._has_forecast.any():
            misses[self._return_to_forecasts(actions, measurements, misses, tested)] = 0.0
        if self._waiting.any():
            self._await_first_reading(measurements, misses)
        bridged = self._glitches & (misses[:, SIZE] > 1 + self._bridged) & (self._bridged < PATIENCE)
        rejected = (misses[:, IMPOSSIBLE] > 0) | (bridged & (misses[:, LOST] == 0))
        persists = (self._bridged >= PATIENCE) & (misses[:, SIZE] > 1)
        lost = ((misses[:, LOST] > 0) | persists) & ~rejected
        ignored = (rejected | lost)[:, None] | (self._frozen[:, None] & self._unchanged)
        before = guard.memory.copy()
        guard.observe(actions, np.where(ignored, np.nan, measurements), codes)
        codes[:, 0] |= bits(rejected | self._frozen, REJECTED)
        jumped = (misses[:, SIZE] > 1) & ~ignored.any(axis=1)
        suspect = suspect | repeats.any(axis=1) & (misses[:, SIZE] > _MOVING) & ~ignored.any(axis=1)
        surprised = jumped | suspect | (codes[:, 0] & EXCEEDED > 0)
        # A forecast with no say has drifted, and is replaced; but not if surprises have led from it up to this jump.
        stale = ((jumped & (self._steps_left < PATIENCE)) | suspect) & ~self._in_doubt()
        new = (surprised & ~self._has_forecast) | stale
        self._forecasts[new] = before[new]
        self._unchanged[new] = repeats[new]
        self._age_forecasts(new, jumped, surprised, ~ignored.any(axis=1))
        self._test_left = np.maximum(self._test_left - 1, 0) * self._unchanged.any(axis=1)
        self.readings = measurements
        if lost.any():
            self._start_from(measurements[lost], lost, actions[lost])
        if (rows := self._has_forecast).any():
            forecasts = guard.with_memory(self._forecasts[rows])
            forecasts.coast(actions[rows])
            self._forecasts[rows] = forecasts.memory
        self._bridged = (self._bridged + 1) * (rejected & self._glitches)
        self.busy = bool(rows.any() or self._bridged.any() or self._waiting.any())
        self._repeats.until_check -= 1
        if not self._repeats.until_check:
            self._repeats.check(measurements)

    def _await_first_reading(self, measurements: Array, misses: Array) -> None:
        """Mark as `IMPOSSIBLE` a reading far outside until it moves, and as `LOST` the first that is then believed."""
        far = self._impossible(measurements)
        was_far = self._impossible(self.readings)
        whole = np.isfinite(measurements).all(axis=1)
        is_code = far.any(axis=1) & ~(far & was_far & (measurements != self.readings)).any(axis=1)
        rows = self._waiting & (is_code | (was_far.any(axis=1) & whole))
        misses[rows] = 0.0
        misses[rows, np.where(is_code, IMPOSSIBLE, LOST)[rows]] = 1.0
        self._waiting &= is_code | ~whole

    def _return_to_forecasts(self, actions: Array, measurements: Array, misses: Array, tested: Array) -> Array:
        """Go on from its forecast for each plant whose reading has come back to it, or has frozen. Say which did."""
        rows = self._has_forecast & ~self._frozen
        forecasts = self.guard.with_memory(self._forecasts)
        back = rows & ((misses[:, SIZE] > 1) | self._jumped)
        self._disagrees = self._distrusted()
        if back.any() or self._disagrees.any():
            sizes = forecasts.misses(actions, measurements)[:, SIZE]
            self._disagrees &= sizes > 1
            back &= (sizes <= 1) & (sizes < misses[:, SIZE])
        froze = rows & ~back & self._unchanged.any(axis=1)
        if froze.any():
            sizes = forecasts.misses(actions, np.where(self._unchanged, measurements, np.nan))[:, SIZE]
            # Where the model agrees that a reading should stand, nothing is left to doubt.
            self._unchanged[froze & (sizes <= _MOVING) & (self._steps_left <= 1) & ~tested & (not self.alarmed)] = False
            froze &= sizes > (1 if self.alarmed else FROZEN_GATES)
        self.guard.memory[back | froze] = self._forecasts[back | froze]
        self._has_forecast &= ~back
        self._frozen |= froze
        return np.asarray(back | self._frozen)

    def _age_forecasts(self, new: Array, jumped: Array, surprised: Array, complete: Array) -> None:
        """Note how the `new` forecasts began, and end those that have served."""
        self._disagrees &= ~new
        self._overridden &= ~new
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
