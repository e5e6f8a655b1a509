"""Adopting existing keys with `keyctl import` and `importId`."""

import yaml

from reconciler.sandbox.roles import make_role
from tests.support.project import FAR

ODD = [
    "twin",
    "twin",
    "Twin",
    "no",
    "0123",
    "../x",
    "nul",
    " a: #b ",
    "é😀\u202e\x85x",
    'a\nb\\"',
    "x" * 300,
]


def test_applying_an_import_changes_no_live_key(either):
    for name in ODD:
        either.stranger(name, ipAccessList=[{"source": "1:2:3:4:5:6:7:8", "description": name}])
    either.stranger("off", state="disabled", ipAccessList=[], expireAt=FAR)
    bare = either.org.keys[either.stranger("bare")["id"]]
    bare.update(name="", roles=[], assignedRoleIds=[], expireAt="2020-01-01T00:00:00.123Z")
    text = either.run("import").out
    (either.folder / "keys.yaml").write_text(text)
    assert all(isinstance(handle, str) for handle in yaml.safe_load(text)["keys"])
    assert {action for _, action in either.actions()} == {"import"}
    assert {action for _, action in either.actions("--no-refresh")} == {"import"}
    either.apply()
    assert either.writes() == []
    assert {record["id"] for record in either.state()["keys"].values()} == either.org.keys.keys()
    either.assert_converged()
    assert "keys: {}" in either.run("import").out


def test_import_avoids_taken_handles_and_ambiguous_roles(project):
    project.write({"app": {"name": "mine", "roles": ["Billing"]}}).apply()
    project.stranger("app")
    member = project.role_field("Member")["assignedRoleIds"]
    project.org.roles.append(make_role("MEMBER", []))
    assert yaml.safe_load(project.run("import").out)["keys"]["app-2"]["roles"] == member


def test_an_import_can_change_the_key_too(project):
    key = project.stranger("theirs")
    (change,) = project.write({"app": {"importId": key["id"]}}).json("plan")["changes"]
    assert (change["action"], change["fields"]) == (
        "import",
        {"name": {"before": "theirs", "after": "app"}},
    )
    project.apply()
    assert (project.id_of("app"), project.names()) == (key["id"], ["app"])


def test_an_import_that_cannot_work_is_refused(project):
    project.write({"app": {}}).apply()
    assert "movedFrom" in project.write({"b": {"importId": project.id_of("app")}}).refused()
    missing = "11111111-1111-4111-8111-111111111111"
    assert "does not exist" in project.write({"b": {"importId": missing}}).refused()
    off = project.stranger("off", state="disabled")["id"]
    assert "--allow-reenable" in project.write({"b": {"importId": off}}).refused()


def test_import_warns_that_it_leaves_out_the_managed_keys(project):
    assert "warning" not in project.run("import").err
    project.write({"a": {}, "b": {}}).apply()
    (project.folder / "keys.yaml").write_text("")  # As `keyctl import > keys.yaml` does.
    assert "leaves out the 2 keys that the state already manages" in project.run("import").err


def test_the_sandbox_creates_the_keys_that_a_real_manifest_imports(project):
    real = [project.stranger("twin")["id"] for _ in range(2)]
    project.write({h: {"name": "twin", "importId": i} for h, i in zip("ab", real, strict=True)})
    assert project.actions("--sandbox") == [("a", "create"), ("b", "create")]
    assert "a: the sandbox has no key with this `importId`" in project.apply("--sandbox").err
    assert "warning" not in project.run("plan", "--sandbox", "--detailed-exitcode").err
