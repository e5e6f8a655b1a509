"""Gathers what the state knows of the content of a destination that a plan writes to."""

from collections import defaultdict
from collections.abc import Hashable

from reconciler.model.changes import Change, Delete
from reconciler.model.destination import Destination, slots
from reconciler.model.ownership import Ownership
from reconciler.model.plan import Plan
from reconciler.model.record import Record


class Deliveries:
    """Every delivery that the prior state has on record."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._own, state = plan, plan.own_ids, plan.prior.state
        self._unfinished = [
            intent.record for intent in state.pending().values() if intent.may_serve
        ]
        self._unfinished += [old.unfinished for _, old in state.old() if old.unfinished]
        self._writers: dict[Hashable, list[Record]] = defaultdict(list)
        for record in (*state.current().values(), *self._unfinished):
            for slot in slots(record.destinations):
                self._writers[slot].append(record)
        deleted = {change.handle for change in plan.changes if isinstance(change, Delete)}
        staying = [(h, r) for h, r in state.current().items() if r.id in plan.live.keys]
        staying += [(handle, intent.record) for handle, intent in state.pending().items()]
        self._tenants: dict[str, set[str]] = defaultdict(set)  # The handles, by place.
        for handle, record in (*staying, *((c.handle, c.after) for c in plan.new_keys)):
            for destination in () if handle in deleted else record.destinations:
                self._tenants[destination.label].add(handle)

    def _neighbours(self, change: Change, destination: Destination) -> tuple[str, ...]:
        """A handle is its own neighbour where two of its destinations are in one secret."""
        labels = [each.label for each in change.after.destinations] if change.after else []
        alone = {change.handle} if labels.count(destination.label) < 2 else set()
        return tuple(sorted(self._tenants[destination.label] - alone))

    def ownership(self, change: Change, destination: Destination) -> Ownership:
        live, ring, wanted = self._plan.live, self._plan.prior[change.handle], destination.slots
        records = [change.before] if change.before else []
        records += dict.fromkeys(r for slot in wanted for r in self._writers.get(slot, ()))
        unfinished = [record for record in records if record in self._unfinished]
        finished = [record for record in records if record not in unfinished]
        receipts = [record.receipt for record in (*finished, *unfinished) if record.receipt]
        stamps = [receipt.stamp_at(destination.label) for receipt in receipts]
        ids = {*ring.key_ids, *(record.id for record in records if record.id)}
        # Version 1 of the state does not say where a key on standby was sent.
        sent_anywhere = any(old.unfinished is None for old in ring.standby)
        runs_with_it = change.before is not None and live.own == {change.before.id}
        return Ownership(
            organization_id=live.organization_id,
            live_ids=live.keys,
            own_ids=self._own,
            slots=slots(d for r in finished if not r.never_held for d in r.destinations),
            attempted=wanted
            if sent_anywhere
            else slots(d for r in unfinished for d in r.destinations),
            claimed=wanted if runs_with_it else slots(d for r in finished for d in r.destinations),
            fingerprints=frozenset(each for receipt in receipts for each in receipt.fingerprints),
            suffixes=tuple(
                filter(None, (live.keys[key_id].suffix for key_id in ids & live.keys.keys()))
            ),
            key_ids=tuple(ids),
            names=frozenset(n for r in records for d in r.destinations for n, _ in d.shape),
            stamp=next(filter(None, reversed(stamps)), None),
            attempts=len(unfinished) + sum(old.unfinished is None for old in ring.standby),
            neighbours=self._neighbours(change, destination),
        )
