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
    service: str = field(default="", compare=False)
    name: str = field(default="", compare=False)
    roles: tuple[str, ...] = field(default=(), compare=False)  # In the database.
    key_ids: tuple[str, ...] = field(default=(), compare=False)
    made_in_console: bool = field(default=False, compare=False)  # The API cannot change it.
    written: tuple[str, ...] = field(default=(), compare=False)  # As a manifest names it.

    def __str__(self) -> str:
        which = f"the endpoint {quote(self.name)}" if self.id else "the service-wide endpoint"
        return f"{which} of {quote(self.service)}"

    @property
    def ids(self) -> tuple[str, ...]:
        return self.service_id, self.id

    def shown(self) -> dict[str, str]:
        return {"service": self.service, **({"endpoint": self.name} if self.id else {})}

    def to_json(self) -> dict[str, str]:
        ids = {"serviceId": self.service_id, **({"endpointId": self.id} if self.id else {})}
        return {**self.shown(), **ids}

    @classmethod
    def from_json(cls, data: Mapping[str, str]) -> "QueryEndpoint":
        endpoint_id, name = data.get("endpointId", ""), data.get("endpoint", "")
        return cls(data["serviceId"], endpoint_id, data["service"], name)


def in_order(endpoints: Iterable[QueryEndpoint]) -> tuple[QueryEndpoint, ...]:
    return tuple(sorted(endpoints, key=lambda each: (each.service, each.name, each.ids)))


class Bindings(NamedTuple):
    """A key's `queryEndpoints`: exactly `bound`, among the services that it names or has named."""

    services: frozenset[str] = frozenset()
    bound: frozenset[QueryEndpoint] = frozenset()
    ignored: bool = False

    def shown(self) -> Any:
        return "ignore" if self.ignored else [each.shown() for each in in_order(self.bound)]

    def to_json(self) -> Any:
        bound = [each.to_json() for each in in_order(self.bound)]
        return "ignore" if self.ignored else {"services": sorted(self.services), "bound": bound}

    @classmethod
    def from_json(cls, data: Any) -> "Bindings":
        if data == "ignore":
            return cls(ignored=True)
        return cls(
            frozenset(data["services"]), frozenset(map(QueryEndpoint.from_json, data["bound"]))
        )


class LiveServices(NamedTuple):
    """What was read of the organization's endpoints. Most plans need none of it."""

    services: Mapping[str, str] = MappingProxyType({})  # Names, by ID.
    read: frozenset[str] = frozenset()  # The services whose endpoints are all in `found`.
    found: tuple[QueryEndpoint, ...] = ()
    trouble: str = ""  # Why some could not be read.
    may_pass: bool = False  # That was a fault, and no refusal.

    def knows(self, service_id: str) -> bool:
        """An empty list of services may only mean that the key cannot see them."""
        return service_id in self.read or bool(self.services and service_id not in self.services)

    def of(self, *key_ids: str) -> set[QueryEndpoint]:
        return {each for each in self.found if any(key_id in each.key_ids for key_id in key_ids)}

    def as_live(self, recorded: Bindings | None, key_id: str) -> Bindings | None:
        """Where a service could not be read, the record stands."""
        if recorded is None or recorded.ignored:
            return recorded
        live = {each for each in self.of(key_id) if each.service_id in recorded.services}
        unread = {each for each in recorded.bound if not self.knows(each.service_id)}
        return recorded._replace(bound=frozenset(live | unread))
