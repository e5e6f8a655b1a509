"""The sandbox's endpoints, with authentication, paging and the rate limit."""

import base64
import json
from datetime import datetime, timedelta

from reconciler.sandbox import fields
from reconciler.sandbox.budgets import Budgets
from reconciler.sandbox.messages import (
    ORGANIZATION_ID,
    Json,
    Rejection,
    Reply,
    Request,
    bad_request,
    envelope,
)
from reconciler.sandbox.organization import Organization
from reconciler.sandbox.roles import MANAGE_ENDPOINTS, VIEW_ENDPOINTS
from reconciler.sandbox.services import Services

_QUOTA = "api-keys-per-organization"
_KEY_PERMISSIONS = {
    "GET": ("view-api-keys",),
    "POST": ("create-api-keys",),
    "PATCH": ("view-api-keys", "update-api-keys"),
    "DELETE": ("view-api-keys", "delete-api-keys"),
}
_ABOUT_PERMISSIONS = {"roles": "manage", "activities": "view-activities", "quotas": "view"}


class Api:
    """Answers one request at a time. The public attributes may be changed between requests."""

    def __init__(self, organization: Organization) -> None:
        self.organization = organization
        self.services = Services(organization)
        self.budgets = Budgets()
        self.page_size = 250
        self.list_lag = 0.0  # Seconds until a new key shows in the list.

    def serve(self, request: Request) -> Reply:
        headers: dict[str, str] = {}
        try:
            caller = self._authenticate(request)
            headers, allowed = self.budgets.spend(caller["id"], request.method)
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

    def _route(self, request: Request, caller: Json) -> Json:
        match request.method, request.path.strip("/").split("/"):
            case "GET", ["v1", "whoami"]:
                identity = {"actorType": "apiKey", "keyId": caller["id"], "name": caller["name"]}
                return {"result": {**identity, "organizationId": ORGANIZATION_ID}}
            case "GET", ["v1", "organizations"]:
                return self._page([{"id": ORGANIZATION_ID, "name": "sandbox"}], request)
            case _, ["v1", "organizations", other, *_] if other != ORGANIZATION_ID:
                raise Rejection(403, "FORBIDDEN: The key belongs to another organization")
            case method, ["v1", "organizations", _, "keys", *rest] if method in _KEY_PERMISSIONS:
                self.organization.authorize(caller, *_KEY_PERMISSIONS[method])
                return self._keys(request, rest, caller)
            case "GET", ["v1", "organizations", _, "services"]:
                may_see = self.organization.may(caller, VIEW_ENDPOINTS)
                return {"result": self.services.listing() if may_see else []}
            case method, ["v1", "organizations", _, "services", service_id, *rest]:
                needed = VIEW_ENDPOINTS if method == "GET" else MANAGE_ENDPOINTS
                self.organization.authorize(caller, needed)
                return self._endpoints(request, service_id, rest)
            case "GET", ["v1", "organizations", _, topic, *rest] if topic in _ABOUT_PERMISSIONS:
                self.organization.authorize(caller, _ABOUT_PERMISSIONS[topic])
                return {"result": self._about(request, [topic, *rest])}
            case "GET", ["query", service_id, *rest]:  # Stands in for the query host.
                return {"result": self.services.run(service_id, "".join(rest) or None, caller)}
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

    def _endpoints(self, request: Request, service_id: str, rest: list[str]) -> Json:
        services = self.services
        match request.method, rest:
            case "GET", ["serviceQueryEndpoint"]:
                return {"result": services.wide(service_id)}
            case "POST", ["serviceQueryEndpoint"]:
                return {"result": services.replace_wide(service_id, _body(request))}
            case "GET", ["query-api-endpoints"]:
                return self._page(services.queries(service_id), request, most=100)
            case "GET", ["query-api-endpoints", endpoint_id]:
                return {"result": services.query(service_id, endpoint_id)}
            case "PUT", ["query-api-endpoints", endpoint_id]:
                return {"result": services.replace_query(service_id, endpoint_id, _body(request))}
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

    def _page(self, rows: list[Json], request: Request, most: int = 250) -> Json:
        try:
            limit = min(int(request.query.get("limit", most)), most, self.page_size)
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
