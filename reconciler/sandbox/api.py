"""The sandbox's endpoints, with authentication, paging and the rate limit."""

import base64
import json
import math
import time
from datetime import datetime, timedelta

from reconciler.sandbox import fields
from reconciler.sandbox.messages import Json, Rejection, Reply, Request, bad_request, envelope
from reconciler.sandbox.organization import ORGANIZATION_ID, Organization

_QUOTA = "api-keys-per-organization"
_PERMISSIONS = {"GET": "view", "POST": "create", "PATCH": "update", "DELETE": "delete"}


class Api:
    """Answers one request at a time. The public attributes may be changed between requests."""

    def __init__(self, organization: Organization) -> None:
        self.organization = organization
        self.rate_limit = 40
        self.rate_window = 10.0
        self.page_size = 250
        self.list_lag = 0.0  # Seconds until a new key shows in the list.
        self._windows: dict[str, tuple[float, int]] = {}

    def serve(self, request: Request) -> Reply:
        headers: dict[str, str] = {}
        try:
            caller = self._authenticate(request)
            headers, allowed = self._spend(caller["id"])
            if not allowed:
                raise Rejection(429, "TOO_MANY_REQUESTS: Rate limit exceeded")
            reply = envelope(200, **self._route(request, caller))
        except Rejection as rejection:
            reply = envelope(rejection.status, error=rejection.message)
        reply.headers.update(headers)
        return reply

    def _authenticate(self, request: Request) -> Json:
        scheme, _, encoded = request.headers.get("authorization", "").partition(" ")
        try:
            key_id, secret = base64.b64decode(encoded).decode().split(":", 1)
        except ValueError:
            key_id = secret = ""
        if scheme.lower() != "basic" or not key_id:
            raise Rejection(401, "UNAUTHORIZED: HTTP Basic credentials are required")
        address = request.headers.get("x-forwarded-for")
        return self.organization.authenticate(key_id, secret, address)

    def _spend(self, caller_id: str) -> tuple[dict[str, str], bool]:
        now = time.monotonic()
        ends, used = self._windows.get(caller_id, (0.0, 0))
        if now >= ends:
            ends, used = now + self.rate_window, 0
        self._windows[caller_id] = (ends, used + 1)
        limit = self.rate_limit
        headers = {
            "X-RateLimit-Limit": str(limit),
            "X-RateLimit-Policy": f'{limit};w={self.rate_window:g};comment="fixed window"',
            "X-RateLimit-Remaining": str(max(0, limit - used - 1)),
            "X-RateLimit-Reset": f"{math.ceil((ends - now) * 1000) / 1000:.3f}",
        }
        return headers, used < limit

    def _route(self, request: Request, caller: Json) -> Json:
        match request.method, request.path.strip("/").split("/"):
            case "GET", ["v1", "whoami"]:
                identity = {"actorType": "apiKey", "keyId": caller["id"], "name": caller["name"]}
                return {"result": {**identity, "organizationId": ORGANIZATION_ID}}
            case "GET", ["v1", "organizations"]:
                return self._page([{"id": ORGANIZATION_ID, "name": "sandbox"}], request)
            case _, ["v1", "organizations", other, *_] if other != ORGANIZATION_ID:
                raise Rejection(403, "FORBIDDEN: The key belongs to another organization")
            case method, ["v1", "organizations", _, "keys", *rest] if method in _PERMISSIONS:
                self.organization.authorize(caller, f"{_PERMISSIONS[method]}-api-keys")
                return self._keys(request, rest, caller)
            case "GET", ["v1", "organizations", _, *rest]:
                self.organization.authorize(caller, "view")
                return {"result": self._about(request, rest)}
        raise _no_such_endpoint()

    def _keys(self, request: Request, rest: list[str], caller: Json) -> Json:
        organization = self.organization
        actor = {
            "actorType": "api",
            "actorId": caller["id"],
            "actorDetails": caller["name"],
            "actorIpAddress": "127.0.0.1",
            "userAgent": request.headers.get("user-agent", ""),
        }
        match request.method, rest:
            case "GET", []:
                newest = fields.stamp(organization.now() - timedelta(seconds=self.list_lag))
                keys = [key for key in organization.keys.values() if key["createdAt"] <= newest]
                page = self._page(keys, request)
                return {**page, "result": [organization.show(key) for key in page["result"]]}
            case "POST", []:
                return {"result": organization.create(_body(request), actor)}
            case "GET", [key_id]:
                return {"result": organization.show(organization.find(key_id))}
            case "PATCH", [key_id]:
                return {"result": organization.update(key_id, _body(request), actor)}
            case "DELETE", [key_id]:
                organization.delete(key_id, actor)
                return {}
        raise _no_such_endpoint()

    def _about(self, request: Request, rest: list[str]) -> Json | list[Json]:
        organization = self.organization
        if rest == ["roles"]:
            return organization.roles
        if rest == ["activities"]:
            since = fields.read_time(request.query.get("from_date", "1970-01-01T00Z"), "from_date")
            log = organization.data["log"]
            return [row for row in log if datetime.fromisoformat(row["createdAt"]) >= since]
        if rest == ["quotas", _QUOTA]:
            return {
                "quotaCode": _QUOTA,
                "name": "API keys per organization",
                "description": "How many API keys the organization may hold.",
                "scope": "organization",
                "value": organization.data["quota"],
                "usage": len(organization.keys),
                "adjustable": True,
            }
        raise _no_such_endpoint()

    def _page(self, rows: list[Json], request: Request) -> Json:
        try:
            limit = min(int(request.query.get("limit", self.page_size)), self.page_size)
            start = int(bytes.fromhex(request.query.get("cursor", "30")))
        except ValueError:
            limit = start = -1
        if limit < 1 or start < 0:
            raise bad_request("'limit' or 'cursor' is invalid")
        end = start + limit
        cursor = str(end).encode().hex() if end < len(rows) else None
        return {
            "result": rows[start:end],
            "limit": limit,
            "totalCount": len(rows),
            "nextCursor": cursor,
        }


def _no_such_endpoint() -> Rejection:
    return Rejection(404, "NOT_FOUND: The sandbox has no such endpoint")


def _body(request: Request) -> Json:
    try:
        body = json.loads(request.body)
    except ValueError:
        body = None
    if not isinstance(body, dict):
        raise bad_request("The request body must be a JSON object")
    return body
