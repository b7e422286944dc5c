"""The stage of a critic, which may learn from each step."""

from copy import deepcopy

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.rates import Tally
from safe_shield.core.task_limits import TaskLimit
from safe_shield.data.transitions import Transitions
from safe_shield.models.request import Request
from safe_shield.proof.critic.certificate import CriticCertificate
from safe_shield.runtime.critic.filter import readable, warn_if_standing_by
from safe_shield.runtime.critic.numpy_kernel import CODE
from safe_shield.runtime.shield import Shield
from safe_shield.supervision.alarm import CeilingAlarm
from safe_shield.supervision.constraints import Check
from safe_shield.supervision.price import USUAL_RULE, Price
from safe_shield.supervision.stage import DEFAULT_MEMORY, Options, Stage
from safe_shield.supervision.step import Step
from safe_shield.supervision.task.critic import Critic
from safe_shield.supervision.task.online import OnlineLearning


class LearnedStage(Stage):
    """The `risk` of its request is the ceiling on the rate of violations."""

    tracks = True
    tally: Tally

    def __init__(
        self,
        limits: tuple[TaskLimit, ...],
        request: Request,
        saved: CriticCertificate | None,
        options: Options,
        price: Price,
        rng: np.random.Generator,
    ) -> None:
        self.critic = Critic(limits, request, saved, options.count, options.fail_safe, rng)
        self.online = OnlineLearning(self.critic, rng)
        self.alarm = CeilingAlarm(options.count, request.risk)
        self.low, self.high = request.action_set.bounds()
        self.confidence = request.confidence
        self.tally = Tally() if saved is None else deepcopy(saved.tally)
        self._options = options
        self._price = price
        self._warned = False
        self._snapshot: tuple[int, Shield] | None = None

    @property
    def shield(self) -> Shield:
        """A copy of what it has learned so far."""
        if self._snapshot is None or self._snapshot[0] != self.tally.steps:
            self._snapshot = self.tally.steps, Shield(self.critic.certificate(self.tally, self._price.multiplier))
        return self._snapshot[1]

    def idle_action(self) -> Array:
        return self.critic.rest

    def start(self, rows: Array, check: Check, previous: Array | None) -> Array:
        critic = self.critic
        known = not np.isnan(check.excess[rows]).any()
        critic.fit_sizes(check.readings.shape[1], check.excess.shape[1] if known else critic.networks.sides)
        critic.start(rows, check.readings[rows], check.excess[rows] if known else np.nan)
        self.online.episodes.start(rows, check.outside())
        self._snapshot = None
        return np.zeros(np.count_nonzero(rows), bool)

    def act(self, proposals: Array, out: Array, codes: Array, permitted: Array | None = None) -> None:
        critic = self.critic
        backup = self._options.backup
        backups = None if backup is None else backup.actions(readable(critic.states), critic.rest)
        if self._options.learning:
            notes = self.online.act(proposals, out, permitted, backups)
        else:
            if not self._warned:
                self._warned = True
                warn_if_standing_by(critic.settings)
            notes = critic.filter.act(critic.states, critic.extended(), proposals, out, permitted, backups)
        codes[:, 0] = notes[:, CODE]

    def observe(self, step: Step, check: Check, actions: Array, codes: Array) -> None:
        excess = self._excess(check)
        learning = self._options.learning
        if learning:
            self.online.observe(step, check, excess, actions)
        else:
            self.online.episodes.ages[:] = 0  # No jump may span steps that were not kept.
        self.critic.states = check.readings
        self.critic.excess = excess
        self.stopping = self.online.strayed() if learning and self._options.may_reset else None
        # The corrections of the warm-up are not the agent's doing.
        self.price_rule = None if self.critic.settings.warming_up else USUAL_RULE

    def follow(self, step: Step, check: Check, actions: Array) -> None:
        """Move on by a step whose actions something else chose, and keep it to learn from."""
        excess = self._excess(check)
        if self._options.learning:
            self.online.keep(step, check, excess, actions)
        self.critic.states = check.readings
        self.critic.excess = excess

    def masks(self, *, only_safe_action: bool) -> Array:
        chosen = self.online.filter if self._options.learning else self.critic.filter
        return chosen.masks(self.critic.states, self.critic.extended(), only_safest=only_safe_action)

    def transitions(self) -> Transitions:
        replay = self.online.learner.replay
        steps = replay[replay.latest(DEFAULT_MEMORY)]
        actions = steps.actions if self.critic.request.discrete else (steps.actions + 1) * (self.high - self.low) / 2
        return Transitions(steps.states, self.low + actions, steps.next_states)

    def _excess(self, check: Check) -> Array:
        """Return the excess of a step, in which the critic knows all of a plant's margins or none."""
        excess = check.excess
        if excess.shape[1] != self.critic.networks.sides:
            if np.isnan(excess).all() and excess.size:
                return np.full(self.critic.excess.shape, np.nan)
            self.critic.fit_sizes(check.readings.shape[1], excess.shape[1])
        return excess if check.clear else np.where(np.isnan(excess).any(axis=1, keepdims=True), np.nan, excess)
