"""A handle is moved, forgotten or disabled while one of its creates is unfinished."""

import pytest

from tests.support.project import drop_reply, refuse
from tests.support.scenario import OWNED, OWNED_NEXT, hashes


def interrupt_a_create(project):
    """Run an apply that makes a key, and learns neither its ID nor whether it exists."""

    def lose_the_reply_and_the_list(request, serve):
        project.fail("GET", "/keys", refuse(403), times=-1)
        return drop_reply(request, serve)

    project.fail("POST", "/keys", lose_the_reply_and_the_list)
    project.apply(code=1)
    project.faults.clear()
    assert list(project.state()["pending"]) == ["app"]


@pytest.fixture
def first_create(project):
    interrupt_a_create(project.write({"app": {}}))


def test_a_move_takes_the_unfinished_create_along(project):
    project.write({"app": {}}).apply()
    interrupt_a_create(project.write({"app": {"rotation": {"trigger": "1", "overlap": "0s"}}}))
    moved = {"movedFrom": "app", "name": "app", "rotation": {"trigger": "1", "overlap": "0s"}}
    project.write({"web": moved})

    assert [each["handle"] for each in project.json("plan")["recoveries"]] == ["web"]

    project.apply()
    assert project.names() == ["app"]
    assert project.works(project.secret("web"))
    project.assert_converged()


def test_forgetting_the_handle_deletes_a_key_whose_secret_nobody_has(project, first_create):
    project.write({}, forget=["app"])
    assert project.actions() == []
    project.apply()
    assert project.names() == []


def test_drift_warns_of_the_unfinished_create(project, first_create):
    ran = project.run("drift", code=None)
    assert "an apply is running, or was interrupted while it created a key for app." in ran.err


def test_disabling_reaches_the_unfinished_key_although_the_next_create_fails(project):
    interrupt_a_create(project.write({"app": {"hashData": hashes(OWNED)}}))
    assert project.works(OWNED)

    project.write({"app": {"hashData": hashes(OWNED_NEXT), "state": "disabled"}})
    project.fail("POST", "/keys", refuse(400), times=-1)
    project.apply(code=1)

    assert not project.works(OWNED)


def test_a_recovery_does_not_delete_the_key_that_keyctl_runs_with(project):
    interrupt_a_create(project.write({"app": {"hashData": hashes(OWNED), "roles": ["Admin"]}}))
    project.run_as(OWNED)
    project.write({})
    assert "app: cleaning up after an interrupted create may delete" in project.refused()
    assert project.works(OWNED)
