"""One key as keyctl last applied it."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from enum import StrEnum
from typing import NamedTuple

from reconciler.core.clock import format_duration
from reconciler.model.bindings import Bindings, QueryEndpoint
from reconciler.model.credential import Receipt, StoreLocation
from reconciler.model.destination import Destination, destination_ids, in_delivery_order
from reconciler.model.keys import HashSummary, Json, Settings

DEFAULT_OVERLAP = timedelta(hours=24)


class Schedule(NamedTuple):
    """A key's `rotation`, without its trigger. Both fields are None if the key declares none."""

    every: timedelta | None = None
    declared_overlap: timedelta | None = None

    @property
    def overlap(self) -> timedelta:
        """Return how long a replaced key keeps working: as declared, or else the default."""
        if self.declared_overlap is None:
            return DEFAULT_OVERLAP
        return self.declared_overlap

    def due_at(self, created_at: datetime | None) -> datetime | None:
        """Return when a key is due to be rotated, or None if it has no interval or no known age."""
        if created_at and self.every:
            return created_at + self.every
        return None

    def to_json(self) -> Json | None:
        """Return the schedule as a manifest spells it, or None if the key declares none."""
        data = {}
        if self.every is not None:
            data["every"] = format_duration(self.every)
        if self.declared_overlap is not None:
            data["overlap"] = format_duration(self.declared_overlap)
        return data or None


class CutOff(StrEnum):
    """How someone stopped a key from working, outside keyctl."""

    DISABLED = "disabled"
    EXPIRED = "expired"
    NO_ADDRESSES = "stripped of its addresses"
    NO_ROLES = "stripped of its roles"
    REVOKED = "revoked"  # Its `hashData` is that of a key which was deleted or cut off.


class KeyRecord(NamedTuple):
    """Everything that keyctl records about one key."""

    id: str  # Empty while the key has yet to be created.
    settings: Settings
    created_at: datetime | None = None
    prevent_destroy: bool = False
    expire_after: timedelta | None = None
    trigger: str | None = None
    destinations: tuple[Destination, ...] = ()  # Empty for `hashData`.
    hash_data_summary: HashSummary | None = None
    cut_off: CutOff | None = None  # Stays set until the key works again.
    schedule: Schedule | None = None  # None: unknown, as in a state of version 1.
    receipt: Receipt | None = None
    bindings: Bindings | None = None  # None: a new key takes over its predecessor's.
    # The endpoints that still list this key, which is gone. Any write to one drops that entry.
    was_bound_to: frozenset[QueryEndpoint] = frozenset()
    max_overlap: timedelta | None = None

    @property
    def overlap(self) -> timedelta:
        """Return how long a replaced key keeps working beside its successor."""
        if self.schedule is None:
            return DEFAULT_OVERLAP
        return self.schedule.overlap

    @property
    def ignores_endpoints(self) -> bool:
        """Return whether the key declares `queryEndpoints: ignore`."""
        return self.bindings is not None and self.bindings.ignored

    @property
    def pending_merge(self) -> str | None:
        """Return what must be merged for the key's file to reach the main branch, if anything."""
        return self.receipt.pending_merge if self.receipt else None

    @property
    def fingerprints(self) -> tuple[str, ...]:
        """Return the hashes of the key's Key ID and secret, if keyctl has ever held those."""
        if self.receipt is None or self.receipt.imported:
            return ()
        return self.receipt.fingerprints

    @property
    def awaits_first_delivery(self) -> bool:
        """Return whether the key was imported, so that its destinations have received nothing."""
        was_imported = self.receipt is not None and self.receipt.imported
        return was_imported and bool(self.destinations)

    @property
    def missing_destinations(self) -> list[str]:
        """Return the labels of the destinations that a partly done delivery has yet to reach.

        The list is empty if the delivery has reached every destination, or none.
        """
        if self.receipt is None:
            return []

        labels = [
            destination.label
            for destination in self.destinations
            if destination.id in self.receipt.missing_destination_ids
        ]
        reached_none = len(labels) == len(self.destinations)
        if reached_none:
            return []
        return labels

    def without_computed_expiry(self) -> "KeyRecord":
        """Return the record as a manifest declares it: without a date that `expireAfter` set."""
        if not self.expire_after:
            return self
        return self._replace(settings=self.settings._replace(expire_at=None))

    def how_to_replace(self, handle: str) -> str:
        """Tell the user how to replace this key, as the end of a sentence."""
        instructions = f"run `keyctl apply --replace {handle} --target {handle}`"
        if self.prevent_destroy:
            return f"apply `preventDestroy: false`, and {instructions}"
        return instructions

    def delivered_location(self, destination: Destination) -> StoreLocation:
        """Return the region, account or namespace in which a declared destination got this key.

        The result is empty if that is not on record.
        """
        # The receipt may know the destination under another label, so bring its labels up to date.
        receipt = self.with_declared_locations([destination]).receipt
        if receipt is None:
            return ()
        return receipt.location_at(destination.label)

    def with_declared_locations(self, declared: Sequence[Destination]) -> "KeyRecord":
        """Return the record with its destinations spelled as the manifest now declares them.

        A manifest can add or drop a region, account or namespace without moving the secret. Only
        such destinations are respelled, and the receipt of the key's delivery follows them.
        """
        receipt = self.receipt
        destinations: list[Destination] = []
        for recorded in self.destinations:
            if recorded in declared:
                destinations.append(recorded)
                continue

            candidates = [candidate for candidate in declared if candidate not in destinations]
            respelled = _find_respelling(recorded, candidates, receipt)
            if respelled is None:
                destinations.append(recorded)
                continue

            destinations.append(respelled)
            if receipt is not None:
                receipt = _with_destination_respelled(receipt, recorded, respelled)
        return self._replace(destinations=in_delivery_order(destinations), receipt=receipt)

    def has_same_destinations(self, other: "KeyRecord") -> bool:
        """Return whether both records send the secret to the same places, however spelled."""
        if self.destinations == other.destinations:
            return True

        respelled = self.with_declared_locations(other.destinations)
        return destination_ids(respelled.destinations) == destination_ids(other.destinations)

    def manifest_fields(self) -> Json:
        """Return the key's manifest fields other than its API settings, leaving out unset ones."""
        fields: Json = {}
        if self.prevent_destroy:
            fields["preventDestroy"] = True
        if self.expire_after:
            fields["expireAfter"] = format_duration(self.expire_after)

        rotation = self.schedule.to_json() if self.schedule else None
        if rotation:
            fields["rotation"] = rotation
        if self.max_overlap:
            fields["maxOverlap"] = format_duration(self.max_overlap)
        if self.trigger:
            fields["trigger"] = self.trigger

        if self.destinations:
            fields["secret"] = _secret_field(self.destinations)
        if self.hash_data_summary:
            fields["hashData"] = self.hash_data_summary._asdict()
        if self.bindings:
            fields["queryEndpoints"] = self.bindings.for_display()
        return fields


def _secret_field(destinations: Sequence[Destination]) -> Json | list[Json]:
    """Return `secret` as a manifest spells it: one destination alone, or several in a list."""
    if len(destinations) == 1:
        return destinations[0].to_json()
    return [destination.to_json() for destination in destinations]


def _find_respelling(
    recorded: Destination, candidates: Sequence[Destination], receipt: Receipt | None
) -> Destination | None:
    """Find the candidate that is the same destination as `recorded`, only written differently.

    The two may differ in which region, account or namespace they state, as long as the candidate
    contradicts neither `recorded` nor the receipt, which says where the secret was written.
    """
    known_location: dict[str, str] = {}
    if receipt is not None:
        known_location.update(receipt.location_at(recorded.label))
    known_location.update(recorded.location)

    for candidate in candidates:
        if candidate.without_location.id != recorded.without_location.id:
            continue
        contradicts = any(
            name in known_location and known_location[name] != value
            for name, value in candidate.location
        )
        if not contradicts:
            return candidate
    return None


def _with_destination_respelled(receipt: Receipt, old: Destination, new: Destination) -> Receipt:
    """Return a delivery's receipt with what it knows of destination `old` filed under `new`."""
    missing_destination_ids = receipt.missing_destination_ids
    if old.id in missing_destination_ids:
        missing_destination_ids = (missing_destination_ids - {old.id}) | {new.id}

    relabeled = receipt.with_new_label(old.label, new.label)
    return relabeled._replace(missing_destination_ids=missing_destination_ids)
