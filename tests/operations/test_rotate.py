"""Which work a run does with `keyctl rotate`, `--no-rotate` and `--target`."""

import json

import pytest

from tests.support.destinations import Destinations
from tests.support.project import refuse

EVERY = {"rotation": {"every": "30d"}}


@pytest.fixture
def due(project):
    """The IDs of two keys that are due."""
    project.write({"etl": EVERY, "other": EVERY}).apply()
    project.travel(days=30, minutes=1)
    return {handle: project.id_of(handle) for handle in ("etl", "other")}


def rotated(project, before):
    return [handle for handle, key_id in before.items() if project.id_of(handle) != key_id]


def console(edit):
    return lambda project: project.org.update(project.id_of("other"), edit)


def declare(block, **top):
    return lambda project: project.write({"etl": EVERY, "other": {**EVERY, **block}}, **top)


TROUBLES = {
    "it was disabled, and may have leaked": console({"state": "disabled"}),
    'changed outside keyctl: name was "other", and is now "theirs"': console({"name": "theirs"}),
    "deleted outside keyctl": lambda project: project.org.delete(project.id_of("other")),
    "changes its roles, and that edit is not applied": declare({"roles": ["Billing"]}),
    "changes its rotation, and that edit is not applied": declare({"rotation": None}),
    "changes its trigger, and that edit is not applied": declare(
        {"rotation": {"every": "30d", "trigger": "x"}}
    ),
    "no longer declares this key": lambda project: project.write({"etl": EVERY}),
    "unknown role": declare({"roles": ["Membre"]}),
    "policy.requireExpiry": declare({}, policy={"requireExpiry": True, "exempt": ["etl"]}),
    "cannot write": lambda project: (
        (path := project.folder / ".keyctl/secrets/other.json").unlink(),
        path.mkdir(),
    ),
}


@pytest.mark.parametrize("said", TROUBLES)
def test_a_due_key_in_trouble_is_held_and_named_and_the_others_rotate(project, due, said):
    TROUBLES[said](project)
    before = dict(project.org.keys.get(due["other"], {}))
    ran = project.rotate(code=1)
    assert ("error: other: held: " in ran.err, said in ran.err) == (True, True)
    assert (rotated(project, due), project.works(project.secret("etl"))) == (["etl"], True)
    assert project.org.keys.get(due["other"], {}) == before


@pytest.mark.parametrize("said", TROUBLES)
def test_a_target_is_replaced_whatever_is_wrong_with_another_key(project, due, said):
    leaked = project.secret("etl")
    TROUBLES[said](project)
    ran = project.apply("--replace", "etl", "--target", "etl")
    assert "every other key was left out" in ran.out
    assert (rotated(project, due), project.works(leaked)) == (["etl"], False)


def test_trouble_with_a_key_that_is_not_due_is_no_business_of_rotate(project):
    project.write({"etl": EVERY, "other": {}}).apply()
    project.org.update(project.id_of("other"), {"state": "disabled"})
    project.write({"etl": EVERY, "other": {"roles": ["Membre"]}, "new": {}}).travel(days=31)
    assert "--target HANDLE" in project.refused()
    project.rotate()
    assert project.names() == ["etl", "etl", "other"]
    project.travel(days=2)
    assert "1 deleted" in project.rotate().out
    assert "No rotation is due" in project.rotate().out


@pytest.mark.parametrize(
    ("every", "minutes", "is_due"),
    [
        ("30d", 43200 - 59, True),
        ("30d", 43200 - 61, False),
        ("10h", 571, True),
        ("10h", 569, False),
    ],
)
def test_a_key_counts_as_due_a_little_early(project, every, minutes, is_due):
    project.write({"etl": {"rotation": {"every": every, "overlap": "1h"}}}).apply()
    project.travel(minutes=minutes)
    assert project.actions() == []
    project.rotate()
    assert len(project.names()) == 1 + is_due


def test_the_last_places_in_the_quota_go_to_the_keys_that_expire_first(project):
    keys = {
        h: {**EVERY, "expireAfter": days}
        for h, days in zip("abc", ("90d", "40d", "60d"), strict=True)
    }
    project.org.data["quota"] = 5
    project.write(keys).apply()
    project.travel(days=31)
    results = json.loads(project.rotate("--format", "json", code=1).out)["results"]
    assert [(r["handle"], r["status"]) for r in results] == [
        ("b", "done"),
        ("a", "skipped"),
        ("c", "skipped"),
    ]


def test_a_missing_flag_holds_only_the_keys_that_need_it(project):
    command = {**EVERY, "secret": Destinations(project).block("command", "other")}
    project.write({"etl": EVERY, "other": command}).apply("--allow-command")
    project.travel(days=31)
    assert "--allow-command" in project.rotate(code=1).err
    assert project.names() == ["etl", "etl", "other"]


def test_rotate_asks_as_apply_does(project, due):
    assert "--auto-approve" in project.spawn("rotate", code=1).err
    assert rotated(project, due) == []


def test_rotate_sets_the_end_that_an_earlier_run_did_not(project, due):
    project.fail("PATCH", "", refuse(400), times=2)
    project.rotate(code=1)
    project.rotate()
    assert all(project.org.keys[key_id]["expireAt"] for key_id in due.values())
    project.assert_converged()


def test_rotate_leaves_an_old_key_that_was_given_more_time(project, due):
    project.rotate()
    project.org.update(due["etl"], {"expireAt": None})
    project.travel(days=2)
    assert "given more time" in project.rotate(code=1).err
    assert project.names() == ["etl", "etl", "other"]


@pytest.mark.parametrize("rotates_first", [False, True])
def test_a_reviewed_digest_outlives_a_rotation_that_falls_due(project, rotates_first):
    project.write({"etl": EVERY, "app": {}}).apply()
    project.write({"etl": EVERY, "app": {"name": "App"}})
    digest = project.json("plan", "--no-rotate")["digest"]
    project.travel(days=31)
    if rotates_first:
        project.rotate()
        project.travel(days=2)
    project.refused("--expect", digest)
    assert "--no-rotate" in project.run("apply", "--no-rotate", "--expect", digest).out
    assert project.names() == ["App", "etl", "etl"][: 2 + rotates_first]


def test_a_saved_plan_keeps_its_target_and_no_rotate(project, due):
    project.write({"etl": {**EVERY, "name": "ETL"}, "other": {"roles": ["Membre"]}})
    project.run("plan", "--target", "etl", "--no-rotate", "--out", "plan.json")
    project.run("apply", "plan.json")
    assert project.names() == ["ETL", "other"]


def test_destroy_takes_a_target_and_a_wrong_one_is_named(project, due):
    assert 'Did you mean "etl"' in project.refused("--target", "elt")
    assert "needs a --target" in project.refused("--target", "etl", "--replace", "other")
    project.run("destroy", "--auto-approve", "--target", "etl")
    assert project.names() == ["other"]


def test_a_target_never_takes_a_destination_that_another_key_still_uses(project):
    first, second = ({"secret": {"command": ["true", name]}} for name in "xy")
    project.write({"a": first}).apply("--allow-command")
    project.write({"a": second, "b": first})
    assert "still holds the secret of a" in project.refused("--allow-command", "--target", "b")


def test_a_targeted_run_says_that_it_deletes_another_handles_revoked_key(project, due):
    project.fail("DELETE", "", refuse(400))
    project.apply("--replace", "other", "--target", "other", code=1)

    ran = project.rotate("--target", "etl")

    assert "also finishes the revocation that an earlier run began for other." in ran.out
    assert "every other key was left out" not in ran.out
