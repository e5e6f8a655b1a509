"""`check` turns green as soon as a waiting secret file is merged, whatever the checkout holds."""

import pytest

from tests.support.destinations import Destinations
from tests.support.remote import git


@pytest.fixture
def waiting(project, remote, run):
    """A key that the pipeline has rotated, and whose file waits on a branch for its merge."""
    secret = Destinations(project).block("age", "a")
    key = {"rotation": {"every": "30d"}, "expireAfter": "60d", "secret": secret}
    project.write({"a": key}, backend="git:keys").apply()
    remote.propose("first")
    remote.merge("first")
    remote.protect()
    project.travel(days=30)
    run("rotate")


def merge_without_pulling(remote):
    (branch,) = remote.rescues()
    git(remote.bare, "update-ref", "refs/heads/main", branch)


def failing_codes(project, code):
    findings = project.json("check", code=code)["findings"]
    return [finding["code"] for finding in findings if finding["failing"]]


def test_a_laptop_that_has_not_pulled_sees_the_merge(project, remote, waiting):
    assert failing_codes(project, code=2) == ["file-unmerged", "expiring"]
    merge_without_pulling(remote)
    assert "Pull before you use" in project.run("check").err
    assert project.alarms() == []


def test_a_remote_without_a_default_branch_is_searched_for_main(project, remote, waiting):
    merge_without_pulling(remote)
    remote.pull()
    git(remote.bare, "symbolic-ref", "HEAD", "refs/heads/gone")
    assert failing_codes(project, code=0) == []


def test_a_file_that_was_overwritten_in_the_checkout_is_still_reported(project, remote, waiting):
    merge_without_pulling(remote)
    (project.folder / "secrets/a.json.age").write_text("something else")
    assert failing_codes(project, code=2) == ["file-differs"]


def test_a_check_job_that_is_run_again_on_its_old_commit_passes(remote, github, run, waiting):
    old_checkout = remote.checkout()
    assert "file-unmerged" in run("check", event="schedule", folder=old_checkout, code=1).log
    merge_without_pulling(remote)
    run("check", event="schedule", folder=old_checkout)
    assert [issue["state"] for issue in github.issues] == ["closed"]


def test_a_check_job_on_an_old_commit_reads_the_state_that_was_merged_since(project, remote, run):
    key = {"rotation": {"every": "30d"}, "secret": Destinations(project).block("age", "a")}
    project.write({"a": key}).apply()
    remote.propose("first")
    remote.merge("first")
    remote.protect()
    project.travel(days=32)
    run("rotate", code=1)
    old_checkout = remote.checkout()
    merge_without_pulling(remote)
    assert "in force" in run("check", event="schedule", folder=old_checkout).summary
