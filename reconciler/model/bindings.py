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
        """Return the name of the endpoint's service, and the endpoint's own name if it has one."""
        names = {"service": self.service_name}
        if self.id:  # The endpoint that covers a whole service has no ID or name of its own.
            names["endpoint"] = self.name
        return names

    def to_json(self) -> dict[str, str]:
        """Return the names and IDs of this Query API endpoint and of its service."""
        data = self.for_display()
        data["serviceId"] = self.service_id
        if self.id:  # The endpoint that covers a whole service has no ID of its own.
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
        """Return whether keyctl knows all the Query API endpoints of a service.

        That is so if keyctl has read them, or if the service no longer exists and therefore has
        none.
        """
        if service_id in self.read_service_ids:
            return True
        # The API listed no services. keyctl may just lack the permission to see them.
        if not self.service_names:
            return False
        return service_id not in self.service_names  # An unlisted service no longer exists.

    def bound_to(self, *key_ids: str) -> set[QueryEndpoint]:
        """Return the endpoints to which any of these keys is bound."""
        wanted_ids = set(key_ids)
        return {endpoint for endpoint in self.all if wanted_ids.intersection(endpoint.key_ids)}

    def live_bindings(self, recorded: Bindings | None, key_id: str) -> Bindings | None:
        """Return the Query API endpoints that a key is bound to now, as far as keyctl manages them.

        `recorded` has the key's bindings as keyctl last saved them. keyctl manages a key's bindings
        only in the services that the manifest names or has named (`recorded.service_ids`).
        """
        if recorded is None or recorded.ignored:
            return recorded  # keyctl manages none of this key's bindings.

        endpoints = set()
        for endpoint in self.bound_to(key_id):
            if endpoint.service_id in recorded.service_ids:
                endpoints.add(endpoint)

        # Where a service could not be read, its recorded bindings are assumed to remain.
        for endpoint in recorded.endpoints:
            if not self.has_read(endpoint.service_id):
                endpoints.add(endpoint)
        return recorded._replace(endpoints=frozenset(endpoints))
