"""Authenticates each request to the sandbox, applies the rate limit, and routes the request."""

from datetime import datetime, timedelta

from reconciler.sandbox import activities, fields
from reconciler.sandbox.budgets import Budgets
from reconciler.sandbox.credentials import parse_basic_authorization
from reconciler.sandbox.messages import (
    ORGANIZATION_ID,
    Json,
    Rejection,
    Reply,
    Request,
    bad_request,
    envelope,
    not_found,
    read_json_body,
)
from reconciler.sandbox.organization import Organization
from reconciler.sandbox.paging import select_page
from reconciler.sandbox.roles import MANAGE_ENDPOINTS, VIEW_ENDPOINTS
from reconciler.sandbox.services import Services

_MAX_PAGE_SIZE = 250
_MAX_ENDPOINTS_PAGE_SIZE = 100
_KEY_QUOTA_CODE = "api-keys-per-organization"
_NO_SUCH_ENDPOINT = "The sandbox has no such endpoint"

_KEY_PERMISSIONS_BY_METHOD = {
    "GET": ("view-api-keys",),
    "POST": ("create-api-keys",),
    "PATCH": ("view-api-keys", "update-api-keys"),
    "DELETE": ("view-api-keys", "delete-api-keys"),
}
_PERMISSIONS_BY_READ_ONLY_RESOURCE = {
    "roles": "manage",
    "activities": "view-activities",
    "quotas": "view",
}


class Api:
    """Answers one request at a time. The public attributes may be changed between requests."""

    def __init__(self, organization: Organization) -> None:
        """Set up a simulated ClickHouse Cloud API that serves one organization."""
        self.organization = organization
        self.services = Services(organization)
        self.budgets = Budgets()  # The rate limits on reads and writes.
        self.page_size = _MAX_PAGE_SIZE
        self.list_lag = 0.0  # Seconds until a new key shows in the list of keys.
        # By key ID: the key as it was before an update, and until when the list shows it so.
        self._outdated_keys: dict[str, tuple[Json, datetime]] = {}

    def serve(self, request: Request) -> Reply:
        """Answer one API request: authenticate it, apply the rate limit, and then handle it."""
        rate_limit_headers: dict[str, str] = {}
        try:
            calling_key = self._authenticate(request)

            rate_limit = self.budgets.count_request(calling_key["id"], request.method)
            rate_limit_headers = rate_limit.headers
            if not rate_limit.is_allowed:
                raise Rejection(429, "TOO_MANY_REQUESTS: Rate limit exceeded")

            content = self._route(request, calling_key)
            reply = envelope(200, **content)
        except Rejection as rejection:
            reply = envelope(rejection.status, error=rejection.message)

        reply.headers.update(rate_limit_headers)
        return reply

    def _authenticate(self, request: Request) -> Json:
        """Return the API key that a request signs in with, or reject the request."""
        credential = parse_basic_authorization(request.headers.get("authorization", ""))
        default_address = self.organization.behaviour.client_address
        client_address = request.headers.get("x-forwarded-for", default_address)
        return self.organization.authenticate(credential.key_id, credential.secret, client_address)

    def _route(self, request: Request, calling_key: Json) -> Json:
        """Handle a request according to its method and its path, and return the reply's content."""
        path_segments = request.path.strip("/").split("/")
        match request.method, path_segments:
            case "GET", ["v1", "whoami"]:
                self._reject_if_set_to_refuse("whoami")
                return {"result": _describe_caller(calling_key)}

            case "GET", ["v1", "organizations"]:
                return self._page([{"id": ORGANIZATION_ID, "name": "sandbox"}], request)

            case _, ["v1", "organizations", organization_id, *subpath]:
                if organization_id != ORGANIZATION_ID:
                    raise Rejection(403, "FORBIDDEN: The key belongs to another organization")
                return self._route_in_organization(request, subpath, calling_key)

            # This path stands in for the separate host on which ClickHouse Cloud runs queries.
            case "GET", ["query", service_id, *subpath]:
                endpoint_id = "".join(subpath)
                return {"result": self.services.run_query(service_id, endpoint_id, calling_key)}

        raise not_found(_NO_SUCH_ENDPOINT)

    def _route_in_organization(
        self, request: Request, subpath: list[str], calling_key: Json
    ) -> Json:
        """Check the caller's permissions for a path below `/v1/organizations/ID`, and handle it."""
        organization = self.organization
        match request.method, subpath:
            case method, ["keys", *key_path] if method in _KEY_PERMISSIONS_BY_METHOD:
                organization.require_permissions(calling_key, *_KEY_PERMISSIONS_BY_METHOD[method])
                return self._handle_keys(request, key_path, calling_key)

            case "GET", ["services"]:
                if not organization.has_permission(calling_key, VIEW_ENDPOINTS):
                    # A caller without the permission sees no services, and gets no error.
                    return {"result": []}
                return {"result": self.services.list_services()}

            case "GET", ["services", service_id, *endpoint_path]:
                organization.require_permissions(calling_key, VIEW_ENDPOINTS)
                return self._handle_query_endpoints(request, service_id, endpoint_path)

            case _, ["services", service_id, *endpoint_path]:
                organization.require_permissions(calling_key, MANAGE_ENDPOINTS)
                return self._handle_query_endpoints(request, service_id, endpoint_path)

            case "GET", [resource, *_] if resource in _PERMISSIONS_BY_READ_ONLY_RESOURCE:
                self._reject_if_set_to_refuse(resource)
                permission = _PERMISSIONS_BY_READ_ONLY_RESOURCE[resource]
                organization.require_permissions(calling_key, permission)
                return self._handle_read_only_resource(request, subpath)

        raise not_found(_NO_SUCH_ENDPOINT)

    def _reject_if_set_to_refuse(self, resource: str) -> None:
        """Reject a read of a resource, such as "quotas", that a test has made unavailable."""
        status = self.organization.behaviour.refused_reads.get(resource)
        if status is not None:
            raise Rejection(status, "This endpoint is not available")

    def _handle_keys(self, request: Request, key_path: list[str], calling_key: Json) -> Json:
        """List, create, read, update or delete API keys. `key_path` is the path after `/keys`."""
        organization = self.organization
        actor = activities.api_actor(calling_key, request, organization.behaviour)

        match request.method, key_path:
            case "GET", []:
                return self._list_keys(request)
            case "POST", []:
                return {"result": organization.create(read_json_body(request), actor)}
            case "GET", [resource_id]:
                key = organization.find_key(resource_id)
                return {"result": organization.show(key)}
            case "PATCH", [resource_id]:
                self._delay_update_in_list(resource_id)
                return {"result": organization.update(resource_id, read_json_body(request), actor)}
            case "DELETE", [resource_id]:
                if resource_id == calling_key["id"]:
                    raise bad_request("A key cannot delete itself")
                organization.delete(resource_id, actor)
                return {}
        raise not_found(_NO_SUCH_ENDPOINT)

    def _list_keys(self, request: Request) -> Json:
        """Return one page of the organization's API keys.

        Keys younger than `list_lag` seconds are left out, to imitate a list that is slow to update.
        """
        organization = self.organization
        cutoff = fields.format_time(organization.now() - timedelta(seconds=self.list_lag))
        listed_keys = [key for key in organization.keys.values() if key["createdAt"] <= cutoff]

        page = self._page(listed_keys, request)
        page["result"] = [organization.show(self._as_listed(key)) for key in page["result"]]
        return page

    def _delay_update_in_list(self, resource_id: str) -> None:
        """Imitate a list of keys that is slow to show an update.

        Call this just before a key is updated. It saves a copy of the key, and the list shows that
        copy for the next `update_lag` seconds.
        """
        organization = self.organization
        lag = timedelta(seconds=organization.behaviour.update_lag)
        if lag:
            key_copy = dict(organization.find_key(resource_id))
            self._outdated_keys[resource_id] = (key_copy, organization.now() + lag)

    def _as_listed(self, key: Json) -> Json:
        """Return the version of a stored key that the list shows, which may be an outdated one."""
        if key["id"] not in self._outdated_keys:
            return key
        outdated_key, shown_until = self._outdated_keys[key["id"]]
        if self.organization.now() < shown_until:
            return outdated_key
        return key

    def _handle_query_endpoints(
        self, request: Request, service_id: str, endpoint_path: list[str]
    ) -> Json:
        """Read or replace a service's Query API endpoints, through which API keys can run SQL.

        A service has at most one service-wide endpoint, and any number of named endpoints.
        """
        services = self.services
        match request.method, endpoint_path:
            case "GET", ["serviceQueryEndpoint"]:
                return {"result": services.wide(service_id)}
            case "POST", ["serviceQueryEndpoint"]:
                body = read_json_body(request)
                return {"result": services.replace_service_wide_endpoint(service_id, body)}
            case "GET", ["query-api-endpoints"]:
                endpoints = services.list_named_endpoints(service_id)
                return self._page(endpoints, request, max_size=_MAX_ENDPOINTS_PAGE_SIZE)
            case "GET", ["query-api-endpoints", endpoint_id]:
                return {"result": services.get_named_endpoint(service_id, endpoint_id)}
            case "PUT", ["query-api-endpoints", endpoint_id]:
                body = read_json_body(request)
                return {"result": services.replace_named_endpoint(service_id, endpoint_id, body)}
        raise not_found(_NO_SUCH_ENDPOINT)

    def _handle_read_only_resource(self, request: Request, subpath: list[str]) -> Json:
        """Return the organization's roles, its activity log or its quota of API keys."""
        if subpath == ["roles"]:
            return {"result": self.organization.roles}
        if subpath == ["activities"]:
            return {"result": activities.list_activities(self.organization.data["log"], request)}
        if subpath == ["quotas", _KEY_QUOTA_CODE]:
            return {"result": _describe_key_quota(self.organization)}
        raise not_found(_NO_SUCH_ENDPOINT)

    def _page(self, rows: list[Json], request: Request, max_size: int = _MAX_PAGE_SIZE) -> Json:
        """Return the page of rows that a request asks for, within the sandbox's page size."""
        return select_page(rows, request, max_page_size=min(max_size, self.page_size))


def _describe_caller(calling_key: Json) -> Json:
    """Build the answer to `GET /v1/whoami` for the API key that made the request."""
    return {
        "actorType": "apiKey",
        "keyId": calling_key["id"],
        "name": calling_key["name"],
        "organizationId": ORGANIZATION_ID,
    }


def _describe_key_quota(organization: Organization) -> Json:
    """Report how many API keys an organization may hold, and how many it holds now."""
    return {
        "quotaCode": _KEY_QUOTA_CODE,
        "name": "API keys per organization",
        "description": "How many API keys the organization may hold.",
        "scope": "organization",
        "value": organization.data["quota"],
        "usage": len(organization.keys),
        "adjustable": True,
    }
