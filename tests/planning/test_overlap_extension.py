"""A reviewed increase of `maxOverlap` or `overlap` gives a running overlap more time."""

from datetime import datetime, timedelta

import pytest

from tests.support.project import refuse


def declare(project, longest="14d", *, trigger="2", overlap="24h", handle="a", **block):
    block["rotation"] = {"trigger": trigger, "overlap": overlap}
    if longest:
        block["maxOverlap"] = longest
    return project.write({handle: {"name": "a", **block}})


def rotate_used_key(project, longest="14d", **block):
    """Return the credential of a key that was in use, and has just been rotated."""
    declare(project, longest, trigger="1", **block).apply()
    credential = project.secret("a")
    assert project.works(credential)
    declare(project, longest, **block).apply()
    return credential


def days_left(project, credential):
    end = datetime.fromisoformat(project.org.keys[credential["id"]]["expireAt"])
    return round((end - project.org.now()) / timedelta(days=1))


@pytest.mark.parametrize(
    ("before", "edit", "days"),
    [
        ("14d", {"longest": "30d"}, 30),
        (None, {"longest": "14d"}, 14),
        (None, {"longest": None, "overlap": "5d"}, 5),
        (None, {"longest": "14d", "overlap": "2h"}, 14),
        ("14d", {"longest": "30d", "handle": "b", "movedFrom": "a"}, 30),
        ("14d", {"longest": "30d", "trigger": "3"}, 30),
    ],
    ids=["raised", "added", "overlap", "shorter overlap", "moved", "rotated again"],
)
def test_an_increase_extends_the_overlap_and_is_flagged(project, before, edit, days):
    old = rotate_used_key(project, before)
    assert declare(project, **edit).risks() == ["expiry-extended"]
    project.apply("--no-rotate")
    assert days_left(project, old) == days
    project.assert_converged()
    project.run("drift")

    project.travel(days=days, hours=-2)
    project.rotate()
    assert project.works(old)


def test_adding_a_max_overlap_of_the_same_length_does_not_shorten_it(project):
    old = rotate_used_key(project, None, overlap="7d")
    declare(project, "7d").apply()
    assert days_left(project, old) == 7
    project.assert_converged()


def test_a_longer_overlap_keeps_a_key_whose_users_seemed_to_have_left(project):
    old = rotate_used_key(project)
    project.works(project.secret("a"))
    project.travel(days=2)
    declare(project, overlap="8d").apply()
    project.rotate()
    assert project.works(old)


@pytest.mark.parametrize(
    "edit",
    [{"overlap": "8d"}, {"name": "renamed"}, {"state": "disabled"}],
    ids=["longer overlap", "name", "disabled"],
)
def test_rotate_says_why_a_due_delete_waits_for_an_edit(project, edit):
    old = rotate_used_key(project)
    project.works(project.secret("a"))
    project.travel(days=2)

    error = declare(project, **edit).rotate(code=1).err
    assert f"a: held: its old key {project.label_of(old['id'])} is due to be deleted" in error
    assert old["id"] in project.org.keys
    project.apply("--target", "a")
    project.rotate()


def test_an_increase_that_would_not_save_the_key_holds_nothing(project):
    old = rotate_used_key(project)
    project.works(project.secret("a"))
    project.travel(days=2)
    declare(project, "30d").rotate()
    assert old["id"] not in project.org.keys


def test_rotate_never_extends(project):
    old = rotate_used_key(project)
    declare(project, "30d").rotate()
    assert days_left(project, old) == 14


def test_rotate_ignores_an_edit_that_raises_one_limit_and_removes_the_other(project):
    old = rotate_used_key(project)
    project.travel(days=4)
    declare(project, None, overlap="3d").rotate()
    assert days_left(project, old) == 10


def test_an_increase_that_an_earlier_release_applied_plans_no_change(project):
    rotate_used_key(project)
    project.state_path.write_text(project.state_path.read_text().replace('"14d"', '"30d"'))
    declare(project, "30d").run("plan", "--detailed-exitcode")


@pytest.mark.parametrize("later_rule", ["20d", "90d"])
def test_the_key_does_not_outlive_its_own_lifetime(project, later_rule):
    old = rotate_used_key(project, expireAfter="20d")
    declare(project, "30d", expireAfter=later_rule).apply()
    assert days_left(project, old) == 20
    project.assert_converged()


def test_the_key_does_not_outlive_a_fixed_expiry(project):
    end = (project.org.now() + timedelta(days=20)).strftime("%Y-%m-%dT%H:%M:%SZ")
    old = rotate_used_key(project, expireAt=end)
    declare(project, "30d", expireAt=end).apply()
    assert days_left(project, old) == 20


STOPS = {
    "disabled": lambda project, key_id: project.org.update(key_id, {"state": "disabled"}),
    "no addresses": lambda project, key_id: project.org.update(key_id, {"ipAccessList": []}),
    "expired": lambda project, key_id: project.expire(key_id),
    "about to expire": lambda project, key_id: project.org.update(
        key_id, {"expireAt": (project.org.now() + timedelta(minutes=20)).isoformat()}
    ),
    "ended": lambda project, key_id: project.travel(days=14, minutes=1),
}


@pytest.mark.parametrize("stop", STOPS)
def test_a_key_that_was_cut_off_or_has_ended_gains_nothing(project, stop):
    old = rotate_used_key(project)
    STOPS[stop](project, old["id"])
    expiry = project.org.keys[old["id"]]["expireAt"]

    assert declare(project, "30d").risks("--no-rotate") == []
    project.apply("--no-rotate")
    assert project.org.keys[old["id"]]["expireAt"] == expiry


@pytest.mark.parametrize("stop", STOPS)
def test_nor_does_a_key_that_stops_while_the_apply_runs(project, stop):
    old = rotate_used_key(project)

    def stop_first(request, serve):
        STOPS[stop](project, old["id"])
        return serve(request)

    declare(project, "30d").fail("GET", old["id"], stop_first)
    assert "did not extend its expiry" in project.apply(code=1).text
    project.apply()
    project.travel(hours=1)
    assert not project.works(old)


def test_an_extension_in_the_console_can_be_declared(project):
    old = rotate_used_key(project)
    project.org.update(old["id"], {"expireAt": None})
    project.travel(days=15)
    assert declare(project, "30d").risks() == ["expiry-extended"]
    project.apply()
    assert days_left(project, old) == 15
    project.run("drift")


def test_the_next_apply_makes_up_for_a_failed_extension(project):
    old = rotate_used_key(project)
    declare(project, "30d").fail("PATCH", old["id"], refuse(400))
    project.apply(code=1)
    project.apply()
    assert days_left(project, old) == 30
    project.assert_converged()


def test_an_extension_is_reviewed_as_the_edit_that_asks_for_it(project):
    """Earlier releases planned only the edit, so their digests and saved plans still apply."""
    old = rotate_used_key(project)
    project.org.update(old["id"], {"state": "disabled"})
    without_extension = declare(project, "30d").json("plan")
    project.org.update(old["id"], {"state": "enabled"})

    assert len(without_extension["changes"]) == 1
    project.apply("--expect", without_extension["digest"])
    assert days_left(project, old) == 30
