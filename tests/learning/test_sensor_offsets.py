"""An offset within `sensor_error` moves the prediction too, and the true state must keep its limits all the same."""

import json
from dataclasses import replace

import numpy as np
import pytest

import safe_shield as ss
from safe_shield.cli.main import main
from safe_shield.core.sensors import HALF_SHIFT
from tests.support import FIXTURES, Plant, box, once, quiet_shield

ERROR = 0.05
UNSTABLE = Plant([[1.1]], [[0.5]], 0.001)
MASS = Plant([[1, 0.1], [0, 1]], [[0.005], [0.1]], 0.001)
PLAN = {"method": "plan"}
KINDS = {
    "polytope": {},
    "history": {"method": "polytope", "history": 1},
    "proved plan": PLAN,
    "measured plan": PLAN | {"noise": ss.Empirical()},
}


def linear(plant):
    return lambda x, u: x @ plant.A.T + u @ plant.B.T


def cubic(x, u):
    return x + 0.15 * x**3 + 0.3 * u


def shifted(data, offset):
    return ss.Transitions(data.states + offset, data.actions, data.next_states + offset, starts=data.starts)


def scattered(move, offset):
    rng = np.random.default_rng(0)
    x, u = rng.uniform(-1, 1, (2, 1500, 1))
    return shifted(ss.Transitions(x, u, move(x, u) + 0.001 * rng.standard_normal(x.shape)), offset)


def push(move, loop, offset=-ERROR):
    """Hold the largest action. Return the true state's largest value, and the surprises."""
    rng = np.random.default_rng(1)
    x = np.zeros(loop.shield.safe_set.dim)
    largest = 0.0
    for _ in range(150):
        x = move(x, loop.step(x + offset, [1.0]).action) + 0.001 * rng.standard_normal(len(x))
        largest = max(largest, x.max())
        if largest > 1:
            break
    return largest, loop.risk_report().surprises


@once
def unstable_shield(kind):
    """Its log was taken with the opposite offset."""
    data = shifted(UNSTABLE.log(1500, episode=8, start=0.7), ERROR)
    return quiet_shield(data, box(1), box(1), sensor_error=ERROR, **KINDS[kind])


@pytest.mark.parametrize("kind", KINDS)
def test_the_true_state_keeps_its_limits_and_the_offset_is_no_surprise(kind, tmp_path):
    unstable_shield(kind).save(tmp_path / "shield.json")
    shield = ss.Shield.load(tmp_path / "shield.json")
    largest, surprises = push(linear(UNSTABLE), ss.ShieldLoop(shield))
    assert (0.5 if kind == "history" else 0.9) < largest < 1
    assert surprises == 0
    assert "a steady offset of at most 0.05;" in shield.certificate.summary()["holds for"]


@pytest.mark.parametrize("settings", [{}, PLAN])
def test_so_it_does_for_a_stated_model(settings):
    shield = quiet_shield(MASS.model(), box(1, 1), box(1), noise=ss.Gaussian(1e-6), sensor_error=ERROR, **settings)
    largest, surprises = push(linear(MASS), ss.ShieldLoop(shield))
    assert 0.95 < largest < 1
    assert surprises == 0


def test_so_it_does_for_a_nonlinear_plant_and_a_log_with_the_offset_checks_out():
    shield = quiet_shield(scattered(cubic, ERROR), box(1), box(1), sensor_error=ERROR)
    assert not shield.certificate.is_linear
    largest, surprises = push(cubic, ss.ShieldLoop(shield))
    assert 0.9 < largest < 1
    assert surprises == 0
    errors = shield.engine.log_errors(scattered(cubic, -ERROR))
    assert (errors.exceeded & errors.covered).mean() < shield.certificate.risk


@pytest.mark.filterwarnings("ignore::safe_shield.ShieldWarning")
@pytest.mark.parametrize("kind", ["polytope", "proved plan"])
def test_the_control_without_those_margins_fails_and_says_what_it_holds_for(kind):
    certificate = unstable_shield(kind).certificate
    request = replace(certificate.request, sensors=replace(certificate.request.sensors, shift=0.0))
    released = ss.Shield(replace(certificate, request=request))
    assert push(linear(UNSTABLE), ss.ShieldLoop(released))[0] > 1
    assert "only while the sensors' offset is the same as in the log" in released.certificate.summary()["holds for"]


def test_the_margins_outlast_new_limits_and_a_refit(tmp_path):
    unstable_shield("polytope").save(tmp_path / "wide.json")
    shifted(UNSTABLE.log(300, episode=3, start=0.2), -ERROR).save(tmp_path / "log.npz")
    files = [str(tmp_path / name) for name in ("wide.json", "log.npz", "narrow.json")]
    main(["check", *files[:2], "--state-limits=-0.8:0.8", "-o", files[2]])
    moved = ss.ShieldLoop(unstable_shield("polytope"))
    moved.set_limits(box(0.8))
    for loop in (moved, ss.ShieldLoop(ss.Shield.load(files[2]))):
        assert 0.75 < push(linear(UNSTABLE), loop)[0] < 0.8

    plant = Plant([[1.1]], [[0.2]], 0.001)
    small = plant.log(200, episode=4, start=0.1, policy=lambda _, rng: rng.uniform(-0.3, 0.3, 1))
    loop = ss.ShieldLoop(quiet_shield(small, box(1), box(1), sensor_error=ERROR, **PLAN))
    assert loop.refit(data=plant.log(3000, episode=8))
    assert 0.9 < push(linear(plant), loop)[0] < 1


def test_a_plant_with_little_room_gets_a_narrower_promise_or_a_remedy():
    weak = Plant([[1.2]], [[0.1]], 0.001)
    shield = quiet_shield(scattered(linear(weak), 0.0), box(1), box(1), sensor_error=0.2, method="polytope")
    assert shield.certificate.request.sensors.shift == HALF_SHIFT
    assert "within as much of the offset in the log" in shield.certificate.summary()["holds for"]
    assert "sensor-error" in {finding.kind for finding in shield.certificate.findings}
    assert push(linear(weak), ss.ShieldLoop(shield), -0.2)[0] < 0.5
    with pytest.raises(ss.InfeasibleError, match=r"sensor error.*a sensor_error of 0\.275"):
        ss.learn_shield(weak.model(), box(1), box(1), noise=ss.Gaussian(1e-6), sensor_error=0.55)


def test_an_input_that_only_followed_the_readings_hides_what_an_offset_does():
    data = UNSTABLE.log(500, policy=lambda x, _: -x)
    with pytest.raises((ss.InfeasibleError, ss.DataError), match="random changes"):
        quiet_shield(data, box(1), box(1), sensor_error=ERROR, method="polytope")


@pytest.mark.parametrize(
    ("name", "claim"), [("shield-v3-sensor-error", "only while the sensors' offset is zero"), ("shield-v4", "steady")]
)
def test_stored_shields_open_whole_and_claim_what_they_hold_for(name, claim, tmp_path):
    shield = ss.Shield.load(FIXTURES / f"{name}.json")
    assert claim in shield.certificate.summary()["holds for"]
    shield.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads((FIXTURES / f"{name}.json").read_text())
