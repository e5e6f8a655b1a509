"""A command that keyctl recommends on a laptop works exactly as it is printed."""

import re
import shlex

import pytest

from tests.support.destinations import Destinations


def commands_in(text):
    """Return the arguments of each keyctl command that a message names."""
    return [shlex.split(line)[1:] for line in re.findall(r"`(keyctl [^`]*)`", text)]


def follow_last_command(project, text):
    arguments = commands_in(text)[-1]
    project.run(*arguments, "--auto-approve")
    return arguments


@pytest.fixture
def places(project):
    return Destinations(project)


@pytest.fixture
def piped_key(project, places):
    """A key whose secret goes to a command, in a manifest and a state with unusual names."""
    block = {"secret": places.block("command", "etl"), "rotation": {"every": "30d"}}
    project.write({"etl": block, "other": {}})
    (project.folder / "keys.yaml").rename(project.folder / "my keys.yaml")
    options = ("-f", "my keys.yaml", "--state", "elsewhere.json")
    project.apply(*options, "--allow-command")
    return options


def test_the_step_after_revoke_has_every_flag(project, places, piped_key):
    leaked = places.read("command", "etl")
    advice = project.run("revoke", "etl", "--auto-approve", *piped_key).out

    follow_last_command(project, advice)

    assert not project.works(leaked)
    assert project.works(places.read("command", "etl"))


def test_the_remedy_for_a_late_rotation_has_every_flag(project, piped_key):
    project.travel(days=33)

    follow_last_command(project, project.run("check", *piped_key, "--unmanaged=ignore", code=2).out)

    project.run("check", *piped_key)


def test_the_remedy_for_a_held_rotation_plans_and_then_applies(project, places, piped_key):
    project.org.update(places.read("command", "etl")["id"], {"name": "renamed"})
    project.travel(days=30)
    held = project.rotate(*piped_key, "--allow-command", code=1).err

    plan_command, apply_command = commands_in(held)
    project.run(*plan_command)
    project.run(*apply_command, "--auto-approve")

    project.rotate(*piped_key, "--allow-command")


@pytest.mark.parametrize(("choice", "old_key_works"), [(0, False), (1, True)])
def test_both_ways_on_from_a_disabled_key_work(project, places, piped_key, choice, old_key_works):
    old_key = places.read("command", "etl")
    project.org.update(old_key["id"], {"state": "disabled"})
    refusal = project.apply(*piped_key, "--allow-command", code=1).err

    project.run(*commands_in(refusal)[choice], "--auto-approve")

    assert project.works(old_key) is old_key_works
    assert project.works(places.read("command", "etl"))


def test_a_key_without_a_command_gets_no_flag_that_runs_one(project, piped_key):
    advice = project.run("revoke", "other", "--auto-approve", *piped_key).out
    assert "--allow-command" not in follow_last_command(project, advice)


def test_a_remedy_repeats_the_secrets_folder(project):
    project.write({"etl": {}}).apply("--secrets-dir", "kept")
    (project.folder / "kept/etl.json").unlink()
    check = ("check", "--check-secrets", "--secrets-dir", "kept", "--unmanaged=ignore")

    follow_last_command(project, project.run(*check, code=2).out)

    project.run(*check)


def test_a_remedy_from_the_sandbox_stays_in_the_sandbox(project):
    project.write({"etl": {}}).apply("--sandbox")
    advice = project.run("revoke", "etl", "--auto-approve", "--sandbox").out

    follow_last_command(project, advice)

    assert project.requests == []
    project.run("check", "--sandbox")
