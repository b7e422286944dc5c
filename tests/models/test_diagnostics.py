import numpy as np
import pytest

import safe_shield as ss
from benchmarks.safety.diagnostics import findings_of
from tests.support import INTEGRATOR, Plant, box, random_plant

UNIT = box(1, 1), box(1)


def bent(change):
    data = INTEGRATOR.log(2000)
    return ss.Transitions(data.states, data.actions, data.next_states + change(data)[:, None] * [0, 1])


def coloured():
    state = np.zeros(2)

    def noise(rng, n):
        state[:] = 0.6 * state + 0.8 * rng.standard_normal(n)
        return state

    return INTEGRATOR.log(1000, noise=noise)


FLAWED = {
    "heavy-tails": lambda: INTEGRATOR.log(2000, noise=lambda rng, n: rng.standard_t(4, n) * 0.7),
    "correlation": coloured,
    "state-dependence": lambda: bent(lambda data: 0.004 * data.actions[:, 0] ** 2),
    "excitation": lambda: Plant(INTEGRATOR.A, INTEGRATOR.B, 1e-6).log(
        500, policy=lambda _, rng: rng.uniform(-0.005, 0.005, 1)
    ),
    "held-out": lambda: bent(lambda data: 0.04 * (np.arange(len(data)) > 1990)),
}


@pytest.mark.parametrize("kind", FLAWED)
def test_each_flaw_is_warned_of_and_kept(kind):
    with pytest.warns(ss.ShieldWarning) as caught:
        certificate = ss.learn_shield(FLAWED[kind](), *UNIT, method="polytope").certificate
    finding = next(finding for finding in certificate.findings if finding.kind == kind)
    assert str(finding) in [str(each.message) for each in caught]
    assert finding.advice in str(certificate)


def test_noise_that_grows_with_the_state_is_noticed():
    data = bent(lambda data: 0.01 * data.states[:, 1] * np.random.default_rng(1).standard_normal(len(data)))
    assert any("size of the residuals" in finding.problem for finding in findings_of(data, *UNIT))


@pytest.mark.slow
def test_clean_data_is_rarely_warned_of():
    warned = 0
    for seed in range(150):
        plant = random_plant(seed)
        n, m = plant.B.shape
        warned += bool(
            findings_of(plant.log((100, 300, 1000)[seed % 3], seed, episode=10), box(*[1] * n), box(*[1] * m))
        )
    assert warned <= 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::safe_shield.ShieldWarning")
def test_a_nonlinear_input_is_not_extrapolated():
    shield = ss.learn_shield(FLAWED["state-dependence"](), box(1, 1), box(3))
    assert shield.filter([0, 0], [3.0])[0] < 1.1
    assert ss.learn_shield(INTEGRATOR.log(2000), box(1, 1), box(3)).filter([0, 0], [3.0])[0] == 3
