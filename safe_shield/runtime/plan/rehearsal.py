"""How often a nonlinear shield is left without a plan, when it runs on its own model under a hostile agent."""

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.models.plan.coordinates import wrap
from safe_shield.proof.plan.nonlinear_certificate import NonlinearCertificate
from safe_shield.runtime.codes import EXCEEDED, UNCERTIFIED
from safe_shield.runtime.plan.engine import PlanEngine

# Runs times terms times outputs squared. It keeps the rehearsal to about a second, with 1,200 to 6,000 steps.
_EFFORT, _FEWEST_RUNS, _MOST_RUNS, _STEPS = 1e4, 8, 40, 150
# The agent holds a corner of the action set, and draws another with this chance at each step. So do the disturbances.
_SWITCH = 0.03
# So many starts are tried for each run, as some are not covered.
_STARTS_PER_RUN = 20


def failure_rate(engine: PlanEngine[NonlinearCertificate], starts: Array, error_shares: Array) -> float:
    """Return the share of certified steps that kept their error bounds, and yet were followed by a step with no plan.

    `starts` are scaled outputs. `error_shares` are the log's held-out errors, as shares of their bounds.
    """
    certificate, t, rng = engine.certificate, engine.tables, np.random.default_rng(0)
    axes, model, errors = certificate.coordinates, certificate.model, certificate.errors
    rest, periodic = np.clip(0.0, *certificate.request.safe_set.bounds()), np.array(axes.periodic)
    runs = int(np.clip(_EFFORT / (len(model.terms) * t.p * t.n), _FEWEST_RUNS, _MOST_RUNS))
    states = axes.observations(rng.permutation(starts)[: _STARTS_PER_RUN * runs], rest)
    if not (runs := len(states := states[engine.covers(states)][:runs])):
        return 0.0
    corners = np.array([np.append(engine.low, -t.half), np.append(engine.high, t.half)])
    guard, pushes, disturbances = engine.guard(runs), np.empty((runs, t.actions + t.q)), np.zeros((runs, t.q))
    actions, codes = np.empty((runs, t.actions)), np.zeros((runs, 1), np.uint8)
    guard.start(np.hstack([states, t.zero[t.p :] + disturbances]), slice(None))
    was_covered, covered_steps, failures = np.zeros(runs, bool), 0, 0
    # Each run has its own extreme offset of the sensors.
    offsets = certificate.offsets * np.random.default_rng(1).choice([-1, 1], (runs, t.p))
    for step in range(_STEPS):
        switching = (rng.random(runs) < _SWITCH) | (step == 0)
        pushes[switching] = np.where(rng.random(pushes.shape) < 0.5, *corners)[switching]
        guard.act(pushes[:, : t.actions].copy(), actions, codes, "blend")
        covered_steps += int(was_covered.sum())
        failures += int((was_covered & (codes[:, 0] & UNCERTIFIED > 0)).sum())
        points = model.regressors(guard.points(actions), t.n)
        points[:, : t.p] = wrap(points[:, : t.p] - offsets, periodic)
        ahead = wrap(model.predict(points) + offsets, periodic)
        bounds = errors.at(points, ahead, model.leverage(points))[0]
        ahead += rng.choice(error_shares, runs) * bounds @ errors.directions
        ahead = np.where(periodic, ahead, np.clip(ahead, *axes.trusted[:, : t.p]))
        disturbances += np.clip(pushes[:, t.actions :] - disturbances, -t.rate, t.rate)
        readings = np.hstack([axes.observations(ahead, rest), t.zero[t.p :] + t.unit[t.p :] * disturbances])
        guard.observe(actions, readings, codes)
        was_covered = codes[:, 0] & (UNCERTIFIED | EXCEEDED) == 0
    return failures / max(covered_steps, 1)
