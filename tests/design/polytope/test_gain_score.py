import numpy as np
import pytest

from safe_shield.core.geometry import centred_volume, unit_rays
from safe_shield.design.polytope.contractive_set import contractive_set
from safe_shield.design.polytope.control_problem import ControlProblem
from safe_shield.design.polytope.gain_score import GainScore
from safe_shield.models.error_set import ErrorSet
from tests.support import INTEGRATOR

ROWS = np.vstack([np.eye(3), -np.eye(3)])
ALONG = np.diag([1.0, 0, 0])
NOISE = ErrorSet(np.diag([0.004, 0.01])[None], INTEGRATOR.B * 0.01)
PROBLEM = ControlProblem(
    INTEGRATOR.A, INTEGRATOR.B, ROWS[:, :2], ROWS[:, 2:], np.ones(6), ROWS @ ALONG, ALONG, np.zeros(3), NOISE, 0.999, ()
)
GAIN, SHIFT, RAYS = np.array([[-0.7, -1.2]]), np.array([0.1, 0, 0]), unit_rays(2000, 2, 0)
ANCHOR = np.array([-0.1, 0, 0])


def test_the_volume_estimate_matches_the_exact_set():
    estimate = np.pi * np.exp(-GainScore(PROBLEM, GAIN, SHIFT).volume_score(np.eye(2), RAYS, ANCHOR)[0])
    assert estimate == pytest.approx(centred_volume(contractive_set(PROBLEM.moved(SHIFT), GAIN)), rel=1e-3)


@pytest.mark.parametrize(
    ("score", "tolerance"),
    [(lambda chain: chain.volume_score(np.eye(2), RAYS, ANCHOR), 1e-4), (GainScore.load_score, 1e-4)],
)
def test_gradients_match_finite_differences(score, tolerance):
    value, by_gain, by_shift = score(GainScore(PROBLEM, GAIN, SHIFT))
    step, shift = 1e-7 * np.array([[1.0, -2.0]]), np.array([1e-7, 0, 0])
    assert score(GainScore(PROBLEM, GAIN + step, SHIFT))[0] - value == pytest.approx(
        (by_gain * step).sum(), rel=tolerance
    )
    assert score(GainScore(PROBLEM, GAIN, SHIFT + shift))[0] - value == pytest.approx(by_shift @ shift, rel=tolerance)
