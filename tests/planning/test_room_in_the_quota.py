"""A full quota stops no answer to a leak that old keys could make room for, and holds little."""

import pytest

from tests.support.destinations import Destinations
from tests.support.project import refuse

EVERY = {"rotation": {"every": "30d"}}
ALLOW = "--allow-command"


def fill_the_quota(project):
    project.org.data["quota"] = len(project.org.keys)


def rotate_once(project, keys, **top):
    """Give each key that has a schedule an old key, and return the first credentials."""
    project.write(keys, **top).apply()
    first = {handle: project.secret(handle) for handle in keys}
    project.travel(days=31)
    project.rotate()
    return first


def test_a_replace_takes_the_place_of_its_own_old_key(project):
    first = rotate_once(project, {"a": EVERY, "b": EVERY})
    leaked = project.secret("a")
    fill_the_quota(project)
    project.apply("--replace", "a", "--target", "a")
    assert (project.works(leaked), project.works(first["b"])) == (False, True)
    assert project.names() == ["a", "b", "b"]


def test_with_room_its_old_key_outlives_a_replace_that_fails(project):
    first = rotate_once(project, {"a": EVERY})
    project.fail("POST", "/keys", refuse(400))
    project.apply("--replace", "a", code=1)
    assert project.works(first["a"])


@pytest.mark.parametrize("flags", [("--target", "a"), ("--no-rotate",)], ids=str)
def test_a_replace_takes_the_place_of_one_ended_key_of_another_handle(project, service, flags):
    rotate_once(project, {"a": {}, "b": EVERY, "c": EVERY})
    ended_ids = set(project.state()["oldKeys"])
    for key_id in ended_ids:
        service.bind(key_id)
    project.travel(days=2)
    fill_the_quota(project)
    project.apply("--replace", "a", *flags)

    assert project.names() == ["a", "b", "c", "c"]
    assert ended_ids.intersection(service.lists[0]) == set(project.state()["oldKeys"])


def test_a_new_trigger_for_a_revoked_key_gets_room_too(project):
    rotate_once(project, {"a": {}, "b": EVERY})
    project.travel(days=2)
    project.run("revoke", "a", "--auto-approve")
    project.write({"a": {"rotation": {"trigger": "leak"}}, "b": EVERY})
    digest = project.json("plan", "--no-rotate")["digest"]
    fill_the_quota(project)
    project.apply("--no-rotate", "--expect", digest)
    assert project.works(project.secret("a"))


def test_another_handles_old_key_that_still_works_is_left_alone(project):
    rotate_once(project, {"a": {}, "b": EVERY})
    fill_the_quota(project)
    assert "quota is 4" in project.refused("--replace", "a", "--target", "a")


def test_an_ended_key_that_may_be_someone_elses_is_left_alone(project, remote):
    first = rotate_once(project, {"a": {}, "b": EVERY}, backend="git:keys")
    project.org.update(first["b"]["id"], {"name": "someone else's"})
    project.travel(days=2)
    fill_the_quota(project)
    assert "quota is 4" in project.refused("--replace", "a", "--target", "a")


def interrupt_rotation_of(handle, project, vault, other_key):
    """Leave a handle with a new key that has reached only some of its destinations."""
    places = Destinations(project, vault=vault)
    key = {**EVERY, "secret": places.block("readable-list", handle)}
    project.write({handle: key, "m": other_key}).apply(ALLOW)
    project.travel(days=31)
    (project.folder / "down").touch()
    project.rotate(ALLOW, "--target", handle, code=1)
    (project.folder / "down").unlink()
    fill_the_quota(project)
    return project.state()["pending"][handle]["key"]["id"]


@pytest.mark.parametrize("handle", ["a", "z"])
def test_a_rotation_that_has_its_new_key_goes_ahead(project, vault, handle):
    new_key_id = interrupt_rotation_of(handle, project, vault, {**EVERY, "expireAfter": "40d"})
    said = project.rotate(ALLOW, code=1).err
    assert (project.id_of(handle), "m: held: " in said) == (new_key_id, True)


def test_the_place_of_a_key_that_will_be_kept_is_not_lent_to_a_replace(project, vault):
    interrupt_rotation_of("a", project, vault, {})
    assert "quota is 4" in project.refused(ALLOW, "--replace", "m")


def test_a_rotation_that_is_held_for_another_reason_leaves_its_place_to_the_next(project):
    command = {**EVERY, "secret": Destinations(project).block("command", "a")}
    project.write({"a": command, "b": EVERY}).apply(ALLOW)
    project.travel(days=31)
    project.org.data["quota"] = len(project.org.keys) + 1
    project.rotate(code=1)
    assert project.names() == ["a", "b", "b"]


MISTAKES = {"typo": {"roles": ["Typo"]}, "rejected edit": {"secret": {"command": ["true"]}}}


@pytest.mark.parametrize("flags", [(), ("--no-rotate",)], ids=str)
@pytest.mark.parametrize("handle", ["b", "c"])
@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_in_another_block_does_not_cost_a_replace_its_room(
    project, mistake, handle, flags
):
    keys = {"a": {}, "b": EVERY, "c": {}}
    first = rotate_once(project, keys)
    project.travel(days=2)
    fill_the_quota(project)
    project.write({**keys, handle: {**keys[handle], **MISTAKES[mistake]}})

    project.apply("--replace", "a", *flags, code=1)

    assert (project.works(first["a"]), project.works(project.secret("a"))) == (False, True)
    assert project.names() == ["a", "b", "c"]


def test_an_unfinished_replace_gets_room_despite_a_typo(project):
    first = rotate_once(project, {"a": {}, "b": EVERY})
    project.fail("POST", "/keys", refuse(400))
    project.apply("--replace", "a", code=1)
    project.travel(days=2)
    fill_the_quota(project)

    project.write({"a": {}, "b": {**EVERY, **MISTAKES["typo"]}}).apply(code=1)

    assert (project.works(first["a"]), project.works(project.secret("a"))) == (False, True)


def test_a_replace_gets_other_room_when_the_delete_that_it_counted_on_is_held(project):
    first = rotate_once(project, {"a": {}, "b": EVERY, "c": {"preventDestroy": True}})
    project.travel(days=2)
    fill_the_quota(project)

    project.write({"a": {}, "b": EVERY}).apply("--replace", "a", "--no-rotate", code=1)

    assert (project.works(first["a"]), project.works(first["c"])) == (False, True)


def test_a_replace_gets_the_place_of_an_unused_key_that_the_run_was_to_delete(project):
    keys = {"a": {}, "b": {**EVERY, "maxOverlap": "14d"}}
    first = rotate_once(project, keys)
    project.travel(days=2)
    fill_the_quota(project)

    project.write({**keys, "c": MISTAKES["typo"]}).apply("--replace", "a", code=1)

    assert not project.works(first["a"])


def test_two_replaces_share_one_place_once_other_deletes_are_held(project):
    keys = {"a": {}, "b": {}, "c": EVERY, "d": EVERY}
    first = rotate_once(project, keys)
    project.travel(days=2)
    fill_the_quota(project)

    project.write({**keys, "e": MISTAKES["typo"]})
    project.apply("--replace", "a", "--replace", "b", code=1)

    assert (project.works(first["a"]), project.works(first["b"])) == (False, False)
    assert project.names() == ["a", "b", "c", "d", "d"]


def test_no_key_makes_way_for_a_replace_that_is_held_itself(project):
    keys = {"a": {"secret": Destinations(project).block("command", "a")}, "b": EVERY, "c": {}}
    project.write(keys).apply(ALLOW)
    project.travel(days=31)
    project.rotate(ALLOW)
    project.travel(days=2)
    fill_the_quota(project)

    project.write({**keys, "c": {"state": "disabled"}})
    project.apply("--replace", "a", "--no-rotate", code=1)

    assert project.key("c")["state"] == "disabled"
    assert project.names() == ["a", "b", "b", "c"]


def lock_out_users_of_b(project, keys):
    """Let the old keys expire, that of `b` under its users. Return the first credentials."""
    first = rotate_once(project, keys)
    project.travel(hours=23)
    assert project.works(first["b"])
    project.travel(hours=2)
    fill_the_quota(project)
    assert ("b", "old-key-in-use") in project.alarms()
    return first


@pytest.mark.parametrize("flags", [("--replace", "a"), ()], ids=["replace", "create"])
def test_the_key_that_shows_a_lockout_stays_if_another_ended_key_can_go(project, flags):
    keys = {"a": {}, "b": EVERY, "c": EVERY}
    first = lock_out_users_of_b(project, keys)

    project.write(keys if flags else {**keys, "d": {}}).apply("--no-rotate", *flags)

    assert first["b"]["id"] in project.org.keys
    assert first["c"]["id"] not in project.org.keys


def test_the_key_that_shows_a_lockout_stays_if_the_replace_has_an_old_key_of_its_own(project):
    long_overlap = {"rotation": {"every": "30d", "overlap": "7d"}}
    first = lock_out_users_of_b(project, {"a": long_overlap, "b": EVERY})
    project.apply("--replace", "a", "--target", "a")
    assert first["b"]["id"] in project.org.keys


def test_the_key_that_shows_a_lockout_gives_way_to_a_replace_if_nothing_else_can(project):
    first = lock_out_users_of_b(project, {"a": {}, "b": EVERY})
    project.apply("--replace", "a", "--target", "a")
    assert not project.works(first["a"])


def test_the_key_that_shows_a_lockout_stays_if_its_place_would_not_be_enough(project):
    first = lock_out_users_of_b(project, {"a": {"rotation": {"every": "32d"}}, "b": EVERY})
    project.org.data["quota"] -= 1
    assert "a: held: " in project.rotate(code=1).err
    assert first["b"]["id"] in project.org.keys


def test_the_key_that_shows_a_lockout_stays_if_the_rotation_is_held_for_another_reason(project):
    first = lock_out_users_of_b(project, {"a": {"rotation": {"every": "32d"}}, "b": EVERY})
    project.org.update(project.id_of("a"), {"state": "disabled"})
    project.rotate(code=1)
    assert first["b"]["id"] in project.org.keys


def test_one_ended_key_lets_one_of_two_revocations_go_ahead(project):
    first = rotate_once(project, {"a": {}, "b": {}, "c": EVERY})
    project.travel(days=2)
    for handle in "ab":
        project.run("revoke", handle, "--auto-approve")
    fill_the_quota(project)
    new_trigger = {"rotation": {"trigger": "leak"}}

    project.write({"a": new_trigger, "b": new_trigger, "c": EVERY}).apply("--no-rotate", code=1)

    assert project.works(project.secret("a"))
    assert project.id_of("b") == first["b"]["id"]


@pytest.mark.parametrize("edit", [{}, {"name": "renamed"}], ids=["alone", "with an edit"])
@pytest.mark.parametrize("cut_off", [{"state": "disabled"}, {"ipAccessList": []}], ids=str)
def test_another_handles_old_key_that_was_cut_off_gives_way(project, cut_off, edit):
    first = rotate_once(project, {"a": {}, "b": EVERY})
    project.org.update(first["b"]["id"], cut_off)
    fill_the_quota(project)

    project.write({"a": {}, "b": {**EVERY, **edit}}).apply("--replace", "a")

    assert (project.works(first["a"]), project.works(project.secret("b"))) == (False, True)
    assert first["b"]["id"] not in project.org.keys
    project.assert_converged()


def test_a_disabled_old_key_does_not_give_way_to_an_ordinary_create(project):
    first = rotate_once(project, {"b": EVERY})
    project.org.update(first["b"]["id"], {"state": "disabled"})
    fill_the_quota(project)
    assert "quota is 3" in project.write({"a": {}, "b": EVERY}).refused()


def test_a_handle_stays_revoked_after_its_disabled_old_key_gave_way(project):
    first = rotate_once(project, {"a": {}, "b": EVERY})
    for key_id in (first["b"]["id"], project.id_of("b")):
        project.org.update(key_id, {"state": "disabled"})
    fill_the_quota(project)

    project.apply("--replace", "a", code=1)

    assert first["b"]["id"] not in project.org.keys
    assert (project.works(first["a"]), project.works(project.secret("b"))) == (False, False)
    assert "--allow-reenable" in project.refused()
