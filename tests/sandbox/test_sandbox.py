"""The sandbox's API, called through plain HTTP and through ClickHouse's own client."""

import socket
from urllib.parse import urlsplit

import pytest
import requests

from reconciler.sandbox import KEY_ID, KEY_SECRET
from tests.support.endpoints import Service
from tests.support.project import FAR, KEYS_PATH
from tests.support.services import Clickhousectl


def call(project, method, path="", **options):
    url = project.sandbox.url + KEYS_PATH + path
    return requests.request(method, url, **{"auth": (KEY_ID, KEY_SECRET), **options})


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"roles": ["admin"]}, "has migrated to Custom Roles"),
        ({"assignedRoleIds": []}, "'assignedRoleIds' is required"),
        ({"assignedRoleIds": ["nope"]}, "unknown role"),
        ({"expireAt": "2001-01-01T00:00:00Z"}, "in the future"),
        ({"ipAccessList": [{"source": "nope"}]}, "IP or CIDR"),
        ({"hashData": {"keyIdHash": "00"}}, "base64"),
    ],
)
def test_it_refuses_what_the_api_refuses(project, fields, said):
    reply = call(project, "POST", json={"name": "k", **project.role_field("Member"), **fields})
    assert (reply.status_code, project.names()) == (400, [])
    assert said in reply.json()["error"]


def test_a_key_cannot_delete_itself_and_the_quota_holds(project):
    assert call(project, "DELETE", f"/{project.admin_id}").status_code == 400
    project.org.data["quota"] = 1
    assert (
        call(project, "POST", json={"name": "k", **project.role_field("Member")}).status_code == 400
    )


def test_only_a_key_in_good_standing_authenticates(project):
    key = project.stranger("k", project.reader, expireAt=FAR)
    auth = (key["keyId"], key["keySecret"])
    assert call(project, "GET", auth=auth).status_code == 200
    assert call(project, "GET", auth=(auth[0], "wrong")).status_code == 401
    assert (
        call(project, "GET", auth=auth, headers={"X-Forwarded-For": "192.0.2.1"}).status_code == 403
    )
    assert not project.works(project.stranger("off", state="disabled"))
    assert not project.works(project.stranger("closed", ipAccessList=[]))
    project.travel(days=365 * 100)
    assert not project.works(key)


def test_the_rate_limit_is_a_fixed_window_with_headers(project):
    project.budgets.reads = 2
    replies = [call(project, "GET") for _ in range(3)]
    seen = [(reply.status_code, reply.headers["X-RateLimit-Remaining"]) for reply in replies]
    assert seen == [(200, "1"), (200, "0"), (429, "0")]
    assert 0 < float(replies[2].headers["X-RateLimit-Reset"]) <= 10


def test_clickhousectl_and_keyctl_see_each_others_work(project, tmp_path):
    official = Clickhousectl(project.sandbox.url, tmp_path / "home")
    project.write({"app": {"expireAt": FAR}}).apply()
    (role,) = project.role_field("Member")["assignedRoleIds"]
    theirs = official.key("create", "--name", "theirs", "--role-id", role, "--ip-allow", "10.0.0.1")
    assert project.works(theirs)

    project.sandbox.api.page_size = 2
    listed = official.key("list", "--all")
    listed = {key["name"]: key["id"] for key in listed}
    assert (listed["app"], listed["theirs"]) == (project.id_of("app"), theirs["key"]["id"])

    official.key("update", listed["app"], "--new-name", "edited", "--clear-expiry")
    assert project.json("plan")["changes"][0]["fields"] == {
        "name": {"before": "edited", "after": "app"},
        "expireAt": {"before": None, "after": FAR},
    }
    official.key("delete", listed["app"])
    assert project.actions() == [("app", "create")]


def test_reads_and_writes_have_a_budget_each(project):
    project.budgets.reads, project.budgets.writes = 2, 1
    replies = [call(project, method, json={}) for method in ("POST", "POST", "GET", "GET", "GET")]
    assert [reply.status_code for reply in replies] == [400, 429, 200, 200, 429]
    assert 0 < int(replies[1].headers["Retry-After"]) <= 10


def test_query_api_endpoints_refuse_what_the_api_refuses(project):
    def send(method, service, tail, **body):
        url = f"{project.sandbox.url}{KEYS_PATH.removesuffix('keys')}services/{service.id}/{tail}"
        return requests.request(method, url, json=body, auth=(KEY_ID, KEY_SECRET))

    service, console = Service(project), Service(project, owner="user")
    service.bind(dead := project.stranger("dead")["id"])
    project.org.delete(dead)
    wide = send("GET", service, "serviceQueryEndpoint").json()["result"]
    repeated = send(
        "POST",
        service,
        "serviceQueryEndpoint",
        roles=wide["roles"],
        openApiKeys=wide["openApiKeys"],
    )
    assert f"OpenAPI key {dead} does not belong" in repeated.json()["error"]
    path = f"query-api-endpoints/{service.query_id}"
    assert (
        send("PUT", service, path, **send("GET", service, path).json()["result"]).status_code == 400
    )
    body = {
        "name": "q",
        "sql": "SELECT 1",
        "database": "d",
        "roles": ["r"],
        "apiKeyIds": [service.first],
    }
    assert send("PUT", service, path, **{**body, "apiKeyIds": []}).status_code == 400
    assert send("PUT", service, path, **body).json()["result"]["parameters"] == {}
    assert (
        send("PUT", console, f"query-api-endpoints/{console.query_id}", **body).status_code == 409
    )


def test_a_request_that_is_cut_short_is_not_served(project):
    with socket.create_connection(("127.0.0.1", urlsplit(project.sandbox.url).port)) as client:
        client.sendall(b"POST / HTTP/1.1\r\nUser-Agent: keyctl\r\nContent-Length: 9\r\n\r\n{")
        client.shutdown(socket.SHUT_WR)
        assert (client.recv(100), project.requests) == (b"", [])
