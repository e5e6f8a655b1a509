"""Query API endpoints, and which keys they are bound to."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple

from reconciler.core.text import quote


@dataclass(frozen=True)
class QueryEndpoint:
    service_id: str
    id: str  # Empty for the service-wide endpoint.
    service_name: str = field(default="", compare=False)
    name: str = field(default="", compare=False)
    database_roles: tuple[str, ...] = field(default=(), compare=False)  # In the database.
    key_ids: tuple[str, ...] = field(default=(), compare=False)
    made_in_console: bool = field(default=False, compare=False)  # The API cannot change it.
    declared_names: tuple[str, ...] = field(default=(), compare=False)  # As a manifest names it.

    def __str__(self) -> str:
        which = f"the endpoint {quote(self.name)}" if self.id else "the service-wide endpoint"
        return f"{which} of {quote(self.service_name)}"

    @property
    def ids(self) -> tuple[str, ...]:
        return self.service_id, self.id

    def for_display(self) -> dict[str, str]:
        return {"service": self.service_name, **({"endpoint": self.name} if self.id else {})}

    def to_json(self) -> dict[str, str]:
        ids = {"serviceId": self.service_id, **({"endpointId": self.id} if self.id else {})}
        return {**self.for_display(), **ids}


def sort_endpoints(endpoints: Iterable[QueryEndpoint]) -> tuple[QueryEndpoint, ...]:
    return tuple(sorted(endpoints, key=lambda each: (each.service_name, each.name, each.ids)))


class Bindings(NamedTuple):
    """A key's `queryEndpoints`: exactly `bound`, among the services that it names or has named."""

    service_ids: frozenset[str] = frozenset()
    endpoints: frozenset[QueryEndpoint] = frozenset()
    ignored: bool = False

    def for_display(self) -> Any:
        return (
            "ignore"
            if self.ignored
            else [each.for_display() for each in sort_endpoints(self.endpoints)]
        )


class LiveEndpoints(NamedTuple):
    """What was read of the organization's endpoints. Most plans need none of it."""

    service_names: Mapping[str, str] = MappingProxyType({})  # Names, by ID.
    read_service_ids: frozenset[str] = (
        frozenset()
    )  # The services whose endpoints are all in `found`.
    all: tuple[QueryEndpoint, ...] = ()
    read_error: str = ""  # Why some could not be read.
    error_is_temporary: bool = False  # That was a fault, and no refusal.

    def has_read(self, service_id: str) -> bool:
        """An empty list of services may only mean that the key cannot see them."""
        return service_id in self.read_service_ids or bool(
            self.service_names and service_id not in self.service_names
        )

    def bound_to(self, *key_ids: str) -> set[QueryEndpoint]:
        return {each for each in self.all if any(key_id in each.key_ids for key_id in key_ids)}

    def live_bindings(self, recorded: Bindings | None, key_id: str) -> Bindings | None:
        """Where a service could not be read, the record stands."""
        if recorded is None or recorded.ignored:
            return recorded
        live = {each for each in self.bound_to(key_id) if each.service_id in recorded.service_ids}
        unread = {each for each in recorded.endpoints if not self.has_read(each.service_id)}
        return recorded._replace(endpoints=frozenset(live | unread))
