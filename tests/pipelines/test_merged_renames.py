"""A merge that renames a handle without `movedFrom` never applies only half of the rename."""

import re

import pytest

from tests.support.pull_requests import merge_pull_request
from tests.support.scenario import OWNED, OWNED_NEXT, hashes


@pytest.fixture
def merge(project, remote, github, run):
    """Plans these keys in a pull request, and merges it whether or not the plan is red."""

    def merge_keys(keys, **top):
        project.write(keys, backend="git:keys", **top)
        run(no_rotate="true", strict="true", code=None)
        merge_pull_request(remote, github, f"pull-{remote.pull_request}")

    return merge_keys


def handles(project):
    return sorted(project.state()["keys"])


@pytest.mark.parametrize("forget", [[], ["old"]])
def test_a_renamed_import_keeps_its_key_while_other_keys_go_ahead(project, merge, run, forget):
    credential = project.stranger("made by hand")
    block = {"importId": credential["id"]}
    merge({"old": block, "unrelated": {"hashData": hashes(OWNED)}})
    run("apply")

    merge({"new": block}, forget=forget)
    job = run("apply", code=1)

    assert "old: held" in job.log
    assert (project.works(credential), handles(project)) == (True, ["old"])

    merge({"new": {**block, "movedFrom": "old"}})
    run("apply")
    assert project.id_of("new") == credential["id"]


def test_the_delete_waits_for_a_create_that_cannot_be_planned(project, merge, run):
    block = {"hashData": hashes(OWNED)}
    merge({"old": block})
    run("apply")

    merge({"new": {**block, "roles": ["Typo"]}})
    job = run("apply", code=1)

    assert "old: held: its changes wait for those of new" in job.log
    assert project.works(OWNED)


def test_the_delete_waits_for_a_create_that_fails_the_last_checks(project, places, merge, run):
    merge({"old": {"name": "App", "hashData": hashes(OWNED)}})
    run("apply")

    merge({"new": {"name": "App", "secret": places.block("broken", "new")}})
    run("apply", code=1)

    assert project.works(OWNED)


def test_the_create_waits_for_a_delete_that_is_refused(project, merge, run):
    merge({"old": {"name": "App", "hashData": hashes(OWNED), "preventDestroy": True}})
    run("apply")

    merge({"new": {"name": "App", "hashData": hashes(OWNED_NEXT)}})
    run("apply", code=1)

    assert handles(project) == ["old"]


def test_an_approved_delete_waits_for_the_approval_of_its_create(project, remote, merge, run):
    block = {"hashData": hashes(OWNED)}
    merge({"old": block})
    run("apply")
    merge({"new": block})
    project.write({"new": {**block, "roles": ["Admin"]}}, backend="git:keys")
    remote.propose("direct-push")
    remote.merge("direct-push")

    job = run("apply", code=1)
    assert (project.works(OWNED), handles(project)) == (True, ["old"])

    digest = re.search(r"new: held: .*Its digest is (\w+)", job.log)[1]
    run("apply", event="workflow_dispatch", digest=digest)
    assert (project.works(OWNED), handles(project)) == (True, ["new"])


def test_two_handles_that_swap_their_keys_wait_for_each_other(project, merge, run):
    first = {"importId": project.stranger("first")["id"], "name": "first"}
    second = {"importId": project.stranger("second")["id"], "name": "second"}
    merge({"a": first, "b": second})
    run("apply")

    merge({"a": second, "b": {**first, "roles": ["Typo"]}})
    run("apply", code=1)

    assert project.names() == ["first", "second"]
