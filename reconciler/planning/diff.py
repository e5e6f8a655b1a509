"""The changes for one handle: its keys as they are, against what the manifest declares."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from reconciler.core.clock import format_duration, format_time
from reconciler.model.bindings import Bindings
from reconciler.model.changes import (
    Action,
    Change,
    Create,
    Delete,
    DeleteOld,
    NewKey,
    OldKeyChange,
    Reason,
    Replace,
    Update,
    UpdateOld,
)
from reconciler.model.keys import Live, LiveKey, Role, Settings
from reconciler.model.lifecycle import Keyring, OldKey, Phase
from reconciler.model.manifest import DesiredKey
from reconciler.model.plan import Options, Rotations
from reconciler.model.record import CutOff, Record
from reconciler.planning import revocation, rotation


def as_live(record: Record, live: Live) -> Record | None:
    """The record with its live key's settings. None if that key is gone."""
    if (key := live.keys.get(record.id)) is None:
        return None
    return record._replace(
        settings=key.settings,
        created_at=key.created_at or record.created_at,
        cut_off=revocation.cut_off(record, key.settings, live.now),
        bindings=live.endpoints.as_live(record.bindings, record.id),
    )


def wanted_record(key: DesiredKey, roles: frozenset[Role], bindings: Bindings | None) -> Record:
    return Record(
        "",
        Settings(key.name, roles, key.state, key.expire_at, key.access),
        prevent_destroy=key.prevent_destroy,
        expire_after=key.expire_after,
        trigger=key.rotation.trigger if key.rotation else None,
        destinations=key.destinations,
        hashed=key.hash_data.mark() if key.hash_data else None,
        schedule=key.schedule,
        bindings=bindings,
    )


def undeclared(handle: str, ring: Keyring, live: Live, reason: Reason) -> Iterator[Change]:
    for old in ring.old:
        yield DeleteOld(handle, Record(old.id, live.keys[old.id].settings), None, reason)
    if ring.current:
        current = as_live(ring.current, live)
        yield Delete(
            handle, current or ring.current, None, reason if current else Reason.ALREADY_GONE
        )


class Asked(NamedTuple):
    """What a handle's plan depends on, besides its own block and keyring."""

    live: Live
    options: Options
    unfinished: Mapping[str, CutOff]  # See `revocation.of_unfinished`.
    revoked: Collection[str]  # See `State.revoked`.


class Declared:
    """A handle that the manifest declares. Its keyring holds no old key that is gone."""

    def __init__(
        self, key: DesiredKey, wanted: Record, ring: Keyring, arrival: Change | None, asked: Asked
    ) -> None:
        """`arrival` is the move or import that brings an existing key under the handle."""
        self.key, self.wanted, self.ring, self.arrival = key, wanted, ring, arrival
        self.asked, self.now = asked, asked.live.now
        record = arrival.after if arrival else ring.current
        self.current = as_live(record, asked.live) if record else None

    def new_key(self) -> NewKey | None:
        """The create or replace, if the handle needs one."""
        key, current, wanted = self.key, self.current, self.wanted
        reason, particulars = self._why_new()
        if reason is None:
            return None
        revives = self._cut_off(reason)
        if not wanted.settings.works(self.now):
            # The same credential stays cut off, until an update brings it back.
            wanted = wanted._replace(cut_off=revives) if revives is CutOff.REVOKED else wanted
            revives = None
        overlap = rotation.overlap_for(reason, key, self.ring)
        change: NewKey
        if current is None:
            change = Create(key.handle, None, wanted, overlap=overlap, hash_data=key.hash_data)
        else:
            left = rotation.retired(current.settings, wanted.settings, None, self.now)
            left = left if overlap and current.id not in self.asked.live.own else current.settings
            change = Replace(
                key.handle, current, wanted, overlap=overlap, hash_data=key.hash_data, left=left
            )
        return replace(change, reason=reason, particulars=particulars, revives=revives)

    def _why_new(self) -> tuple[Reason | None, tuple[str, ...]]:
        key, current, options = self.key, self.current, self.asked.options
        if key.handle in options.replace:
            return Reason.ON_DEMAND, ()
        if current is None:
            return Reason.DELETED_OUTSIDE if self.ring.current else Reason.DECLARED, ()
        early = options.rotations is Rotations.ONLY
        may_rotate = options.rotations is not Rotations.LEFT_OUT and not key.has_ended(self.now)
        is_due = may_rotate and rotation.is_due(key.schedule, current.created_at, self.now, early)
        reason = rotation.why_replace(self.ring, current, self.wanted, is_due)
        every, due = key.schedule.every, key.schedule.due_at(current.created_at)
        if reason is Reason.SCHEDULE and every and due:
            verb = "passed" if due <= self.now else "passes"
            return reason, (format_duration(every), verb, format_time(due))
        return reason, ()

    def _cut_off(self, reason: Reason) -> CutOff | None:
        """The cut-off that a new key would undo, without being the answer to it."""
        current, wanted = self.current, self.wanted
        if wanted.hashed and wanted.hashed.fingerprint in self.asked.revoked:
            return CutOff.REVOKED
        # A new credential that someone asked for is the answer to a leak.
        new_trigger = current and wanted.trigger and wanted.trigger != current.trigger
        if new_trigger or reason in (Reason.ON_DEMAND, Reason.NEW_HASHES):
            return None
        return (current and current.cut_off) or self.asked.unfinished.get(self.key.handle)

    def in_place(self, current: Record) -> Change:
        """The current key as declared. See `is_idle`: it may be so already."""
        settings, lifetime = self.wanted.settings, self.wanted.expire_after
        if lifetime:
            # The date that was set at creation stands, so that a second's difference is no change.
            recorded = self.ring.current
            pinned = recorded and recorded.id == current.id and recorded.expire_after == lifetime
            expire_at = recorded.settings.expire_at if recorded and pinned else None
            computed = (current.created_at or self.now) + lifetime
            settings = settings._replace(expire_at=expire_at or computed)
        revives = revocation.revived(current, settings, self.now)
        after = self.wanted._replace(
            id=current.id,
            settings=settings,
            created_at=current.created_at,
            receipt=current.receipt,
            cut_off=None if revives else current.cut_off,
        )
        change = self.arrival or Update(self.key.handle, current, after)
        return replace(change, after=after, revives=revives)

    def disabling(self, unfinished: Iterable[LiveKey]) -> Iterator[Change]:
        """For a handle that gets a new key, which may fail or be held: `state: disabled` alone."""
        if self.wanted.settings.enabled:
            return
        records = [(Update, self.current), *((UpdateOld, Record(*k[:2])) for k in unfinished)]
        for kind, record in records:
            if record and record.settings.enabled:
                off = record._replace(settings=record.settings._replace(state="disabled"))
                yield kind(self.key.handle, record, off, Reason.DISABLING)

    def old_keys(self, new_key: NewKey | None) -> Iterator[OldKeyChange]:
        """See `is_idle`: an update may have nothing to do."""
        handle, live = self.key.handle, self.asked.live
        with_clock = self.asked.options.rotations is not Rotations.LEFT_OUT
        for old, edited in zip(self.ring.old, self.ring.record(self.wanted).old, strict=True):
            before = Record(old.id, live.keys[old.id].settings)
            timed = retirement(handle, self.ring, old, self.wanted, live)
            if timed and with_clock and not (isinstance(timed, UpdateOld) and new_key):
                yield timed
            elif old.phase is Phase.STANDBY and not new_key:
                yield DeleteOld(handle, before, None, Reason.NOT_WANTED)
            elif old.phase is not Phase.STANDBY and new_key and not new_key.overlap:
                yield DeleteOld(handle, before, None, Reason.OVERLAP_CUT)
            elif not isinstance(timed, DeleteOld):
                yield self._narrowing(before, old, edited.until)
            elif before.settings.works(self.now) and not self.wanted.settings.enabled:
                yield timed  # Its end was never set, and a revocation does not wait for `rotate`.

    def _narrowing(self, before: Record, old: OldKey, until: datetime | None) -> OldKeyChange:
        handle, wanted = self.key.handle, self.wanted.settings
        reason = Reason.OVERLAP_SHORTENED if until != old.until else Reason.DECLARED
        if until and until <= self.now:
            return DeleteOld(handle, before, None, reason)
        left = rotation.retired(before.settings, wanted, until, self.now)
        if old.phase is Phase.AWAITING:  # It is the way back in, so it loses nothing yet.
            left = before.settings._replace(state=left.state)
        return UpdateOld(handle, before, before._replace(settings=left), reason)


def retirement(
    handle: str, ring: Keyring, old: OldKey, successor: Record, live: Live
) -> OldKeyChange | None:
    """What is due for an old key with no edit: its delete, or the start of its overlap."""
    before = Record(old.id, live.keys[old.id].settings)
    end = min(filter(None, (old.until, before.settings.expire_at)), default=None)
    if old.phase is not Phase.STANDBY and end and end <= live.now:
        return DeleteOld(handle, before, None, Reason.OVERLAP_ENDED, (format_time(end),))
    if old.phase is Phase.AWAITING and ring.current and live.own == {ring.current.id}:
        # Its expiry is counted from the moment that the change is made.
        left = rotation.retired(before.settings, successor.settings, None, live.now)
        return UpdateOld(handle, before, before._replace(settings=left), Reason.SUCCESSOR_WORKS)
    return None


def is_idle(change: Change) -> bool:
    """Whether it would only put on record what is true already."""
    if change.action is not Action.UPDATE or change.reason is Reason.SUCCESSOR_WORKS:
        return False
    return change.before == change.after or not change.fields
