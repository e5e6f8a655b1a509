"""A field that a later release adds to a key changes a digest only where a key sets the field."""

import pytest

from reconciler.model.changes import Create, Update
from reconciler.model.keys import Settings
from reconciler.model.lifecycle import Cause
from reconciler.model.record import KeyRecord
from reconciler.plans.digest import plan_digest
from reconciler.plans.earlier_digests import version_1_digest
from reconciler.plans.steps import steps_to_review
from tests.support.plans import DAY, ORGANIZATION, SETTINGS, key_record

CHANGES = [
    Update("a", key_record("1"), key_record("1", SETTINGS._replace(name="renamed"))),
    Create("b", None, key_record(""), overlap=DAY, hash_data=None, cause=Cause.EDIT),
]
ENCODERS = pytest.mark.parametrize(
    ("owner", "method"), [(Settings, "to_json"), (KeyRecord, "manifest_fields")]
)


def hashes():
    steps = steps_to_review(
        organization_id=ORGANIZATION, changes=CHANGES, creates=[], last_applied={}
    )
    digests = [digest(ORGANIZATION, CHANGES, []) for digest in (plan_digest, version_1_digest)]
    return digests, steps


def add_field(monkeypatch, owner, method, value):
    """Make one of the methods that turn a key into JSON write one more field."""
    encode = getattr(owner, method)
    monkeypatch.setattr(owner, method, lambda self: {**encode(self), "newField": value})


@ENCODERS
def test_an_unset_field_changes_no_digest(monkeypatch, owner, method):
    hashes_before = hashes()
    add_field(monkeypatch, owner, method, None)
    assert hashes() == hashes_before


@ENCODERS
@pytest.mark.parametrize("value", ["text", "", False, 0, []])
def test_any_other_value_changes_the_digest(monkeypatch, owner, method, value):
    digest_before = plan_digest(ORGANIZATION, CHANGES, [])
    add_field(monkeypatch, owner, method, value)
    assert plan_digest(ORGANIZATION, CHANGES, []) != digest_before
