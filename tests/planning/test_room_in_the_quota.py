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
