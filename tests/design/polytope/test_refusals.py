import re

import gymnasium as gym
import numpy as np
import pytest

import safe_shield as ss
from benchmarks.common import quiet_shield
from tests.support import INTEGRATOR, Plant, box

DATA = INTEGRATOR.log(500)
NOISY = Plant(INTEGRATOR.A, INTEGRATOR.B, [0.001, 0.02])
RUNAWAY = Plant([[1.1, 0], [0, 0.9]], [[0], [0.1]], 0.001)
SLOW = Plant([[0.99999, 3e-4], [-3e-4, 0.99999]], [[0], [0]], 0)


def refusal(source=DATA, safe_set=None, action_set=None, kind=ss.InfeasibleError, **settings):
    with pytest.raises(kind) as caught:
        ss.learn_shield(source, safe_set or box(1, 1), action_set or box(1), method="polytope", **settings)
    return str(caught.value)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"safe_set": ss.Polytope([[1, 1], [-1, -1]], [-1, -1])}, "safe set is empty"),
        ({"safe_set": ss.Polytope.box([0, -1], [0, 1])}, "empty interior"),
        ({"safe_set": ss.Polytope.box([-1, 0.5], [1, 1])}, r"No equilibrium.*x2 >= 0\.5"),
        ({"source": RUNAWAY.model(), "noise": ss.Gaussian(1e-6)}, r"cannot be stabilised.*1\.1, mostly in x1"),
        ({"source": RUNAWAY.log(500, episode=10)}, "cannot be stabilised|No action bears on x1"),
        ({"source": ss.LinearModel(np.eye(2), [0, 1], [0.1, 0]), "noise": ss.Gaussian(0)}, "no equilibrium"),
        (
            {"source": Plant(INTEGRATOR.A, INTEGRATOR.B, 0.3).log(500)},
            "noise is too large.*(Wider limits|Neither)",
        ),
        ({"source": SLOW.model(), "noise": ss.Gaussian(0), "contraction": 1}, "hit its cap.*too near 1"),
    ],
)
def test_infeasible_designs_name_the_cause(arguments, message):
    assert re.search(message, refusal(**arguments))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"source": DATA[:5]}, "Too few samples: got 5"),
        ({"source": DATA[:0]}, "Too few samples: got 0"),
        ({"source": ss.Transitions(DATA.states[:, [0, 0]], DATA.actions, DATA.next_states)}, "rank-deficient.*x1, x2"),
        ({"noise": ss.Empirical()}, r"cannot support a risk of 1e-06.*at least [\d,]+ samples"),
        ({"noise": ss.Gaussian(1e-8)}, "contradicts the stated covariance"),
        ({"noise": ss.FiniteVariance(bound=1e-3)}, "past the stated bound"),
        ({"source": ss.Transitions(DATA.states, DATA.actions, DATA.next_states, 0 * DATA.states)}, "does not explain"),
        ({"source": ss.LinearModel(np.eye(21), np.ones(21)), "safe_set": box(*[1] * 21)}, "limits are 20 states"),
        ({"source": ss.LinearModel(np.eye(151), np.ones(151))}, "limits are 150 states"),
        ({"source": DATA + ss.Transitions([[9.9e37, 0]], [0], [[9.9e37, 0]])}, "error codes"),
        ({"history": 10}, "limits are 20 states"),
        (
            {"source": INTEGRATOR.log(99, policy=lambda *_: [0]), "action_set": gym.spaces.Discrete(2)},
            "only one of the",
        ),
    ],
)
def test_unusable_data_names_the_cause(arguments, message):
    assert re.search(message, refusal(kind=ss.DataError, **arguments))


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ({"safe_set": box(1)}, ValueError, "safe_set must have 2 coordinates"),
        ({"safe_set": ss.Polytope(np.ones((501, 2)), np.ones(501))}, ValueError, "past the limit of 500"),
        ({"risk": 0}, ValueError, "risk must lie strictly between"),
        ({"confidence": "high"}, TypeError, "confidence must be a number"),
        ({"contraction": 1.5}, ValueError, "contraction must lie"),
        ({"noise": "gaussian"}, TypeError, "noise must be"),
        ({"noise": ss.Gaussian(np.eye(3))}, ValueError, "2 by 2"),
        ({"source": INTEGRATOR.model()}, ValueError, r"Gaussian\(covariance\)"),
        ({"source": np.zeros((9, 2))}, TypeError, "source must be"),
    ],
)
def test_wrong_arguments(arguments, kind, message):
    assert re.search(message, refusal(kind=kind, **arguments))


def number(pattern, text):
    return float(re.search(pattern, text)[1].replace(",", ""))


def test_the_advised_risk_and_limits_work():
    known = {"noise": ss.Gaussian(NOISY.std**2)}
    text = refusal(NOISY.model(), **known)
    assert re.search("limit that binds: u1 [<>]= -?1", text)
    width = number(r"about ([\d.]+) times as wide", text)
    assert ss.learn_shield(NOISY.model(), box(width, width), box(width), **known).verify()
    assert ss.learn_shield(
        NOISY.model(), box(1, 1), box(1), risk=number(r"help: (\S+) is enough", text), **known
    ).verify()


@pytest.mark.slow
def test_the_advised_sample_count_works():
    plant = Plant(INTEGRATOR.A, INTEGRATOR.B, [0.001, 0.008])
    needed = number(r"about ([\d,]+) samples", refusal(plant.log(60)))
    assert needed < 2000
    assert quiet_shield(plant.log(int(needed)), box(1, 1), box(1)).verify()
