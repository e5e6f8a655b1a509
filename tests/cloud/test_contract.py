"""keyctl's requests and the sandbox's replies, against ClickHouse's own API descriptions."""

import json
import os
from functools import cache
from pathlib import Path

import jsonschema
import pytest
import yaml

from tests.support.project import FAR
from tests.support.scenario import OWNED, hashes

SPEC = os.environ.get("KEYCTL_OPENAPI_SPEC")
pytestmark = pytest.mark.skipif(not SPEC, reason="KEYCTL_OPENAPI_SPEC is not set")
SPEC_PATH = Path(SPEC or "").absolute()
NEWER_THAN_THE_SPEC = ("/whoami", "/api-keys-per-organization")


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
    either.write(
        {"a": {"expireAt": FAR, "ipAccessList": access}, "b": {"hashData": hashes(OWNED)}}
    ).apply()
    either.write({"a": {"name": "x", "roles": [either.reader], "state": "disabled"}}).apply()
    either.org.update(either.id_of("a"), {"name": "y"})
    either.sandbox.api.list_lag = 3600
    either.run("drift", code=2)
    either.org.data["quota"] = 0
    either.fail("GET", "organization", lambda request, serve: None, times=-1)
    either.write({"a": {"state": "disabled"}, "c": {}}).apply(code=1)

    seen = set()
    for request, reply in either.replies:
        if not request.path.endswith(NEWER_THAN_THE_SPEC):
            response = MockResponse(json.dumps(reply.body).encode(), reply.status)
            api().validate_request(as_request(request))
            api().validate_response(as_request(request), response)
            seen.add((request.method, request.path.count("/"), reply.status))
    assert seen == {
        *(("GET", depth, 200) for depth in (2, 4, 5)),
        *(("POST", 4, 200), ("POST", 4, 400), ("PATCH", 5, 200), ("DELETE", 5, 200)),
    }
    with pytest.raises(OpenAPIError):
        api().validate_request(as_request(either.writes()[0], b'{"state": "on"}'))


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
