import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import safe_shield as ss
from safe_shield.proof.shield_file import to_json
from tests.support import FIXTURES, plan_shield, room_shield


@pytest.mark.parametrize(
    ("part", "change", "message"),
    [
        ("backup", lambda backup: {"gain": -30 * backup.gain}, "does not stabilise"),
        ("backup", lambda backup: {"steering": -30 * backup.steering}, "to rest"),
        ("backup", lambda backup: {"centre": backup.centre + np.array([0.1, 0])}, "not an equilibrium"),
        ("backup", lambda backup: {"high": backup.high + 0.5}, "leaves the action set"),
        ("backup", lambda backup: {"loop_gain": backup.loop_gain / 2}, "loop gain"),
        ("backup", lambda backup: {"gain": backup.gain[:, 1:]}, "sizes"),
        ("model", lambda model: {"error": 0.0}, "error is ignored"),
        ("model", lambda model: {"spread": 3 * model.spread}, "loop gain"),
        ("request", lambda request: {"safe_set": ss.Polytope.box([-0.01], [0.01])}, "does not fit"),
    ],
)
def test_the_recheck_catches_a_wrong_search(part, change, message):
    certificate = plan_shield()[1].certificate
    old = getattr(certificate, part)
    with pytest.raises(ss.ShieldError, match=message):
        ss.Shield(replace(certificate, **{part: replace(old, **change(old))}))


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_the_tube_holds_for_plants_on_the_edge_of_the_confidence_region(seed):
    """Follow a rough plan on a plant that is as wrong as the certificate allows, with moments computed exactly."""
    shield, rng = plan_shield()[1], np.random.default_rng(seed)
    model, backup, tube = shield.certificate.model, shield.certificate.backup, shield.engine.tube
    n, fitted, rest = model.filters.size, model.transition(), backup.centre[model.filters.origins()[0]]
    direction = rng.standard_normal(n + 2)
    direction *= model.error * model.spread[0, 0] / np.linalg.norm(direction)
    wrong = direction[1:] @ model.whiten
    lift, true = np.vstack([np.eye(n), backup.gain]), fitted + np.outer(np.eye(n)[0], wrong)
    state, mean, covariance, leverages = np.zeros(n), np.zeros(n), np.zeros((n, n)), []
    for age, push in enumerate(np.repeat(rng.choice([-1.0, 1.0], 10), 8), 1):
        point = np.append(state, push)
        leverages.append(model.leverage(point + rest))
        miss = wrong @ (point + rest - model.mean) + direction[0] / np.sqrt(model.samples)
        state, mean = fitted @ point, true @ lift @ mean + miss * np.eye(n)[0]
        covariance = true @ lift @ covariance @ (true @ lift).T + np.diag(np.eye(n)[0]) * model.spread[0, 0] ** 2
        faded = np.linalg.norm(leverages * backup.fading ** np.arange(age)[::-1])
        rows = tube.loop.rows
        assert (np.abs(rows @ mean) <= leverages[::-1] @ tube.response[:age] + tube.echo[age] * faded + 1e-12).all()
        assert (5.0 * np.sqrt(np.diag(rows @ covariance @ rows.T)) <= tube.noise[age]).all()


@pytest.mark.parametrize(
    "build", [lambda: plan_shield()[1], lambda: plan_shield("measured")[1], lambda: room_shield(9, 0.2)]
)
def test_round_trip_is_exact(tmp_path, build):
    shield = build()
    shield.save(tmp_path / "plan.json")
    loaded = ss.Shield.load(tmp_path / "plan.json")
    assert json.loads((tmp_path / "plan.json").read_text())["version"] == 2 + bool(shield.certificate.smoothing)
    np.testing.assert_array_equal(*(np.frombuffer(each.engine.tables.packed) for each in (loaded, shield)))
    assert str(loaded.certificate) == str(shield.certificate)
    assert loaded.verify()


@pytest.mark.parametrize("grade", ["proved", "measured"])
def test_format_version_2_opens_whole(tmp_path, grade):
    stored = FIXTURES / f"shield-v2-{grade}.json"
    shield = ss.Shield.load(stored)
    assert shield.certificate.grade == grade
    assert shield.covers([[0.8], [0.999]]).tolist() == [True, False]
    shield.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == stored.read_text()


@pytest.mark.parametrize(
    ("name", "part", "change", "message"),
    [
        ("measured", "measured", lambda old: {"ages": old.ages[::-1]}, "out of order"),
        ("measured", "measured", lambda old: {"widths": old.widths[::-1]}, "narrows with age"),
        ("measured", "measured", lambda old: {"usual_leverage": -1.0}, "out of range"),
        ("measured", "measured", lambda old: {"stretches": 10**9}, "exceed its log"),
        ("nonlinear", "errors", lambda old: {"stretches": 10**9}, "exceed its log"),
        ("nonlinear", "errors", lambda old: {"usual_leverage": 50.0}, "usual leverage"),
    ],
)
def test_a_file_with_a_right_checksum_and_impossible_figures_is_refused(name, part, change, message, tmp_path):
    certificate = ss.Shield.load(FIXTURES / f"shield-v2-{name}.json").certificate
    old = getattr(certificate, part)
    (tmp_path / "forged.json").write_text(to_json(replace(certificate, **{part: replace(old, **change(old))})))
    with pytest.raises(ss.DataError, match=message):
        ss.Shield.load(tmp_path / "forged.json")
