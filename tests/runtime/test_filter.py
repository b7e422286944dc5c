import copy
import pickle

import cvxpy as cp
import daqp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import safe_shield as ss
from benchmarks.judge import gaussian_risk
from safe_shield.runtime import compiled
from tests.support import (
    DI,
    TWO_INPUTS,
    Plant,
    certified_states,
    held_shield,
    paper_shield,
    proposals,
    shield_of,
    true_plant,
    two_input_shield,
)

HELD = Plant([[0.95, 0.1], [0, 0.9]], [[0.1, 0.02], [0.15, 0.05]], 0.002)
CASES = {
    "one input": lambda: (shield_of(DI), true_plant(DI)),
    "two inputs": lambda: (two_input_shield(), TWO_INPUTS),
    "three inputs": lambda: (paper_shield(), true_plant("Paper")),
    "off centre": lambda: (shield_of("QuadrupleTank"), true_plant("QuadrupleTank")),
    "held input": lambda: (held_shield(), HELD),
}
every_case = pytest.mark.parametrize("case", CASES)
every_mode = pytest.mark.parametrize("mode", ["blend", "project"])


@every_case
@every_mode
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_filtered_actions_keep_the_promise(any_kernel, case, mode, dtype):
    shield, plant = CASES[case]()
    shield, states, wanted = (
        any_kernel(shield),
        certified_states(shield, 600),
        proposals(shield, 600).astype(dtype),
    )
    wanted[::7] *= 1e30
    wanted[::11, 0], wanted[::13] = np.nan, -np.inf
    before = wanted.copy()
    decision = shield.decide(states, wanted, mode)
    np.testing.assert_array_equal(wanted, before)
    assert decision.action.dtype == dtype
    assert decision.certified.all()
    assert not decision.fallback.any()
    assert shield.action_set.contains(decision.action).all()
    assert shield.action_set.contains(decision.action.astype(np.float32)).all()
    means = states @ plant.A.T + decision.action.astype(float) @ plant.B.T + plant.offset
    assert gaussian_risk(shield.certified_set.F, shield.certified_set.g, means, np.diag(plant.std)) <= 1e-6
    again = shield.decide(states, decision.action, mode)
    assert not again.intervened.any()
    np.testing.assert_array_equal(again.action, decision.action)
    singly = [shield.filter(state, action, mode) for state, action in zip(states[:100], wanted, strict=False)]
    np.testing.assert_allclose(singly, decision.action[:100], atol=1e-6)


@every_case
@every_mode
def test_both_kernels_agree(case, mode, monkeypatch):
    shield = CASES[case]()[0]
    monkeypatch.setattr(compiled, "polytope", None)
    states, wanted = (
        shield.equilibrium + 1.1 * (certified_states(shield, 400) - shield.equilibrium),
        proposals(shield, 400),
    )
    for ours, theirs in zip(
        shield.decide(states, wanted, mode), ss.Shield(shield.certificate).decide(states, wanted, mode), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize("case", ["one input", "two inputs", "three inputs"])
def test_blending_goes_as_far_as_is_allowed(case):
    shield = CASES[case]()[0]
    for state, wanted in zip(certified_states(shield, 200), proposals(shield, 200), strict=True):
        safe, applied, allowed = shield.safe_action(state), shield.filter(state, wanted), shield.allowed_actions(state)
        rates, room = allowed.F @ (wanted - safe), allowed.g - allowed.F @ safe
        alpha = min(1, (room[rates > 0] / rates[rates > 0]).min())
        np.testing.assert_allclose(applied, safe + alpha * (wanted - safe), atol=1e-4)


@pytest.mark.parametrize("case", ["one input", "two inputs", "three inputs", "off centre"])
def test_projection_matches_a_reference_and_beats_blending(case):
    shield = CASES[case]()[0]
    rows = shield.allowed_actions(shield.equilibrium).F
    action, target, bounds = cp.Variable(rows.shape[1]), cp.Parameter(rows.shape[1]), cp.Parameter(len(rows))
    reference, corners = cp.Problem(cp.Minimize(cp.sum_squares(action - target)), [rows @ action <= bounds]), 0
    for state, wanted in zip(certified_states(shield, 120), proposals(shield, 120), strict=True):
        target.value, bounds.value = wanted, shield.allowed_actions(state).g
        reference.solve(solver=cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
        projected = shield.filter(state, wanted, "project")
        np.testing.assert_allclose(projected, action.value, atol=1e-6, rtol=0)
        assert np.linalg.norm(projected - wanted) <= np.linalg.norm(shield.filter(state, wanted) - wanted) + 1e-9
        corners += (rows @ projected > bounds.value - 1e-6).sum() >= rows.shape[1]
    assert corners > 10


@pytest.mark.parametrize(
    "answer", [(np.zeros(3), 0, -1, {}), (np.full(3, 0.9), 0, 1, {}), (np.full(3, np.nan), 0, 1, {})]
)
def test_a_failed_or_wrong_solver_gives_the_flagged_blend(monkeypatch, answer):
    shield, state, wanted = paper_shield(), np.zeros(4), np.array([0.3, 1.0, 0.2])
    monkeypatch.setattr(daqp, "solve", lambda *_, **__: answer)
    decision = shield.decide(state, wanted, "project")
    assert decision[1:] == (True, True, True)
    np.testing.assert_array_equal(decision.action, shield.filter(state, wanted))
    with pytest.warns(ss.ShieldWarning, match="solver failed"):
        np.testing.assert_array_equal(shield.filter(state, wanted, "project"), decision.action)


def test_where_only_a_solver_finds_a_safe_action_its_failure_is_flagged(monkeypatch):
    shield = two_input_shield()
    monkeypatch.setattr(daqp, "solve", lambda H, *_, **__: (np.zeros(len(H)), 0, -1, {}))
    states = certified_states(shield, 500)
    decision = shield.decide(states, [np.nan, 0])
    allowed = [
        shield.allowed_actions(state).contains(action) for state, action in zip(states, decision.action, strict=True)
    ]
    assert not decision.certified.all()
    assert np.array(allowed)[decision.certified].all()
    assert shield.action_set.contains(decision.action).all()


def test_outside_the_set_the_action_leads_back_and_is_flagged():
    shield, plant, state = shield_of(DI), true_plant(DI), np.array([1.2, 0.8])
    with pytest.warns(ss.ShieldWarning, match="outside the certified set"):
        assert shield.filter(state, [0.5]) == pytest.approx(-1, abs=1e-5)
    for _ in range(40):
        state = plant.A @ state + plant.B @ shield.decide(state, [1.0]).action
    assert shield.certified_set.contains(state)


@every_case
@settings(max_examples=40)
@given(st.data())
def test_any_state_and_proposal_give_an_action_within_limits(case, data):
    shield = CASES[case]()[0]
    n, m = shield.gain.T.shape
    state = data.draw(
        st.lists(st.floats(-3, 3) | st.floats(allow_nan=False, allow_infinity=False), min_size=n, max_size=n)
    )
    decision = shield.decide(
        state,
        data.draw(st.lists(st.floats(), min_size=m, max_size=m)),
        data.draw(st.sampled_from(["blend", "project"])),
    )
    assert shield.action_set.contains(decision.action)
    assert (
        decision.certified == shield.certified_set.contains(state)
        or np.max(shield.certified_set.F @ state - shield.certified_set.g) < 1e-7
    )


def test_a_held_input_stays_where_the_data_had_it():
    shield = held_shield()
    assert shield.filter([0, 0], [0.5, -1]).tolist() == pytest.approx([0.5, 0.25], abs=1e-12)
    assert not shield.decide([0, 0], [0.5, 0.25]).intervened
    assert "u2, which the data never moved" in str(shield.certificate)


@pytest.mark.parametrize("marked", [True, False])
def test_arrays_with_a_marked_byte_order_or_no_alignment(marked):
    def odd(values):
        if marked:  # As read from MATLAB and HDF5 files.
            return values.view(values.dtype.newbyteorder("<"))
        return np.frombuffer(b"x" + values.tobytes(), offset=1)

    shield, state, action = shield_of(DI), np.array([0.9, 0.3]), np.array([1.0])
    expected = shield.decide(state, action)
    for arguments in ((odd(state), action), (state, odd(action))):
        decision = shield.decide(*arguments)
        assert (decision.action.tolist(), decision[1:]) == (expected.action.tolist(), expected[1:])


@pytest.mark.parametrize("mode", ["blend", "project"])
def test_a_row_of_a_log_or_a_list_goes_straight_to_the_kernel(monkeypatch, mode):
    shield, log = shield_of(DI), ss.Transitions([[0.9, 0.3]] * 3, [[1.0]] * 3, [[0.9, 0.3]] * 3)
    expected = shield.decide([0.9, 0.3], [1.0], mode)
    monkeypatch.delattr(ss.Shield, "_decide")
    assert expected.intervened
    for state, action in ((log.states[0], log.actions[0]), ([0.9, 0.3], [1.0])):
        np.testing.assert_array_equal(shield.filter(state, action, mode), expected.action)


def test_inputs_in_any_form():
    shield, expected = shield_of(DI), shield_of(DI).filter(np.array([0.9, 0.3]), np.array([1.0]))
    strided = np.array([[0.9, 9, 0.3]] * 2)[:, ::2]
    for state, action in [((0.9, 0.3), 1), (strided[0], np.array([1])), (np.array([0.9, 0.3], ">f8"), np.float16([1]))]:
        np.testing.assert_array_equal(shield.filter(state, action), expected)
    for action in ([1.0], [1.0, 1.0], np.ones((2, 1))):
        np.testing.assert_array_equal(shield.filter(strided, action), [expected] * 2)
    assert shield.filter(np.zeros((0, 2)), np.zeros((0, 1))).shape == (0, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.zeros(3), np.zeros(1)), r"state must have shape \(2,\)"),
        ((np.zeros(2), np.zeros(2)), r"action must have shape \(1,\)"),
        ((np.zeros((3, 2)), np.zeros((2, 1))), "to match the state"),
        ((np.array([np.nan, 0]), np.zeros(1)), "NaN"),
        ((np.zeros(2), np.zeros(1), "clip"), "mode must be one of"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        shield_of(DI).filter(*arguments)


def test_a_shield_is_immutable():
    for shield in (shield_of(DI), copy.deepcopy(shield_of(DI)), pickle.loads(pickle.dumps(shield_of(DI)))):
        with pytest.raises(AttributeError, match="immutable"):
            shield.gain = None
        for array in (shield.gain, shield.certified_set.F, shield.certificate.K, shield.certificate.fit.A):
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 0
