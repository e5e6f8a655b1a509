"""The API calls for services and their Query API endpoints.

There are two kinds of endpoint, and the API treats them differently. A service has at most one
service-wide endpoint, which has no ID. It may also have endpoints for single queries, each with an
ID and a name.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from reconciler.cloud import wire
from reconciler.cloud.failures import ApiError
from reconciler.cloud.paging import read_all_pages
from reconciler.cloud.transport import Transport
from reconciler.core.errors import KeyctlError
from reconciler.model.bindings import QueryEndpoint
from reconciler.model.keys import Json
from reconciler.system.background import in_background

# Takes the IDs of the keys that an endpoint has, and returns the IDs that it should have.
EditKeyIds = Callable[[list[str]], Sequence[str]]


class _EndpointKind(NamedTuple):
    """How to write one kind of endpoint."""

    write_method: str
    key_ids_field: str
    # A write replaces the whole endpoint, so it must repeat these fields. The reply to a read has
    # further fields, and cannot be sent back as it is.
    fields_to_keep: tuple[str, ...]


_SERVICE_WIDE = _EndpointKind(
    write_method="POST",
    key_ids_field="openApiKeys",
    fields_to_keep=("roles", "allowedOrigins"),
)
_SINGLE_QUERY = _EndpointKind(
    write_method="PUT",
    key_ids_field="apiKeyIds",
    fields_to_keep=("name", "sql", "database", "roles", "parameters", "allowedOrigins"),
)
_OPTIONAL_FIELDS = ("parameters", "allowedOrigins")


class QueryApi:
    """Reads an organization's Query API endpoints, and changes which keys may call them."""

    def __init__(self, transport: Transport, organization_path: str) -> None:
        self._transport = transport
        self._services_path = f"{organization_path}/services"

    def services(self) -> dict[str, str]:
        """Return the name of each service, by its ID. The ID stands in for a missing name."""
        rows = read_all_pages(self._transport, self._services_path)

        names_by_id = {}
        for service_id, row in wire.objects_by_id(rows).items():
            names_by_id[service_id] = wire.as_text(row.get("name")) or service_id
        return names_by_id

    def endpoints(self, service_id: str, service_name: str) -> list[QueryEndpoint]:
        """Read all of a service's Query API endpoints.

        A service can have many endpoints that each run a single query, and at most one service-wide
        endpoint. The API returns the two kinds separately.
        """
        # The service-wide endpoint has no ID. Read it in the background while listing the others.
        service_wide = QueryEndpoint(service_id, id="", service_name=service_name)
        service_wide_future = in_background(partial(self._read_endpoint, service_wide))

        endpoints = []
        for endpoint_id, row in self._list_single_query_endpoints(service_id).items():
            endpoint = QueryEndpoint(service_id, id=endpoint_id, service_name=service_name)
            endpoints.append(_with_details(endpoint, row))

        service_wide_row = service_wide_future.result()
        if service_wide_row is not None:
            endpoints.append(_with_details(service_wide, service_wide_row))
        return endpoints

    def key_ids(self, endpoint: QueryEndpoint) -> list[str] | None:
        """Read the IDs of the keys bound to an endpoint. Return None if the endpoint is gone."""
        row = self._read_endpoint(endpoint)
        if row is None:
            return None
        return _bound_key_ids(endpoint, row)

    def edit_keys(self, endpoint: QueryEndpoint, edit: EditKeyIds) -> None:
        """Change which keys are bound to an endpoint, and leave its other fields as they are.

        `edit` turns the current key IDs into the wanted ones. Each attempt at the write reads the
        endpoint afresh, so `edit` may be called more than once.
        """
        build_body = partial(self._build_edit_body, endpoint, edit)
        method = _kind_of(endpoint).write_method
        self._transport.call(method, self._endpoint_path(endpoint), build_body)

    def _build_edit_body(self, endpoint: QueryEndpoint, edit: EditKeyIds) -> Json | None:
        """Build the request body that changes which keys may call an endpoint.

        `edit` turns the endpoint's current key IDs into the wanted IDs. Return None if there is
        nothing to write.
        """
        row = self._read_endpoint(endpoint)
        if row is None:
            return None  # The endpoint is gone, and a write must not create it again.

        kind = _kind_of(endpoint)
        _require_fields_for_write(row, kind)

        current_key_ids = _bound_key_ids(endpoint, row)
        wanted_key_ids = list(edit(current_key_ids))
        if wanted_key_ids == current_key_ids:
            return None

        # A write replaces the whole endpoint, so the body must repeat the other settings.
        body = {field: row[field] for field in kind.fields_to_keep if row.get(field) is not None}
        body[kind.key_ids_field] = wanted_key_ids
        return body

    def _list_single_query_endpoints(self, service_id: str) -> dict[str, Json]:
        """Return the API's JSON for each of a service's single-query endpoints, by endpoint ID."""
        path = f"{self._services_path}/{service_id}/query-api-endpoints"
        try:
            rows = read_all_pages(self._transport, path)
        except ApiError as error:
            if error.means_not_found:
                return {}
            raise
        return wire.objects_by_id(rows)

    def _read_endpoint(self, endpoint: QueryEndpoint) -> Json | None:
        """Return the API's JSON for an endpoint, or None if the API says that there is none."""
        path = self._endpoint_path(endpoint)
        try:
            reply = self._transport.call("GET", path)
        except ApiError as error:
            if error.means_not_found:
                return None
            raise

        row = reply.get("result")
        if not isinstance(row, dict):
            raise ApiError(f"GET {path}: the reply holds no endpoint.")
        return row

    def _endpoint_path(self, endpoint: QueryEndpoint) -> str:
        """Return the URL path at which an endpoint is read and written."""
        service_path = f"{self._services_path}/{endpoint.service_id}"
        if _kind_of(endpoint) is _SERVICE_WIDE:
            return f"{service_path}/serviceQueryEndpoint"
        return f"{service_path}/query-api-endpoints/{endpoint.id}"


def _kind_of(endpoint: QueryEndpoint) -> _EndpointKind:
    """Tell the two kinds of endpoint apart: only an endpoint for a single query has an ID."""
    if endpoint.id:
        return _SINGLE_QUERY
    return _SERVICE_WIDE


def _bound_key_ids(endpoint: QueryEndpoint, row: Json) -> list[str]:
    """Return the IDs of the keys that may call an endpoint, from the API's JSON for it."""
    field = _kind_of(endpoint).key_ids_field
    return wire.as_texts(row.get(field))


def _with_details(endpoint: QueryEndpoint, row: Json) -> QueryEndpoint:
    """Return a copy of an endpoint with its name, roles and keys filled in from the API's JSON."""
    name = ""  # A service-wide endpoint has no name.
    if _kind_of(endpoint) is _SINGLE_QUERY:
        name = wire.as_text(row.get("name"))

    return replace(
        endpoint,
        name=name,
        database_roles=tuple(wire.as_texts(row.get("roles"))),
        key_ids=tuple(_bound_key_ids(endpoint, row)),
        # The API gives the owner type "user" to an endpoint made in the ClickHouse Cloud console.
        made_in_console=row.get("ownerType") == "user",
    )


def _require_fields_for_write(row: Json, kind: _EndpointKind) -> None:
    """Raise if the API's JSON for an endpoint is too incomplete to be written back.

    A write replaces the whole endpoint, so any field that the write leaves out would be erased.
    """
    for field in (*kind.fields_to_keep, kind.key_ids_field):
        is_required = field not in _OPTIONAL_FIELDS
        if is_required and row.get(field) is None:
            raise KeyctlError(
                f"the API did not send the endpoint's `{field}`. keyctl did not update the "
                "endpoint, because the update would erase that field."
            )
