"""Gathers what the state knows of the content of a destination that a plan writes to."""

from collections import defaultdict
from collections.abc import Hashable

from reconciler.model.changes import Change, Delete, NewKey
from reconciler.model.destination import Destination, slots_of
from reconciler.model.lifecycle import Cause
from reconciler.model.ownership import Ownership
from reconciler.model.record import KeyRecord
from reconciler.plans.plan import Plan


class DeliveryHistory:
    """Every delivery that the prior state has on record."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._own, state = plan, plan.managed_key_ids, plan.prior.state
        self._unfinished = [
            intent.record for intent in state.pending_creates().values() if intent.may_be_in_use
        ]
        self._unfinished += [old.create_record for _, old in state.old_keys() if old.create_record]
        # A key that was forgotten, and still works, is someone else's now.
        self._left = [r for r in state.leftovers if r.id in self._own or r.id not in plan.live.keys]
        self._writers: dict[Hashable, list[KeyRecord]] = defaultdict(list)
        for record in (*self._left, *state.current_keys().values(), *self._unfinished):
            for slot in slots_of(each.without_location for each in record.destinations):
                self._writers[slot].append(record)
        deleted = {change.handle for change in plan.changes if isinstance(change, Delete)}
        staying = [(h, r) for h, r in state.current_keys().items() if r.id in plan.live.keys]
        staying += [(handle, intent.record) for handle, intent in state.pending_creates().items()]
        self._tenants: dict[str, set[str]] = defaultdict(set)  # The handles, by place.
        for handle, record in (*staying, *((c.handle, c.after) for c in plan.new_keys)):
            for destination in () if handle in deleted else record.destinations:
                self._tenants[destination.label].add(handle)

    def _neighbours(self, change: Change, destination: Destination) -> tuple[str, ...]:
        """A handle is its own neighbour where two of its destinations are in one secret."""
        labels = [each.label for each in change.after.destinations] if change.after else []
        alone = {change.handle} if labels.count(destination.label) < 2 else set()
        return tuple(sorted(self._tenants[destination.label] - alone))

    def _records(self, destination: Destination) -> list[KeyRecord]:
        """Of the keys that it may hold, oldest first."""
        named = (
            r for slot in destination.without_location.slots for r in self._writers.get(slot, ())
        )
        return [
            record
            for record in dict.fromkeys(named)
            if destination.slots
            & slots_of(record.with_declared_locations([destination]).destinations)
        ]

    def ownership(self, change: Change, destination: Destination) -> Ownership:
        live, ring, wanted = self._plan.live, self._plan.prior[change.handle], destination.slots
        writers = self._records(destination)
        found = dict.fromkeys((*filter(None, [change.before]), *writers))
        unfinished = [
            r.with_declared_locations([destination]) for r in found if r in self._unfinished
        ]
        finished = [
            r.with_declared_locations([destination]) for r in found if r not in self._unfinished
        ]
        records = [*finished, *unfinished]
        receipts = [record.receipt for record in records if record.receipt]
        stamps = [receipt.stamp_at(destination.label) for receipt in receipts]
        ids = {*ring.key_ids, *(record.id for record in records if record.id)}
        # Version 1 of the state does not say where a key on standby was sent.
        sent_anywhere = any(old.create_record is None for old in ring.standby_keys)
        runs_with_it = change.before is not None and live.running_key_ids == {change.before.id}
        is_replaced = isinstance(change, NewKey) and change.cause is Cause.REPLACE
        is_surely_there = bool(destination.location) or any(
            r.location_at(destination.label) for r in receipts
        )
        return Ownership(
            organization_id=live.organization_id,
            live_key_ids=live.keys,
            managed_key_ids=self._own,
            written_slots=slots_of(
                d for r in finished if not r.awaits_first_delivery for d in r.destinations
            ),
            attempted_slots=wanted
            if sent_anywhere
            else slots_of(d for r in unfinished for d in r.destinations),
            claimed_slots=wanted
            if runs_with_it
            else slots_of(d for r in finished for d in r.destinations),
            fingerprints=frozenset(each for receipt in receipts for each in receipt.fingerprints),
            suffixes=tuple(
                filter(None, (live.keys[key_id].suffix for key_id in ids & live.keys.keys()))
            ),
            key_ids=tuple(ids),
            field_names=frozenset(
                name for r in records for d in r.destinations for name in d.field_names
            ),
            last_stamp=next(filter(None, reversed(stamps)), None),
            unfinished_attempts=len(unfinished)
            + sum(old.create_record is None for old in ring.standby_keys),
            neighbours=self._neighbours(change, destination),
            may_reclaim=is_replaced
            and is_surely_there
            and any(r in writers and not r.awaits_first_delivery for r in ring.delivered_records),
            is_leftover=bool(writers)
            and not runs_with_it
            and all(r in self._left for r in writers),
        )
