"""Query API endpoints, and which keys they are bound to."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple

from reconciler.core.text import quote


@dataclass(frozen=True)
class QueryEndpoint:
    """A Query API endpoint of a service. Two endpoints are equal if their IDs are."""

    service_id: str
    id: str  # Empty for the service-wide endpoint.
    service_name: str = field(default="", compare=False)
    name: str = field(default="", compare=False)
    database_roles: tuple[str, ...] = field(default=(), compare=False)
    key_ids: tuple[str, ...] = field(default=(), compare=False)  # The keys that are bound to it.
    made_in_console: bool = field(default=False, compare=False)  # The API cannot change it.
    declared_names: tuple[str, ...] = field(default=(), compare=False)  # As a manifest names it.

    def __str__(self) -> str:
        service = quote(self.service_name)
        if self.id:
            return f"the endpoint {quote(self.name)} of {service}"
        return f"the service-wide endpoint of {service}"

    @property
    def ids(self) -> tuple[str, ...]:
        return self.service_id, self.id

    def for_display(self) -> dict[str, str]:
        """Return the names of the service and the endpoint. A service-wide endpoint has no name."""
        names = {"service": self.service_name}
        if self.id:
            names["endpoint"] = self.name
        return names

    def to_json(self) -> dict[str, str]:
        """Return the endpoint's names and IDs. A service-wide endpoint has only its service's."""
        data = self.for_display()
        data["serviceId"] = self.service_id
        if self.id:
            data["endpointId"] = self.id
        return data


def sort_endpoints(endpoints: Iterable[QueryEndpoint]) -> tuple[QueryEndpoint, ...]:
    """Sort endpoints by their service's name, then by their own name, and then by their IDs."""
    return tuple(sorted(endpoints, key=_endpoint_sort_key))


def _endpoint_sort_key(endpoint: QueryEndpoint) -> tuple[str, ...]:
    return endpoint.service_name, endpoint.name, endpoint.service_id, endpoint.id


class Bindings(NamedTuple):
    """A key's `queryEndpoints`: within these services, it is bound to exactly these endpoints."""

    service_ids: frozenset[str] = frozenset()  # The services that the key names, or has named.
    endpoints: frozenset[QueryEndpoint] = frozenset()
    ignored: bool = False  # The manifest says `queryEndpoints: ignore`.

    def for_display(self) -> Any:
        """Return `queryEndpoints` as a manifest spells it: "ignore", or a list of names."""
        if self.ignored:
            return "ignore"
        return [endpoint.for_display() for endpoint in sort_endpoints(self.endpoints)]


class LiveEndpoints(NamedTuple):
    """What was read of the organization's endpoints. Most plans need none of it."""

    service_names: Mapping[str, str] = MappingProxyType({})  # By service ID.
    read_service_ids: frozenset[str] = frozenset()  # Services whose every endpoint is in `all`.
    all: tuple[QueryEndpoint, ...] = ()
    read_error: str = ""  # Why some endpoints could not be read.
    error_is_temporary: bool = False  # The read failed because of a fault, and was not refused.

    def has_read(self, service_id: str) -> bool:
        """Return whether a service's endpoints are known: they were read, or it is gone."""
        if service_id in self.read_service_ids:
            return True
        if not self.service_names:
            return False  # An empty list may only mean that keyctl's key cannot see the services.
        return service_id not in self.service_names  # An unlisted service is gone.

    def bound_to(self, *key_ids: str) -> set[QueryEndpoint]:
        """Return the endpoints to which any of these keys is bound."""
        wanted_ids = set(key_ids)
        return {endpoint for endpoint in self.all if wanted_ids.intersection(endpoint.key_ids)}

    def live_bindings(self, recorded: Bindings | None, key_id: str) -> Bindings | None:
        """Update the record of which Query API endpoints a key is bound to, from the live ones.

        The manifest controls a key's bindings only in the services that it names or has named, so
        bindings in other services are left out. With `queryEndpoints: ignore` it controls none, and
        the record stays as it is.
        """
        if recorded is None or recorded.ignored:
            return recorded

        endpoints = set()
        for endpoint in self.bound_to(key_id):
            if endpoint.service_id in recorded.service_ids:
                endpoints.add(endpoint)

        # Where a service could not be read, its recorded bindings are assumed to remain.
        for endpoint in recorded.endpoints:
            if not self.has_read(endpoint.service_id):
                endpoints.add(endpoint)
        return recorded._replace(endpoints=frozenset(endpoints))
