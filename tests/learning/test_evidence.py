"""The promise covers only what the log gives evidence for, and advice has been tried."""

from dataclasses import replace

import numpy as np
import pytest

import safe_shield as ss
from benchmarks.common import quiet_shield
from benchmarks.reach import advice
from benchmarks.safety import hunt
from safe_shield.models import confidence_region
from tests.support import INTEGRATOR, Plant, box, certified_states, lag_rig

UNIT = box(1, 1), box(1)
ROUNDINGS = {
    "decimals": lambda values: values.round(4),
    "digits": lambda values: np.vectorize(lambda value: float(f"{value:.3g}"))(values),
    "converter": lambda values: np.round(values * 2047) / 2047,
}


def kinds(shield):
    return {finding.kind for finding in shield.certificate.findings}


@pytest.mark.parametrize("measured", [False, True])
@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("method", ["polytope", "plan"])
def test_rounding_is_not_excitation(rounding, measured, method):
    feedback = np.array([-0.83, -1.27])
    data = INTEGRATOR.log(600, policy=lambda x, _: [feedback @ x], measured=measured)
    rounded = ss.Transitions(data.states, ROUNDINGS[rounding](data.actions), data.next_states, data.noise)
    try:
        shield = quiet_shield(rounded, *UNIT, method=method)
    except ss.DataError as error:
        shield, message = None, str(error)
    if shield is None:
        assert "never moved" in message
    else:
        states = certified_states(shield, 50)
        np.testing.assert_allclose(shield.filter(states, [1.0])[:, 0], states @ feedback, atol=2e-3)


def test_the_papers_gain_does_not_trust_rounding_either():
    data = INTEGRATOR.log(600, policy=lambda x, _: [-0.83 * x[0] - 1.27 * x[1]], measured=True)
    rounded = ss.Transitions(data.states, data.actions.round(5), data.next_states, data.noise)
    known = quiet_shield(rounded, *UNIT, max_facets=0)
    gain = ss.learn_gain(rounded, known.certified_set, risk=0.1).K
    np.testing.assert_allclose(gain, [[-0.83, -1.27]], atol=1e-3)


@pytest.mark.parametrize("mean", [0.03, -0.05])
def test_the_mean_of_noise_samples_counts_once(mean):
    plant, samples = Plant([[0.85]], [[0.3]], 1.0), mean + np.random.default_rng(5).uniform(-0.02, 0.02, (4000, 1))
    data = plant.log(3000, noise=lambda rng, n: mean + rng.uniform(-0.02, 0.02, n))
    shield = ss.learn_shield(data, box(1), box(1), risk=0.01, noise=ss.Empirical(samples))
    for side in (-1, 1):
        state = side * np.array([0.99])
        assert (side * (0.85 * state + 0.3 * shield.filter(state, [side]) + samples) > 1).mean() <= 0.01


def test_the_held_out_test_runs_when_half_the_log_is_idle():
    plant = Plant([[0.85]], [[0.3]], 0.01)
    data = plant.log(1500, policy=lambda *_: [0.0], noise=lambda rng, n: 4 * rng.standard_normal(n)) + plant.log(1500)
    assert "held-out" in kinds(quiet_shield(data, box(1), box(1), method="polytope"))


@pytest.mark.parametrize("method", ["polytope", "plan"])
def test_a_smooth_input_proves_nothing_about_a_sudden_one(method):
    rig = lag_rig(A=[[0.9]], B=[[0.2]], C=[[1]], sensor=0.0, delay=1)
    _, y, u = rig.run(2000, 0, lambda step, _: 0.6 * np.sin(step / 30) + 0.4 * np.sin(step / 13))
    shield = quiet_shield(ss.Transitions(y[:-1], u[:-1], y[1:]), *rig.sets(), method=method)
    assert shield.certificate.grade != "proved"
    assert "smooth-input" in kinds(shield)


@pytest.mark.parametrize(("name", "limits"), [("x1", (box(20), box(1))), ("u1", (box(1), box(2)))])
def test_far_beyond_the_log_needs_the_users_word(name, limits, tmp_path):
    data = Plant([[0.8]], [[0.2]], 0.002).log(2000)
    doubtful, confined = (quiet_shield(data, *limits, method=method) for method in ("polytope", "auto"))
    assert (doubtful.certificate.grade, kinds(doubtful)) == ("doubtful", {"beyond-the-log"})
    assert f"lets {name} go" in str(doubtful.certificate)
    assert f"keeps {name} within" in str(confined.certificate)
    assert not confined.covers([5.0])
    assert ss.ShieldLoop(confined).step([0.0], [2.0]).action < 1.2
    ss.learn_shield(data, *limits, linear=True).save(tmp_path / "stated.json")
    stated = ss.Shield.load(tmp_path / "stated.json").certificate
    assert (stated.grade, "the plant is linear, also far beyond" in str(stated)) == ("proved", True)


def test_tiny_residuals_are_still_tested():
    data = Plant([[0.8]], [[0.2]], 0.0).log(1000)
    bent = ss.Transitions(data.states, data.actions, data.next_states + 1e-7 * data.states**3)
    assert kinds(quiet_shield(data, box(1), box(1), method="polytope")) == set()
    assert "state-dependence" in kinds(quiet_shield(bent, box(1), box(1), method="polytope"))


@pytest.mark.parametrize("digits", [15, 3])
def test_actions_that_sum_to_one(digits):
    plant = Plant([[0.85]], [[0.3, -0.2]], 0.004)
    data = plant.log(1500, policy=lambda _, rng: rng.dirichlet([1, 1]))
    data = ss.Transitions(data.states, data.actions.round(digits) + np.array([10.0**-digits, 0]), data.next_states)
    shield = quiet_shield(data, box(1), ss.Polytope([[1, 1], [-1, -1], [-1, 0], [0, -1]], [1, -1, 0, 0]))
    actions = shield.filter([[0.0], [0.98], [0.0]], [[0.25, 0.75], [1.0, 0.0], [1.0, 1.0]])
    np.testing.assert_allclose(actions.sum(axis=1), 1, atol=1e-9)
    assert actions[0].tolist() == [0.25, 0.75]
    assert 0.85 * 0.98 + actions[1] @ [0.3, -0.2] < 0.99


def test_a_sliver_is_warned_of():
    with pytest.warns(ss.ShieldWarning, match="covers only 0.0"):
        ss.learn_shield(ss.LinearModel([[2.0]], [[0.0005]]), box(1), box(1), noise=ss.Gaussian(1e-12))


def test_finite_variance_pays_for_scales_chosen_from_the_data():
    free = confidence_region.Excitation(1000, np.ones((4, 3)), 0.0)
    radii = [confidence_region.finite_variance_radius(each, 2, 0.01) for each in (free, replace(free, cost=np.log(4)))]
    assert radii[1] == pytest.approx(2 * radii[0])


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(8), *range(10, 16)])  # Draw 8 has spikes that leave no room.
def test_a_slice_of_the_hunt(seed):
    found = hunt.trial(seed)
    assert (found["grade"] in ("proved", "measured"), found["pushed"], found["broken"]) == (True, True, False)


def test_the_hunt_can_catch_a_false_certificate():
    plant, _, data, limits = hunt.draw(4)
    shield = quiet_shield(data, *limits, linear=True)
    plant.B, plant.saturation, plant.rate, plant.delay = 4 * plant.B, np.inf, np.inf, 3
    assert hunt.push(plant, shield)[0] > 0


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["short", "idle", "feedback", "budget", "risk", "late"])
def test_the_first_advice_works(kind):
    found = advice.trial((kind, 1))
    assert found["refused"]
    assert found["cured"], found["message"]
