"""Plans how a key's block in the manifest affects its old keys, which rotations have replaced.

An old key keeps working for an "overlap", so that its users can move to the new key. During that
time it follows the block: it is renamed or disabled with the current key, loses the access that the
block removes, and ends sooner or later if the block changes the overlap. `old_keys.py` finds the
changes that are due without any edit, and this module combines the two.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime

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
from reconciler.model.lifecycle import Keyring, OldKey, Phase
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
    """Plan the updates and deletes of the old keys that a manifest entry's rotations left behind.

    `handle` is the entry's name, and `wanted` has its settings. `new_key` is this run's plan to
    give the entry another key, if any. Some of the updates may change nothing.
    """
    saved_keys = prior[handle]
    if not saved_keys.old_keys:
        return

    planner = _OldKeyPlanner(
        handle=handle, manifest_key=wanted, planned_rotation=new_key, prior=prior, live=live
    )
    rescheduled_keys = _reschedule_old_keys(saved_keys, wanted)
    for old, rescheduled in zip(saved_keys.old_keys, rescheduled_keys, strict=True):
        yield from planner.changes_for(old, rescheduled)


def _reschedule_old_keys(saved_keys: Keyring, manifest_key: KeyRecord) -> tuple[OldKey, ...]:
    """Return copies of the replaced keys, which end sooner if the manifest shortens the overlap.

    The overlap is the time for which a replaced key keeps working.
    """
    # `set_current` returns a copy in which the old keys' dates fit the given key's overlap.
    keys_after_edit = saved_keys.set_current(manifest_key)
    return keys_after_edit.old_keys


def _is_ended_at_once_by(new_key: NewKey, old: OldKey) -> bool:
    """Return whether making `new_key` calls for a delete of a key that was rotated out earlier.

    A replacement with no overlap, as after a leak, must leave no earlier key working.
    """
    if old.phase is Phase.STANDBY:
        # A destination may hold this key's secret. The delivery of the new key ends this key.
        return False
    return not new_key.overlap


def _settings_after_repair(update: OldKeyChange) -> Settings | None:
    """Return the settings that an update gives a key, if the update is a repair, or else None.

    A repair sets the expiry that an earlier run left unfinished.
    """
    if update.reason is Reason.UNFINISHED and update.after:
        return update.after.settings
    return None


@dataclass(frozen=True, kw_only=True)
class _OldKeyPlanner:
    """Plans the old keys of one handle that the manifest declares."""

    handle: str
    manifest_key: KeyRecord  # The handle's key as the manifest declares it.
    planned_rotation: NewKey | None  # The change that gives the handle a new key in this run.
    prior: PriorState
    live: LiveOrganization

    def changes_for(self, old: OldKey, rescheduled: OldKey) -> list[OldKeyChange]:
        """Plan the delete, or else the updates, of one key that a rotation has replaced.

        Such a key keeps working for a time, the overlap, which a manifest edit may lengthen or
        shorten. `rescheduled` is a copy of `old` that ends sooner if the edit shortens it.
        """
        change_already_due = self._due_change(old)  # This is needed even if nothing was edited.
        if self._edit_lengthens_overlap_of(old):
            return self._changes_for_longer_overlap(old, rescheduled, change_already_due)
        return self._delete_or_update(old, rescheduled, change_already_due)

    def _edit_lengthens_overlap_of(self, old: OldKey) -> bool:
        """Return whether a manifest edit lets a replaced key keep working for longer than planned.

        The time for which a replaced key keeps working is called the overlap.
        """
        before_edit = self.prior[self.handle].current
        after_edit = self.manifest_key
        if before_edit is None or not extension.lengthens_overlap(before_edit, after_edit):
            return False
        if self._ends_every_earlier_key():
            return False  # The same plan stops all replaced keys at once, as after a leak.

        # Some keys never get more time, such as a key that has stopped working already.
        last_applied_settings = self.prior.last_applied[old.id].settings
        return extension.may_gain_time(old, last_applied_settings, self.live.now)

    def _changes_for_longer_overlap(
        self, old: OldKey, rescheduled: OldKey, due_change: OldKeyChange | None
    ) -> list[OldKeyChange]:
        """Plan a replaced key's changes when an edit lengthens the time it may work (its overlap).

        `due_change` is the delete or update that the key would need without that edit.
        `rescheduled` is the key as the edit leaves it if its expiry stays the same.
        """
        extend_expiry = self._plan_later_expiry(old)
        if extend_expiry is None:
            # The key's expiry cannot move, but the longer overlap may still put off its delete.
            if self._calls_off_delete(due_change, key_after_edit=rescheduled):
                due_change = None
            return self._delete_or_update(old, rescheduled, due_change)

        due_change = self._still_due_after_extension(old, due_change)
        if due_change is None:
            return [extend_expiry]
        if isinstance(due_change, DeleteOld):
            # The key must go even with the longer overlap, so there is nothing to extend.
            return self._delete_or_update(old, rescheduled, due_change)
        # Keep the two updates apart, because only the extension has to wait for a review.
        return [due_change, extend_expiry]

    def _still_due_after_extension(
        self, old: OldKey, due_change: OldKeyChange | None
    ) -> OldKeyChange | None:
        """Return `due_change`, or None if it is a delete that giving the key more time cancels."""
        if due_change is None:
            return None
        key_with_more_time = old.rescheduled_for(self.manifest_key)
        if self._calls_off_delete(due_change, key_after_edit=key_with_more_time):
            return None
        return due_change

    def _calls_off_delete(self, due: OldKeyChange | None, *, key_after_edit: OldKey) -> bool:
        """Return whether `due` is a delete that is no longer due once the overlap is longer."""
        if not isinstance(due, DeleteOld):
            return False
        return not isinstance(self._due_change(key_after_edit), DeleteOld)

    def _plan_later_expiry(self, old: OldKey) -> ExtendOld | None:
        """Plan the update that lets a replaced key keep working for longer (a longer overlap).

        Return None if the key cannot be given a later expiry.
        """
        new_expiry = self._expiry_under_longer_overlap(old)
        if new_expiry is None:
            return None

        # The same update removes any roles and addresses that the manifest no longer allows.
        narrowed_settings = rotation.old_key_settings(
            old=old.settings,
            successor=self._manifest_settings_for(old),
            overlap_end=None,  # `new_expiry` is filled in below.
            now=self.live.now,
        )
        # The plan should read "old end of the overlap -> new expiry". The key's real expiry is a
        # poor starting point, because someone may have changed it by hand.
        settings_before = old.settings._replace(expire_at=old.overlap_end)
        settings_after = narrowed_settings._replace(expire_at=new_expiry)
        return ExtendOld(
            self.handle,
            before=old.record._replace(settings=settings_before),
            after=old.record._replace(settings=settings_after),
            reason=Reason.OVERLAP_EXTENDED,
            unbinds=sort_endpoints(self._endpoints_to_unbind(old)),
            declared=self.manifest_key,
        )

    def _expiry_under_longer_overlap(self, old: OldKey) -> datetime | None:
        """Return a replaced key's new expiry, now that a manifest edit lets it work for longer.

        Return None if another limit, such as the manifest's `expireAt`, allows no later date.
        """
        key_in_service = self.prior[self.handle].current
        assert key_in_service is not None
        old_key_settings = self.prior.last_applied[old.id].settings
        entry_before_edit = self.prior.last_applied[key_in_service.id]
        entry_after_edit = self.manifest_key
        return extension.extended_expiry(
            old,
            applied=old_key_settings,
            current=entry_before_edit,
            wanted=entry_after_edit,
            live=self.live,
        )

    def _delete_or_update(
        self, old: OldKey, rescheduled: OldKey, due_change: OldKeyChange | None
    ) -> list[OldKeyChange]:
        """Plan to delete a replaced key if it must go now, and otherwise plan its updates.

        `due_change` is the delete or update that the key needs even without a manifest edit, if
        any. `rescheduled` is a copy of `old` that ends sooner if an edit asks for that.
        """
        delete = self._plan_delete(old, due_change)
        if delete:
            return [delete]
        return self._changes_during_overlap(old, rescheduled, due_change)

    def _plan_delete(self, old: OldKey, due_change: OldKeyChange | None) -> DeleteOld | None:
        """Plan to delete a replaced key now, or return None if the key may stay.

        `due_change` is the delete or update that the key needs even without a manifest edit, if
        any. A change's `origin` is the label that decides which commands carry it out.
        """
        if isinstance(due_change, DeleteOld):
            return replace(due_change, origin=self._origin_of_due_delete(due_change, old))

        delete = DeleteOld(self.handle, before=old.record, after=None)
        nothing_else_is_due = due_change is None
        if nothing_else_is_due and self._is_useless_once_disabled(old):
            return delete

        next_rotation = self.planned_rotation
        if next_rotation and _is_ended_at_once_by(next_rotation, old):
            # Copy the rotation's origin, so that a command does both changes or neither.
            return replace(delete, reason=Reason.OVERLAP_CUT, origin=next_rotation.origin)
        return None

    def _is_useless_once_disabled(self, old: OldKey) -> bool:
        """Return whether the manifest disables a replaced key that is kept only for late users.

        Late users have not switched to the new key yet. A disabled key is of no use to them.
        """
        manifest_disables_key = not self.manifest_key.settings.enabled
        return manifest_disables_key and self._is_kept_only_for_late_users(old)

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
        is_replaced_with_no_overlap = (
            self.planned_rotation is not None and not self.planned_rotation.overlap
        )
        return is_replaced_with_no_overlap or not self.manifest_key.settings.enabled

    def _is_kept_only_for_late_users(self, old: OldKey) -> bool:
        """Return whether an old key has had its `overlap`, and only `maxOverlap` still keeps it.

        `earliest_end` is the end of that `overlap`, and is set only on a key with `maxOverlap`.
        """
        return old.earliest_end is not None and old.earliest_end <= self.live.now

    def _manifest_renames_key(self) -> bool:
        """Return whether the manifest gives the handle's current key another name."""
        current = self.prior[self.handle].current
        return current is not None and current.settings.name != self.manifest_key.settings.name

    def _origin_of_due_delete(self, delete: DeleteOld, old: OldKey) -> Origin:
        """Return the origin for a replaced key's delete: the label that says what asks for it.

        `apply --no-rotate` skips scheduled work, whose origin is CLOCK. So a scheduled delete gets
        another origin if the rest of the plan needs the key to be gone.
        """
        if delete.origin is not Origin.CLOCK:
            return delete.origin
        if self._manifest_disables_or_renames(old):
            # The delete takes the place of that edit. Skipping it would leave the key unedited.
            return Origin.MANIFEST

        next_rotation = self.planned_rotation
        if next_rotation is None or next_rotation.overlap:
            return Origin.CLOCK  # Old keys may keep working, so the delete can wait.

        # This plan's rotation allows no overlap: every old key must stop working at once.
        if next_rotation.origin is Origin.MANIFEST:
            return Origin.MANIFEST  # The delete is part of the same edit.
        return Origin.EARLIER_RUN  # This is the origin that no command skips.

    def _manifest_disables_or_renames(self, old: OldKey) -> bool:
        """Return whether the manifest disables or renames the key in a way that reaches `old` too.

        A rotated-out key is disabled and renamed together with the current key.
        """
        must_stop_working = (
            old.settings.is_usable(self.live.now) and not self.manifest_key.settings.enabled
        )
        return must_stop_working or self._manifest_renames_key()

    def _changes_during_overlap(
        self, old: OldKey, rescheduled: OldKey, expiry_update: OldKeyChange | None
    ) -> list[OldKeyChange]:
        """Plan the changes to a replaced key during the time that it keeps working (its overlap).

        First comes `expiry_update`, if any, which makes the key expire when the overlap ends. Then
        come the manifest's edits. `rescheduled` is `old` with the end date that the edits ask for.
        """
        changes = []
        if expiry_update:
            repaired_settings = _settings_after_repair(expiry_update)
            if repaired_settings:
                # A repair always goes ahead, and the edits must start from its result.
                changes.append(expiry_update)
                rescheduled = rescheduled._replace(settings=repaired_settings)
            elif not self._edit_makes_new_key():
                # Give users a deadline to move to the current key, as no edit replaces that key.
                changes.append(expiry_update)

        changes.append(self._apply_manifest_edits(old, rescheduled))
        return changes

    def _apply_manifest_edits(self, old: OldKey, rescheduled: OldKey) -> OldKeyChange:
        """Plan the change that brings a replaced key into line with the manifest.

        `rescheduled` is a copy of `old` with the end date (`overlap_end`) that the manifest allows.
        """
        is_shortened = rescheduled.overlap_end != old.overlap_end
        # The plan shows this reason to the user. DECLARED stands for an ordinary edit.
        reason = Reason.OVERLAP_SHORTENED if is_shortened else Reason.DECLARED
        return self._restrict_or_delete(rescheduled, self._manifest_settings_for(old), reason)

    def _edit_makes_new_key(self) -> bool:
        """Return whether the plan makes a new key because of a manifest edit, drift or a flag.

        The other reasons for a new key are the rotation schedule and an interrupted run.
        """
        return self.planned_rotation is not None and self.planned_rotation.origin is Origin.MANIFEST

    def _manifest_settings_for(self, old: OldKey) -> Settings:
        """Return the manifest's settings for a key, adapted to an `old` key that it replaced."""
        settings = self.manifest_key.settings
        if not self._manifest_renames_key():
            # The old key keeps whatever name it has.
            settings = settings._replace(name=old.settings.name)

        keyctl_left_it_disabled = not self.prior.last_applied[old.id].settings.enabled
        if keyctl_left_it_disabled:
            # The old key may have leaked, so never enable it again.
            settings = settings._replace(state="disabled")
        return settings

    def _restrict_or_delete(self, old: OldKey, limits: Settings, reason: Reason) -> OldKeyChange:
        """Plan to cut a replaced key's access down to `limits`, or to delete it if its time is up.

        `limits` are the manifest's settings for the key that replaced it.
        """
        time_is_up = old.overlap_end and old.overlap_end <= self.live.now
        if time_is_up:
            return DeleteOld(self.handle, before=old.record, after=None, reason=reason)

        return UpdateOld(
            self.handle,
            before=old.record,
            after=old.record._replace(settings=self._restricted_settings(old, limits)),
            reason=reason,
            unbinds=sort_endpoints(self._endpoints_to_unbind(old)),
        )

    def _restricted_settings(self, old: OldKey, limits: Settings) -> Settings:
        """Return a replaced key's settings, cut down to `limits`, the settings of the new key.

        A role or an address that the manifest removes must not stay usable through the old key.
        """
        restricted = rotation.old_key_settings(
            old=old.settings, successor=limits, overlap_end=old.overlap_end, now=self.live.now
        )
        keyctl_still_relies_on_key = old.phase is Phase.AWAITING_SUCCESSOR
        if not keyctl_still_relies_on_key:
            return restricted

        # keyctl has rotated its own key, and not yet signed in with the new one. In case that
        # fails, keep the old key's access. Follow only an explicit rename or `state: disabled`.
        return old.settings._replace(name=restricted.name, state=restricted.state)

    def _endpoints_to_unbind(self, old: OldKey) -> Iterator[QueryEndpoint]:
        """Yield the Query API endpoints that must stop accepting a replaced key.

        These are the endpoints that the manifest no longer lists, in the services that it manages.
        """
        declared = self.manifest_key.bindings or Bindings()
        unlisted_endpoints = self.live.endpoints.bound_to(old.id) - declared.endpoints
        for endpoint in unlisted_endpoints:
            is_in_managed_service = endpoint.service_id in declared.service_ids
            if is_in_managed_service and self._can_remove_key_from(endpoint, old):
                yield endpoint

    def _can_remove_key_from(self, endpoint: QueryEndpoint, old: OldKey) -> bool:
        """Return whether the API lets keyctl take a key off a Query API endpoint's list of keys.

        If not, the key can call the endpoint until the key is deleted.
        """
        if endpoint.made_in_console:
            return False  # The API cannot edit an endpoint that was made in the web console.

        live_key_ids = set(endpoint.key_ids) & self.live.keys.keys()
        is_last_key = live_key_ids == {old.id}
        # An endpoint with an ID must keep a key. The endpoint for a whole service has no ID.
        must_keep_a_key = bool(endpoint.id)
        return not (must_keep_a_key and is_last_key)
