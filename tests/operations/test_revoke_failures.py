"""`keyctl revoke` says so when a leaked key may still work, or could be enabled again."""

import pytest

from reconciler.state.local import LocalStore
from tests.support.command_line import run_on_terminal
from tests.support.project import edit_reply, refuse


def revoke(project, key, code=0):
    return project.run("revoke", key, "--auto-approve", code=code)


@pytest.fixture
def leaked(project):
    project.write({"etl": {}}).apply()
    return project.secret("etl")


def test_nothing_is_disabled_if_the_user_declines(project, leaked):
    status, seen = run_on_terminal(project, "revoke", "etl", typed=[(b"'yes'", b"no\n")])
    assert status == 1
    assert "Cancelled, because the answer was not 'yes'. Nothing was changed." in seen
    assert "error" not in seen
    assert project.works(leaked)


def test_a_reply_that_shows_the_key_as_enabled_is_a_failure(project, leaked):
    project.fail("PATCH", "", edit_reply(lambda body: body["result"].update(state="enabled")))
    ran = revoke(project, "etl", code=1)
    assert (
        f"key {project.label_of(leaked['id'])} is not disabled: the API accepted the request, "
        "but left the key enabled" in ran.err
    )


def test_the_key_is_disabled_although_the_activity_log_cannot_be_read(project, leaked):
    project.fail("GET", "/activities", refuse(403), times=-1)
    assert "Keys made with the leaked key: unknown" in revoke(project, "etl").out
    assert not project.works(leaked)


def test_a_newer_key_that_the_state_does_not_know_is_reported(project, leaked):
    outdated_state = project.state_bytes()
    project.write({"etl": {"rotation": {"trigger": "1"}}}).travel(hours=1)
    project.apply()
    newer = project.secret("etl")
    project.state_path.write_bytes(outdated_state)

    ran = revoke(project, "etl", code=1)

    assert newer["id"] in ran.err
    assert "Disable the later key in the console" in ran.err
    assert (project.works(leaked), project.works(newer)) == (False, True)


def test_a_leak_that_cannot_be_put_on_record_is_reported(project):
    project.write({"etl": {"state": "disabled"}}).apply()
    state = project.state_bytes()
    with LocalStore(project.state_path).locked():
        ran = revoke(project, "etl", code=1)
    assert "the key is disabled, but an edit of the manifest could enable it again" in ran.err
    assert project.state_bytes() == state


def test_a_handle_that_is_not_applied_yet_has_no_key_to_disable(project):
    project.write({"etl": {}}).apply()
    project.write({"etl": {}, "new": {}})
    mark = len(project.requests)
    assert "no live key has that handle" in revoke(project, "new", code=1).err
    assert project.writes(mark) == []


def test_the_next_step_for_a_protected_key_is_a_trigger_and_not_a_replace(project):
    project.write({"etl": {"preventDestroy": True}}).apply()
    assert "Next: in the manifest, give etl a new `rotation.trigger`" in revoke(project, "etl").out


@pytest.mark.parametrize("is_old_key", [False, True])
def test_a_failed_revocation_says_so_before_its_next_step(project, leaked, is_old_key):
    if is_old_key:
        project.write({"etl": {"rotation": {"trigger": "1"}}}).apply()
    project.fail("PATCH", "", refuse(403))

    *_, verdict, next_step = revoke(project, leaked["keyId"], code=1).out.splitlines()

    assert verdict.startswith("The revocation failed")
    assert leaked["id"] in verdict
    assert next_step.startswith("Next: disable the leaked key in the console")


def test_an_incomplete_revocation_says_so_before_its_next_step(project):
    project.write({"etl": {"state": "disabled"}}).apply()
    with LocalStore(project.state_path).locked():
        *_, verdict, next_step = revoke(project, "etl", code=1).out.splitlines()
    assert verdict.startswith("The revocation is incomplete")
    assert next_step.startswith("Next: deal with the error above")
