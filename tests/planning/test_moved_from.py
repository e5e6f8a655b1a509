"""Giving a managed key another handle with `movedFrom`."""

import pytest

from tests.support.destinations import Destinations
from tests.support.scenario import OWNED, hashes


@pytest.mark.parametrize("kind", ["folder", "age"])
def test_a_move_keeps_the_key_its_secret_and_its_old_key(project, kind):
    places = Destinations(project)
    block = {"name": "App", "secret": places.block(kind, ""), "preventDestroy": True}
    for trigger in "12":
        project.write({"old": {**block, "rotation": {"trigger": trigger}}}).apply()
    secret, mark = places.read(kind, "old"), len(project.requests)
    project.write({"new": {**block, "rotation": {"trigger": "2"}, "movedFrom": "old"}})
    assert project.actions() == [("new", "move")]
    project.apply()
    assert (project.writes(mark), places.read(kind, "new")) == ([], secret)
    assert [old["handle"] for old in project.state()["oldKeys"].values()] == ["new"]
    project.assert_converged()


def test_a_move_and_a_replacement_in_one_apply(project):
    project.write({"old": {}}).apply()
    project.write({"new": {"movedFrom": "old"}})
    assert project.actions("--replace", "new") == [("new", "move"), ("new", "replace")]
    project.apply("--replace", "new")
    assert (project.names(), project.works(project.secret("new"))) == (["new"], True)


def test_a_move_onto_another_key_is_refused(project):
    project.write({"a": {}, "b": {}}).apply()
    assert (
        "already has a key under each of the two handles"
        in project.write({"b": {"movedFrom": "a"}}).refused()
    )


def test_a_move_from_an_unknown_handle_warns_until_the_key_exists(project):
    project.write({"grafana": {}}).apply()
    said = project.write({"dash": {"movedFrom": "grafna"}}).apply().err
    assert (
        "`movedFrom` names grafna, but the state has no key with that handle, so nothing is moved. "
        'Did you mean "grafana"?'
    ) in said
    assert project.run("plan").err == ""


@pytest.mark.parametrize("kind", ["folder", "age"])
def test_a_move_overwrites_no_other_states_secret(project, kind):
    block = {"secret": Destinations(project).block(kind, "")}
    project.write({"b": {**block, "name": "theirs"}}).apply("--state", "other.json")
    project.write({"a": block}).apply()
    assert "would be overwritten" in project.write({"b": {**block, "movedFrom": "a"}}).refused()


def test_a_move_leaves_another_states_file_where_it_is(project):
    project.write({"a": {"name": "theirs"}}).apply("--state", "other.json")
    project.write({"a": {"hashData": hashes(OWNED)}}).apply()
    project.write({"b": {"hashData": hashes(OWNED), "movedFrom": "a"}}).apply()
    assert project.secret("a")["name"] == "theirs"
