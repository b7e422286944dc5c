import re

import cvxpy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import safe_shield as ss
from benchmarks.judge import gaussian_risk, sampled_risk
from safe_shield.paper import program
from safe_shield.plants.noise import FAMILIES
from tests.support import INTEGRATOR, PAPER, Plant, box, paper_data

pytestmark = pytest.mark.filterwarnings("ignore:The set is contractive, but")
HALF_SPACE = ss.Polytope([[0, 1, 0, 0]], [0.1])
PRINTED = [[0, 0.4157, -0.5, -0.1], [0, 0.2494, -0.3, -0.06], [0, 0.1663, -0.2, -0.04]]
SMALL = ss.Gaussian(1e-4 * np.eye(4))
CORNERS = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) * [1, 2]
TALL = box(1, 2)
STEADY = Plant([[0.5, 0.2], [-0.2, 1.1]], [[0.1], [0.8]], [0.01, 0.02])


def true_risk(plant, result):
    return gaussian_risk(
        TALL.F, result.contraction * TALL.g, CORNERS @ (plant.A + plant.B @ result.K).T, np.diag(plant.std)
    )


@pytest.mark.parametrize(("noise", "contraction"), [(SMALL, 0.16449), (ss.FiniteVariance(1e-4), 0.43589)])
def test_the_example_from_five_samples(noise, contraction):
    result = ss.learn_gain(paper_data(), HALF_SPACE, risk=0.05, noise=noise)
    assert result.contraction == pytest.approx(contraction, abs=1e-5)
    np.testing.assert_allclose(result.K, np.outer([1, 0.6, 0.4], [0, 0.2, -0.5, -0.1]), atol=1e-8)


def test_the_example_at_its_printed_noise_is_refused():
    with pytest.raises(ss.InfeasibleError, match=r"x2 <= 0\.1.*lowest feasible risk is 0\.378"):
        ss.learn_gain(PAPER.model(), HALF_SPACE, risk=0.05, contraction=0.98, noise=ss.Gaussian(0.1))
    assert (
        ss.learn_gain(PAPER.model(), HALF_SPACE, risk=0.3784, contraction=0.98, noise=ss.Gaussian(0.1)).contraction
        == 0.98
    )


def test_checking_the_printed_gain():
    assert ss.check_gain(PAPER.model(), HALF_SPACE, PRINTED, risk=0.05, noise=SMALL).contraction == pytest.approx(
        0.2157 + 0.16449, abs=1e-5
    )
    with pytest.raises(ss.InfeasibleError, match="This gain does not"):
        ss.check_gain(PAPER.model(), HALF_SPACE, PRINTED, risk=0.05, noise=ss.Gaussian(0.1))
    with pytest.raises(ss.DataError, match="never moved"):
        ss.check_gain(paper_data(), HALF_SPACE, np.eye(3, 4), risk=0.05, noise=SMALL)


def test_a_half_space_does_not_imply_stability():
    with pytest.warns(ss.ShieldWarning, match="not stable"):
        result = ss.learn_gain(
            ss.LinearModel(np.diag([1, 2]), [1, 0]), ss.Polytope([[1, 0]], [1]), risk=0.1, noise=ss.Gaussian(1e-4)
        )
    assert not result.stable


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 4))
def test_data_and_model_reach_the_same_optimum(seed, n):
    rng = np.random.default_rng(seed)
    plant = Plant(rng.uniform(-0.8, 0.8, (n, n)) / n, rng.standard_normal((n, rng.integers(1, 4))), 0.005)
    square, arguments = box(*[1] * n), {"risk": 0.01, "noise": ss.Gaussian(0.005**2)}
    known = ss.learn_gain(plant.model(), square, **arguments)
    learned = ss.learn_gain(plant.log(30, seed, episode=3, measured=True), square, **arguments)
    assert learned.contraction == pytest.approx(known.contraction, abs=1e-7)
    assert learned.P.min() >= 0
    np.testing.assert_allclose(learned.P @ square.F, square.F @ (plant.A + plant.B @ learned.K), atol=1e-7)
    assert (learned.P @ square.g <= learned.contraction - 0.005 * stats.norm.isf(0.005 / n) + 1e-7).all()


@pytest.mark.parametrize("measured", [True, False])
def test_estimated_covariance_and_model_keep_the_promise(measured):
    risks = [
        true_risk(STEADY, ss.learn_gain(STEADY.log(200, seed, episode=5, measured=measured), TALL, risk=0.01))
        for seed in range(6)
    ]
    assert 0 < max(risks) <= 0.01


def test_input_limits_and_uneven_risks():
    known = {"noise": ss.Gaussian(STEADY.std**2)}
    free = ss.learn_gain(STEADY.model(), TALL, risk=0.01, **known)
    limited = ss.learn_gain(STEADY.model(), TALL, risk=0.01, action_set=box(0.8), **known)
    assert np.abs(CORNERS @ limited.K.T).max() <= 0.8 + 1e-8 < np.abs(CORNERS @ free.K.T).max()
    assert 1e-3 < true_risk(STEADY, limited) <= 0.01
    risks = np.array([1e-2, 1e-4, 1e-3, 1e-5])
    uneven = ss.learn_gain(STEADY.model(), TALL, risk=risks, horizon=10, **known)
    np.testing.assert_allclose(uneven.margins, np.tile(STEADY.std, 2) * stats.norm.isf(risks / 10))


@pytest.mark.parametrize("family", ["student_t", "laplace", "uniform", "skewed"])
@pytest.mark.parametrize("measured", [True, False])
def test_empirical_keeps_its_promise(family, measured):
    result = ss.learn_gain(
        STEADY.log(3000, episode=5, noise=FAMILIES[family], measured=measured), TALL, risk=0.01, noise=ss.Empirical()
    )
    draws = STEADY.std * FAMILIES[family](np.random.default_rng(1), (100_000, 2))
    assert (
        sampled_risk(TALL.F, result.contraction * TALL.g, CORNERS @ (STEADY.A + STEADY.B @ result.K).T, draws) <= 0.01
    )


def test_the_radius_for_bounded_noise():
    data = Plant([[0.5]], [[1]], 0.05).log(20_000, noise=lambda rng, n: rng.uniform(-1, 1, n), measured=True)
    radius = 2 * 0.05**2 / np.sqrt(20_000) * (2 + np.sqrt(2 * np.log(2 / 0.01)))
    result = ss.learn_gain(data, ss.Polytope([[1]], [1]), risk=0.4, noise=ss.FiniteVariance(bound=0.05))
    assert result.margins[0] == pytest.approx(np.sqrt(1.5 * (np.mean(data.noise**2) + radius)))


def test_minimum_variance_stays_nearest_the_data():
    data, arguments = STEADY.log(300, episode=5), {"risk": 0.01, "contraction": 0.98}
    inverse = np.linalg.pinv(np.hstack([data.states, data.actions]).T)
    steady, fastest = ss.minimum_variance_gain(data, TALL, **arguments), ss.learn_gain(data, TALL, **arguments)
    sizes = [np.linalg.norm(inverse @ np.vstack([np.eye(2), result.K]), 2) for result in (steady, fastest)]
    assert sizes[0] < sizes[1]
    assert steady.certainty_equivalent
    assert not fastest.certainty_equivalent
    assert "certainty-equivalent" in str(steady)


def test_minimum_variance_on_the_example_without_measured_noise():
    data = paper_data()
    result = ss.minimum_variance_gain(
        ss.Transitions(data.states, data.actions, data.next_states),
        HALF_SPACE,
        risk=0.05,
        contraction=0.98,
        noise=SMALL,
    )
    assert np.linalg.matrix_rank(result.K, tol=1e-6) == 1


FLAT = ss.Transitions(np.ones((9, 2)), np.arange(9), np.ones((9, 2)), np.zeros((9, 2)))


@pytest.mark.parametrize(
    ("source", "safe_set", "arguments", "kind", "message"),
    [
        (FLAT, TALL, {}, ss.DataError, "rank-deficient"),
        (
            STEADY.log(100, measured=True),
            TALL,
            {"noise": ss.Empirical()},
            ss.DataError,
            r"needs at least [\d,]+ samples",
        ),
        (STEADY.log(100, episode=5), ss.Polytope([[1, 0]], [1]), {}, ss.InfeasibleError, "unbounded"),
        (Plant(STEADY.A, STEADY.B, 0.01, 0.1).log(500, episode=5), TALL, {}, ss.DataError, "offset"),
        (INTEGRATOR.log(100, measured=True), box(1, 1), {}, ss.InfeasibleError, "learn_shield"),
        (STEADY.log(100, measured=True), ss.Polytope.box([1, 1], [2, 2]), {}, ss.InfeasibleError, "origin"),
        (STEADY.log(100, measured=True), TALL, {"risk": [0.1, 0.1]}, ValueError, "shape"),
    ],
)
def test_refusals(source, safe_set, arguments, kind, message):
    with pytest.raises(kind, match=message):
        ss.learn_gain(source, safe_set, **({"risk": 0.01} | arguments))


@pytest.mark.parametrize("covariance", [[[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [1, -1e-12]])
def test_a_covariance_must_be_positive_semidefinite(covariance):
    for assumption in (ss.Gaussian, ss.FiniteVariance):
        with pytest.raises(ValueError, match="positive semidefinite"):
            assumption(covariance)


def fail(*_, **__):
    raise cvxpy.SolverError("out of order")


@pytest.mark.parametrize(
    ("target", "name", "value", "message"),
    [
        (cvxpy.Problem, "solve", fail, "failed (out of order)"),
        (cvxpy.Problem, "status", "optimal_inaccurate", "optimal_inaccurate"),
        (program, "_value", lambda K: K.value + 0.01, "fails the recheck"),
    ],
)
def test_a_doubtful_solver_yields_no_gain(monkeypatch, target, name, value, message):
    monkeypatch.setattr(target, name, value)
    with pytest.raises(ss.ShieldError, match=re.escape(message)):
        ss.learn_gain(PAPER.model(), HALF_SPACE, risk=0.05, noise=SMALL)
