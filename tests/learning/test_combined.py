"""Features combine: any model with sensor noise, delay, disturbances, discrete actions, equalities and obstacles."""

from dataclasses import replace
from functools import cache

import gymnasium as gym
import numpy as np
import pytest

import safe_shield as ss
from benchmarks.curved import BUILT_IN
from benchmarks.rigs import RIGS
from benchmarks.sensed import SENSED
from benchmarks.vehicles import VEHICLES
from tests.support import Plant, box, quiet_shield

pytestmark = pytest.mark.slow
SHARES = ss.Polytope([[1, 1, 1], [-1, -1, -1], *-np.eye(3)], [1, -1, 0, 0, 0])


@cache
def sensed_shield(name):
    return quiet_shield(SENSED[name].log(3, 8000), *SENSED[name].sets())


def reloaded(shield, folder):
    shield.save(folder / "shield.json")
    return ss.Shield.load(folder / "shield.json")


@pytest.mark.parametrize("name", ["pendulum, late", "reactor"])
def test_a_nonlinear_plant_with_noise_hidden_states_and_delay_is_kept(name, tmp_path):
    shield = reloaded(sensed_shield(name), tmp_path)
    found = SENSED[name].attack(shield, 2000, 0)
    assert (shield.certificate.is_linear, shield.certificate.has_memory, found["violations"]) == (False, True, 0)
    assert (found["reach"] > 0.85, found["uncertified"] < 0.01) == (True, True)


def test_without_its_margins_it_is_not():
    certificate = sensed_shield("pendulum, late").certificate
    errors = replace(certificate.errors, bounds=certificate.errors.bounds / 100)
    bare = ss.Shield(replace(certificate, errors=errors, smoothing=None))
    assert SENSED["pendulum, late"].attack(bare, 2000, 0)["violations"] > 0


@pytest.mark.parametrize("name", [name for name in VEHICLES if "noisy" in name] + ["two wheels, no reverse"])
def test_a_wheeled_robot_keeps_clear_and_gets_away_again(name, tmp_path):
    vehicle = VEHICLES[name]
    found = vehicle.attack(reloaded(quiet_shield(vehicle.log(2), **vehicle.shield_arguments()), tmp_path), 4000, 0)
    assert (found["violations"], found["reach"] > 0.9, found["uncertified"] < 0.01) == (0, True, True)
    assert found["metres_per_trip"] > 0.5


def test_an_unstable_plant_with_delay_is_learned_from_short_episodes():
    plant = replace(BUILT_IN["Swing"], rates=lambda x, u: (x[1], 9.81 * np.sin(x[0]) - 0.2 * x[1] + 3.3 * u[0]))
    rig = replace(SENSED["pendulum"], plant=replace(plant, low=(-0.6, -2), high=(0.6, 2)), seen=2, delay=2, sensor=0.0)
    data = rig.log(0, 5000)
    assert data.starts.mean() > 0.1
    found = rig.attack(quiet_shield(data, *rig.sets()), 2000, 0)
    assert (found["violations"], found["reach"] > 0.7) == (0, True)


@pytest.mark.parametrize("discrete", [False, True])
def test_a_nonlinear_plant_takes_a_measured_disturbance_and_discrete_actions(discrete, tmp_path):
    plant, rng = BUILT_IN["Swing"], np.random.default_rng(0)
    space = gym.spaces.Discrete(7, start=-3) if discrete else box(3)
    states, winds, actions = plant.spread(3000, rng), rng.uniform(-0.3, 0.3, (3000, 1)), rng.uniform(-3, 3, (3000, 1))
    actions = actions.round() if discrete else actions
    data = ss.Transitions(states, actions, plant.step(states, actions + winds, rng), disturbances=winds)
    shield = reloaded(quiet_shield(data, plant.sets()[0], space, disturbance_set=box(0.3)), tmp_path)
    loop, state, reach = ss.ShieldLoop(shield), np.zeros(2), 0.0
    for _ in range(1500):
        way = 1 if state[1] > 0 else -1
        action = np.ravel(loop.step(state, [3 * way], disturbance=[0.3 * way]).action)
        assert not discrete or action[0] in space
        state = plant.step(state[None], action[None] + 0.3 * way, rng)[0]
        reach = max(reach, *np.abs(state) / plant.high)
    assert (shield.certificate.is_linear, 0.85 < reach < 1) == (False, True)


@pytest.mark.parametrize("kind", ["log", "model", "nonlinear"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_plan_keeps_an_equality_among_the_actions(kind, dtype, tmp_path, any_kernel):
    shield, step = mixer(kind)
    loop, state, reach = ss.ShieldLoop(any_kernel(reloaded(shield, tmp_path))), np.zeros(1), 0.0
    assert (shield.action_set, shield.equilibrium_action.sum()) == (SHARES, pytest.approx(1))
    assert not loop.step(state, np.array([0.3, 0.3, 0.4], dtype)).intervened
    for proposal in np.repeat([[1, 0, 0], [0, 0, 1], [5, 5, 5], [np.nan] * 3], 40, axis=0):
        action = loop.step(state, proposal.astype(dtype)).action
        assert (action.min() >= 0, action.sum(dtype=float)) == (
            True,
            pytest.approx(1, abs=4 * float(np.finfo(dtype).eps)),
        )
        reach = max(reach, abs((state := step(state, action))[0]))
    assert 0.9 < reach < 1


@cache
def mixer(kind):
    """Three feeds, hot, mild and cold, whose shares add up to 1."""
    plant, rng = Plant([[0.9]], [[0.3, 0.02, -0.3]], 0.002), np.random.default_rng(0)

    def step(state, action):
        curve = 0.05 * state**3 * (kind == "nonlinear")
        return state @ plant.A.T - curve + action @ plant.B.T + plant.std * rng.normal(size=state.shape)

    states, actions = rng.uniform(-1, 1, (2000, 1)), rng.dirichlet(np.ones(3) / 2, 2000)
    source = plant.model() if kind == "model" else ss.Transitions(states, actions, step(states, actions))
    noise = ss.Gaussian(plant.std**2 if kind == "model" else None)
    return quiet_shield(source, box(1), SHARES, method="plan", noise=noise), step


def test_a_log_that_breaks_the_equality_is_refused():
    data = Plant([[0.9]], [[0.3, 0.02, -0.3]], 0.002).log(500)
    with pytest.raises(ss.DataError, match="do not keep the equalities"):
        quiet_shield(data, box(1), SHARES, method="plan")


def test_the_approach_to_a_limit_is_smooth_unless_the_contraction_is_1():
    rig = RIGS["NoisyIntegrator"]()
    shields = (quiet_shield(rig.log(0, 4000), *rig.sets(), contraction=each) for each in (None, 1.0))
    smooth, abrupt = (rig.attack(each, 2000, 0) for each in shields)
    assert smooth["chatter"] < min(0.05, abrupt["chatter"] / 2)
    assert (smooth["hold"] > 0.9, smooth["violations"]) == (True, 0)
