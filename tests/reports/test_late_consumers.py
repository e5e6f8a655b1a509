"""The alarms about consumers that are late to leave an old key follow what those consumers do."""

import json

import pytest

SCHEDULE = {"rotation": {"every": "30d"}}
IN_USE = [("a", "old-key-in-use")]


def rotate_used_key(project, block, **others):
    """Return the credential of a key that was in use, and has just been rotated."""
    project.write({"a": block, **others}).apply()
    credential = project.secret("a")
    project.travel(days=30)
    assert project.works(credential)
    project.rotate()
    return credential


def end_under_consumer(project, **others):
    """Return the credential of an old key that was used until shortly before it expired."""
    old = rotate_used_key(project, SCHEDULE, **others)
    project.travel(hours=23)
    assert project.works(old)
    project.travel(hours=2)
    return old


def test_it_stays_red_until_the_new_key_is_used(project):
    old = end_under_consumer(project)
    for _ in range(3):
        project.rotate()
        assert "locked out" in project.run("check", code=2).out
        assert project.alarms() == IN_USE
        project.travel(days=1)

    assert project.works(project.secret("a"))
    project.run("check")
    project.rotate()
    assert old["id"] not in project.org.keys


def test_it_stays_red_for_a_week_at_most(project):
    old = end_under_consumer(project)
    project.travel(days=6)
    assert project.alarms() == IN_USE
    project.travel(days=1)
    assert project.alarms() == []
    project.rotate()
    assert old["id"] not in project.org.keys


def test_the_remedy_for_when_no_consumer_is_left_ends_the_alarm(project):
    old = end_under_consumer(project)
    assert "delete the old key in the console" in project.run("status", code=2).out
    project.org.delete(old["id"])
    project.run("check")


def test_an_apply_deletes_the_ended_key_too(project):
    end_under_consumer(project)
    project.apply("--target", "a")
    assert project.alarms() == []


@pytest.mark.parametrize(
    "edit",
    [{}, {"name": "renamed"}, {"rotation": {"every": "30d", "trigger": "1"}}],
    ids=["no edit", "name", "trigger"],
)
def test_an_apply_that_does_not_name_the_handle_keeps_the_ended_key(project, edit):
    old = end_under_consumer(project, b={})
    project.write({"a": SCHEDULE | edit, "b": {}}).apply("--replace", "b")
    assert project.alarms() == IN_USE
    assert project.org.keys[old["id"]]["name"] == project.key("a")["name"]
    project.assert_converged()


@pytest.mark.parametrize(
    ("keys", "flags"),
    [
        ({"a": SCHEDULE}, ["--replace", "a"]),
        ({}, []),
        ({"a": SCHEDULE | {"state": "disabled"}}, []),
    ],
    ids=["replaced", "removed", "disabled"],
)
def test_the_ended_key_goes_when_all_access_is_ended_on_purpose(project, keys, flags):
    old = end_under_consumer(project, b={})
    project.write({**keys, "b": {}}).apply(*flags)
    assert old["id"] not in project.org.keys
    project.assert_converged()


@pytest.mark.parametrize(
    ("limit", "alarms"),
    [
        ({}, []),
        ({"maxOverlap": "5d"}, ["new-key-unused"]),
        ({"maxOverlap": "9d"}, ["new-key-unused"]),
    ],
    ids=["removed", "lowered", "raised"],
)
def test_an_edit_of_the_overlap_keeps_the_ended_key_only_if_its_alarm_lasts(project, limit, alarms):
    old = rotate_used_key(project, SCHEDULE | {"maxOverlap": "7d"})
    project.travel(days=8)
    assert project.alarms() == [("a", "new-key-unused")]

    project.write({"a": SCHEDULE | limit}).apply()

    assert [code for _handle, code in project.alarms()] == alarms
    assert (old["id"] in project.org.keys) == bool(alarms)
    project.assert_converged()


@pytest.mark.parametrize("review", ["digest", "file"])
def test_a_plan_in_which_an_earlier_release_deleted_the_ended_key_still_applies(project, review):
    """Those releases planned for every handle what `--target` plans today."""
    old = end_under_consumer(project)
    path = project.folder / "plan.json"
    project.run("plan", "--target", "a", "--out", str(path))
    saved = json.loads(path.read_text())
    saved["targets"] = saved["basis"]["targets"] = []
    path.write_text(json.dumps(saved))

    if review == "digest":
        project.apply("--expect", saved["digest"])
    else:
        project.run("apply", str(path))
    assert old["id"] not in project.org.keys


def test_another_consumers_earlier_use_of_the_new_key_does_not_end_it(project):
    old = rotate_used_key(project, SCHEDULE)
    project.works(project.secret("a"))
    project.travel(hours=23)
    project.works(old)
    project.travel(days=3)
    assert project.alarms() == IN_USE


def test_a_key_that_was_expired_on_purpose_raises_no_alarm(project):
    old = rotate_used_key(project, SCHEDULE)
    project.travel(hours=20)
    project.works(old)
    project.expire(old["id"])
    assert project.alarms() == []


@pytest.mark.parametrize("room", [0, 1])
def test_the_ended_key_is_kept_only_if_a_rotation_does_not_need_its_room(project, room):
    old = end_under_consumer(project, b={"rotation": {"every": "31d"}})
    first_id = project.id_of("b")
    project.org.data["quota"] = len(project.org.keys) + room

    project.rotate()
    assert project.id_of("b") != first_id
    assert (old["id"] in project.org.keys) == bool(room)


@pytest.mark.parametrize(
    "block",
    [
        {"rotation": {"every": "30d", "overlap": "14d"}},
        {"rotation": {"every": "30d", "overlap": "7d"}, "maxOverlap": "14d"},
    ],
)
def test_it_turns_green_a_day_after_a_late_consumer_has_moved(project, block):
    old = rotate_used_key(project, block)
    project.travel(days=11)
    project.works(old)
    assert project.alarms() == IN_USE

    project.travel(hours=1)
    project.works(project.secret("a"))
    project.travel(hours=24)
    assert project.alarms() == []


FOUR_DAYS = {"rotation": {"every": "30d", "overlap": "4d"}}
UP_TO_FOUR_DAYS = {"rotation": {"every": "30d", "overlap": "1d"}, "maxOverlap": "4d"}


def revoke_under_consumer(project, block, *, days, **others):
    """Return the credential of an old key that was used and revoked some days into its overlap."""
    old = rotate_used_key(project, block, **others)
    project.travel(days=days)
    assert project.works(old)
    project.run("revoke", old["keyId"], "--auto-approve")
    return old


@pytest.mark.parametrize("block", [FOUR_DAYS, UP_TO_FOUR_DAYS])
def test_after_a_revocation_it_stays_red_until_the_new_key_is_used(project, block):
    old = revoke_under_consumer(project, block, days=3)
    for _ in range(3):
        project.rotate()
        assert "locked out" in project.run("check", code=2).out
        assert not project.works(old)
        project.travel(days=1)

    assert project.works(project.secret("a"))
    project.run("check")
    project.rotate()
    assert old["id"] not in project.org.keys


@pytest.mark.parametrize(("days", "red_days"), [(0, 7), (3, 8)], ids=["early use", "late use"])
def test_a_revoked_key_is_deleted_once_its_alarm_has_run_out(project, days, red_days):
    old = revoke_under_consumer(project, FOUR_DAYS, days=days)
    project.travel(days=red_days - 1)
    project.rotate()
    assert project.alarms() == IN_USE

    project.travel(days=1)
    project.run("check")
    project.rotate()
    assert old["id"] not in project.org.keys


def test_a_revoked_key_that_is_kept_for_its_alarm_never_works_again(project):
    old = revoke_under_consumer(project, UP_TO_FOUR_DAYS, days=2)
    project.write({"a": UP_TO_FOUR_DAYS | {"maxOverlap": "20d", "name": "renamed"}}).apply()
    assert (project.works(old), project.alarms()) == (False, IN_USE)
    project.assert_converged()

    project.apply("--replace", "a")
    assert old["id"] not in project.org.keys


def test_revoking_a_key_that_its_consumer_has_left_raises_no_alarm(project):
    old = rotate_used_key(project, FOUR_DAYS)
    project.travel(hours=1)
    assert project.works(project.secret("a"))
    project.run("revoke", old["keyId"], "--auto-approve")
    project.run("check")


def test_a_revoked_key_gives_its_room_to_another_rotation(project):
    old = revoke_under_consumer(project, UP_TO_FOUR_DAYS, days=2, b={"rotation": {"every": "31d"}})
    first_id = project.id_of("b")
    project.org.data["quota"] = len(project.org.keys)

    printed = project.rotate().out

    assert (project.id_of("b") != first_id, old["id"] in project.org.keys) == (True, False)
    assert "it no longer works, and a new key needs its place" in printed  # It has not expired.
