"""A merge accepts a review by an earlier release, which gave one digest to the whole plan."""

import re

import pytest

from tests.support.pull_requests import merge_pull_request


@pytest.fixture
def merged_edit(project, remote, github, run):
    """A merged pull request that renames a key. Its comment has no digests of single steps."""
    project.write({"app": {}}).apply()
    project.write({"app": {"name": "renamed"}})
    run(no_rotate="true")
    (comment,) = github.comments
    comment["body"], removed = re.subn("<!-- keyctl keys: .* -->", "", comment["body"])
    assert removed == 1
    merge_pull_request(remote, github)


def test_the_reviewed_plan_is_applied(project, run, merged_edit):
    run("apply")
    assert project.names() == ["renamed"]


def test_a_plan_that_has_changed_since_the_review_is_held(project, run, merged_edit):
    project.org.update(project.id_of("app"), {"name": "drifted"})
    assert "no merged pull request has reviewed this change" in run("apply", code=1).log
    assert project.names() == ["drifted"]
