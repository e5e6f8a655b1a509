"""The API permissions that each command needs, including plans with a read-only key."""

import re

import pytest

from reconciler.sandbox import KEY_ID, KEY_SECRET
from reconciler.sandbox.roles import make_role
from tests.support.endpoints import TOTALS, WIDE, Service
from tests.support.project import edit_reply
from tests.support.services import ROOT

ADMIN = {"keyId": KEY_ID, "keySecret": KEY_SECRET}


@pytest.fixture
def maker(project):
    project.org.roles.append(role := make_role("Key maker", ["create-api-keys"]))
    return role


def risks(project):
    return {
        (c["handle"], r["code"]): r["message"]
        for c in project.json("plan")["changes"]
        for r in c["risks"]
    }


@pytest.mark.parametrize("way", ["digest", "saved plan"])
@pytest.mark.parametrize("sees_services", [True, False])
def test_a_read_only_key_plans_and_an_admin_key_applies(project, maker, way, sees_services):
    service = Service(project)
    before = {
        "changed": {"queryEndpoints": [WIDE]},
        "turned": {"rotation": {"trigger": "1"}},
        "gone": {},
    }
    project.write(before).apply()
    service.bind(project.id_of("turned"))
    project.write(
        {
            "changed": {"roles": ["billing", "KEY MAKER"], "queryEndpoints": [WIDE, TOTALS]},
            "turned": {"rotation": {"trigger": "2"}, "roles": ["Service Reader"]},
            "new": {
                "roles": ["Service API Admin", maker["id"]],
                "queryEndpoints": [{"service": service.id}],
            },
        }
    )
    project.run_with(project.reader, *(["Service API Reader"] if sees_services else []))
    digest = project.json("plan", "--out", "plan.json")["digest"]
    project.run_as(ADMIN)
    project.run("apply", *(["--expect", digest] if way == "digest" else ["plan.json"]))
    assert service.takes(project.secret("turned")) == [True, True]
    project.assert_converged()
    project.run_with(project.reader)
    project.run("plan", "--detailed-exitcode")
    project.run("drift")


def test_a_role_that_cannot_be_read_is_flagged(project, maker):
    project.stranger("holder", "Key maker")
    roles = {
        "system": "Service API Reader",
        "custom": "Key maker",
        "typo": "Servce Reader",
        "top": "admin",
    }
    project.write({handle: {"roles": [role]} for handle, role in roles.items()}).run_with(
        project.reader
    )
    found = risks(project)
    assert found.keys() == {
        ("custom", "unverified-role"),
        ("typo", "unverified-role"),
        ("top", "admin-role"),
    }
    assert 'Did you mean "Service Reader"' in found["typo", "unverified-role"]
    assert "cannot report `admin-role` for custom roles" in project.run("audit", code=2).err


def test_an_apply_key_that_cannot_list_roles_needs_a_uuid(project, maker):
    project.run_with("view-api-keys", "create-api-keys")
    assert "write the role's UUID" in project.write({"app": {"roles": ["Key maker"]}}).refused()
    project.write({"app": {"roles": [maker["id"]]}}).apply()
    assert project.key("app")["assignedRoles"][0]["roleName"] == "Key maker"
    project.assert_converged()


def test_an_empty_list_of_roles_is_not_the_legacy_model(project):
    project.write({"app": {}}).apply()
    project.fail("GET", "/roles", edit_reply(lambda body: body.update(result=[])), times=-1)
    project.run("drift")
    project.assert_converged()


def documented(job):
    """The permissions in the row for this job, and in the rows that it builds on."""
    rows = re.findall(r"^\| (.*?) \| (.*) \|$", (ROOT / "docs/permissions.md").read_text(), re.M)
    (cell,) = (cell for name, cell in rows if name.startswith(job))
    return [name.removeprefix("organization:") for name in re.findall(r"`(\w+:[\w-]+)`", cell)]


def test_the_documented_permissions_are_enough_to_read(project):
    project.write({"app": {}}).apply()
    project.write({"app": {}, "new": {"roles": ["Billing"]}}).run_with(*documented("`plan`"))
    for job in ("plan", "drift", "status", "import"):
        project.run(job)
    project.run("audit", code=2)
    project.org.update(project.id_of("app"), {"name": "edited"})
    assert not project.json("drift", code=2)["attributed"]
    project.run_with(*documented("`plan`"), *documented("Name the authors"))
    assert project.json("drift", code=2)["attributed"]


@pytest.mark.parametrize("lacking", [None, *range(6)])
def test_the_documented_permissions_are_enough_to_rotate_and_each_is_needed(project, lacking):
    Service(project)
    project.write({"app": {"rotation": {"every": "30d"}, "queryEndpoints": [WIDE]}}).apply()
    needed = [
        name for job in ("`plan`", "`apply`", "See Query", "Move Query") for name in documented(job)
    ]
    assert len(needed) == 6
    missing = "" if lacking is None else needed.pop(lacking)
    project.run_with(*needed)
    runs = []
    for days in (31, 2):
        project.travel(days=days)
        runs.append(project.rotate(code=None))
    assert any(ran.code for ran in runs) == bool(missing)
    assert missing in "".join(ran.err for ran in runs)
