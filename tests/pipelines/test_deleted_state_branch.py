"""A merge does not start a new state after someone has deleted the state's branch."""

from tests.support.pull_requests import merge_pull_request
from tests.support.remote import git

BRANCH = "keyctl-state/keys"


def test_the_next_merge_and_the_rotation_fail(project, remote, github, places, run):
    def review_and_merge(*handles):
        keys = {handle: {"secret": places.block("vault", handle)} for handle in handles}
        project.write(keys, backend="git:keys")
        run(no_rotate="true")
        merge_pull_request(remote, github, f"add-{handles[-1]}")

    review_and_merge("a")
    run("apply")
    review_and_merge("a", "b")
    git(remote.bare, "branch", "-D", BRANCH)

    for job in (run("apply", code=1), run("rotate", event="schedule", code=1), run(code=1)):
        assert f"If the branch {BRANCH} was deleted" in job.log
    assert (project.state_bytes(), project.names()) == (None, ["a"])

    git(project.folder, "push", "origin", f"refs/remotes/origin/{BRANCH}:refs/heads/{BRANCH}")
    run("apply")
    assert project.names() == ["a", "b"]


def test_a_first_merge_in_which_every_key_is_held_writes_no_state(project, remote, github, run):
    project.write({"a": {"importId": project.stranger("a")["id"]}}, backend="git:keys")
    run(no_rotate="true")
    project.write({"b": {"importId": project.stranger("b")["id"]}}, backend="git:keys")
    merge_pull_request(remote, github)

    assert "b: held" in run("apply", code=1).log
    assert project.state_bytes() is None
    run("rotate", event="schedule", code=1)
