"""How keyctl recovers from a create whose outcome it does not know."""

import json
import signal
import threading

import pytest

from reconciler.sandbox.messages import envelope
from tests.support.destinations import Destinations
from tests.support.project import drop_reply, drop_request, edit_reply, html, refuse, serve_then
from tests.support.scenario import OWNED, hashes

LOST = {
    "dropped reply": drop_reply,
    "dropped request": drop_request,
    "500 after": serve_then(refuse(500)),
    "500 before": refuse(500),
    "proxy page": serve_then(html(200)),
    "no secret": edit_reply(lambda body: body["result"].pop("keySecret")),
    "no key": edit_reply(lambda body: body["result"].pop("key")),
}


@pytest.mark.parametrize("fault", LOST.values(), ids=LOST)
def test_the_same_run_ends_with_one_working_key(project, fault):
    project.write({"app": {}}).fail("POST", "/keys", fault)
    project.apply()
    assert project.names() == ["app"]
    assert project.works(project.secret("app"))
    project.assert_converged()


def test_the_intent_is_on_disk_before_the_create(project):
    seen = []
    project.fail(
        "POST", "/keys", lambda request, serve: (seen.append(project.state()), serve(request))[1]
    )
    project.write({"app": {}}).apply()
    assert seen[0]["pending"]["app"]["key"]["name"] == "app"


def test_a_key_with_the_owners_hashes_is_kept_and_not_made_again(project):
    project.write({"laptop": {"hashData": hashes(OWNED)}}).fail("POST", "/keys", drop_reply)
    project.apply()
    assert [request.method for request in project.writes()] == ["POST"]
    project.assert_converged()


def test_a_lagging_list_is_read_again(project):
    def lagging(request, serve):
        project.fail("GET", "/keys", edit_reply(lambda body: body["result"].pop()), times=2)
        serve(request)

    project.write({"app": {}}).fail("POST", "/keys", lagging)
    project.apply()
    assert [request.method for request in project.writes()] == ["POST", "DELETE", "POST"]


def test_a_key_that_shows_only_later_is_removed_then(project):
    project.sandbox.api.list_lag = 3600
    project.write({"app": {}}).fail("POST", "/keys", drop_reply)
    project.apply()
    project.sandbox.api.list_lag = 0
    assert "is no longer needed" in project.run("plan", "--detailed-exitcode", code=2).out
    project.apply()
    assert project.names() == ["app"]
    assert project.works(project.secret("app"))


def test_an_earlier_attempt_never_claims_a_key_that_left_the_state(project):
    project.write({"app": {}}).fail("POST", "/keys", drop_request)
    project.apply()
    project.state_path.write_text(json.dumps({**project.state(), "keys": {}}))
    project.write({}).apply()
    assert project.names() == ["app"]


def test_attempts_are_bounded_and_leave_nothing(project):
    project.write({"app": {}}).fail("POST", "/keys", drop_reply, times=-1)
    assert "gave up after 3 attempts" in project.apply(code=1).err
    assert project.names() == []


@pytest.fixture
def stray(project):
    """The key of a create whose reply was lost as the API went down."""

    def outage(request, serve):
        project.fail("*", "", refuse(503), times=-1)
        serve(request)

    project.write({"app": {}}).fail("POST", "/keys", outage)
    assert "stays on record" in project.apply(code=1).err
    project.faults.clear()
    return list(project.org.keys.values())[-1]


def test_plan_shows_the_recovery_and_the_next_apply_does_it(project, stray):
    (recovery,) = project.json("plan")["recoveries"]
    assert (recovery["handle"], recovery["id"]) == ("app", stray["id"])
    assert "pending recovery" in project.run("plan", "--no-refresh").out
    project.apply()
    assert project.names() == ["app"]
    assert project.id_of("app") != stray["id"]


def test_recovery_happens_even_if_the_key_is_no_longer_wanted(project, stray):
    project.write({}).apply()
    assert project.names() == []


@pytest.mark.parametrize(
    ("edit", "said"),
    [
        ({"usedAt": "2026-01-01T00:00:00Z"}, "it has been used"),
        ({"ipAccessList": []}, "it differs in ipAccessList"),
        ({"createdAt": "2020-01-01T00:00:00.000Z"}, "created at another time"),
    ],
)
def test_recovery_stops_when_it_is_not_sure(project, stray, edit, said):
    stray.update(edit)
    error = project.refused()
    assert (said in error, stray["id"] in error) == (True, True)
    project.run("state", "rm", "--pending", "app")
    assert "importId" in project.refused()


@pytest.mark.parametrize("why", ["replaced with a file in Git", "deleted in the console"])
def test_an_edited_leftover_is_not_taken_for_a_sign_of_an_outdated_state(project, why):
    def outage(request, serve):
        project.fail("*", "", refuse(503), times=-1)
        serve(request)

    project.write({"app": {"secret": Destinations(project).block("age", "app")}}).apply()
    flags = ["--replace", "app"]
    if why == "deleted in the console":
        project.org.delete(project.id_of("app"))
    project.fail("POST", "/keys", outage)
    project.apply(*flags, code=1)
    project.faults.clear()
    leftover = list(project.org.keys.values())[-1]
    project.org.update(leftover["id"], {"state": "disabled"})

    error = project.apply(code=1).err

    assert "not sure whether its interrupted create" in error
    assert "the state is older" not in error
    project.org.delete(leftover["id"])
    project.apply()
    assert project.names() == ["app"]


def test_recovery_stops_when_two_keys_match(project, stray):
    assert project.stranger("app")["id"] in project.refused()


def test_recovery_checks_the_key_itself_and_not_a_stale_list(project, stray):
    stray["usedAt"] = "2026-01-01T00:00:00Z"
    project.fail(
        "GET", "/keys", edit_reply(lambda body: body["result"][-1].pop("usedAt")), times=-1
    )
    assert "it has been used" in project.apply(code=1).err
    assert stray["id"] in project.org.keys


def test_an_older_twin_is_never_taken_for_the_lost_key(project):
    project.write({"app": {}}).apply()
    twin = project.stranger("app")
    project.fail("POST", "/keys", drop_request)
    project.apply("--replace", "app")
    assert project.works(twin)


def test_recovery_allows_for_a_wrong_local_clock(project):
    project.travel(hours=-5)
    project.write({"app": {}}).fail("POST", "/keys", drop_reply)
    project.apply()
    assert project.names() == ["app"]


def test_one_failure_does_not_stop_the_others(project):
    def picky(request, serve):
        return envelope(400, error="no") if b'"bad"' in request.body else serve(request)

    project.write({"a": {}, "bad": {}, "c": {}}).fail("POST", "/keys", picky, times=-1)
    out = project.apply("--parallelism", 1, code=1).out
    assert "Done: create a, create c\nFailed: create bad\n" in out
    assert list(project.state()["keys"]) == project.names() == ["a", "c"]


@pytest.mark.parametrize(
    ("number", "handles", "said"),
    [
        (signal.SIGINT, "abc", "Not done: create b, create c"),
        (signal.SIGTERM, "abc", "Apply again to finish"),
        (signal.SIGINT, "a", "1 created. Nothing is left to do"),
    ],
)
def test_a_signal_finishes_the_request_in_flight_and_saves(project, number, handles, said):
    arrived, signalled = threading.Event(), threading.Event()

    def hold(request, serve):
        arrived.set()
        signalled.wait(60)
        return serve(request)

    project.write({handle: {} for handle in handles}).fail("POST", "/keys", hold)
    process = project.start("apply", "--auto-approve", "--parallelism", "1")
    assert arrived.wait(60)
    process.send_signal(number)
    assert any("Stopping" in line for line in process.stderr)
    signalled.set()
    assert said in project.finish(process, code=130).out
    assert list(project.state()["keys"]) == project.names() == ["a"]
    assert "pending" not in project.state()
    assert project.works(project.secret("a"))


def test_two_applies_started_together_make_each_key_once(project):
    project.sandbox.latency = 0.05
    project.write({"a": {}, "b": {}, "c": {}})
    both = [project.start("apply", "--auto-approve") for _ in range(2)]
    ended = [project.finish(process, code=None) for process in both]
    assert all(ran.code == 0 or "locked by another keyctl" in ran.err for ran in ended)
    assert (len(project.writes()), project.names()) == (3, ["a", "b", "c"])
