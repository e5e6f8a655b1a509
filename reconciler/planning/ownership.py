"""Gathers what the state knows about the content of the destinations that a plan writes to."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from reconciler.model.changes import Change, Delete, NewKey
from reconciler.model.credential import Receipt
from reconciler.model.destination import Destination, slots_of
from reconciler.model.hosted_secret import is_located_by_name, stated_location, without_location
from reconciler.model.lifecycle import Cause
from reconciler.model.ownership import Ownership
from reconciler.model.record import KeyRecord
from reconciler.model.state import State
from reconciler.plans.plan import Plan


class _PossibleKeys(NamedTuple):
    """The keys that one destination may hold, by whether their delivery was finished."""

    finished: list[KeyRecord]
    unfinished: list[KeyRecord]

    @property
    def records(self) -> list[KeyRecord]:
        return self.finished + self.unfinished

    @property
    def delivered(self) -> list[KeyRecord]:
        """Return the finished keys, except those whose secret keyctl has never had."""
        return [record for record in self.finished if not record.awaits_first_delivery]

    @property
    def receipts(self) -> list[Receipt]:
        return [record.receipt for record in self.records if record.receipt]


class DeliveryHistory:
    """Every delivery that a plan's prior state has on record."""

    def __init__(self, plan: Plan) -> None:
        """Look up which API keys' secrets keyctl has written to secret stores, and where they went.

        This later tells keyctl whether a stored value is its own, and so safe to overwrite.
        """
        state = plan.prior.state
        self._plan = plan
        self._managed_key_ids = plan.managed_key_ids
        # The keys whose secret an interrupted run may have written.
        self._unfinished_records = _records_of_interrupted_deliveries(state)
        # The keys whose secret still lies in a store that keyctl has stopped using for them.
        self._leftover_records = _records_of_secrets_left_behind(plan, self._managed_key_ids)
        # For each stored secret, such as a Vault path: the manifest entries that write to it.
        self._entries_by_secret = _handles_by_destination_label(plan)

        # For each field of a stored secret: the keys that were written to it, oldest first. The
        # order matters, because a field holds whatever was written to it last.
        current_records = state.current_keys().values()
        oldest_first = [*self._leftover_records, *current_records, *self._unfinished_records]
        self._records_by_slot = _index_by_slot(oldest_first)

    def ownership(self, change: Change, destination: Destination) -> Ownership:
        """Collect the evidence that tells whether keyctl wrote the values in a secret store.

        `change` is about to write a new secret to `destination`, such as a path in Vault. keyctl
        first compares the values there with this evidence, so as not to overwrite someone else's.
        """
        keys_sent_here = self._records_sent_to(destination)
        # Add the key that is being changed, whose secret a person may have stored here.
        possible_keys = self._possible_keys(change, destination, keys_sent_here)

        evidence = self._evidence_to_recognize_keys(change, possible_keys)
        evidence = self._with_earlier_writes(evidence, change, destination, possible_keys)

        is_location_known = _is_location_known(destination, possible_keys.receipts)
        return evidence._replace(
            # The manifest entries that write other fields of the same stored secret.
            neighbours=self._entries_sharing_secret(change, destination),
            # keyctl may overwrite a leaked key that it wrote here, if it is sure of the place.
            may_reclaim=is_location_known and self._replaces_leaked_key_in(change, keys_sent_here),
            # If keyctl has stopped using the destination, someone else may have reused it.
            is_leftover=self._has_stopped_using_store(change, keys_sent_here),
        )

    def _evidence_to_recognize_keys(
        self, change: Change, possible_keys: _PossibleKeys
    ) -> Ownership:
        """Collect the facts by which keyctl can recognize one of its API keys in a secret store.

        `possible_keys` are the keys that the store may hold.
        """
        live = self._plan.live
        key_ids = self._possible_key_ids(change, possible_keys)
        return Ownership(
            organization_id=live.organization_id,
            live_key_ids=live.keys,
            managed_key_ids=self._managed_key_ids,
            key_ids=tuple(key_ids),
            fingerprints=_fingerprints_in(possible_keys.receipts),  # Hashes of the credentials.
            suffixes=self._live_suffixes(key_ids),  # The last characters of each key's user name.
            field_names=_field_names_of(possible_keys.records),
        )

    def _with_earlier_writes(
        self,
        evidence: Ownership,
        change: Change,
        destination: Destination,
        possible_keys: _PossibleKeys,
    ) -> Ownership:
        """Add to `evidence` what keyctl knows about earlier writes to a secret store.

        `possible_keys` are the keys that the store, `destination`, may hold. A "slot" is one field
        in the store.
        """
        writes_to_unknown_places = self._count_deliveries_to_unknown_destinations(change)
        return evidence._replace(
            # The slots that keyctl has written.
            written_slots=_slots_written_for(possible_keys.delivered),
            # The slots that an interrupted run may have written.
            attempted_slots=self._slots_possibly_written(change, destination, possible_keys),
            # The slots that hold a managed key according to the state or the manifest.
            claimed_slots=self._slots_said_to_hold_key(change, destination, possible_keys),
            # These two show whether anyone else has written to the store since keyctl did.
            last_write_marker=_last_write_marker(destination, possible_keys.receipts),
            unfinished_attempts=len(possible_keys.unfinished) + writes_to_unknown_places,
        )

    def _slots_possibly_written(
        self, change: Change, destination: Destination, possible_keys: _PossibleKeys
    ) -> frozenset[Hashable]:
        """Identify the stored fields that an interrupted delivery may have written."""
        if self._count_deliveries_to_unknown_destinations(change):
            # The state does not say where some delivery went, so it may have gone anywhere here.
            return destination.slots
        return _slots_written_for(possible_keys.unfinished)

    def _slots_said_to_hold_key(
        self, change: Change, destination: Destination, possible_keys: _PossibleKeys
    ) -> frozenset[Hashable]:
        """Identify the stored fields that are said to hold a managed key, whoever wrote them.

        That includes the declared destinations of an imported key, which keyctl never delivered.
        """
        if self._changes_keyctls_own_key(change):
            # keyctl authenticates with this key. Trust the manifest about where its secret is.
            return destination.slots
        return _slots_written_for(possible_keys.finished)

    def _records_sent_to(self, destination: Destination) -> list[KeyRecord]:
        """Return the API keys whose secrets were sent to a destination, such as a Vault path."""
        # First find the keys that were sent to a field ("slot") of the same name, in any region,
        # account or namespace.
        candidates: list[KeyRecord] = []
        for slot in without_location(destination).slots:
            candidates.extend(self._records_by_slot.get(slot, ()))

        # Then keep only the keys that went to this very place.
        unique_candidates = dict.fromkeys(candidates)
        return [record for record in unique_candidates if _was_sent_to(record, destination)]

    def _possible_keys(
        self, change: Change, destination: Destination, keys_sent_here: Iterable[KeyRecord]
    ) -> _PossibleKeys:
        """List the API keys whose secret may now be stored at a destination, such as a Vault path.

        These are `keys_sent_here` and the existing key that `change` acts on. They are split by
        whether keyctl finished writing the secret, and each list has the oldest key first.
        """
        candidates = [change.before] if change.before else []
        candidates.extend(keys_sent_here)

        finished = []
        unfinished = []
        for key in sorted(dict.fromkeys(candidates), key=self._rank_by_age):
            # One place can be spelled in two ways, such as with and without its region. Callers
            # expect the spelling that `destination` has.
            respelled_key = key.with_declared_locations([destination])
            if key in self._unfinished_records:
                unfinished.append(respelled_key)
            else:
                finished.append(respelled_key)
        return _PossibleKeys(finished, unfinished)

    def _rank_by_age(self, record: KeyRecord) -> tuple[datetime, bool]:
        """Return a sort key that puts older API keys first, and so puts the last write last.

        Of two keys with the same creation time, the one that is no longer in use counts as older.
        """
        created_at = record.created_at or datetime.min.replace(tzinfo=UTC)
        is_in_use = record not in self._leftover_records
        return created_at, is_in_use

    def _possible_key_ids(self, change: Change, possible_keys: _PossibleKeys) -> set[str]:
        """Return the IDs of the handle's keys, and of the others that a destination may hold."""
        key_ids = set(self._plan.prior[change.handle].key_ids)
        key_ids.update(record.id for record in possible_keys.records if record.id)
        return key_ids

    def _live_suffixes(self, key_ids: set[str]) -> tuple[str, ...]:
        """Return the Key ID suffix of each of these keys that still exists."""
        live_keys = self._plan.live.keys
        suffixes = [live_keys[key_id].suffix for key_id in key_ids if key_id in live_keys]
        return tuple(suffix for suffix in suffixes if suffix)

    def _count_deliveries_to_unknown_destinations(self, change: Change) -> int:
        """Count the handle's interrupted deliveries whose destinations are not on record.

        The key of an interrupted delivery is kept "on standby", since someone may have read its
        secret. Version 1 of the state did not record where such a key was sent.
        """
        standby_keys = self._plan.prior[change.handle].standby_keys
        return len([old_key for old_key in standby_keys if old_key.create_record is None])

    def _changes_keyctls_own_key(self, change: Change) -> bool:
        """Tell whether the change is certainly about the key that keyctl authenticates with."""
        if change.before is None:
            return False
        return self._plan.live.running_key_ids == {change.before.id}

    def _has_stopped_using_store(self, change: Change, keys_in_store: Sequence[KeyRecord]) -> bool:
        """Tell whether keyctl once used the secret store that `change` writes to, and then stopped.

        `keys_in_store` are all the API keys that keyctl has sent to that store.
        """
        if self._changes_keyctls_own_key(change):
            return False  # The store is for the key that keyctl signs in with, so it is in use.
        if not keys_in_store:
            return False  # keyctl has never used the store.
        # A leftover is a secret that keyctl left behind, as when its key left the manifest.
        return all(key in self._leftover_records for key in keys_in_store)

    def _replaces_leaked_key_in(self, change: Change, keys_in_store: Sequence[KeyRecord]) -> bool:
        """Tell whether `change` replaces a leaked key that keyctl itself wrote to a secret store.

        `keys_in_store` are the API keys that the state lists for that store.
        """
        replaces_leaked_key = isinstance(change, NewKey) and change.cause is Cause.SUSPECTED_LEAK
        if not replaces_leaked_key:
            return False

        keys_being_replaced = self._plan.prior[change.handle].delivered_records
        for key in keys_being_replaced:
            # The state also lists an imported key for the store, though keyctl never wrote it.
            was_only_imported = key.awaits_first_delivery
            if key in keys_in_store and not was_only_imported:
                return True
        return False

    def _entries_sharing_secret(self, change: Change, destination: Destination) -> tuple[str, ...]:
        """Name the manifest entries that write other fields of the stored secret at `destination`.

        For example, two API keys can share one Vault secret, under different field names. When
        `change` writes its own fields, it must leave the others intact.
        """
        entry_names = set(self._entries_by_secret.get(destination.label, ()))
        # That set includes the entry being changed, which usually writes no other fields.
        if not _writes_secret_twice(change, destination):
            entry_names.discard(change.handle)
        return tuple(sorted(entry_names))


def _writes_secret_twice(change: Change, destination: Destination) -> bool:
    """Tell whether a changed key has two destinations within the stored secret at `destination`.

    A destination's `label` identifies the stored secret, whichever of its fields are written.
    """
    key_destinations = change.after.destinations if change.after else ()
    labels = [key_destination.label for key_destination in key_destinations]
    return labels.count(destination.label) >= 2


def _was_sent_to(record: KeyRecord, destination: Destination) -> bool:
    """Tell whether a key's secret was sent to any stored field that a destination writes."""
    # The manifest may since have added or dropped a region, account or namespace without moving
    # the secret, so spell the recorded destinations as the manifest does before comparing.
    respelled_record = record.with_declared_locations([destination])
    return bool(destination.slots & slots_of(respelled_record.destinations))


def _records_of_interrupted_deliveries(state: State) -> list[KeyRecord]:
    """Return the records of the keys whose delivery may have begun, but was never finished."""
    records = []
    for create in state.pending_creates().values():
        if create.may_be_in_use:
            records.append(create.record)
    for _, old_key in state.old_keys():
        # An old key has a `create_record` only if its delivery was interrupted, and the key was
        # kept because someone may have read its secret.
        if old_key.create_record:
            records.append(old_key.create_record)
    return records


def _records_of_secrets_left_behind(
    plan: Plan, managed_key_ids: Collection[str]
) -> list[KeyRecord]:
    """Return the API keys whose secrets keyctl left behind in a store and is free to overwrite.

    A secret is left behind when keyctl stops using a store for a key, for example because the key
    was deleted, or because the manifest now names another store for it.
    """
    records = []
    for record in plan.prior.state.leftovers:
        # A key that still exists but is no longer managed is someone else's, and so is its secret.
        belongs_to_someone_else = record.id in plan.live.keys and record.id not in managed_key_ids
        if not belongs_to_someone_else:
            records.append(record)
    return records


def _index_by_slot(records: Iterable[KeyRecord]) -> dict[Hashable, list[KeyRecord]]:
    """Map each field in a secret store (a "slot") to the API keys that were written to it.

    The index ignores a store's region, account and namespace. A manifest may begin or cease to
    spell those out, although the secret stays where it is.
    """
    records_by_slot = defaultdict(list)
    for record in records:
        destinations = [without_location(destination) for destination in record.destinations]
        for slot in slots_of(destinations):
            records_by_slot[slot].append(record)
    return records_by_slot


def _handles_by_destination_label(plan: Plan) -> dict[str, set[str]]:
    """Map each stored secret to the manifest entries that will write to it after the apply.

    A stored secret, such as a Vault path, is identified by its label, and an entry by its handle.
    """
    deleted_handles = {change.handle for change in plan.changes if isinstance(change, Delete)}

    handles_by_label = defaultdict(set)
    for handle, record in _existing_and_planned_keys(plan):
        if handle in deleted_handles:
            continue
        for destination in record.destinations:
            handles_by_label[destination.label].add(handle)
    return handles_by_label


def _existing_and_planned_keys(plan: Plan) -> list[tuple[str, KeyRecord]]:
    """List the API keys that are in service, half created or planned, as (handle, key) pairs.

    A handle is the name of the key's entry in the manifest.
    """
    state = plan.prior.state
    keys = []
    for handle, record in state.current_keys().items():
        if record.id in plan.live.keys:  # Skip a key that someone has deleted outside keyctl.
            keys.append((handle, record))
    for handle, create in state.pending_creates().items():
        keys.append((handle, create.record))
    for change in plan.new_keys:
        keys.append((change.handle, change.after))
    return keys


def _slots_written_for(records: Iterable[KeyRecord]) -> frozenset[Hashable]:
    """Return every field in a secret store (a "slot") that these keys' secrets are written to."""
    destinations: list[Destination] = []
    for record in records:
        destinations.extend(record.destinations)
    return slots_of(destinations)


def _field_names_of(records: Iterable[KeyRecord]) -> frozenset[str]:
    """Return the names of the fields, such as "password", in which these keys' secrets are stored.

    A key's destinations are the files and secret stores that keyctl writes its secret to.
    """
    names: set[str] = set()
    for record in records:
        for destination in record.destinations:
            names.update(destination.field_names)
    return frozenset(names)


def _fingerprints_in(receipts: Iterable[Receipt]) -> frozenset[str]:
    """Collect the fingerprints of the credentials whose deliveries these receipts record."""
    fingerprints: set[str] = set()
    for receipt in receipts:
        fingerprints.update(receipt.fingerprints)
    return frozenset(fingerprints)


def _last_write_marker(destination: Destination, receipts: Sequence[Receipt]) -> str | None:
    """Return the marker, such as a version number, of keyctl's latest write to a destination.

    `receipts` must be oldest first.
    """
    for receipt in reversed(receipts):
        write_marker = receipt.write_marker_at(destination.label)
        if write_marker:
            return write_marker
    return None


def _is_location_known(destination: Destination, receipts: Iterable[Receipt]) -> bool:
    """Tell whether keyctl knows the region, account or namespace that a destination is in.

    The manifest or a receipt may give it. Some stores have none, and are located by name alone.
    """
    if stated_location(destination) or is_located_by_name(destination):
        return True
    return any(receipt.location_at(destination.label) for receipt in receipts)
