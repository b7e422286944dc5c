"""The supervisor of a wrapper that was given `limits=`: it runs the strongest shield that the plant allows."""

import json
import math
import warnings
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.core.arrays import Array, as_choice, as_probability
from safe_shield.core.errors import ShieldWarning, UnanswerableError
from safe_shield.core.limits import DEFAULT_CEILING, MAX_CRITIC_ACTIONS, MAX_DISCRETE_ACTIONS
from safe_shield.core.polytope import Polytope
from safe_shield.core.spaces import FLATTEN, as_polytope
from safe_shield.core.task_limits import TaskLimit, as_task_limits
from safe_shield.data.transitions import Transitions
from safe_shield.design.critic.learner import require_torch
from safe_shield.design.critic.replay import GOES_ON, HIDDEN, TERMINATED
from safe_shield.learning.refit import RefitResult
from safe_shield.models.critic.settings import YOUTH
from safe_shield.models.critic.tracking import Tally
from safe_shield.proof.critic.certificate import CriticCertificate
from safe_shield.runtime.codes import CHANGED, FALLBACK, UNCERTIFIED, VIOLATION
from safe_shield.runtime.critic.filter import resting_action
from safe_shield.runtime.critic.numpy_kernel import CODE, NOTES
from safe_shield.runtime.shield import MODES, Shield
from safe_shield.supervision.alarm import Alarm
from safe_shield.supervision.gentle.start import default_request
from safe_shield.supervision.report import RiskReport, pool
from safe_shield.supervision.supervisor import DEFAULT_MEMORY, Supervisor
from safe_shield.supervision.task.critic import Critic, limits_as_json
from safe_shield.supervision.task.gauge import Gauge, Outcome
from safe_shield.supervision.task.model_search import MOST_ENVS, MOST_SIGNALS, ModelSearch

# A shield that was found takes over once it covers the plants, or at the latest after so many steps.
_LONGEST_HANDOVER = 300


def stored_limits(certificate: CriticCertificate) -> tuple[TaskLimit, ...]:
    """Return the limits that a critic learned, if its file could hold them."""
    limits = json.loads(certificate.limits)
    if any(isinstance(each, dict) and each.get("of", "") is None for each in limits):
        raise ValueError(
            f"This shield learned {', '.join(certificate.limit_names)}, and a file cannot hold a function. Pass the "
            "same limits= again; set env.learning = False to keep the shield as it is."
        )
    return as_task_limits(limits)


def joint_polytope(limits: tuple[TaskLimit, ...]) -> Polytope | None:
    """Return the intersection of the limits, if all are polytopes."""
    polytopes = [each for each in limits if isinstance(each, Polytope)]
    if len({each.dim for each in polytopes}) > 1:
        raise ValueError("each Polytope in limits must have one coordinate for each state, but their sizes differ")
    if len(polytopes) < len(limits):
        return None
    return Polytope(np.vstack([each.F for each in polytopes]), np.concatenate([each.g for each in polytopes]))


class TaskSupervisor:
    """Does what a `Supervisor` does, in up to two stages.

    If all limits are polytopes, a `ModelSearch` acts first, and hands over to a `Supervisor` if it finds a shield.
    Otherwise a `Critic` acts, and learns from all steps so far.
    """

    def __init__(
        self,
        limits: tuple[TaskLimit, ...],
        shield: Shield | None,
        space: Any,
        count: int,
        *,
        risk: float | None,
        seed: int | None,
        may_reset: bool,
        supervise: Callable[[Shield], Supervisor],
        mode: str,
    ) -> None:
        """`supervise` makes the supervisor of a model's shield."""
        _check_actions(space)
        saved = None if shield is None else shield.certificate
        self._saved = saved if isinstance(saved, CriticCertificate) else None
        ceiling = (
            as_probability(risk, "risk") if risk is not None else self._saved.request.risk if self._saved else None
        )
        request = replace(default_request(Polytope(np.zeros((0, 1)), []), space), risk=ceiling or DEFAULT_CEILING)
        self._mode, self._supervise, rng = as_choice(mode, "mode", MODES), supervise, np.random.default_rng(seed)
        self.gauge, self._count, self._confidence = Gauge(limits), count, request.confidence
        self._critic, self._limits = Critic(limits, request, self._saved, count, rng), limits
        self.low, self.high = request.action_set.bounds()
        self._model: Supervisor | None = None
        self._search: ModelSearch | None = None
        polytope = joint_polytope(limits)
        if self._saved is not None:
            _check_saved(self._saved, limits, request.action_set, request.discrete)
        elif shield is not None:
            if polytope != shield.safe_set:
                raise ValueError(
                    f"This {shield.certificate.method} shield keeps its own safe set, which limits= differs from. "
                    "Leave out the shield to learn those limits, or leave out limits= and move them with set_limits."
                )
            self._model = supervise(shield)
        elif polytope is not None and count <= MOST_ENVS and polytope.dim + len(self.low) <= MOST_SIGNALS:
            self._search = ModelSearch(polytope, space, count, ceiling, may_reset, rng)
        else:
            require_torch()
        self._tally, self._earlier = Tally(), deepcopy(self._saved.tally) if self._saved else None
        self._runs, self._interventions, self._fallbacks, self._waited = [0] * count, 0, 0, 0
        self._quiet, self._snapshot = Alarm(request.risk), (-1, shield)
        self.learning, self.price, self._warned = True, self._saved.price if self._saved else 0.0, False
        # The envs to reset before the next step, if any, and whether a young critic may ask for that.
        self.stopping: Any = ()
        self.resets_young = may_reset
        self._actions = self._notes = np.zeros(0)

    @property
    def shield(self) -> Shield:
        """The shield in force. A critic's is a copy of what it has learned so far."""
        if self._model is not None:
            return self._model.shield
        steps, shield = self._snapshot
        if steps != self._tally.steps or shield is None:
            shield = Shield(self._critic.certificate(self._earlier or self._tally, self.price))
            self._snapshot = self._tally.steps, shield
        return shield

    @property
    def alarm(self) -> Alarm:
        """The alarm of a model's shield. A critic has no promise to contradict, so its alarm never fires."""
        return self._quiet if self._model is None else self._model.alarm

    @property
    def mode(self) -> str:
        """How a model's shield corrects actions. A critic always blends."""
        return self._mode

    @mode.setter
    def mode(self, value: str) -> None:
        self._mode = value
        if self._model is not None:
            self._model.mode = value

    @property
    def limits_pending(self) -> bool:
        """Whether a model's shield still keeps limits that `set_limits` has replaced."""
        return self._model is not None and self._model.limits_pending

    @property
    def plant_falls(self) -> bool:
        """Whether the critic's backup cannot keep the plant up."""
        return self._critic.settings.falls

    @property
    def heeds_the_agent(self) -> bool:
        """Whether a correction is the agent's doing, and not that of a gentle start or of the critic's youth."""
        return self._model is not None or (self._search is None and self._critic.settings.age >= YOUTH)

    def idle_action(self) -> Array:
        """Return the action that stands for none."""
        return resting_action(self.low, self.high)

    def start(self, outputs: Array, rows: Any, outcomes: list[Outcome]) -> list[int]:
        """Begin an episode for the envs in `rows`, and return the code of each first state."""
        if self._model is not None:
            return self._model.start(np.ascontiguousarray(outputs[:, : self._model.shield.safe_set.dim]), rows)
        codes = []
        for row, state, outcome in zip(np.arange(self._count)[rows].tolist(), outputs, outcomes, strict=True):
            self._check_polytopes(len(state))
            excess = self.gauge.excess_at_start(state, outcome)
            self._critic.fit_sizes(len(state), self._critic.margins if excess is None else len(excess))
            self._critic.start(row, state, excess)
            if self._search is not None:
                self._search.start(row, state[: self._search.gentle.log.width].copy())
            if (outside := max(excess or [0]) > 0) and not self._warned:
                self._warned = True
                message = "An episode starts outside the limits, so no shield can avoid violations there."
                warnings.warn(f"{message} Widen the limits, or move the start.", ShieldWarning, stacklevel=4)
            codes.append(UNCERTIFIED | VIOLATION * outside)
            self._runs[row] = 0
        return codes

    def act(self, proposals: Array, dtype: Any, permitted: Array | None = None) -> Array:
        """Return the actions to apply."""
        if self._model is not None:
            return self._model.act(proposals, dtype, permitted)
        out = np.empty(proposals.shape, dtype)
        if self._search is not None and self.learning and permitted is None:
            out[...], self._notes = self._search.actions, np.zeros((self._count, NOTES))
            self._notes[:, 0] = UNCERTIFIED | CHANGED * (out != proposals).any(axis=1)
        else:
            if self._search is not None:
                self._end_search()
            self._notes = self._critic.act(proposals, out, permitted, learning=self.learning)
        self._actions = out
        return out

    def observe(self, outputs: Array, active: Array | None, outcomes: list[Outcome]) -> list[int]:
        """Take what followed `act`, and return each step's code. Rows not `active` did not step."""
        if self._model is not None:
            return self._model.observe(np.ascontiguousarray(outputs[:, : self._model.shield.safe_set.dim]), active)
        codes, facts, critic, gauge = [], [], self._critic, self.gauge
        excess: list[float] = []
        for row, outcome in enumerate(outcomes):
            code, own, event = int(self._notes.item(row, CODE)), None, False
            if stepped := active is None or active[row]:
                own, event = gauge.excess(outputs[row], outcome), gauge.event(outcome)
                if len(own) != critic.margins:
                    critic.fit_sizes(outputs.shape[1], len(own))
                    excess = [math.nan] * (row * (critic.margins or 1))
                code |= VIOLATION * event
                for each in own:  # Plain loops and one flat list: comprehensions here slow a frozen step by a tenth.
                    code |= VIOLATION * (each > 0)
                self._count_step(row, code)
            codes.append(code)
            excess += own if own and not math.isnan(sum(own)) else [math.nan] * (critic.margins or 1)
            if self.learning:
                ending = TERMINATED if outcome.terminated else HIDDEN if outcome.observation is None else GOES_ON
                facts.append((event, ending, stepped))
        found = np.array(excess).reshape(self._count, -1)
        if self.learning:
            critic.remember(self._actions.copy(), self._notes, outputs, found, facts)
        critic.advance(outputs, found)
        if self._search is not None:
            self._explore(self._search, outputs, active, outcomes)
            return codes
        self.stopping = ()
        if self.learning:
            critic.learn_if_due()
            if self.resets_young and (strayed := critic.strayed(self._runs)).any():
                self.stopping = strayed & ~np.array([outcome.done for outcome in outcomes])
                self.stopping = self.stopping if self.stopping.any() else ()
        return codes

    def masks(self) -> Array:
        """Return which discrete actions would pass unchanged."""
        if self._search is not None and self.learning and self._search.actions.shape[1] == 1:
            return np.asarray(np.arange(self.low[0], self.high[0] + 1) == self._search.actions)
        return (self._model or self._critic).masks()

    def refit_if_due(self) -> None:
        """Let a shield that the search has found take over, and refit it if its schedule says so."""
        if self._model is not None:
            self._model.refit_if_due()
        elif (search := self._search) is not None and search.shield is not None:
            model, self._waited = self._supervise(search.shield), self._waited + self._count
            covered = model.resume(np.array(search.gentle.log.now), search.gentle.past())
            if covered.all() or self._waited > _LONGEST_HANDOVER:
                self._model, self._search, self.stopping, model.mode = model, None, (), self._mode
                self._critic.forget()

    def refit(self, recent: int | None = None, data: Transitions | None = None) -> RefitResult:
        """Refit a model's shield. A critic needs none."""
        return (
            RefitResult(False, "a critic learns at every step")
            if self._model is None
            else self._model.refit(recent, data)
        )

    def set_limits(self, safe_set: Any, avoid: Any) -> None:
        """Move the limits of a model's shield."""
        if self._model is None:
            raise UnanswerableError(
                "A critic has learned its limits, so they cannot move. Wrap the env with new limits=."
            )
        self._model.set_limits(safe_set, avoid)

    def transitions(self) -> Transitions:
        """Return the remembered steps, with the applied actions."""
        if self._model is not None:
            return self._model.transitions()
        if self._search is not None and len(self._search.gentle.log):
            return self._search.gentle.log.transitions()
        return Transitions(*self._critic.remembered(DEFAULT_MEMORY))

    def report(self) -> RiskReport:
        """Return the counts so far."""
        tally = self._tally
        own = RiskReport(
            tally.steps,
            tally.violations,
            self._interventions,
            tally.steps,
            0,
            0,
            self._fallbacks,
            0,
            False,
            self._confidence,
        )
        if self._model is not None:
            return pool([own, self._model.report()])
        return replace(own, tracked_bound=tally.bound(self._confidence), recent_steps=tally.recent_steps)

    def _count_step(self, row: int, code: int) -> None:
        violated = code & VIOLATION > 0
        run = self._runs[row] = self._runs[row] + 1 if violated else 0
        self._tally.add(1, violated, run)
        if self._earlier is not None:
            self._earlier.add(1, violated, run)
        self._interventions += code & CHANGED
        self._fallbacks += code & FALLBACK > 0

    def _explore(self, search: ModelSearch, outputs: Array, active: Array | None, outcomes: list[Outcome]) -> None:
        for row in range(self._count) if active is None else np.flatnonzero(active).tolist():
            search.observe(row, outputs[row, : search.gentle.log.width].copy(), done=outcomes[row].done)
        search.attempt_if_due()
        self.stopping = search.stopping if search.stopping.any() else ()
        if search.failed:
            self._end_search()

    def _end_search(self) -> None:
        self._search, self.stopping = None, ()
        if self.learning:
            self._critic.catch_up()

    def _check_polytopes(self, states: int) -> None:
        for each in self._limits:
            if isinstance(each, Polytope) and each.dim > states:
                raise ValueError(f"The Polytope in limits has {each.dim} coordinates, and the state {states}.")


def _check_actions(space: Any) -> None:
    if isinstance(space, gym.spaces.Discrete):
        if space.n > MAX_DISCRETE_ACTIONS:
            raise ValueError(f"{space} is past the limit of {MAX_DISCRETE_ACTIONS} actions; use a Box space")
        return
    if not isinstance(space, gym.spaces.Box) or space.dtype not in (np.float32, np.float64):
        raise TypeError(f"limits= needs a Discrete action space or a Box of floats, and the env has {space}. {FLATTEN}")
    if not np.isfinite(as_polytope(space, "the env's action space").bounds()).all():
        raise ValueError(
            f"limits= needs bounded actions, and the env has {space}. Put the shield inside ClipAction, or give the "
            "env an action space with the actuators' real range."
        )
    if space.low.size > MAX_CRITIC_ACTIONS:
        raise ValueError(f"The env has {space.low.size} actions, past the limit of {MAX_CRITIC_ACTIONS} for limits=.")


def _check_saved(saved: CriticCertificate, limits: tuple[TaskLimit, ...], actions: Polytope, discrete: bool) -> None:
    if saved.request.action_set != actions or saved.request.discrete != discrete:
        raise ValueError("The shield does not fit the env: it learned for another action space.")
    if saved.limits != limits_as_json(limits):
        raise ValueError(
            f"This shield learned {', '.join(saved.limit_names)}, and limits= is {', '.join(map(str, limits))}. Pass "
            "the same limits, or leave out the shield to learn new ones."
        )
