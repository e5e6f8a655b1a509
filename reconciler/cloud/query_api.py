"""The calls for services and their Query API endpoints."""

from collections.abc import Callable, Sequence

from reconciler.cloud import wire
from reconciler.cloud.failures import ApiError
from reconciler.cloud.paging import pages
from reconciler.cloud.transport import Transport
from reconciler.core.errors import KeyctlError
from reconciler.model.bindings import QueryEndpoint
from reconciler.model.keys import Json
from reconciler.system.background import in_background

# A write replaces the whole endpoint, and a read's reply cannot be sent back as it is.
_WIDE_FIELDS = ("roles", "allowedOrigins")
_QUERY_FIELDS = ("name", "sql", "database", "roles", "parameters", "allowedOrigins")
_OPTIONAL = ("parameters", "allowedOrigins")


def _keys_field(endpoint: QueryEndpoint) -> str:
    return "apiKeyIds" if endpoint.id else "openApiKeys"


class QueryApi:
    def __init__(self, transport: Transport, organization_path: str) -> None:
        self._transport, self._services = transport, f"{organization_path}/services"

    def services(self) -> dict[str, str]:
        """Names, by ID."""
        rows = wire.objects(pages(self._transport, self._services))
        return {
            i: wire.text(row.get("name")) or i
            for row in rows
            if (i := wire.identifier(row.get("id")))
        }

    def endpoints(self, service_id: str, service: str) -> list[QueryEndpoint]:
        wide = QueryEndpoint(service_id, "")
        wide_row = in_background(lambda: self._read(wide))
        try:
            listed = pages(self._transport, f"{self._services}/{service_id}/query-api-endpoints")
        except ApiError as error:
            if not error.gone:
                raise
            listed = []
        rows = {i: row for row in wire.objects(listed) if (i := wire.identifier(row.get("id")))}
        if (row := wide_row.result()) is not None:
            rows[wide.id] = row
        return [
            QueryEndpoint(
                service_id,
                endpoint_id,
                service,
                wire.text(row.get("name")) if endpoint_id else "",
                tuple(wire.texts(row.get("roles"))),
                tuple(wire.texts(row.get("apiKeyIds" if endpoint_id else "openApiKeys"))),
                made_in_console=row.get("ownerType") == "user",
            )
            for endpoint_id, row in rows.items()
        ]

    def _path(self, endpoint: QueryEndpoint) -> str:
        tail = f"query-api-endpoints/{endpoint.id}" if endpoint.id else "serviceQueryEndpoint"
        return f"{self._services}/{endpoint.service_id}/{tail}"

    def _read(self, endpoint: QueryEndpoint) -> Json | None:
        try:
            row = self._transport.call("GET", self._path(endpoint)).get("result")
        except ApiError as error:
            if error.gone:
                return None
            raise
        if not isinstance(row, dict):
            raise ApiError(f"GET {self._path(endpoint)}: the reply holds no endpoint.")
        return row

    def key_ids(self, endpoint: QueryEndpoint) -> list[str] | None:
        """None if the endpoint is gone."""
        row = self._read(endpoint)
        return None if row is None else wire.texts(row.get(_keys_field(endpoint)))

    def edit_keys(
        self, endpoint: QueryEndpoint, edit: Callable[[list[str]], Sequence[str]]
    ) -> None:
        """Change its keys and nothing else. An endpoint that is gone is not made again."""
        kept, field = _QUERY_FIELDS if endpoint.id else _WIDE_FIELDS, _keys_field(endpoint)

        def body() -> Json | None:
            if (row := self._read(endpoint)) is None:
                return None
            if lacking := [n for n in (*kept, field) if n not in _OPTIONAL and row.get(n) is None]:
                raise KeyctlError(
                    f"the API did not send its `{lacking[0]}`, which a write would lose."
                )
            was = wire.texts(row[field])
            if (now := list(edit(was))) == was:
                return None
            return {name: row[name] for name in kept if row.get(name) is not None} | {field: now}

        self._transport.call("PUT" if endpoint.id else "POST", self._path(endpoint), body)
