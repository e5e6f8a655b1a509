"""How the API client handles errors, bad replies and stale reads from the server."""

import threading
from datetime import timedelta

import pytest

from reconciler.cloud import client, transport
from reconciler.sandbox import ORGANIZATION_ID, Sandbox
from reconciler.sandbox.messages import Reply, envelope
from tests.support.project import drop_reply, drop_request, edit_reply, html, refuse
from tests.support.services import NOWHERE


@pytest.fixture
def applied(project):
    project.write({"app": {}}).apply()
    return project


def test_every_page_is_read_even_past_an_empty_one(project):
    project.write({f"k{n}": {} for n in range(7)}).apply()
    project.sandbox.api.page_size = 3
    project.fail("GET", "/keys", lambda request, serve: envelope(200, result=[], nextCursor="30"))
    mark = len(project.requests)
    project.run("plan", "--detailed-exitcode")
    assert sorted(r.path.rsplit("/", 1)[1] for r in project.requests[mark:]) == [
        *["keys"] * 4,
        "roles",
    ]


@pytest.mark.parametrize("fault", [refuse(500), html(502), html(200), drop_request, drop_reply])
def test_reads_updates_and_deletes_are_retried(project, fault):
    project.write({"a": {}, "b": {}}).apply()
    for method in ("GET", "PATCH", "DELETE"):
        project.fail(method, "", fault, times=2)
    project.write({"a": {"name": "new"}}).apply()
    assert (project.names(), list(project.state()["keys"])) == (["new"], ["a"])


def test_retries_are_bounded_and_the_error_can_be_traced(applied):
    applied.fail("GET", "/keys", refuse(500, "the database is down"), times=-1)
    mark = len(applied.requests)
    error = applied.refused()
    assert '"the database is down" (requestId ' in error
    assert sum(request.path.endswith("/keys") for request in applied.requests[mark:]) == 5


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        (html(200), "not the API's JSON"),
        (html(404), "not the API's JSON"),
        (edit_reply(lambda body: body.pop("result")), "holds no list"),
        (edit_reply(lambda body: body.update(nextCursor="30")), "keeps sending further pages"),
        (edit_reply(lambda body: body["result"][1].pop("id")), "without an ID"),
        (edit_reply(lambda body: body["result"][1].update(expireAt="soon")), "not a timestamp"),
        (refuse(401), "CLICKHOUSE_CLOUD_API_KEY"),
        (refuse(403), "control-plane:organization:view-api-keys"),
    ],
)
def test_a_bad_list_is_an_error_and_never_a_deletion(applied, fault, said):
    applied.fail("GET", "/keys", fault, times=-1)
    assert said in applied.refused()


def test_unknown_and_missing_fields_are_tolerated(applied):
    def edit(body):
        for key in body["result"]:
            key.update(novelty={"a": 1}, expireAt="", usedAt=None)
            del key["roles"], key["keySuffix"], key["createdAt"]

    applied.fail("GET", "/keys", edit_reply(edit), times=-1)
    applied.assert_converged()


def test_a_key_missing_from_the_list_is_read_directly(applied):
    applied.sandbox.api.list_lag = 3600
    applied.assert_converged()
    applied.run("drift")


@pytest.mark.parametrize(
    "fault",
    [
        html(404),
        lambda request, serve: Reply(404, {"message": "no route"}),
        lambda request, serve: Reply(404, {"error": "no route"}),
    ],
)
def test_a_proxys_404_does_not_mean_deleted(applied, fault):
    key_id = applied.id_of("app")
    applied.fail("*", key_id, fault, times=-1)
    applied.write({}).apply(code=1)
    applied.sandbox.api.list_lag = 3600
    applied.write({"app": {}}).refused()
    assert applied.id_of("app") == key_id


@pytest.fixture
def patient(monkeypatch):
    monkeypatch.setattr(client, "NEW_KEY_AGE", timedelta(hours=1))
    monkeypatch.setattr(client, "NEW_KEY_PAUSES", (0.002, 0.002))


def test_a_new_key_that_does_not_show_yet_is_not_made_again(applied, patient):
    applied.sandbox.api.list_lag = 3600
    applied.fail("GET", applied.id_of("app"), refuse(404), times=2)
    applied.assert_converged()


def test_a_new_key_that_does_not_show_yet_is_still_deleted(project, patient):
    project.write({"app": {"secret": {"command": ["false"]}}})
    project.fail("DELETE", "", refuse(404), times=2)
    assert "new key was deleted" in project.apply("--allow-command", code=1).err
    assert project.names() == []


@pytest.mark.parametrize(("hours", "reads"), [(0, 3), (2, 1)])
def test_a_404_is_believed_in_the_end_and_for_an_older_key_at_once(applied, patient, hours, reads):
    key_id = applied.id_of("app")
    applied.org.delete(key_id)
    applied.travel(hours=hours)
    assert applied.actions() == [("app", "create")]
    assert sum(request.path.endswith(key_id) for request in applied.requests) == reads


def test_a_list_that_lags_an_update_is_not_believed(project):
    keys = {f"k{n}": {} for n in range(5)}
    project.write(keys).apply()
    before = [project.org.show(key) for key in project.org.keys.values()]
    project.write(keys, defaults={"roles": ["Admin"]}).apply()
    project.fail("GET", "/keys", edit_reply(lambda body: body.update(result=before)), times=-1)
    project.assert_converged()
    assert project.write(keys).actions() == [(handle, "update") for handle in keys]


def test_wide_drift_costs_few_requests(project):
    project.write({f"k{n}": {} for n in range(8)}).apply()
    for n in range(8):
        project.org.update(project.id_of(f"k{n}"), {"name": "theirs"})
    assert len(project.actions()) == 8
    assert sum("/keys/" in request.path for request in project.requests) == 3


def test_a_400_for_the_roles_leaves_those_in_use(either):
    either.fail("GET", "/roles", refuse(400), times=-1)
    assert f'roles: ["{either.high}"]' in either.run("import").out


def test_a_silent_server_times_out(applied, monkeypatch):
    monkeypatch.setattr(transport, "TIMEOUT", (5, 0.05))
    released = threading.Event()
    applied.fail("GET", "/keys", lambda request, serve: released.wait() and None, times=-1)
    assert "timed out" in applied.refused()
    released.set()


def test_an_unreachable_api_is_named(applied):
    assert "cannot connect to 127.0.0.1:9" in applied.refused("--api-url", NOWHERE)


def test_a_403_names_the_permission_that_the_write_needs(project, monkeypatch):
    reader = project.stranger("reader", project.reader)
    monkeypatch.setenv("CLICKHOUSE_CLOUD_API_KEY", reader["keyId"])
    monkeypatch.setenv("CLICKHOUSE_CLOUD_API_SECRET", reader["keySecret"])
    project.write({"app": {"roles": [project.reader]}})
    assert "organization:create-api-keys" in project.apply(code=1).err
    assert len(project.writes()) == 1
    assert "pending" not in project.state()


def test_credentials_of_another_organization_are_named_as_such(project):
    project.write({"app": {}}, organizationId="11111111-1111-4111-8111-111111111111")
    error = project.refused()
    assert f"belong to organization {ORGANIZATION_ID}" in error
    assert "Sign in with a key of organization 11111111-1111-4111-8111-111111111111" in error


def test_credentials_never_follow_a_redirect(applied):
    with Sandbox() as elsewhere:
        arrived = []
        elsewhere.intercept = lambda request, serve: arrived.append(request)
        applied.fail(
            "*", "", lambda r, serve: Reply(307, "", {"Location": elsewhere.url + r.path}), -1
        )
        assert "redirect" in applied.refused()
    assert arrived == []


@pytest.mark.parametrize(
    ("url", "said"),
    [
        ("http://api.example.test", "plain HTTP"),
        ("http://127.0.0.1.example.test", "plain HTTP"),
        ("http://127.0.0.1@example.test", "must look like"),
        ("api.example.test", "must look like"),
    ],
)
def test_plain_http_is_for_loopback_only(applied, url, said):
    assert said in applied.refused("--api-url", url)


def test_a_new_key_that_is_already_an_old_one_is_not_forgotten(applied, patient):
    first = applied.id_of("app")
    applied.write({"app": {"rotation": {"trigger": "1"}}}).apply()
    applied.sandbox.api.list_lag = 3600
    applied.fail("GET", first, refuse(404), times=2)
    applied.apply()
    assert list(applied.state()["oldKeys"]) == [first]
