"""keyctl says why a saved plan cannot be written, read or applied, and changes nothing."""

import json
import os

import pytest

import reconciler.api as keyctl

OTHER_ORGANIZATION = "11111111-2222-4333-8444-555555555555"


@pytest.fixture
def saved(project):
    """The path of a saved plan that creates one key."""
    project.write({"app": {"roles": ["Billing"]}}).run("plan", "--out", "plan.json")
    return project.folder / "plan.json"


def edit(path, **fields):
    path.write_text(json.dumps(json.loads(path.read_text()) | fields))


def test_a_plan_is_not_written_over_a_named_pipe(project):
    os.mkfifo(project.folder / "plans")
    ran = project.write({"app": {}}).run("plan", "--out", "plans", code=1)
    assert "plans exists and is not a plan" in ran.err
    assert (project.folder / "plans").is_fifo()


def test_a_plan_that_cannot_be_written_is_an_error(project):
    ran = project.write({"app": {}}).run("plan", "--out", "keys.yaml/plan.json", code=1)
    assert "cannot write the plan keys.yaml/plan.json" in ran.err


def test_a_missing_plan_is_refused(project):
    assert "cannot read the plan plan.json" in project.write({"app": {}}).refused("plan.json")


def test_a_plan_that_breaks_its_schema_is_refused(project, saved):
    edit(saved, digest=7)
    assert "is not a plan from `keyctl plan --out`" in project.refused("plan.json")


def test_a_plan_for_another_organization_is_refused(project, saved):
    edit(saved, organizationId=OTHER_ORGANIZATION)
    assert "the plan was made for a different organization" in project.refused("plan.json")


def test_a_plan_from_the_sandbox_is_not_applied_without_the_sandbox(project):
    project.write({"app": {}}).run("plan", "--sandbox", "--out", "plan.json")
    assert "plan.json was made with --sandbox" in project.refused("plan.json")


def test_a_plan_is_refused_where_its_manifest_is_missing(project, saved):
    (project.folder / "keys.yaml").unlink()
    assert "keys.yaml, which is not here" in project.refused("plan.json")


def test_a_plan_is_applied_although_the_manifest_has_become_unreadable(project, saved):
    (project.folder / "keys.yaml").write_bytes(b"\xff\x00\xff")
    assert "keys.yaml has changed since" in project.run("apply", "plan.json").err
    assert project.names() == ["app"]


def test_a_plan_whose_role_is_gone_names_the_role_and_is_not_called_stale(project, saved):
    project.org.roles[:] = [role for role in project.org.roles if role["name"] != "Billing"]
    errors = project.refused("plan.json")
    assert '"Billing"' in errors
    assert "stale" not in errors


@pytest.mark.parametrize("option", [("--target", "app"), ("--replace", "app"), ("--no-rotate",)])
def test_a_saved_plan_takes_no_option_that_selects_work(project, saved, option):
    assert "a plan already says what to do" in project.refused("plan.json", *option)


def test_a_plan_from_the_python_api_cannot_be_turned_into_a_destroy(project):
    project.write({"app": {}}).apply()
    workspace = keyctl.load()
    plan = keyctl.plan(workspace)
    with pytest.raises(keyctl.KeyctlError, match="a plan already says what to do"):
        keyctl.apply(workspace, plan, destroy=True)
    assert project.names() == ["app"]
