"""When a critic trains, and how its settings follow from what happens. Importing this loads no torch."""

import warnings
from importlib import import_module
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import ShieldWarning
from safe_shield.design.critic.regulator import regulator
from safe_shield.design.critic.replay import TERMINATED, Replay
from safe_shield.models.critic.networks import HIGHEST_MARGIN, LOWEST_MARGIN, Networks
from safe_shield.models.critic.settings import WIDEST_BUFFER, YOUTH, Settings

# Below about this many rows, an update's time goes to torch's overhead and not to its arithmetic.
_BATCH = 192
# Training starts from so many rows: a new critic, and a saved one, which few rows would make forget.
_FIRST_ROWS, _ROWS_TO_RESUME = 48, 2000
# There is one update for each step at first. The steps between updates then grow by one in so many, up to a limit.
_SLOWING, _MOST_STEPS_PER_UPDATE = 1500, 32
# While violations pass the ceiling, there are up to this many times more updates.
_HASTE = 4
# A step of a large batch of envs counts as only so many toward the age and the updates. Otherwise thousands of envs
# would end the critic's youth before it had been trained at all.
_MOST_COUNTED_ENVS = 16
# The scaling, the discount and the caution are renewed whenever the rows have grown by this share, or by so many.
_RENEWAL_SHARE, _RENEWAL_STEPS, _ROWS_FOR_SCALING = 0.1, 1000, 2000
# A state that hardly moved is scaled as if it had moved by this share of the typical one.
_LEAST_SPREAD = 0.02
# One that moves in rare spikes, as a contact force does, is scaled so that those stay within this many units.
_FARTHEST_DEVIATION = 3.0
# The discount looks as many steps ahead as the margins take to move by 1, within these bounds.
_HORIZONS = (10, 60)
# Where the backup cannot keep the plant up, all actions end alike in the long run, so it looks only this far.
_HORIZON_OF_FALLERS = 14
# The caution is this quantile of the errors, as multiples of their predicted size, over so many steps, within bounds.
_CAUTION_QUANTILE, _CAUTION_STEPS, _CAUTIONS = 0.999, 20_000, (2.0, 3.0)
# The buffer is this multiple of the largest overshoot of the level, which is forgotten over this share of the age.
_HEADROOM, _FORGETTING, _MEMORY_STEPS, _LEAST_BUFFER = 1.3, 1.0, (3000, 60_000), 0.02
# It is forgotten only as far as the agent tests the level: in full if this share of the steps is corrected.
_TESTING_SHARE = 0.05
# Care rises from 0 to 1 with so many violations beyond those that the ceiling allows, so one burst costs little room.
_VIOLATIONS_PER_CARE = 200
# For the warning, the rate of violations is averaged over so many steps.
_RATE_STEPS = 5000
# So many steps before an event are drawn more often, and steps that come this near to the level.
_BEFORE_AN_EVENT, _NEAR = 30, 0.1


def require_torch() -> Any:
    """Return the module that trains."""
    try:
        return import_module("safe_shield.design.critic.training")
    except ModuleNotFoundError as error:
        raise ImportError(
            "Learning from limits= needs torch: install safe-shield with its critic or sb3 extra. A saved shield runs "
            "without it if you leave limits= out, or set env.learning = False."
        ) from error


class Learner:
    """Trains `networks` and moves `settings`, both in place, from the steps of `plants` envs."""

    def __init__(
        self, networks: Networks, settings: Settings, task: dict[str, Any], risk: float, rng: np.random.Generator
    ) -> None:
        self._networks, self._settings, self._task, self._risk, self._rng = networks, settings, task, risk, rng
        self.replay = Replay(len(networks.offset), len(networks.units), 1 if networks.discrete else networks.actions)
        self._first_rows = _ROWS_TO_RESUME if settings.age > _ROWS_TO_RESUME else _FIRST_ROWS
        self._errors, self._scored = np.zeros(_CAUTION_STEPS, np.float32), 0
        self._owed, self._rate, self._renewed, self._helpless = 0.0, 0.0, 0, 0
        self._ends = settings.early_endings > 0
        self._prior: Array | None = None
        self._kept: dict[str, Any] = {}
        self._trainer: Any = None

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the tensors, which are only views of the arrays."""
        return vars(self) | {"_trainer": None}

    def learn(self, rows: Array, forecasts: Array, corrected: Array, settled: Array, plants: int) -> None:
        """Take new rows, with what the critic said of each action before it was trained on it.

        `forecasts` are the mean and the scale. `settled` is false early in an episode, where the start and not the
        shield decides how near a limit the plant is.
        """
        self.replay.add(rows)
        *_, excess, events, endings = self.replay.split(rows)
        counted, ended = -(-len(rows) * min(plants, _MOST_COUNTED_ENVS) // plants), endings == TERMINATED
        self._ends |= bool(ended.any())
        self._settings.early_endings += int(ended[:counted].sum()) * (self._settings.age < YOUTH / 2)
        if len(self.replay) < self._first_rows:
            return
        grown = self.replay.added - self._renewed
        if grown >= min(_RENEWAL_SHARE * self.replay.added, _RENEWAL_STEPS):
            self._renew()
        margins = np.nan_to_num(excess / self._networks.units, nan=LOWEST_MARGIN).max(axis=1, initial=LOWEST_MARGIN)
        numbers = np.arange(self.replay.added - len(rows), self.replay.added)
        near = numbers[margins > self._settings.level - _NEAR]
        before_events = numbers[events[:, 0] > 0, None] - plants * np.arange(_BEFORE_AN_EVENT)
        self.replay.favour(np.append(near, np.unique(before_events)))
        self._calibrate(np.minimum(margins, HIGHEST_MARGIN), forecasts, corrected[:counted], settled)
        self._mind_the_ceiling((margins > 0) | (events[:, 0] > 0))
        self._settings.age += counted
        self._train(counted)

    def catch_up(self, rows: Array) -> None:
        """Train on rows that came before the critic took over, as if they had come one by one."""
        self.replay.add(rows)
        self._renew()
        self._train(len(rows))
        self._settings.age += len(rows)  # They were cautious steps, so the critic's own need not begin anew.

    def _train(self, steps: int) -> None:
        settings, module = self._settings, require_torch()
        interval = min(1 + settings.age / _SLOWING, _MOST_STEPS_PER_UPDATE)
        self._owed += steps / max(interval / (1 + (_HASTE - 1) * settings.care), 1.0)
        count, self._owed = int(self._owed), self._owed % 1
        if not count:
            return
        self._trainer = self._trainer or module.Trainer(self._networks, self._kept)
        task = module.Task(
            discount=settings.discount, reach=settings.reach, ends=self._ends, prior=self._prior, **self._task
        )
        sound = self._trainer.train((self.replay.draw(_BATCH, self._rng) for _ in range(count)), task)
        if not sound and self._kept["rollbacks"] == 1:
            message = "The shield's networks diverged, and were rolled back. Check the observations for huge values."
            warnings.warn(message, ShieldWarning, stacklevel=2)

    def _renew(self) -> None:
        networks, settings, self._renewed = self._networks, self._settings, self.replay.added
        states, excess, actions, next_states, next_excess, events, _ = self.replay.spread(_ROWS_FOR_SCALING)
        # A saved critic keeps its scaling. A new one's follows its data, and settles as that grows.
        if self._first_rows == _FIRST_ROWS:
            networks.offset[:] = states.mean(axis=0, dtype=np.float64)
            deviations = np.abs(states - networks.offset)
            spread = np.maximum(np.sqrt(np.mean(deviations**2, axis=0)), deviations.max(axis=0) / _FARTHEST_DEVIATION)
            networks.spread[:] = np.maximum(
                spread, _LEAST_SPREAD * np.median(spread[spread > 0]) if spread.any() else 1
            )
        before, after = ((each - networks.offset) / networks.spread for each in (states, next_states))
        pushes, steers = actions - self._task["rest"], not networks.discrete and not settings.falls
        self._prior = None
        if not len(networks.units):
            if steers and not self._task["falls"]:
                safe = events[:, 0] == 0  # Far outside its limits, a plant is seldom linear.
                self._prior = regulator(before[safe], pushes[safe], after[safe], next_excess[safe])
            return
        if not len(known := next_excess[seen := ~np.isnan(next_excess[:, 0])]):
            return
        if settings.age < YOUTH:
            networks.units[:] = np.maximum(np.abs(np.quantile(known, 0.25, axis=0)), 2 * known.std(axis=0)) + 1e-9
        horizon = float(_HORIZONS[0])
        if len(changes := (next_excess - excess)[~np.isnan(next_excess + excess)[:, 0]]):
            horizon = 1 / (float(np.sqrt(np.mean((changes / networks.units) ** 2, axis=0)).max()) + 1e-9)
        if horizon > _HORIZONS[0] and steers:
            self._prior = regulator(before[seen], pushes[seen], after[seen], known / networks.units)
        longest = _HORIZON_OF_FALLERS if settings.falls else _HORIZONS[1]
        settings.discount = 1 - 1 / min(max(horizon, _HORIZONS[0]), longest)
        if self._scored >= 1 / (1 - _CAUTION_QUANTILE):
            settings.caution = float(np.clip(np.quantile(self._errors[: self._scored], _CAUTION_QUANTILE), *_CAUTIONS))

    def _calibrate(self, margins: Array, forecasts: Array, corrected: Array, settled: Array) -> None:
        settings, count = self._settings, min(len(margins), _CAUTION_STEPS)
        errors = np.nan_to_num((margins - forecasts[:, 0]) / forecasts[:, 1]).clip(0, _CAUTIONS[1])
        self._errors[np.arange(self._scored, self._scored + count) % _CAUTION_STEPS] = errors[:count]
        self._scored += count
        tested = min(corrected.sum() / _TESTING_SHARE, len(corrected)) * (settings.age >= YOUTH)
        faded = settings.buffer * np.exp(
            -tested / min(max(_FORGETTING * settings.age, _MEMORY_STEPS[0]), _MEMORY_STEPS[1])
        )
        overshoot = margins[settled].max(initial=LOWEST_MARGIN) - settings.level
        settings.buffer = float(min(max(faded, _HEADROOM * overshoot, _LEAST_BUFFER), WIDEST_BUFFER))

    def _mind_the_ceiling(self, violated: Array) -> None:
        settings, steps = self._settings, len(violated)
        self._rate += (violated.mean() - self._rate) * min(steps / max(_RATE_STEPS, 5 / self._risk), 1.0)
        above = self._rate > self._risk
        settings.care = min(
            max(settings.care + float(violated.sum() - self._risk * steps) / _VIOLATIONS_PER_CARE, 0.0), 1.0
        )
        if self._helpless >= 0:
            self._helpless = self._helpless + steps if above and settings.care > 0.9 else 0
        if self._helpless > 4 * _RATE_STEPS:
            self._helpless = -1
            warnings.warn(
                f"The shield is as careful as it can be, and still {self._rate:.2g} of the recent steps violate the "
                f"limits, against risk={self._risk:g}. Its backup cannot keep them yet. Train on, or check that the "
                "observation shows what the limits depend on, and that episodes start within them.",
                ShieldWarning,
                stacklevel=2,
            )
