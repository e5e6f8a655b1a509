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
from reconciler.model.lifecycle import OldKey, Phase
from reconciler.model.prior import PriorState
from reconciler.model.record import KeyRecord
from reconciler.planning import extension, old_keys, rotation


def changes_for_declared_handle(
    handle: str,
    manifest_key: KeyRecord,
    planned_rotation: NewKey | None,
    prior: PriorState,
    live: LiveOrganization,
) -> Iterator[OldKeyChange]:
    """Plan the updates and deletes of the old keys that a manifest entry's rotations left behind.

    `handle` is the entry's name, and `manifest_key` has its settings. `planned_rotation` gives the
    entry another key in this run, if set. Some of the updates may change nothing.
    """
    planner = _OldKeyPlanner(
        handle=handle,
        manifest_key=manifest_key,
        planned_rotation=planned_rotation,
        prior=prior,
        live=live,
    )
    for old in prior[handle].old_keys:
        yield from planner.changes_for(old)


@dataclass(frozen=True, kw_only=True)
class _OldKeyPlanner:
    """Plans the old keys of one handle that the manifest declares."""

    handle: str
    manifest_key: KeyRecord  # The handle's key as the manifest declares it.
    planned_rotation: NewKey | None  # The change that gives the handle a new key in this run.
    prior: PriorState
    live: LiveOrganization

    def changes_for(self, old: OldKey) -> list[OldKeyChange]:
        """Plan the changes to one key that a rotation has replaced.

        Such a key keeps working for a time, the overlap, which a manifest edit may lengthen.
        """
        if not self._edit_lengthens_overlap_of(old):
            return self._delete_or_update(old, self._due_change(old))

        expiry_extension = self._plan_later_expiry(old)
        if expiry_extension:
            return self._changes_with_later_expiry(old, expiry_extension)
        return self._changes_with_same_expiry(old)

    def _with_deadlines_from_manifest(self, old: OldKey) -> OldKey:
        """Return a copy of a replaced key whose deadlines follow the manifest's grace period.

        Say the user cuts the grace period from 7 days to 1. The copy is then due to stop after 1
        day. A longer grace period only delays the day from which keyctl may delete the key for
        being unused, because a later expiry is planned separately.
        """
        # Try out the edit on a copy. That recalculates the deadlines of every replaced key.
        keys_after_edit = self.prior[self.handle].set_current(self.manifest_key)
        edited_key = keys_after_edit.old_key(old.id)
        assert edited_key is not None
        return edited_key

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

    def _changes_with_later_expiry(
        self, old: OldKey, expiry_extension: ExtendOld
    ) -> list[OldKeyChange]:
        """Plan all the changes to a replaced key whose expiry a manifest edit postpones.

        `expiry_extension` is the update that moves the expiry. The key may also need a routine step
        that has nothing to do with the edit: a delete, or an update that an earlier run left
        undone.
        """
        key_with_more_time = old.rescheduled_for(self.manifest_key)
        routine_step = self._change_still_due(old, key_after_edit=key_with_more_time)
        if routine_step is None:
            return [expiry_extension]
        if isinstance(routine_step, DeleteOld):
            # The key must go even with more time, so there is no expiry to postpone.
            return [self._protect_delete_from_being_skipped(routine_step, old)]
        # Keep the two updates apart, because only the later expiry has to wait for a review.
        return [routine_step, expiry_extension]

    def _changes_with_same_expiry(self, old: OldKey) -> list[OldKeyChange]:
        """Plan the changes to a replaced key that gets a longer grace period, but no later expiry.

        keyctl may delete an unused key before it expires. The longer period can still delay that.
        """
        due_change = self._change_still_due(
            old, key_after_edit=self._with_deadlines_from_manifest(old)
        )
        return self._delete_or_update(old, due_change)

    def _change_still_due(self, old: OldKey, *, key_after_edit: OldKey) -> OldKeyChange | None:
        """Return the routine change that a replaced key needs despite a longer grace period.

        Say a key was replaced two days ago with a grace period of one day, so its delete is due.
        The user now raises the period to a week in the manifest. `old` is the key with its present
        deadlines, and `key_after_edit` is a copy with the new ones. The copy is not due for a
        delete, so the result is None. An update stays due regardless of the edit.
        """
        due_change = self._due_change(old)
        if not isinstance(due_change, DeleteOld):
            return due_change
        is_also_due_after_edit = isinstance(self._due_change(key_after_edit), DeleteOld)
        return due_change if is_also_due_after_edit else None

    def _plan_later_expiry(self, old: OldKey) -> ExtendOld | None:
        """Plan to give a replaced key a later expiry, or return None if it cannot have one.

        Say the user raises the grace period (`overlap`) from a day to a week, while the replaced
        key still works. The update moves that key's expiry to the end of the week.
        """
        new_expiry = self._expiry_under_longer_overlap(old)
        if new_expiry is None:
            return None

        # The old key must not keep access that the manifest takes from its successor.
        successor_settings = self._manifest_settings_for(old)
        narrowed_settings = rotation.old_key_settings(
            old=old.settings,
            successor=successor_settings,
            overlap_end=None,  # Only access matters here. The expiry is overwritten below.
            now=self.live.now,
        )
        dropped_endpoints = sort_endpoints(self._endpoints_to_unbind(old))
        # Show the user the expiry that keyctl had planned, even if someone has changed it by hand.
        settings_before = old.settings._replace(expire_at=old.overlap_end)
        settings_after = narrowed_settings._replace(expire_at=new_expiry)
        return ExtendOld(
            self.handle,
            before=old.record._replace(settings=settings_before),
            after=old.record._replace(settings=settings_after),
            reason=Reason.OVERLAP_EXTENDED,
            unbinds=dropped_endpoints,
            declared=self.manifest_key,
        )

    def _expiry_under_longer_overlap(self, old: OldKey) -> datetime | None:
        """Return a replaced key's new expiry, now that a manifest edit lets it work for longer.

        Return None if another limit, such as the manifest's `expireAt`, allows no later date.
        """
        current_key = self.prior[self.handle].current
        assert current_key is not None
        return extension.extended_expiry(
            old,
            last_applied=self.prior.last_applied[old.id].settings,
            # The current key's saved record is a copy of the manifest entry at the last apply.
            entry_before_edit=self.prior.last_applied[current_key.id],
            entry_after_edit=self.manifest_key,
            live=self.live,
        )

    def _delete_or_update(
        self, old: OldKey, routine_step: OldKeyChange | None
    ) -> list[OldKeyChange]:
        """Plan to delete a replaced key if it must go now, and otherwise plan its updates.

        `routine_step` is what the key needs even if nobody edits the manifest: a delete because its
        time is up, an update that sets its expiry, or nothing.
        """
        if isinstance(routine_step, DeleteOld):
            return [self._protect_delete_from_being_skipped(routine_step, old)]

        # An update of the expiry takes priority over deleting the key as useless.
        if routine_step is None and self._is_useless_once_disabled(old):
            return [DeleteOld(self.handle, before=old.record, after=None)]

        forced_delete = self._delete_forced_by_rotation(old)
        if forced_delete:
            return [forced_delete]
        return self._plan_updates(old, expiry_update=routine_step)

    def _delete_forced_by_rotation(self, old: OldKey) -> DeleteOld | None:
        """Plan to delete an earlier key if this run's rotation has no grace period, or return None.

        Say key A (`old`) was replaced by B yesterday, and still works. Today B leaks, and this run
        replaces B with C, with no grace period (`overlap`). A must then stop working too.
        """
        planned_rotation = self.planned_rotation
        if planned_rotation is None or planned_rotation.overlap:
            return None
        if old.phase is Phase.STANDBY:
            # An interrupted run left this key, and storing the new key's secret ends it anyway.
            return None

        return DeleteOld(
            self.handle,
            before=old.record,
            after=None,
            reason=Reason.OVERLAP_CUT,
            # Commands pick changes by `origin`, so this delete runs only if the rotation does.
            origin=planned_rotation.origin,
        )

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

    def _protect_delete_from_being_skipped(self, delete: DeleteOld, old: OldKey) -> DeleteOld:
        """Return a replaced key's delete, marked so that it is not skipped when skipping is unsafe.

        `apply --no-rotate` skips a delete that is due only because time has passed (origin CLOCK).
        If the same apply disables the key's successor, that could leave the replaced key working
        while its successor is off. So the delete gets another origin.
        """
        if delete.origin is not Origin.CLOCK:
            return delete  # `--no-rotate` does not skip it anyway.
        if self._manifest_disables_or_renames(old):
            return replace(delete, origin=Origin.MANIFEST)  # The delete becomes part of the edit.

        # A rotation with no grace period (`overlap`) must leave no earlier key working.
        rotation_ends_all_old_keys = self.planned_rotation and not self.planned_rotation.overlap
        if rotation_ends_all_old_keys:
            return replace(delete, origin=self._origin_that_runs_with_rotation())
        return delete

    def _origin_that_runs_with_rotation(self) -> Origin:
        """Return an origin (a label) for a change that must be made whenever the rotation is."""
        if self._edit_asks_for_another_key():
            return Origin.MANIFEST  # The change becomes part of the edit that asks for the new key.
        return Origin.EARLIER_RUN  # This label marks unfinished work, which every command does.

    def _manifest_disables_or_renames(self, old: OldKey) -> bool:
        """Return whether the manifest disables or renames the key in a way that reaches `old` too.

        A rotated-out key is disabled and renamed together with the current key.
        """
        must_stop_working = (
            old.settings.is_usable(self.live.now) and not self.manifest_key.settings.enabled
        )
        return must_stop_working or self._manifest_renames_key()

    def _plan_updates(self, old: OldKey, expiry_update: OldKeyChange | None) -> list[OldKeyChange]:
        """Plan the changes to a replaced key that is still in its grace period.

        The key follows the manifest's edits, such as a removed role. If the key still lacks its
        expiry, `expiry_update` sets it.
        """
        if expiry_update and expiry_update.reason is Reason.UNFINISHED:
            # This expiry is overdue, because an interrupted run failed to set it. Always set it.
            return self._catch_up_and_apply_edits(old, expiry_update)

        manifest_edits = self._apply_manifest_edits(old, self._with_deadlines_from_manifest(old))
        if expiry_update is None:
            return [manifest_edits]
        if self._edit_asks_for_another_key():
            # The expiry would force users onto a successor that is about to be replaced too.
            return [manifest_edits]
        return [expiry_update, manifest_edits]

    def _catch_up_and_apply_edits(
        self, old: OldKey, missed_update: OldKeyChange
    ) -> list[OldKeyChange]:
        """Plan a replaced key's update that an interrupted run missed, and then the manifest edits.

        The edits start from the result of the missed update, so that they do not undo it.
        """
        assert missed_update.after is not None
        updated_key = self._with_deadlines_from_manifest(old)._replace(
            settings=missed_update.after.settings
        )
        return [missed_update, self._apply_manifest_edits(old, updated_key)]

    def _apply_manifest_edits(self, old: OldKey, rescheduled: OldKey) -> OldKeyChange:
        """Plan the change that brings a replaced key into line with the manifest.

        `rescheduled` is a copy of `old` with the end date (`overlap_end`) that the manifest allows.
        """
        is_shortened = rescheduled.overlap_end != old.overlap_end
        # The plan shows this reason to the user. DECLARED stands for an ordinary edit.
        reason = Reason.OVERLAP_SHORTENED if is_shortened else Reason.DECLARED
        return self._restrict_or_delete(rescheduled, self._manifest_settings_for(old), reason)

    def _edit_asks_for_another_key(self) -> bool:
        """Return whether the plan makes a new key because of a manifest edit, drift or a flag.

        The other reasons for a new key are the rotation schedule and an interrupted run.
        """
        return self.planned_rotation is not None and self.planned_rotation.origin is Origin.MANIFEST

    def _manifest_settings_for(self, old: OldKey) -> Settings:
        """Return the manifest's settings as they apply to a key that a rotation has replaced.

        The key keeps its name unless the manifest renames it, and a disabled key stays disabled.
        """
        settings = self.manifest_key.settings
        if not self._manifest_renames_key():
            settings = settings._replace(name=old.settings.name)

        last_applied = self.prior.last_applied[old.id].settings
        if not last_applied.enabled:
            # People disable a key when it leaks, so enabling a replaced key again is not safe.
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

        A role that the manifest removes must not stay usable through the old key. The exception is
        keyctl's own key, which keeps its access until keyctl has signed in with the new key.
        """
        restricted = rotation.old_key_settings(
            old=old.settings, successor=limits, overlap_end=old.overlap_end, now=self.live.now
        )
        keyctl_still_signs_in_with_key = old.phase is Phase.AWAITING_SUCCESSOR
        if keyctl_still_signs_in_with_key:
            # The user can still rename or disable the key, but nothing else changes.
            return old.settings._replace(name=restricted.name, state=restricted.state)
        return restricted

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
        is_service_wide = not endpoint.id
        if is_service_wide:
            return True  # This kind of endpoint may be left without keys.

        # Any other endpoint must keep at least one key.
        existing_key_ids = {key_id for key_id in endpoint.key_ids if key_id in self.live.keys}
        is_only_key = existing_key_ids == {old.id}
        return not is_only_key
