"""keyctl's requests and the sandbox's replies fit ClickHouse's descriptions of its API."""

import json
import os
import re
from functools import cache
from pathlib import Path

import jsonschema
import pytest
import requests
import yaml

from reconciler.sandbox import ORGANIZATION_ID
from reconciler.sandbox.roles import SYSTEM, in_full
from tests.support.endpoints import TOTALS, WIDE, Service
from tests.support.project import FAR
from tests.support.scenario import OWNED, hashes

SPEC = os.environ.get("KEYCTL_OPENAPI_SPEC")
pytestmark = pytest.mark.skipif(not SPEC, reason="KEYCTL_OPENAPI_SPEC is not set")
SPEC_PATH = Path(SPEC or "").absolute()

CALLS = (
    *("GET /v1/whoami", "GET /v1/organizations", "GET /roles", "GET /activities", "GET /services"),
    *("GET /keys", "POST /keys", "GET /keys/ID", "PATCH /keys/ID", "DELETE /keys/ID"),
    *("GET /services/ID/serviceQueryEndpoint", "POST /services/ID/serviceQueryEndpoint"),
    *("GET /services/ID/query-api-endpoints", "GET /services/ID/query-api-endpoints/ID"),
    *("PUT /services/ID/query-api-endpoints/ID", "GET /quotas/api-keys-per-organization"),
)


@cache
def api():
    from openapi_core import OpenAPI

    return OpenAPI.from_file_path(str(SPEC_PATH))


def as_request(request, body=None):
    from openapi_core.testing import MockRequest

    return MockRequest(
        "https://api.clickhouse.cloud",
        request.method,
        request.path,
        args=request.query,
        headers={"Authorization": request.headers["authorization"]},
        data=body or request.body or None,
    )


def test_every_exchange_fits_the_openapi_document(either):
    from openapi_core.exceptions import OpenAPIError
    from openapi_core.testing import MockResponse

    access = [{"source": "10.0.0.0/8", "description": "vpc"}]
    Service(either)
    bound = {"expireAt": FAR, "ipAccessList": access, "queryEndpoints": [WIDE, TOTALS]}
    either.write({"a": bound, "b": {"hashData": hashes(OWNED)}}).apply()
    either.write({"a": {"name": "x", "roles": [either.reader], "state": "disabled"}}).apply()
    either.org.update(either.id_of("a"), {"name": "y"})
    either.sandbox.api.list_lag = 3600
    either.run("drift", code=2)
    either.org.data["quota"] = 0
    either.fail("GET", "organization", lambda request, serve: None, times=-1)
    either.write({"a": {"state": "disabled"}, "c": {}}).apply(code=1)

    seen = set()
    for request, reply in either.replies:
        response = MockResponse(json.dumps(reply.body).encode(), reply.status)
        api().validate_request(as_request(request))
        api().validate_response(as_request(request), response)
        path = re.sub("[0-9a-f-]{36}", "ID", request.path).removeprefix("/v1/organizations/ID")
        seen.add(f"{request.method} {path} {reply.status}")
    assert seen == {"POST /keys 400", *(f"{call} 200" for call in CALLS)}
    with pytest.raises(OpenAPIError):
        api().validate_request(as_request(either.writes()[0], b'{"state": "on"}'))


def test_the_sandbox_asks_for_each_permission_that_the_document_names(project):
    service = Service(project)
    documented = json.loads(SPEC_PATH.read_text())["paths"]
    ids = {
        "organizationId": ORGANIZATION_ID,
        "serviceId": service.id,
        "endpointId": service.query_id,
    }
    ids |= {"keyId": project.admin_id, "quotaCode": "api-keys-per-organization"}
    everything, checked = {*map(in_full, SYSTEM["Admin"])}, 0
    for template, operations in documented.items():
        call = re.sub(r"\{\w+}", "ID", template.replace("{quotaCode}", ids["quotaCode"]))
        for method, operation in operations.items():
            is_used = f"{method.upper()} {call.removeprefix('/v1/organizations/ID')}" in CALLS
            if is_used and operation.get("security"):
                (needed,) = operation["security"][0]["basicAuth"]
                project.run_with(
                    *(name.removeprefix("control-plane:") for name in everything - {needed})
                )
                auth = (
                    os.environ["CLICKHOUSE_CLOUD_API_KEY"],
                    os.environ["CLICKHOUSE_CLOUD_API_SECRET"],
                )
                url = project.sandbox.url + template.format(**ids)
                assert requests.request(method, url, auth=auth).status_code == 403, template
                checked += 1
    assert checked == len(CALLS) - 3  # whoami, the organizations and the services name none.


@pytest.mark.parametrize("either", ["legacy"], indirect=True)
def test_a_legacy_create_fits_the_earlier_description(either):
    document = yaml.safe_load(SPEC_PATH.with_name("create-key-legacy.yaml").read_text())
    (path,) = document["paths"].values()
    schema = {**path["post"]["requestBody"]["content"]["application/json"]["schema"], **document}
    keys = {
        "a": {"expireAt": FAR, "roles": ["Admin", "developer"]},
        "b": {"hashData": hashes(OWNED)},
    }
    either.write(keys).apply()
    assert len(either.writes()) == 2
    for request in either.writes():
        body = json.loads(request.body)
        jsonschema.validate(body, schema)
        assert "assignedRoleIds" not in body
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate({**body, "roles": ["Admin"]}, schema)
