"""How often a nonlinear shield is left without a plan, when it runs on its own model under a hostile agent."""

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.models.nonlinear.coordinates import wrap
from safe_shield.proof.nonlinear_certificate import NonlinearCertificate
from safe_shield.runtime.codes import EXCEEDED, UNCERTIFIED
from safe_shield.runtime.plan_guard import Planning

# Runs times terms times states squared. It keeps the rehearsal to about a second, with 1,200 to 6,000 steps.
_EFFORT, _FEWEST_RUNS, _MOST_RUNS, _STEPS = 1e4, 8, 40, 150
# The agent holds a corner of the action set, and draws another with this chance at each step.
_SWITCH = 0.03


def failure_rate(certificate: NonlinearCertificate, engine: Planning, starts: Array, error_shares: Array) -> float:
    """Return the share of certified steps that kept their error bounds, and yet were followed by a step with no plan.

    `starts` are scaled states. `error_shares` are the log's held-out errors, as shares of their bounds.
    """
    axes, model, errors, rng = certificate.coordinates, certificate.model, certificate.errors, np.random.default_rng(0)
    rest, periodic = np.clip(0.0, *certificate.request.safe_set.bounds()), np.array(axes.periodic)
    runs = int(np.clip(_EFFORT / (len(model.terms) * axes.n**2), _FEWEST_RUNS, _MOST_RUNS))
    readings = axes.observations(rng.permutation(starts)[: 20 * runs], rest)
    if not len(readings := readings[engine.covers(readings)][:runs]):
        return 0.0
    guard, shape = engine.guard(len(readings)), (len(readings), len(engine.low))
    actions, pushes, codes = np.empty(shape), np.empty(shape), np.zeros((len(readings), 1), np.uint8)
    guard.start(readings, slice(None))
    was_covered, covered_steps, failures = np.zeros(len(readings), bool), 0, 0
    for step in range(_STEPS):
        switching = (rng.random(len(readings)) < _SWITCH) | (step == 0)
        pushes[switching] = np.where(rng.random(shape) < 0.5, engine.low, engine.high)[switching]
        guard.act(pushes, actions, codes, "blend")
        covered_steps += int(was_covered.sum())
        failures += int((was_covered & (codes[:, 0] & UNCERTIFIED > 0)).sum())
        points = axes.points(readings, actions)
        ahead = wrap(model.predict(points), periodic)
        bounds = errors.at(points, ahead, model.leverage(points))[0]
        ahead += rng.choice(error_shares, len(points)) * bounds @ errors.directions
        ahead = np.where(periodic, ahead, np.clip(ahead, *axes.trusted[:, : axes.n]))
        guard.observe(actions, readings := axes.observations(ahead, rest), codes)
        was_covered = codes[:, 0] & (UNCERTIFIED | EXCEEDED) == 0
    return failures / max(covered_steps, 1)
