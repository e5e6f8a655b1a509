"""What `keyctl revoke` tells the person on call to do next."""

import json
import shlex
from datetime import timedelta

import pytest

from reconciler.core.clock import format_time
from tests.support.remote import git


def next_step(project, key):
    return project.run("revoke", key, "--auto-approve").out.partition("Next: ")[2]


@pytest.fixture
def old_key(project):
    """The credential of a key that has just been rotated away."""
    project.write({"etl": {"rotation": {"every": "30d"}}}).apply()
    credential = project.secret("etl")
    project.travel(days=30)
    project.rotate()
    return credential


def test_the_consumers_of_an_old_key_are_said_to_be_locked_out(project, old_key):
    assert project.works(old_key)

    assert "is now locked out. Make it read the new secret" in next_step(project, old_key["keyId"])
    assert "is now locked out" in next_step(project, old_key["keyId"])


def test_an_old_key_that_nobody_used_needs_no_step(project, old_key):
    assert next_step(project, old_key["keyId"]).startswith("nothing, since")


def test_consumers_are_not_sent_to_a_new_key_that_does_not_work(project, old_key):
    assert project.works(old_key)
    project.org.update(project.id_of("etl"), {"state": "disabled"})

    step = next_step(project, old_key["keyId"])

    assert "does not work either" in step
    assert "`keyctl apply --replace etl --target etl`" in step


def test_a_laptop_that_has_not_pulled_is_told_to_pull_and_given_no_apply(project, remote):
    project.write({"etl": {"roles": [project.high]}}, backend="git:keys").apply()
    remote.propose("first")
    remote.merge("first")
    remote.pull()
    outdated_commit = git(project.folder, "rev-parse", "HEAD")
    project.write({"etl": {}}, backend="git:keys").apply()
    remote.propose("drop-admin")
    remote.merge("drop-admin")
    remote.pull()
    git(project.folder, "reset", "--hard", outdated_commit)

    step = next_step(project, "etl")

    assert not project.works(project.secret("etl"))
    assert "Pull first" in step
    assert "keyctl apply" not in step


def follow(project, advice):
    command = shlex.split(advice.split("`")[-2])
    project.run(*command[1:], "--auto-approve")


@pytest.mark.parametrize("folder", ["live", "../shared secrets"])
def test_the_new_credential_goes_to_the_folder_that_had_the_leaked_one(project, folder):
    project.write({"etl": {}}).apply("--secrets-dir", folder)

    step = next_step(project, "etl")

    assert "--secrets-dir" in project.run("check", code=2).out
    follow(project, step)
    assert project.works(json.loads((project.folder / folder / "etl.json").read_text()))


def test_a_key_that_has_returned_to_the_default_folder_needs_no_option(project):
    project.write({"etl": {}}).apply("--secrets-dir", "live")
    project.apply("--replace", "etl")
    assert "--secrets-dir" not in next_step(project, "etl")


def test_a_recorded_folder_that_lacks_the_secret_is_not_recommended(project):
    project.write({"etl": {}}).apply("--secrets-dir", "live")
    project.state_path.write_text(project.state_path.read_text().replace('"live"', '"public"'))

    step = next_step(project, "etl")

    assert "public" not in step
    assert "name that folder with --secrets-dir" in step


def test_a_key_whose_date_has_passed_is_told_to_get_a_later_one(project):
    project.write({"etl": {"expireAt": format_time(project.org.now() + timedelta(days=2))}}).apply()
    leaked = project.secret("etl")
    project.travel(days=3)

    step = next_step(project, "etl")

    assert "a later `expireAt`, and also a new `rotation.trigger`" in step
    later = format_time(project.org.now() + timedelta(days=30))
    project.write({"etl": {"expireAt": later, "rotation": {"trigger": "leak"}}}).apply()
    assert (project.works(leaked), project.works(project.secret("etl"))) == (False, True)
