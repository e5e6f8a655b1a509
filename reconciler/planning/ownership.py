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
        """Index the API keys whose secrets keyctl has written to secret stores, by where they went.

        The index later tells keyctl whether a stored value is its own, and so safe to overwrite.
        """
        state = plan.prior.state
        self._plan = plan
        self._managed_key_ids = plan.managed_key_ids
        self._unfinished_records = _records_of_interrupted_deliveries(state)
        self._leftover_records = _records_of_secrets_left_behind(plan, self._managed_key_ids)
        self._handles_by_label = _handles_by_destination_label(plan)

        current_records = state.current_keys().values()
        # The order matters, because a destination holds whatever was written to it last.
        oldest_first = [*self._leftover_records, *current_records, *self._unfinished_records]
        self._records_by_slot = _index_by_slot(oldest_first)

    def ownership(self, change: Change, destination: Destination) -> Ownership:
        """Collect the evidence that tells whether keyctl wrote the values in a secret store.

        `change` is about to write a new secret to `destination`, such as a path in Vault. keyctl
        first compares the values there with this evidence, so as not to overwrite someone else's.
        """
        live = self._plan.live
        keys_sent_here = self._records_sent_to(destination)
        keys_maybe_stored = self._possible_keys(change, destination, keys_sent_here)
        key_ids = self._possible_key_ids(change, keys_maybe_stored)
        untraced_delivery_count = self._count_deliveries_to_unknown_destinations(change)
        is_location_known = _is_location_known(destination, keys_maybe_stored.receipts)

        return Ownership(
            organization_id=live.organization_id,
            live_key_ids=live.keys,
            managed_key_ids=self._managed_key_ids,
            # A slot is one stored field. These are the fields that keyctl has written, that an
            # interrupted run may have written, and that are said to hold a managed key.
            written_slots=_slots_written_for(keys_maybe_stored.delivered),
            attempted_slots=self._storage_possibly_written(change, destination, keys_maybe_stored),
            claimed_slots=self._storage_said_to_hold_key(change, destination, keys_maybe_stored),
            # How to recognize the keys that the destination may hold.
            key_ids=tuple(key_ids),
            fingerprints=_fingerprints_in(keys_maybe_stored.receipts),
            suffixes=self._live_suffixes(key_ids),
            field_names=_field_names_of(keys_maybe_stored.records),
            # How to tell whether anyone else has written to the destination since keyctl did.
            last_write_marker=_last_write_marker(destination, keys_maybe_stored.receipts),
            unfinished_attempts=len(keys_maybe_stored.unfinished) + untraced_delivery_count,
            # The manifest entries that write other fields of the same stored secret.
            neighbours=self._handles_sharing_secret(change, destination),
            # `--replace` may overwrite a key that keyctl wrote here, if keyctl knows the region,
            # account or namespace.
            may_reclaim=is_location_known and self._replaces_delivered_key(change, keys_sent_here),
            # If keyctl has stopped using the destination, someone else may have reused it.
            is_leftover=self._holds_only_earlier_keys(change, keys_sent_here),
        )

    def _storage_possibly_written(
        self, change: Change, destination: Destination, possible_keys: _PossibleKeys
    ) -> frozenset[Hashable]:
        """Identify the stored fields that an interrupted delivery may have written."""
        if self._count_deliveries_to_unknown_destinations(change):
            # The state does not say where some delivery went, so it may have gone anywhere here.
            return destination.slots
        return _slots_written_for(possible_keys.unfinished)

    def _storage_said_to_hold_key(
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
        # The index ignores region, account and namespace, so it also finds keys that were sent to a
        # secret of the same name elsewhere. `_was_sent_to` then leaves those keys out.
        candidates: list[KeyRecord] = []
        for stored_field in without_location(destination).slots:
            candidates.extend(self._records_by_slot.get(stored_field, ()))

        unique_candidates = dict.fromkeys(candidates)
        return [record for record in unique_candidates if _was_sent_to(record, destination)]

    def _possible_keys(
        self, change: Change, destination: Destination, sent_records: Iterable[KeyRecord]
    ) -> _PossibleKeys:
        """List the API keys whose secret may now be stored at a destination, such as a Vault path.

        The candidates are the existing key that `change` acts on, and the keys that keyctl has sent
        there (`sent_records`). The result has two lists, each oldest first: keys whose write
        finished, and keys whose write was interrupted and so may have stored nothing.
        """
        candidates = [change.before] if change.before else []
        candidates.extend(sent_records)

        finished = []
        unfinished = []
        for record in sorted(dict.fromkeys(candidates), key=self._rank_by_age):
            # The manifest may now spell the same place differently, as by adding its region. Give
            # the record that spelling, so that it can be compared with `destination`.
            respelled_record = record.with_declared_locations([destination])
            if record in self._unfinished_records:
                unfinished.append(respelled_record)
            else:
                finished.append(respelled_record)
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

    def _holds_only_earlier_keys(self, change: Change, sent_records: Sequence[KeyRecord]) -> bool:
        """Tell whether keyctl once wrote secrets to a destination, but has since stopped using it.

        Someone else may then have reused the destination. `sent_records` are the keys that keyctl
        sent there, and `_leftover_records` are the keys whose secrets it left behind when it moved
        on.
        """
        if self._changes_keyctls_own_key(change):
            # keyctl authenticates with the key that the manifest stores here, so it is in use.
            return False
        if not sent_records:
            return False  # keyctl has never used the destination.
        return all(record in self._leftover_records for record in sent_records)

    def _replaces_delivered_key(self, change: Change, sent_records: Sequence[KeyRecord]) -> bool:
        """Tell whether `--replace` is replacing a key whose secret keyctl wrote to a given store.

        If so, keyctl may overwrite what it wrote there. `sent_records` are the keys that the state
        lists for that store.
        """
        if not isinstance(change, NewKey) or change.cause is not Cause.SUSPECTED_LEAK:
            return False  # The change is not from `--replace`, which is how users report a leak.

        for record in self._plan.prior[change.handle].delivered_records:
            # An imported key lists the destination, but keyctl never wrote its secret there.
            was_only_imported = record.awaits_first_delivery
            if record in sent_records and not was_only_imported:
                return True
        return False

    def _handles_sharing_secret(self, change: Change, destination: Destination) -> tuple[str, ...]:
        """Name the manifest entries (handles) that share a stored secret with `destination`.

        For example, two API keys can be written to one Vault secret, under different field names. A
        destination's `label` identifies the stored secret, whichever fields are written.
        """
        handles = set(self._handles_by_label.get(destination.label, ()))

        # The entry that is being changed counts only if it also writes to this secret through a
        # second destination.
        declared_destinations = change.after.destinations if change.after else ()
        declared_labels = [declared.label for declared in declared_destinations]
        writes_secret_twice = declared_labels.count(destination.label) >= 2
        if not writes_secret_twice:
            handles.discard(change.handle)
        return tuple(sorted(handles))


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
    """Return the earlier API keys whose secrets still lie in a store, and may be overwritten.

    A secret is left behind when, for example, its key is removed from the manifest.
    """
    records = []
    for record in plan.prior.state.leftovers:
        is_deleted = record.id not in plan.live.keys
        # Skip a key that still exists but is no longer managed. It is now someone else's.
        if is_deleted or record.id in managed_key_ids:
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
    """Return every field name that these keys were delivered under, in any destination."""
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
