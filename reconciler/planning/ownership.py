"""Gathers what the state knows about the content of the destinations that a plan writes to."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import NamedTuple

from reconciler.model.changes import Change, Delete, NewKey
from reconciler.model.credential import Receipt
from reconciler.model.destination import Destination, slots_of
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
        """Index the recorded deliveries once, so that each destination is quick to look up."""
        state = plan.prior.state
        self._plan = plan
        self._managed_key_ids = plan.managed_key_ids
        self._unfinished_records = _unfinished_deliveries(state)
        self._leftover_records = _leftover_deliveries(plan, self._managed_key_ids)
        self._handles_by_label = _handles_by_destination_label(plan)

        current_records = state.current_keys().values()
        oldest_first = [*self._leftover_records, *current_records, *self._unfinished_records]
        self._records_by_slot = _index_by_slot(oldest_first)

    def ownership(self, change: Change, destination: Destination) -> Ownership:
        """Collect the evidence by which keyctl recognizes what it wrote to a destination.

        A delivery uses that evidence to avoid overwriting someone else's values.
        """
        live = self._plan.live
        sent_records = self._records_sent_to(destination)
        possible_keys = self._possible_keys(change, destination, sent_records)
        key_ids = self._possible_key_ids(change, possible_keys)

        # Version 1 of the state does not say where a standby key (the key of an unfinished
        # delivery) was sent, so such a key may be in this destination.
        untraced_key_count = self._count_untraced_standby_keys(change)
        if untraced_key_count:
            attempted_slots = destination.slots
        else:
            attempted_slots = _slots_of_records(possible_keys.unfinished)

        # The running key's secret is taken to be wherever the manifest says that it is.
        if self._changes_running_key(change):
            claimed_slots = destination.slots
            is_leftover = False
        else:
            claimed_slots = _slots_of_records(possible_keys.finished)
            is_leftover = self._are_all_leftovers(sent_records)

        is_location_known = _is_location_known(destination, possible_keys.receipts)
        return Ownership(
            organization_id=live.organization_id,
            live_key_ids=live.keys,
            managed_key_ids=self._managed_key_ids,
            written_slots=_slots_of_records(possible_keys.delivered),
            attempted_slots=attempted_slots,
            claimed_slots=claimed_slots,
            key_ids=tuple(key_ids),
            fingerprints=_fingerprints_in(possible_keys.receipts),
            suffixes=self._live_suffixes(key_ids),
            field_names=_field_names_of(possible_keys.records),
            last_write_marker=_last_write_marker(destination, possible_keys.receipts),
            unfinished_attempts=len(possible_keys.unfinished) + untraced_key_count,
            neighbours=self._neighbours(change, destination),
            may_reclaim=is_location_known and self._replaces_delivered_key(change, sent_records),
            is_leftover=is_leftover,
        )

    def _records_sent_to(self, destination: Destination) -> list[KeyRecord]:
        """Return the records of the keys that were sent to a destination, oldest first."""
        # The index ignores locations, so it also finds secrets that have the same name in another
        # region, account or namespace.
        candidates: list[KeyRecord] = []
        for slot in destination.without_location.slots:
            candidates.extend(self._records_by_slot.get(slot, ()))

        sent_records = []
        for record in dict.fromkeys(candidates):
            located_record = record.with_declared_locations([destination])
            if destination.slots & slots_of(located_record.destinations):
                sent_records.append(record)
        return sent_records

    def _possible_keys(
        self, change: Change, destination: Destination, sent_records: Iterable[KeyRecord]
    ) -> _PossibleKeys:
        """List the keys that a destination may hold: the changed key, and those sent there."""
        candidates = [change.before] if change.before else []
        candidates.extend(sent_records)

        finished = []
        unfinished = []
        for record in dict.fromkeys(candidates):
            located_record = record.with_declared_locations([destination])
            if record in self._unfinished_records:
                unfinished.append(located_record)
            else:
                finished.append(located_record)
        return _PossibleKeys(finished, unfinished)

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

    def _count_untraced_standby_keys(self, change: Change) -> int:
        """Count the handle's standby keys for which the state does not say where they were sent."""
        standby_keys = self._plan.prior[change.handle].standby_keys
        return len([old_key for old_key in standby_keys if old_key.create_record is None])

    def _changes_running_key(self, change: Change) -> bool:
        """Tell whether the change is certainly about the key that keyctl authenticates with."""
        if change.before is None:
            return False
        return self._plan.live.running_key_ids == {change.before.id}

    def _are_all_leftovers(self, records: Sequence[KeyRecord]) -> bool:
        """Tell whether there are any records, and all are of credentials that were left behind."""
        if not records:
            return False
        return all(record in self._leftover_records for record in records)

    def _replaces_delivered_key(self, change: Change, sent_records: Sequence[KeyRecord]) -> bool:
        """Tell whether the change is a `--replace` of a handle that has delivered there before.

        `sent_records` are the records of the keys that were sent to the destination in question.
        """
        if not isinstance(change, NewKey) or change.cause is not Cause.SUSPECTED_LEAK:
            return False

        for record in self._plan.prior[change.handle].delivered_records:
            if record in sent_records and not record.awaits_first_delivery:
                return True
        return False

    def _neighbours(self, change: Change, destination: Destination) -> tuple[str, ...]:
        """Return the handles that keep other fields in the same secret as this destination.

        The changed handle is among them if two of its destinations are in that one secret.
        """
        declared_destinations = change.after.destinations if change.after else ()
        declared_labels = [declared.label for declared in declared_destinations]

        handles = set(self._handles_by_label.get(destination.label, ()))
        if declared_labels.count(destination.label) < 2:
            handles.discard(change.handle)
        return tuple(sorted(handles))


def _unfinished_deliveries(state: State) -> list[KeyRecord]:
    """Return the records of the keys whose delivery may have begun, but was never finished."""
    records = []
    for create in state.pending_creates().values():
        if create.may_be_in_use:
            records.append(create.record)
    for _, old_key in state.old_keys():
        if old_key.create_record:
            records.append(old_key.create_record)
    return records


def _leftover_deliveries(plan: Plan, managed_key_ids: Collection[str]) -> list[KeyRecord]:
    """Return the records of earlier keys whose credentials keyctl left behind in a destination.

    A key that keyctl has forgotten and that still exists is left out: it is someone else's.
    """
    records = []
    for record in plan.prior.state.leftovers:
        is_deleted = record.id not in plan.live.keys
        if is_deleted or record.id in managed_key_ids:
            records.append(record)
    return records


def _index_by_slot(records: Iterable[KeyRecord]) -> dict[Hashable, list[KeyRecord]]:
    """Group key records by the storage that they write, ignoring region, account and namespace."""
    records_by_slot = defaultdict(list)
    for record in records:
        destinations = [destination.without_location for destination in record.destinations]
        for slot in slots_of(destinations):
            records_by_slot[slot].append(record)
    return records_by_slot


def _handles_by_destination_label(plan: Plan) -> dict[str, set[str]]:
    """Find out which handles will be using each destination once the plan is applied."""
    deleted_handles = {change.handle for change in plan.changes if isinstance(change, Delete)}

    handles_by_label = defaultdict(set)
    for handle, record in _existing_and_planned_keys(plan):
        if handle in deleted_handles:
            continue
        for destination in record.destinations:
            handles_by_label[destination.label].add(handle)
    return handles_by_label


def _existing_and_planned_keys(plan: Plan) -> list[tuple[str, KeyRecord]]:
    """List the handle and record of each live current key, pending create and planned new key."""
    state = plan.prior.state
    keys = []
    for handle, record in state.current_keys().items():
        if record.id in plan.live.keys:
            keys.append((handle, record))
    for handle, create in state.pending_creates().items():
        keys.append((handle, create.record))
    for change in plan.new_keys:
        keys.append((change.handle, change.after))
    return keys


def _slots_of_records(records: Iterable[KeyRecord]) -> frozenset[Hashable]:
    """Identify all the storage that the deliveries of these keys write."""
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
    """Return the stamp of the latest recorded write to a destination. Receipts are oldest first."""
    for receipt in reversed(receipts):
        write_marker = receipt.write_marker_at(destination.label)
        if write_marker:
            return write_marker
    return None


def _is_location_known(destination: Destination, receipts: Iterable[Receipt]) -> bool:
    """Tell whether the manifest or a receipt gives a destination's region, account or namespace."""
    if destination.location:
        return True
    return any(receipt.location_at(destination.label) for receipt in receipts)
