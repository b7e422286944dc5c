"""When a learned shield trains, and on what. Importing this loads no torch."""

import warnings
from importlib import import_module
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import ShieldWarning
from safe_shield.design.critic.jumps import Jumps, LinearPart, fit_linear_part
from safe_shield.design.critic.replay import FELL, GOES_ON, HIDDEN, Replay, Steps
from safe_shield.design.critic.thresholds import find_flags, find_thresholds, unit_of
from safe_shield.models.critic.networks import Networks
from safe_shield.models.critic.settings import Settings

# Training starts after so many steps: of a new shield, and of a saved one, which few rows would make forget.
_FIRST_STEPS = 32
_ROWS_TO_RESUME = 2000
# A new shield takes so many rounds before it first acts, and then one in so many steps, and ever fewer.
_FIRST_ROUNDS = 30
_SHORTEST_INTERVAL = 2
# Each run of violations earns so many more rounds, as long as that at most quadruples them.
_ROUNDS_PER_ONSET = 4
_MOST_HASTE = 4
# The scaling and the model's linear part are renewed from so many rows, once they have grown by this share or number.
_ROWS_FOR_RENEWAL = 2000
_RENEWAL_SHARE = 0.1
_RENEWAL_STEPS = 1000
# A file holds no model, so a saved shield trains one for so many steps before it relies on it.
_STEPS_OF_A_NEW_MODEL = 400
# A state that hardly moved is scaled as if it had moved by this share of the typical one.
_LEAST_SPREAD = 0.02
# One that moves in rare spikes, as a contact force does, is scaled so that those stay within this many units.
_FARTHEST_DEVIATION = 3.0
# In one jump, the typical state may move by at most so many standard deviations.
_FARTHEST_JUMP = 0.7
# Speeds are this quantile of the changes, so that neither pauses nor rare leaps decide them.
_BRISK = 0.75
# The jump is chosen early. Later the shield has slowed the plant, and a longer jump would slow it further.
_STEPS_TO_CHOOSE_A_JUMP = 600
# For the dither, so many standard deviations of a state weigh as much as a margin of 1.
_STATE_PER_MARGIN = 3
# The discount looks so many rollouts ahead. With no model, as far as the margins take to move by 1, within bounds.
_FORESIGHT = 3
_HORIZONS = (10, 60)
# The model's errors on new steps are averaged over about so many.
_ERROR_STEPS = 1000
# So many steps before an event are drawn more often, and steps that come this near to the level.
_BEFORE_AN_EVENT = 20
_NEAR = 0.1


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
    """Trains `networks` and moves `settings`, both in place, from the rows of `replay`.

    Attributes:
        trained: whether the networks are fit to act.
        sensitivity: how far each action moves a margin in one jump, as far as is known.
    """

    def __init__(
        self, networks: Networks, settings: Settings, centre: Array, plants: int, rng: np.random.Generator
    ) -> None:
        self._networks = networks
        self._settings = settings
        self._centre = centre.astype(np.float32)
        self._rng = rng
        self.replay = Replay(len(networks.offset), networks.sides, 1 if networks.discrete else networks.actions, plants)
        self.trained = settings.age >= _FIRST_STEPS
        self.sensitivity = np.zeros(networks.actions)
        self._resumed = not settings.warming_up
        self._owed = 0.0 if self.trained else float(_FIRST_ROUNDS)
        self._earned = 0.0
        self._renewed = 0
        self._seen = 0
        self._errors = np.zeros(2)  # A fading sum of the model's errors, and their number.
        self._uses_model = True
        self._jumps_ahead = settings.hyperparameters.fewest_jumps
        self._has_had_events = False
        self._has_failed = False
        self._counted_as_events: tuple[tuple[int, ...], bool] = (), False
        self._diverged = False
        self._linear: LinearPart | None = None
        self._kept: dict[str, Any] = {}
        self._trainer: Any = None

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the tensors, which are only views of the arrays."""
        return vars(self) | {"_trainer": None}

    def learn(self, counted: int, onsets: int) -> None:
        """Learn from the new rows of the replay. They count as so many steps, and began so many runs of violations."""
        settings = self._settings
        fresh = self.replay.latest(self.replay.added - self._seen)
        if self._resumed and len(self.replay) < _ROWS_TO_RESUME:
            return
        settings.age += counted
        if min(settings.age, len(self.replay)) < _FIRST_STEPS:
            return
        self._seen = self.replay.added
        self._note_events(fresh)
        if self._networks.hidden is None and settings.has_events and not self._has_failed:
            return  # Format 3 kept no events, so training forgets them. That is not worth it while the shield works.
        self._judge_model(fresh[-_ERROR_STEPS:])
        grown = self.replay.added - self._renewed
        due = min(_RENEWAL_SHARE * settings.age, _RENEWAL_STEPS)
        if grown >= due or (self.events(self.replay[fresh]).any() and grown >= due / 10) or self._linear is None:
            self._renew()
        self._favour(fresh)
        hyper = settings.hyperparameters
        usual = counted / min(_SHORTEST_INTERVAL + settings.age / hyper.slowing, hyper.longest_interval)
        self._earned = min(self._earned + _ROUNDS_PER_ONSET * onsets, _FIRST_ROUNDS)
        extra = min(self._earned, (_MOST_HASTE - 1) * usual)
        self._earned -= extra
        self._owed += usual + extra
        while self._owed >= 1 and self._linear is not None:
            self._owed -= 1
            self._train(self._task(self._linear))

    def _task(self, linear: LinearPart) -> Any:
        networks = self._networks
        settings = self._settings
        onsets = np.zeros((0, len(networks.offset)))
        classifies = self._has_had_events
        if networks.hidden is not None:
            onsets = networks.hidden.onsets[networks.hidden.of(networks.hidden.onsets) <= 0]
            classifies = len(onsets) > 0
        if not settings.has_events:
            classifies = settings.falls + settings.own_falls > 0
        jumps = self._jumps_ahead * self._uses_model
        pace = 1 / max(float(self.sensitivity.max()), 1.0)
        return require_torch().Task(self._centre, linear, jumps, classifies, networks.standardised(onsets), pace)

    def _train(self, task: Any) -> None:
        module = require_torch()
        batch = self._settings.hyperparameters.batch
        is_new = not self._kept
        self._trainer = self._trainer or module.Trainer(self._networks, self._settings, self._kept, self._rng)
        for _ in range(_STEPS_OF_A_NEW_MODEL if is_new and self.trained else 0):
            self._trainer.train_model(self._jumps(self.replay.draw(batch, self._rng)), task)
        jumps = self._jumps(self.replay.draw(module.UPDATES_PER_ROUND * batch, self._rng))
        if len(jumps.after) < module.UPDATES_PER_ROUND:
            return
        if not self.trained and not self._networks.discrete:
            self._networks.prepare(np.maximum(self.sensitivity, 1.0))
        self.trained = True
        sound = self._trainer.train(jumps, task)
        if not sound and not self._diverged:
            self._diverged = True
            message = "The shield's networks diverged, and were rolled back. Check the observations for huge values."
            warnings.warn(message, ShieldWarning, stacklevel=2)

    def events(self, steps: Steps) -> Array:
        """Say which steps had a violation without a margin of its own."""
        events = (steps.events[:, 0] > 0) | ((steps.endings[:, 0] == FELL) & self._settings.guards_falls)
        hidden = self._networks.hidden
        return np.asarray(events if hidden is None else events | (steps.next_excess[:, hidden.flags] > 0).any(axis=1))

    def _unexplained(self, steps: Steps) -> Array:
        """Say which steps had an event that no threshold explains. Where there are no events, falls stand in."""
        if not self._settings.has_events:
            return np.asarray(steps.endings[:, 0] == FELL)
        hidden = self._networks.hidden
        return np.asarray(self.events(steps) & (hidden is None or hidden.of(steps.next_states) <= 0))

    def _jumps(self, numbers: Array, length: int | None = None) -> Jumps:
        """Return the jumps that end in these rows, as far as their episodes are long enough."""
        networks = self._networks
        length = length or self._settings.jump
        runs = self.replay.runs(numbers, length)
        runs = runs[runs[:, 0] >= 0]
        first = self.replay[runs[:, 0]]
        last = self.replay[runs[:, -1]]
        actions = self.replay.actions(runs)
        if networks.discrete:
            actions = (actions == np.arange(networks.actions)).astype(np.float32)
        ramp = np.linspace(-1, 1, length, dtype=np.float32)[:, None] * (length > 1)
        after = networks.features(last.next_states, networks.extend(last.next_states, last.next_excess))[0]
        after[last.endings[:, 0] == HIDDEN, -1] = 0
        return Jumps(
            networks.features(first.states, networks.extend(first.states, first.excess))[0],
            after,
            actions.mean(axis=1),
            (actions * ramp).mean(axis=1),
            last.priors,
            self._unexplained(last).astype(np.float32),
            (last.endings[:, 0] == GOES_ON).astype(np.float32),
        )

    def _favour(self, numbers: Array) -> None:
        steps = self.replay[numbers]
        margins = self._networks.extend(steps.next_states, steps.next_excess) / self._networks.units
        self.replay.favour(numbers[(margins > self._settings.level - _NEAR).any(axis=1)])
        if len(events := numbers[self.events(steps) | (steps.endings[:, 0] == FELL)]):
            self.replay.favour(np.unique(self.replay.runs(events, _BEFORE_AN_EVENT)))

    def _judge_model(self, numbers: Array) -> None:
        """Hold the model against steps that it has not been trained on."""
        if self._trainer is None and self._kept:
            self._trainer = require_torch().Trainer(self._networks, self._settings, self._kept, self._rng)
        if self._trainer is None or self._linear is None:
            return
        jumps = self._jumps(numbers)
        jumps = jumps.rows(jumps.known)
        errors = np.abs(self._trainer.model_errors(jumps, self._linear)[:, self._watched]).max(axis=1)
        self._errors = self._errors * np.exp(-len(numbers) / min(self._settings.age / 2, _ERROR_STEPS)) + [
            errors.sum(),
            len(errors),
        ]

    @property
    def _watched(self) -> slice:
        """The features that tell how near a violation is: the margins, or the states if no margin moves."""
        states = len(self._networks.offset)
        hidden = self._networks.hidden
        moving = self._networks.sides + (0 if hidden is None else len(hidden.bounds) - len(hidden.flags))
        return slice(states, -1) if moving else slice(states)

    def _renew(self) -> None:
        settings = self._settings
        self._renewed = self.replay.added
        numbers = self.replay.spread(_ROWS_FOR_RENEWAL)
        self._explain_events(self.replay[numbers])
        if not self._resumed:
            self._rescale(self.replay[numbers])
        single = self._jumps(numbers, 1)
        if not single.known.any():
            return
        single = single.rows(single.known)
        speeds = np.quantile(np.abs(single.after - single.before), _BRISK, axis=0) + 1e-9
        horizon = 1 / float(speeds[self._watched].max())
        hyper = settings.hyperparameters
        if settings.age >= _STEPS_TO_CHOOSE_A_JUMP:
            self._uses_model = bool(self._errors[0] <= hyper.largest_error * self._errors[1])
        else:
            settings.jump = self._jump(numbers, speeds, fit_linear_part(single))
        self._jumps_ahead = int(np.clip(horizon / settings.jump, hyper.fewest_jumps, hyper.most_jumps))
        foresight = (
            _FORESIGHT * self._jumps_ahead if self._uses_model else float(np.clip(horizon / settings.jump, *_HORIZONS))
        )
        settings.discount = 1 - 1 / foresight
        jumps = self._jumps(numbers)
        if jumps.known.any():
            self._linear = fit_linear_part(jumps.rows(jumps.known))
            effects = self._effects(self._linear)
            self.sensitivity = np.maximum(
                effects[:, self._watched].max(axis=1), effects.max(axis=1) / _STATE_PER_MARGIN
            )

    def _effects(self, linear: LinearPart) -> Array:
        """Return how far a full step of each action moves each feature."""
        return np.abs(linear.matrix[len(linear.sizes) :][: self._networks.actions])

    def _jump(self, numbers: Array, speeds: Array, single: LinearPart) -> int:
        """Return a number of steps in which the margins move, and that the states and most episodes allow."""
        hyper = self._settings.hyperparameters
        states = len(self._networks.offset)
        bounds = [
            hyper.jump_effect / speeds[states:-1].max(initial=1e-9),
            _FARTHEST_JUMP / np.median(speeds[:states]),
            hyper.push / (self._effects(single).max() + 1e-9),
            np.median((self.replay.runs(numbers, hyper.longest_jump) >= 0).sum(axis=1)),
        ]
        return max(round(float(min(bounds))), 1)

    def _note_events(self, numbers: Array) -> None:
        steps = self.replay[numbers]
        events = self.events(steps)
        self._has_had_events |= bool(events.any())
        self._has_failed |= bool(events.any() or (steps.next_excess > 0).any())
        if (hidden := self._networks.hidden) is not None:
            seen = steps.endings[:, 0] != HIDDEN
            earlier = self.replay.runs(numbers[events & seen], 2)[:, 0]
            onsets = steps.next_states[events & seen][(earlier < 0) | ~self.events(self.replay[earlier])]
            hidden.note(steps.next_states[seen & ~events], onsets)

    def _explain_events(self, steps: Steps) -> None:
        settings = self._settings
        if (hidden := self._networks.hidden) is None:
            return
        if settings.warming_up:
            hidden.flags = find_flags(steps.next_excess)
        settings.has_events |= bool(hidden.flags) or settings.guards_falls
        if self._counted_as_events != (hidden.flags, settings.guards_falls) and not self._resumed:
            self._counted_as_events = hidden.flags, settings.guards_falls
            hidden.onsets = hidden.extremes = hidden.extremes[:0]
            self._note_events(self.replay.latest(len(self.replay)))
        if len(hidden.extremes):
            safe = steps.next_states[~self.events(steps) & (steps.endings[:, 0] != HIDDEN)]
            hidden.normals, hidden.bounds = find_thresholds(np.vstack([hidden.extremes, safe]), hidden.onsets)

    def _rescale(self, steps: Steps) -> None:
        networks = self._networks
        # Far outside the limits, values can be so large that all within them would look alike.
        inside = ~(steps.next_excess > 0).any(axis=1)
        states = steps.next_states[inside] if 2 * inside.sum() > inside.size else steps.next_states
        networks.offset[:] = states.mean(axis=0, dtype=np.float64)
        deviations = np.abs(states - networks.offset)
        spread = np.maximum(np.sqrt(np.mean(deviations**2, axis=0)), deviations.max(axis=0) / _FARTHEST_DEVIATION)
        networks.spread[:] = np.maximum(spread, _LEAST_SPREAD * np.median(spread[spread > 0]) if spread.any() else 1)
        known = steps.next_excess[~np.isnan(steps.next_excess).any(axis=1)]
        if self._settings.warming_up and known.size:
            networks.units[: networks.sides] = unit_of(np.minimum(known, 0))
            if networks.hidden is not None:
                networks.units[list(networks.hidden.flags)] = 1.0
