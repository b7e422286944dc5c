"""The risk of a shield on the true plant. It uses the shield's public interface, and none of the library's code."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.spatial import HalfspaceIntersection

Array = NDArray[Any]
_CANDIDATES = 8
_DRAWS = 2000


def allowed_vertices(shield: Any) -> tuple[Array, Array]:
    """Return the vertices of the set of all (certified state, action that passes there), as states and actions."""
    F, g, centre, rest = shield.certified_set.F, shield.certified_set.g, shield.equilibrium, shield.equilibrium_action
    steps = 0.5 / np.abs(F / (g - F @ centre)[:, None]).max(axis=0)
    allowed = shield.allowed_actions(centre)
    slopes = np.array([allowed.g - shield.allowed_actions(centre + step).g for step in np.diag(steps)]).T / steps
    rows = np.block([[F, np.zeros((len(F), len(rest)))], [slopes, allowed.F]])
    rows = rows / np.concatenate([g - F @ centre, allowed.g - allowed.F @ rest])[:, None]
    scale = 1 / np.abs(rows).max(axis=0)
    halfspaces = np.column_stack([rows * scale, -np.ones(len(rows))])
    points = HalfspaceIntersection(halfspaces, np.zeros(len(scale)), qhull_options="QJ").intersections * scale
    points /= np.maximum((points @ rows.T).max(axis=1), 1.0)[:, None]
    return centre + points[:, : len(centre)], rest + points[:, len(centre) :]


def worst_means(shield: Any, A: Array, B: Array, offset: Array) -> Array:
    """Return the true expected next states among which the riskiest one lies.

    For log-concave noise the chance of staying in a convex set is log-concave in the mean, so it is least at a vertex.
    """
    states, actions = allowed_vertices(shield)
    return np.asarray(states @ A.T + actions @ B.T + offset)


def gaussian_risk(F: Array, g: Array, means: Array, root: Array) -> float:
    """Return the largest chance over `means` that `mean + root @ N(0, I)` leaves `{x: F x <= g}`.

    The means with the largest union bounds, and with the nearest facets, are integrated by importance sampling.
    """
    spread = np.maximum(np.linalg.norm(F @ root, axis=1), 1e-300)
    nearest, union = np.empty(len(means)), np.empty(len(means))
    for start in range(0, len(means), 2000):
        scores = (g - means[start : start + 2000] @ F.T) / spread
        nearest[start : start + 2000] = scores.min(axis=1)
        near = np.nonzero(scores < scores.min() + 3)
        union[start : start + 2000] = np.bincount(near[0], special.ndtr(-scores[near]), len(scores))
    chosen = {*np.argsort(nearest)[:_CANDIDATES], *np.argsort(-union)[:_CANDIDATES]}
    return max(_outside(F @ root / spread[:, None], (g - F @ means[index]) / spread) for index in chosen)


def _outside(normals: Array, scores: Array) -> float:
    """Draw from the noise given that one facet is passed, and weigh each draw by how many it passes."""
    tails, rng = special.ndtr(-scores), np.random.default_rng(0)
    if tails.sum() < 1e-280:
        return 0.0
    facet = rng.choice(len(tails), _DRAWS, p=tails / tails.sum())
    draws, beyond = rng.standard_normal((_DRAWS, normals.shape[1])), -special.ndtri(tails[facet] * rng.random(_DRAWS))
    draws += normals[facet] * (beyond - (draws * normals[facet]).sum(axis=1))[:, None]
    return float(min(tails.sum() * np.mean(1 / np.maximum((draws @ normals.T >= scores).sum(axis=1), 1)), 1.0))


def sampled_risk(F: Array, g: Array, means: Array, noise: Array) -> float:
    """Return the largest share of the rows of `noise` that carry one of `means` out of `{x: F x <= g}`."""
    pushes, slacks = noise @ F.T, g - means @ F.T
    rough = [(pushes[:5000] > slack).any(axis=1).mean() for slack in slacks]
    closeness = (slacks / pushes.std(axis=0)).min(axis=1)
    chosen = {*np.argsort(rough)[-_CANDIDATES:], *np.argsort(closeness)[:_CANDIDATES]}
    return float(max((pushes > slacks[index]).any(axis=1).mean() for index in chosen))


def true_risk(shield: Any, A: Array, B: Array, offset: Array, root: Array) -> float:
    """Return the worst one-step risk over all certified states and all proposals, for Gaussian noise."""
    return gaussian_risk(shield.certified_set.F, shield.certified_set.g, worst_means(shield, A, B, offset), root)
