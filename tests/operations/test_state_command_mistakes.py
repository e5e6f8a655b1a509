"""The `keyctl state` commands explain a mistake, and leave the state as it is."""

import json

OTHER_ORGANIZATION = "11111111-2222-4333-8444-555555555555"


def test_list_says_that_there_is_no_state_yet(project):
    assert "There is no state at" in project.write({"app": {}}).run("state", "list").err


def test_show_suggests_the_handle_that_was_meant(project):
    project.write({"ingest": {}}).apply()
    errors = project.run("state", "show", "ingset", code=1).err
    assert 'the state has no handle "ingset"' in errors
    assert '"ingest"' in errors


def test_push_refuses_a_missing_file(project):
    ran = project.write({"app": {}}).run("state", "push", "copy.json", code=1)
    assert "there is no state file copy.json" in ran.err
    assert project.state_bytes() is None


def test_push_refuses_the_state_of_another_organization(project):
    project.write({"app": {}}).apply()
    before = project.state_bytes()
    other = project.state() | {"organizationId": OTHER_ORGANIZATION, "serial": 1000}
    (project.folder / "copy.json").write_text(json.dumps(other))

    ran = project.run("state", "push", "copy.json", code=1)

    assert "belongs to another organization than copy.json" in ran.err
    assert project.state_bytes() == before


def test_push_of_the_same_state_succeeds_and_changes_nothing(project):
    project.write({"app": {}}).apply()
    before = project.state_bytes()
    (project.folder / "copy.json").write_bytes(before)
    assert "now holds copy.json" in project.run("state", "push", "copy.json").out
    assert project.state_bytes() == before
