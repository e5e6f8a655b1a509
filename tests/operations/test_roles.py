"""`keyctl roles` lists the names that a manifest can use."""

import pytest

from reconciler.model.keys import SYSTEM_ROLES
from reconciler.sandbox.roles import make_role

OTHER_ORGANIZATION = "11111111-2222-4333-8444-555555555555"


def admin_marks(document):
    return {role["name"]: role["canManageKeys"] for role in document["roles"]}


def test_it_needs_no_manifest_and_writes_no_file(either):
    document = either.json("roles")
    assert document["complete"]
    assert [name for name, is_admin in admin_marks(document).items() if is_admin] == [either.high]
    lines = either.run("roles").out.splitlines()
    assert {either.low, f"{either.high}  # can manage keys"} <= {*lines}
    assert list(either.folder.iterdir()) == []


def test_every_line_can_be_pasted_into_a_manifest(project):
    names = ["a, b", "#1: ops", "null", "true", "007", 'say "hi"', "twin", "Twin", "é\x1b[2J"]
    project.org.roles.extend([make_role(name, ["view"]) for name in names])
    printed = project.run("roles").out
    assert "\x1b" not in printed

    items = "".join(f"      - {line}\n" for line in printed.splitlines())
    manifest = f"version: 1\nkeys:\n  app:\n    ipAccessList: [203.0.113.7]\n    roles:\n{items}"
    (project.folder / "keys.yaml").write_text(manifest)
    project.apply()
    held_ids = {role["roleId"] for role in project.key("app")["assignedRoles"]}
    assert held_ids == {role["id"] for role in project.org.roles}


def test_a_custom_role_that_can_make_keys_is_marked(project):
    project.org.roles.append(make_role("Minter", ["create-api-keys"]))
    assert "Minter  # can manage keys" in project.run("roles").out


def test_a_read_only_key_gets_the_system_roles_and_those_that_keys_hold(project):
    project.org.roles.extend([make_role("Held", ["manage"]), make_role("Unheld", ["view"])])
    project.stranger("one", "Held")
    project.stranger("two", "Held")
    project.run_with(project.reader)

    document = project.json("roles")
    assert not document["complete"]
    assert [role["manifestName"] for role in document["roles"]] == sorted(
        [*SYSTEM_ROLES, "Held"], key=str.casefold
    )
    assert admin_marks(document)["Held"] is None
    ran = project.run("roles")
    assert "Held  # permissions unknown" in ran.out
    assert "may not list roles" in ran.err


def test_a_key_that_may_list_nothing_is_told_of_both_role_models(either):
    either.run_as(either.stranger("weak"))
    ran = either.run("roles")
    assert "Admin  # can manage keys" in ran.out
    assert "admin, developer, query_endpoints" in ran.err


@pytest.mark.parametrize("rest", ["keys: {}", "keys:\n  app: {roles: }", "keys: {app: ["])
def test_the_manifests_settings_count_even_if_it_is_half_written(project, rest):
    manifest = project.folder / "keys.yaml"
    manifest.write_text(f"version: 1\nroleModel: legacy\n{rest}\n")
    assert [*admin_marks(project.json("roles"))] == ["admin", "developer", "query_endpoints"]
    assert "developer" in project.run("roles", "--sandbox").out

    manifest.write_text(f"version: 1\norganizationId: {OTHER_ORGANIZATION}\n{rest}\n")
    assert OTHER_ORGANIZATION in project.run("roles", code=1).err


def test_a_named_manifest_must_exist_and_the_credentials_must_work(project):
    assert project.run("roles", "-f", "missing.yaml", code=1).out == ""
    project.run_as({"keyId": "nobody", "keySecret": "nothing"})
    assert "401" in project.run("roles", code=1).err
