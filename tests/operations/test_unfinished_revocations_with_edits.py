"""Revocations that are combined with a move, an import, a guard or another key's error."""

import re

import pytest

from tests.support.project import refuse
from tests.support.scenario import OWNED, OWNED_NEXT, hashes

ALLOW = "--allow-command"
EVERY = {"rotation": {"every": "30d"}}


def replace_fails(project, keys, method="POST", ending="/keys"):
    project.write(keys).apply()
    leaked = project.secret("a")
    project.fail(method, ending, refuse(400))
    project.apply("--replace", "a", code=1)
    return leaked


def test_a_move_keeps_an_unfinished_replace(project):
    leaked = replace_fails(project, {"a": {}})
    project.write({"b": {"movedFrom": "a"}}).apply("--no-rotate")
    project.rotate()
    assert (project.works(leaked), project.alarms()) == (False, [])


def test_rotate_finishes_a_replace_during_a_move(project):
    leaked = replace_fails(project, {"a": {}})
    project.write({"b": {"movedFrom": "a"}}).rotate()
    assert (project.works(leaked), project.works(project.secret("a"))) == (False, True)
    assert project.actions() == [("b", "move")]


def test_hashes_superseded_by_a_replace_with_a_move_need_consent(project):
    project.write({"a": {"hashData": hashes(OWNED)}}).apply()
    project.write({"b": {"movedFrom": "a", "hashData": hashes(OWNED_NEXT)}}).apply("--replace", "b")
    project.write({"b": {"hashData": hashes(OWNED)}}).apply(code=1)


@pytest.mark.parametrize("other", ["disabled", "replaced"])
def test_a_refused_replace_does_not_get_past_prevent_destroy(project, other):
    keys = {"a": {"preventDestroy": True}, "b": {}}
    project.write(keys).apply()
    protected = project.secret("a")
    if other == "disabled":
        project.write({**keys, "b": {"state": "disabled"}})
    more = ("--replace", "b") if other == "replaced" else ()
    assert "preventDestroy" in project.apply("--replace", "a", *more, code=1).err
    project.rotate(code=None)
    assert project.works(protected)


def test_a_refused_replace_of_the_own_key_does_not_jam_it(project):
    project.write({"me": {"roles": ["Admin"], **EVERY}, "b": {}}).apply()
    project.run_as(project.secret("me"))
    said = project.apply("--replace", "me", "--replace", "b", code=1).err
    assert "or rotate the key with a `rotation.overlap`" in said
    project.travel(days=31)
    project.rotate()


def test_a_key_imported_after_a_failed_replace_is_not_revoked(project):
    leaked = replace_fails(project, {"a": {}})
    project.org.delete(leaked["id"])
    by_hand = project.stranger("a")
    project.write({"a": {"importId": by_hand["id"], "preventDestroy": True}}).apply("--no-rotate")
    assert project.works(by_hand)


@pytest.mark.parametrize("work", ["failed delete", "disable"])
def test_a_policy_breach_of_another_key_stops_no_revocation(project, work):
    if work == "disable":
        project.write({"a": {}}).apply()
        leaked, a = project.secret("a"), {"state": "disabled"}
    else:
        leaked, a = replace_fails(project, {"a": {}}, "DELETE", ""), {}
    project.write({"a": a, "b": {"roles": ["Admin"]}}, policy={"forbiddenRoles": ["Admin"]})
    project.apply("--no-rotate", code=1)
    assert not project.works(leaked)


def test_consent_outlasts_a_resumed_delivery(project, places):
    project.write({"a": {**EVERY, "secret": places.block("readable-list", "a")}}).apply(ALLOW)
    first = project.id_of("a")
    (project.folder / "down").touch()
    project.travel(days=31)
    project.rotate(ALLOW, code=1)
    project.org.update(first, {"state": "disabled"})
    said = project.apply(ALLOW, "--allow-reenable", "a", code=1).err
    assert "The next apply or rotate finishes the delivery" in said
    (project.folder / "down").unlink()
    project.rotate(ALLOW)


def test_a_replace_of_hashes_is_finished_as_status_says(project):
    project.write({"a": {"hashData": hashes(OWNED)}}).apply()
    project.write({"a": {"hashData": hashes(OWNED_NEXT)}}).fail("POST", "/keys", refuse(400))
    project.apply("--replace", "a", code=1)
    assert "run `keyctl apply --target a`." in project.run("status", code=2).out
    project.apply("--target", "a")
    assert (project.works(OWNED), project.works(OWNED_NEXT)) == (False, True)


@pytest.mark.parametrize("run", [("rotate",), ("apply", "--target", "c")], ids=str)
def test_the_target_that_a_message_names_works_during_a_move(project, run):
    if run == ("rotate",):
        # `rotate` finishes an interrupted replace itself, but holds a rotation that is due.
        project.write({"a": EVERY, "c": {}}).apply()
        project.travel(days=31)
    else:
        replace_fails(project, {"a": {}, "c": {}})
    project.write({"b": {"movedFrom": "a"}, "c": {}})
    said = project.run(*run, "--auto-approve", code=None).text
    (target,) = {*re.findall(r"`keyctl \w+ --target (\w+)`", said)}
    project.apply("--target", target)


@pytest.mark.parametrize("kind", ["vault", "age"])
def test_a_held_delete_keeps_its_destination(project, places, kind):
    block = places.block(kind, "c")
    if kind == "age":
        block["age"]["path"] = "secrets/c.json.age"
    project.write({"a": {}, "c": {"preventDestroy": True, "secret": block}}).apply()
    project.write({"a": {"secret": block}}).apply("--replace", "a", code=1)
    assert places.read(kind, "c")["id"] == project.id_of("c")


def test_a_held_delete_frees_no_quota(project):
    project.write({"a": {}, "c": {"preventDestroy": True}}).apply()
    while len(project.org.keys) < 100:
        project.stranger(f"s{len(project.org.keys)}")
    project.write({"a": {}}).refused("--replace", "a")


def test_deleting_the_key_ends_its_replace_though_a_create_is_unanswered(project):
    project.write({"a": {}}).apply()
    project.fail("POST", "/keys", refuse(503), times=3)
    project.apply("--replace", "a", code=1)
    project.write({}).apply()
    project.rotate()
    assert project.alarms() == []
