import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import safe_shield as ss
from safe_shield.runtime import compiled
from tests.support import Room, drive, lag_rig, plan_shield, room_shield

pytestmark = pytest.mark.filterwarnings("ignore:Risk alarm")


def on_numpy(shield, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(compiled, "plan", None)
        return ss.Shield(shield.certificate)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["proved", "measured", "two inputs"])
@pytest.mark.parametrize(("mode", "dtype"), [("blend", np.float64), ("project", np.float32)])
def test_both_kernels_agree(kind, mode, dtype, monkeypatch):
    rig, shield = plan_shield(kind)
    loops, rng = (
        [ss.ShieldLoop(each, mode=mode) for each in (shield, on_numpy(shield, monkeypatch))],
        np.random.default_rng(0),
    )
    changed = []

    def act(step, y):
        y = y * np.nan if step % 37 in (0, 1) else y + 0.08 * (step % 91 == 90)
        proposal = (rng.uniform(-0.5, 2, len(rig.inputs)) * (np.nan if step % 11 == 0 else 1)).astype(dtype)
        first, second = (loop.step(y, proposal) for loop in loops)
        np.testing.assert_allclose(first.action, second.action, atol=1e-6)
        assert first[1:] == second[1:]
        changed.append(first.intervened)
        return first.action

    rig.run(250, 0, act)
    assert 0.2 < np.mean(changed) < 1
    assert loops[0].risk_report() == loops[1].risk_report()


def test_both_kernels_agree_on_disturbances_and_levels(monkeypatch):
    shields = room_shield(9, 0.2), on_numpy(room_shield(9, 0.2), monkeypatch)
    first, second = (drive(ss.SafeShieldWrapper(Room(9), each, disturbance=[1]), 120, lambda _: 8) for each in shields)
    assert [info["shield_action"] for info in first] == [info["shield_action"] for info in second]
    states = np.column_stack([np.linspace(-1.1, 1.1, 40), np.zeros(40)])
    assert shields[0].covers(states).tolist() == shields[1].covers(states).tolist()


def test_a_design_without_the_compiled_kernel_is_the_same(monkeypatch):
    rig, shield = plan_shield()
    monkeypatch.setattr(compiled, "plan", None)
    assert ss.learn_shield(rig.log(0), *rig.sets(), method="plan").certificate.room == pytest.approx(
        shield.certificate.room, abs=0.01
    )


@settings(max_examples=60)
@given(st.lists(st.tuples(*[st.floats(width=32)] * 4), min_size=1, max_size=6), st.sampled_from(["blend", "project"]))
def test_any_input_gets_an_action_within_the_limits(steps, mode):
    shield = plan_shield("two inputs")[1]
    loop = ss.ShieldLoop(shield, mode=mode)
    for step in steps:
        assert shield.action_set.contains(loop.step(step[:2], np.float32(step[2:])).action)


@pytest.mark.parametrize("missing", [np.nan, np.inf, None, np.ma.array([0.0], mask=True)])
def test_a_missing_measurement_gets_the_kept_plans_action(any_kernel, missing):
    rig, shield = plan_shield()
    loop, flags = ss.ShieldLoop(any_kernel(shield)), []

    def act(step, y):
        decision = loop.step(missing if 40 <= step < 60 else y, [1.0])
        flags.append(decision.certified)
        return decision.action

    true, _, actions = rig.run(110, 0, act)
    assert true[39] > 0.85
    assert true.max() < 1
    assert actions[40:60].max() < 1
    assert all(flags[:40] + flags[-10:])
    assert not any(flags[40:60])
    assert not loop.risk_report().surprises


@pytest.mark.parametrize("told", [True, False])
def test_an_overruled_action_is_no_surprise_if_the_loop_is_told(told):
    rig, shield = plan_shield()
    loop, given = ss.ShieldLoop(shield), [None]

    def act(step, y):
        loop.step(y, [0.4], applied=given[-1] if told else None)
        given.append([0.4 * (-1) ** (step // 7)])
        return given[-1]

    rig.run(200, 0, act)
    assert loop.risk_report().alarm != told
    assert (loop.transitions().actions.min() < 0) == told


def test_a_measured_tube_widens_when_errors_pass_it():
    rig, shield = plan_shield("measured")
    usual, noisier = (each.attack(shield, 8000, 0) for each in (rig, lag_rig(sensor=0.015, noise=0.006)))
    assert noisier["hold"] < usual["hold"] - 0.04
    assert (noisier["violations"], noisier["alarm"]) == (0, False)


def test_calls_without_an_answer_name_the_one_to_use():
    shield = plan_shield()[1]
    for call in (
        lambda: shield.filter([0.0], [0.0]),
        lambda: shield.safe_action([0.0]),
        lambda: shield.allowed_actions([0]),
    ):
        with pytest.raises(ss.ShieldError, match="ShieldLoop"):
            call()
    with pytest.raises(ss.ShieldError, match=r"covers\(states\)"):
        shield.certified_set.contains([0.0])


def test_a_plan_without_memory_filters_single_states():
    shield = plan_shield("no memory")[1]
    decisions = shield.decide([[0, 0], [1.0, 0.96], [3, 3]], [0.7])
    assert (decisions.intervened.tolist(), decisions.certified.tolist()) == ([False, True, True], [True, True, False])


def test_a_loop_survives_pickling_in_mid_episode():
    loop = ss.ShieldLoop(plan_shield()[1])
    for _ in range(3):
        loop.step([0.85], [1.0])
    assert pickle.loads(pickle.dumps(loop)).step([0.86], [1.0]).action == loop.step([0.86], [1.0]).action
