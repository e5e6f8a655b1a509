"""After a leak, reads that do not depend on each other are in flight at the same time.

Nothing here is timed. The sandbox withholds each reply of a group until the whole group has
arrived, so a client that sent those requests one after another would never get an answer.
"""

import threading

import pytest

from tests.support.endpoints import WIDE, Service
from tests.support.project import edit_reply, refuse

GIVE_UP_AFTER = 20  # Seconds. Only a failing test waits this long.


@pytest.fixture
def key_ids(project):
    """Apply three keys, and rename two of them in the console."""
    project.write({"leaked": {}, "first": {}, "second": {}}).apply()
    ids = {key["name"]: key_id for key_id, key in project.org.keys.items()}
    for name in ("first", "second"):
        project.org.update(ids[name], {"name": f"{name}, renamed"})
    project.requests.clear()
    return ids


def answer_together(project, *path_endings):
    """Hold the first read of each path until all have arrived. Returns those that were held."""
    barrier = threading.Barrier(len(path_endings), timeout=GIVE_UP_AFTER)
    answered = []

    def wait_for_the_others(request, serve):
        try:
            barrier.wait()
            answered.append(request.path)
        except threading.BrokenBarrierError:
            pass
        return serve(request)

    for ending in path_endings:
        project.fail("GET", ending, wait_for_the_others)
    return answered


def list_without(key_id):
    """Make the list of keys lag, so that it lacks this key."""

    def fault(request, serve):
        reply = serve(request)
        reply.body["result"] = [key for key in reply.body["result"] if key["id"] != key_id]
        return reply

    return fault


def reads_before_first_write(project):
    methods = [request.method for request in project.requests]
    first_write = next(index for index, method in enumerate(methods) if method != "GET")
    return sorted(request.path.rpartition("/")[2] for request in project.requests[:first_write])


@pytest.mark.parametrize("named_by", ["handle", "Key ID", "UUID"])
@pytest.mark.parametrize("other_keys", ["renamed", "deleted"])
def test_revoke_disables_the_key_after_one_round_of_reads(project, key_ids, named_by, other_keys):
    if other_keys == "deleted":
        del project.org.keys[key_ids["first"]], project.org.keys[key_ids["second"]]
    names = {
        "handle": "leaked",
        "Key ID": project.secret("leaked")["keyId"],
        "UUID": key_ids["leaked"],
    }
    answered = answer_together(project, "/keys", "/roles", "/whoami")

    project.run("revoke", names[named_by], "--auto-approve")

    assert len(answered) == 3
    assert reads_before_first_write(project) == ["keys", "roles", "whoami"]
    assert project.org.keys[key_ids["leaked"]]["state"] == "disabled"


@pytest.mark.parametrize("named_by", ["handle", "suffix"])
def test_revoke_finds_a_key_that_a_lagging_list_lacks(project, key_ids, named_by):
    project.fail("GET", "/keys", list_without(key_ids["leaked"]))
    names = {"handle": "leaked", "suffix": project.secret("leaked")["keyId"][-4:]}

    project.run("revoke", names[named_by], "--auto-approve")

    assert project.org.keys[key_ids["leaked"]]["state"] == "disabled"


def test_revoke_does_not_choose_between_two_suffixes_because_the_list_lags(project, key_ids):
    suffix = project.key("leaked")["keySuffix"]
    project.org.keys[key_ids["first"]]["hashData"]["keyIdSuffix"] = suffix

    project.fail("GET", "/keys", list_without(key_ids["leaked"]))

    assert "several keys match" in project.run("revoke", suffix, "--auto-approve", code=1).err
    assert project.writes() == []


@pytest.mark.parametrize("named_by", ["handle", "Key ID"])
def test_replace_creates_the_new_key_after_two_rounds_of_reads(project, key_ids, named_by):
    Service(project).bind(key_ids["leaked"])
    name = "leaked" if named_by == "handle" else project.secret("leaked")["keyId"]
    first_round = ["keys", "roles", "whoami", "api-keys-per-organization", "services"]
    second_round = [
        key_ids["first"],
        key_ids["second"],
        "query-api-endpoints",
        "serviceQueryEndpoint",
    ]
    first_answered = answer_together(project, *first_round)
    second_answered = answer_together(project, *second_round)

    project.apply("--replace", name, "--target", name)

    assert (len(first_answered), len(second_answered)) == (5, 4)
    assert reads_before_first_write(project) == sorted(first_round + second_round)
    assert key_ids["leaked"] not in project.org.keys


@pytest.mark.parametrize("named_by", ["handle", "Key ID"])
def test_replace_reads_no_service_for_a_key_that_ignores_endpoints(project, named_by):
    project.write({"leaked": {"queryEndpoints": "ignore"}, "other": {}}).apply()
    name = "leaked" if named_by == "handle" else project.secret("leaked")["keyId"]
    project.requests.clear()

    project.apply("--replace", name)

    assert "services" not in reads_before_first_write(project)


def test_wide_drift_is_confirmed_by_three_reads_at_once(project):
    project.write({f"key-{number}": {} for number in range(6)}).apply()
    key_ids = [key_id for key_id in project.org.keys if key_id != project.admin_id]
    for key_id in key_ids:
        project.org.update(key_id, {"state": "disabled"})
    project.requests.clear()
    barrier = threading.Barrier(3, timeout=GIVE_UP_AFTER)

    def wait_for_the_others(request, serve):
        barrier.wait()
        return serve(request)

    for key_id in key_ids:
        project.fail("GET", key_id, wait_for_the_others)

    project.run("drift", code=2)

    assert not barrier.broken
    assert len([request for request in project.requests if "/keys/" in request.path]) == 3


def test_revoke_reports_the_keys_made_with_it_without_reading_them(project):
    project.write({"ci": {"roles": [project.high], "ipAccessList": ["127.0.0.1"]}}).apply()
    actor = {"actorType": "api", "actorId": project.id_of("ci")}
    body = {"ipAccessList": [{"source": "0.0.0.0/0"}], **project.role_field(project.low)}
    unlisted = project.org.create({"name": "unlisted", **body}, actor)["key"]
    removed = project.org.create({"name": "removed", **body}, actor)["key"]
    project.org.delete(removed["id"])
    project.write({"ci": {}, "unlisted": {"importId": unlisted["id"]}}).apply()
    project.fail("GET", "/keys", list_without(unlisted["id"]))
    project.requests.clear()

    report = project.run("revoke", "ci", "--auto-approve").out

    assert f'key {unlisted["id"]}, "unlisted" (not in the API\'s list of keys)' in report
    assert f"key {removed['id']}, deleted" in report
    direct_reads = [r for r in project.requests if r.method == "GET" and "/keys/" in r.path]
    assert direct_reads == []


def test_revoke_finds_its_own_unlisted_key_when_the_api_does_not_name_it(project):
    admin = {"roles": [project.high], "ipAccessList": ["127.0.0.1"]}
    project.write({"ci": admin, "leaked": {}}).apply()
    project.run_as(project.secret("ci"))

    def hide_own_key_and_suffixes(body):
        body["result"] = [key for key in body["result"] if key["id"] != project.id_of("ci")]
        for key in body["result"]:
            del key["keySuffix"]

    project.fail("GET", "/keys", edit_reply(hide_own_key_and_suffixes))
    project.fail("GET", "/whoami", refuse(404), times=-1)

    project.run("revoke", "leaked", "--auto-approve")

    assert not project.works(project.secret("leaked"))


def test_replace_reads_the_services_again_after_a_passing_fault(project):
    declared, inherited = Service(project), Service(project, "other")
    project.write({"leaked": {"queryEndpoints": [WIDE]}}).apply()
    inherited.bind(project.id_of("leaked"))
    project.fail("GET", "/services", refuse(503), times=5)  # One request with all of its retries.

    project.apply("--replace", "leaked")

    assert declared.takes(project.secret("leaked")) == [True, False]
    assert inherited.takes(project.secret("leaked")) == [True, True]
