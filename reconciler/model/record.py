"""One key as keyctl last applied it."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from enum import StrEnum
from typing import NamedTuple

from reconciler.core.clock import format_duration
from reconciler.model.bindings import Bindings, QueryEndpoint
from reconciler.model.credential import Receipt, StoreLocation
from reconciler.model.destination import Destination, destination_ids, in_delivery_order
from reconciler.model.hosted_secret import stated_location, without_location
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
        """Return this schedule as the manifest's `rotation` field, or None if nothing is set.

        `every` is the time between rotations, and `overlap` is how long a replaced key keeps
        working. A default overlap, which the user did not write, is left out.
        """
        data = {}
        if self.every is not None:
            data["every"] = format_duration(self.every)
        if self.declared_overlap is not None:
            data["overlap"] = format_duration(self.declared_overlap)
        return data or None


class CutOff(StrEnum):
    """How someone stopped a key from working, with `keyctl revoke` or outside keyctl."""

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
        """Name the files or secret stores that a half-finished delivery of the secret has missed.

        A delivery is half finished if some destinations have the secret and others do not. So a
        list that is not empty also proves that the secret is stored somewhere, and may be in use.
        """
        if self.receipt is None:
            return []  # No delivery is on record.

        missing_names = [
            destination.label
            for destination in self.destinations
            if destination.id in self.receipt.missing_destination_ids
        ]
        reached_none = len(missing_names) == len(self.destinations)
        if reached_none:
            return []  # Nothing was delivered, so the delivery is not half finished.
        return missing_names

    def without_computed_expiry(self) -> "KeyRecord":
        """Return the record as a manifest declares it: without a date that `expireAfter` set."""
        if not self.expire_after:
            return self
        return self._replace(settings=self.settings._replace(expire_at=None))

    def delivered_location(self, destination: Destination) -> StoreLocation:
        """Return the region, account or namespace in which this key's secret was stored.

        `destination` is the secret store to ask about. The result has pairs such as
        `("region", "eu-west-1")`, and is empty if the location is not on record.
        """
        # The receipt lists the locations by each store's label. A manifest edit can change that
        # label, so first update the record to the label that `destination` has now.
        relabelled_record = self.with_declared_locations([destination])
        receipt = relabelled_record.receipt
        if receipt is None:
            return ()
        return receipt.location_at(destination.label)

    def with_declared_locations(self, declared: Sequence[Destination]) -> "KeyRecord":
        """Return a copy that names each secret store as the manifest (`declared`) now names it.

        For example, the manifest may add `region:` to a secret that was in that region all along.
        The copy then has that `region:` too, so the edit does not look like a move.
        """
        receipt = self.receipt  # keyctl's notes on what it wrote, filed under each store's name.
        destinations: list[Destination] = []
        for old in self.destinations:
            if old in declared:
                destinations.append(old)
                continue

            unmatched = [destination for destination in declared if destination not in destinations]
            new = _find_equivalent(old, unmatched, receipt)
            if new is None:
                destinations.append(old)  # `declared` does not list this store at all.
                continue

            destinations.append(new)
            if receipt is not None:
                receipt = _with_destination_renamed(receipt, old, new)
        return self._replace(destinations=in_delivery_order(destinations), receipt=receipt)

    def has_same_destinations(self, other: "KeyRecord") -> bool:
        """Return whether `other` sends the secret to the same files and stores as this record."""
        if self.destinations == other.destinations:
            return True

        # One store can be described in two ways, such as with and without its `region:`. So first
        # reword this record's stores in the way that `other` describes them.
        reworded = self.with_declared_locations(other.destinations)
        return destination_ids(reworded.destinations) == destination_ids(other.destinations)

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


def _find_equivalent(
    recorded: Destination, candidates: Sequence[Destination], receipt: Receipt | None
) -> Destination | None:
    """Find the candidate that stores the secret in the same place as `recorded`, if any.

    A candidate may state more or less of its location (region, account or namespace) than
    `recorded` does. Whatever it states must agree with where the secret is known to be.
    """
    known_location: dict[str, str] = {}
    if receipt is not None:  # The receipt records where the secret was actually written.
        known_location.update(receipt.location_at(recorded.label))
    known_location.update(stated_location(recorded))

    for candidate in candidates:
        is_same_but_for_location = without_location(candidate).id == without_location(recorded).id
        if is_same_but_for_location and _agrees_with(stated_location(candidate), known_location):
            return candidate
    return None


def _agrees_with(stated_location: StoreLocation, known_location: dict[str, str]) -> bool:
    """Tell whether two locations of a secret have no conflicting region, account or namespace.

    A setting that only one of the two locations gives is not a conflict.
    """
    for setting, value in stated_location:
        if setting in known_location and known_location[setting] != value:
            return False
    return True


def _with_destination_renamed(receipt: Receipt, old: Destination, new: Destination) -> Receipt:
    """Update the record of a delivery so that it refers to destination `new` instead of `old`.

    Both are the same place. The record lists the destinations that still lack the secret by their
    `id`, and the finished writes by their `label`, so both references change.
    """
    missing_destination_ids = receipt.missing_destination_ids
    if old.id in missing_destination_ids:
        missing_destination_ids = (missing_destination_ids - {old.id}) | {new.id}

    relabeled = receipt.with_new_label(old.label, new.label)
    return relabeled._replace(missing_destination_ids=missing_destination_ids)
