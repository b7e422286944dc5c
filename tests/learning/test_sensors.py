"""Sensors that err slowly, saturate, wrap or glitch, and actuators that give out where the log ends."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import safe_shield as ss
from safe_shield.cli.main import main
from safe_shield.core.sensors import Sensors
from safe_shield.learning.choice import choose
from safe_shield.learning.readings import examine_readings
from tests.support import INTEGRATOR, Plant, box, quiet_shield

LAG = Plant([[0.9]], [[0.25]], 0.002)


def seen_through(sense, data):
    return ss.Transitions(sense(data.states), data.actions, sense(data.next_states), starts=data.starts)


def farthest(plant, shield, sense=lambda x: x, proposal=1.0, actuate=lambda u: u, steps=300):
    """Hold one proposal, and return the true states and the loop."""
    loop, rng, states = ss.ShieldLoop(shield), np.random.default_rng(1), [np.zeros(len(plant.A))]
    for _ in range(steps):
        action = actuate(loop.step(sense(states[-1]), np.full(plant.B.shape[1], proposal)).action)
        states.append(plant.A @ states[-1] + plant.B @ action + plant.std * rng.standard_normal(len(plant.A)))
    return np.array(states), loop


def kinds(shield):
    return {finding.kind for finding in shield.certificate.findings}


@pytest.mark.parametrize("method", ["polytope", "plan"])
def test_a_stated_sensor_error_makes_the_limits_hold_for_the_truth(method, tmp_path):
    data = seen_through(lambda x: x - 0.08, LAG.log(2000))
    plain, stated = (quiet_shield(data, box(1), box(1), method=method, sensor_error=each) for each in (None, [0.08]))
    stated.save(tmp_path / "shield.json")
    stated = ss.Shield.load(tmp_path / "shield.json")
    assert farthest(LAG, plain, lambda x: x - 0.08)[0].max() > 1
    assert 0.95 < farthest(LAG, stated, lambda x: x - 0.08)[0].max() < 1
    assert "holds for      the readings" in str(plain.certificate)
    assert "holds for      the true state" in str(stated.certificate)
    assert (stated.safe_set, stated.covers([0.95])) == (box(1), False)


def test_sensor_error_outlasts_new_limits_and_a_refit_and_is_no_violation():
    loop = ss.ShieldLoop(
        quiet_shield(
            LAG.log(300, policy=lambda _, rng: rng.uniform(-0.7, 0.7, 1)),
            box(1),
            box(1),
            method="plan",
            sensor_error=0.1,
        )
    )
    loop.step([0.0], [0.0])
    assert loop.refit(data=LAG.log(5000))
    assert 0.85 < farthest(LAG, loop.shield)[0].max() < 0.9
    loop.set_limits(box(0.5))
    x = np.zeros(1)
    for _ in range(50):
        x = 0.9 * x + 0.25 * loop.step(x, [1.0]).action
    assert 0.35 < x[0] < 0.4
    loop.reset()
    loop.step([0.45 / 0.9], [0.0])
    loop.step([0.45], [0.0], applied=[0.0])
    assert loop.risk_report().violations == 0


@given(st.integers(0, 10_000))
def test_readings_within_the_kept_limits_have_their_truth_within_the_stated_ones(seed):
    rng = np.random.default_rng(seed)
    stated, error = ss.Polytope(rng.normal(size=(5, 2)), rng.uniform(1, 2, 5)), rng.uniform(0, 0.3, 2)
    sensors = Sensors(stated, error, *[np.zeros(2)] * 3)
    obstacles = ss.Ball(rng.normal(size=2), 0.4), ss.Polytope.box(-rng.random(2), rng.random(2))
    seen = rng.uniform(-2, 2, (300, 2))
    true = seen + error * rng.choice([-1, 1], seen.shape) * 0.999
    assert stated.contains(true[sensors.tighten(stated).contains(seen)]).all()
    for obstacle, enlarged in zip(obstacles, sensors.enlarge(obstacles), strict=True):
        assert enlarged.contains(seen[obstacle.contains(true)]).all()


@pytest.mark.parametrize(
    ("error", "message"), [(-0.1, "not negative"), (np.nan, "finite"), ([0.1] * 3, "wrong size"), (1.0, "wider than")]
)
def test_a_bad_sensor_error_is_named(error, message):
    with pytest.raises(ValueError, match=f"sensor_error.*{message}"):
        ss.learn_shield(INTEGRATOR.log(100), box(1, 1), box(1), sensor_error=error)


def test_sensor_error_on_the_command_line(tmp_path, capsys):
    INTEGRATOR.log(1000).save(tmp_path / "log.npz")
    command = ["learn", str(tmp_path / "log.npz"), "--state-limits=-1:1,-1:1", "--action-limits=-1:1"]
    assert main([*command, "--sensor-error", "0.2,", "-o", str(tmp_path / "shield.json")]) == 0
    assert ss.Shield.load(tmp_path / "shield.json").covers([[0.7, 0], [0.85, 0]]).tolist() == [True, False]
    assert main([*command, "--sensor-error", "-0.2,0"]) == 2
    assert "not negative" in capsys.readouterr().err


@pytest.mark.parametrize("step", [0.0, 0.01])
@pytest.mark.parametrize("settings", [{}, {"method": "plan"}, {"linear": True}])
def test_the_plant_is_kept_where_a_saturating_sensor_sees_it(settings, step):
    def sense(x):
        return np.clip(np.round(x / step) * step if step else x, -5, 0.6)

    data = seen_through(sense, LAG.log(3000, episode=300))
    shield = pickle.loads(pickle.dumps(quiet_shield(data, box(1), box(1), **settings)))
    assert "saturated" in kinds(shield)
    assert 0.5 < farthest(LAG, shield, sense)[0].max() < 0.6
    assert farthest(LAG, shield, sense, proposal=-1.0)[0].min() < -0.9
    assert not shield.covers([0.6])
    assert not ss.ShieldLoop(shield).step([0.6], [0.0]).certified
    unaware = quiet_shield(
        data[(data.next_states < 0.55)[:, 0] & (data.states < 0.55)[:, 0]], box(1), box(1), **settings
    )
    with pytest.warns(ss.ShieldWarning, match="Risk alarm"):  # The control: this log never showed the bound.
        assert farthest(LAG, unaware, sense)[0].max() > 0.9


def test_a_rig_that_idles_at_its_lowest_reading_is_not_saturated():
    heater = Plant([[0.9]], [[0.2]], 0.0)
    idle = heater.log(500, start=0, policy=lambda *_: [0.0])
    data = idle + heater.log(2000, start=0, episode=100, policy=lambda _, rng: [rng.random()])
    shield = quiet_shield(seen_through(lambda x: x.round(2), data), box(1), ss.Polytope.box([0], [1]))
    assert "saturated" not in kinds(shield)
    assert shield.covers([0.0])


@pytest.mark.parametrize("method", ["polytope", "plan"])
@pytest.mark.parametrize(("low", "turn"), [(-0.25, 2 * np.pi), (340, 360)])
def test_limits_across_the_point_where_a_reading_wraps(method, low, turn, tmp_path):
    half = -low % turn

    def sense(x):
        return half * x % turn

    limits = ss.Polytope.box([low], [low + 2 * half])
    shield = quiet_shield(seen_through(sense, LAG.log(2000)), limits, box(1), method=method)
    shield.save(tmp_path / "shield.json")
    for proposal in (-1.0, 1.0):
        states, loop = farthest(LAG, ss.Shield.load(tmp_path / "shield.json"), sense, proposal)
        assert 0.9 < np.abs(states).max() < 1
        assert (loop.risk_report().violations, loop.risk_report().uncertified_steps) == (0, 0)
    assert shield.covers(sense(np.array([[-0.5], [0.5], [2.0]]))).tolist() == [True, True, False]
    assert shield.filter(sense(np.array([-0.95])), np.array([-1.0])) > -0.7


def with_jumps(data, rows, change):
    """Return the log with the last reading after each of these rows changed."""
    states, after = data.states.copy(), data.next_states.copy()
    for row in rows:
        states[row + 1, -1] = after[row, -1] = change(after[row, -1])
    return ss.Transitions(states, data.actions, after, starts=data.starts)


@pytest.mark.parametrize(
    ("change", "stated"), [(lambda _: -999.0, False), (lambda y: y + 9, False), (lambda y: y + 0.6, True)]
)
def test_error_codes_and_stated_glitches_are_left_out_of_a_log(change, stated):
    data = with_jumps(INTEGRATOR.log(3000), (*range(5, 3000, 200), 6, 7), change)
    shield = quiet_shield(data, box(1, 1), box(1), sensor_glitches=stated)
    assert (shield.certificate.grade, kinds(shield)) == ("proved", {"wild-readings"})
    assert shield.certificate.samples == 3000 - 2 * 15 - 2
    assert ("the sensor's fault" in shield.certificate.summary().get("stated", "")) == stated


@pytest.mark.parametrize("rows", [[5], range(5, 2000, 200)])
@pytest.mark.parametrize("method", ["auto", "plan"])
def test_spikes_cost_a_log_its_proof_and_the_margins_hold_them(rows, method):
    shield = quiet_shield(with_jumps(LAG.log(2000), rows, lambda y: y + 0.3), box(1), box(1), method=method)
    assert shield.certificate.grade == "measured"
    assert "sensor_glitches=True" in str(shield.certificate)
    assert 0.4 < farthest(LAG, shield)[0].max() < 1 - 0.3


def test_a_spike_too_large_for_any_margin_is_refused_with_its_remedy():
    data = with_jumps(LAG.log(1000), [5], lambda y: y + 4)
    with pytest.raises(ss.InfeasibleError, match="sensor_glitches=True"):
        choose(data, quiet_shield(LAG.log(300), box(1), box(1)).certificate.request, "plan")


@pytest.mark.parametrize("code", [-999.0, 360.0])
def test_an_error_code_is_not_taken_for_a_reading_that_wraps(code):
    narrow = LAG.log(1000, start=0.1, policy=lambda _, rng: rng.uniform(-0.5, 0.5, 1))
    shield = quiet_shield(with_jumps(narrow, (5, 6, 205), lambda _: code), box(1), box(1))
    assert shield.certificate.grade == "proved"
    assert "wraps" not in shield.certificate.summary()
    assert not shield.covers([code])


def test_a_far_jump_that_the_plant_follows_is_no_error_code():
    kicks = iter(np.arange(3000) == 1000)
    data = LAG.log(3000, episode=3000, noise=lambda rng, n: rng.standard_normal(n) + 5000 * next(kicks))
    request = quiet_shield(LAG.log(300), box(1), box(1)).certificate.request
    assert data.next_states.max() > 9
    assert len(examine_readings(data, request)[0]) == len(data)


def test_stated_glitches_outlast_a_file_and_a_refit(tmp_path):
    with_jumps(LAG.log(300), [5], lambda y: y + 0.6).save(tmp_path / "log.npz")
    command = ["learn", str(tmp_path / "log.npz"), "--state-limits=-1:1", "--action-limits=-1:1", "--sensor-glitches"]
    assert main([*command, "-o", str(tmp_path / "shield.json")]) == 0
    loop = ss.ShieldLoop(ss.Shield.load(tmp_path / "shield.json"))
    loop.step([0.0], [0.0])
    loop.refit(data=with_jumps(LAG.log(3000), [5], lambda y: y + 0.6))
    assert loop.shield.certificate.request.sensors.glitches
    assert loop.shield.certificate.grade == "proved"


def test_a_real_jump_in_a_log_is_not_left_out():
    data = LAG.log(3000, noise=lambda rng, n: rng.standard_normal(n) + 150 * (rng.random() < 0.005))
    shield = quiet_shield(data, box(1), box(1))
    assert "wild-readings" not in kinds(shield)
    assert shield.certificate.grade == "measured"


@pytest.mark.parametrize("edge", [0.7, 0.93, 0.985])
@pytest.mark.parametrize(("method", "bend"), [("auto", 0.0), ("plan", 0.0), ("auto", 0.02)])
def test_a_backup_counts_only_on_logged_inputs(edge, method, bend):
    def run(x, u, rng):
        return 1.2 * x + bend * x**2 + 0.1 * np.clip(u, -edge, edge) + 1e-4 * rng.standard_normal(np.shape(x))

    rng = np.random.default_rng(0)
    x, u = rng.uniform(-0.6, 0.6, 3000), rng.uniform(-edge, edge, 3000)
    data = ss.Transitions(x, u, run(x, u, rng))

    def reach(**settings):
        loop, state = ss.ShieldLoop(quiet_shield(data, box(1), box(1), method=method, **settings)), np.zeros(1)
        for _ in range(200):
            state = np.minimum(run(state, loop.step(state, [1.0]).action, rng), 9.0)
        return state[0]

    assert 0.4 * edge < reach() < 0.5 * edge
    if not bend:  # The control: told that the plant is linear, the shield counts on all inputs.
        with pytest.warns(ss.ShieldWarning, match="Risk alarm"):
            assert reach(linear=True) > 1


@pytest.mark.slow
@pytest.mark.parametrize(("method", "logs"), [("polytope", 30), ("plan", 12)])
def test_mildly_heavy_tails_are_not_proved_as_gaussian(method, logs):
    from scipy.stats import t as student

    risks = []
    for seed in range(logs):
        data = LAG.log(1000, seed, noise=lambda rng, n: rng.standard_t(10, n))
        shield = quiet_shield(data, box(1), box(1), method=method)
        if shield.certificate.grade == "proved":
            hold = farthest(Plant(LAG.A, LAG.B, 0.0), shield, steps=60)[0].max()
            risks.append(student.sf((1 - hold) / 0.002, 10))
    assert len(risks) > 2
    assert np.median(risks) < 1e-6
    assert sum(risk > 1e-5 for risk in risks) <= 2  # With Gaussian margins, nearly all are.
