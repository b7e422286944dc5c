import collections
import contextlib
import functools
import json
import operator
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import safe_shield as ss
from benchmarks.common import quiet_shield
from safe_shield.proof import file_layout, shield_file
from safe_shield.proof.file_values import ARRAY, Key, Record
from tests.support import DI, FIXTURES, INTEGRATOR, ROOT, box, certified_states, held_shield, proposals, shield_of

STORED = FIXTURES / "shield-v1.json"


@pytest.mark.parametrize(
    "build",
    [
        lambda: shield_of(DI),
        held_shield,
        lambda: quiet_shield(INTEGRATOR.log(1000), box(1, 1), box(1), risk=0.05, noise=ss.Empirical()),
        lambda: quiet_shield(
            INTEGRATOR.log(1000), box(1, 1), box(1), risk=0.05, noise=ss.FiniteVariance(bound=np.float32(0.015))
        ),
        lambda: quiet_shield(INTEGRATOR.model(), box(1, np.inf), box(1), noise=ss.Gaussian(1e-6)),
    ],
)
def test_round_trip_is_exact(tmp_path, build):
    shield = build()
    shield.save(tmp_path / "shield.json")
    loaded = ss.Shield.load(tmp_path / "shield.json")
    states, wanted = certified_states(shield, 100), proposals(shield, 100)
    np.testing.assert_array_equal(loaded.filter(states, wanted), shield.filter(states, wanted))
    assert str(loaded.certificate) == str(shield.certificate)


def test_format_version_1_opens_whole(tmp_path):
    shield = ss.Shield.load(STORED)
    assert shield.certificate.state_names == ("x1", "x2")
    assert shield.filter([1.9, 0.0], [0.2])[0] < 0.02
    shield.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(STORED.read_text())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lambda text: text[:500], "damaged"),
        (lambda text: text.replace('"confidence": 0.99', '"confidence": 0.9999'), "checksum"),
        (lambda text: text.replace('"core"', '"kore"'), "'core' is missing"),
        (lambda text: text.replace('"version": 1', '"version": 5'), "Upgrade"),
        (lambda _: "[1, 2]", "not a shield file"),
        (lambda _: "[" * 100_000, "damaged"),
    ],
)
def test_damaged_files(tmp_path, text, message):
    (tmp_path / "shield.json").write_text(text(STORED.read_text()))
    with pytest.raises(ss.DataError, match=message):
        ss.Shield.load(tmp_path / "shield.json")


def test_a_matching_checksum_does_not_replace_the_recheck(tmp_path):
    document = json.loads(STORED.read_text())
    document["certificate"]["request"]["risk"] = 1e-12
    document["checksum"] = shield_file._checksum(document["certificate"])
    (tmp_path / "shield.json").write_text(json.dumps(document))
    with pytest.raises(ss.DataError, match="does not hold"):
        ss.Shield.load(tmp_path / "shield.json")


@settings(max_examples=150)
@given(st.floats(0, 1, exclude_max=True), st.sampled_from('07-e.",]}n'))
def test_no_single_character_changes_a_shield(tmp_path, place, character):
    text = STORED.read_text()
    index = int(place * len(text))
    (tmp_path / "shield.json").write_text(text[:index] + character + text[index + 1 :])
    try:
        loaded = ss.Shield.load(tmp_path / "shield.json")
    except ss.DataError:
        return
    assert shield_file.to_json(loaded.certificate) == text


def test_every_key_of_the_format_is_documented():
    rows = re.findall(r"^\|.*", (ROOT / "docs" / "formats.md").read_text(), re.MULTILINE)
    records = [value for value in vars(file_layout).values() if isinstance(value, Record)]
    assert len(records) > 8
    for record in records:
        row = next(line for line in rows if f"`{record.tag}`" in line.partition(" | ")[0])
        assert [key.name for key in record.keys if f"`{key.name}`" not in row] == []


def test_an_attribute_may_be_renamed_without_changing_the_file():
    renamed = collections.namedtuple("Renamed", "rows")
    record = Record("Polytope", renamed, Key("F", ARRAY, attribute="rows"))
    stored = {"type": "Polytope", "F": {"shape": [1], "values": [2.0]}}
    assert record.read(stored).rows == [2.0]
    assert record.write(record.read(stored)) == stored


def places(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(min(len(value), 2)):
            yield from places(value[key], (*path, key))


@pytest.mark.slow
@settings(max_examples=400)
@given(
    st.sampled_from(["shield-v1.json", *(f"shield-v2-{kind}.json" for kind in ("proved", "measured", "nonlinear"))]),
    st.integers(0, 10**6),
    st.sampled_from([None, 0, -1, 2, 10**9, 1e300, -0.5, "x", True, [], [0], {}, {"shape": [0], "values": []}]),
)
def test_a_forged_file_is_refused_or_still_gives_actions_within_its_limits(tmp_path, name, place, value):
    document = json.loads((FIXTURES / name).read_text())
    paths = list(places(document["certificate"]))[1:]
    *parents, key = paths[place % len(paths)]
    functools.reduce(operator.getitem, parents, document["certificate"])[key] = value
    with contextlib.suppress(Exception):
        body = file_layout.CERTIFICATE.write(file_layout.CERTIFICATE.read(document["certificate"]))
        document["checksum"] = shield_file._checksum(body)
    (tmp_path / "shield.json").write_text(json.dumps(document))
    try:
        shield = ss.Shield.load(tmp_path / "shield.json")
    except ss.DataError:
        return
    loop = ss.ShieldLoop(shield)
    assert str(shield.certificate)
    for _ in range(3):
        assert shield.action_set.contains(loop.step(np.full(shield.safe_set.dim, 0.9), [1.0]).action)
