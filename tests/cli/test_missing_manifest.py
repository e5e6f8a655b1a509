"""Where there is no manifest, each command that needs one points to `keyctl init`."""

import pytest


@pytest.mark.parametrize(
    ("command", "code"),
    [
        ("plan", 1),
        ("apply", 1),
        ("rotate", 1),
        ("destroy", 1),
        ("check", 1),
        ("status", 1),
        ("drift", 1),
        ("validate", 1),
        ("revoke app", 1),
        ("state list", 0),
        ("state show", 0),
        ("state pull", 1),
        ("state rm app", 1),
        ("state unlock", 0),
    ],
)
def test_each_command_points_to_init(project, command, code):
    assert "`keyctl init`" in project.run(*command.split(), code=code).err


def test_the_advice_names_the_file_that_was_asked_for(project):
    said = project.run("plan", "-f", "eu prod.yaml", code=1).err
    assert "`keyctl init -f 'eu prod.yaml'`" in said


def test_a_manifest_that_cannot_be_read_is_not_called_missing(project):
    (project.folder / "keys.yaml").mkdir()
    assert "init" not in project.run("validate", "-f", "keys.yaml", code=1).err


def test_a_state_that_has_lost_its_manifest_is_listed_without_that_advice(project):
    project.write({"app": {}}).apply()
    (project.folder / "keys.yaml").unlink()
    assert "init" not in project.run("state", "list").err
