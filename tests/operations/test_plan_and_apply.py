"""Creating, updating, replacing and deleting keys with plan and apply, on both role models."""

import json
import stat

import pytest

from reconciler.sandbox import ORGANIZATION_ID
from reconciler.system.schema_files import validator
from tests.support.project import FAR
from tests.support.scenario import OWNED, OWNED_NEXT, hashes


def bodies(project, since):
    return [(r.method, json.loads(r.body or "null")) for r in project.writes(since)]


def test_a_created_key_works_and_is_recorded(either):
    access = ["198.51.100.7/32", {"source": "203.0.113.0/24", "description": "office"}]
    either.write({"app": {"name": "The app", "expireAt": "2090-01-01", "ipAccessList": access}})
    assert either.actions() == [("app", "create")]
    assert (either.state_bytes(), either.writes()) == (None, [])

    either.apply()

    key, secret = either.key("app"), either.secret("app")
    assert (key["name"], key["state"], key["expireAt"]) == (
        "The app",
        "enabled",
        "2090-01-01T00:00:00.000Z",
    )
    assert key["roles"] + [role["roleName"] for role in key["assignedRoles"]] == [either.low]
    assert {e["source"]: e["description"] for e in key["ipAccessList"]} == {
        "198.51.100.7/32": "",
        "203.0.113.0/24": "office",
    }
    assert (secret["id"], secret["name"], secret["organizationId"]) == (
        key["id"],
        "The app",
        ORGANIZATION_ID,
    )
    assert either.works(secret)
    validator("credential").validate(secret)
    validator("state").validate(either.state())
    either.assert_converged()


def test_the_secret_is_private_and_ignored_by_git(project):
    project.write({"app": {}}).apply()
    folder = project.folder / ".keyctl/secrets"
    assert stat.S_IMODE((folder / "app.json").stat().st_mode) == 0o600
    assert (folder / ".gitignore").read_text() == "*\n"


@pytest.mark.parametrize(
    ("edit", "sent"),
    [
        ({"name": "other"}, {"name": "other"}),
        ({"state": "disabled"}, {"state": "disabled"}),
        ({"expireAt": None}, {"expireAt": None}),
        ({"expireAt": "2091-02-03 04:05+01:00"}, {"expireAt": "2091-02-03T03:05:00Z"}),
        ({"ipAccessList": []}, {"ipAccessList": []}),
    ],
)
def test_an_update_sends_only_what_changed(either, edit, sent):
    either.write({"app": {"expireAt": FAR}}).apply()
    key_id, mark = either.id_of("app"), len(either.requests)
    either.write({"app": {"expireAt": FAR, **edit}}).apply()
    assert bodies(either, mark) == [("PATCH", sent)]
    assert either.id_of("app") == key_id
    either.assert_converged()


def test_roles_go_in_the_field_that_the_organization_takes(either):
    either.write({"app": {}}).apply()
    mark = len(either.requests)
    either.write({"app": {"roles": [either.reader.upper()]}}).apply()
    assert bodies(either, mark) == [("PATCH", either.role_field(either.reader))]
    either.assert_converged()


def test_a_replacement_comes_before_the_old_key_goes(either):
    either.write({"app": {}}).apply()
    old, mark = either.secret("app"), len(either.requests)
    either.apply("--replace", "app")
    assert [request.method for request in either.writes(mark)] == ["POST", "DELETE"]
    assert (either.works(old), either.works(either.secret("app"))) == (False, True)
    either.assert_converged()


def test_a_removed_key_is_deleted_with_its_secret_file(either):
    either.stranger("not ours")
    either.write({"a": {}, "b": {}, "c": {}}).apply()
    either.write({"a": {}, "b": {}}).apply()
    assert either.names() == ["a", "b", "not ours"]
    assert not (either.folder / ".keyctl/secrets/c.json").exists()
    either.assert_converged()
    assert either.actions("--destroy") == [("a", "delete"), ("b", "delete")]
    either.run("destroy", "--auto-approve")
    assert (either.names(), either.state()["keys"]) == (["not ours"], {})


def test_a_key_deleted_elsewhere_is_made_again(either):
    either.write({"app": {}}).apply()
    either.org.delete(either.id_of("app"))
    assert "deleted outside keyctl" in either.run("plan").out
    either.apply()
    assert either.works(either.secret("app"))
    either.assert_converged()


def test_a_key_that_is_gone_and_undeclared_leaves_the_state(project):
    project.write({"app": {"preventDestroy": True}}).apply()
    project.org.delete(project.id_of("app"))
    project.write({}).apply()
    assert project.state()["keys"] == {}


def test_hash_data_makes_a_key_without_keyctl_seeing_its_secret(either):
    either.write({"laptop": {"hashData": hashes(OWNED)}}).apply()
    assert either.works(OWNED)
    assert not (either.folder / ".keyctl/secrets").exists()
    either.write({"laptop": {"hashData": hashes(OWNED_NEXT)}}).apply()
    assert (either.works(OWNED), either.works(OWNED_NEXT)) == (False, True)
    either.assert_converged()


def test_a_missing_secret_file_is_no_reason_to_replace(project):
    project.write({"app": {}}).apply()
    (project.folder / ".keyctl/secrets/app.json").unlink()
    project.assert_converged()


def test_spelling_and_order_are_no_change(project):
    roles = ["Member", "Billing"]
    project.write(
        {"a": {"roles": roles, "expireAt": FAR, "ipAccessList": ["10.0.0.1", "2001:db8::/32"]}}
    )
    project.apply()
    access = ["2001:DB8:0::/32", {"source": "10.0.0.1/32", "description": ""}, "10.0.0.1"]
    roles = [project.role_field("Billing")["assignedRoleIds"][0].upper(), "member"]
    project.write(
        {"a": {"roles": roles, "expireAt": "2090-01-01 01:00+01", "ipAccessList": access}}
    )
    project.assert_converged()


def test_the_text_plan_shows_each_field(project):
    project.write({"app": {"expireAt": FAR}, "gone": {}}).apply()
    edit = {"name": "App", "roles": ["Member", "Billing"], "ipAccessList": ["203.0.113.7"]}
    out = project.write({"app": edit, "new": {}}).run("plan", "--detailed-exitcode", code=2).out
    assert out.startswith(
        "  ~ app will be updated in place\n"
        f"      # key {project.id_of('app')}\n"
        '      ~ name: "app" -> "App"\n'
        "      ~ roles:\n"
        '            "Member"\n'
        '          + "Billing"\n'
        "      ~ expireAt: 2090-01-01T00:00:00Z -> never\n"
        "      ~ ipAccessList:\n"
        "          - 203.0.113.0/24\n"
        "          + 203.0.113.7\n"
    )
    assert "  - gone will be deleted\n" in out
    assert "Plan: 1 to create, 1 to update, 0 to replace, 1 to delete.\n" in out


def test_no_refresh_needs_no_credentials(project, monkeypatch):
    project.write({"same": {}, "app": {}}).apply()
    project.write({"same": {}, "app": {"roles": ["Admin"]}, "new": {}})
    mark = len(project.requests)
    monkeypatch.delenv("CLICKHOUSE_CLOUD_API_KEY")
    monkeypatch.delenv("CLICKHOUSE_CLOUD_API_SECRET")
    update, create = project.json("plan", "--no-refresh")["changes"]
    assert update["fields"] == {"roles": {"before": ["Member"], "after": ["Admin"]}}
    assert [risk["code"] for risk in update["risks"]] == ["admin-role", "role-added"]
    assert (create["handle"], project.requests[mark:]) == ("new", [])
    assert "no credentials" in project.run("plan", code=1).err


def test_apply_reports_each_step_as_json(project):
    result = project.write({"app": {}}).json("apply", "--auto-approve")
    (step,) = result["results"]
    assert (result["ok"], step["status"], step["id"]) == (True, "done", project.id_of("app"))
