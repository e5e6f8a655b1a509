"""An old key that someone gave more time in the console is drift, which only an apply undoes."""

from datetime import timedelta

import pytest

WAITING = {"rotation": {"every": "30d"}, "maxOverlap": "14d"}


def rotate_and_extend(project, *, is_used=False):
    """Rotate the key `a`, take its old key's expiry away, and return that key's credential."""
    project.write({"a": WAITING, "b": {}}).apply()
    old = project.secret("a")
    project.travel(days=30)
    if is_used:
        project.works(old)
    project.rotate()
    project.org.update(old["id"], {"expireAt": None})
    return old


@pytest.mark.parametrize(
    ("is_used", "days"), [(False, 2), (True, 2), (True, 15)], ids=["unused", "left", "ended"]
)
def test_rotate_holds_its_delete_and_an_apply_makes_it(project, is_used, days):
    old = rotate_and_extend(project, is_used=is_used)
    project.works(project.secret("a"))
    project.travel(days=days)

    assert "was given more time outside keyctl" in project.rotate(code=1).err
    assert project.org.keys[old["id"]]["expireAt"] is None

    project.apply("--no-rotate")
    assert old["id"] not in project.org.keys
    project.rotate()


def test_rotate_holds_its_delete_when_the_handle_has_left_the_manifest(project):
    old = rotate_and_extend(project)
    project.travel(days=2)
    assert "given more time" in project.write({"b": {}}).rotate(code=1).err
    assert project.works(old)


def test_the_handle_still_rotates(project):
    old = rotate_and_extend(project)
    second_id = project.id_of("a")
    project.travel(days=30)
    project.rotate(code=1)
    assert project.id_of("a") != second_id
    assert project.works(old)


def test_the_review_of_an_edit_does_not_cover_its_delete(project):
    project.write({"a": WAITING}).apply()
    old = project.secret("a")
    project.travel(days=30)
    project.rotate()
    digest = project.write({"a": {**WAITING, "name": "A"}}).json("plan", "--no-rotate")["digest"]

    project.org.update(old["id"], {"expireAt": None})
    project.travel(days=2)
    project.refused("--no-rotate", "--expect", digest)


def test_a_replacement_after_a_leak_ends_it(project):
    old = rotate_and_extend(project)
    project.travel(days=2)
    project.apply("--replace", "a")
    assert old["id"] not in project.org.keys


def test_rotate_deletes_it_once_the_extra_time_is_over(project):
    old = rotate_and_extend(project)
    later = project.org.now() + timedelta(days=20)
    project.org.update(old["id"], {"expireAt": later.isoformat()})
    project.travel(days=21)
    project.rotate()
    assert old["id"] not in project.org.keys


def test_rotate_does_not_start_the_overlap_of_a_key_with_more_time(project):
    key = {"roles": ["Admin"], "rotation": {"every": "30d"}, "expireAfter": "40d"}
    project.write({"me": key}).apply()
    project.run_as(old := project.secret("me"))
    project.travel(days=30)
    project.rotate()
    project.org.update(old["id"], {"expireAt": None})

    project.run_as(project.secret("me"))
    assert "given more time" in project.rotate(code=1).err
    assert project.org.keys[old["id"]]["expireAt"] is None

    project.apply("--target", "me")
    assert project.org.keys[old["id"]]["expireAt"]
    project.rotate()
