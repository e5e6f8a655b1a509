"""`keyctl rotate HANDLE...` rotates the named keys now, and reports each one that it cannot."""

import json
import re
import shlex
from datetime import datetime, timedelta

import pytest

from reconciler.core.clock import format_time
from tests.support.destinations import Destinations
from tests.support.project import refuse
from tests.support.scenario import OWNED, hashes

EVERY = {"rotation": {"every": "30d"}}


def hours_left(project, key_id):
    expire_at = datetime.fromisoformat(project.org.keys[key_id]["expireAt"])
    return round((expire_at - project.org.now()) / timedelta(hours=1))


def follow(project, message):
    """Run each command that a message recommends, in order."""
    commands = re.findall(r"`keyctl ((?:plan|apply|rotate)[^`]*)`", message)
    assert commands, message
    for command in commands:
        approval = [] if command.startswith("plan") else ["--auto-approve"]
        project.run(*shlex.split(command), *approval)


@pytest.mark.parametrize(
    ("block", "hours"),
    [
        ({}, 24),
        ({"rotation": {"overlap": "2h", "trigger": "x"}}, 2),
        ({"maxOverlap": "7d"}, 168),
        ({"preventDestroy": True, **EVERY}, 24),
    ],
)
def test_a_named_key_rotates_with_its_overlap_and_the_plan_is_then_empty(project, block, hours):
    project.write({"etl": block}).apply()
    old, manifest = project.secret("etl"), (project.folder / "keys.yaml").read_text()
    old_id = project.id_of("etl")

    assert "because you asked to rotate it now" in project.rotate("etl").out

    new = project.secret("etl")
    assert (new != old, project.works(new), project.works(old)) == (True, True, True)
    assert hours_left(project, old_id) == hours
    assert (project.folder / "keys.yaml").read_text() == manifest
    project.assert_converged()


def test_other_keys_are_left_alone_and_the_schedule_counts_from_the_new_key(project):
    project.write({"etl": {"rotation": {"every": "40d"}}, "due": EVERY}).apply()
    project.travel(days=31)
    project.rotate("etl")
    assert project.names() == ["due", "etl", "etl"]

    project.travel(days=20)
    assert ("etl", "replace") not in project.actions()
    project.travel(days=21)
    assert ("etl", "replace") in project.actions()


def test_a_second_rotation_during_the_overlap_shortens_no_overlap(project):
    project.write({"etl": {}}).apply()
    first = project.id_of("etl")
    project.rotate("etl")
    second = project.id_of("etl")
    project.travel(hours=4)
    project.rotate("etl", "etl")
    assert (hours_left(project, first), hours_left(project, second)) == (20, 24)
    assert project.names() == ["etl"] * 3
    project.assert_converged()


def test_a_key_that_has_outlived_its_expire_after_gets_a_working_successor(project):
    project.write({"etl": {"expireAfter": "10d"}}).apply()
    project.travel(days=11)
    project.rotate("etl")
    assert project.works(project.secret("etl"))


def console(edit):
    return lambda project: project.org.update(project.id_of("other"), edit)


def declare(**keys):
    return lambda project: project.write({"etl": {}, **keys})


def applied(block):
    return lambda project: project.write({"etl": {}, "other": block}).apply()


def start_again_with(make_block, apply=True):
    def trouble(project):
        project.write({"etl": {}}).apply()
        project.write({"etl": {}, "other": make_block(project)})
        if apply:
            project.apply()

    return trouble


def imported(project):
    return {"importId": project.stranger("other")["id"]}


def pass_the_expiry(project):
    applied({"expireAt": format_time(project.org.now() + timedelta(days=1))})(project)
    project.travel(days=2)


def rename_to_other(project):
    project.write({"etl": {}, "former": {"movedFrom": "other"}}).apply()
    project.write({"etl": {}, "other": {"movedFrom": "former"}})


# For each of these, the commands in the message lead to a new credential.
TROUBLES_WITH_COMMANDS = {
    'changed outside keyctl: name was "other"': console({"name": "theirs"}),
    "it was disabled and may have leaked": console({"state": "disabled"}),
    "deleted outside keyctl": lambda project: project.org.delete(project.id_of("other")),
    "changes its roles, and that edit is not applied": declare(other={"roles": ["Billing"]}),
    "no key to rotate yet": start_again_with(lambda project: {}, apply=False),
    "`movedFrom` is not applied": rename_to_other,
    "renames this handle to renamed": declare(renamed={"movedFrom": "other"}),
}
TROUBLES = {
    **TROUBLES_WITH_COMMANDS,
    "it is disabled": applied({"state": "disabled"}),
    "no longer declares this key": declare(),
    "unknown role": declare(other={"roles": ["Membre"]}),
    "trigger, and that edit is not applied": declare(other={"rotation": {"trigger": "x"}}),
    "`expireAt` has passed": pass_the_expiry,
    "keyctl hash --generate": applied({"hashData": hashes(OWNED)}),
    "its import is not applied": start_again_with(imported, apply=False),
    "Add `rotation: {overlap: 24h}`": applied({"preventDestroy": True}),
}


@pytest.mark.parametrize("said", TROUBLES)
def test_a_named_key_in_trouble_is_held_and_the_other_named_keys_rotate(project, said):
    project.write({"etl": {}, "other": {}}).apply()
    TROUBLES[said](project)
    old_id, keys_before = project.id_of("etl"), json.loads(json.dumps(project.org.keys))

    ran = project.rotate("other", "etl", code=1)

    assert "error: other: held: " in ran.err
    assert said in ran.err
    assert project.org.keys.keys() - keys_before.keys() == {project.id_of("etl")}
    for key_id in keys_before.keys() - {old_id, project.admin_id}:
        assert project.org.keys[key_id] == keys_before[key_id]

    if said in TROUBLES_WITH_COMMANDS:
        keys_before = set(project.org.keys)
        follow(project, ran.err)
        assert len(project.org.keys.keys() - keys_before) == 1
        project.assert_converged()


def test_an_imported_key_without_a_destination_rotates_into_the_secrets_folder(project):
    old = project.stranger("other")
    project.write({"other": {"importId": old["id"]}}).apply()

    ran = project.rotate("other")

    assert "`keyctl output other`" in ran.out + ran.err
    assert project.works(project.secret("other"))
    assert hours_left(project, old["id"]) == 24
    project.assert_converged()


def test_a_job_never_rotates_an_imported_key_into_the_secrets_folder(project, monkeypatch):
    project.write({"other": imported(project)}).apply()
    monkeypatch.setenv("CI", "true")
    assert "other: held: " in project.rotate("other", code=1).err
    assert project.names() == ["other"]


@pytest.mark.parametrize("field", ["secret", "rotation"])
def test_an_imported_key_that_an_edit_has_rotated_can_rotate_again(project, field):
    block = imported(project)
    project.write({"other": block}).apply()
    edits = {"secret": Destinations(project).block("age", "other"), "rotation": {"trigger": "1"}}
    project.write({"other": {**block, field: edits[field]}}).apply()
    project.rotate("other")
    assert project.names() == ["other"] * 3


def test_a_mistyped_handle_is_held_with_a_suggestion(project):
    project.write({"etl": {}, "app": {}}).apply()
    results = project.run("rotate", "elt", "app", "--auto-approve", "--format=json", code=1)
    assert 'Did you mean "etl"' in results.err
    statuses = {row["handle"]: row["status"] for row in json.loads(results.out)["results"]}
    assert statuses == {"app": "done", "elt": "skipped"}


def test_a_usage_mistake_changes_nothing_and_no_secret_is_repeated(project):
    project.write({"etl": {}}).apply()
    secret = project.secret("etl")["keySecret"]
    for arguments in (["--target", "etl"], [""], ["\x1b[2J\n##[error]x"], [secret]):
        text = project.rotate("etl", *arguments, code=1).text
        assert not [part for part in ("\x1b", "##[", secret) if part in text]
    assert project.names() == ["etl"]


def test_the_quota_and_keyctls_own_key_are_guarded_as_on_a_schedule(project):
    at_once = {"roles": [project.high], "rotation": {"overlap": "0s"}}
    project.write({"own": at_once, "etl": {}}).apply()
    project.run_as(project.secret("own"))
    assert "the key that keyctl is running with" in project.rotate("own", code=1).err
    project.org.data["quota"] = 3
    assert "quota" in project.rotate("etl", code=1).err
    assert project.names() == ["etl", "own"]


def test_expect_takes_the_digest_of_the_same_command(project):
    project.write({"etl": {}}).apply()
    other_digest = project.json("plan")["digest"]
    ran = project.run("rotate", "etl", "--expect", other_digest, code=1)
    assert project.names() == ["etl"]

    digest = re.search(r"its digest is (\w+)", ran.err)[1]
    project.run("rotate", "etl", "--expect", digest)
    project.run("rotate", "etl", "--expect", digest, code=1)
    assert project.names() == ["etl", "etl"]


def test_the_question_is_asked_and_the_answer_is_followed(project, monkeypatch):
    project.write({"etl": {}}).apply()
    monkeypatch.setattr("reconciler.cli.console.ask_for_approval", lambda *_, **__: True)
    project.run("rotate", "etl", "typo", code=1)
    assert project.names() == ["etl", "etl"]


@pytest.mark.parametrize("failing", ["POST", "DELETE"])
def test_an_unfinished_revocation_of_another_key_goes_ahead(project, failing):
    project.write({"etl": {}, "leaked": {}}).apply()
    leaked = project.secret("leaked")
    project.fail(failing, "", refuse(400), times=-1)
    project.apply("--replace", "leaked", code=1)
    project.faults.clear()

    ran = project.rotate("etl")
    assert (project.works(leaked), project.names()) == (False, ["etl", "etl", "leaked"])
    assert "also finishes the revocation that an earlier run began for leaked." in ran.out
    assert "It rotates no other key" not in ran.out


def test_a_failed_run_names_only_the_keys_that_are_left(project):
    project.write({"a": {}, "b": {}}).apply()
    project.fail("POST", "/keys", refuse(400))
    ran = project.rotate("a", "b", "--parallelism=1", code=1)
    follow(project, ran.out)
    assert project.names() == ["a", "a", "b", "b"]


FIRST_RUNS = {
    "the same command": ("rotate", "a", "b"),
    "the daily job": ("rotate",),
    "an apply": ("apply",),
}


@pytest.mark.parametrize("failing", ["POST", "PATCH"])
@pytest.mark.parametrize("first_run", FIRST_RUNS)
def test_every_named_key_rotates_whatever_an_earlier_run_has_done(project, first_run, failing):
    project.write({"a": EVERY, "b": EVERY}).apply()
    project.travel(days=31)
    project.fail(failing, "", refuse(400))
    project.run(*FIRST_RUNS[first_run], "--auto-approve", code=1)
    earlier = {handle: project.secret(handle) for handle in "ab"}

    project.rotate("a", "b")

    for handle, credential in earlier.items():
        assert project.secret(handle) != credential
        assert project.works(credential)
    project.assert_converged()


@pytest.mark.parametrize("first_run", ["rotate", "rotate etl", "apply --replace etl"])
def test_finishing_an_earlier_delivery_does_not_count_as_a_rotation(project, places, first_run):
    secret = [places.block("vault", "etl"), places.block("command", "etl")]
    project.write({"etl": {**EVERY, "secret": secret}}).apply("--allow-command")
    project.travel(days=31)
    (project.folder / "down").touch()
    project.run(*first_run.split(), "--auto-approve", "--allow-command", code=1)
    (project.folder / "down").unlink()
    seen = places.read("vault", "etl")

    ran = project.rotate("etl", "--allow-command", code=1)
    assert "only finishes" in ran.err
    assert places.read("command", "etl")["keySecret"] == seen["keySecret"]

    follow(project, ran.err)
    assert places.read("vault", "etl") != seen
    assert project.works(places.read("vault", "etl"))
    assert project.works(seen)


def test_a_key_that_was_revoked_after_an_interrupted_rotation_is_held(project):
    project.write({"etl": {}}).apply()
    project.fail("PATCH", "", refuse(400))
    project.rotate("etl", code=1)
    project.run("revoke", "--auto-approve", project.secret("etl")["keyId"])

    ran = project.rotate("etl", code=1)

    assert "etl: held: it was disabled" in ran.err
    follow(project, ran.err)
    assert project.works(project.secret("etl"))


@pytest.mark.parametrize(("state", "code"), [("enabled", 0), ("disabled", 1)])
def test_finishing_a_revocation_counts_only_if_the_new_key_works(project, state, code):
    project.write({"etl": {"state": state}}).apply()
    leaked_id = project.id_of("etl")
    project.fail("POST", "", refuse(400))
    project.apply("--replace", "etl", code=1)

    project.rotate("etl", code=code)

    assert leaked_id not in project.org.keys
