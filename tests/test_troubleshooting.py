"""keyctl really prints each message that docs/troubleshooting.md quotes, and the advice works.

Each scenario provokes a message, follows the page's advice, and returns what keyctl had printed.
A scenario's parameters are pytest fixtures.
"""

import inspect
import os
import re
import sys
from itertools import pairwise
from unittest import mock

import pytest
import yaml
from markdown_it import MarkdownIt

from reconciler.core.errors import KeyctlError
from reconciler.pipelines import github as action
from reconciler.sandbox import ORGANIZATION_ID
from reconciler.state.local import LocalStore
from tests.support.github import REPOSITORY, WORKFLOW_TOKEN
from tests.support.output import follow, sign_out
from tests.support.project import OFFICE, refuse
from tests.support.remote import git
from tests.support.services import ROOT
from tests.support.tls import Company

PAGE = ROOT / "docs/troubleshooting.md"
PRINTED_BY_KEYUTILS = {"Unknown command", "from keyutils"}
ETL = {"etl": {}}
MONTHLY = {"rotation": {"every": "30d"}}
SCENARIOS = {}  # Each scenario, with the fragments that it makes keyctl print.


def prints(*fragments):
    """Register a scenario as the one that makes keyctl print these fragments."""

    def register(scenario):
        SCENARIOS[scenario] = fragments
        return scenario

    return register


def quoted_fragments():
    """Return the code spans in the first column of the page's tables."""
    tokens = MarkdownIt("commonmark").enable("table").parse(PAGE.read_text())
    fragments = set()
    for (row, cell), (_, content) in pairwise(pairwise(tokens)):
        if (row.type, cell.type) == ("tr_open", "td_open"):
            spans = {child.content for child in content.children if child.type == "code_inline"}
            assert spans, f"This row quotes no message: {content.content}"
            fragments |= spans
    return fragments


def import_id_in(message):
    return re.search(r"`importId: ([\w-]+)`", message)[1]


def in_vault(project):
    """Return a `secret` field with a Vault path that no other test uses."""
    return {"vault": {"path": f"troubleshooting/{project.admin_id}"}}


@prints("has no credentials for ClickHouse Cloud")
def no_credentials(project):
    with mock.patch.dict(os.environ):
        sign_out()
        error = project.write(ETL).refused()
    project.apply()
    return error


@prints("HTTP 401")
def disabled_sign_in_key(project):
    project.org.update(project.admin_id, {"state": "disabled"})
    error = project.write(ETL).refused()
    project.org.update(project.admin_id, {"state": "enabled"})
    project.apply()
    return error


@prints("HTTP 403", "probably lacks the permission")
def key_that_may_not_list_keys(project):
    project.run_with("Member")
    error = project.write(ETL).run("plan", code=1).err
    project.run_with(re.search(r"control-plane:([\w:-]+)", error)[1])
    project.run("plan")
    return error


@prints("read-only")
def read_only_key(project):
    project.run_with(project.reader)
    error = project.write(ETL).apply(code=1).err
    project.run_with("Admin")
    project.apply()
    return error


@prints("does not admit this machine's address")
def address_outside_the_access_list(project):
    credential = project.stranger("laptop", "Admin")
    project.run_as(credential)
    project.org.behaviour.client_address = "198.51.100.7"
    error = project.write(ETL).refused()
    access_list = [{"source": source} for source in (*OFFICE, "198.51.100.7")]
    project.org.update(credential["id"], {"ipAccessList": access_list})
    project.apply()
    return error


@prints("cannot verify the certificate")
def company_certificate(project, monkeypatch):
    with Company(project.folder) as company:
        monkeypatch.setenv("CLICKHOUSE_API_URL", company.front(project.sandbox.url).url)
        error = project.write(ETL).refused()
        monkeypatch.setenv("SSL_CERT_FILE", company.ca_file)
        project.apply()
    return error


@prints("this manifest does not exist")
def no_manifest(project):
    error = project.refused()
    project.run("init")
    project.apply()
    return error


@prints("unknown field")
def misspelt_field(project):
    error = project.write({"etl": {"role": ["Member"]}}).refused()
    project.write({"etl": {"roles": ["Member"]}}).run("validate")
    return error


@prints("unknown role")
def misspelt_role(project):
    error = project.write({"etl": {"roles": ["Biling"]}}).refused()
    assert "Billing" in project.run("roles").out
    project.write({"etl": {"roles": ["Billing"]}}).apply()
    return error


@prints("which has a newer manifest")
def checkout_that_is_behind(project, remote):
    for keys in (ETL, {}):
        project.write(keys, backend="git:keys")
        git(project.folder, "add", "keys.yaml")
        git(project.folder, "commit", "-m", "Edit the keys")
    git(project.folder, "push", "origin", "main")
    git(project.folder, "reset", "--hard", "HEAD^")
    error = project.refused()
    git(project.folder, *re.search(r"`git (pull [^`]+)`", error)[1].split())
    project.run("plan", "--detailed-exitcode")
    return error


@prints("is locked by")
def lock_of_a_killed_run(project, remote):
    project.write(ETL, backend="git:keys").apply()
    # Without the last commit of the run, the branch is as a killed run leaves it.
    git(remote.bare, "update-ref", "refs/heads/keyctl-state/keys", "keyctl-state/keys^")
    git(project.folder, "fetch", "origin")
    error = project.refused()
    project.run("state", "unlock")
    project.apply()
    assert project.names() == ["etl"]
    return error


@prints("kept a copy of the unsaved state")
def failed_save(project):
    with mock.patch.object(LocalStore, "write", side_effect=KeyctlError("the disk is full.")):
        error = project.write(ETL).apply(code=1).err
    project.run("state", "push", "keys.errored.state.json")
    project.apply()
    return error


@prints("there is no state at")
def lost_state(project):
    project.write(ETL).apply()
    project.state_path.unlink()
    error = project.refused()
    project.write({"etl": {"importId": import_id_in(error)}}).apply()
    return error


def refuse_edited_state(project, old, new):
    """Return the error for a state in which `old` became `new`, and then restore the state."""
    project.write(ETL).apply()
    backup = project.state_path.read_text()
    project.state_path.write_text(backup.replace(old, new, 1))
    error = project.refused()
    project.state_path.write_text(backup)
    project.assert_converged()
    return error


@prints("is corrupt")
def corrupt_state(project):
    return refuse_edited_state(project, "{", "")


@prints("newer than this keyctl reads")
def state_of_a_later_release(project):
    return refuse_edited_state(project, '"version": ', '"version": 9')


@prints("the credentials belong to organization")
def state_of_another_organization(project):
    return refuse_edited_state(project, ORGANIZATION_ID, "11111111-1111-4111-8111-111111111111")


@prints("merge-conflict markers")
def state_with_a_conflict(project):
    return refuse_edited_state(project, "{", "<<<<<<< HEAD\n{")


@prints("the state is older than the organization")
def reverted_state(project):
    project.write({"etl": MONTHLY}).apply()
    older_state = project.state_bytes()
    project.travel(days=31)
    project.rotate()
    project.state_path.write_bytes(older_state)
    error = project.refused()
    project.write({"etl": {**MONTHLY, "importId": import_id_in(error)}}).apply()
    return error


@prints("not sure whether its interrupted create")
def colleagues_key_after_an_interrupted_create(project):
    def outage(request, serve):
        project.fail("*", "", refuse(503), times=-1)

    project.fail("POST", "/keys", outage)
    project.write(ETL).apply(code=1)
    project.faults.clear()
    colleagues_key = project.stranger("etl", "Billing")
    error = project.refused()
    project.org.update(colleagues_key["id"], {"name": "billing"})
    project.run("state", "rm", "--pending", "etl")
    project.apply()
    assert project.names() == ["billing", "etl"]
    return error


@prints("the plan is stale")
def stale_plan(project):
    project.write(ETL).run("plan", "--out", "plan.json")
    project.write({"other": {}}).apply()
    error = project.run("apply", "plan.json", code=1).err
    project.write(ETL).run("plan", "--out", "plan.json")
    project.run("apply", "plan.json")
    return error


@prints("has this name already")
def name_of_an_unmanaged_key(project):
    project.stranger("etl")
    error = project.write(ETL).refused()
    project.write({"etl": {"importId": import_id_in(error)}}).apply()
    return error


@prints("may have leaked")
def key_disabled_in_the_console(project):
    project.write(ETL).apply()
    for option in ("--replace", "--allow-reenable"):
        project.org.update(project.id_of("etl"), {"state": "disabled"})
        error = project.refused()
        project.apply(option, "etl")
        assert project.works(project.secret("etl"))
    return error


@prints("the key that keyctl is running with")
def deleting_the_sign_in_key(project):
    project.write({"admin": {"importId": project.admin_id, "roles": ["Admin"]}}).apply()
    error = project.write({}).refused()
    project.run_with("Admin")
    project.apply()
    return error


@prints("raise the quota")
def full_organization(project):
    unused_key = project.stranger("unused")
    project.org.data["quota"] = 2
    error = project.write(ETL).refused()
    project.org.delete(unused_key["id"])
    project.apply()
    return error


@prints("no merged pull request has reviewed this change")
def direct_push(project, remote, github, monkeypatch, capsys):
    github.repository = remote.bare
    project.write({"etl": {"importId": project.stranger("etl")["id"]}})
    git(project.folder, "add", "keys.yaml")
    git(project.folder, "commit", "-m", "Import a key")
    git(project.folder, "push", "origin", "main")

    inputs = yaml.safe_load((ROOT / "action.yml").read_text())["inputs"]
    for name, definition in inputs.items():
        monkeypatch.setenv(f"INPUT_{name.upper().replace('-', '_')}", definition["default"])
    summary = remote.scratch / "summary"
    job_variables = {
        "INPUT_COMMAND": "apply",
        "INPUT_TOKEN": WORKFLOW_TOKEN,
        "GITHUB_REPOSITORY": REPOSITORY,
        "GITHUB_REF": "refs/heads/main",
        "GITHUB_SHA": git(project.folder, "rev-parse", "HEAD"),
        "GITHUB_STEP_SUMMARY": str(summary),
    }
    with mock.patch.dict(os.environ, job_variables, GITHUB_EVENT_NAME="push"):
        assert action.main("run") == 1
    log = "".join(capsys.readouterr())

    monkeypatch.setenv("INPUT_DIGEST", re.search(r"\b[0-9a-f]{32}\b", summary.read_text())[0])
    with mock.patch.dict(os.environ, job_variables, GITHUB_EVENT_NAME="workflow_dispatch"):
        assert action.main("run") == 0
    project.assert_converged()
    return log


@prints("held: it was changed outside keyctl")
def due_key_that_has_drifted(project):
    project.write({"etl": MONTHLY}).apply()
    project.travel(days=31)
    project.org.update(project.id_of("etl"), {"name": "edited"})
    error = project.rotate(code=1).err
    project.write({"etl": {**MONTHLY, "name": "edited"}}).apply()
    project.rotate()
    return error


@prints("that edit is not applied yet")
def due_key_with_an_unapplied_edit(project):
    project.write({"etl": MONTHLY}).apply()
    project.travel(days=31)
    error = project.write({"etl": {**MONTHLY, "name": "edited"}}).rotate(code=1).err
    follow(project, error)
    project.rotate()
    return error


@prints("extra. To add it")
def missing_extra(project, vault, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "hvac", None)
        error = project.write({"etl": {"secret": in_vault(project)}}).refused()
    project.apply()
    return error


@prints("cannot use Vault")
def invalid_vault_token(project, vault):
    with mock.patch.dict(os.environ, VAULT_TOKEN="an-expired-token"):
        error = project.write({"etl": {"secret": in_vault(project)}}).refused()
    project.apply()
    return error


@prints("that keyctl did not write")
def someone_elses_value(project, vault):
    secret = in_vault(project)
    vault.secrets.kv.v2.create_or_update_secret(secret["vault"]["path"], {"keySecret": "theirs"})
    error = project.write({"etl": {"secret": secret}}).refused()
    secret["vault"]["overwrite"] = True
    project.write({"etl": {"secret": secret}}).apply()
    return error


@prints("refuses to put a secret in the default folder")
def no_destination_in_ci(project, vault, monkeypatch):
    monkeypatch.setenv("CI", "true")
    error = project.write(ETL).refused()
    project.write({"etl": {"secret": in_vault(project)}}).apply()
    return error


def fail_check_until(project, command):
    """Return the report of a failing check, after seeing that a command makes the check pass."""
    report = project.run("check", code=2).out
    project.run(command, "--auto-approve")
    project.run("check")
    return report


@prints("not-applied")
def unapplied_edit(project):
    return fail_check_until(project.write(ETL), "apply")


@prints("drift")
def edit_in_the_console(project):
    project.write(ETL).apply()
    project.org.update(project.id_of("etl"), {"name": "edited"})
    return fail_check_until(project, "apply")


@prints("rotation-late")
def daily_job_that_stopped(project):
    project.write({"etl": MONTHLY}).apply()
    project.travel(days=32)
    return fail_check_until(project, "rotate")


@prints("old-key-in-use")
def application_with_the_old_secret(project):
    project.write({"etl": {**MONTHLY, "maxOverlap": "14d"}}).apply()
    old_credential = project.secret("etl")
    project.rotate("etl")
    project.travel(days=2)
    assert project.works(old_credential)
    report = project.run("check", code=2).out
    project.travel(hours=25)
    assert project.works(project.secret("etl"))
    project.run("check")
    return report


def test_the_page_quotes_exactly_the_fragments_that_have_a_scenario():
    provoked = {fragment for fragments in SCENARIOS.values() for fragment in fragments}
    assert quoted_fragments() == provoked | PRINTED_BY_KEYUTILS


@pytest.mark.parametrize("scenario", SCENARIOS, ids=lambda scenario: scenario.__name__)
def test_keyctl_prints_the_quoted_message_and_the_advice_works(scenario, request):
    fixture_names = inspect.signature(scenario).parameters
    printed = scenario(*map(request.getfixturevalue, fixture_names))
    for fragment in SCENARIOS[scenario]:
        assert fragment in printed


def test_a_store_that_lost_the_current_secret_is_found_and_repaired(project, vault):
    secret = in_vault(project)
    project.write({"etl": {"secret": secret}}).apply()
    vault.secrets.kv.v2.delete_metadata_and_all_versions(secret["vault"]["path"])
    project.run("check", "--check-secrets", code=2)
    project.apply("--replace", "etl")
    project.run("check", "--check-secrets")
