"""The confidence regions, against simulated truth."""

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import eigh

import safe_shield as ss
from safe_shield.models import confidence_region, empirical_tails

DELTA = 0.2


def regress(rng, policy, count=120):
    """Return a two-state random walk's regressors and unit noise."""
    noise, rows, x, score = rng.standard_normal((count, 2)), [], np.zeros(2), 0.0
    for w in noise:
        u = rng.uniform(-1, 1) if policy == "random" else (0.05 if score > 0 else 1.0) * rng.choice([-1, 1])
        rows.append([*x, u, 1.0])
        x, score = x + w, score + u * w[0]
    return np.array(rows), noise


@pytest.mark.parametrize("policy", ["random", "stops when ahead"])
def test_regions_cover_unit_roots_and_adaptive_inputs(policy):
    rng, joint, known, limits = np.random.default_rng(0), [], [], np.array([20, 20, 1.0])
    for _ in range(40):
        Z, W = regress(rng, policy)
        fitted = Z @ np.linalg.lstsq(Z, W)[0]
        error, scatter = fitted.T @ fitted, (W - fitted).T @ (W - fitted)
        excitation = confidence_region.measure_excitation(Z[:, :3], -limits, limits, 2, 4, intercept=True)
        joint.append(
            max(
                eigh(np.eye(2) / a + error / b, scatter)[0].max()
                for a, b in confidence_region.joint_ellipses(excitation, 2, DELTA)
            )
        )
        known.append(
            np.sqrt(np.linalg.eigvalsh(error).max()) / confidence_region.sub_gaussian_radius(excitation, 2, DELTA)
        )
    for usage in (joint, known):
        assert np.mean(np.array(usage) > 1) <= DELTA
        assert np.median(usage) > 0.3


@pytest.mark.parametrize(("count", "n"), [(5, 4), (30, 2), (200, 6)])
def test_wishart_floor_is_valid_and_nearly_exact(count, n):
    lowest = np.linalg.eigvalsh(stats.wishart(count, np.eye(n)).rvs(20_000, random_state=0))[:, 0]
    assert 0.75 < confidence_region.wishart_floor(count, n, 0.02) / np.quantile(lowest, 0.024) <= 1


def test_wishart_floor_is_chi_square_in_one_dimension():
    assert confidence_region.wishart_floor(50, 1, 0.01) == pytest.approx(stats.chi2.ppf(0.01, 50))


def test_tail_margins_hold_jointly():
    rng = np.random.default_rng(0)
    margins = np.array([empirical_tails.tail_margins(rng.uniform(size=(400, 3)), 0.05, 0.1) for _ in range(1000)])
    assert 0 < np.mean(1 - margins.prod(axis=1) > 0.05) <= 0.1


def test_cvar_weighs_the_tail_by_its_own_mass():
    samples = np.random.default_rng(0).standard_normal((200_000, 1))
    assert empirical_tails.tail_margins(samples, 0.05, 0.01)[0] == pytest.approx(
        stats.norm.pdf(stats.norm.isf(0.05)) / 0.05, rel=0.01
    )


def test_tolerance_ellipsoid_holds_with_its_confidence():
    rng, outside = np.random.default_rng(0), []
    for _ in range(1000):
        centre, root = empirical_tails.tolerance_ellipsoid(
            rng.standard_exponential((400, 1)), np.zeros((1, 1)), np.zeros(400), 0.05, 0.1
        )
        outside.append(stats.expon.sf(centre[0] + root[0, 0]) + stats.expon.cdf(centre[0] - root[0, 0]))
    assert 0.03 < np.mean(np.array(outside) > 0.05) <= 0.12


def test_the_sample_count_in_a_refusal_is_the_least_that_works():
    with pytest.raises(ss.DataError, match=r"458 samples cannot support.*at least 459 samples"):
        empirical_tails.tail_margins(np.zeros((458, 1)), 0.01, 0.01)
    assert empirical_tails.tail_margins(np.arange(459.0)[:, None], 0.01, 0.01) == 458
