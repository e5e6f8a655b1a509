"""The check's GitHub issue stays current, and gets one comment for each new finding."""

import re

import pytest

from reconciler.state.local import LocalStore
from tests.support.github import LONGEST_COMMENT
from tests.support.project import KEYS_PATH, refuse

ISSUE = 500


@pytest.fixture
def check(project, run):
    def run_check(code=1, **inputs):
        return run("check", event="schedule", folder=project.folder, code=code, **inputs)

    return run_check


def edit_in_console(project, handle, **fields):
    project.org.update(project.id_of(handle), fields)


def comments(github):
    return [comment["body"] for comment in github.thread(ISSUE)]


def mentions(markdown):
    """Return whom GitHub would notify. A mention in a code span notifies nobody."""
    outside_code = re.sub(r"(?<!\\)(`+).+?(?<!`)\1(?!`)", "", markdown)
    return re.findall(r"@[\w/-]+", outside_code)


def as_the_last_release_wrote_it(issue):
    marker, _, text = issue["body"].split("\n", 2)
    issue["body"] = f"{marker}\n<!-- 0123456789abcdef -->\n{text}"


def test_each_new_finding_gets_one_comment(project, github, check):
    project.write({"a": {}, "b": {}, "c": {}}).apply()
    edit_in_console(project, "a", name="first")
    check()
    assert comments(github) == []
    edit_in_console(project, "b", name="second")
    edit_in_console(project, "c", name="third")
    check()
    check()
    about_b, about_c = comments(github)
    assert ("**drift** `b`" in about_b, "**drift** `c`" in about_c) == (True, True)


def test_further_drift_is_shown_and_announced_but_its_undoing_is_not(project, github, check):
    project.write({"a": {}}).apply()
    edit_in_console(project, "a", name="first", ipAccessList=[{"source": "198.51.100.0/24"}])
    check()
    edit_in_console(project, "a", ipAccessList=[{"source": "0.0.0.0/0"}])
    check()
    (comment,) = comments(github)
    assert ("0.0.0.0/0" in comment, "0.0.0.0/0" in github.issues[0]["body"]) == (True, True)
    edit_in_console(project, "a", name="a")
    check()
    assert (comments(github), '"first"' in github.issues[0]["body"]) == ([comment], False)


def test_a_finding_that_only_ages_is_kept_current_without_a_comment(project, github, check):
    project.write({"a": {"rotation": {"every": "30d"}}}).apply()
    project.travel(days=33, hours=1)
    check()
    project.travel(days=2)
    check()
    assert ("due 5 days ago" in github.issues[0]["body"], comments(github)) == (True, [])


def test_a_check_that_fails_does_not_make_known_findings_new(project, github, check):
    project.write({"a": {}}).apply()
    edit_in_console(project, "a", name="edited")
    check()
    project.fail("GET", KEYS_PATH, refuse(403), times=-1)
    check()
    check()
    project.faults.clear()
    check()
    (comment,) = comments(github)
    assert "could not be done" in comment


def test_a_deferred_finding_is_not_new_when_it_returns(project, github, check):
    project.write({"a": {}, "b": {"expireAfter": "5d"}}).apply()
    edit_in_console(project, "a", name="edited")
    check()
    with LocalStore(project.state_path).locked():
        assert "A run is under way" in check().summary
    check()
    assert comments(github) == []


def test_many_new_findings_share_one_comment(project, github, check):
    project.write({"a": {}}).apply()
    check(unmanaged="fail")
    for number in range(30):
        project.stranger(f"new-{number}")
    check(unmanaged="fail")
    (comment,) = comments(github)
    assert comment.count("**unmanaged**") == 30


def test_a_warning_gets_no_comment(project, github, check):
    project.write({"a": {}}).apply()
    edit_in_console(project, "a", name="edited")
    check()
    project.stranger("by hand")
    check()
    assert ("by hand" in github.issues[0]["body"], comments(github)) == (True, [])


def test_an_issue_of_the_last_release_gets_comments_only_for_what_it_lacks(project, github, check):
    project.write({"a": {}, "b": {}}).apply()
    edit_in_console(project, "a", name="first")
    check(unmanaged="fail")
    as_the_last_release_wrote_it(github.issues[0])
    edit_in_console(project, "b", name="second")
    check(unmanaged="fail")
    check(unmanaged="fail")
    (comment,) = comments(github)
    assert ("**drift** `b`" in comment, len(github.issues)) == (True, 1)


def test_only_an_owner_that_is_exactly_a_user_or_a_team_is_mentioned(project, github, check):
    others = ["ann", "ann@example.test", "@ann and @bob", "@acme/data/x", "@ann\n@bob", "@-ann"]
    owners = ["@ann-lee", "@acme/data_eng", *others]
    keys = {f"k{number}": {"owner": owner} for number, owner in enumerate(owners)}
    project.write({}).apply()
    check(unmanaged="fail")
    project.write(keys)
    summary = check().summary
    assert mentions(github.issues[0]["body"]) == ["@ann-lee", "@acme/data_eng"]
    assert mentions("\n".join(comments(github))) == ["@ann-lee", "@acme/data_eng"]
    assert mentions(summary) == []


def test_a_keys_name_mentions_nobody_and_forges_no_marker(project, github, check):
    name = '` @eve "\n<!-- keyctl findings:  -->'
    project.write({"a": {}}).apply()
    check(unmanaged="fail")
    project.stranger(name)
    edit_in_console(project, "a", name=name)
    check(unmanaged="fail")
    check(unmanaged="fail")
    posts = "\n".join([github.issues[0]["body"], *comments(github)])
    assert (mentions(posts), len(comments(github))) == ([], 2)
    assert posts.count("\n<!-- keyctl findings") == 1


def test_the_issue_fits_however_many_findings_there_are(project, github, check):
    project.write({}).apply()
    project.write({f"key-{number}-{'x' * 30}": {} for number in range(600)})
    check()
    check()
    assert (len(github.issues[0]["body"]) <= LONGEST_COMMENT, comments(github)) == (True, [])


def test_a_lockout_is_announced_although_the_old_keys_use_was_known(project, github, check):
    project.write({"a": {"rotation": {"every": "30d", "overlap": "4d"}}}).apply()
    old = project.secret("a")
    project.travel(days=30)
    project.rotate()
    project.travel(days=3)
    assert project.works(old)
    check()

    project.travel(days=2)
    check()
    check()

    (comment,) = comments(github)
    assert "locked out" in comment
