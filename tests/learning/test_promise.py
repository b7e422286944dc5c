"""The promise, judged on the true plant."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import stats

import safe_shield as ss
from benchmarks.common import SMALL_PLANTS, quiet_shield
from benchmarks.judge import gaussian_risk, sampled_risk, worst_means
from benchmarks.safety.true_risk import measure
from safe_shield.plants.noise import FAMILIES
from tests.support import (
    DI,
    INTEGRATOR,
    PAPER,
    TWO_INPUTS,
    Plant,
    box,
    certified_states,
    paper_data,
    proposals,
    random_plant,
    shield_of,
    true_plant,
    two_input_shield,
)

UNIT = box(1, 1), box(1)


def test_the_judge_integrates_a_box_exactly():
    square = box(1, 1)
    risk = gaussian_risk(square.F, square.g, np.array([[0.0, 0.0], [0.9, 0.8]]), 0.1 * np.eye(2))
    assert risk == pytest.approx(1 - stats.norm.cdf(1) * stats.norm.cdf(2), rel=0.02)


@pytest.mark.slow
def test_small_logs_keep_the_promise_where_a_plug_in_breaks_it():
    rows = [measure((DI, 200, seed)) for seed in range(8)]
    assert all(row["shield_risk"] <= 1e-6 for row in rows)
    assert sum(row["plug_in_risk"] > 1e-6 for row in rows) >= 2


@pytest.mark.parametrize("plant", SMALL_PLANTS)
def test_built_in_plants(plant):
    assert true_plant(plant).risk(shield_of(plant)) <= 1e-6


@pytest.mark.parametrize(
    ("plant", "floor"),
    [
        (DI, 0.88),
        ("Converter", 0.93),
        ("CartPole", 0.44),
        ("QuadrupleTank", 1.0),
        pytest.param("Masses", 0.011, marks=pytest.mark.slow),
    ],
)
def test_volumes_meet_their_floors(plant, floor):
    assert shield_of(plant).certificate.share >= 0.99 * floor


def test_a_known_model_spends_nearly_all_of_its_risk():
    shield = ss.learn_shield(INTEGRATOR.model(), *UNIT, risk=1e-3, noise=ss.Gaussian(INTEGRATOR.std**2))
    assert 1e-4 < INTEGRATOR.risk(shield) <= 1e-3


@pytest.mark.slow
@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from([150, 1000]), st.sampled_from([1e-2, 1e-6]))
def test_random_plants(seed, samples, risk):
    plant = random_plant(seed)
    n, m = plant.B.shape
    try:
        shield = quiet_shield(plant.log(samples, seed, episode=10), box(*[1] * n), box(*[1] * m), risk=risk)
    except ss.InfeasibleError:
        assume(False)
    assert plant.risk(shield) <= risk
    assert (np.abs(shield.certified_set.bounds()) <= 1).all()


def test_growing_adds_volume_and_keeps_the_gain_where_it_is_enough():
    shield = two_input_shield()
    linear = quiet_shield(TWO_INPUTS.log(1500, episode=8), box(1, 1), box(1, 1), max_facets=0)
    assert shield.certificate.volume > 1.01 * linear.certificate.volume
    assert TWO_INPUTS.risk(shield) <= 1e-6
    states = certified_states(linear, 200)
    np.testing.assert_allclose(
        shield.safe_action(states), shield.equilibrium_action + (states - shield.equilibrium) @ shield.gain.T, atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "safe_set",
    [
        ss.Polytope.box([-np.inf, -np.inf], [1, np.inf]),
        ss.Polytope.box([-0.2, -1], [1.5, 0.4]),
        ss.Polytope([[1, 1], [-1, 1], [0, -1]], [1, 1, 0.5]),
        ss.Polytope.box([-1, -1e9], [1, 1e9]),
    ],
    ids=["half-plane", "asymmetric", "triangle", "very wide"],
)
@pytest.mark.parametrize("known", [False, True])
def test_sets_of_any_shape(safe_set, known):
    source, noise = (
        (INTEGRATOR.model(), ss.Gaussian(INTEGRATOR.std**2)) if known else (INTEGRATOR.log(1000), ss.Gaussian())
    )
    shield = quiet_shield(source, safe_set, box(1), noise=noise)
    assert INTEGRATOR.risk(shield) <= 1e-6
    assert safe_set.contains(certified_states(shield, 500)).all()
    assert shield.certificate.volume > 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "actions", [ss.Polytope.box([-np.inf] * 2, [np.inf] * 2), ss.Polytope([[1, 1], [-1, 1], [0, -1]], [1, 1, 1])]
)
def test_action_sets_of_any_shape(actions):
    shield = quiet_shield(TWO_INPUTS.log(1000, episode=8), box(1, 1), actions)
    assert TWO_INPUTS.risk(shield) <= 1e-6
    wanted = 5 * np.random.default_rng(0).standard_normal((500, 2))
    for mode in ("blend", "project"):
        assert actions.contains(shield.filter(certified_states(shield, 500), wanted, mode)).all()


@pytest.mark.parametrize(
    ("x_unit", "u_unit", "shift"),
    [([1e-4, 1e-4], 1e-4, 0), ([1e4, 1e4], 1e4, 0), ([1e4, 1e-4], 7.0, 0), ([1, 1], 1, 1e4)],
)
def test_units_and_origin_do_not_matter(x_unit, u_unit, shift):
    data, x_unit = INTEGRATOR.log(600), np.array(x_unit)
    plain = ss.learn_shield(data, *UNIT)
    moved = ss.Transitions(
        data.states * x_unit + shift, data.actions * u_unit + shift, data.next_states * x_unit + shift
    )
    other = ss.learn_shield(
        moved, ss.Polytope.box(shift - x_unit, shift + x_unit), ss.Polytope.box(shift - u_unit, shift + u_unit)
    )
    assert other.certificate.share == pytest.approx(plain.certificate.share, rel=1e-6)
    np.testing.assert_allclose(other.gain * x_unit / u_unit, plain.gain, rtol=1e-6)
    states, wanted = 0.999 * certified_states(plain, 300), proposals(plain, 300)
    applied = other.filter(states * x_unit + shift, wanted * u_unit + shift)
    np.testing.assert_allclose((applied - shift) / u_unit, plain.filter(states, wanted), atol=1e-5)


def test_single_precision_far_from_the_origin():
    plant = Plant(INTEGRATOR.A, INTEGRATOR.B, INTEGRATOR.std, -1e4 * INTEGRATOR.B[:, 0])
    data = plant.log(1000, policy=lambda _, rng: [1e4 + rng.uniform(-1, 1)])
    shield = ss.learn_shield(data, box(1, 1), gym.spaces.Box(9999, 10_001, (1,)))
    states = certified_states(shield, 2000)
    decision = shield.decide(states, proposals(shield, 2000).astype(np.float32))
    assert decision.certified.all()
    means = states @ plant.A.T + decision.action.astype(float) @ plant.B.T + plant.offset
    assert gaussian_risk(shield.certified_set.F, shield.certified_set.g, means, np.diag(plant.std)) <= 1e-6


@pytest.mark.parametrize(
    ("family", "noise", "measured"),
    [
        *[(family, ss.Empirical(), False) for family in ("student_t", "laplace", "uniform", "skewed")],
        ("skewed", ss.Empirical(), True),
        (
            "skewed",
            ss.Empirical(INTEGRATOR.std * (np.random.default_rng(1).standard_exponential((3000, 2)) - 1)),
            False,
        ),
        ("student_t", ss.FiniteVariance(INTEGRATOR.std**2), True),
        ("laplace", ss.FiniteVariance(INTEGRATOR.std**2), False),
        ("uniform", ss.FiniteVariance(bound=0.0072), False),
        ("gaussian", ss.Gaussian(INTEGRATOR.std**2), False),
        ("gaussian", ss.Gaussian(), True),
    ],
)
def test_every_noise_assumption(family, noise, measured):
    shield = quiet_shield(
        INTEGRATOR.log(20_000 if family == "laplace" else 3000, noise=FAMILIES[family], measured=measured),
        box(2, 2),
        box(2),
        risk=0.01,
        noise=noise,
        method="polytope",
    )
    draws = INTEGRATOR.std * FAMILIES[family](np.random.default_rng(2), (50_000, 2))
    means = worst_means(shield, INTEGRATOR.A, INTEGRATOR.B, INTEGRATOR.offset)
    assert sampled_risk(shield.certified_set.F, shield.certified_set.g, means, draws) <= 0.01
    assert type(noise).__name__.lower() in str(shield.certificate).lower().replace(" ", "")


def test_poor_data_keeps_actions_within_what_it_covers():
    with pytest.raises(ss.InfeasibleError, match="offset=False"):
        ss.learn_shield(paper_data(), box(10, 0.1, 10, 20), box(1, 1, 1), noise=ss.Gaussian(1e-4))
    with pytest.warns(ss.ShieldWarning, match="never moved a combination"):
        shield = ss.learn_shield(
            paper_data(), box(10, 0.1, 10, 20), box(1, 1, 1), noise=ss.Gaussian(1e-4), offset=False
        )
    states = certified_states(shield, 300)
    for mode in ("blend", "project"):
        actions = shield.filter(states, proposals(shield, 300), mode)
        np.testing.assert_allclose(np.cross(actions, [0.5, 0.3, 0.2]), 0, atol=1e-7)
        means = states @ PAPER.A.T + actions @ PAPER.B.T
        assert gaussian_risk(shield.certified_set.F, shield.certified_set.g, means, np.diag(PAPER.std)) <= 1e-6
    assert np.ptp(actions[:, 0]) > 0.5


def test_data_from_a_feedback_loop_certifies_that_loop_alone():
    data = INTEGRATOR.log(2000, episode=10, policy=lambda x, _: [-0.5 * x[0] - x[1]])
    with pytest.warns(ss.ShieldWarning, match="apart from feedback"):
        shield = ss.learn_shield(data, *UNIT)
    np.testing.assert_allclose(shield.filter([0.2, 0.1], [1.0]), [-0.2], atol=1e-9)


def test_a_plant_that_is_sampled_fast_keeps_its_whole_range():
    shield = ss.learn_shield(ss.LinearModel([[1, 1e-3], [0, 0.99]], [0, 1e-2]), *UNIT, noise=ss.Gaussian(0))
    assert shield.certificate.share > 0.9


def test_a_contractive_box_in_many_states_is_certified_whole_about_its_middle():
    rng = np.random.default_rng(0)
    plant = Plant(np.diag(rng.uniform(0.5, 1.1, 6)) + 0.03 * rng.standard_normal((6, 6)), 0.5 * np.eye(6), 0.003)
    shield = ss.learn_shield(plant.log(2000, episode=5), box(*[1] * 6), box(*[1] * 6))
    inside = shield.certified_set.contains(rng.uniform(-1, 1, (20_000, 6))).mean()
    assert inside > 0.98
    assert shield.certificate.volume == pytest.approx(inside * 2**6, rel=0.02)
    assert np.abs(shield.equilibrium).max() < 0.3


@pytest.mark.parametrize("seed", range(3))
def test_last_digits_of_the_data_do_not_change_the_shield(seed):
    rng = np.random.default_rng(seed)
    plant = Plant(np.diag(rng.uniform(0.5, 1.1, 5)) + 0.1 * rng.standard_normal((5, 5)), 0.3 * np.eye(5), 0.003)
    data, limits = plant.log(2000, episode=5), box(*[1] * 5)
    nudged = ss.Transitions(data.states, data.actions, np.nextafter(data.next_states, 9), starts=data.starts)
    first, second = (ss.learn_shield(each, limits, limits) for each in (data, nudged))
    np.testing.assert_allclose(first.equilibrium, second.equilibrium, atol=1e-6)
    np.testing.assert_allclose(first.gain, second.gain, atol=1e-6)


def test_an_open_side_does_not_keep_the_agent_from_the_stated_limit():
    shield = ss.learn_shield(Plant([[0.5]], [[0.3]], 0.01).log(1500), ss.Polytope.box([-np.inf], [0.5]), box(1))
    assert 0.5 * 0.49 + 0.3 * shield.filter([0.49], [1.0])[0] > 0.5 - 10 * 0.01


def test_risk_per_episode():
    certificate = ss.learn_shield(INTEGRATOR.log(500), *UNIT, risk=1e-3, horizon=200).certificate
    assert certificate.risk == 5e-6
    assert certificate.risk_over(200) == pytest.approx(1e-3)


def test_the_gain_contracts_at_the_requested_rate():
    shield = ss.learn_shield(INTEGRATOR.model(), *UNIT, contraction=0.9, noise=ss.Gaussian(0), max_facets=0)
    states = certified_states(shield, 500)
    assert shield.certified_set.contains(states @ (INTEGRATOR.A + INTEGRATOR.B @ shield.gain).T / 0.9).all()
