"""No run starts a new state in place of a lost one, and the advice to restore it works."""

import re
import subprocess
from contextlib import chdir

import pytest

from tests.support.remote import git

BRANCH = "keyctl-state/keys"
EVERY = {"rotation": {"every": "30d"}}


def follow_commands(project, message):
    """Run each Git and keyctl command that a message recommends."""
    for command in re.findall(r"`((?:git|keyctl) .*?)`", message):
        if command.startswith("git"):
            subprocess.run(command, shell=True, check=True, capture_output=True)
        else:
            project.run(*command.split()[1:])


def test_a_deleted_branch_stops_every_run_until_it_is_restored(project, remote):
    keys = {"a": {**EVERY, "name": "Custom name"}}
    project.write(keys, backend="git:keys").apply()
    git(remote.bare, "branch", "-D", BRANCH)
    project.write({**keys, "b": {}}, backend="git:keys")

    messages = [project.run("plan", code=1).err, project.rotate(code=1).err]
    messages += [project.refused(), project.refused("--target", "b")]
    assert all(f"If the branch {BRANCH} was deleted" in message for message in messages)
    assert "add --target" not in messages[2]

    follow_commands(project, messages[0])
    assert project.actions() == [("b", "create")]


def test_a_state_file_that_was_removed_from_its_branch_can_be_restored(project, remote):
    project.write({"a": {}}, backend="git:keys").apply()
    remote.propose("first"), remote.merge("first")
    folder = remote.checkout(BRANCH)
    git(folder, "rm", "keys.state.json")
    git(folder, "commit", "-m", "Tidy up")
    git(folder, "push")

    message = project.apply(code=1).err
    with chdir(remote.checkout()):
        follow_commands(project, message)
    project.assert_converged()


def test_a_deleted_object_in_s3_can_be_restored(project, aws):
    import boto3

    bucket = aws.bucket()
    project.write({"a": {}}, backend=f"s3://{bucket}/keys.json").apply()
    (project.folder / "restored.json").write_text(project.run("state", "pull").out)
    boto3.client("s3").delete_object(Bucket=bucket, Key="keys.json")

    project.write({"a": {}, "b": {}}, backend=f"s3://{bucket}/keys.json")
    follow_commands(project, project.refused("--target", "b"))
    assert project.actions() == [("b", "create")]


@pytest.mark.parametrize("origin_of_key", ["created", "imported"])
def test_importing_the_newest_key_starts_again_on_purpose(project, remote, origin_of_key):
    key = dict(EVERY)
    if origin_of_key == "imported":
        key["importId"] = project.stranger("a")["id"]
    project.write({"a": key}, backend="git:keys").apply()
    project.travel(days=31)
    project.write({"a": {**key, "rotation": {"trigger": "1"}}}, backend="git:keys").apply()
    current_id = project.id_of("a")
    git(remote.bare, "branch", "-D", BRANCH)

    assert f"set `importId: {current_id}` for a" in project.refused()
    project.write({"a": {"importId": current_id}}, backend="git:keys").apply()
    assert project.id_of("a") == current_id


def test_a_clone_that_knows_the_lost_state_does_not_import_its_keys_again(project, remote):
    keys = {"a": {"importId": project.stranger("a")["id"]}}
    project.write(keys, backend="git:keys").apply()
    git(remote.bare, "branch", "-D", BRANCH)

    assert "give `backend` a new name" in project.refused()
    project.write(keys, backend="git:again").apply()
    assert list(remote.state("again")["keys"]) == ["a"]


def test_rotate_fails_without_a_state_for_an_import_under_another_name(project):
    project.write({"a": {"importId": project.stranger("console name")["id"]}})
    assert "live keys have the `importId` of a" in project.rotate(code=1).err


def test_rotate_fails_for_a_due_key_that_a_new_state_lacks(project):
    key_id = project.stranger("a")["id"]
    project.write({"a": {**EVERY, "importId": key_id}, "b": {}}).apply("--target", "b")
    project.rotate()
    project.travel(days=31)
    label = project.label_of(key_id)
    assert (
        f"a: held: key {label} is due for rotation, but the state does not"
        in project.rotate(code=1).err
    )


@pytest.mark.parametrize("last_command", ["plan", "rotate"])
@pytest.mark.parametrize("clone_option", ["--depth=1", "--single-branch"])
def test_a_clone_of_one_branch_can_restore_the_state(project, remote, clone_option, last_command):
    project.write({"a": EVERY}, backend="git:keys").apply()
    remote.propose("first"), remote.merge("first")
    clone = remote.scratch / "clone"
    git(remote.scratch, "clone", clone_option, remote.bare.as_uri(), clone)
    project.travel(days=31)

    with chdir(clone):
        project.run(last_command, *(["--auto-approve"] if last_command == "rotate" else []))
        latest_state = remote.state()
        git(remote.bare, "branch", "-D", BRANCH)
        git(remote.bare, "gc", "--prune=now")
        follow_commands(project, project.refused())
    assert remote.state() == latest_state


def test_revoke_without_a_state_disables_nothing_and_says_what_to_do(project, remote):
    project.write({"a": {"name": "Custom name"}}, backend="git:keys").apply()
    leaked = project.secret("a")
    git(remote.bare, "branch", "-D", BRANCH)

    messages = [
        project.run("revoke", identifier, "--auto-approve", code=1).err
        for identifier in ("a", leaked["keyId"], leaked["keySecret"])
    ]
    assert project.works(leaked)
    assert all(f"If the branch {BRANCH} was deleted" in message for message in messages)
    assert all("deleted already" not in message for message in messages)
    assert project.label_of(leaked["id"]) in messages[0]
    assert "in the console" in messages[0]

    follow_commands(project, messages[0])
    project.run("revoke", "a", "--auto-approve")
    assert not project.works(leaked)
