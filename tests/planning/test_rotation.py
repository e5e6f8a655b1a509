"""When a key rotates, and what happens to the old key during the overlap."""

import json
from datetime import datetime, timedelta

import pytest

from tests.support.destinations import Destinations

WIDE = {"roles": ["Member", "Billing"], "ipAccessList": ["10.0.0.0/8", "192.0.2.0/24"]}
EVERY = {**WIDE, "rotation": {"every": "90d"}}


def moment(text):
    return datetime.fromisoformat(text)


@pytest.fixture
def old(project):
    """The credential of a key that is in its overlap."""
    project.write({"etl": EVERY}).apply()
    first = project.secret("etl")
    project.travel(days=90, seconds=5)
    project.apply()
    return first


def test_a_key_rotates_when_due_and_the_server_retires_the_old_one(either):
    either.write({"etl": {"rotation": {"every": "90d"}, "expireAfter": "120d"}}).apply()
    first = either.secret("etl")
    either.travel(days=89)
    either.assert_converged()
    either.travel(days=1, seconds=5)
    plan = either.run("plan")
    assert "because `rotation.every` (90d) passed" in plan.out
    assert plan.err == ""
    mark = len(either.requests)
    either.apply()
    assert [request.method for request in either.writes(mark)] == ["POST", "PATCH"]

    new = either.key("etl")
    born = moment(new["createdAt"])
    assert abs(moment(new["expireAt"]) - born - timedelta(days=120)) < timedelta(minutes=1)
    assert abs(
        moment(either.org.keys[first["id"]]["expireAt"]) - born - timedelta(days=1)
    ) < timedelta(minutes=1)
    assert (either.works(first), either.works(either.secret("etl"))) == (True, True)
    either.assert_converged()
    assert [item["id"] for item in either.json("drift")["drift"]] == [either.admin_id]
    assert first["id"] not in either.run("import").out

    either.travel(hours=25)
    assert not either.works(first)
    (change,) = either.json("plan")["changes"]
    assert (change["action"], change["oldKey"], change["risks"]) == ("delete", True, [])
    either.apply()
    assert (either.names(), either.works(either.secret("etl"))) == (["etl"], True)


def test_an_old_key_never_expires_later_than_it_did(project):
    block = {"expireAfter": "1h"}
    project.write({"etl": block}).apply()
    first = project.key("etl")
    project.write({"etl": {**block, "rotation": {"trigger": "now"}}}).apply()
    assert project.org.keys[first["id"]]["expireAt"] == first["expireAt"]


def test_no_overlap_deletes_at_once_and_dropping_a_trigger_rotates_nothing(project):
    for trigger in "12":
        project.write({"etl": {"rotation": {"trigger": trigger, "overlap": "0s"}}}).apply()
    assert [request.method for request in project.writes()] == ["POST", "POST", "DELETE"]
    assert project.write({"etl": {}}).actions() == [("etl", "update")]


def test_disabling_covers_both_keys_and_enabling_only_the_new(project, old):
    project.write({"etl": {**EVERY, "state": "disabled"}}).apply()
    assert (project.works(old), project.works(project.secret("etl"))) == (False, False)
    project.write({"etl": EVERY}).apply()
    assert (project.works(old), project.works(project.secret("etl"))) == (False, True)


def test_narrowing_covers_both_keys_and_widening_only_the_new(project, old):
    edit = {"roles": ["Member", "Admin"], "ipAccessList": ["10.1.0.0/16", "192.0.0.0/16"]}
    project.write({"etl": {**EVERY, **edit}}).apply()
    key = project.org.show(project.org.keys[old["id"]])
    assert [role["roleName"] for role in key["assignedRoles"]] == ["Member"]
    assert {entry["source"] for entry in key["ipAccessList"]} == {"10.1.0.0/16", "192.0.2.0/24"}
    project.assert_converged()


def test_replacing_or_deleting_covers_both_keys(project, old):
    project.apply("--replace", "etl")
    assert (project.names(), project.works(old)) == (["etl"], False)
    project.travel(days=91)
    project.apply()
    assert project.names() == ["etl", "etl"]
    project.write({}).apply()
    assert (project.names(), "oldKeys" in project.state()) == ([], False)


def test_an_old_key_given_more_time_outside_is_drift_and_is_put_back(project, old):
    project.org.update(old["id"], {"expireAt": None})
    project.run("drift", code=2)
    project.apply()
    assert project.org.keys[old["id"]]["expireAt"]


def test_an_old_key_deleted_early_is_forgotten(project, old):
    project.org.delete(old["id"])
    project.run("drift")
    project.run("plan", "--detailed-exitcode")
    project.apply()
    assert "oldKeys" not in project.state()


def test_an_old_key_used_late_in_its_overlap_is_flagged(project, old):
    project.travel(hours=23)
    assert project.works(old)
    project.travel(hours=2)
    (risk,) = project.json("plan", "--target", "etl")["changes"][0]["risks"]
    assert (risk["code"], "near or after the end of its overlap" in risk["message"]) == (
        "deletes-used-key",
        True,
    )


def test_overlaps_count_towards_the_quota(project):
    project.org.data["quota"] = 4
    project.write({"a": EVERY, "b": EVERY}).apply()
    project.travel(days=91)
    assert "b: held: this plan needs room for 5 keys" in project.apply(code=1).err
    assert project.names() == ["a", "a", "b"]


def test_a_new_destination_rotates_and_the_old_file_goes_with_its_key(project):
    places = Destinations(project)
    project.write({"etl": {}}).apply()
    first = project.secret("etl")
    project.write({"etl": {"secret": places.block("age", "etl")}}).apply()
    assert (project.works(first), project.works(places.read("age", "etl"))) == (True, True)
    project.travel(days=2)
    project.apply()
    assert not (project.folder / ".keyctl/secrets/etl.json").exists()


def test_an_imported_key_gets_its_first_delivery_at_its_first_rotation(project):
    key = project.stranger("etl", **project.role_field("Member", "Billing"))
    project.write({"etl": {**EVERY, "importId": key["id"]}}).apply()
    assert not (project.folder / ".keyctl/secrets").exists()
    project.travel(days=91)
    project.apply()
    assert (project.works(key), project.works(project.secret("etl"))) == (True, True)
    project.assert_converged()


def test_an_import_that_is_overdue_rotates_in_the_same_apply(project):
    project.write({"etl": {**EVERY, "importId": project.stranger("etl")["id"]}}).travel(days=91)
    assert project.actions() == [("etl", "import"), ("etl", "replace")]
    project.apply()
    project.assert_converged()


def test_a_changed_lifetime_counts_from_creation(project):
    project.write({"etl": {"expireAfter": "10d"}}).apply()
    project.travel(days=5)
    project.write({"etl": {"expireAfter": "20d"}}).apply()
    sent = json.loads(project.writes()[-1].body)["expireAt"]
    assert moment(sent) == moment(project.key("etl")["createdAt"]).replace(
        microsecond=0
    ) + timedelta(days=20)
    project.assert_converged()


@pytest.mark.parametrize(
    ("had", "has", "left"),
    [
        (["Member"], ["Admin"], ["Member"]),
        (["Admin"], ["Member"], ["Member"]),
        (["Member"], ["Admin", "Billing"], ["Billing"]),
    ],
)
def test_the_old_key_never_gains_admin_and_the_plan_shows_what_it_gets(project, had, has, left):
    project.write({"etl": {"roles": had}}).apply()
    first = project.id_of("etl")
    project.write({"etl": {"roles": has, "rotation": {"trigger": "1"}}})
    (change,) = project.json("plan")["changes"]
    shown = {} if had == left else {"roles": {"before": had, "after": left}}
    assert change["oldKeyFields"] == shown
    for form in ("text", "markdown"):
        said = project.run("plan", "--format", form).out
        assert ("the old key, for its overlap:" in said) == bool(shown)
    project.apply()
    held = project.org.show(project.org.keys[first])["assignedRoles"]
    assert [role["roleName"] for role in held] == left
    project.assert_converged()
