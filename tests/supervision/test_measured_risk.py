"""What a measured risk needs, how running moves it, and when a log bears it out."""

import re
from dataclasses import replace

import numpy as np
import pytest

import safe_shield as ss
from benchmarks.arm import Arm, wider
from safe_shield.proof.plan.evidence import Evidence
from safe_shield.runtime.codes import UNCERTIFIED
from safe_shield.supervision.audit import audit
from safe_shield.supervision.evidence import EvidenceCounter
from tests.support import Plant, box, lag_rig, plan_shield, quiet_shield


def measured(data, rig=None):
    return quiet_shield(data, *(rig or lag_rig()).sets(), method="plan", noise=ss.Empirical())


@pytest.mark.slow
def test_logging_as_long_as_advised_gives_the_advised_risk():
    log = lag_rig().log(0, 400)
    short = measured(ss.Transitions(log.states, log.actions, log.next_states, period=0.5)).certificate
    more = short.more_data()
    assert (more["time"], more["move"]) == (more["rows"] / 2, [])
    assert re.search(
        rf"a risk of {more['risk']:g} needs a log of about {more['rows']:,} rows.*(minutes|hours)", str(short)
    )
    assert 0.5 < measured(lag_rig().log(1, more["rows"])).certificate.risk / more["risk"] < 2


def test_an_input_that_hardly_moved_is_named():
    rig = lag_rig(B=[[0.3, 0.05], [0, 0.2]], C=np.eye(2), limits=[1, 1], inputs=[1, 1], push=np.array([0.7, 0.08]))
    assert measured(rig.log(0, 1000), rig).certificate.more_data()["move"] == ["u2"]


def test_a_risk_that_means_nothing_is_called_that_on_the_first_line():
    high, low = measured(lag_rig().log(0, 150)).certificate, plan_shield("measured")[1].certificate
    assert high.risk > 0.03
    assert ["too high to mean anything" in str(each).splitlines()[0] for each in (high, low)] == [True, False]


def slipping(loop, steps, proposal, chance, seed=0):
    """Run a first-order plant that slips outward, now and then, near its limits."""
    rng, x = np.random.default_rng(seed), np.zeros(1)
    for _ in range(steps):
        x = 0.9 * x + 0.25 * loop.step(x, np.array([proposal])).action + 0.004 * rng.normal(size=1)
        x += 0.05 * (abs(x[0]) > 0.8 and rng.random() < chance)
    return loop.risk_report()


@pytest.mark.filterwarnings("ignore:Risk alarm")
def test_running_never_lowers_the_risk_and_idling_does_not_dilute_what_raises_it(tmp_path):
    data = Plant([[0.9]], [[0.25]], 0.004).log(1500, episode=100)
    logged = quiet_shield(data, box(1), box(1), method="plan", noise=ss.Empirical()).certificate
    calm, fresh, idled = (ss.Shield(logged) for _ in range(3))
    assert slipping(ss.ShieldLoop(calm), 20_000, 1.0, 0.0).risk == logged.risk
    assert calm.usage.steps > 15_000
    slipping(ss.ShieldLoop(idled), 20_000, 0.0, 0.0)
    assert idled.usage.steps == 0
    risks = [slipping(ss.ShieldLoop(each), 2000, 1.0, 0.02).risk for each in (fresh, idled)]
    assert risks[0] == risks[1] > 1.5 * logged.risk
    idled.save(tmp_path / "shield.json")
    assert ss.Shield.load(tmp_path / "shield.json").certificate.risk == risks[1]


def test_a_lost_plan_counts_against_the_risk():
    counter = EvidenceCounter(shield := ss.Shield(plan_shield("measured")[1].certificate), shield.engine.limits, 1)
    counter.add_usual(np.zeros((5, 1)))
    for _ in range(3):
        counter.add(np.zeros((1, 1)), np.ones(1, bool), np.array([UNCERTIFIED], np.uint8))
    assert (shield.usage.steps, shield.usage.surprises) == (1, 1)


def test_steps_that_were_not_checked_are_no_evidence_nor_is_a_replay():
    shield = ss.Shield(plan_shield("measured")[1].certificate)
    loop = ss.ShieldLoop(shield)
    for _ in range(300):
        loop.reset()
        for _ in range(2):
            loop.step([0.0], [0.0])
    for _ in range(300):
        loop.step(None, [0.0])
    audit(shield, lag_rig().log(1, 500))
    assert shield.usage.steps == 0


def test_a_proved_risk_stays():
    rig, shield = plan_shield()
    rig.attack(shield, 400, 0, loop=(loop := ss.ShieldLoop(shield)))
    assert loop.risk_report().risk == 1e-6


def test_a_file_cannot_claim_negative_surprises():
    with pytest.raises(ss.ShieldError, match="out of range"):
        ss.Shield(replace(plan_shield("measured")[1].certificate, evidence=Evidence(10, -1)))


def test_a_verdict_needs_enough_evidence():
    rig, shield = plan_shield("measured")
    verdicts = [audit(shield, each).verdict for each in (rig.log(1, 25), rig.log(1), lag_rig(sensor=0.03).log(1))]
    assert verdicts == ["inconclusive", "consistent", "contradicted"]
    assert "A verdict needs" in str(audit(shield, rig.log(1, 25)))


@pytest.mark.filterwarnings("ignore:Risk alarm")
@pytest.mark.parametrize("kind", ["measured", "no memory"])
def test_a_check_agrees_with_a_replay_through_a_loop(kind):
    rig, shield = plan_shield(kind)
    data, loop = replace(rig, push=1.0, hold=12).log(2, 600), ss.ShieldLoop(ss.Shield(shield.certificate))
    steps = [
        loop.step(*each[:2], applied=each[2])
        for each in zip(data.states, data.actions, [None, *data.actions], strict=False)
    ]
    found = audit(shield, data)
    np.testing.assert_array_equal(found.actions, [step.action for step in steps])
    assert 0 < found.figures()["uncertified"] == sum(not step.certified for step in steps)
    assert found.figures()["covered"] <= sum(step.certified for step in steps)


@pytest.mark.slow
def test_an_arm_under_teleoperation_keeps_its_moves_and_its_limits():
    data = (arm := Arm(0, rough=False)).log(20)
    shield = quiet_shield(data, wider(data.states), wider(data.actions))
    assert audit(shield, arm.log(10)).changed.mean() < 0.3
    found = arm.attack(shield, 600)
    assert (found["violations"], found["reach"] > 0.8) == (0, True)
