"""The next run of any kind finishes a revocation that has begun."""

import pytest

from tests.support.destinations import LISTS
from tests.support.project import refuse
from tests.support.scenario import OWNED, OWNED_NEXT, hashes

ALLOW = "--allow-command"
EVERY = {"rotation": {"every": "30d"}}
RUNS = pytest.mark.parametrize("run", [("apply",), ("apply", "--no-rotate"), ("rotate",)], ids=str)
EITHER_LIST = pytest.mark.parametrize("kind", LISTS)


def fails_to_delete(project, keys):
    project.write(keys).apply()
    leaked = project.secret("a")
    project.fail("DELETE", "", refuse(400))
    said = project.apply("--replace", "a", code=1).err
    assert "next apply or rotate finishes the remaining steps" in said
    assert (project.works(leaked), project.alarms()) == (True, [("a", "revocation-pending")])
    return leaked


def partly_delivered(project, places, kind, **others):
    """From here on, the command destination refuses its secret."""
    keys = {"a": {**EVERY, "secret": places.block(kind, "a")}, **others}
    project.write(keys).apply(ALLOW)
    (project.folder / "down").touch()
    return keys, places.read("command", "a")


def mend(project):
    (project.folder / "down").unlink()


@pytest.mark.parametrize(
    "run", [("apply",), ("apply", "--no-rotate"), ("rotate",), ("apply", "--target", "b")], ids=str
)
def test_any_run_deletes_a_key_whose_delete_failed(project, run):
    leaked = fails_to_delete(project, {"a": {}, "b": {}})
    project.run(*run, "--auto-approve")
    assert (project.works(leaked), project.alarms(), project.names()) == (False, [], ["a", "b"])


def test_even_an_apply_that_is_refused_deletes_it(project):
    leaked = fails_to_delete(project, {"a": {}})
    said = project.write({"a": {}, "b": {"roles": ["Membre"]}, "c": {}}).apply(code=1).err
    assert (
        "b: held: unknown role" in said,
        "c: held: keyctl applies only revocations" in said,
    ) == (True, True)
    assert (project.works(leaked), project.names()) == (False, ["a"])


def test_forget_leaves_no_revoked_key_behind(project):
    leaked = fails_to_delete(project, {"a": {}})
    project.fail("DELETE", "", refuse(400))
    project.write({}, forget=["a"]).apply(code=1)
    project.apply()
    assert (project.works(leaked), project.names()) == (False, ["a"])


@pytest.mark.parametrize("failing", [("DELETE", ""), ("POST", "/keys")])
def test_it_spoils_no_review_of_another_key(project, failing):
    project.write({"a": {}, "b": {}}).apply()
    leaked = project.secret("a")
    digest = project.write({"a": {}, "b": {"name": "B"}}).json("plan", "--no-rotate")["digest"]
    project.fail(*failing, refuse(400))
    project.apply("--replace", "a", "--target", "a", code=1)
    project.run("apply", "--no-rotate", "--expect", digest)
    assert (project.works(leaked), project.names()) == (False, ["B", "a"])


@RUNS
def test_a_replace_whose_create_was_refused_is_not_forgotten(project, run):
    project.write({"a": {}}).apply()
    leaked = project.secret("a")
    project.fail("POST", "/keys", refuse(400))
    project.apply("--replace", "a", code=1)
    assert project.alarms() == [("a", "revocation-pending")]
    assert "interrupted --replace" in project.write({}, forget=["a"]).refused()
    project.write({"a": {}}).run(*run, "--auto-approve")
    assert (project.works(leaked), project.works(project.secret("a"))) == (False, True)
    project.assert_converged()


@RUNS
@EITHER_LIST
def test_a_destination_that_is_down_for_two_runs_buys_the_leaked_key_no_time(
    project, places, kind, run
):
    _, leaked = partly_delivered(project, places, kind)
    project.apply(ALLOW, "--replace", "a", code=1)
    project.rotate(ALLOW, code=1)
    assert project.alarms() == [("a", "revocation-pending")]
    mend(project)
    project.run(*run, "--auto-approve", ALLOW)
    assert (project.works(leaked), project.names()) == (False, ["a"])
    assert project.works(places.read("command", "a"))


@RUNS
@EITHER_LIST
@pytest.mark.parametrize("way", ["--replace", "--allow-reenable", "trigger"])
def test_a_key_that_was_disabled_first_is_finished_too(project, places, kind, run, way):
    keys, leaked = partly_delivered(project, places, kind)
    project.org.update(leaked["id"], {"state": "disabled"})
    project.travel(days=31 * (way == "--allow-reenable"))
    if way == "trigger":
        project.write({"a": {**keys["a"], "rotation": {"every": "30d", "trigger": "leak"}}})
    flags = () if way == "trigger" else (way, "a")
    assert "next apply or rotate finishes the delivery" in project.apply(ALLOW, *flags, code=1).err
    project.rotate(ALLOW, code=1)
    mend(project)
    project.run(*run, "--auto-approve", ALLOW)
    assert (project.works(leaked), project.works(places.read("command", "a"))) == (False, True)


def test_rotate_finishes_it_without_applying_an_edit(project):
    project.write({"a": {}}).apply()
    leaked = project.secret("a")
    project.fail("POST", "/keys", refuse(400))
    project.apply("--replace", "a", code=1)
    project.write({"a": {"roles": ["Admin"]}}).rotate()
    assert not project.works(leaked)
    assert [role["roleName"] for role in project.key("a")["assignedRoles"]] == ["Member"]


def test_a_key_from_before_the_replace_is_never_kept(project, places):
    partly_delivered(project, places, "readable-list")
    project.travel(days=31)
    project.rotate(ALLOW, code=1)
    begun = places.read("shared", "a")
    mend(project)

    def outage(request, serve):
        is_recovering = project.state()["causes"] == {"a": "replace"}
        return refuse(400)(request, serve) if is_recovering else serve(request)

    project.fail("GET", project.state()["pending"]["a"]["key"]["id"], outage, times=-1)
    project.apply(ALLOW, "--replace", "a", code=1)
    project.faults.clear()
    project.rotate(ALLOW)
    assert (project.works(begun), project.names()) == (False, ["a"])


def test_a_standby_key_that_someone_expires_stays_expired(project, places):
    partly_delivered(project, places, "blind-list")
    project.travel(days=31)
    for _ in range(2):
        project.rotate(ALLOW, code=1)
    (standby,), credential = project.state()["oldKeys"], places.read("github", "a")
    project.expire(standby)
    mend(project)
    project.rotate(ALLOW)
    assert (project.works(credential), project.works(places.read("github", "a"))) == (False, True)


@pytest.mark.parametrize("edit", [{"rotation": {"trigger": "1"}}, {"expireAt": "2090-01-01"}])
def test_a_key_that_is_expired_during_a_run_stays_expired(project, edit):
    project.write({"a": {}}).apply()
    leaked = project.secret("a")
    project.fail(
        "GET", "/whoami", lambda request, serve: project.expire(leaked["id"]) or serve(request)
    )
    project.write({"a": edit}).apply(code=None)
    assert not project.works(leaked)


@RUNS
def test_an_old_key_that_works_past_its_overlap_is_an_alarm_until_a_run_ends_it(project, run):
    project.write({"a": EVERY}).apply()
    old = project.secret("a")
    project.travel(days=31)
    project.fail("PATCH", "", refuse(400))
    project.rotate(code=1)
    project.travel(days=2)
    assert project.alarms() == [("a", "old-key-overdue")]
    project.run(*run, "--auto-approve")
    assert (project.works(old), project.alarms()) == (False, [])


@pytest.mark.parametrize("flags", [(), ("--no-rotate",)])
def test_a_stuck_rotation_does_not_stop_a_merge(project, places, monkeypatch, flags):
    keys, _ = partly_delivered(project, places, "blind-list", b={})
    disabled = {**keys, "b": {"state": "disabled"}}
    digest = project.write(disabled).json("plan", "--no-rotate")["digest"]
    project.write(keys).travel(days=31)
    project.rotate(ALLOW, code=1)
    monkeypatch.setenv("GH_TOKEN", "has-run-out")
    expect = ("--expect", digest) if flags else ()
    ran = project.write(disabled).apply(ALLOW, *flags, *expect, code=0 if flags else 1)
    assert ("a: held: " in ran.err, project.key("b")["state"]) == (not flags, "disabled")


def test_another_keys_error_does_not_keep_a_key_enabled(project):
    project.write({"a": {}, "b": {"preventDestroy": True}, "c": {}}).apply()
    project.write({"a": {"state": "disabled"}}).run("plan", code=1)
    assert "b: held: b has `preventDestroy`" in project.apply(code=1).err
    assert (project.key("a")["state"], project.names()) == ("disabled", ["a", "b", "c"])


@pytest.mark.parametrize("cut", ["deleted", "disabled", "replaced"])
def test_another_suffix_is_the_same_credential(project, cut):
    project.write({"a": {"hashData": hashes(OWNED)}}).apply()
    if cut == "deleted":
        project.org.delete(project.id_of("a"))
    elif cut == "disabled":
        project.org.update(project.id_of("a"), {"state": "disabled"})
    else:
        project.write({"a": {"hashData": hashes(OWNED_NEXT)}}).apply("--replace", "a")
    project.write({"a": {"hashData": {**hashes(OWNED), "keyIdSuffix": "zzzz"}}})
    said = project.refused()
    assert ("only `keyIdSuffix` changed" if cut == "disabled" else "--allow-reenable a") in said


def test_forget_names_every_key_that_it_leaves(project):
    project.write({"me": {"roles": ["Admin"], **EVERY}}).apply()
    project.run_as(first := project.secret("me"))
    project.travel(days=30)
    project.rotate()
    ran = project.write({}, forget=["me"]).run("plan")
    assert f"old key {project.label_of(first['id'])}, which never expires" in ran.out
    assert (project.id_of("me") in ran.out, "Delete that key in the console" in ran.err) == (
        True,
        True,
    )
    assert project.json("plan")["changes"][0]["leaves"] == [first["id"]]
