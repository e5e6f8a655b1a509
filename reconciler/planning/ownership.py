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


class _ExpectedKeys(NamedTuple):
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
        """Look up which API keys keyctl has written to secret stores, such as Vault, and where.

        This history later tells keyctl whether a stored value is its own, and so safe to overwrite.
        """
        self._plan = plan
        self._managed_key_ids = plan.managed_key_ids
        self._manifest_entries_by_secret = _manifest_entries_by_secret(plan)

        # A store can hold three kinds of key: abandoned, current, or half written by a failed run.
        state = plan.prior.state
        self._abandoned_keys = _keys_abandoned_in_stores(plan, self._managed_key_ids)
        current_keys = state.current_keys().values()
        self._half_written_keys = _find_half_written_keys(state)

        # The order matters, because a field in a store holds whatever was written to it last.
        oldest_first = [*self._abandoned_keys, *current_keys, *self._half_written_keys]
        self._keys_by_field = _index_by_field(oldest_first)

    def ownership(self, change: Change, destination: Destination) -> Ownership:
        """Collect the evidence that tells whether keyctl wrote the values in a secret store.

        Say `change` is about to write a new secret to `destination`, a path in Vault, and the path
        already has values. keyctl must not overwrite someone else's, so it will compare them with
        this evidence. The evidence says how to recognize keyctl's keys, which fields keyctl wrote
        before, who else may keep values there, and whether those values are a leaked key that the
        user wants overwritten.
        """
        expected_keys = self._keys_expected_in(destination, change)
        evidence = self._ids_and_hashes_of(expected_keys, change)
        evidence = self._with_earlier_writes(evidence, change, destination, expected_keys)
        evidence = self._with_who_else_may_write_to_store(evidence, change, destination)
        return self._with_right_to_overwrite_leaked_key(
            evidence, change, destination, expected_keys
        )

    def _ids_and_hashes_of(self, expected_keys: _ExpectedKeys, change: Change) -> Ownership:
        """Collect the facts by which keyctl can recognize one of its API keys in a secret store.

        `expected_keys` are the keys that the store may hold.
        """
        live = self._plan.live
        key_ids = self._expected_key_ids(change, expected_keys)
        return Ownership(
            organization_id=live.organization_id,
            live_key_ids=live.keys,
            managed_key_ids=self._managed_key_ids,
            key_ids=tuple(key_ids),
            fingerprints=_fingerprints_in(expected_keys.receipts),  # Hashes of the credentials.
            suffixes=self._live_suffixes(key_ids),  # The last characters of each key's user name.
            field_names=_field_names_of(expected_keys.records),
        )

    def _with_earlier_writes(
        self,
        evidence: Ownership,
        change: Change,
        destination: Destination,
        expected_keys: _ExpectedKeys,
    ) -> Ownership:
        """Add to `evidence` what keyctl knows about earlier writes to a secret store.

        `expected_keys` are the keys that the store, `destination`, may hold. A "slot" is one field
        in the store.
        """
        writes_to_unknown_places = self._count_deliveries_to_unknown_destinations(change)
        return evidence._replace(
            # The slots that keyctl has written.
            written_slots=_slots_written_for(expected_keys.delivered),
            # The slots that an interrupted run may have written.
            attempted_slots=self._slots_possibly_written(change, destination, expected_keys),
            # The slots that hold a managed key according to the state or the manifest.
            claimed_slots=self._slots_said_to_hold_key(change, destination, expected_keys),
            # These two show whether anyone else has written to the store since keyctl did.
            last_write_marker=_last_write_marker(destination, expected_keys.receipts),
            unfinished_attempts=len(expected_keys.unfinished) + writes_to_unknown_places,
        )

    def _with_who_else_may_write_to_store(
        self, evidence: Ownership, change: Change, destination: Destination
    ) -> Ownership:
        """Add to `evidence` who else may keep values in the secret store that `change` writes."""
        return evidence._replace(
            # Other manifest entries may write other fields of the same stored secret.
            neighbours=self._entries_sharing_secret(change, destination),
            # If keyctl abandoned the store earlier, anyone may have reused it since.
            is_leftover=self._returns_to_abandoned_store(change, destination),
        )

    def _with_right_to_overwrite_leaked_key(
        self,
        evidence: Ownership,
        change: Change,
        destination: Destination,
        expected_keys: _ExpectedKeys,
    ) -> Ownership:
        """Add to `evidence` whether keyctl may overwrite (reclaim) a secret store after a leak.

        keyctl may do so if it wrote the leaked key there, and is sure that it has the right store.
        """
        # A store of the same name could exist in another region or account.
        is_right_store = _is_location_known(destination, expected_keys.receipts)
        may_reclaim = is_right_store and self._replaces_leaked_key_in(change, destination)
        return evidence._replace(may_reclaim=may_reclaim)

    def _slots_possibly_written(
        self, change: Change, destination: Destination, expected_keys: _ExpectedKeys
    ) -> frozenset[Hashable]:
        """Identify the stored fields that an interrupted delivery may have written."""
        if self._count_deliveries_to_unknown_destinations(change):
            # The state does not say where some delivery went, so it may have gone anywhere here.
            return destination.slots
        return _slots_written_for(expected_keys.unfinished)

    def _slots_said_to_hold_key(
        self, change: Change, destination: Destination, expected_keys: _ExpectedKeys
    ) -> frozenset[Hashable]:
        """Identify the stored fields that are said to hold a managed key, whoever wrote them.

        That includes the declared destinations of an imported key, which keyctl never delivered.
        """
        if self._changes_keyctls_own_key(change):
            # keyctl authenticates with this key. Trust the manifest about where its secret is.
            return destination.slots
        return _slots_written_for(expected_keys.finished)

    def _keys_sent_to(self, destination: Destination) -> list[KeyRecord]:
        """Return the API keys whose secrets were sent to a destination, such as a Vault path."""
        # The index narrows the search quickly, but cannot tell regions or accounts apart.
        destination_in_any_region = without_location(destination)
        candidates: list[KeyRecord] = []
        for field in destination_in_any_region.slots:
            candidates.extend(self._keys_by_field.get(field, ()))

        # So check each candidate against the exact destination.
        unique_candidates = dict.fromkeys(candidates)
        return [key for key in unique_candidates if _was_sent_to(key, destination)]

    def _keys_expected_in(self, destination: Destination, change: Change) -> _ExpectedKeys:
        """List the API keys whose secret may now be stored at a destination, such as a Vault path.

        The keys are oldest first, and are split by whether keyctl finished writing the secret.
        """
        # A person may have stored the key that is being changed, before keyctl took it over.
        candidates = [change.before] if change.before else []
        candidates.extend(self._keys_sent_to(destination))
        oldest_first = sorted(dict.fromkeys(candidates), key=self._rank_by_age)

        finished = [key for key in oldest_first if key not in self._half_written_keys]
        unfinished = [key for key in oldest_first if key in self._half_written_keys]
        return _ExpectedKeys(
            finished=_with_region_written_as_in(finished, destination),
            unfinished=_with_region_written_as_in(unfinished, destination),
        )

    def _rank_by_age(self, record: KeyRecord) -> tuple[datetime, bool]:
        """Return a sort key that puts older API keys first, and so puts the last write last.

        Of two keys with the same creation time, the one that is no longer in use counts as older.
        """
        created_at = record.created_at or datetime.min.replace(tzinfo=UTC)
        is_in_use = record not in self._abandoned_keys
        return created_at, is_in_use

    def _expected_key_ids(self, change: Change, expected_keys: _ExpectedKeys) -> set[str]:
        """Return the IDs of the handle's keys, and of the others that a destination may hold."""
        key_ids = set(self._plan.prior[change.handle].key_ids)
        key_ids.update(record.id for record in expected_keys.records if record.id)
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

    def _returns_to_abandoned_store(self, change: Change, store: Destination) -> bool:
        """Tell whether `change` writes to a secret store that keyctl once used and then abandoned.

        `store` is where `change` will write its new secret. Say keyctl wrote key A there, and A was
        later removed from the manifest. Now a new key names the same store. Someone else may have
        reused the store in between, so its values may no longer be keyctl's.
        """
        if self._changes_keyctls_own_key(change):
            # The manifest says that `store` keeps the very key that keyctl is signed in with.
            return False

        keys_in_store = self._keys_sent_to(store)
        if not keys_in_store:
            return False  # keyctl has never used the store.
        return all(key in self._abandoned_keys for key in keys_in_store)

    def _replaces_leaked_key_in(self, change: Change, store: Destination) -> bool:
        """Tell whether `change` replaces a leaked key that keyctl itself wrote to a secret store.

        Say the user reports a leak for the manifest entry `etl`. Any key of `etl` whose secret may
        be in a store then counts as leaked. If keyctl wrote one of those keys to `store`, it needs
        less proof that the value there is its own before overwriting it.
        """
        replaces_leaked_key = isinstance(change, NewKey) and change.cause is Cause.SUSPECTED_LEAK
        if not replaces_leaked_key:
            return False

        keys_meant_for_store = self._keys_sent_to(store)
        possibly_stored_keys = self._plan.prior[change.handle].delivered_records
        for key in possibly_stored_keys:
            # An imported key names a store, but keyctl never had its secret to write there.
            keyctl_never_wrote_secret = key.awaits_first_delivery
            if keyctl_never_wrote_secret:
                continue
            if key in keys_meant_for_store:
                return True
        return False

    def _entries_sharing_secret(self, change: Change, destination: Destination) -> tuple[str, ...]:
        """Name the manifest entries that write other fields of the stored secret at `destination`.

        A "stored secret" is a container of named fields, such as one path in Vault. Say the entries
        `etl` and `bi` keep their API keys in different fields of one path. When `change` writes the
        fields of `etl`, it must leave the others intact, so the result is `bi`. If `etl` also has a
        second set of fields in that path, those must stay intact too, so the result includes `etl`.
        """
        all_writers = set(self._manifest_entries_by_secret.get(destination.label, ()))
        if _has_two_destinations_in_secret(change, destination):
            return tuple(sorted(all_writers))
        changed_entry = change.handle
        return tuple(sorted(all_writers - {changed_entry}))


def _has_two_destinations_in_secret(change: Change, destination: Destination) -> bool:
    """Tell whether a changed key has two destinations within the stored secret at `destination`.

    A destination's `label` identifies the stored secret, whichever of its fields are written.
    """
    key_destinations = change.after.destinations if change.after else ()
    labels = [key_destination.label for key_destination in key_destinations]
    return labels.count(destination.label) >= 2


def _with_region_written_as_in(
    keys: Iterable[KeyRecord], destination: Destination
) -> list[KeyRecord]:
    """Return copies of these key records that spell a secret store the way `destination` does.

    One store can be spelled with or without its region, and the two would not compare as equal.
    """
    return [key.with_declared_locations([destination]) for key in keys]


def _was_sent_to(record: KeyRecord, destination: Destination) -> bool:
    """Tell whether a key's secret was sent to any stored field that a destination writes."""
    # The manifest may since have added or dropped a region, account or namespace without moving
    # the secret, so spell the recorded destinations as the manifest does before comparing.
    respelled_record = record.with_declared_locations([destination])
    return bool(destination.slots & slots_of(respelled_record.destinations))


def _find_half_written_keys(state: State) -> list[KeyRecord]:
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


def _keys_abandoned_in_stores(plan: Plan, managed_key_ids: Collection[str]) -> list[KeyRecord]:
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


def _index_by_field(records: Iterable[KeyRecord]) -> dict[Hashable, list[KeyRecord]]:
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


def _manifest_entries_by_secret(plan: Plan) -> dict[str, set[str]]:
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
