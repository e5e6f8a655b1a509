"""`check` waits for a run that holds the state's lock, but only briefly."""

import threading

import pytest
from filelock import FileLock

from reconciler.core.reporting import Reporter
from reconciler.state.local import LocalStore
from reconciler.state.s3 import S3Store


def rename_in_console(project):
    project.org.update(project.id_of("a"), {"name": "edited"})


def assert_waits_only_briefly(project):
    assert project.json("check")["deferred"] == 1
    project.travel(minutes=20)
    said = project.run("check", code=2).out
    assert "a: drift" in said
    assert "answer it or cancel it" in said


def test_a_local_lock_defers_findings_only_briefly(project):
    project.write({"a": {}}).apply()
    rename_in_console(project)
    with LocalStore(project.state_path).locked():
        assert_waits_only_briefly(project)


def test_a_lock_on_s3_defers_findings_only_briefly(project, aws):
    url = f"s3://{aws.bucket()}/keys.json"
    project.write({"a": {}}, backend=url).apply()
    project.org.update(project.secret("a")["id"], {"name": "edited"})
    with S3Store(url, Reporter()).locked():
        assert_waits_only_briefly(project)


def test_a_local_lock_that_does_not_say_when_it_was_taken_defers_nothing(project):
    project.write({"a": {}}).apply()
    rename_in_console(project)
    with FileLock(project.folder / ".keyctl/locks/keys.state.json.lock"):
        assert "a: drift" in project.run("check", code=2).out


def test_an_old_lock_is_no_finding_by_itself(project):
    project.write({"a": {}}).apply()
    with LocalStore(project.state_path).locked():
        project.travel(hours=5)
        assert "The manifest is in force." in project.run("check").out


@pytest.mark.parametrize("backend", [{}, {"backend": "git:keys"}])
def test_a_run_that_has_just_begun_a_create_is_waited_for(project, remote, backend):
    project.write({"a": {"rotation": {"every": "30d"}}}, **backend).apply()
    project.travel(days=30)
    has_begun, may_go_on = threading.Event(), threading.Event()

    def pause(request, serve):
        has_begun.set()
        may_go_on.wait(60)
        return serve(request)

    project.fail("POST", "/keys", pause)
    process = project.start("rotate", "--auto-approve")
    assert has_begun.wait(60)
    try:
        assert "A run is under way" in project.run("check").out
        project.travel(minutes=20)
        assert "recovery-pending" in project.run("check", code=2).out
    finally:
        may_go_on.set()
        project.finish(process, code=None)
