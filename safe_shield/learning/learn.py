"""The main entry: from data to a shield."""

import warnings
from collections.abc import Sequence

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from safe_shield.core.arrays import as_choice, as_count, as_probability
from safe_shield.core.errors import ShieldWarning
from safe_shield.core.limits import DEFAULT_CONTRACTION, DEFAULT_RISK, MAX_DISCRETE_ACTIONS
from safe_shield.core.obstacles import Obstacle, as_obstacles
from safe_shield.core.polytope import Polytope
from safe_shield.core.progress import working
from safe_shield.core.spaces import DISCRETE_SPACES, SetLike, as_polytope
from safe_shield.data.transitions import Transitions
from safe_shield.learning.arguments import as_action_rate, as_disturbances, as_history, as_joint_set, with_sensors
from safe_shield.learning.choice import METHODS, certify
from safe_shield.models.request import Request, as_contraction
from safe_shield.models.sources import ESTIMATED_GAUSSIAN, Noise, Source, plant_names
from safe_shield.runtime.shield import Shield


def learn_shield(
    source: Source,
    safe_set: SetLike,
    action_set: SetLike,
    *,
    risk: float | None = None,
    confidence: float = 0.99,
    contraction: float | None = None,
    noise: Noise = ESTIMATED_GAUSSIAN,
    horizon: int = 1,
    history: int = 0,
    offset: bool = True,
    max_facets: int = 1200,
    method: str = "auto",
    disturbance_set: SetLike | None = None,
    disturbance_rate: ArrayLike | None = None,
    linear: bool = False,
    action_rate: ArrayLike | None = None,
    joint_set: Polytope | None = None,
    avoid: Sequence[Obstacle] | Obstacle | None = None,
    sensor_error: ArrayLike | None = None,
    sensor_glitches: bool = False,
) -> Shield:
    """Learn a shield from logged transitions, or from a known model.

    With probability `confidence` over the data: from a covered start, whatever is proposed, every action lies in
    `action_set`, and the chance of any violation in T steps is at most T times `risk`. `certificate.grade` says what
    that rests on; a measured risk is an average over conditions like the log's.
    Whatever in the data casts doubt on it is kept in `certificate.findings` and raised as a
    `ShieldWarning`.

    Args:
        source: `Transitions`, or a known `LinearModel`.
        safe_set, action_set: each a `Polytope`, a `Ball` or a Gymnasium space.
            Actions may be `Discrete` or `MultiDiscrete`.
        risk: by default 1e-6 where that can be proved, and else the lowest that the log supports.
        horizon: the number of steps that `risk` covers, such as the length of an episode.
        method: "polytope" for a clean, fully measured plant, "plan" for any other, or "auto" to have it picked.
        action_rate: the largest change of each action from one step to the next.
        joint_set: a `Polytope` over the state followed by the action, for limits that mix them.
        avoid: obstacles, each a `Ball` or a `Polytope` of states.
        sensor_error: a bound on each sensor's steady offset, in the log and at work; one number stands for all. The
            limits then hold for the true state, and else for the readings, as no log can tell an offset from the state.
        sensor_glitches: True states that a reading which jumps away and back is the sensor's fault, so that it is
            treated as missing. By default only an error code is, and any lesser spike is taken to be the plant's.
        disturbance_set: where the log's measured disturbances stay; by default, within their logged range.
        disturbance_rate: the most that each of them changes per step, if that is known.
        linear: True states that the plant is linear, also far beyond the log.
        contraction: the paper's lambda. The default, just under 1, gives the most room. A plan approaches its limits
            smoothly and up to this share of the way, and with 1 it does so abruptly.
        noise: `Gaussian`, `FiniteVariance` or `Empirical`. This and the rest are for the polytope.
        history: how many past outputs and inputs to stack into the state.
        offset: False states that the plant rests at the origin under zero input, which poor data cannot show.
        max_facets: the budget for growing the set past the linear gain's; 0 keeps the gain's set.

    Returns:
        A shield whose proof has been rechecked.

    Raises:
        DataError: if the data is too little or too poor.
        InfeasibleError: if the promise cannot be given. The message says what would help.

    Examples:
        >>> import safe_shield as ss
        >>> unit = ss.Polytope.box([-1], [1])
        >>> shield = learn_shield(ss.LinearModel([[1.0]], [[0.5]]), unit, unit, noise=ss.Gaussian(1e-4))
        >>> shield.filter([0.0], [1.0]), shield.filter([0.9], [1.0]).round(2)
        (array([1.]), array([0.1]))
    """
    state_names, action_names = plant_names(source)
    discrete = isinstance(action_set, DISCRETE_SPACES)
    if isinstance(action_set, spaces.Discrete) and action_set.n > MAX_DISCRETE_ACTIONS:
        raise ValueError(f"{action_set} is past the limit of {MAX_DISCRETE_ACTIONS} actions; use a Box space")
    disturbance_box, rate = as_disturbances(source, disturbance_set, disturbance_rate)
    request = Request(
        safe_set=as_polytope(safe_set, "safe_set", len(state_names)),
        action_set=as_polytope(action_set, "action_set", len(action_names)),
        discrete=discrete,
        single=isinstance(action_set, spaces.Box) and action_set.dtype == np.float32,
        risk=(DEFAULT_RISK if risk is None else as_probability(risk, "risk")) / as_count(horizon, "horizon"),
        confidence=as_probability(confidence, "confidence"),
        contraction=DEFAULT_CONTRACTION if contraction is None else as_contraction(contraction),
        noise=noise,
        offset=bool(offset),
        max_facets=as_count(max_facets, "max_facets", least=0),
        risk_stated=risk is not None,
        disturbance_set=disturbance_box,
        disturbance_rate=rate,
        period=source.period if isinstance(source, Transitions) else None,
        linear=bool(linear),
        action_rate=as_action_rate(action_rate, action_names, discrete=discrete),
        joint_set=as_joint_set(joint_set, len(state_names), len(action_names)),
        avoid=as_obstacles(avoid, len(state_names)),
    )
    request = with_sensors(request, sensor_error, state_names, glitches=bool(sensor_glitches))
    method = as_choice(method, "method", METHODS)
    with working("designing the shield"):
        shield = Shield(certify(source, request, method, as_history(history)))
    for finding in shield.certificate.findings:
        warnings.warn(str(finding), ShieldWarning, stacklevel=2)
    return shield
