"""Real rigs. The files are not part of the project, so these tests run only where they lie beside it."""

import pytest

import safe_shield as ss
from benchmarks.reach import real_logs
from safe_shield.learning import advice
from safe_shield.models.excitation import smooth_inputs
from safe_shield.supervision.audit import audit
from tests.support import ROOT

LOGS = ROOT.parent / "shared" / "logs"
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not LOGS.is_dir(), reason="the public logs are absent")]
TANK_LIMITS = ss.Polytope.box([0, 0], [10, 10]), ss.Polytope.box([0], [2.4])
LAB_LIMITS = ss.Polytope.box([10, 10], [80, 80]), ss.Polytope.box([0, 0], [100, 100])


def tanks():
    return ss.load_transitions(LOGS / "cascaded_tanks_Tank2.mat", states="y", actions="u")


def test_tanks_get_no_confident_gaussian_certificate():
    with pytest.warns(ss.ShieldWarning):
        shield = ss.learn_shield(tanks(), *TANK_LIMITS, method="polytope")
    assert {"heavy-tails", "correlation", "held-out"} <= {finding.kind for finding in shield.certificate.findings}


def test_tanks_keep_empirical_margins_in_their_second_half():
    with pytest.warns(ss.ShieldWarning):
        shield = ss.learn_shield(tanks()[:3750], *TANK_LIMITS, risk=0.01, noise=ss.Empirical(), method="polytope")
    found = audit(shield, tanks()[3750:])
    assert found.errors.covered.mean() > 0.7
    assert found.exceeded[found.errors.covered].mean() < 0.01


@pytest.fixture
def cause_alone(monkeypatch):
    """Leave the slow search for remedies to the tests of advice."""
    monkeypatch.setattr(advice, "_WORK", 0)


@pytest.mark.usefixtures("cause_alone")
def test_the_constant_input_is_named():
    data = ss.load_transitions(LOGS / "tclab_sine_dowling.csv", states=["T1", "T2"], actions=["Q1", "Q2"], time="Time")
    with pytest.raises(ss.InfeasibleError, match="never moved Q2"):
        ss.learn_shield(data, *LAB_LIMITS, method="polytope")


@pytest.mark.usefixtures("cause_alone")
def test_hidden_states_are_suspected():
    states, actions = ["Temperature 1", "Temperature 2"], ["Heater 1", "Heater 2"]
    data = ss.load_transitions(LOGS / "tclab_mimo_3s.csv", states=states, actions=actions, time="Time")
    assert len(data) == 200
    with pytest.raises(ss.InfeasibleError, match="hidden state"):
        ss.learn_shield(data, *LAB_LIMITS, method="polytope")


@pytest.mark.parametrize(
    ("name", "verdict"),
    [
        ("cascaded_tanks_Tank2.mat", "consistent"),
        ("tclab_sine_dowling.csv", "inconclusive"),
        ("ballbeam.mat", "inconclusive"),
    ],
)
def test_the_rest_of_a_log_does_not_contradict_its_shield_and_only_a_long_one_confirms_it(name, verdict):
    found = real_logs.trial(LOGS / name)
    assert (found["grade"], found["verdict"]) == ("measured", verdict)
    assert found["unchanged"] >= 0.5


def test_rare_steps_are_not_called_smooth():
    data = ss.load_transitions(LOGS / "dryer2.mat", **real_logs.COLUMNS["dryer2.mat"])[:520]
    half_ranges = data.actions.max(axis=0) - data.actions.mean(axis=0)
    assert not smooth_inputs(data.states, data.actions, data.next_states, data.starts, half_ranges).any()
