"""Where the state is shared, keyctl notices that the team's branch has a newer manifest."""

import re
import shlex
import socket
import time
from contextlib import chdir

import pytest

from reconciler import api
from reconciler.operations.outdated_manifest import advice_to_pull_first
from reconciler.system import remote as remote_module
from tests.support.command_line import run_on_terminal
from tests.support.project import refuse
from tests.support.remote import SOURCE, git

BEHIND = "keys.yaml is behind origin/main"


def commit_and_push(folder, branch="main"):
    git(folder, "add", ".")
    git(folder, "commit", "-m", "Edit")
    git(folder, "push", "origin", f"HEAD:refs/heads/{branch}")


def edit_manifest(folder, old, new):
    manifest = folder / "keys.yaml"
    manifest.write_text(manifest.read_text().replace(old, new))


def start_team(project, backend):
    keys = {"a": {"roles": ["Admin"]}, "b": {"name": "bee", "rotation": {"every": "30d"}}}
    project.write(keys, backend=backend).apply()
    commit_and_push(project.folder)


def colleague_removes_admin(project, remote, branch="main"):
    folder = remote.checkout(branch)
    edit_manifest(folder, "Admin", "Billing")
    commit_and_push(folder, branch)
    with chdir(folder):
        project.apply()


@pytest.fixture
def team(project, remote):
    start_team(project, "git:keys")


@pytest.fixture
def stale(project, remote, team):
    """The project's folder is a laptop that has not pulled a colleague's merge."""
    colleague_removes_admin(project, remote)


def test_each_command_warns_first_and_leaves_the_clone_alone(project, stale):
    def clone():
        refs = git(project.folder, "for-each-ref", "refs/heads", "refs/remotes/origin/main")
        return refs, git(project.folder, "status", "--porcelain")

    before = clone()
    for command in ("plan", "check", "status", "drift"):
        assert project.run(command, code=None).err.startswith(f"warning: {BEHIND}")
    assert BEHIND in project.run("plan", "--target", "typo", code=1).err
    assert BEHIND in project.json("plan")["diagnostics"][0]["message"]
    assert clone() == before


def test_auto_approve_is_refused_until_the_recommended_pull(project, stale):
    assert BEHIND in project.refused("--replace", "a", "--target", "a")
    assert BEHIND in project.run("destroy", "--auto-approve", code=1).err
    edit_manifest(project.folder, "30d", "40d")

    command = re.search(r"`git (pull .*?)`", project.refused())[1]
    git(project.folder, *shlex.split(command))

    assert "behind" not in project.apply().err
    assert project.actions() == []


@pytest.mark.parametrize("review", ["saved plan", "digest"])
def test_a_reviewed_plan_is_applied_with_a_warning(project, stale, review):
    digest = project.json("plan", "--out", "plan.json")["digest"]
    arguments = {"saved plan": ["plan.json"], "digest": ["--expect", digest]}[review]
    ran = project.apply(*arguments)
    assert BEHIND in ran.err
    assert "1 updated" in ran.out


def test_a_person_at_the_prompt_is_told_and_may_go_on(project, stale):
    status, screen = run_on_terminal(project, "apply", typed=[(b"Apply this plan?", b"yes\n")])
    assert status == 0
    assert screen.rindex(BEHIND) < screen.index("Apply this plan?")


def test_the_python_api_needs_a_plan_to_apply_it(stale):
    with api.load() as workspace:
        with pytest.raises(api.KeyctlError, match=BEHIND):
            api.apply(workspace)
        plan = api.plan(workspace)
        assert BEHIND in plan.diagnostics[-1].message
        assert BEHIND in advice_to_pull_first(workspace.environment)
        assert api.apply(workspace, plan).ok


def test_rotate_goes_on_and_undoes_nothing(project, stale):
    key_before, old_id = project.key("a"), project.id_of("b")
    project.travel(days=31)
    assert BEHIND in project.rotate().err
    assert project.id_of("b") != old_id
    assert project.key("a") == key_before


def test_an_interrupted_revocation_is_still_finished(project, remote, stale):
    leaked_id, key_before = project.id_of("b"), project.key("a")
    project.fail("DELETE", leaked_id, refuse(403), times=-1)
    with chdir(remote.checkout()):
        project.apply("--replace", "b", code=1)
    project.faults.clear()

    assert f"a: held: {BEHIND}" in project.apply(code=1).err
    assert leaked_id not in project.org.keys
    assert project.key("a") == key_before


def test_a_feature_branch_is_outdated_only_once_a_colleague_has_merged(project, remote, team):
    git(project.folder, "switch", "-c", "feature")
    edit_manifest(project.folder, "bee", "wasp")
    assert "warning" not in project.run("plan").err
    commit_and_push(project.folder, "feature")

    other = remote.checkout()
    (other / "README").write_text("An edit of another file.")
    commit_and_push(other)
    assert "warning" not in project.run("plan").err

    colleague_removes_admin(project, remote)
    assert BEHIND in project.refused()
    with chdir(remote.checkout("feature")):  # A shallow clone.
        assert BEHIND in project.refused()


def test_a_branch_that_was_squashed_into_main_is_current(project, remote, team):
    edit_manifest(project.folder, "bee", "wasp")
    remote.propose("feature"), remote.merge("feature")
    git(project.folder, "switch", "feature")
    edit_manifest(project.folder, "wasp", "hornet")
    commit_and_push(project.folder, "feature")
    assert "behind" not in project.apply().err


@pytest.mark.parametrize("declared_by", ["pipeline", "git config"])
def test_the_teams_branch_need_not_be_the_default_one(project, remote, team, declared_by):
    if declared_by == "pipeline":
        project.run("init", "--ci", "gitlab", "--branch", "live", "--source", SOURCE)
        commit_and_push(project.folder)
    else:
        git(project.folder, "config", "keyctl.branch", "live")
    git(project.folder, "push", "origin", "HEAD:refs/heads/live")

    ahead = remote.checkout()
    edit_manifest(ahead, "bee", "wasp")
    commit_and_push(ahead)
    assert "behind" not in project.run("plan").err

    live = remote.checkout("live")
    edit_manifest(live, "Admin", "Billing")
    commit_and_push(live, "live")
    assert "behind origin/live" in project.run("plan").err


def test_a_hand_written_job_is_compared_with_its_own_branch(project, remote, team, monkeypatch):
    edit_manifest(project.folder, "bee", "wasp")
    git(project.folder, "commit", "-am", "Edit")
    git(project.folder, "push", "origin", "HEAD:refs/heads/live")
    ahead = remote.checkout()
    edit_manifest(ahead, "bee", "hornet")
    commit_and_push(ahead)

    job = remote.checkout("live")
    git(job, "switch", "--detach")
    monkeypatch.setenv("CI", "true")
    with chdir(job):
        assert "origin" not in project.apply().err
        colleague_removes_admin(project, remote, "live")
        monkeypatch.setenv("CI_COMMIT_BRANCH", "live")
        assert "behind origin/live" in project.refused()


def test_with_s3_a_silent_or_missing_remote_stops_nothing(project, remote, aws, monkeypatch):
    start_team(project, f"s3://{aws.bucket()}/keys.json")
    colleague_removes_admin(project, remote)
    assert BEHIND in project.refused()

    monkeypatch.setattr(remote_module, "PATIENCE", 0.3)
    with socket.create_server(("127.0.0.1", 0)) as silent_server:
        url = f"http://127.0.0.1:{silent_server.getsockname()[1]}/origin.git"
        git(project.folder, "remote", "set-url", "origin", url)
        started_at = time.monotonic()
        assert "cannot tell whether origin has a newer keys.yaml" in project.apply().err
        assert time.monotonic() - started_at < 20

    git(project.folder, "remote", "remove", "origin")
    assert "origin" not in project.run("plan").err
    monkeypatch.setenv("PATH", "")
    assert "origin" not in project.run("plan").err
