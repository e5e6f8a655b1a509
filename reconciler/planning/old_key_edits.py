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
    """Plan the updates and deletes of one manifest entry's old keys, which rotations replaced.

    `wanted` is the key as the entry, named `handle`, declares it. `new_key` is the planned change
    that gives the entry a new key, if any. The result may include updates that change nothing.
    """
    saved_keys = prior[handle]
    if not saved_keys.old_keys:
        return

    planner = _OldKeyPlanner(handle=handle, wanted=wanted, new_key=new_key, prior=prior, live=live)
    # An old key keeps working for the entry's `overlap`, so shortening that ends old keys sooner.
    # `set_current` changes nothing in place: it returns a copy with the new end dates.
    rescheduled_keys = saved_keys.set_current(wanted).old_keys
    for old, rescheduled in zip(saved_keys.old_keys, rescheduled_keys, strict=True):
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
        """Plan the delete, or else the updates, of one key that a rotation has replaced.

        Such a key keeps working for a time, called the overlap. `rescheduled` is a copy of `old`
        whose end date reflects any shorter overlap in the manifest.
        """
        change_due_without_edit = self._due_change(old)
        if self._gains_time(old):
            return self._changes_for_longer_overlap(old, rescheduled, change_due_without_edit)
        return self._delete_or_update(old, rescheduled, change_due_without_edit)

    def _gains_time(self, old: OldKey) -> bool:
        """Return whether a manifest edit lets a replaced key keep working for longer than planned.

        The edit must raise `overlap` or `maxOverlap`, which say how long such a key works.
        """
        current = self.prior[self.handle].current
        if current is None or not extension.lengthens_overlap(current, self.wanted):
            return False
        if self._ends_every_earlier_key():
            # The plan also disables the entry, or replaces its key with no overlap. Both are meant
            # to end all earlier access.
            return False
        applied_settings = self.prior.last_applied[old.id].settings
        return extension.may_gain_time(old, applied_settings, self.live.now)

    def _changes_for_longer_overlap(
        self, old: OldKey, rescheduled: OldKey, due_change: OldKeyChange | None
    ) -> list[OldKeyChange]:
        """Plan a replaced key's changes when an edit lengthens the time it may work (its overlap).

        `due_change` is the delete or update that the `old` key would need without that edit.
        `rescheduled` is a copy of `old` with the edit applied as far as its present expiry allows.
        """
        extend_expiry = self._plan_later_expiry(old)
        if extend_expiry is None:
            # The key's expiry cannot move, but the longer overlap may still put off its delete.
            if self._calls_off_delete(due_change, key_after_edit=rescheduled):
                due_change = None
            return self._delete_or_update(old, rescheduled, due_change)

        # The expiry can move. Decide whether `due_change` is still needed.
        if due_change is None:
            return [extend_expiry]
        with_full_overlap = old.rescheduled_for(self.wanted)
        if self._calls_off_delete(due_change, key_after_edit=with_full_overlap):
            return [extend_expiry]  # With the longer overlap, the delete is no longer due.
        if isinstance(due_change, DeleteOld):
            # Even the longer overlap is over, so the key is deleted as usual.
            return self._delete_or_update(old, rescheduled, due_change)

        # An earlier run failed to set the key's expiry, and `due_change` sets it. Keep the two
        # changes apart, because only the extension has to wait for a review.
        return [due_change, extend_expiry]

    def _calls_off_delete(self, due: OldKeyChange | None, *, key_after_edit: OldKey) -> bool:
        """Return whether `due` is a delete that is no longer due once the overlap is longer."""
        if not isinstance(due, DeleteOld):
            return False
        return not isinstance(self._due_change(key_after_edit), DeleteOld)

    def _plan_later_expiry(self, old: OldKey) -> ExtendOld | None:
        """Plan a later expiry for a replaced key, whose time to keep working (overlap) was raised.

        Return None if the manifest's `expireAt` or `expireAfter` allows no later date.
        """
        current_key = self.prior[self.handle].current
        assert current_key is not None
        new_expiry = extension.extended_expiry(
            old,
            applied=self.prior.last_applied[old.id].settings,
            current=self.prior.last_applied[current_key.id],
            wanted=self.wanted,
            live=self.live,
        )
        if new_expiry is None:
            return None

        # The same update removes any roles and addresses that the manifest no longer allows.
        narrowed_settings = rotation.old_key_settings(
            old=old.settings,
            successor=self._most_allowed_for(old),
            overlap_end=None,  # `new_expiry` is filled in below.
            now=self.live.now,
        )
        # Show the plan's reader the end of the previous overlap as the expiry "before". The live
        # expiry may have been set later by hand, which would make this look like a shortening.
        settings_before = old.settings._replace(expire_at=old.overlap_end)
        settings_after = narrowed_settings._replace(expire_at=new_expiry)
        return ExtendOld(
            self.handle,
            before=old.record._replace(settings=settings_before),
            after=old.record._replace(settings=settings_after),
            reason=Reason.OVERLAP_EXTENDED,
            unbinds=sort_endpoints(self._endpoints_to_unbind(old)),
            declared=self.wanted,
        )

    def _delete_or_update(
        self, old: OldKey, rescheduled: OldKey, due_change: OldKeyChange | None
    ) -> list[OldKeyChange]:
        """Plan to delete a replaced key if it must go now, and otherwise plan its updates.

        Such a key keeps working for a time, called the overlap. `rescheduled` is a copy of `old`
        whose end date reflects any shorter overlap in the manifest. `due_change` is the delete or
        update that the key needs even without a manifest edit, if any.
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
            # This plan replaces the current key with no overlap, so no earlier key may stay. Runs
            # select changes by `origin`, so sharing it keeps the delete and the new key together.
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
        """Decide whether `apply --no-rotate` may skip the due delete of a key that was replaced.

        The answer is the delete's origin, which says what asked for it. `--no-rotate` skips CLOCK
        (scheduled work), but carries out MANIFEST (an edit) and EARLIER_RUN (unfinished work).
        """
        if delete.origin is not Origin.CLOCK:
            return delete.origin  # `--no-rotate` does not skip this delete anyway.
        if self._manifest_disables_or_renames(old):
            # The edit reaches this key only through the delete, so the delete must not be skipped.
            return Origin.MANIFEST
        if self.new_key is None or self.new_key.overlap:
            return Origin.CLOCK  # No new key needs this key gone at once, so the delete can wait.

        # The plan makes a new key that must end all earlier keys at once (it has no overlap). So
        # the delete must not be skipped: it is part of the same edit, or else unfinished work.
        if self.new_key.origin is Origin.MANIFEST:
            return Origin.MANIFEST
        return Origin.EARLIER_RUN

    def _manifest_disables_or_renames(self, old: OldKey) -> bool:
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
        """Plan the changes to a replaced key during the time that it keeps working (its overlap).

        `expiry_update`, if there is one, makes the key expire when the overlap ends. `rescheduled`
        is a copy of `old` whose end date reflects any shorter overlap in the manifest.
        """
        # First, set the expiry.
        changes = []
        if expiry_update and expiry_update.reason is Reason.UNFINISHED and expiry_update.after:
            # An earlier run failed to set it. The second change must build on the new settings.
            changes.append(expiry_update)
            rescheduled = rescheduled._replace(settings=expiry_update.after.settings)
        elif expiry_update and not self._edit_makes_new_key():
            # The overlap starts now, which gives users a deadline to move to the current key. Skip
            # this if an edit is about to replace that key too.
            changes.append(expiry_update)

        # Second, apply the manifest's edits. An ordinary edit has the reason DECLARED.
        is_shortened = rescheduled.overlap_end != old.overlap_end
        reason = Reason.OVERLAP_SHORTENED if is_shortened else Reason.DECLARED
        access_limits = self._most_allowed_for(old)
        changes.append(self._restrict_or_delete(rescheduled, access_limits, reason))
        return changes

    def _edit_makes_new_key(self) -> bool:
        """Return whether the plan makes a new key because of a manifest edit, drift or a flag.

        The other reasons for a new key are the rotation schedule and an interrupted run.
        """
        return self.new_key is not None and self.new_key.origin is Origin.MANIFEST

    def _most_allowed_for(self, old: OldKey) -> Settings:
        """Return the name that a replaced key should have, and the most access that it may keep.

        Both come from the manifest's settings for the key that replaced it, with two exceptions.
        """
        limits = self.wanted.settings
        if not self._manifest_renames_key():
            # The manifest renames nothing, so the replaced key keeps whatever name it has.
            limits = limits._replace(name=old.settings.name)

        if not self.prior.last_applied[old.id].settings.enabled:
            # keyctl last left this key disabled, perhaps after a leak, so never enable it again.
            limits = limits._replace(state="disabled")
        return limits

    def _restrict_or_delete(self, old: OldKey, limits: Settings, reason: Reason) -> OldKeyChange:
        """Plan to cut a replaced key's access down to `limits`, or to delete it if its time is up.

        `limits` are the manifest's settings for the key that replaced it. A role or an address that
        the manifest removes must not stay usable through the `old` key.
        """
        now = self.live.now
        time_is_up = old.overlap_end and old.overlap_end <= now
        if time_is_up:
            return DeleteOld(self.handle, before=old.record, after=None, reason=reason)

        settings = rotation.old_key_settings(
            old=old.settings, successor=limits, overlap_end=old.overlap_end, now=now
        )
        if old.phase is Phase.AWAITING_SUCCESSOR:
            # keyctl itself signs in with the old key, and has not tried the new key yet. Change
            # only the name and the enabled state, so that keyctl keeps its access if the new key
            # fails.
            settings = old.settings._replace(name=settings.name, state=settings.state)

        return UpdateOld(
            self.handle,
            before=old.record,
            after=old.record._replace(settings=settings),
            reason=reason,
            unbinds=sort_endpoints(self._endpoints_to_unbind(old)),
        )

    def _endpoints_to_unbind(self, old: OldKey) -> Iterator[QueryEndpoint]:
        """Yield the Query API endpoints that must stop accepting a replaced key.

        These are the endpoints that the manifest no longer lists, except where keyctl cannot remove
        the key. There the key's access ends when the key is deleted.
        """
        declared = self.wanted.bindings or Bindings()
        undeclared_endpoints = self.live.endpoints.bound_to(old.id) - declared.endpoints
        for endpoint in undeclared_endpoints:
            if endpoint.service_id not in declared.service_ids:
                continue  # The manifest does not manage this service's endpoints.
            if endpoint.made_in_console:
                continue  # The API cannot edit an endpoint that was made in the web console.

            live_key_ids = set(endpoint.key_ids) & self.live.keys.keys()
            is_named_endpoint = bool(endpoint.id)  # The endpoint for a whole service has no ID.
            if is_named_endpoint and live_key_ids == {old.id}:
                continue  # A named endpoint must keep at least one key, and this is its last.
            yield endpoint
