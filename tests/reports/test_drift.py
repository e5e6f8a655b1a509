"""`keyctl drift` reports the changes that were made to keys outside keyctl."""

import pytest

from tests.support.project import refuse

DANA = {"actorType": "user", "actorId": "1", "actorDetails": "dana@example.test"}


@pytest.fixture
def applied(project):
    project.write({"a": {}, "b": {}}).apply()
    return project


def test_unapplied_edits_are_not_drift_and_unmanaged_keys_only_warn(applied):
    applied.write({"a": {"name": "other"}, "c": {}})
    assert [item["kind"] for item in applied.json("drift")["drift"]] == ["unmanaged"]
    applied.run("drift", "--unmanaged", "fail", code=2)
    assert applied.json("drift", "--unmanaged", "ignore")["drift"] == []


def test_drift_says_what_changed_and_who_did_it_with_a_read_only_key(applied, monkeypatch):
    reader = applied.stranger("reader", applied.reader)
    monkeypatch.setenv("CLICKHOUSE_CLOUD_API_KEY", reader["keyId"])
    monkeypatch.setenv("CLICKHOUSE_CLOUD_API_SECRET", reader["keySecret"])
    applied.org.update(applied.id_of("a"), applied.role_field("Admin"), DANA)
    applied.org.update(applied.id_of("a"), {"name": "briefly"})
    applied.org.update(applied.id_of("a"), {"name": "a"})
    applied.org.delete(applied.id_of("b"), DANA)
    state, mark = applied.state_bytes(), len(applied.requests)

    changed, deleted = applied.json("drift", "--unmanaged", "ignore", code=2)["drift"]

    assert changed["fields"] == {"roles": {"before": ["Member"], "after": ["Admin"]}}
    assert [(row["field"], row["actor"]) for row in changed["activities"]] == [
        ("roles", "dana@example.test")
    ]
    assert (deleted["kind"], deleted["activities"][0]["actor"]) == ("deleted", "dana@example.test")
    for form in ("text", "markdown"):
        assert (
            'deleted by user "dana@example.test" at 20'
            in applied.run("drift", "--format", form, code=2).out
        )
    assert (applied.writes(mark), applied.state_bytes()) == ([], state)


@pytest.mark.parametrize("status", [403, 404, 500])
def test_drift_works_without_the_activity_log(applied, status):
    applied.org.update(applied.id_of("a"), {"state": "disabled"})
    applied.fail("GET", "/activities", refuse(status), times=-1)
    out = applied.run("drift", code=2).out
    assert ("state: enabled -> disabled" in out, "could not be read" in out) == (True, True)


def test_drift_that_the_manifest_accepts_is_recorded_without_a_request(applied):
    applied.org.update(applied.id_of("a"), {"name": "theirs"})
    mark = len(applied.requests)
    applied.write({"a": {"name": "theirs"}, "b": {}}).apply()
    applied.run("drift")
    assert applied.writes(mark) == []


def test_drift_tells_an_old_key_from_the_current_one(applied):
    old = applied.id_of("a")
    applied.write({"a": {"rotation": {"trigger": "1"}}, "b": {}}).apply()
    for key_id in (old, applied.id_of("a")):
        applied.org.update(key_id, {"name": "theirs"})
    found = applied.json("drift", "--unmanaged", "ignore", code=2)["drift"]
    assert {item["id"]: item["oldKey"] for item in found} == {old: True, applied.id_of("a"): False}
    said = f"the old key of a was changed outside keyctl\n      # key {applied.label_of(old)}"
    assert said in applied.run("drift", code=2).out
    assert applied.run("drift", "--format", "markdown", code=2).out.count("(old key)") == 1
