"""A plan certificate from a proved polytope's fit and confidence region, for when its limits must move."""

from dataclasses import replace
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import UnanswerableError
from safe_shield.design.plan.linear.room import MakePlanner
from safe_shield.design.plan.linear.search import BackupSearch
from safe_shield.models.excitation import INPUT_REACH
from safe_shield.models.plan.filters import Filters
from safe_shield.models.plan.memory_model import NOISE_FLOOR, MemoryModel
from safe_shield.models.plan.signals import ANYWHERE, Signals
from safe_shield.proof.plan.linear_certificate import LinearCertificate
from safe_shield.proof.polytope.certificate import Certificate

# Plans keep within this many times the range of states that the polytope vouches for.
_REACH = 1.05


def plan_from_polytope(old: Certificate, reached: Array, planner: MakePlanner) -> LinearCertificate:
    """Search a backup on the polytope's model. `reached` bounds its states and actions, in the user's units.

    Raises:
        UnanswerableError: if the polytope's proof does not carry over.
    """
    fit, frame, noise, (n, m) = old.fit, old.frame, old.uncertainty, old.fit.B.shape
    simple = not old.stacking.depth and not len(fit.held) and (fit.intercept or fit.exact)
    if not (simple and old.grade == "proved" and noise.kind == "gaussian"):
        raise UnanswerableError('The limits of this polytope cannot move. Learn the shield with method="plan".')
    # Each joint ellipse bounds the noise alone, and the fit's error alone.
    if len(noise.ellipses):
        of_noise, of_fit = np.sqrt(noise.ellipses.min(axis=0))
        spread, error = of_noise * noise.spread, float(of_fit / of_noise)
    else:
        spread = noise.spread
        error = float(np.linalg.norm(np.linalg.pinv(spread) @ noise.error, 2))
    spread = np.linalg.cholesky(spread @ spread.T + NOISE_FLOOR**2 * np.eye(n))
    whiten = np.zeros((n + m, n + m))
    if not fit.exact:
        whiten = np.linalg.cholesky((fit.whiten.T @ fit.whiten / fit.samples)[::-1, ::-1]).T[::-1, ::-1]
    samples, mean = (0, np.zeros(n + m)) if fit.exact else (fit.samples, fit.mean)
    model = MemoryModel(
        Filters(n, m, 0.0, 0, 0), np.hstack([fit.A, fit.B]), fit.c, mean, whiten, samples, spread, error
    )
    box = (reached - frame.origin) / frame.scale
    box[:, :n] = box[:, :n].mean(axis=0) + np.outer([-0.5, 0.5], _REACH * np.ptp(box[:, :n], axis=0))
    # The polytope has margins for inputs past its log. A plan keeps to the logged ones instead.
    gaps = 0.0 if noise.shortfall is None else np.abs(noise.shortfall).sum(axis=0) / np.abs(fit.B).sum(axis=0)
    box[:, n:] = box[:, n:].mean(axis=0) + np.outer([-1, 1], INPUT_REACH * (np.ptp(box[:, n:], axis=0) / 2 - gaps))
    trusted = np.outer([-ANYWHERE, ANYWHERE], np.ones(n + m)) if fit.exact or old.request.linear else box
    trusted[:, :n] = np.clip(trusted[:, :n], *frame.states(old.request.visible()))
    signals = Signals(tuple(range(n)), tuple(range(m)), np.zeros(m), frame.origin, frame.scale, np.zeros(n), trusted)
    missing: Any = None
    names = old.state_names, old.action_names, old.transforms
    draft = LinearCertificate(replace(old.request, risk_stated=True), *names, (), signals, model, missing)
    return BackupSearch(draft, np.zeros((0, n + m)), None, planner).run().certificate
