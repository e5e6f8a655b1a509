"""Plans the changes for old keys: the keys that a handle has rotated away from.

An old key changes for one of two reasons. `due_change` finds what time or an earlier run asks
for. `changes_for_declared_handle` adds what follows from the manifest.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime

from reconciler.core.clock import format_time
from reconciler.model.bindings import Bindings, QueryEndpoint, sort_endpoints
from reconciler.model.changes import (
    DeleteOld,
    ExtendOld,
    NewKey,
    OldKeyChange,
    Origin,
    Reason,
    UpdateOld,
)
from reconciler.model.keys import LiveOrganization, Settings
from reconciler.model.lifecycle import Cause, OldKey, Phase
from reconciler.model.prior import PriorState
from reconciler.model.record import KeyRecord
from reconciler.planning import extension, handover, late_users, rotation


def was_extended(old: OldKey, prior: PriorState, live: LiveOrganization) -> bool:
    """Return whether someone has given a rotated-out key a later expiry outside keyctl.

    This compares the key's live settings, `old.settings`, with those that keyctl last applied. A
    key that no longer works does not count.
    """
    if not old.settings.is_usable(live.now):
        return False
    last_applied = prior.last_applied[old.id]
    return old.settings.expires_later_than(last_applied.settings)


def due_change(
    handle: str, old: OldKey, prior: PriorState, live: LiveOrganization
) -> OldKeyChange | None:
    """Return the change that a rotated-out key needs even if nobody edits the manifest, if any.

    Such a key works for an overlap, so that its users can move to the new key. It needs an update
    to make it expire when the overlap ends, and later a delete.

    If someone has given the key more time outside keyctl, its delete undoes that drift. The delete
    then needs a review, as an edit does.
    """
    change = _change_as_recorded(handle=handle, old=old, prior=prior, live=live)
    is_scheduled_delete = isinstance(change, DeleteOld) and change.origin is Origin.CLOCK
    if is_scheduled_delete and was_extended(old, prior, live):
        return DeleteOld(handle, before=old.record, after=None, reason=Reason.GIVEN_MORE_TIME)
    return change


def _change_as_recorded(
    *, handle: str, old: OldKey, prior: PriorState, live: LiveOrganization
) -> OldKeyChange | None:
    """Return the delete or the update that a rotated-out key's recorded dates ask for, if any."""
    if old.phase is Phase.STANDBY:
        # An interrupted run may have written this key's secret to a destination. Its readers
        # would be locked out if the key ended before a new secret is written there.
        return None

    delete = _due_delete(handle=handle, old=old, prior=prior, live=live)
    if delete:
        return delete
    return _due_update(handle=handle, old=old, prior=prior, live=live)


def _due_delete(
    *, handle: str, old: OldKey, prior: PriorState, live: LiveOrganization
) -> DeleteOld | None:
    """Plan the delete of a rotated-out key that may have leaked, is out of time, or is unused.

    The delete's `origin` says whether it finishes an earlier run's work, which any run does, or
    is scheduled work, which `--no-rotate` skips.
    """
    delete = DeleteOld(handle, before=old.record, after=None)
    if old.cause is Cause.SUSPECTED_LEAK:
        # An earlier `--replace` should have deleted this key at once.
        return replace(delete, reason=Reason.REVOKED, origin=Origin.EARLIER_RUN)

    ends_at = _end_of(old)
    if ends_at and ends_at <= live.now:
        delete = replace(delete, reason_details=(format_time(ends_at),))
        if old.settings.is_usable(live.now) and not was_extended(old, prior, live):
            # The key still works because an earlier run failed to set its expiry.
            return replace(delete, reason=Reason.OVERDUE, origin=Origin.EARLIER_RUN)
        return replace(delete, reason=Reason.OVERLAP_ENDED, origin=Origin.CLOCK)

    # The key has time left. It goes early only if it was just waiting for users who have now left.
    must_wait = handover.reason_to_wait(old, prior[handle], live) is not None
    if must_wait:
        return None
    if late_users.has_locked_out_users(handle, old, prior, live):
        return None  # The key is disabled, and only its last use shows `check` those users.
    reason = Reason.HANDED_OVER if handover.had_users(old, live) else Reason.UNUSED
    return replace(delete, reason=reason, origin=Origin.CLOCK)


def _end_of(old: OldKey) -> datetime | None:
    """Return the end of an old key's overlap or its expiry, whichever comes first."""
    dates = [date for date in (old.overlap_end, old.settings.expire_at) if date]
    return min(dates, default=None)


def _due_update(
    *, handle: str, old: OldKey, prior: PriorState, live: LiveOrganization
) -> UpdateOld | None:
    """Plan the update that makes a rotated-out key expire when its overlap ends, if one is needed.

    It is needed when a delayed overlap can start, or when an earlier run failed to set the expiry.
    """
    settings = _settings_during_overlap(handle=handle, old=old, prior=prior, now=live.now)
    update = UpdateOld(handle, before=old.record, after=old.record._replace(settings=settings))

    reason = _why_overlap_starts(old, prior[handle].current, live)
    if reason:
        # The overlap will count from the moment of the update, so the apply works out its end.
        return replace(update, reason=reason, origin=Origin.CLOCK)

    expires_too_late = old.overlap_end is not None and old.settings.expires_later_than(settings)
    # An expiry that someone extended by hand is drift, which only `keyctl apply` may undo.
    if expires_too_late and not was_extended(old, prior, live):
        return replace(update, reason=Reason.UNFINISHED, origin=Origin.EARLIER_RUN)
    return None


def _settings_during_overlap(
    *, handle: str, old: OldKey, prior: PriorState, now: datetime
) -> Settings:
    """Limit a rotated-out key's settings to its overlap, and to the access of the current key."""
    current = prior[handle].current
    limits = old.settings  # With no current key to compare with, only the overlap limits the key.
    if current:
        limits = prior.last_applied[current.id].settings
    return rotation.old_key_settings(
        old=old.settings, successor=limits, overlap_end=old.overlap_end, now=now
    )


def _why_overlap_starts(
    old: OldKey, successor: KeyRecord | None, live: LiveOrganization
) -> Reason | None:
    """Return why the countdown to a rotated-out key's end can start now, or None if it cannot.

    The countdown (the overlap) is put off in two cases, so that nobody is locked out. If the new
    key's secret is in a file in Git, that file must first be merged into the main branch. If keyctl
    itself authenticated with the old key, a run must first authenticate with the new key.
    """
    if successor is None or successor.pending_merge:
        return None

    keyctl_authenticates_with_successor = live.running_key_ids == {successor.id}
    if old.phase is Phase.AWAITING_SUCCESSOR and keyctl_authenticates_with_successor:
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
    """Plan the changes for the rotated-out keys of one entry in the manifest.

    `wanted` is the key as that entry declares it, and `new_key` is the entry's create or
    replacement, if the plan has one. Updates that change nothing are not filtered out here.
    """
    keyring = prior[handle]
    if not keyring.old_keys:
        return

    planner = _OldKeyPlanner(handle=handle, wanted=wanted, new_key=new_key, prior=prior, live=live)
    # A shorter `overlap` in the manifest also applies to keys that were rotated out earlier.
    # `set_current` returns a copy of the keyring in which those keys have their new end dates.
    rescheduled_keys = keyring.set_current(wanted).old_keys
    for old, rescheduled in zip(keyring.old_keys, rescheduled_keys, strict=True):
        yield from planner.changes_for(old, rescheduled)


def _is_ended_at_once_by(new_key: NewKey, old: OldKey) -> bool:
    """Return whether making `new_key` calls for a delete of a key that was rotated out earlier.

    A replacement with no overlap, as after a leak, must leave no earlier key working.
    """
    if old.phase is Phase.STANDBY:
        # A destination may hold this key's secret. The delivery of the new key ends this key.
        return False
    return not new_key.overlap


@dataclass(frozen=True, kw_only=True)
class _OldKeyPlanner:
    """Plans the old keys of one handle that the manifest declares."""

    handle: str
    wanted: KeyRecord  # The handle's key as the manifest declares it.
    new_key: NewKey | None
    prior: PriorState
    live: LiveOrganization

    def changes_for(self, old: OldKey, rescheduled: OldKey) -> list[OldKeyChange]:
        """Plan the delete of one rotated-out key, or else the updates that it needs.

        `rescheduled` is the same key, with the end date that the manifest now allows it.
        """
        due = self._due_change(old)
        if self._gains_time(old):
            return self._changes_for_longer_overlap(old, rescheduled, due)
        return self._changes_within_recorded_overlap(old, rescheduled, due)

    def _gains_time(self, old: OldKey) -> bool:
        """Return whether the manifest lengthens the overlap, and this old key may profit from it.

        No old key may if the manifest also disables the handle, or replaces it with no overlap.
        """
        current = self.prior[self.handle].current
        if current is None or not extension.lengthens_overlap(current, self.wanted):
            return False
        if self._ends_every_earlier_key():
            return False
        return extension.may_gain_time(old, self.prior.last_applied[old.id].settings, self.live.now)

    def _changes_for_longer_overlap(
        self, old: OldKey, rescheduled: OldKey, due: OldKeyChange | None
    ) -> list[OldKeyChange]:
        """Plan the changes for a rotated-out key whose overlap the manifest lengthens.

        `due` is what the key would need without that edit. `rescheduled` is the key as it stands
        after the edit if it gets no later expiry.
        """
        extend = self._extend(old)
        dates_after_edit = old.rescheduled_for(self.wanted) if extend else rescheduled
        is_due_to_end_anyway = isinstance(self._due_change(dates_after_edit), DeleteOld)
        if isinstance(due, DeleteOld) and not is_due_to_end_anyway:
            due = None  # The longer overlap calls the delete off.

        if extend is None or isinstance(due, DeleteOld):
            return self._changes_within_recorded_overlap(old, rescheduled, due)
        if isinstance(due, UpdateOld):
            # An earlier run failed to set the expiry. `rotate` sets it, and makes no extension.
            return [due, extend]
        return [extend]

    def _extend(self, old: OldKey) -> ExtendOld | None:
        """Plan a later expiry for a rotated-out key, or return None if its own expiry forbids one.

        The change also takes from the key any access that the manifest removes.
        """
        current = self.prior[self.handle].current
        assert current is not None
        expiry = extension.extended_expiry(
            old,
            applied=self.prior.last_applied[old.id].settings,
            current=self.prior.last_applied[current.id],
            wanted=self.wanted,
            live=self.live,
        )
        if expiry is None:
            return None

        restricted = rotation.old_key_settings(
            old=old.settings,
            successor=self._most_allowed_for(old),
            overlap_end=None,
            now=self.live.now,
        )
        # Show the move from the end that keyctl had set, even if someone has put that off already.
        before = old.settings._replace(expire_at=old.overlap_end)
        return ExtendOld(
            self.handle,
            before=old.record._replace(settings=before),
            after=old.record._replace(settings=restricted._replace(expire_at=expiry)),
            reason=Reason.OVERLAP_EXTENDED,
            unbinds=sort_endpoints(self._endpoints_to_unbind(old)),
            declared=self.wanted,
        )

    def _changes_within_recorded_overlap(
        self, old: OldKey, rescheduled: OldKey, due: OldKeyChange | None
    ) -> list[OldKeyChange]:
        """Plan the delete or the updates of a rotated-out key that gets no later expiry.

        `due` is the change that time or an earlier run asks for. `rescheduled` is the same key as
        `old`, with the end date that the manifest now allows it.
        """
        if isinstance(due, DeleteOld):
            return [replace(due, origin=self._origin_of_due_delete(due, old))]

        delete = DeleteOld(self.handle, before=old.record, after=None)
        manifest_disables_key = not self.wanted.settings.enabled
        if due is None and manifest_disables_key and self._is_kept_only_for_late_users(old):
            return [delete]  # A disabled key serves nobody, so there are no users to wait for.

        if self.new_key and _is_ended_at_once_by(self.new_key, old):
            # The delete takes the new key's origin, so that a run does both or neither.
            return [replace(delete, reason=Reason.OVERLAP_CUT, origin=self.new_key.origin)]

        return self._changes_during_overlap(old, rescheduled, due)

    def _due_change(self, old: OldKey) -> OldKeyChange | None:
        """Return the change that a rotated-out key needs even if nobody edits the manifest.

        If the plan must leave no earlier key working, a delete needs no review of its own, even if
        the key was given more time outside keyctl.
        """
        if self._ends_every_earlier_key():
            return _change_as_recorded(
                handle=self.handle, old=old, prior=self.prior, live=self.live
            )
        return due_change(handle=self.handle, old=old, prior=self.prior, live=self.live)

    def _ends_every_earlier_key(self) -> bool:
        """Return whether the plan disables the handle, or gives it a new key with no overlap."""
        is_replaced_with_no_overlap = self.new_key is not None and not self.new_key.overlap
        return is_replaced_with_no_overlap or not self.wanted.settings.enabled

    def _is_kept_only_for_late_users(self, old: OldKey) -> bool:
        """Return whether the key's overlap has passed, and only `maxOverlap` still keeps it."""
        return old.earliest_end is not None and old.earliest_end <= self.live.now

    def _manifest_renames_key(self) -> bool:
        """Return whether the manifest gives the handle's current key another name."""
        current = self.prior[self.handle].current
        return current is not None and current.settings.name != self.wanted.settings.name

    def _origin_of_due_delete(self, delete: DeleteOld, old: OldKey) -> Origin:
        """Choose the `origin` of a rotated-out key's delete, which decides the runs that do it.

        A delete that is merely scheduled has the origin CLOCK, and `apply --no-rotate` skips it.
        If other work depends on the delete, it gets an origin that such an apply does not skip:
        MANIFEST for an edit, or else EARLIER_RUN, which every run carries out.
        """
        if delete.origin is not Origin.CLOCK:
            return delete.origin
        if self._edit_affects(old):
            return Origin.MANIFEST
        if self.new_key is None or self.new_key.overlap:
            return Origin.CLOCK

        # The plan has a replacement with no overlap, which must leave no earlier key behind.
        if self.new_key.origin is Origin.MANIFEST:
            return Origin.MANIFEST
        return Origin.EARLIER_RUN

    def _edit_affects(self, old: OldKey) -> bool:
        """Return whether the manifest disables or renames the key in a way that reaches `old` too.

        A rotated-out key is disabled and renamed together with the current key.
        """
        must_stop_working = (
            old.settings.is_usable(self.live.now) and not self.wanted.settings.enabled
        )
        return must_stop_working or self._manifest_renames_key()

    def _changes_during_overlap(
        self, old: OldKey, rescheduled: OldKey, expiry_update: OldKeyChange | None
    ) -> list[OldKeyChange]:
        """Plan up to two changes for a rotated-out key whose time is not up yet.

        The first is `expiry_update`, which makes the key expire when its overlap ends. The second
        applies the manifest's edits. `rescheduled` is the same key as `old`, with the end date
        that the manifest now allows it.
        """
        changes = []
        if expiry_update and expiry_update.reason is Reason.UNFINISHED and expiry_update.after:
            # An earlier run failed to set the expiry. Set it now, and apply the edits on top.
            changes.append(expiry_update)
            rescheduled = rescheduled._replace(settings=expiry_update.after.settings)
        elif expiry_update and not self._edit_makes_new_key():
            # This update starts the overlap, in which users move to the current key. It is put
            # off if an edit is about to replace the current key as well.
            changes.append(expiry_update)

        is_shortened = rescheduled.overlap_end != old.overlap_end
        reason = Reason.OVERLAP_SHORTENED if is_shortened else Reason.DECLARED
        changes.append(self._restrict_or_delete(rescheduled, self._most_allowed_for(old), reason))
        return changes

    def _edit_makes_new_key(self) -> bool:
        """Return whether the plan makes a new key because of a manifest edit, drift or a flag."""
        return self.new_key is not None and self.new_key.origin is Origin.MANIFEST

    def _most_allowed_for(self, old: OldKey) -> Settings:
        """Return the name that a rotated-out key should have, and the most access that it may keep.

        Both are as the manifest declares them for the current key, with the two exceptions below.
        """
        limits = self.wanted.settings
        if not self._manifest_renames_key():
            # The old key's name changes only together with the current key's name.
            limits = limits._replace(name=old.settings.name)

        if not self.prior.last_applied[old.id].settings.enabled:
            # An old key that keyctl left disabled stays so, because it may have been revoked.
            limits = limits._replace(state="disabled")
        return limits

    def _restrict_or_delete(self, old: OldKey, limits: Settings, reason: Reason) -> OldKeyChange:
        """Plan to cut a rotated-out key's access down to `limits`, or delete it if its time is up.

        `limits` are the manifest's settings for the key's successor. A role or an address that the
        manifest removes must not stay usable through the old key.
        """
        now = self.live.now
        if old.overlap_end and old.overlap_end <= now:
            return DeleteOld(self.handle, before=old.record, after=None, reason=reason)

        settings = rotation.old_key_settings(
            old=old.settings, successor=limits, overlap_end=old.overlap_end, now=now
        )
        if old.phase is Phase.AWAITING_SUCCESSOR:
            # keyctl itself authenticated with this key, and no run has used the new key yet. The
            # old key keeps its access, so that keyctl is not locked out if the new key fails.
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
