"""In a rotation, the new key takes over the old key's bindings to Query API endpoints."""

import itertools
import threading

import pytest

from tests.support.endpoints import TOTALS, WIDE, Service
from tests.support.killer import KILLED, STRIDE
from tests.support.project import drop_reply, refuse
from tests.support.scenario import OWNED, OWNED_NEXT, hashes

EVERY = {"rotation": {"every": "30d"}}
WRITES = [("POST", "/serviceQueryEndpoint"), ("PUT", "")]


def due(project, service, handles=("app",), **block):
    project.write({handle: {**EVERY, **block} for handle in handles}).apply()
    for handle in handles:
        service.bind(project.id_of(handle))
    project.travel(days=31)
    return project.secret(handles[0])


def test_create_bind_deliver_and_unbind_just_before_the_delete(project, service):
    old, settings = due(project, service), service.settings()
    assert 'the new key is bound to the endpoint "totals" of "analytics"' in project.run("plan").out
    assert project.rotate().err.count("warning") == 0
    new = project.secret("app")
    assert service.takes(old) == service.takes(new) == [True, True]
    project.travel(days=2)
    mark = len(project.requests)
    project.rotate()
    assert [request.method for request in project.writes(mark)] == ["POST", "PUT", "DELETE"]
    assert service.lists == ([service.first, new["id"]],) * 2
    assert service.settings() == settings


def test_a_discovered_binding_stays_out_of_the_digest(project, service):
    due(project, service)
    digest = project.json("plan", "--out", "plan.json")["digest"]
    (other := Service(project, "other")).bind(project.id_of("app"))
    assert project.json("plan")["digest"] == digest
    project.run("apply", "plan.json")
    assert other.takes(project.secret("app")) == [True, True]


def test_many_rotations_share_their_writes(project, service):
    handles = [f"k{number}" for number in range(20)]
    due(project, service, handles)
    project.sandbox.latency, mark = 0.02, len(project.requests)
    project.rotate()
    project.sandbox.latency = 0
    assert all(service.takes(project.secret(handle)) == [True, True] for handle in handles)
    assert sum("/services/" in request.path for request in project.writes(mark)) < 20


def test_a_dead_entry_is_dropped_and_a_live_one_that_the_list_lacks_is_not(project, service):
    due(project, service)
    dead, unlisted = (project.stranger(name)["id"] for name in ("dead", "unlisted"))
    service.bind(dead), service.bind(unlisted)
    project.org.delete(dead)
    project.sandbox.api.list_lag = 60
    project.rotate()
    assert [(dead in listed, unlisted in listed) for listed in service.lists] == [(False, True)] * 2


def test_an_entry_that_dies_during_the_run_is_dropped(project, service):
    due(project, service)
    service.bind(doomed := project.stranger("doomed")["id"])
    project.fail(
        "POST", "/keys", lambda request, serve: project.org.delete(doomed) or serve(request)
    )
    project.rotate()
    assert service.takes(project.secret("app")) == [True, True]


def test_the_400_for_a_new_key_is_waited_out(project, service):
    due(project, service)
    project.services.key_lag = 60

    def later(request, serve):
        project.travel(seconds=25)
        return serve(request)

    project.fail("POST", "/serviceQueryEndpoint", later, times=-1)
    project.rotate()
    assert [reply.status for _, reply in project.replies].count(400) == 2
    assert service.takes(project.secret("app")) == [True, True]


@pytest.mark.parametrize("write", WRITES)
def test_a_lost_reply_and_a_rival_writer_lose_no_binding(project, service, write):
    due(project, service)
    theirs = project.stranger("theirs")

    def overwritten(request, serve):
        before, reply = [list(listed) for listed in service.lists], serve(request)
        for listed, was in zip(service.lists, before, strict=True):
            listed[:] = [*was, theirs["id"]]
        return reply

    project.fail(*write, overwritten)
    project.fail(*write, drop_reply)
    project.rotate()
    assert service.takes(project.secret("app")) == service.takes(theirs) == [True, True]


@pytest.mark.parametrize("status", [403, 500])
def test_a_key_that_cannot_be_bound_is_not_delivered_unless_it_answers_a_leak(
    project, service, status
):
    old = due(project, service)
    project.fail("PUT", "", refuse(status), times=-1)
    assert "cannot bind" in project.rotate(code=1).err
    assert (project.secret("app"), project.names()) == (old, ["app"])
    assert service.lists == ([service.first, old["id"]],) * 2
    assert "Bind it to that Query API endpoint by hand" in project.apply("--replace", "app").err
    assert (project.works(old), service.takes(project.secret("app"))) == (False, [True, False])


def test_an_endpoint_from_the_console_holds_that_rotation_and_no_revocation(project):
    service = Service(project, owner="user")
    project.write({"app": EVERY, "free": EVERY}).apply()
    old, free = project.secret("app"), project.id_of("free")
    service.bind(old["id"])
    project.travel(days=31)
    said = project.rotate(code=1).err
    assert ("app: held: " in said, "made in the console" in said) == (True, True)
    assert (project.secret("app"), project.id_of("free") != free) == (old, True)
    assert "Add the new key to the endpoint in the console" in project.apply("--replace", "app").err
    assert (project.works(old), service.takes(project.secret("app"))) == (False, [True, False])


def test_where_services_cannot_be_read_it_warns_and_goes_on(project, service):
    due(project, service)
    project.fail("GET", "/services", refuse(403), times=-1)
    assert "stay bound to the old key's ID. If any endpoints use app" in project.rotate().err


def test_ignore_reads_and_writes_no_binding(project, service):
    due(project, service, queryEndpoints="ignore")
    assert "warning" not in project.apply("--replace", "app").err
    project.write({}).apply()
    assert [request for request in project.requests if "/services" in request.path] == []


def test_the_successor_of_a_deleted_key_gets_its_bindings_even_after_a_failure(project, service):
    project.org.delete(due(project, service)["id"])
    project.fail("PUT", "", refuse(403))
    project.apply(code=1)
    assert service.lists[0] == [service.first]
    project.apply()
    assert service.lists == ([service.first, project.id_of("app")],) * 2


def test_deleting_an_endpoints_only_key_warns_and_goes_on(project):
    project.write({"app": {}}).apply()
    Service(project, first=project.id_of("app"))
    assert project.write({}).apply().err.count("The endpoint still lists the key") == 2
    assert project.names() == []


@pytest.mark.parametrize("block", [{}, {"queryEndpoints": [WIDE, TOTALS]}])
def test_no_refusal_through_rotations_with_a_kill_at_every_step(project, service, killer, block):
    def declare(trigger):
        return project.write(
            {"app": {**block, "rotation": {"trigger": str(trigger), "overlap": "1h"}}}
        )

    def consume():
        while not done.wait(0.003):
            with turn:
                calls.append(service.takes(project.secret("app")))

    def finish():
        project.apply()
        with turn:  # An hour cannot pass between a consumer's read and its call.
            project.travel(hours=2)
        project.apply()
        assert service.lists == ([service.first, project.id_of("app")],) * 2

    declare("first").apply()
    if not block:
        service.bind(project.id_of("app"))
    project.services.binding_lag = 0.015  # Just under keyctl's pause, as the tests shorten it.
    calls, done, turn = [], threading.Event(), threading.Lock()
    consumer = threading.Thread(target=consume)
    consumer.start()
    try:
        declare("second"), finish()
        for step in itertools.count(9, STRIDE**2 if block else 1):
            ran = killer.run(declare(step), step, "apply", "--auto-approve")
            finish()
            if ran.code != KILLED:
                break
        declare("last"), finish()
        assert consumer.is_alive()
    finally:
        done.set()
        consumer.join()
    assert (ran.code, step > 35) == (0, True)
    assert {tuple(call) for call in calls} == {(True, True)}


@pytest.mark.parametrize("failing", ["/services", "/serviceQueryEndpoint"])
def test_a_fault_in_reading_holds_a_rotation_and_no_revocation(project, service, failing):
    old = due(project, service)
    project.fail("GET", failing, refuse(503), times=-1)
    assert (
        "app: held: keyctl cannot tell which Query API endpoints use this key"
        in project.rotate(code=1).err
    )
    assert project.names() == ["app"]
    project.apply("--replace", "app")
    assert not project.works(old)


@pytest.mark.parametrize("removed", [False, True])
def test_a_failing_endpoint_holds_up_no_revocation_behind_a_recovery(project, service, removed):
    old = due(project, service)
    project.fail("PUT", "", refuse(403))
    project.fail("POST", "/serviceQueryEndpoint", lambda request, serve: serve(request))
    project.fail("POST", "/serviceQueryEndpoint", refuse(503), times=-1)
    assert "next apply deletes" in project.rotate(code=1).err
    project.write({}).apply() if removed else project.apply("--replace", "app")
    assert not project.works(old)


def test_new_hashes_wait_for_their_binding(project, service):
    project.write({"app": {"hashData": hashes(OWNED)}}).apply()
    service.bind(project.id_of("app"))
    project.fail("PUT", "", refuse(503), times=5)
    project.write({"app": {"hashData": hashes(OWNED_NEXT)}}).apply(code=1)
    assert service.takes(OWNED) == [True, True]
    project.apply()
    assert (service.takes(OWNED_NEXT), project.works(OWNED)) == ([True, True], False)


def test_an_unfinished_key_with_the_wanted_hashes_makes_way_once_it_has_expired(project, service):
    project.fail("PUT", "", refuse(403))
    project.write({"app": {"hashData": hashes(OWNED), "queryEndpoints": [TOTALS]}}).apply(code=1)
    project.expire(project.state()["pending"]["app"]["key"]["id"])
    assert "--allow-reenable" in project.refused()
    project.apply("--allow-reenable", "app")
    assert (project.names(), service.takes(OWNED)) == (["app"], [False, True])
