"""The sandbox's services, and both kinds of Query API endpoint."""

import uuid
from collections.abc import Iterable
from datetime import datetime, timedelta

from reconciler.sandbox import fields
from reconciler.sandbox.messages import ORGANIZATION_ID, Json, Rejection, bad_request
from reconciler.sandbox.organization import Organization

_WIDE_ROLES = ("sql_console_read_only", "sql_console_admin")
_REQUIRED = ("name", "sql", "database", "apiKeyIds", "roles")


def _as_id(name: str) -> str:
    try:
        return str(uuid.UUID(name))
    except ValueError:
        return str(uuid.uuid4())


class Services:
    """A deleted key stays in an endpoint's list, where it makes every later write fail."""

    def __init__(self, organization: Organization) -> None:
        self._organization = organization
        self.key_lag = 0.0  # Seconds for which an endpoint refuses a new key.
        self.binding_lag = 0.0  # Seconds until a binding reaches the query host.

    @property
    def all(self) -> dict[str, Json]:
        services: dict[str, Json] = self._organization.data["services"]
        return services

    def add(self, name: str) -> str:
        service_id = _as_id(name)
        self.all[service_id] = {"name": name, "wide": None, "queries": {}, "since": {}}
        return service_id

    def add_endpoint(
        self,
        service_id: str,
        name: str | None,
        key_ids: Iterable[str],
        owner: str = "queryApiEndpoint",
    ) -> Json:
        """Without a name, the service-wide one. The owner `user` stands for the console."""
        endpoint: Json = {"id": _as_id(name or ""), "roles": [_WIDE_ROLES[0]]}
        if name is None:
            endpoint |= {"openApiKeys": [*key_ids], "allowedOrigins": "https://example.com"}
            self.all[service_id]["wide"] = endpoint
            return endpoint
        self.all[service_id]["queries"][endpoint["id"]] = endpoint
        endpoint |= {
            "name": name,
            "sql": "SELECT {day:Date}",
            "database": "default",
            "parameters": {"day": "2030-01-01"},
            "apiKeyIds": [*key_ids],
            "allowedOrigins": ["https://example.com"],
            "url": f"https://queries.example.com/run/{endpoint['id']}",
            "ownerType": owner,
        }
        return endpoint

    def provide(self, service: str, name: str | None) -> None:
        """Have an endpoint with these names or IDs, so that a manifest can be tried."""
        known = (i for i, s in self.all.items() if service in (i, s["name"]))
        service_id = next(known, None) or self.add(service)
        wide, queries = (self.all[service_id][kind] for kind in ("wide", "queries"))
        if not (any(name in (q["id"], q["name"]) for q in queries.values()) if name else wide):
            self.add_endpoint(service_id, name, list(self._organization.keys)[:1])

    def listing(self) -> list[Json]:
        fixed = {"state": "running", "autoscalingMode": "vertical", "currentScaling": {}}
        return [{"id": i, "name": service["name"], **fixed} for i, service in self.all.items()]

    def _find(self, service_id: str) -> Json:
        if service_id not in self.all:
            raise Rejection(404, "NOT_FOUND: Service is not found")
        return self.all[service_id]

    def wide(self, service_id: str) -> Json:
        if not (endpoint := self._find(service_id)["wide"]):
            raise Rejection(404, "NOT_FOUND: Query endpoint is not found")
        return dict(endpoint)

    def queries(self, service_id: str) -> list[Json]:
        return [
            {name: value for name, value in query.items() if name not in ("sql", "parameters")}
            for query in self._find(service_id)["queries"].values()
        ]

    def query(self, service_id: str, endpoint_id: str) -> Json:
        if not (endpoint := self._find(service_id)["queries"].get(endpoint_id)):
            raise Rejection(404, "NOT_FOUND: Query API endpoint is not found")
        return dict(endpoint)

    def replace_wide(self, service_id: str, body: Json) -> Json:
        service = self._find(service_id)
        _check_fields(body, ("roles", "openApiKeys"), ("allowedOrigins",))
        if not {*body["roles"]} <= {*_WIDE_ROLES}:
            raise bad_request("'roles' holds an unknown role")
        was = service["wide"] or {"id": str(uuid.uuid4()), "openApiKeys": []}
        self._bind(service, was["id"], was["openApiKeys"], body["openApiKeys"])
        service["wide"] = {"id": was["id"], "allowedOrigins": "", **body}
        return self.wide(service_id)

    def replace_query(self, service_id: str, endpoint_id: str, body: Json) -> Json:
        service, was = self._find(service_id), self.query(service_id, endpoint_id)
        if was["ownerType"] == "user":
            raise Rejection(409, "CONFLICT: An endpoint made in the console cannot be updated")
        _check_fields(body, _REQUIRED, ("parameters", "allowedOrigins"))
        self._bind(service, endpoint_id, was["apiKeyIds"], body["apiKeyIds"])
        service["queries"][endpoint_id] = {**was, "parameters": {}, "allowedOrigins": [], **body}
        return self.query(service_id, endpoint_id)

    def _bind(self, service: Json, endpoint_id: str, before: list[str], after: list[str]) -> None:
        now = self._organization.now()
        newest = fields.stamp(now - timedelta(seconds=self.key_lag))
        for key_id in after:
            key = self._organization.keys.get(key_id)
            if key is None or key["createdAt"] > newest:
                raise bad_request(
                    f"OpenAPI key {key_id} does not belong to the organization {ORGANIZATION_ID}"
                )
        for key_id in {*after} - {*before}:
            service["since"][f"{endpoint_id} {key_id}"] = now.isoformat()

    def run(self, service_id: str, endpoint_id: str | None, key: Json) -> Json:
        """What the query host answers."""
        endpoint = self.query(service_id, endpoint_id) if endpoint_id else self.wide(service_id)
        since = self.all[service_id]["since"].get(f"{endpoint['id']} {key['id']}")
        arrives = since and datetime.fromisoformat(since) + timedelta(seconds=self.binding_lag)
        is_bound = key["id"] in endpoint["apiKeyIds" if endpoint_id else "openApiKeys"]
        if not is_bound or (arrives and arrives > self._organization.now()):
            raise Rejection(403, "FORBIDDEN: The key is not bound to this endpoint")
        return {"rows": []}


def _check_fields(body: Json, required: tuple[str, ...], optional: tuple[str, ...]) -> None:
    if unknown := sorted(body.keys() - {*required, *optional}):
        raise bad_request(f"'{unknown[0]}' is not allowed")
    if missing := [name for name in required if not body.get(name)]:
        raise bad_request(f"'{missing[0]}' is required, and must not be empty")
