"""What `save` writes of a critic, `load` reads; and a file that it cannot read is called damaged."""

import hashlib
import json

import pytest
import torch

import safe_shield as ss
from safe_shield.runtime import shield as shield_module
from tests.critic.sled import SPEED, Sled, push


@pytest.fixture(scope="module")
def critic():
    with torch.device("meta"):  # It stands for a default device on which the critic must not train.
        push(env := ss.SafeShieldWrapper(Sled(), limits=SPEED, seed=0), 120)
    return env.shield


def test_a_shield_too_large_to_load_is_not_saved(critic, tmp_path, monkeypatch):
    monkeypatch.setattr(shield_module, "MAX_SHIELD_BYTES", 1000)
    with pytest.raises(ss.DataError, match="fewer limits"):
        critic.save(tmp_path / "shield.json")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("key", "value"), [("limits", "{]"), ("limits", '[{"F": 1}]'), ("limits", "7"), ("units", None)]
)
def test_an_edited_file_with_a_matching_checksum_is_damaged(critic, key, value, tmp_path):
    critic.save(path := tmp_path / "shield.json")
    body = (document := json.loads(path.read_text()))["certificate"]
    if key == "units":
        body["networks"]["units"]["shape"] = []
    else:
        body[key] = value
    document["checksum"] = hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()
    path.write_text(json.dumps(document))
    with pytest.raises(ss.DataError, match="damaged"):
        ss.Shield.load(path)
