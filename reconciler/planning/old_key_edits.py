"""Plans how a key's block in the manifest affects its old keys, which rotations have replaced.

An old key keeps working for an "overlap", so that its users can move to the new key. During that
time it follows the block: it is renamed or disabled with the current key, loses the access that the
block removes, and ends sooner or later if the block changes the overlap. `old_keys.py` finds the
changes that are due without any edit, and this module combines the two.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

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
from reconciler.model.lifecycle import OldKey, Phase
from reconciler.model.prior import PriorState
from reconciler.model.record import KeyRecord
from reconciler.planning import extension, old_keys, rotation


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
        """Return whether the manifest raises `overlap` or `maxOverlap`, and `old` may live longer.

        An old key gets no more time if the same plan disables the handle or replaces its key with
        no overlap, because both are meant to end all earlier access.
        """
        current = self.prior[self.handle].current
        if current is None or not extension.lengthens_overlap(current, self.wanted):
            return False
        if self._ends_every_earlier_key():
            return False
        return extension.may_gain_time(old, self.prior.last_applied[old.id].settings, self.live.now)

    def _changes_for_longer_overlap(
        self, old: OldKey, rescheduled: OldKey, due_change: OldKeyChange | None
    ) -> list[OldKeyChange]:
        """Plan the changes to a rotated-out key when an edit lets old keys work for longer.

        `due_change` is the delete or update that the `old` key would need without that edit.
        `rescheduled` is the same key, with the end date that the manifest now allows it.
        """
        extend_expiry = self._plan_later_expiry(old)
        if extend_expiry is None:
            # The key's expiry cannot move, but the longer overlap may still put off its delete.
            if self._calls_off_delete(due_change, key_after_edit=rescheduled):
                due_change = None
            return self._changes_within_recorded_overlap(old, rescheduled, due_change)

        if due_change is None:
            return [extend_expiry]
        if self._calls_off_delete(due_change, key_after_edit=old.rescheduled_for(self.wanted)):
            return [extend_expiry]  # With the longer overlap, the delete is no longer due.
        if isinstance(due_change, DeleteOld):
            # Even the longer overlap is over, so the key is deleted as usual.
            return self._changes_within_recorded_overlap(old, rescheduled, due_change)

        # `due_change` is an update that sets the expiry which an earlier run failed to set. Keep it
        # separate: `keyctl rotate` may make that update, but the extension needs a review.
        return [due_change, extend_expiry]

    def _calls_off_delete(self, due: OldKeyChange | None, *, key_after_edit: OldKey) -> bool:
        """Return whether `due` is a delete that is no longer due once the overlap is longer."""
        if not isinstance(due, DeleteOld):
            return False
        return not isinstance(self._due_change(key_after_edit), DeleteOld)

    def _plan_later_expiry(self, old: OldKey) -> ExtendOld | None:
        """Plan to make a rotated-out key expire later, because the manifest lengthens its overlap.

        Return None if the handle's `expireAt` or `expireAfter` allows no later date. The same
        change takes from the key any access that the manifest removes.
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

        # Keep only the access that the manifest still allows. The expiry is set further down.
        narrowed_settings = rotation.old_key_settings(
            old=old.settings,
            successor=self._most_allowed_for(old),
            overlap_end=None,
            now=self.live.now,
        )
        # The plan shows the expiry before and after. Use the overlap's end as "before": someone may
        # have set an even later live expiry, which would make this look like a shortening.
        settings_before = old.settings._replace(expire_at=old.overlap_end)
        return ExtendOld(
            self.handle,
            before=old.record._replace(settings=settings_before),
            after=old.record._replace(settings=narrowed_settings._replace(expire_at=expiry)),
            reason=Reason.OVERLAP_EXTENDED,
            unbinds=sort_endpoints(self._endpoints_to_unbind(old)),
            declared=self.wanted,
        )

    def _changes_within_recorded_overlap(
        self, old: OldKey, rescheduled: OldKey, due_change: OldKeyChange | None
    ) -> list[OldKeyChange]:
        """Plan the delete or the updates of a rotated-out key whose life is not being extended.

        `due_change` is the delete or update that the key needs even without a manifest edit, if
        any. `rescheduled` is the same key as `old`, with the end date that the manifest now allows
        it.
        """
        if isinstance(due_change, DeleteOld):
            return [replace(due_change, origin=self._origin_of_due_delete(due_change, old))]

        delete = DeleteOld(self.handle, before=old.record, after=None)
        manifest_disables_key = not self.wanted.settings.enabled
        if due_change is None and manifest_disables_key and self._is_kept_only_for_late_users(old):
            # The key is kept only for users who have not switched yet. Once it is disabled they
            # cannot use it, so delete it instead.
            return [delete]

        if self.new_key and _is_ended_at_once_by(self.new_key, old):
            # The new key has no overlap, so no earlier key may stay. Giving both changes the same
            # `origin` means that no run deletes this key without making the new one.
            return [replace(delete, reason=Reason.OVERLAP_CUT, origin=self.new_key.origin)]

        return self._changes_during_overlap(old, rescheduled, due_change)

    def _due_change(self, old: OldKey) -> OldKeyChange | None:
        """Return the change that a rotated-out key needs even if nobody edits the manifest.

        Deleting a key that someone gave more time in the console usually needs its own review. It
        does not if the plan ends every earlier key, since that may be the answer to a leak.
        """
        if self._ends_every_earlier_key():
            return old_keys.change_as_recorded(
                handle=self.handle, old=old, prior=self.prior, live=self.live
            )
        return old_keys.due_change(handle=self.handle, old=old, prior=self.prior, live=self.live)

    def _ends_every_earlier_key(self) -> bool:
        """Return whether the plan disables the handle, or gives it a new key with no overlap."""
        is_replaced_with_no_overlap = self.new_key is not None and not self.new_key.overlap
        return is_replaced_with_no_overlap or not self.wanted.settings.enabled

    def _is_kept_only_for_late_users(self, old: OldKey) -> bool:
        """Return whether an old key has had its `overlap`, and only `maxOverlap` still keeps it.

        `earliest_end` is the end of that `overlap`, and is set only on a key with `maxOverlap`.
        """
        return old.earliest_end is not None and old.earliest_end <= self.live.now

    def _manifest_renames_key(self) -> bool:
        """Return whether the manifest gives the handle's current key another name."""
        current = self.prior[self.handle].current
        return current is not None and current.settings.name != self.wanted.settings.name

    def _origin_of_due_delete(self, delete: DeleteOld, old: OldKey) -> Origin:
        """Choose the `origin` of an old key's delete, so that runs which need it do not skip it.

        `apply --no-rotate` skips scheduled work, whose origin is CLOCK. It does not skip MANIFEST
        (an edit) or EARLIER_RUN (unfinished work). So a scheduled delete gets one of those origins
        if other work depends on it.
        """
        if delete.origin is not Origin.CLOCK:
            return delete.origin  # `--no-rotate` does not skip this delete anyway.
        if self._edit_affects(old):
            return Origin.MANIFEST  # The delete takes the place of disabling or renaming the key.
        if self.new_key is None or self.new_key.overlap:
            return Origin.CLOCK  # No other work depends on the delete.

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
            # This update starts the countdown for users to move to the current key. That would be
            # premature if an edit were about to replace the current key too.
            changes.append(expiry_update)

        # Apply the manifest's edits. DECLARED is the reason for any ordinary edit.
        is_shortened = rescheduled.overlap_end != old.overlap_end
        reason = Reason.OVERLAP_SHORTENED if is_shortened else Reason.DECLARED
        changes.append(self._restrict_or_delete(rescheduled, self._most_allowed_for(old), reason))
        return changes

    def _edit_makes_new_key(self) -> bool:
        """Return whether the plan makes a new key because of a manifest edit, drift or a flag.

        The other reasons for a new key are the rotation schedule and an interrupted run.
        """
        return self.new_key is not None and self.new_key.origin is Origin.MANIFEST

    def _most_allowed_for(self, old: OldKey) -> Settings:
        """Return the name that a rotated-out key should have, and the most access that it may keep.

        The limits are the settings that the manifest declares for the handle's current key. But an
        old key is never renamed on its own, and never enabled again.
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
