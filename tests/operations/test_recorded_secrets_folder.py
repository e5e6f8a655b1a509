"""A run without `--secrets-dir` must not strand the users of a key that was delivered with it."""

import json
import shutil

import pytest

from tests.support.output import follow

MONTHLY = {"rotation": {"every": "30d"}}


def secret_in(project, folder, handle="etl"):
    return json.loads((project.folder / folder / f"{handle}.json").read_text())


@pytest.fixture
def etl(project):
    """The credential of a key that was delivered to the folder `out`."""
    project.write({"etl": MONTHLY}).apply("--secrets-dir", "out")
    return secret_in(project, "out")


@pytest.mark.parametrize("occasion", ["named", "due", "due in apply", "trigger", "deleted"])
def test_a_new_key_waits_for_the_flag(project, etl, occasion):
    command = {"named": ["rotate", "etl"], "due": ["rotate"]}.get(occasion, ["apply"])
    if occasion.startswith("due"):
        project.travel(days=31)
    elif occasion == "trigger":
        project.write({"etl": {"rotation": {"every": "30d", "trigger": "next"}}})
    elif occasion == "deleted":
        project.org.delete(etl["id"])

    mark = len(project.requests)
    refusal = project.run(*command, "--auto-approve", code=1).text
    assert project.writes(mark) == []
    assert secret_in(project, "out") == etl

    follow(project, refusal)
    assert secret_in(project, "out")["id"] == project.id_of("etl") != etl["id"]


def test_a_plan_warns_that_the_apply_needs_the_flag(project, etl):
    assert "--secrets-dir" not in project.run("plan").text
    project.travel(days=31)
    assert "--secrets-dir out" in project.run("plan").text


def test_other_keys_still_rotate(project, etl):
    project.write({"etl": MONTHLY, "web": MONTHLY}).apply()
    web_id = project.id_of("web")
    project.travel(days=31)
    project.rotate(code=1)
    assert project.id_of("etl") == etl["id"]
    assert project.id_of("web") != web_id


@pytest.mark.parametrize("is_rename_applied", [False, True])
def test_a_renamed_key_waits_too(project, etl, is_rename_applied):
    project.write({"loader": {**MONTHLY, "movedFrom": "etl", "name": "etl"}})
    if is_rename_applied:
        project.apply()
    project.travel(days=31)
    follow(project, project.apply(code=1).text)
    assert secret_in(project, "out", "loader")["id"] == project.id_of("loader") != etl["id"]


@pytest.mark.parametrize("folder", ["out", "elsewhere", ".keyctl/secrets"])
def test_the_flag_may_name_any_folder(project, etl, folder):
    project.rotate("etl", "--secrets-dir", folder)
    assert secret_in(project, folder)["id"] == project.id_of("etl") != etl["id"]


def test_the_default_folder_needs_no_flag_after_it_was_named(project):
    project.write({"etl": {}}).apply("--secrets-dir", ".keyctl/secrets")
    project.rotate("etl")


def test_a_folder_without_the_secret_stops_nothing(project, etl):
    shutil.rmtree(project.folder / "out")
    project.rotate("etl")
    assert project.works(project.secret("etl"))
    assert not (project.folder / "out").exists()


def test_a_declared_destination_needs_no_flag(project, etl, places):
    project.write({"etl": {"secret": places.block("age", "etl")}}).apply()
    assert project.works(places.read("age", "etl"))


def test_a_revocation_goes_ahead_with_a_warning(project, etl):
    ran = project.apply("--replace", "etl")
    assert "without --secrets-dir" in ran.text
    assert not project.works(etl)
    assert project.works(project.secret("etl"))
    assert secret_in(project, "out") == etl


def test_the_sandbox_needs_no_flag(project):
    project.write({"etl": {}}).apply("--sandbox", "--secrets-dir", "out")
    assert "--secrets-dir" not in project.rotate("etl", "--sandbox").text
