"""The changes for one handle: its keys as they are, against what the manifest declares."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from reconciler.core.clock import format_duration, format_time
from reconciler.model.bindings import Bindings
from reconciler.model.changes import (
    Action,
    Change,
    Create,
    DeleteOld,
    Import,
    NewKey,
    Origin,
    Reason,
    Replace,
    Update,
    UpdateOld,
)
from reconciler.model.keys import LiveOrganization, Role, Settings
from reconciler.model.lifecycle import Cause
from reconciler.model.manifest import DesiredKey
from reconciler.model.prior import PriorState
from reconciler.model.record import CutOff, KeyRecord
from reconciler.planning import cut_offs, old_keys, rotation
from reconciler.planning.prior import with_live_settings
from reconciler.plans.options import PlanOptions


class Diff(NamedTuple):
    """One handle's plan, from which each kind of run takes its part."""

    changes: list[Change]  # All of it, in order. An update may have nothing to do.
    if_it_stays: list[Change]  # The same, should the current key be neither replaced nor deleted.
    obstacle: str | None = None  # Why only an apply could give it a new key.

    @property
    def new_key(self) -> NewKey | None:
        return next((change for change in self.changes if isinstance(change, NewKey)), None)


def wanted_record(key: DesiredKey, roles: frozenset[Role], bindings: Bindings | None) -> KeyRecord:
    return KeyRecord(
        "",
        Settings(key.name, roles, key.state, key.expire_at, key.access_list),
        prevent_destroy=key.prevent_destroy,
        expire_after=key.expire_after,
        trigger=key.rotation.trigger if key.rotation else None,
        destinations=key.destinations,
        hash_summary=key.hash_data.summary() if key.hash_data else None,
        schedule=key.schedule,
        bindings=bindings,
        max_overlap=key.max_overlap,
    )


def is_idle(change: Change) -> bool:
    """Whether it would only put on record what is true already."""
    if change.action is not Action.UPDATE or change.starts_the_overlap:
        return False
    return not change.unbinds and (change.before == change.after or not change.fields)


class Declared:
    """A handle that the manifest declares."""

    def __init__(
        self,
        key: DesiredKey,
        wanted: KeyRecord,
        prior: PriorState,
        live: LiveOrganization,
        options: PlanOptions,
    ) -> None:
        self.key, self.wanted, self.prior, self.live = key, wanted, prior, live
        self.options, self.ring, self.now = options, prior[key.handle], live.now

    def diff(self, arrival: Change | None) -> Diff:
        """`arrival` is the move or import that brings an existing key under the handle."""
        if isinstance(arrival, Import):
            self.ring = replace(self.ring, cause=None)
        handle, record = self.key.handle, arrival.after if arrival else self.ring.current
        current = (
            with_live_settings(record, self.live)
            if record and record.id in self.live.keys
            else None
        )
        edit = self._in_place(current, arrival) if current else None
        obstacle = "its move or import is not applied." if arrival else self._obstacle(edit)
        old = old_keys.changes_for_declared_handle(handle, self.wanted, None, self.prior, self.live)
        staying = [*filter(None, [edit]), *old]
        if not (new_key := self._new_key(current, edit, obstacle)):
            unwanted = [
                DeleteOld(handle, o.record, None, Reason.NOT_WANTED) for o in self.ring.standby_keys
            ]
            gone = [change.before for change in unwanted]
            return Diff(
                [*(c for c in staying if c.before not in gone), *unwanted], staying, obstacle
            )
        first = [*filter(None, [arrival]), *self._disabling(current)]
        early: list[Change] = []
        late: list[Change] = []
        for change in old_keys.changes_for_declared_handle(
            handle, self.wanted, new_key, self.prior, self.live
        ):
            (late if change.reason is Reason.OVERLAP_CUT else early).append(change)
        return Diff([*first, *early, new_key, *late], staying, obstacle)

    def _new_key(
        self, current: KeyRecord | None, edit: Change | None, obstacle: str | None
    ) -> NewKey | None:
        """The create or replace, if the handle needs one."""
        key, wanted = self.key, self.wanted
        reason, particulars = self._why_new(current)
        if reason is None:
            return None
        cause, revives = (
            rotation.cause_of(reason, self.ring, current),
            self._revives(current, reason),
        )
        if not wanted.settings.is_usable(self.now):
            # The same credential stays cut off, until an update brings it back.
            wanted = wanted._replace(cut_off=revives) if revives is CutOff.REVOKED else wanted
            revives = None
        origin = Origin.EARLIER_RUN
        if obstacle or reason is Reason.ON_DEMAND:
            origin = Origin.MANIFEST
        elif edit and is_idle(edit) and (cause is Cause.SCHEDULE or reason is Reason.SCHEDULE):
            origin = Origin.CLOCK
        overlap = rotation.overlap_for(reason, key, self.ring)
        change: NewKey
        if current is None:
            change = Create(
                key.handle, None, wanted, overlap=overlap, hash_data=key.hash_data, cause=cause
            )
        else:
            left = rotation.old_key_settings(current.settings, wanted.settings, None, self.now)
            change = Replace(
                key.handle,
                current,
                wanted,
                overlap=overlap,
                hash_data=key.hash_data,
                cause=cause,
                old_key_settings=left if overlap else current.settings,
            )
        return replace(
            change, reason=reason, reason_details=particulars, origin=origin, undoes_cut_off=revives
        )

    def _why_new(self, current: KeyRecord | None) -> tuple[Reason | None, tuple[str, ...]]:
        key = self.key
        if key.handle in self.options.replace:
            return Reason.ON_DEMAND, ()
        if self.ring.cause is Cause.REPLACE:
            return Reason.REPLACE_UNFINISHED, ()
        if current is None:
            return Reason.DELETED_OUTSIDE if self.ring.current else Reason.DECLARED, ()
        early = self.options.kind.only_rotates
        is_due = rotation.is_due(key.schedule, current.created_at, self.now, early)
        is_due = is_due and not (key.is_past_expiry(self.now) or current.pending_merge)
        reason = rotation.why_replace(self.ring, current, self.wanted, is_due)
        every, due = key.schedule.every, key.schedule.due_at(current.created_at)
        if reason is Reason.SCHEDULE and every and due:
            verb = "passed" if due <= self.now else "passes"
            return reason, (format_duration(every), verb, format_time(due))
        return reason, ()

    def _revives(self, current: KeyRecord | None, reason: Reason | None = None) -> CutOff | None:
        """The cut-off that a new key would undo, without being the answer to it."""
        hash_data, trigger = self.key.hash_data, self.wanted.trigger
        if hash_data and any(map(hash_data.matches, self.prior.state.revoked_hashes)):
            return CutOff.REVOKED
        # A new credential that someone asked for is the answer to a leak.
        is_asked_for = reason in (Reason.ON_DEMAND, Reason.NEW_HASHES)
        is_asked_for |= bool(current and trigger and trigger != current.trigger)
        if is_asked_for or self.ring.cause is Cause.REPLACE:
            return None
        if current and current.cut_off and self.ring.cause is not Cause.CUT_OFF:
            return current.cut_off
        return cut_offs.cut_off_of_creates(self.prior.create_matches_for(self.key.handle), self.now)

    def _obstacle(self, edit: Change | None) -> str | None:
        """What a new key would change besides the credential, that no apply has begun to."""
        current = edit.before if edit else None
        is_new_hashes = current and current.hash_summary != self.wanted.hash_summary
        revives = self._revives(current, Reason.NEW_HASHES if is_new_hashes else None)
        if revives and self.wanted.settings.is_usable(self.now):
            return f"it was {revives} outside keyctl, and may have leaked."
        begun = [old.create_record for old in self.ring.standby_keys if old.create_record]
        begun += [self.ring.pending_create.record] if self.ring.pending_create else []
        is_begun = any(_is_as_declared(record, self.wanted) for record in begun)
        if self.ring.cause is Cause.REPLACE and self.ring.current:  # Drift does not hold it up.
            applied = self.prior.last_applied[self.ring.current.id]
            is_ready = is_begun or _is_as_declared(applied, self.wanted)
            return None if is_ready else "the manifest's edit of it is not applied."
        if not (edit and current):
            cause = (
                "it was deleted outside keyctl"
                if self.ring.current
                else "its create is not applied"
            )
            return None if is_begun else f"{cause}."
        applied = self.prior.last_applied[current.id]
        drifted = applied.settings.differing_fields(current.settings)
        drifted += ["queryEndpoints"] if applied.bindings != current.bindings else []
        if is_begun and (current.cut_off or not drifted):
            return None
        if undone := [name for name in edit.fields if name in drifted]:
            return f"its {', '.join(undone)} changed outside keyctl."
        edited = ", ".join(edit.fields)
        return f"the manifest's edit of its {edited} is not applied." if edited else None

    def _in_place(self, current: KeyRecord, arrival: Change | None) -> Change:
        """The current key as declared. It may be so already."""
        settings, lifetime = self.wanted.settings, self.wanted.expire_after
        if lifetime:
            # The date that was set at creation stands, so that a second's difference is no change.
            applied = self.prior.last_applied.get(current.id)
            is_pinned = applied and applied.expire_after == lifetime
            expire_at = applied.settings.expire_at if applied and is_pinned else None
            computed = (current.created_at or self.now) + lifetime
            settings = settings._replace(expire_at=expire_at or computed)
        revives = cut_offs.cut_off_undone_by(current, settings, self.now)
        after = self.wanted._replace(
            id=current.id,
            settings=settings,
            created_at=current.created_at,
            receipt=current.with_declared_locations(self.wanted.destinations).receipt,
            cut_off=None if revives else current.cut_off,
        )
        change = arrival or Update(self.key.handle, current, after)
        return replace(change, after=after, undoes_cut_off=revives)

    def _disabling(self, current: KeyRecord | None) -> Iterator[Change]:
        """For a handle that gets a new key, which may fail or be held: `state: disabled` alone."""
        if self.wanted.settings.enabled:
            return
        records: list[tuple[type[Change], KeyRecord | None]] = [(Update, current)]
        for claim in self.prior.create_matches_for(self.key.handle):
            if claim.key and claim.create.may_be_in_use:
                records.append((UpdateOld, KeyRecord(claim.key.id, claim.key.settings)))
        for kind, record in records:
            if record and record.settings.enabled:
                off = record._replace(settings=record.settings._replace(state="disabled"))
                yield kind(self.key.handle, record, off, Reason.DISABLING)


def as_declared(record: KeyRecord) -> KeyRecord:
    """The part of a record that a manifest declares."""
    return record.without_computed_expiry()._replace(
        id="",
        created_at=None,
        cut_off=None,
        receipt=None,
        was_bound_to=frozenset(),
    )


def _is_as_declared(record: KeyRecord, wanted: KeyRecord) -> bool:
    return as_declared(record)._replace(schedule=record.schedule or wanted.schedule) == wanted
