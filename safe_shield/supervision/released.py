"""Builds a core from what a wrapper or a loop of release 0.1 or 0.2 pickled."""

from dataclasses import replace
from typing import Any

import numpy as np

from safe_shield.core.rates import Tally
from safe_shield.design.critic.replay import Steps
from safe_shield.runtime.codes import CHANGED, FALLBACK, UNCERTIFIED, UNJUDGED, VIOLATION
from safe_shield.supervision.constraints import Constraints
from safe_shield.supervision.core import Core
from safe_shield.supervision.price import Price
from safe_shield.supervision.stage import Options, Stage
from safe_shield.supervision.task.gentle_stage import GentleStage
from safe_shield.supervision.task.learned_stage import LearnedStage
from safe_shield.supervision.task.online import OnlineLearning


class Stored:
    """Holds the attributes of an object whose class is gone."""

    def take_core(self, stored: dict[str, Any]) -> Core:
        """Take this supervisor and its price out of the attributes of a wrapper or a loop, and return their core."""
        return _core(stored)


Supervisor = TaskSupervisor = DoubtfulViolations = Gauge = Stored


def _core(stored: dict[str, Any]) -> Core:
    old = vars(stored.pop("_supervisor"))
    core = _with_limits(old) if "_critic" in old else _with_shield(old)
    core.price.penalty = stored.pop("_penalty", 0.0)
    core.price.diagonal = stored.pop("_largest_correction", core.price.diagonal)
    if (price := stored.pop("_price", None)) is not None:
        vars(core.price).update({name: value for name, value in vars(price).items() if name in vars(core.price)})
        core.price.adapts = True
    return core


def _with_shield(old: dict[str, Any]) -> Core:
    shield = old["shield"]
    memory = old["_memory"]
    count = len(old["codes"])
    capacity = vars(memory)["_capacity"]
    core = Core.of(shield, Options(count, old["mode"], old["_on_alarm"], old["_refit_every"] or None, capacity))
    stage: Any = core.stage
    stage.guard.restore(vars(old["_guard"]) if "_guard" in old else old)
    if "_guard" not in old:  # Release 0.1 kept the states itself, and knew no episodes.
        memory.upgrade(count)
    stage.memory = memory
    stage.attempts = old.get("_attempts", stage.attempts)
    stage.stored_at_alarm = old.get("_stored_at_alarm", memory.added - old["_steps"] + old["_alarm_step"])
    alarm = vars(old["alarm"])
    if not stage.tracks:
        vars(stage.alarm.surprises).update(
            evidence=[*alarm["_evidence"], 0.0], steps=alarm["_steps"], quiet=alarm["_pending"]
        )
    if alarm["fired"]:
        stage.alarm.fire("the plant contradicts the certificate")
        core.alarm_step = old["_alarm_step"]
    if (limits := stage.guard.limits) != shield.engine.limits:
        stated = limits if stage.sensors is None else stage.sensors.as_stated(limits)
        sensors = core.ledger.constraints.sensors
        core.ledger.constraints = core.ledger.constraints.restated(stated.safe_set, stated.avoid)
        core.ledger.constraints.sensors = sensors
    core.codes[...] = old["codes"]
    core.actions[...] = old["_actions"]
    core.awaited = old.get("_awaited", False)
    core.refits = old["_refits"]
    core.next_refit = old["_next_refit"] or np.inf
    core.ledger.counts[int(stage.promises), : len(old["_tally"])] = old["_tally"]
    core.ledger.tallies[0] = Tally(old["_steps"])
    if "_doubtful_violations" in old:
        _add_counts(core, 0, {VIOLATION: old["_doubtful_violations"].confirmed})
    if core.ledger.constraints.blind:
        core.ledger.counts[0] = np.roll(core.ledger.counts[0], UNJUDGED)
    return core


def _with_limits(old: dict[str, Any]) -> Core:
    tally = old["_tally"]
    if old["_model"] is not None:
        core = _with_shield(vars(old["_model"]))
        core.ledger.tallies[0].steps += tally.steps
    else:
        core = _learning(old)
        core.ledger.tallies[0] = tally
    core.options.learning = old["learning"]
    core.price.multiplier = old["price"]
    _add_counts(
        core, tally.steps, {VIOLATION: tally.violations, CHANGED: old["_interventions"], FALLBACK: old["_fallbacks"]}
    )
    return core


def _learning(old: dict[str, Any]) -> Core:
    given = old["_supervise"].keywords
    options = Options(old["_count"], old["_mode"], given["on_alarm"], given["refit_every"], given["memory"])
    request = vars(old["_critic"])["_request"]
    price = Price()
    stage: Stage
    stage = learned = LearnedStage(old["_limits"], request, None, options, price, np.random.default_rng())
    _restore_critic(learned, vars(old["_critic"]))
    vars(learned.tally).update(vars(old["_earlier"] or old["_tally"]))
    if old["_search"] is not None:
        stage = GentleStage(old["_search"], learned, request.risk, options)
    return Core(stage, Constraints(old["_limits"]), options, price)


def _restore_critic(stage: LearnedStage, old: dict[str, Any]) -> None:
    """Keep the networks, the settings, the present states and the replay. The optimiser begins anew."""
    critic = stage.critic
    critic.settings = replace(old["settings"], has_events=old["_has_events"])
    critic.use(vars(old["_filter"])["networks"])
    critic.sized = not old["_is_new"] or old["_learner"] is not None
    critic.states = old["states"]
    critic.excess = old["excess"][:, : critic.networks.sides]
    stage.online = OnlineLearning(critic, old["_rng"])
    if old["_learner"] is None:
        return
    replay = vars(vars(old["_learner"])["replay"])
    rows = replay["_rows"].take(np.arange(replay["added"])[-len(replay["_rows"]) :], axis=0, mode="wrap")
    parts = np.split(rows, replay["_ends"], axis=1)
    steps = Steps._make([*parts, np.tile(critic.filter.scaled(critic.rest), (len(rows), 1))])
    # A row goes on from the one that its env had before if the states meet.
    first = (steps.states != np.roll(steps.next_states, len(critic.states), axis=0)).any(axis=1)
    stage.online.learner.replay.add(steps, np.ones(len(rows), bool), first)


def _add_counts(core: Core, steps: int, totals: dict[int, int]) -> None:
    """Add uncertified steps of which only the total of each bit is known. The count of plain ones makes up the rest."""
    for bit, total in totals.items():
        core.ledger.counts[0, UNCERTIFIED | bit] += total
    core.ledger.counts[0, UNCERTIFIED] += steps - sum(totals.values())
