"""Plans the changes for old keys: the keys that a handle has rotated away from.

An old key changes for one of two reasons. `due_change` finds what time or an earlier run asks
for. `changes_for_declared_handle` adds what follows from the manifest.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime

from reconciler.core.clock import format_time
from reconciler.model.bindings import Bindings, QueryEndpoint, sort_endpoints
from reconciler.model.changes import DeleteOld, NewKey, OldKeyChange, Origin, Reason, UpdateOld
from reconciler.model.keys import LiveOrganization, Settings
from reconciler.model.lifecycle import Cause, OldKey, Phase
from reconciler.model.prior import PriorState
from reconciler.model.record import KeyRecord
from reconciler.planning import handover, rotation


def was_extended(old: OldKey, prior: PriorState, live: LiveOrganization) -> bool:
    """Return whether someone has given a working old key a later expiry outside keyctl.

    Only `keyctl apply` shortens such an expiry again.
    """
    if not old.settings.is_usable(live.now):
        return False
    last_applied = prior.last_applied[old.id]
    return old.settings.expires_later_than(last_applied.settings)


def due_change(
    handle: str, old: OldKey, prior: PriorState, live: LiveOrganization
) -> OldKeyChange | None:
    """Return the change that an old key needs even if nobody edits the manifest, if any.

    That is either its delete, or an update that sets the expiry which it still lacks.
    """
    if old.phase is Phase.STANDBY:
        return None  # A destination may hold this key, so it stays until another is delivered.

    delete = _due_delete(handle=handle, old=old, prior=prior, live=live)
    if delete:
        return delete
    return _due_update(handle=handle, old=old, prior=prior, live=live)


def _due_delete(
    *, handle: str, old: OldKey, prior: PriorState, live: LiveOrganization
) -> DeleteOld | None:
    """Plan the delete of an old key that is revoked, out of time, or no longer in use."""
    delete = DeleteOld(handle, before=old.record, after=None)
    if old.cause is Cause.SUSPECTED_LEAK:
        return replace(delete, reason=Reason.REVOKED, origin=Origin.EARLIER_RUN)

    ends_at = _end_of(old)
    if ends_at and ends_at <= live.now:
        delete = replace(delete, reason_details=(format_time(ends_at),))
        if old.settings.is_usable(live.now) and not was_extended(old, prior, live):
            # The key still works because an earlier run failed to set its expiry.
            return replace(delete, reason=Reason.OVERDUE, origin=Origin.EARLIER_RUN)
        return replace(delete, reason=Reason.OVERLAP_ENDED, origin=Origin.CLOCK)

    # With `maxOverlap`, a key can go before its end, once no user is left to wait for.
    if handover.reason_to_wait(old, prior[handle], live) is not None:
        return None
    reason = Reason.HANDED_OVER if handover.had_users(old, live) else Reason.UNUSED
    return replace(delete, reason=reason, origin=Origin.CLOCK)


def _end_of(old: OldKey) -> datetime | None:
    """Return the end of an old key's overlap or its expiry, whichever comes first."""
    dates = [date for date in (old.overlap_end, old.settings.expire_at) if date]
    return min(dates, default=None)


def _due_update(
    *, handle: str, old: OldKey, prior: PriorState, live: LiveOrganization
) -> UpdateOld | None:
    """Plan the update that gives an old key its expiry, if that update is due.

    It is due when the key's overlap can start, or when an earlier run failed to set the expiry.
    """
    current = prior[handle].current
    successor = prior.last_applied[current.id] if current else old.record
    settings = rotation.old_key_settings(
        old=old.settings, successor=successor.settings, overlap_end=old.overlap_end, now=live.now
    )
    update = UpdateOld(handle, before=old.record, after=old.record._replace(settings=settings))

    reason = _why_overlap_starts(old, current, live)
    if reason:
        # The expiry is left out of this update, since it counts from when the update is made.
        return replace(update, reason=reason, origin=Origin.CLOCK)

    expires_too_late = old.overlap_end is not None and old.settings.expires_later_than(settings)
    if expires_too_late and not was_extended(old, prior, live):
        return replace(update, reason=Reason.UNFINISHED, origin=Origin.EARLIER_RUN)
    return None


def _why_overlap_starts(
    old: OldKey, successor: KeyRecord | None, live: LiveOrganization
) -> Reason | None:
    """Return why an old key that was waiting for its successor can start its overlap, if it can."""
    if successor is None or successor.pending_merge:
        return None

    runs_with_successor = live.running_key_ids == {successor.id}
    if old.phase is Phase.AWAITING_SUCCESSOR and runs_with_successor:
        return Reason.SUCCESSOR_WORKS
    if old.phase is Phase.AWAITING_MERGE:
        return Reason.FILE_MERGED
    return None


def changes_for_declared_handle(
    handle: str,
    wanted: KeyRecord,
    new_key: NewKey | None,
    prior: PriorState,
    live: LiveOrganization,
) -> Iterator[OldKeyChange]:
    """Plan the changes for every old key of a handle that the manifest declares.

    `new_key` is the handle's create or replacement, if the plan has one. An update among the
    results may turn out to change nothing.
    """
    keyring = prior[handle]
    if not keyring.old_keys:
        return

    planner = _OldKeyPlanner(handle=handle, wanted=wanted, new_key=new_key, prior=prior, live=live)
    # If the manifest shortens the overlap, that also shortens the overlaps that are running.
    rescheduled_keys = keyring.set_current(wanted).old_keys
    for old, rescheduled in zip(keyring.old_keys, rescheduled_keys, strict=True):
        yield from planner.changes_for(old, rescheduled)


@dataclass(frozen=True, kw_only=True)
class _OldKeyPlanner:
    """Plans the old keys of one handle that the manifest declares."""

    handle: str
    wanted: KeyRecord  # The handle's key as the manifest declares it.
    new_key: NewKey | None
    prior: PriorState
    live: LiveOrganization

    def changes_for(self, old: OldKey, rescheduled: OldKey) -> list[OldKeyChange]:
        """Plan one old key: delete it, or else keep it in line with the manifest.

        `rescheduled` is the same key, with the overlap that the manifest now allows it.
        """
        due = due_change(handle=self.handle, old=old, prior=self.prior, live=self.live)
        if isinstance(due, DeleteOld):
            return [replace(due, origin=self._origin_of_due_delete(due, old))]

        is_disabled = not self.wanted.settings.enabled
        if due is None and is_disabled and self._only_waits_for_users(old):
            # The manifest disables the key, so it has no users to wait for.
            return [DeleteOld(self.handle, before=old.record, after=None)]

        # A standby key stays until a new key is delivered, because a destination may hold it.
        is_on_standby = old.phase is Phase.STANDBY
        if not is_on_standby and self.new_key and not self.new_key.overlap:
            # A new key with no overlap ends the overlaps that are running too.
            delete = DeleteOld(self.handle, before=old.record, after=None)
            return [replace(delete, reason=Reason.OVERLAP_CUT, origin=self.new_key.origin)]

        return self._changes_during_overlap(old, rescheduled, due)

    def _only_waits_for_users(self, old: OldKey) -> bool:
        """Return whether the key's overlap has passed, and only `maxOverlap` still keeps it."""
        return old.earliest_end is not None and old.earliest_end <= self.live.now

    def _renames_handle(self) -> bool:
        """Return whether the manifest gives the handle's current key another name."""
        current = self.prior[self.handle].current
        return current is not None and current.settings.name != self.wanted.settings.name

    def _origin_of_due_delete(self, delete: DeleteOld, old: OldKey) -> Origin:
        """Decide what asks for an old key's delete, and so which runs carry it out.

        `--no-rotate` leaves out a delete that only the clock asks for. If other work on the
        handle needs the old key gone, the delete belongs to that work instead.
        """
        if delete.origin is not Origin.CLOCK:
            return delete.origin

        must_stop_working = (
            old.settings.is_usable(self.live.now) and not self.wanted.settings.enabled
        )
        if must_stop_working or self._renames_handle():
            return Origin.MANIFEST

        if self.new_key is None or self.new_key.overlap:
            return Origin.CLOCK

        # A new key with no overlap must leave no old key behind.
        if self.new_key.origin is Origin.MANIFEST:
            return Origin.MANIFEST
        return Origin.EARLIER_RUN

    def _changes_during_overlap(
        self, old: OldKey, rescheduled: OldKey, due_update: OldKeyChange | None
    ) -> list[OldKeyChange]:
        """Plan an old key that is not due for deletion: first its due update, then the manifest's.

        `rescheduled` is the same key, with the overlap that the manifest now allows it.
        """
        edit_makes_new_key = self.new_key is not None and self.new_key.origin is Origin.MANIFEST
        changes = []
        if due_update and due_update.reason is Reason.UNFINISHED and due_update.after:
            # This update sets an expiry that an earlier run owes. The next change builds on it.
            changes.append(due_update)
            rescheduled = rescheduled._replace(settings=due_update.after.settings)
        elif due_update and not edit_makes_new_key:
            changes.append(due_update)

        is_shortened = rescheduled.overlap_end != old.overlap_end
        reason = Reason.OVERLAP_SHORTENED if is_shortened else Reason.DECLARED
        changes.append(self._follow_manifest(rescheduled, self._limits_for(old), reason))
        return changes

    def _limits_for(self, old: OldKey) -> Settings:
        """Return the manifest's settings, adjusted to serve as the limits of this old key."""
        limits = self.wanted.settings
        if not self._renames_handle():
            limits = limits._replace(name=old.settings.name)

        if not self.prior.last_applied[old.id].settings.enabled:
            # An old key that keyctl left disabled stays so, because it may have been revoked.
            limits = limits._replace(state="disabled")
        return limits

    def _follow_manifest(self, old: OldKey, limits: Settings, reason: Reason) -> OldKeyChange:
        """Plan the change that takes from an old key whatever the manifest takes from its handle.

        That is a delete if the old key's overlap is now over, and otherwise an update.
        """
        now = self.live.now
        if old.overlap_end and old.overlap_end <= now:
            return DeleteOld(self.handle, before=old.record, after=None, reason=reason)

        settings = rotation.old_key_settings(
            old=old.settings, successor=limits, overlap_end=old.overlap_end, now=now
        )
        if old.phase is Phase.AWAITING_SUCCESSOR:
            # keyctl ran with this key, and needs it if the new key fails. It keeps its access.
            settings = old.settings._replace(name=settings.name, state=settings.state)

        return UpdateOld(
            self.handle,
            before=old.record,
            after=old.record._replace(settings=settings),
            reason=reason,
            unbinds=sort_endpoints(self._endpoints_to_unbind(old)),
        )

    def _endpoints_to_unbind(self, old: OldKey) -> Iterator[QueryEndpoint]:
        """Yield the old key's Query API endpoints that the manifest no longer declares.

        Endpoints from which the API cannot remove the key are skipped. Those bindings end when
        the key is deleted.
        """
        declared = self.wanted.bindings or Bindings()
        undeclared_endpoints = self.live.endpoints.bound_to(old.id) - declared.endpoints
        for endpoint in undeclared_endpoints:
            if endpoint.service_id not in declared.service_ids:
                continue  # The manifest does not manage this service's endpoints.
            if endpoint.made_in_console:
                continue  # The API cannot change this endpoint.

            live_key_ids = set(endpoint.key_ids) & self.live.keys.keys()
            if endpoint.id and live_key_ids == {old.id}:
                continue  # A named endpoint must keep one key at least.
            yield endpoint
