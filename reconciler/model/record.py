"""One key as keyctl last applied it."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from enum import StrEnum
from typing import NamedTuple

from reconciler.core.clock import format_duration
from reconciler.model.bindings import Bindings, QueryEndpoint
from reconciler.model.credential import Receipt, StoreLocation
from reconciler.model.destination import Destination, in_delivery_order, tags_of
from reconciler.model.keys import HashSummary, Json, Settings

DEFAULT_OVERLAP = timedelta(hours=24)


class Schedule(NamedTuple):
    """`rotation`, without its trigger. Both are None for a key that declares no `rotation`."""

    every: timedelta | None = None
    declared_overlap: timedelta | None = None

    @property
    def overlap(self) -> timedelta:
        return DEFAULT_OVERLAP if self.declared_overlap is None else self.declared_overlap

    def due_at(self, created_at: datetime | None) -> datetime | None:
        return created_at + self.every if created_at and self.every else None

    def to_json(self) -> Json | None:
        pairs = zip(("every", "overlap"), self, strict=True)
        return {name: format_duration(value) for name, value in pairs if value is not None} or None


class CutOff(StrEnum):
    """How someone stopped a key from working, outside keyctl."""

    DISABLED = "disabled"
    EXPIRED = "expired"
    NO_ADDRESSES = "stripped of its addresses"
    NO_ROLES = "stripped of its roles"
    REVOKED = "revoked"  # Its `hashData` is that of a key which was deleted or cut off.


class KeyRecord(NamedTuple):
    """The ID is empty while the key is yet to be made."""

    id: str
    settings: Settings
    created_at: datetime | None = None
    prevent_destroy: bool = False
    expire_after: timedelta | None = None
    trigger: str | None = None
    destinations: tuple[Destination, ...] = ()  # Empty for `hashData`.
    hash_summary: HashSummary | None = None
    cut_off: CutOff | None = None  # Stays set until the key works again.
    schedule: Schedule | None = None  # None: unknown, as in a state of version 1.
    receipt: Receipt | None = None
    bindings: Bindings | None = None  # None: a new key takes over its predecessor's.
    # The endpoints that still list this key, which is gone. Any write to one drops that entry.
    was_bound_to: frozenset[QueryEndpoint] = frozenset()
    max_overlap: timedelta | None = None

    @property
    def overlap(self) -> timedelta:
        return (self.schedule or Schedule()).overlap

    @property
    def ignores_endpoints(self) -> bool:
        return bool(self.bindings and self.bindings.ignored)

    @property
    def pending_merge(self) -> str | None:
        return self.receipt.pending_merge if self.receipt else None

    @property
    def fingerprints(self) -> tuple[str, ...]:
        """Of its Key ID and its secret, if keyctl has held them."""
        return self.receipt.fingerprints if self.receipt and not self.receipt.imported else ()

    @property
    def awaits_first_delivery(self) -> bool:
        """Whether it was imported, so that its destinations wait for a first delivery."""
        return bool(self.destinations and self.receipt and self.receipt.imported)

    @property
    def missing_destinations(self) -> list[str]:
        """The destinations that a delivery which is partly done has yet to reach."""
        missing = self.receipt.missing_tags if self.receipt else frozenset()
        labels = [each.label for each in self.destinations if each.tag in missing]
        return labels if len(labels) < len(self.destinations) else []

    def without_computed_expiry(self) -> "KeyRecord":
        """Return the record as a manifest declares it: without a date that `expireAfter` set."""
        if not self.expire_after:
            return self
        return self._replace(settings=self.settings._replace(expire_at=None))

    def replace_instructions(self, handle: str) -> str:
        first = "apply `preventDestroy: false`, and " if self.prevent_destroy else ""
        return f"{first}run `keyctl apply --replace {handle} --target {handle}`"

    def delivered_location(self, destination: Destination) -> StoreLocation:
        receipt = self.with_declared_locations([destination]).receipt
        return receipt.location_at(destination.label) if receipt else ()

    def with_declared_locations(self, declared: Sequence[Destination]) -> "KeyRecord":
        """With each destination spelled as declared, where that only says where it already is."""
        receipt, kept = self.receipt, []
        for was in self.destinations:
            known = dict((*(receipt.location_at(was.label) if receipt else ()), *was.location))
            same = (
                each
                for each in declared
                if each not in kept and each.without_location.tag == was.without_location.tag
                if all(known.get(name, value) == value for name, value in each.location)
            )
            kept.append(now := was if was in declared else next(same, was))
            if receipt and now is not was:
                missing = frozenset(
                    now.tag if tag == was.tag else tag for tag in receipt.missing_tags
                )
                receipt = receipt.with_new_label(was.label, now.label)._replace(
                    missing_tags=missing
                )
        return self._replace(destinations=in_delivery_order(kept), receipt=receipt)

    def has_same_destinations(self, other: "KeyRecord") -> bool:
        if self.destinations == other.destinations:
            return True
        return tags_of(self.with_declared_locations(other.destinations).destinations) == tags_of(
            other.destinations
        )

    def manifest_fields(self) -> Json:
        """The manifest fields that are no settings of the key, where they are set."""
        secret = [destination.to_json() for destination in self.destinations]
        extras = {
            "preventDestroy": self.prevent_destroy,
            "expireAfter": self.expire_after and format_duration(self.expire_after),
            "rotation": self.schedule and self.schedule.to_json(),
            "maxOverlap": self.max_overlap and format_duration(self.max_overlap),
            "trigger": self.trigger,
            "secret": secret[0] if len(secret) == 1 else secret,
            "hashData": self.hash_summary and self.hash_summary._asdict(),
        }
        bindings = {"queryEndpoints": self.bindings.for_display()} if self.bindings else {}
        return {name: value for name, value in extras.items() if value} | bindings
