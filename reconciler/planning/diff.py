"""The changes for one handle: its keys as they are, against what the manifest declares."""

from collections.abc import Iterator
from dataclasses import replace

from reconciler.core.clock import format_duration, format_time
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
from reconciler.model.keys import Live, Role, Settings
from reconciler.model.lifecycle import Keyring, OldKey, Phase
from reconciler.model.manifest import DesiredKey
from reconciler.model.record import Record
from reconciler.planning import rotation


def as_live(record: Record, live: Live) -> Record | None:
    """The record with its live key's settings. None if that key is gone."""
    if (key := live.keys.get(record.id)) is None:
        return None
    outside = not key.settings.enabled and (record.settings.enabled or record.disabled_outside)
    created_at = key.created_at or record.created_at
    return record._replace(settings=key.settings, created_at=created_at, disabled_outside=outside)


def wanted_record(key: DesiredKey, roles: frozenset[Role]) -> Record:
    return Record(
        "",
        Settings(key.name, roles, key.state, key.expire_at, key.access),
        prevent_destroy=key.prevent_destroy,
        expire_after=key.expire_after,
        trigger=key.rotation.trigger if key.rotation else None,
        destination=key.destination,
        hashed=key.hash_data.mark() if key.hash_data else None,
    )


def undeclared(handle: str, ring: Keyring, live: Live, reason: Reason) -> Iterator[Change]:
    for old in ring.old:
        yield DeleteOld(handle, Record(old.id, live.keys[old.id].settings), None, reason)
    if ring.current:
        current = as_live(ring.current, live)
        yield Delete(
            handle, current or ring.current, None, reason if current else Reason.ALREADY_GONE
        )


class Declared:
    """A handle that the manifest declares. Its keyring holds no old key that is gone."""

    def __init__(
        self, key: DesiredKey, wanted: Record, ring: Keyring, arrival: Change | None, live: Live
    ) -> None:
        """`arrival` is the move or import that brings an existing key under the handle."""
        self.key, self.wanted, self.ring, self.arrival, self.live = key, wanted, ring, arrival, live
        record = arrival.after if arrival else ring.current
        self.current = as_live(record, live) if record else None

    def new_key(self, on_demand: bool, lost_key_is_cut_off: bool) -> NewKey | None:
        """The create or replace, if the handle needs one."""
        key, current, wanted = self.key, self.current, self.wanted
        reason, particulars = (Reason.ON_DEMAND, ()) if on_demand else self._why_new()
        if reason is None:
            return None
        cut_off = lost_key_is_cut_off or bool(current and current.disabled_outside)
        # A new credential that someone asked for is the answer to a leak, and needs no consent.
        answers_leak = reason in (Reason.ON_DEMAND, Reason.NEW_HASHES)
        overlap = rotation.overlap_for(reason, key, self.ring)
        change: NewKey
        if current is None:
            change = Create(key.handle, None, wanted, overlap=overlap, hash_data=key.hash_data)
        else:
            left = rotation.retired(current.settings, wanted.settings, None, self.live.now)
            left = left if overlap else current.settings
            change = Replace(
                key.handle, current, wanted, overlap=overlap, hash_data=key.hash_data, left=left
            )
        revives = cut_off and wanted.settings.enabled and not answers_leak
        return replace(change, reason=reason, particulars=particulars, revives=revives)

    def _why_new(self) -> tuple[Reason | None, tuple[str, ...]]:
        current = self.current
        if current is None:
            return Reason.DELETED_OUTSIDE if self.ring.current else Reason.DECLARED, ()
        due = rotation.due_at(self.key, current.created_at)
        is_due = due is not None and due <= self.live.now
        reason = rotation.why_replace(self.ring, current, self.wanted, is_due)
        if reason is Reason.SCHEDULE and due and current.created_at:
            return reason, (format_duration(due - current.created_at), format_time(due))
        return reason, ()

    def in_place(self, current: Record) -> Change:
        """The current key as declared. See `is_idle`: it may be so already."""
        settings, lifetime = self.wanted.settings, self.wanted.expire_after
        if lifetime:
            # The date that was set at creation stands, so that a second's difference is no change.
            recorded = self.ring.current
            pinned = recorded and recorded.id == current.id and recorded.expire_after == lifetime
            expire_at = recorded.settings.expire_at if recorded and pinned else None
            computed = (current.created_at or self.live.now) + lifetime
            settings = settings._replace(expire_at=expire_at or computed)
        after = self.wanted._replace(
            id=current.id,
            settings=settings,
            created_at=current.created_at,
            disabled_outside=current.disabled_outside and not settings.enabled,
        )
        change = self.arrival or Update(self.key.handle, current, after)
        return replace(change, after=after, revives=current.disabled_outside and settings.enabled)

    def old_key(self, old: OldKey, new_key: NewKey | None) -> OldKeyChange:
        """See `is_idle`: an update may have nothing to do."""
        handle, now, settings = self.key.handle, self.live.now, self.live.keys[old.id].settings
        before = Record(old.id, settings)
        end = old.until and min(old.until, settings.expire_at or old.until)
        if end and end <= now:
            return DeleteOld(handle, before, None, Reason.OVERLAP_ENDED, (format_time(end),))
        if old.phase is Phase.STANDBY and not new_key:
            return DeleteOld(handle, before, None, Reason.NOT_WANTED)
        if old.phase is Phase.RETIRING and new_key and not new_key.overlap:
            return DeleteOld(handle, before, None, Reason.OVERLAP_CUT)
        left = rotation.retired(settings, self.wanted.settings, old.until, now)
        return UpdateOld(handle, before, before._replace(settings=left))


def is_idle(change: Change) -> bool:
    """Whether it would only put on record what is true already."""
    return change.action is Action.UPDATE and (change.before == change.after or not change.fields)
