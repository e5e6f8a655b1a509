"""The sandbox's services, and their Query API endpoints, through which API keys can run SQL.

A service has at most one service-wide endpoint, which runs any SQL. It also has any number of named
endpoints, which each run one saved query. A key is bound to an endpoint if the endpoint lists it.

A service is stored as JSON with these fields:

- `name`: the service's name.
- `wide`: the service-wide endpoint, or None.
- `queries`: the named endpoints, by their IDs.
- `since`: when each key was bound to each endpoint.
"""

import uuid
from collections.abc import Iterable
from datetime import datetime, timedelta

from reconciler.sandbox import fields
from reconciler.sandbox.messages import ORGANIZATION_ID, Json, Rejection, bad_request, not_found
from reconciler.sandbox.organization import Organization

_READ_ONLY_ROLE = "sql_console_read_only"
_SERVICE_WIDE_ROLES = {_READ_ONLY_ROLE, "sql_console_admin"}
_FIELDS_LEFT_OUT_OF_LISTS = ("sql", "parameters")


class Services:
    """The organization's services and their endpoints.

    A deleted key stays in an endpoint's list of keys, where it makes every later write fail.
    """

    def __init__(self, organization: Organization) -> None:
        self._organization = organization
        self.key_lag = 0.0  # Seconds for which endpoints refuse a newly created key.
        self.binding_lag = 0.0  # Seconds until a key that was added to an endpoint can run queries.

    @property
    def all(self) -> dict[str, Json]:
        """Return the organization's stored services, by their IDs."""
        services: dict[str, Json] = self._organization.data["services"]
        return services

    def add(self, name: str) -> str:
        """Add a service that has no Query API endpoints yet, and return its ID."""
        service_id = _choose_id(name)
        self.all[service_id] = {"name": name, "wide": None, "queries": {}, "since": {}}
        return service_id

    def add_endpoint(
        self,
        service_id: str,
        name: str | None,
        key_ids: Iterable[str],
        owner: str = "queryApiEndpoint",
    ) -> Json:
        """Add a Query API endpoint with made-up settings to the fake API, and return it.

        The keys in `key_ids` may use the endpoint. If `name` is None, the endpoint covers the whole
        service. `owner` says where a named endpoint was made: by default through the API, or "user"
        for the web console.
        """
        service = self.all[service_id]
        if name is None:
            endpoint = _sample_service_wide_endpoint(key_ids)
            service["wide"] = endpoint
        else:
            endpoint = _sample_named_endpoint(name, key_ids, owner)
            service["queries"][endpoint["id"]] = endpoint
        return endpoint

    def ensure_endpoint(self, service_name_or_id: str, endpoint_name_or_id: str | None) -> None:
        """Add a service and its Query API endpoint to the fake API, unless they exist already.

        A user can then try a real manifest against the fake API, and every endpoint that the
        manifest names will be found.
        """
        service_id = self._find_service_id(service_name_or_id)
        if service_id is None:
            service_id = self.add(service_name_or_id)

        if not _has_endpoint(self.all[service_id], endpoint_name_or_id):
            # An endpoint must list at least one key, so the new endpoint gets the oldest key.
            key_ids_oldest_first = list(self._organization.keys)
            self.add_endpoint(service_id, endpoint_name_or_id, key_ids_oldest_first[:1])

    def _find_service_id(self, name_or_id: str) -> str | None:
        """Return the ID of the service that has this name or this ID, if there is one."""
        for service_id, service in self.all.items():
            if name_or_id in (service_id, service["name"]):
                return service_id
        return None

    def list_services(self) -> list[Json]:
        """Return every service in the form in which the API lists it."""
        return [
            {
                "id": service_id,
                "name": service["name"],
                "state": "running",
                "autoscalingMode": "vertical",
                "currentScaling": {},
            }
            for service_id, service in self.all.items()
        ]

    def _get_service(self, service_id: str) -> Json:
        """Return the stored service with this ID, or reject the request with a 404."""
        if service_id not in self.all:
            raise not_found("Service is not found")
        return self.all[service_id]

    def wide(self, service_id: str) -> Json:
        """Return a copy of a service's "wide" endpoint, or reject the request with a 404.

        "Wide" is short for service-wide: the endpoint runs any SQL, and not just one saved query.
        """
        service = self._get_service(service_id)
        endpoint = service["wide"]
        if not endpoint:
            raise not_found("Query endpoint is not found")
        return dict(endpoint)

    def list_named_endpoints(self, service_id: str) -> list[Json]:
        """Return a summary of each of a service's named Query API endpoints."""
        service = self._get_service(service_id)
        return [_summarize_endpoint(endpoint) for endpoint in service["queries"].values()]

    def get_named_endpoint(self, service_id: str, endpoint_id: str) -> Json:
        """Return a copy of one of a service's named Query API endpoints, or reject with a 404."""
        service = self._get_service(service_id)
        endpoint = service["queries"].get(endpoint_id)
        if not endpoint:
            raise not_found("Query API endpoint is not found")
        return dict(endpoint)

    def replace_service_wide_endpoint(self, service_id: str, body: Json) -> Json:
        """Create or overwrite the Query API endpoint that covers a whole service, and return it.

        An existing endpoint keeps its ID, and takes all its other fields from the request. If the
        request omits `allowedOrigins`, that field is emptied.
        """
        service = self._get_service(service_id)
        _check_fields(body, required=("roles", "openApiKeys"), optional=("allowedOrigins",))
        if not set(body["roles"]).issubset(_SERVICE_WIDE_ROLES):
            raise bad_request("'roles' holds an unknown role")
        self._require_known_keys(body["openApiKeys"])

        old_endpoint = service["wide"]
        if not old_endpoint:
            old_endpoint = {"id": str(uuid.uuid4()), "openApiKeys": []}
        added_key_ids = set(body["openApiKeys"]) - set(old_endpoint["openApiKeys"])
        # The sandbox can delay the access of a newly added key, so note when each key was added.
        self._record_binding_times(service, old_endpoint["id"], added_key_ids)

        service["wide"] = {"id": old_endpoint["id"], "allowedOrigins": "", **body}
        return self.wide(service_id)

    def replace_named_endpoint(self, service_id: str, endpoint_id: str, body: Json) -> Json:
        """Overwrite one of a service's named Query API endpoints, and return it.

        An optional field that the request omits is reset.
        """
        service = self._get_service(service_id)
        old_endpoint = self.get_named_endpoint(service_id, endpoint_id)
        if old_endpoint["ownerType"] == "user":
            raise Rejection(409, "CONFLICT: An endpoint made in the console cannot be updated")

        _check_fields(
            body,
            required=("name", "sql", "database", "apiKeyIds", "roles"),
            optional=("parameters", "allowedOrigins"),
        )
        self._require_known_keys(body["apiKeyIds"])

        added_key_ids = set(body["apiKeyIds"]) - set(old_endpoint["apiKeyIds"])
        self._record_binding_times(service, endpoint_id, added_key_ids)

        empty_optional_fields: Json = {"parameters": {}, "allowedOrigins": []}
        service["queries"][endpoint_id] = {**old_endpoint, **empty_optional_fields, **body}
        return self.get_named_endpoint(service_id, endpoint_id)

    def _require_known_keys(self, key_ids: Iterable[str]) -> None:
        """Reject the request with a 400 if one of these API keys does not exist.

        A key younger than `key_lag` seconds is rejected too, to imitate a server that lags behind.
        """
        cutoff = fields.format_time(self._organization.now() - timedelta(seconds=self.key_lag))
        for key_id in key_ids:
            key = self._organization.keys.get(key_id)
            if key is None or key["createdAt"] > cutoff:
                raise bad_request(
                    f"OpenAPI key {key_id} does not belong to the organization {ORGANIZATION_ID}"
                )

    def _record_binding_times(self, service: Json, endpoint_id: str, key_ids: set[str]) -> None:
        """Record the current time as the time at which these API keys were added to an endpoint.

        To imitate a slow server, the sandbox rejects a key's queries for `binding_lag` seconds from
        that time.
        """
        now = self._organization.now()
        binding_times = service["since"]
        for key_id in key_ids:
            binding_times[_binding_id(endpoint_id, key_id)] = now.isoformat()

    def run_query(self, service_id: str, endpoint_id: str, key: Json) -> Json:
        """Answer a SQL query to the fake API: with no rows if the key has access, or else a 403.

        An empty `endpoint_id` stands for the endpoint that covers the whole service.
        """
        if endpoint_id:
            endpoint = self.get_named_endpoint(service_id, endpoint_id)
            allowed_key_ids = endpoint["apiKeyIds"]
        else:
            endpoint = self.wide(service_id)  # Fetch the service-wide endpoint.
            allowed_key_ids = endpoint["openApiKeys"]

        is_listed = key["id"] in allowed_key_ids
        # To imitate a slow server, a key that was just added to the endpoint gets no access yet.
        was_just_added = self._is_binding_pending(service_id, endpoint["id"], key["id"])
        if not is_listed or was_just_added:
            raise Rejection(403, "FORBIDDEN: The key is not bound to this endpoint")
        return {"rows": []}

    def _is_binding_pending(self, service_id: str, endpoint_id: str, key_id: str) -> bool:
        """Return whether a key was added to an endpoint less than `binding_lag` seconds ago."""
        service = self.all[service_id]
        binding_times = service["since"]  # When each key was added to each endpoint.
        added_at = binding_times.get(_binding_id(endpoint_id, key_id))
        if not added_at:
            return False

        takes_effect_at = datetime.fromisoformat(added_at) + timedelta(seconds=self.binding_lag)
        return takes_effect_at > self._organization.now()


def _binding_id(endpoint_id: str, key_id: str) -> str:
    """Join an endpoint's ID and an API key's ID into one string, to serve as a key in JSON."""
    return f"{endpoint_id} {key_id}"


def _choose_id(name: str) -> str:
    """Choose the ID of a new service or endpoint: its name if that is a UUID, or a random UUID.

    A manifest may refer to a service or an endpoint by its ID, which the sandbox must then have.
    """
    try:
        return str(uuid.UUID(name))
    except ValueError:
        return str(uuid.uuid4())


def _sample_service_wide_endpoint(key_ids: Iterable[str]) -> Json:
    """Build an example of a service-wide Query API endpoint, which these API keys may use."""
    return {
        "id": str(uuid.uuid4()),
        "roles": [_READ_ONLY_ROLE],
        "openApiKeys": list(key_ids),
        "allowedOrigins": "https://example.com",
    }


def _sample_named_endpoint(name: str, key_ids: Iterable[str], owner_type: str) -> Json:
    """Build an example of a Query API endpoint with a saved query, which these API keys may run."""
    endpoint_id = _choose_id(name)
    return {
        "id": endpoint_id,
        "roles": [_READ_ONLY_ROLE],
        "name": name,
        "sql": "SELECT {day:Date}",
        "database": "default",
        "parameters": {"day": "2030-01-01"},
        "apiKeyIds": list(key_ids),
        "allowedOrigins": ["https://example.com"],
        "url": f"https://queries.example.com/run/{endpoint_id}",
        "ownerType": owner_type,
    }


def _has_endpoint(service: Json, name_or_id: str | None) -> bool:
    """Return whether a service has a Query API endpoint with this name or ID.

    If `name_or_id` is None, look for the one unnamed endpoint, which covers the whole service.
    """
    if not name_or_id:
        service_wide_endpoint = service["wide"]
        return bool(service_wide_endpoint)

    named_endpoints = service["queries"].values()  # Each of these runs one saved query.
    return any(name_or_id in (endpoint["id"], endpoint["name"]) for endpoint in named_endpoints)


def _summarize_endpoint(endpoint: Json) -> Json:
    """Return a Query API endpoint without its SQL and its parameters, as the API lists it."""
    return {
        name: value for name, value in endpoint.items() if name not in _FIELDS_LEFT_OUT_OF_LISTS
    }


def _check_fields(body: Json, *, required: tuple[str, ...], optional: tuple[str, ...]) -> None:
    """Reject a request with a 400 if its body has an unknown field or lacks a required one."""
    fields.reject_unknown_fields(body, allowed_names=required + optional)
    for name in required:
        if not body.get(name):
            raise bad_request(f"'{name}' is required, and must not be empty")
