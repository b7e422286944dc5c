"""Which stage a wrapper with `limits=` begins with. It runs the strongest shield that the plant allows."""

import json
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.core.arrays import as_probability
from safe_shield.core.limits import DEFAULT_CEILING, MAX_CRITIC_ACTIONS, MAX_DISCRETE_ACTIONS
from safe_shield.core.polytope import Polytope
from safe_shield.core.spaces import FLATTEN, as_polytope
from safe_shield.core.task_limits import TaskLimit, as_task_limits
from safe_shield.design.critic.learner import require_torch
from safe_shield.learning.memory import check_capacity
from safe_shield.proof.critic.certificate import CriticCertificate
from safe_shield.runtime.shield import Shield
from safe_shield.supervision.constraints import Constraints
from safe_shield.supervision.core import Core
from safe_shield.supervision.gentle.start import default_request
from safe_shield.supervision.price import Price
from safe_shield.supervision.stage import Options, Stage
from safe_shield.supervision.task.critic import limits_as_json
from safe_shield.supervision.task.gentle_stage import GentleStage
from safe_shield.supervision.task.learned_stage import LearnedStage
from safe_shield.supervision.task.model_search import MOST_ENVS, MOST_SIGNALS, ModelSearch


def core_for_limits(
    limits: tuple[TaskLimit, ...],
    shield: Shield | None,
    space: Any,
    options: Options,
    risk: float | None,
    seed: int | None,
) -> Core:
    """Return a core that goes on with the given shield, or tries for a model if all limits are polytopes, or learns."""
    price = Price()
    polytope = _joint_polytope(limits)
    saved = None if shield is None else shield.certificate
    risk = None if risk is None else as_probability(risk, "risk")
    if shield is not None and not isinstance(saved, CriticCertificate):
        if polytope != shield.safe_set:
            raise ValueError(
                f"This {shield.certificate.method} shield keeps its own safe set, which limits= differs from. "
                "Leave out the shield to learn those limits, or leave out limits= and move them with set_limits."
            )
        return Core.of(shield, options)
    assert saved is None or isinstance(saved, CriticCertificate)
    ceiling = risk or (DEFAULT_CEILING if saved is None else saved.request.risk)
    request = replace(default_request(Polytope(np.zeros((0, 1)), []), space), risk=ceiling)
    rng = np.random.default_rng(seed)
    if saved is not None:
        _check_saved(saved, limits, request.action_set, request.discrete)
        price.multiplier = saved.price
    stage: Stage
    stage = learned = LearnedStage(limits, request, saved, options, price, rng)
    explores = saved is None and options.backup is None and options.count <= MOST_ENVS
    if explores and polytope and polytope.dim + len(stage.low) <= MOST_SIGNALS:
        check_capacity(options.memory, polytope.dim, len(stage.low))
        search = ModelSearch(polytope, space, options.count, risk, options.may_reset, rng)
        stage = GentleStage(search, learned, ceiling, options)
    elif saved is None:
        require_torch()
    return Core(stage, Constraints(limits), options, price)


def stored_limits(certificate: CriticCertificate) -> tuple[TaskLimit, ...]:
    """Return the limits that a critic learned, if its file could hold them."""
    limits = json.loads(certificate.limits)
    if any(isinstance(each, dict) and each.get("of", "") is None for each in limits):
        raise ValueError(
            f"This shield learned {', '.join(certificate.limit_names)}, and a file cannot hold a function. Pass the "
            "same limits= again; set env.learning = False to keep the shield as it is."
        )
    return as_task_limits(limits)


def _joint_polytope(limits: tuple[TaskLimit, ...]) -> Polytope | None:
    """Return the intersection of the limits, if all are polytopes."""
    polytopes = [each for each in limits if isinstance(each, Polytope)]
    if len({each.dim for each in polytopes}) > 1:
        raise ValueError("each Polytope in limits must have one coordinate for each state, but their sizes differ")
    if len(polytopes) < len(limits):
        return None
    return Polytope(np.vstack([each.F for each in polytopes]), np.concatenate([each.g for each in polytopes]))


def check_actions(space: Any) -> None:
    """Refuse an action space that `limits=` cannot serve."""
    if isinstance(space, gym.spaces.Discrete):
        if space.n > MAX_DISCRETE_ACTIONS:
            raise ValueError(f"{space} is past the limit of {MAX_DISCRETE_ACTIONS} actions; use a Box space")
        return
    if not isinstance(space, gym.spaces.Box) or space.dtype not in (np.float32, np.float64):
        raise TypeError(f"limits= needs a Discrete action space or a Box of floats, and the env has {space}. {FLATTEN}")
    if not np.isfinite(as_polytope(space, "the env's action space").bounds()).all():
        raise ValueError(
            f"limits= needs bounded actions, and the env has {space}. Put the shield inside ClipAction, or wrap the "
            "env in a wrapper whose action_space has the actuators' real range."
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
