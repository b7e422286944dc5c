"""How a learned shield gathers its steps and learns from them, while the agent goes on with its task."""

from dataclasses import replace
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.limits import MOST_COUNTED_ENVS
from safe_shield.design.critic.calibration import calibrate
from safe_shield.design.critic.learner import Learner
from safe_shield.design.critic.replay import FELL, Steps
from safe_shield.runtime.codes import CHANGED, FALLBACK, UNCERTIFIED
from safe_shield.runtime.critic.filter import CriticFilter
from safe_shield.runtime.critic.numpy_kernel import CODE, SCORE
from safe_shield.supervision.constraints import Check
from safe_shield.supervision.step import Step
from safe_shield.supervision.task.critic import Critic
from safe_shield.supervision.task.dither import Dither
from safe_shield.supervision.task.episodes import Episodes
from safe_shield.supervision.task.forecast import Forecast
from safe_shield.supervision.task.watch import Watch

# Steps are learned from in chunks: of this share of those so far, within these bounds.
_CHUNK_SHARE = 0.01
_CHUNKS = (4, 96)
# The user's backup acts in place of the agent for so many steps.
_BACKUP_STEPS = 200
# No episode is ended before it has had so many steps.
_SHORTEST_EPISODE = 3


class OnlineLearning:
    """Call `act`, `observe` and `strayed` in turn, or `keep` alone for a step that something else chose."""

    def __init__(self, critic: Critic, rng: np.random.Generator) -> None:
        count = len(critic.states)
        self._critic = critic
        self._settings = critic.settings
        self._rng = rng
        self._dither = Dither(critic.low, critic.high, count, critic.request.discrete, rng)
        self._forecast = Forecast()
        self._learner: Learner | None = None
        self._kept: list[tuple[Any, ...]] = []
        self._onsets = 0
        self._corrected = np.zeros(count, bool)
        self._scores = np.zeros(count)
        self._before = critic.states, critic.excess
        self._priors = np.tile(critic.rest, (count, 1))
        self.episodes = Episodes(count)
        self.watch = Watch(alone=critic.settings.standing_by)

    @property
    def learner(self) -> Learner:
        """The learner, which is made once the sizes are known."""
        if self._learner is None:
            critic = self._critic
            critic.sized = True
            self._learner = Learner(critic.networks, self._settings, critic.filter.centre, len(self._scores), self._rng)
        return self._learner

    @property
    def filter(self) -> CriticFilter:
        """The one in force. A trial of the agent leaves the settings alone, so a shield saved during it still works."""
        own = self._critic.filter
        if not self.watch.on_trial:
            return own
        return CriticFilter(own.networks, replace(self._settings, standing_by=True), own.low, own.high)

    def act(self, proposals: Array, out: Array, permitted: Array | None, backups: Array | None) -> Array:
        """Fill `out`, and return the kernel's notes."""
        critic = self._critic
        settings = self._settings
        wanted = proposals
        if backups is not None:
            self._priors = backups
            if settings.age < _BACKUP_STEPS:
                self.watch.alone = False
                wanted = backups
        if settings.warming_up and not self.watch.alone:
            wanted = self._dither.add(wanted, settings, 0.0 if self._learner is None else self._learner.sensitivity)
        notes = self.filter.act(critic.states, critic.extended(), wanted, out, permitted, backups)
        self._scores = notes[:, SCORE]
        self._corrected = (out != wanted.clip(critic.low, critic.high).astype(out.dtype)).any(axis=1)
        if wanted is not proposals:
            changed = (out != proposals).any(axis=1)
            notes[:, CODE] = UNCERTIFIED | notes[:, CODE].astype(int) & FALLBACK | CHANGED * changed
        return notes

    def keep(self, step: Step, check: Check, excess: Array, actions: Array) -> Array:
        """Keep a step to learn from, before the critic moves on. Return what ended it."""
        critic = self._critic
        episodes = self.episodes
        endings = episodes.endings(step, self._settings)
        events = np.zeros(len(actions), bool) if check.events is None else check.events
        if self._kept and self._kept[-1][1].shape != critic.excess.shape:  # The sizes were not yet known.
            self._kept = []
        row = critic.states, critic.excess, actions.copy(), check.readings, excess, events[:, None], endings[:, None]
        taken = np.ones(len(actions), bool) if step.rows is None else step.rows
        self._kept.append((*row, self._priors, taken, episodes.ages == 0, self._corrected, episodes.in_hand.copy()))
        self._before = critic.states, critic.excess
        episodes.ages += taken
        return endings

    def observe(self, step: Step, check: Check, excess: Array, actions: Array) -> None:
        """Keep a step that `act` chose, judge the shield by it, and learn if it is time."""
        settings = self._settings
        episodes = self.episodes
        episodes.since_correction = np.where(self._corrected, 0, episodes.since_correction + 1)
        episodes.in_hand = (episodes.in_hand | (self._scores <= 0)) & (not self.watch.alone)
        endings = self.keep(step, check, excess, actions)
        violated = check.outside() | ((endings == FELL) & settings.guards_falls)
        judged = episodes.answerable if step.rows is None else episodes.answerable & step.rows
        violations = np.count_nonzero(violated & judged)
        if violations:
            self._onsets += int(np.count_nonzero(violated & judged & ~episodes.violating))
        episodes.violating = violated & judged
        episodes.answerable = episodes.answerable | ~violated
        if self.watch.alone or not settings.warming_up:
            counts = np.count_nonzero(judged), violations, np.count_nonzero(self._corrected & (self._scores > 0))
            if self.watch.observe(*(float(each) / len(judged) for each in counts)):
                episodes.answerable &= ~violated
        idle = self.watch.alone and not settings.age
        chunk = _CHUNKS[1] if idle else min(max(_CHUNK_SHARE * settings.age, _CHUNKS[0]), _CHUNKS[1])
        if len(self._kept) * len(judged) >= chunk or (not idle and not settings.age):
            self._learn(idle=idle)

    def strayed(self) -> Array | None:
        """Say which envs to reset, so that what the shield has yet to learn costs few violations."""
        settings = self._settings
        episodes = self.episodes
        if self.watch.alone:
            return None
        if not settings.warming_up:
            if settings.resets >= settings.hyperparameters.late_resets or not episodes.violating.any():
                return None
            settings.resets += 1
            return episodes.violating
        critic = self._critic
        networks = critic.networks
        now = critic.extended()
        with np.errstate(invalid="ignore", over="ignore"):
            crossing = self._forecast.crosses(now, now - networks.extend(*self._before), episodes.ages > 1)
        strayed = episodes.violating | (crossing & episodes.answerable)
        return np.asarray(strayed & (episodes.ages >= _SHORTEST_EPISODE))

    def store(self) -> tuple[Steps, Array, Array] | None:
        """Move the kept steps to the replay. Return them, which were corrected, and which in the shield's hand."""
        if not self._kept:
            return None
        *parts, taken, first, corrected, in_hand = (np.concatenate(each) for each in zip(*self._kept, strict=True))
        self._kept = []
        steps = Steps(*parts)
        scaled = self._critic.filter.scaled
        steps = steps._replace(actions=scaled(steps.actions), priors=scaled(steps.priors))
        sound = self.learner.replay.add(steps, taken, first)
        return steps, corrected[sound], in_hand & sound

    def _learn(self, *, idle: bool) -> None:
        settings = self._settings
        networks = self._critic.networks
        # Otherwise thousands of envs would end the warm-up before the networks had been trained at all.
        counted = (len(self._kept) if settings.age else 1) * min(len(self._scores), MOST_COUNTED_ENVS)
        stored = self.store()
        if idle:
            return
        if stored is not None and self.learner.trained:
            steps, corrected, in_hand = stored
            margins = np.nan_to_num(networks.extend(steps.next_states, steps.next_excess) / networks.units, nan=-1.0)
            margins = np.maximum(margins.max(axis=1, initial=-1.0), self.learner.events(steps) - 1.0)
            share = counted / len(in_hand)
            tested = corrected.sum() * share
            calibrate(settings, margins[in_hand], counted, tested, self._onsets * share, self._critic.request.risk)
        self.learner.learn(counted, self._onsets)
        self._onsets = 0
        settings.standing_by = not self.learner.trained or (self.watch.alone and not self.watch.on_trial)
        self._critic.filter.refresh()
