import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov

import safe_shield as ss
from tests.support import INTEGRATOR, PAPER, box, paper_data

LIMITS = box(10, 0.1, 10, 20)


def steady_state(plant, K):
    closed_loop = plant.A + plant.B @ K
    assert np.abs(np.linalg.eigvals(closed_loop)).max() < 1
    return solve_discrete_lyapunov(closed_loop, np.diag(plant.std**2))


@pytest.mark.parametrize("source", [paper_data(), PAPER.model()])
def test_the_example_and_its_gain_meet_the_bound(source):
    result = ss.minimal_risk(source, LIMITS, contraction=0.98, noise=ss.Gaussian(1e-4))
    assert result.risk == pytest.approx(0.013883, abs=1e-6)
    assert 8 * steady_state(PAPER, result.K)[1, 1] / (6 * 0.098**2) == pytest.approx(result.risk, rel=1e-6)


def test_the_sixth_is_for_gaussian_noise_alone():
    result = ss.minimal_risk(PAPER.model(), LIMITS, contraction=0.98, noise=ss.FiniteVariance(1e-4))
    assert result.risk == pytest.approx(6 * 0.013883, rel=1e-4)


@pytest.mark.parametrize("measured", [True, False])
def test_estimates_bound_the_true_steady_state(measured):
    result = ss.minimal_risk(INTEGRATOR.log(500, measured=measured), box(1, 1), contraction=0.98)
    true = steady_state(INTEGRATOR, result.K)
    assert np.linalg.eigvalsh(result.covariance - true).min() > 0
    assert result.risk < 5 * 4 * np.diag(true).max() / (6 * 0.98**2)


def test_refusals():
    with pytest.raises(ss.InfeasibleError, match=r"13\.88.*x2 <= 0\.1"):
        ss.minimal_risk(PAPER.model(), LIMITS, contraction=0.98, noise=ss.Gaussian(0.1))
    with pytest.raises(ss.InfeasibleError, match="cannot be stabilised"):
        ss.minimal_risk(ss.LinearModel(np.diag([2, 1]), [0, 1]), box(1, 1), contraction=0.9, noise=ss.Gaussian(1e-4))
    with pytest.raises(ValueError, match="needs a covariance"):
        ss.minimal_risk(paper_data(), LIMITS, contraction=0.9, noise=ss.Empirical())
