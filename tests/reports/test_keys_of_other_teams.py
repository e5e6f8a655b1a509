"""Keys that someone else manages are no finding, or have a remedy that leaves them alone."""

import json
import re

import pytest
import yaml

from tests.support.remote import git

SCOPE = ["data-*", "web-*"]
WEB = ("-f", "web.yaml")


def write_web_manifest(project, keys, **top):
    project.write(keys, **top)
    (project.folder / "keys.yaml").rename(project.folder / "web.yaml")


def unmanaged_ids(project, command):
    findings = project.json(command, code=None)["findings"]
    found = [finding["id"] for finding in findings if finding["code"] == "unmanaged"]
    return [key_id for key_id in found if key_id != project.admin_id]


def remedy_for(project, key_id):
    findings = project.json("check")["findings"]
    return next(finding["remedy"] for finding in findings if finding["id"] == key_id)


def advised_scope(message):
    return json.loads(re.search(r"set `scope` to (\[.*\])", message)[1])


@pytest.fixture(params=[{}, {"backend": "git:web"}], ids=["state file", "state branch"])
def two_teams(request, project, remote):
    """The other team has rotated its key, so it has an old key and a current key."""
    write_web_manifest(project, {"web-app": {"rotation": {"every": "30d"}}}, **request.param)
    project.apply(*WEB)
    project.travel(days=30)
    project.rotate(*WEB)
    project.write({"data-etl": {}}, scope=SCOPE).apply()


def test_no_command_reports_the_keys_of_another_manifest(project, two_teams):
    project.run("check", "--unmanaged=fail")
    project.run("drift", "--unmanaged=fail")
    assert unmanaged_ids(project, "audit") == []
    imported = project.run("import")
    assert not yaml.safe_load(imported.out)["keys"]
    assert "leaves out 2 keys" in imported.err


def test_a_shallow_checkout_that_may_not_push_finds_them(project, remote, two_teams):
    remote.propose("both")
    remote.merge("both")
    remote.protect("*")
    project.spawn("check", "--unmanaged=fail", cwd=remote.checkout())


def test_a_key_that_copies_the_name_of_another_teams_key_is_reported(project, two_teams):
    copy = project.stranger("web-app")["id"]
    assert unmanaged_ids(project, "check") == [copy]


def test_a_mistake_in_the_other_manifest_does_not_disown_its_keys(project, two_teams):
    manifest = project.folder / "web.yaml"
    manifest.write_text(manifest.read_text().replace("every:", "evry:"))
    project.run("check", "--unmanaged=fail")


def test_a_mere_mention_or_a_branch_without_a_manifest_hides_no_key(project, remote):
    write_web_manifest(project, {"web-app": {}}, backend="git:web")
    project.apply(*WEB)
    orphan = project.secret("web-app")["id"]
    (project.folder / "web.yaml").write_text(f"version: 1\nkeys: {{}}\n# importId: {orphan}\n")
    project.write({"data-etl": {}}).apply()
    assert git(remote.bare, "branch", "--list", "keyctl-state/web")
    assert unmanaged_ids(project, "check") == [orphan]


def test_a_key_that_is_handed_over_within_the_repository_needs_no_scope(project, remote):
    project.write({"web-app": {}}).apply()
    write_web_manifest(project, {"web-app": {"importId": project.id_of("web-app")}})
    project.write({}, forget=["web-app"])
    assert "`scope`" not in project.apply().text
    assert unmanaged_ids(project, "check") == []


@pytest.mark.parametrize("name", ["web-app", "web-[a]*"])
def test_the_scope_that_forget_advises_outlasts_the_other_teams_rotation(project, name):
    project.write({"data-etl": {}, "web": {"name": name}}, scope=SCOPE).apply()
    forgotten = project.id_of("web")
    project.write({"data-etl": {}}, scope=SCOPE, forget=["web"])
    scope = advised_scope(project.run("plan").err)
    project.apply()
    assert advised_scope(remedy_for(project, forgotten)) == scope

    project.write({"data-etl": {}}, scope=scope, forget=["web"]).assert_converged()
    project.stranger(name)
    project.run("check", "--unmanaged=fail")
    assert unmanaged_ids(project, "audit") == []
    intruder = project.stranger("web-apple")["id"]
    assert unmanaged_ids(project, "check") == [intruder]


def test_a_plan_that_forgets_a_key_and_excludes_it_does_not_warn(project):
    project.write({"web-app": {}}).apply()
    project.write({}, forget=["web-app"], scope=["!web-app"])
    assert "`scope`" not in project.apply().text


def test_the_remedy_for_a_forgotten_key_does_not_advise_deleting_it(project):
    project.write({"web-app": {}}).apply()
    forgotten = project.id_of("web-app")
    project.write({}, forget=["web-app"]).apply()
    assert "delete" not in remedy_for(project, forgotten).lower()


def test_the_remedy_asks_first_and_keeps_every_other_name_in_scope(project):
    project.write({"data-etl": {}}).apply()
    remedy = remedy_for(project, project.stranger("web-app")["id"])
    assert remedy.startswith("First find out whether another team manages this key.")
    assert advised_scope(remedy) == ["*", "!web-app"]


def test_the_remedy_never_excludes_a_name_that_this_manifest_uses(project):
    project.write({"data-etl": {}}).apply()
    remedy = remedy_for(project, project.stranger("data-etl")["id"])
    assert ("rename" in remedy, "set `scope`" in remedy) == (True, False)


def test_audit_does_not_advise_changing_another_teams_key(project, two_teams):
    project.travel(days=200)
    findings = project.json("audit", code=None)["findings"]
    remedies = {finding["remedy"] for finding in findings if finding["name"] == "web-app"}
    assert remedies == {
        "This manifest is not responsible for the key. Tell whoever manages the key."
    }


def test_a_forgotten_key_with_a_name_of_its_own_is_not_to_be_deleted_either(project):
    project.write({"web": {"name": "Web app"}}).apply()
    forgotten = project.id_of("web")
    project.write({}, forget=["web"]).apply()
    remedy = remedy_for(project, forgotten)
    assert "delete" not in remedy
    assert "unless it is a key that the manifest gave up with `forget` (web)" in remedy


@pytest.mark.parametrize("command", ["check", "audit"])
def test_the_key_that_keyctl_runs_with_is_never_to_be_ended(project, command):
    project.write({"data-etl": {}}).apply()
    findings = project.json(command, code=None)["findings"]
    (remedy,) = [finding["remedy"] for finding in findings if finding["code"] == "unmanaged"]
    assert remedy.startswith("keyctl runs with this key")
    assert not re.search("disable|delete", remedy)


@pytest.mark.parametrize("is_tracked", [False, True])
def test_a_backup_of_the_state_hides_no_key(project, remote, is_tracked):
    project.write({"data-etl": {}, "web": {}}).apply()
    forgotten = project.id_of("web")
    (project.folder / "backup.state.json").write_bytes(project.state_bytes())
    if is_tracked:
        git(project.folder, "add", "backup.state.json")
    project.write({"data-etl": {}}, forget=["web"]).apply()
    assert unmanaged_ids(project, "check") == [forgotten]


def test_revoke_names_the_manifest_of_a_newer_key_and_does_not_advise_disabling_it(project, remote):
    leaked = {"data-etl": {"roles": ["Admin"]}}
    project.write(leaked).apply()
    project.travel(days=1)
    write_web_manifest(project, {"web-app": {}})
    project.apply(*WEB)

    report = project.write(leaked).run("revoke", "data-etl", "--auto-approve").out

    assert re.search(r'"web-app" \(Key ID ending .*\), created at \S+, managed by web.yaml', report)
    assert "In the console, disable" not in report
