"""keyctl rotates the key that it runs with, and cannot lock itself out."""

import itertools

import pytest

from tests.support.destinations import Destinations
from tests.support.killer import KILLED
from tests.support.scenario import fresh_project

OWN = {"roles": ["Admin"], "rotation": {"every": "30d"}}


@pytest.fixture
def first(project):
    project.write({"me": OWN}).apply()
    project.run_as(credential := project.secret("me"))
    project.travel(days=30)
    assert "until a run authenticates with the new key" in project.rotate().out
    return credential


def test_the_old_key_gets_its_end_from_a_run_with_the_new_one(project, first):
    assert project.org.keys[first["id"]]["expireAt"] is None
    project.run_as(project.secret("me"))
    assert "authenticated with the new key" in project.rotate().out
    assert project.works(first)
    project.assert_converged()
    project.travel(hours=25)
    assert not project.works(first)
    project.rotate()
    assert project.names() == ["me"]


def test_a_pipeline_that_never_gets_the_new_key_keeps_working_and_is_told(project, first):
    for _ in range(3):
        project.travel(days=20)
        assert "still runs with the old key" in project.rotate().err
    assert project.works(first)
    assert project.alarms() == [("me", "old-key-in-use")]


def test_import_marks_the_key_that_keyctl_runs_with(project):
    project.stranger("other")
    out = project.run("import").out
    assert out.index("key that keyctl is running with") < out.index(project.admin_id)
    assert out.count("running with") == 1


@pytest.mark.parametrize("kind", ["folder", "age"])
def test_a_kill_at_any_step_leaves_a_way_back_in(killer, tmp_path, kind):
    for step in itertools.count(7):
        with fresh_project(tmp_path / str(step)) as project:
            places = Destinations(project)
            project.write({"me": {**OWN, "secret": places.block(kind, "me")}}).apply()
            project.run_as(places.read(kind, "me"))
            project.travel(days=30)
            ran = killer.run(project, step, "rotate", "--auto-approve")
            for _ in range(4):
                project.run_as(places.read(kind, "me"))
                project.rotate()
                project.travel(hours=25)
            assert project.names() == ["me"]
        if ran.code != KILLED:
            break
    assert step > 15
