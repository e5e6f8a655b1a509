"""`keyctl check` passes only if the organization matches the manifest."""

import json
import threading

import pytest

from reconciler.system.schema_files import validator
from tests.support.project import KEYS_PATH, refuse

OWNED = {"owner": "@acme/data", "rotation": {"every": "30d"}}


def findings(project, *arguments):
    ran = project.run("check", "--format=json", *arguments, code=None)
    validator("check").validate(report := json.loads(ran.out))
    failing = [(each["handle"], each["code"]) for each in report["findings"] if each["failing"]]
    assert ran.code == (2 if failing else 0)
    return failing


def test_it_reads_one_listing_and_a_due_rotation_is_no_alarm(project):
    project.write({"a": OWNED, "b": {}}).apply()
    project.travel(days=30, hours=12)
    mark, state = len(project.requests), project.state_bytes()
    assert "The manifest is in force" in project.run("check").out
    assert [r.path for r in project.requests[mark:]].count(KEYS_PATH) == 1
    assert (project.writes(mark), project.state_bytes()) == ([], state)
    project.travel(days=1)
    assert findings(project) == [("a", "rotation-late")]


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"a": {**OWNED, "state": "disabled"}},
        {"a": {**OWNED, "roles": ["Billing"]}},
        {"a": {**OWNED, "roles": ["Mistyped"]}},
        {"a": {**OWNED, "rotation": {"every": "30d", "trigger": "leak"}}},
        {"a": {**OWNED, "rotation": {"every": "7d"}}},
        {"a": OWNED, "new": {}},
        {"b": {**OWNED, "movedFrom": "a"}},
    ],
)
def test_an_edit_that_is_not_applied_is_red_and_the_released_commands_stay_green(project, keys):
    project.write({"a": OWNED}).apply()
    project.write(keys)
    assert [code for _, code in findings(project)] == ["not-applied"]
    project.run("status"), project.run("drift")
    if project.apply(code=None).code == 0:
        assert findings(project) == []


def test_a_finding_names_the_key_its_owner_and_a_remedy_that_works(project):
    project.write({"a": OWNED}).apply()
    project.org.update(project.id_of("a"), {"name": "edited"})
    said = project.run("check", code=2).out
    assert 'a (owner: "@acme/data"): drift: it was changed outside keyctl (name)' in said
    project.run(*said.split("`")[1].split()[1:], "--auto-approve")
    assert findings(project) == []


def test_an_owner_is_no_change(project):
    project.write({"a": {}}).apply()
    project.write({"a": {"owner": "someone"}}).assert_converged()


def test_an_unmanaged_key_fails_on_request_and_only_inside_the_scope(project):
    project.write({"team-a": {}}, scope=["team-*"]).apply()
    project.stranger("theirs")
    assert findings(project, "--unmanaged=fail") == []
    project.stranger("team-b")
    assert findings(project) == []
    assert findings(project, "--unmanaged=fail") == [(None, "unmanaged")]


def test_a_missing_or_older_state(project):
    project.write({"a": OWNED}).apply()
    older = project.state_bytes()
    project.travel(days=30)
    project.rotate()
    project.state_path.write_bytes(older)
    assert ("a", "state-outdated") in findings(project)
    project.state_path.unlink()
    assert findings(project) == [(None, "state-missing")]


def test_an_unfinished_replace_is_red(project):
    project.write({"a": OWNED}).apply()
    project.fail("DELETE", "", refuse(403), -1)
    project.apply("--replace", "a", code=1)
    assert ("a", "revocation-pending") in findings(project)


@pytest.mark.parametrize("backend", [{}, {"backend": "git:keys"}])
def test_a_run_that_is_under_way_is_no_alarm(project, remote, backend):
    project.write({"a": {}}, **backend).apply()
    project.write({"a": {}, "b": {}}, **backend)
    has_begun, may_go_on = threading.Event(), threading.Event()

    def pause(request, serve):
        has_begun.set()
        may_go_on.wait(60)
        return serve(request)

    project.fail("POST", "/keys", pause)
    process = project.start("apply", "--auto-approve")
    assert has_begun.wait(60)
    try:
        assert "A run is under way" in project.run("check").out
    finally:
        may_go_on.set()
    project.finish(process)
    assert "in force" in project.run("check").out
