"""With `maxOverlap`, an old key stays valid until its users have moved to the new key."""

from datetime import datetime, timedelta

import pytest

from tests.support.scenario import OWNED, hashes


def declare(project, trigger, longest="14d", **block):
    rotation = {"trigger": str(trigger), "overlap": block.pop("overlap", "24h")}
    keys = {"a": {"rotation": rotation, **block}}
    return project.write(keys, defaults={"maxOverlap": longest})


@pytest.fixture
def old(project):
    """The credential of a key that was in use, and has just been rotated."""
    declare(project, 1).apply()
    credential = project.secret("a")
    assert project.works(credential)
    assert (
        "until its users have switched to the new key, for 14d at most"
        in declare(project, 2).apply().out
    )
    return credential


def days_left(project, credential):
    end = datetime.fromisoformat(project.org.keys[credential["id"]]["expireAt"])
    return round((end - project.org.now()) / timedelta(days=1))


def exists(project, credential):
    return credential["id"] in project.org.keys


def night(project, **duration):
    project.travel(**duration or {"hours": 24, "minutes": 2})
    project.rotate()
    return [code for _, code in project.alarms()]


def test_the_server_ends_it_if_keyctl_never_runs_again(project, old):
    assert days_left(project, old) == 14
    project.assert_converged()
    project.travel(days=14, minutes=1)
    assert not project.works(old)


def test_an_ordinary_handover_rings_nothing(project, old):
    project.travel(hours=20)
    assert project.works(old)
    assert (project.works(project.secret("a")), project.alarms()) == (True, [])
    assert (night(project, hours=5), exists(project, old)) == ([], True)
    project.travel(hours=20)
    assert (project.actions("--no-rotate"), project.risks()) == ([], [])
    assert "its users have moved to the new key" in project.rotate().out
    assert not exists(project, old)


def test_a_weekly_consumer_is_waited_for_in_silence(project, old):
    assert [night(project) for _ in range(6)] == [[]] * 6
    (wait,) = project.json("status")["keys"][0]["waits"]
    assert (wait["id"], wait["waitsFor"]) == (old["id"], "new-key")
    for form in ("text", "markdown"):
        said = project.run("status", "--format", form).out
        assert f"the first use of the new key. It ends at {wait['until']}" in said
    assert project.works(project.secret("a"))
    assert (night(project), exists(project, old)) == ([], False)


def test_a_consumer_that_stays_is_served_and_is_an_alarm(project, old):
    for _ in range(3):
        project.travel(hours=25)
        assert (project.works(old), project.works(project.secret("a"))) == (True, True)
        assert night(project, minutes=5) == ["old-key-in-use"]
    assert (night(project), exists(project, old)) == ([], False)


def test_a_new_key_that_is_never_used_is_an_alarm_from_three_days_before_the_end(project, old):
    assert [night(project) for _ in range(21)] == [[]] * 10 + [["new-key-unused"]] * 10 + [[]]
    assert ("usedAt" in project.key("a"), exists(project, old)) == (False, False)


@pytest.mark.parametrize(("days_ago", "stays"), [(None, False), (31, False), (29, True)])
def test_a_key_that_nobody_was_using_ends_after_its_overlap(project, days_ago, stays):
    declare(project, 1).apply()
    first = project.secret("a")
    if days_ago:
        project.works(first)
        project.travel(days=days_ago)
    declare(project, 2).apply()
    assert (night(project, hours=23), exists(project, first)) == ([], True)
    assert (night(project, hours=2), exists(project, first)) == ([], stays)


def test_a_bound_key_that_shows_no_use_counts_as_used(project, service):
    declare(project, 1).apply()
    service.bind((first := project.secret("a"))["id"])
    declare(project, 2).apply()
    project.works(project.secret("a"))
    assert (night(project, days=13), exists(project, first)) == ([], True)


def test_an_offline_plan_takes_no_key_for_unused(project, old, monkeypatch):
    monkeypatch.setattr("reconciler.core.clock.now", lambda: project.org.now() + timedelta(days=2))
    assert project.actions("--no-refresh") == []


def test_the_first_replacement_of_an_imported_key_waits(project, places):
    theirs = project.stranger("a")
    project.works(theirs)
    project.write({"a": {"importId": theirs["id"]}}, defaults={"maxOverlap": "14d"}).apply()
    block = {"importId": theirs["id"], "secret": places.block("vault", "a")}
    said = project.write({"a": block}, defaults={"maxOverlap": "14d"}).apply().err
    assert "a: this run makes the first delivery to " in said
    assert (night(project, days=5), project.works(theirs)) == ([], True)


def test_a_later_rotation_does_not_cut_the_wait_short(project, old):
    project.travel(days=2)
    declare(project, 3).apply()
    assert (night(project, days=2), days_left(project, old), len(project.names())) == ([], 10, 2)


@pytest.mark.parametrize("way", ["--replace", "cut off", "no overlap"])
def test_a_revocation_never_waits(project, old, way):
    project.travel(seconds=5)
    project.works(leaked := project.secret("a"))
    if way == "cut off":
        project.org.update(leaked["id"], {"state": "disabled"})
        declare(project, 3).apply()
        project.travel(hours=1)
        assert project.works(old)  # It has not leaked, and still has a user to wait for.
        night(project, hours=23, minutes=2)
    elif way == "no overlap":
        declare(project, 3, overlap="0s").apply()
    else:
        project.apply("--replace", "a")
    assert (exists(project, leaked), exists(project, old)) == (False, way == "cut off")


@pytest.mark.parametrize(("longest", "left"), [("3d", 3), (None, 1)])
def test_a_lower_limit_shortens_a_running_overlap(project, old, longest, left):
    assert declare(project, 2, longest).risks() == ([] if longest else ["rotation-weakened"])
    project.apply()
    assert days_left(project, old) == left
    project.assert_converged()


def test_an_expiry_that_comes_sooner_stands_and_is_warned_of(project):
    block = {"expireAfter": "35d", "rotation": {"every": "30d"}, "maxOverlap": "14d"}
    assert "Make `expireAfter` 44d or more" in project.write({"a": block}).apply().err
    project.travel(days=29)
    project.works(first := project.secret("a"))
    night(project, days=1)
    assert (days_left(project, first), night(project, days=2, hours=1)) == (5, ["new-key-unused"])


def test_keyctls_own_old_key_waits_for_another_user_too(project):
    declare(project, 1, roles=["Admin"]).apply()
    project.run_as(first := project.secret("a"))
    declare(project, 2, roles=["Admin"]).apply()
    project.run_as(project.secret("a"))
    project.rotate()
    project.travel(hours=25)
    assert project.works(first)
    assert (night(project, hours=1), days_left(project, first)) == (["old-key-in-use"], 13)


def test_a_plan_that_replaces_a_used_key_without_it_says_so(project):
    declare(project, 1, None).apply()
    assert "maxOverlap" not in declare(project, 2, None).run("plan").out
    project.works(project.secret("a"))
    assert project.run("plan").out.count("Set `maxOverlap` to make keyctl wait") == 1


def test_it_must_cover_the_overlap_and_a_default_spares_hashes(project):
    assert (
        "as long as `rotation.overlap` (24h)"
        in declare(project, 1, "2h").run("validate", code=1).err
    )
    project.write({"a": {"hashData": hashes(OWNED)}}).apply()
    project.write({"a": {"hashData": hashes(OWNED)}}, defaults={"maxOverlap": "2h"})
    project.assert_converged()


def test_disabling_a_handle_ends_the_wait_for_its_old_key(project):
    key = {"rotation": {"every": "30d"}, "maxOverlap": "14d"}
    project.write({"a": key}).apply()
    old = project.secret("a")
    project.travel(days=30)
    project.rotate()
    project.travel(days=2)
    assert project.works(old)
    project.write({"a": {**key, "state": "disabled"}}).apply()
    project.assert_converged()
    assert project.names() == ["a"]
