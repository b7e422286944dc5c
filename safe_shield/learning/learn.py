"""The main entry: from data to a shield."""

import warnings

import numpy as np
from gymnasium import spaces

from safe_shield.core.arrays import as_count, as_probability
from safe_shield.core.errors import ShieldWarning
from safe_shield.core.limits import DEFAULT_CONTRACTION, MAX_DISCRETE_ACTIONS, check_size
from safe_shield.core.spaces import SetLike, as_polytope
from safe_shield.data.history import Stacking
from safe_shield.data.transitions import Transitions
from safe_shield.learning.polytope import design
from safe_shield.models.request import Request, as_contraction
from safe_shield.models.sources import ESTIMATED_GAUSSIAN, Noise, Source, plant_names
from safe_shield.runtime.shield import Shield


def learn_shield(
    source: Source,
    safe_set: SetLike,
    action_set: SetLike,
    *,
    risk: float = 1e-6,
    confidence: float = 0.99,
    contraction: float | None = None,
    noise: Noise = ESTIMATED_GAUSSIAN,
    horizon: int = 1,
    history: int = 0,
    offset: bool = True,
    max_facets: int = 1200,
) -> Shield:
    """Learn a shield for the plant `x' = A x + B u + c + w`.

    With probability `confidence` over the data: from every state in the certified set, the filtered action lies in
    `action_set`, and the next state leaves the certified set with probability at most `risk`. Whatever in the data
    casts doubt on that is kept in `certificate.findings` and raised as a `ShieldWarning`.

    Args:
        source: `Transitions`, or a known `LinearModel`.
        safe_set, action_set: each a `Polytope` or a Gymnasium space. Actions may be `Discrete`.
        contraction: lambda. The default, just under 1, gives the largest set.
        noise: `Gaussian`, `FiniteVariance` or `Empirical`.
        horizon: the number of steps that `risk` covers, such as the length of an episode.
        history: how many past outputs and inputs to stack into the state, for hidden states and sensor noise.
        offset: False states that `c` is zero, which poor data cannot show.
        max_facets: the budget for growing the set past the linear gain's; 0 keeps the gain's set.

    Raises:
        DataError: if the data is too little or too poor.
        InfeasibleError: if the promise cannot be given. The message says what would help.

    >>> import safe_shield as ss
    >>> unit = ss.Polytope.box([-1], [1])
    >>> shield = learn_shield(ss.LinearModel([[1.0]], [[0.5]]), unit, unit, noise=ss.Gaussian(1e-4))
    >>> shield.filter([0.0], [1.0]), shield.filter([0.9], [1.0]).round(2)
    (array([1.]), array([0.1]))
    """
    state_names, action_names = plant_names(source)
    discrete = isinstance(action_set, spaces.Discrete)
    if isinstance(action_set, spaces.Discrete) and action_set.n > MAX_DISCRETE_ACTIONS:
        raise ValueError(f"{action_set} is past the limit of {MAX_DISCRETE_ACTIONS} actions; use a Box space")
    request = Request(
        safe_set=as_polytope(safe_set, "safe_set", len(state_names)),
        action_set=as_polytope(action_set, "action_set", len(action_names)),
        discrete=discrete,
        single=isinstance(action_set, spaces.Box) and action_set.dtype == np.float32,
        risk=as_probability(risk, "risk") / as_count(horizon, "horizon"),
        confidence=as_probability(confidence, "confidence"),
        contraction=DEFAULT_CONTRACTION if contraction is None else as_contraction(contraction),
        noise=noise,
        offset=bool(offset),
        max_facets=as_count(max_facets, "max_facets", least=0),
    )
    stacking = _stacking(source, len(state_names), as_count(history, "history", least=0))
    check_size(stacking.size, len(action_names))
    shield = Shield(design(stacking.stack(source) if isinstance(source, Transitions) else source, request, stacking))
    for finding in shield.certificate.findings:
        warnings.warn(str(finding), ShieldWarning, stacklevel=2)
    return shield


def _stacking(source: Source, outputs: int, history: int) -> Stacking:
    if history == 0:
        return Stacking(outputs, 0, ())
    if not isinstance(source, Transitions) or source.noise is not None:
        raise ValueError("history needs Transitions without measured noise: a known model already has its whole state")
    moved = (source.actions != source.actions[:1]).any(axis=0)
    return Stacking(outputs, history, tuple(np.flatnonzero(moved).tolist()))
