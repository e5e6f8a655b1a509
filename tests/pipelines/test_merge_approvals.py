"""After a merge, the pipeline applies the reviewed changes key by key and holds the others."""

import re
import shutil

import pytest

from tests.support.github import FORBIDDEN
from tests.support.project import refuse
from tests.support.pull_requests import merge_pull_request
from tests.support.remote import git
from tests.support.services import ROOT


class Team:
    def __init__(self, project, remote, github, places, run):
        self.project, self.remote, self.github, self.run = project, remote, github, run
        self.keys = {h: {"secret": places.block("vault", h), "owner": "ops"} for h in "abc"}
        self.keys["a"]["rotation"] = {"every": "30d"}
        # A job's remedies name the workflows that the repository has.
        shutil.copytree(ROOT / "examples/workflows", project.folder / ".github/workflows")

    def write(self, **edits):
        for handle, edit in edits.items():
            was = self.keys.pop(handle, {})
            self.keys |= {} if edit is None else {handle: was | edit}
        self.project.write(dict(sorted(self.keys.items())), backend="git:keys")

    def merge(self, code=0, **edits):
        self.write(**edits)
        job = self.run(no_rotate="true", strict="true", code=code)
        merge_pull_request(self.remote, self.github, f"pull-{self.remote.pull_request}")
        return job

    def push(self, **edits):
        self.write(**edits)
        self.remote.propose(name := f"push-{len(self.project.requests)}-{self.remote.pull_request}")
        self.remote.merge(name)


@pytest.fixture
def team(project, remote, github, places, run):
    team = Team(project, remote, github, places, run)
    team.merge()
    run("apply")
    return team


def digests(job):
    return " ".join({*re.findall(r"\b[0-9a-f]{32}\b", job.log)})


def test_one_run_applies_several_merges_and_the_other_finds_nothing(project, remote, team, run):
    team.merge(c=None)
    first = remote.checkout()
    team.merge(b={"roles": ["Billing"]})
    run("apply", folder=first)
    assert (project.names(), project.actions()) == (["a", "b"], [])
    assert "No changes" in run("apply").summary
    run("check", event="schedule")


def test_two_pull_requests_that_were_planned_apart_both_count(project, github, team, run):
    before = dict(team.keys)
    team.write(b={"state": "disabled"})
    run(no_rotate="true", pull=20)
    team.keys = before
    team.merge(c=None)
    team.push(b={"state": "disabled"})
    github.merges[git(project.folder, "rev-parse", "HEAD")] = 20
    run("apply")
    assert (project.names(), project.key("b")["state"]) == (["a", "b"], "disabled")


def test_what_nobody_reviewed_is_held_with_its_digest(project, team, run):
    team.merge(c=None)
    team.push(b={"roles": ["Admin"]})
    job = run("apply", code=1)
    assert (project.actions(), "b: held: no merged" in job.log) == ([("b", "update")], True)
    assert '"Admin"' in job.summary
    run("apply", event="workflow_dispatch", digest=digests(job))
    assert project.actions() == []


def test_a_rotation_between_review_and_merge_spoils_nothing(project, team, run):
    team.write(a={"roles": ["Billing"]})
    run(no_rotate="true")
    project.travel(days=30)
    assert "1 replaced" in run("rotate").summary
    merge_pull_request(team.remote, team.github, "late")
    run("apply")
    assert project.actions() == []


def test_an_approval_is_used_once(project, team, run):
    team.merge(b={"roles": ["Admin"]})
    run("apply")
    team.merge(b={"roles": ["Member"]})
    run("apply")
    team.push(b={"roles": ["Admin"]})
    run("apply", code=1)
    assert project.actions() == [("b", "update")]


def test_an_approval_does_not_undo_later_drift(project, team, run):
    team.merge(b={"roles": ["Admin"]})
    run("apply")
    project.org.update(project.id_of("b"), project.role_field("Member"))
    run("apply", code=1)
    assert project.actions() == [("b", "update")]


def test_an_approval_outlasts_a_run_that_failed(project, team, run):
    team.merge(b={"roles": ["Billing"]})
    project.fail("PATCH", "", refuse(403))
    run("apply", code=1)
    run("apply", event="workflow_dispatch")
    assert project.actions() == []


def test_a_key_that_meets_a_guard_holds_up_no_other(project, team, run):
    gone = project.stranger("gone")
    team.merge(gone={"importId": gone["id"]})
    run("apply")
    project.org.delete(gone["id"])
    team.merge(code=1, c=None)
    assert "gone:" in run("apply", code=1).log
    assert project.names() == ["a", "b"]


def test_a_whole_plans_digest_stays_all_or_nothing(project, team, run):
    digest = team.merge(c=None).outputs["digest"]
    team.push(b=None)
    run("apply", event="workflow_dispatch", digest=digest, code=1)
    assert project.names() == ["a", "b", "c"]


def test_a_plan_fails_where_the_merge_would_unless_the_workflow_is_an_older_one(team, run):
    team.write(new={})
    assert "::warning" in run(no_rotate="true").log
    assert "::error" in run(no_rotate="true", strict="true", code=1).log


def test_a_plan_warns_before_the_key_that_plans_is_deleted(project, places, team, run):
    team.merge(c={"roles": [project.reader]})
    run("apply")
    project.run_as(places.read("vault", "c"))
    team.write(c=None)
    assert (
        "stops the key that the pipeline's plan and check jobs"
        in run(no_rotate="true", strict="true").log
    )


def test_one_issue_is_open_while_the_check_is_red(project, github, team, run):
    def check(code):
        return run("check", event="schedule", unmanaged="fail", code=code)

    project.org.keys[project.admin_id]["name"] = "admin"
    team.merge(
        admin={"importId": project.admin_id, "roles": ["Admin"], "ipAccessList": ["0.0.0.0/0"]}
    )
    run("apply")
    check(0)
    team.merge(c=None)
    assert "c: not-applied: its delete is not applied" in check(1).log
    project.travel(hours=4)
    check(1)
    assert [(each["state"], each["writes"]) for each in github.issues] == [("open", 1)]
    project.org.update(project.id_of("b"), {"name": "edited"})
    assert 'b (owner: "ops"): drift' in check(1).log
    assert "drift" in github.issues[0]["body"]
    project.apply()
    check(0)
    assert [(each["state"], each["writes"]) for each in github.issues] == [("closed", 3)]
    project.stranger("by hand")
    github.refusing_comments = FORBIDDEN
    assert "issues: write" in check(1).log


def test_a_leak_from_its_key_id(project, places, team, run):
    leaked = places.read("vault", "b")
    job = run("revoke", event="workflow_dispatch", revoke=leaked["keyId"])
    assert (project.works(leaked), "`replace` set to `b`" in job.summary) == (False, True)
    assert "cut-off" in run("check", event="schedule", code=1).log
    run("apply", event="workflow_dispatch", replace=leaked["keyId"])
    assert project.works(places.read("vault", "b"))
    run("check", event="schedule")


def roles(project, handle):
    return [role["roleName"] for role in project.key(handle)["assignedRoles"]]


@pytest.mark.parametrize("by", ["whole digest", "command line"])
def test_an_approval_is_spent_however_its_change_was_applied(project, team, run, by):
    digest = team.merge(b={"roles": ["Admin"]}).outputs["digest"]
    if by == "whole digest":  # The merge's own run was cancelled.
        run("apply", event="workflow_dispatch", digest=digest)
    else:
        project.apply()
    assert project.actions() == []
    project.org.update(project.id_of("b"), project.role_field("Member"))
    run("apply", event="workflow_dispatch", code=None)
    assert roles(project, "b") == ["Member"]


@pytest.mark.parametrize("edit", ["move", "disable"])
def test_an_approval_outlasts_a_run_that_did_half_of_it(project, team, run, edit):
    trigger = {"rotation": {"trigger": "1"}}
    if edit == "move":
        team.merge(d=team.keys["b"] | {"movedFrom": "b"} | trigger, b=None)
    else:
        team.merge(b={"state": "disabled"} | trigger)
    project.fail("POST", "/keys", refuse(403))
    run("apply", code=1)
    run("apply", event="workflow_dispatch")
    assert project.actions() == []


def test_a_reviewed_disable_goes_ahead_when_its_new_key_meets_the_quota(project, team, run):
    team.merge(b={"state": "disabled", "rotation": {"trigger": "1"}})
    project.org.data["quota"] = len(project.org.keys)
    job = run("apply", code=1)
    assert project.key("b")["state"] == "disabled", job.log


def test_a_reviewed_revocation_gets_room_from_a_handle_whose_edit_is_held(project, team, run):
    project.travel(days=31)
    run("rotate", event="schedule")
    project.travel(days=2)
    revoked_id = project.id_of("b")
    project.org.update(revoked_id, {"state": "disabled"})
    team.merge(b={"rotation": {"trigger": "leak"}})
    team.push(a={"roles": ["Billing"]})
    project.org.data["quota"] = len(project.org.keys)

    job = run("apply", code=1)

    assert project.id_of("b") != revoked_id, job.log


def test_two_quick_merges_of_one_key_both_count(project, team, run):
    team.merge(b={"roles": ["Billing"]})
    team.write(b={"ipAccessList": ["198.51.100.0/24"]})
    run(no_rotate="true", strict="true")
    run("apply")
    merge_pull_request(team.remote, team.github, "second")
    run("apply")
    assert project.actions() == []


def test_a_reviewed_delete_goes_ahead_after_a_revoke(project, team, run):
    team.merge(c=None)
    run("revoke", event="workflow_dispatch", revoke="c")
    run("apply")
    assert project.names() == ["a", "b"]


def test_a_revoked_old_key_whose_successor_is_unmerged_needs_the_merge(
    project, remote, places, team, run
):
    team.merge(s={"secret": places.block("age", "s"), "rotation": {"every": "10d"}})
    run("apply")
    old = project.id_of("s")
    remote.protect()
    project.travel(days=10)
    run("rotate")
    job = run("revoke", event="workflow_dispatch", revoke=old)
    assert "merge" in job.log.partition("Next:")[2].lower(), job.log


def test_the_checks_remedy_for_drift_works_in_the_pipeline(project, team, run):
    project.org.update(project.id_of("b"), {"name": "edited"})
    run("apply", event="workflow_dispatch", digest=digests(run("check", event="schedule", code=1)))
    assert project.key("b")["name"] == "b"


def test_a_replace_leaves_a_reviewed_edit_to_the_next_apply(project, team, run):
    team.merge(b={"roles": ["Admin"]})
    project.fail("PATCH", "", refuse(403))
    run("apply", code=1)
    run("apply", event="workflow_dispatch", replace="b")
    assert roles(project, "b") == ["Member"]
    run("apply", event="workflow_dispatch")
    assert roles(project, "b") == ["Admin"]


def test_a_review_of_one_field_approves_no_other(project, team, run):
    team.merge(b={"roles": ["Billing"]})
    team.push(b={"ipAccessList": ["0.0.0.0/0"]})
    run("apply", code=1)
    assert roles(project, "b") == ["Member"]


def test_an_unfinished_replace_that_an_unreviewed_edit_holds_is_finished_by_rotate(
    project, places, team, run
):
    leaked = places.read("vault", "b")
    project.fail("POST", "/keys", refuse(403))
    run("apply", event="workflow_dispatch", replace="b", code=1)
    team.push(b={"roles": ["Billing"]})
    run("apply", code=1)
    run("rotate")
    assert (project.works(leaked), roles(project, "b")) == (False, ["Member"])
