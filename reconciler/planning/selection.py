"""Selects the part of a handle's diff that this run carries out.

The diff is the same for every kind of run. Each change has an `Origin`, which says whether the
manifest, the clock or an earlier run asks for it, and each kind of run selects by that.

A replaced key that stopped working while in use has locked its users out. `keyctl check` can report
a lockout only while the key exists, so runs put off the routine delete of such a key.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from reconciler.core.errors import Diagnostic, errors_in, warning
from reconciler.core.text import short_list
from reconciler.model.changes import (
    Action,
    Change,
    DeleteOld,
    NewKey,
    OldKeyChange,
    Origin,
    Reason,
    UpdateOld,
)
from reconciler.model.key_labels import label_key_by_id
from reconciler.model.lifecycle import Cause, Keyring, OldKey
from reconciler.model.record import KeyRecord
from reconciler.planning import contradictions, drift, late_users, old_keys, rotation
from reconciler.planning.checks import policy
from reconciler.planning.diff import HandleDiff, pending_revocations
from reconciler.planning.inputs import PlanInputs
from reconciler.plans.plan import Hold
from reconciler.remedies.actions import ApplyKey, ReviewKey


class HandleWork(NamedTuple):
    """What this run does for one handle."""

    handle: str
    changes: Sequence[Change] = ()
    holds: Sequence[Hold] = ()
    diagnostics: Sequence[Diagnostic] = ()
    outdated_error: Diagnostic | None = None  # Set if the state has missed this key's replacement.
    # Whether the run finishes or deletes the keys that interrupted runs began to create.
    cleans_up_half_created_keys: bool = False


def work_for_handle_left_out(handle: str, inputs: PlanInputs) -> HandleWork:
    """Plan only the urgent work for a manifest entry that this run skips, as with `--target`.

    The urgent work is to delete any leaked keys that an interrupted run failed to delete.
    """
    warnings = _warn_if_skipped_key_has_leaked(handle, inputs)
    leaked_key_deletes = pending_revocations(handle, inputs)
    return HandleWork(handle, leaked_key_deletes, diagnostics=warnings)


def _warn_if_skipped_key_has_leaked(skipped_handle: str, inputs: PlanInputs) -> list[Diagnostic]:
    """Return a warning if a key that this run skips may have leaked, and is not replaced yet."""
    leaked_key_awaits_replacement = inputs.prior[skipped_handle].cause is Cause.SUSPECTED_LEAK
    if not leaked_key_awaits_replacement:
        return []

    applies_reviewed_plan = inputs.options.reviewed_handles is not None
    if applies_reviewed_plan:
        return []  # The time to warn was when the user read that plan.

    how_to_finish = inputs.advisor.how_to(ApplyKey(skipped_handle))
    message = (
        f"{skipped_handle}: an earlier --replace did not finish, and this run leaves the key out. "
        f"To finish the replacement, {how_to_finish}."
    )
    return [warning(message)]


def is_blocked_by_outdated_state(handle: str, inputs: PlanInputs) -> bool:
    """Return whether a key cannot be planned, because a key unknown to the state has replaced it.

    That happens when the state is an old copy. The user can get past it in the manifest, by
    importing the newer key or by listing the handle in `forget`.
    """
    newer_key = inputs.prior.newer_keys.get(handle)
    if newer_key is None or handle in inputs.manifest.forget:
        return False
    if inputs.options.kind.is_rotate_command:
        return True  # `rotate` imports nothing, so it stays blocked until an apply has run.

    desired_key = inputs.desired_keys.get(handle)
    imports_newer_key = desired_key is not None and desired_key.import_id == newer_key.id
    return not imports_newer_key


def work_for_outdated_handle(handle: str, inputs: PlanInputs) -> HandleWork:
    """Return an error, and only the urgent deletes, for a key whose saved state is out of date.

    For example, a colleague has rotated the key, and this user still has an old state file.
    """
    key_in_state = inputs.prior[handle].current
    assert key_in_state is not None
    newer_key_in_api = inputs.prior.newer_keys[handle]
    problem, remedy = contradictions.describe_outdated_state(handle, key_in_state, newer_key_in_api)
    error = Diagnostic(f"{handle}: {problem}. {remedy}").for_handles(handle)

    # Keys that may have leaked must be deleted despite the error.
    leaked_key_deletes = pending_revocations(handle, inputs)
    return HandleWork(handle, leaked_key_deletes, outdated_error=error)


def work_for_apply(diff: HandleDiff, inputs: PlanInputs) -> HandleWork:
    """Select the changes that `keyctl apply` makes to one manifest entry, and collect its errors.

    `diff` has every change that the entry needs. An error stops them all, except the deletes of
    keys that may have leaked.
    """
    handle = diff.handle
    changes = _changes_for_apply(diff, inputs)

    diagnostics = diff.diagnostics + _max_lifetime_errors(handle, changes, inputs)
    diagnostics = [diagnostic.for_handles(handle) for diagnostic in diagnostics]
    if errors_in(diagnostics):
        leaked_key_deletes = pending_revocations(handle, inputs)
        return HandleWork(handle, leaked_key_deletes, diagnostics=diagnostics)

    if _postpones_new_key(diff, changes):
        # Keep any key that an interrupted run half created, since it might serve as the new key.
        return HandleWork(handle, changes, diagnostics=diagnostics)
    return HandleWork(handle, changes, diagnostics=diagnostics, cleans_up_half_created_keys=True)


def _postpones_new_key(diff: HandleDiff, selected_changes: Sequence[Change]) -> bool:
    """Return whether `diff` calls for a new key that is missing from the selected changes."""
    return diff.new_key is not None and diff.new_key not in selected_changes


def _changes_for_apply(diff: HandleDiff, inputs: PlanInputs) -> list[Change]:
    """Choose which of one key's possible changes `keyctl apply` makes."""
    changes = diff.changes
    if inputs.options.kind.leaves_out_rotations:  # The user passed `--no-rotate`.
        changes = _without_scheduled_work(diff)

    if _should_keep_evidence_of_lockouts(diff.handle, changes, inputs):
        # An old key that expired while in use is the only evidence that its users lost access.
        changes = _without_deletes_that_hide_lockout(changes, inputs)

    if inputs.trust.possibly_forged_key_ids(diff.handle):
        # The state file may have been tampered with, so distrust the approvals that it records.
        return [_requiring_review(change) for change in changes]
    return changes


def _without_scheduled_work(diff: HandleDiff) -> list[Change]:
    """Return a key's changes for `--no-rotate`, which skips scheduled rotations and deletes."""
    changes = diff.changes
    planned_replacement = diff.new_key
    if planned_replacement and _is_scheduled_rotation(planned_replacement):
        # The key will not be replaced, so any manifest edits must be made to the key in place.
        changes = diff.changes_if_key_stays

    scheduled = Origin.CLOCK  # The origin of a change that is due only because time has passed.
    return [change for change in changes if change.origin is not scheduled]


def _should_keep_evidence_of_lockouts(
    handle: str, changes: Sequence[Change], inputs: PlanInputs
) -> bool:
    """Return whether an apply should keep a manifest entry's old keys that expired while in use.

    Keeping such a key lets `keyctl check` warn that the key's users have lost access.
    """
    if handle in inputs.options.targets:
        return False  # `apply --target` is how a user asks to delete such a key right away.

    desired_key = inputs.desired_keys.get(handle)
    if desired_key is None or desired_key.state == "disabled":
        return False  # The entry is removed or disabled, so its users are meant to lose access.

    # They are also meant to lose access if a new key allows them no time to switch (no overlap).
    ends_old_keys_now = any(isinstance(change, NewKey) and not change.overlap for change in changes)
    return not ends_old_keys_now


def _users_still_count_as_locked_out(
    delete: Change, changes: Sequence[Change], inputs: PlanInputs
) -> bool:
    """Return whether keyctl would still warn about an old key if its `delete` were dropped.

    keyctl warns of a lockout if a replaced key expired after its users missed their deadline to
    leave it. A manifest edit among `changes` can move that deadline, and so end the warning.
    """
    assert delete.before is not None
    # The prediction applies only the edits of the current key, so the old key is still in it.
    keys_after_changes = _predict_keys_after(changes, inputs.prior[delete.handle])
    old_key = keys_after_changes.old_key(delete.before.id)
    assert old_key is not None
    return late_users.has_locked_out_users(delete.handle, old_key, inputs.prior, inputs.live)


def _predict_keys_after(changes: Sequence[Change], keys: Keyring) -> Keyring:
    """Return a copy of a manifest entry's keys, with the changes to its current key applied."""
    for change in changes:
        is_for_current_key = not isinstance(change, OldKeyChange)
        if change.after and is_for_current_key:
            # If the change edits the grace period, this also moves the older keys' deadlines.
            keys = keys.set_current(change.after)
    return keys


def _without_deletes_that_hide_lockout(
    changes: Sequence[Change], inputs: PlanInputs
) -> list[Change]:
    """Return `changes` without the deletes of old keys whose users have just lost access.

    Say key A was replaced, and then expired while an application still used it. `keyctl check`
    warns about this "lockout", but only while A exists. So A's routine delete is dropped, unless an
    edit in the same plan ends the warning anyway.

    The planner does not rename a key that it means to delete. So if the manifest renames A, a
    rename takes the place of the dropped delete.
    """
    kept_changes: list[Change] = []
    for change in changes:
        deletes_evidence = _deletes_evidence_of_lockout(change, inputs)
        if deletes_evidence and _users_still_count_as_locked_out(change, changes, inputs):
            if _manifest_renames_key_in(change):
                kept_changes.append(_rename_instead_of_delete(change, inputs))
        else:
            kept_changes.append(change)
    return kept_changes


def _manifest_renames_key_in(routine_delete: Change) -> bool:
    """Return whether the manifest renames the expired key that a routine delete removes.

    The planner does not rename a key that it is about to delete. It labels the delete as a manifest
    edit instead. Without a rename, the delete would be labelled as scheduled work.
    """
    return routine_delete.origin is Origin.MANIFEST


def _rename_instead_of_delete(delete: Change, inputs: PlanInputs) -> UpdateOld:
    """Return an update that gives the key in `delete` the name that the manifest now asks for.

    The key is going to stay after all, and later runs recognize it by its name.
    """
    old_key = delete.before
    assert old_key is not None
    new_name = inputs.desired_keys[delete.handle].name
    renamed_key = old_key._replace(settings=old_key.settings._replace(name=new_name))
    return UpdateOld(delete.handle, before=old_key, after=renamed_key)


def _is_scheduled_rotation(new_key: NewKey) -> bool:
    """Return whether `rotation.every` is what asks for this new key.

    Neither field alone tells. A due rotation that also applies an edit has the manifest as its
    origin, and a rotation that is resumed gives the interruption as its reason.
    """
    return new_key.origin is Origin.CLOCK or new_key.reason is Reason.SCHEDULE


def _requiring_review(change: Change) -> Change:
    """Treat a change that an earlier run supposedly began as a new edit, which needs a review."""
    if change.origin is Origin.EARLIER_RUN:
        return replace(change, origin=Origin.MANIFEST)
    return change


def _max_lifetime_errors(
    handle: str, changes: Sequence[Change], inputs: PlanInputs
) -> list[Diagnostic]:
    """Return an error if an existing key would live longer than `policy.maxLifetime` allows."""
    desired_key = inputs.desired_keys.get(handle)
    gets_new_key = any(isinstance(change, NewKey) for change in changes)
    if desired_key is None or gets_new_key:
        return []  # The key is being removed or replaced.

    created_at = _creation_time_of_current_key(changes)
    return list(policy.lifetime_breaches(inputs.manifest.policy, desired_key, created_at))


def _creation_time_of_current_key(changes: Sequence[Change]) -> datetime | None:
    """Return when a manifest entry's current key was created, or None if `changes` do not say.

    `changes` are for an entry that gets no new key. If the entry has a current key, the planner
    always lists an update of that key first, even one that changes nothing. So the creation time is
    read from the first change.
    """
    if not changes:
        return None
    # With no current key, the first change may instead delete an older key, and `after` is None.
    updated_key = changes[0].after
    return updated_key.created_at if updated_key else None


def work_for_rotate(diff: HandleDiff, inputs: PlanInputs) -> HandleWork:
    """Select the changes that `keyctl rotate` makes to the keys of one manifest entry.

    Nobody reviews that command, so it makes only routine changes. For other work that is due, the
    result has a hold: a message that asks the user to run `keyctl apply`.
    """
    handle = diff.handle
    changes = _changes_for_rotate(diff, inputs)
    holds = _holds_for_skipped_rotation(diff, inputs) + _holds_for_old_keys(diff, changes, inputs)

    if _would_touch_keys_of_doubtful_owner(handle, changes, inputs):
        return HandleWork(handle, holds=[_hold_for_keys_of_doubtful_owner(handle, inputs)])

    may_clean_up = _rotate_may_clean_up_half_created_keys(diff, changes, inputs)
    return HandleWork(handle, changes, holds, cleans_up_half_created_keys=may_clean_up)


def _changes_for_rotate(diff: HandleDiff, inputs: PlanInputs) -> list[Change]:
    """Choose which of one key's possible changes `keyctl rotate` makes."""
    candidates = _changes_that_rotate_considers(diff)
    return [change for change in candidates if _rotate_may_make(change, diff, inputs)]


def _changes_that_rotate_considers(diff: HandleDiff) -> list[Change]:
    """Return the changes that replace a key if `keyctl rotate` can, or else those that keep it."""
    return diff.changes if _rotate_can_make_new_key(diff) else diff.changes_if_key_stays


def _rotate_can_make_new_key(diff: HandleDiff) -> bool:
    """Return whether `diff` calls for a new key, and `keyctl rotate` is allowed to make it."""
    if diff.why_rotate_cannot_replace:
        return False  # For example, the new key would include an edit that nobody has reviewed.
    return diff.new_key is not None


def _would_touch_keys_of_doubtful_owner(
    handle: str, changes: Sequence[Change], inputs: PlanInputs
) -> bool:
    """Return whether a run has work to do on a manifest entry whose keys may be someone else's.

    An attacker could add a stranger's key to keyctl's state file, to have keyctl delete that key.
    """
    half_created_keys = inputs.prior.create_matches_for(handle)  # Interrupted runs left these.
    has_work = bool(changes or half_created_keys)
    return has_work and bool(inputs.trust.possibly_forged_key_ids(handle))


def _rotate_may_make(change: Change, diff: HandleDiff, inputs: PlanInputs) -> bool:
    """Return whether `keyctl rotate`, which runs without a review, may make this change."""
    if _is_blocked_by_postponed_expiry(change, diff, inputs):
        return False  # Someone gave an old key more time by hand. Overriding that needs a review.
    if change.origin is Origin.MANIFEST:
        return False  # Applying a manifest edit, or undoing a console edit, needs a review too.
    # Do not delete a key that expired while in use, because `keyctl check` must report that key.
    return not _deletes_evidence_of_lockout(change, inputs)


def _holds_for_skipped_rotation(diff: HandleDiff, inputs: PlanInputs) -> list[Hold]:
    """Return a hold (a message about skipped work) if `rotate` cannot replace a key that is due."""
    if _rotate_can_make_new_key(diff):
        return []
    if not _needs_new_key(diff.handle, inputs):
        return []
    reason = diff.why_rotate_cannot_replace or "only an apply can give this handle its new key."
    return [_hold_asking_user_to_apply(diff.handle, Action.REPLACE, reason, inputs=inputs)]


def _holds_for_old_keys(
    diff: HandleDiff, changes_to_make: Sequence[Change], inputs: PlanInputs
) -> list[Hold]:
    """Return a message (a `Hold`) for each piece of work on replaced keys that `rotate` skips.

    `diff` has every change that one manifest entry needs, and `changes_to_make` has those that
    `keyctl rotate` will make.
    """
    holds = []
    reported_key_ids = set()
    # `rotate` does not overrule a person who postponed a key's expiry by hand.
    for change in _changes_that_rotate_considers(diff):
        old_key = change.before
        if old_key and _is_blocked_by_postponed_expiry(change, diff, inputs):
            reason = _describe_extra_time(old_key, inputs)
            hold = _hold_asking_user_to_apply(diff.handle, change.action, reason, inputs=inputs)
            holds.append(hold)
            reported_key_ids.add(old_key.id)

    # Any other skipped delete gets a more general message.
    for key_id in _due_deletes_missing_from(changes_to_make, diff.handle, inputs):
        if key_id not in reported_key_ids:
            holds.append(_hold_for_skipped_delete(diff.handle, key_id, inputs))
    return holds


def _hold_for_skipped_delete(handle: str, key_id: str, inputs: PlanInputs) -> Hold:
    """Build the message (a hold) that says why `keyctl rotate` does not delete a replaced key."""
    label = label_key_by_id(key_id, inputs.live)
    reason = (
        f"its old key {label} is due to be deleted, but that key is affected by drift or "
        "by an edit that is not applied yet, such as a longer overlap."
    )
    return _hold_asking_user_to_apply(handle, Action.DELETE, reason, inputs=inputs)


def _due_deletes_missing_from(
    changes: Sequence[Change], handle: str, inputs: PlanInputs
) -> list[str]:
    """Return the IDs of a manifest entry's old keys whose delete is due but is not in `changes`."""
    deleted_ids = {change.before.id for change in changes if isinstance(change, DeleteOld)}
    return [
        old_key.id
        for old_key in inputs.prior[handle].old_keys
        if _is_due_for_deletion(handle, old_key, inputs) and old_key.id not in deleted_ids
    ]


def _is_due_for_deletion(handle: str, old_key: OldKey, inputs: PlanInputs) -> bool:
    """Return whether it is time to delete a key that a rotation has replaced."""
    due_change = old_keys.due_change(handle, old_key, inputs.prior, inputs.live)
    if not isinstance(due_change, DeleteOld):
        return False

    # If the key expired while in use, it stays so that `keyctl check` can report the lockout.
    must_stay_for_report = _deletes_evidence_of_lockout(due_change, inputs)
    return not must_stay_for_report


def _rotate_may_clean_up_half_created_keys(
    diff: HandleDiff, changes: Sequence[Change], inputs: PlanInputs
) -> bool:
    """Return whether `rotate` may finish or undo the creates that earlier runs left unfinished."""
    if diff.new_key:
        # The key that such a create made may serve as the new key, so the two go together.
        return diff.new_key in changes

    # No new key is wanted, so the key of a pending create would be deleted. That needs an apply.
    return inputs.prior[diff.handle].pending_create is None


def _needs_new_key(handle: str, inputs: PlanInputs) -> bool:
    """Return whether the manifest entry named `handle` is due for a new key."""
    saved_keys = inputs.prior[handle]
    if saved_keys.owes_new_key:
        return True  # An earlier run began to make a new key, and did not finish.

    current = saved_keys.current
    if current is None:
        return False
    if current.pending_merge:
        # The last rotation put its secret in a file in Git, which must be merged before the next.
        return False
    if _fixed_expiry_has_passed(current, inputs):
        return False  # A new key would get the same expiry date, and so would never work.

    return _is_due_by_saved_or_manifest_schedule(handle, current, inputs)


def _fixed_expiry_has_passed(key: KeyRecord, inputs: PlanInputs) -> bool:
    """Return whether keyctl gave a key a fixed expiry date (`expireAt`) that is now in the past."""
    settings_from_keyctl = inputs.prior.last_applied[key.id].settings  # Without console edits.
    if key.expire_after:
        return False  # The key has a lifetime, such as 90 days, in place of a fixed date.
    return settings_from_keyctl.is_expired(inputs.live.now)


def _is_due_by_saved_or_manifest_schedule(
    handle: str, saved_key: KeyRecord, inputs: PlanInputs
) -> bool:
    """Return whether a key is due for rotation, by its saved schedule or by the manifest's.

    The two differ while an edit of the schedule is not applied. Both count, so that such an edit
    cannot silently stop a rotation.
    """
    schedules = [saved_key.schedule] if saved_key.schedule else []
    if handle in inputs.manifest.keys:
        schedules.append(inputs.manifest.keys[handle].schedule)

    # With `early=True`, nearly due counts as due, so a daily job does not miss it by minutes.
    now = inputs.live.now
    return any(
        rotation.is_due(schedule, saved_key.created_at, now, early=True) for schedule in schedules
    )


def _is_blocked_by_postponed_expiry(change: Change, diff: HandleDiff, inputs: PlanInputs) -> bool:
    """Return whether an expiry that was postponed by hand is why `keyctl rotate` skips a change.

    `keyctl rotate` runs without a review, so it must not overrule a person who gave a replaced key
    more time.
    """
    if change.reason is Reason.GIVEN_MORE_TIME:
        return True  # This reason marks the delete of a key whose expiry was postponed.
    if change.origin is Origin.MANIFEST:
        return False  # `rotate` skips this change for another reason: it is a manifest edit.
    if _is_part_of_revocation(change, diff):
        return False  # The key may have leaked, so it must stop working whatever its expiry says.
    return _affects_extended_key(change, inputs)


def _affects_extended_key(change: Change, inputs: PlanInputs) -> bool:
    """Return whether a change acts on a replaced key whose expiry someone postponed by hand."""
    if change.before is None:
        return False  # The change acts on no existing key.
    old_key = inputs.prior[change.handle].old_key(change.before.id)
    return old_key is not None and old_keys.was_extended(old_key, inputs.prior, inputs.live)


def _is_part_of_revocation(change: Change, diff: HandleDiff) -> bool:
    """Return whether a change helps to end a key's access at once, as after a leak.

    `diff` has all the changes that are planned for the same manifest entry.
    """
    if change.reason is Reason.REVOKED:
        return True  # An earlier run began the revocation, and this change finishes it.

    # This run may revoke all the old keys itself, by a replacement with no grace period (overlap).
    replacement = diff.new_key
    return replacement is not None and replacement.revokes and not replacement.overlap


def _describe_extra_time(old_key: KeyRecord, inputs: PlanInputs) -> str:
    """Say that someone put off an old key's expiry, with the dates and the risk."""
    label = label_key_by_id(old_key.id, inputs.live)
    applied = inputs.prior.last_applied[old_key.id]
    extension = drift.find_drift_in_fields(
        ["expireAt"], applied=applied, live_record=old_key, live=inputs.live
    )
    return f"its old key {label} was given more time outside keyctl: {extension.describe()}"


def _deletes_evidence_of_lockout(change: Change, inputs: PlanInputs) -> bool:
    """Return whether a change would hide a lockout, by deleting a key that expired while in use.

    That key's users are locked out. `keyctl check` can report them only while the key exists.
    """
    if not _deletes_key_only_because_time_is_up(change) or change.before is None:
        return False  # A delete for any other reason, such as a leak, matters more than the report.

    old_key = inputs.prior[change.handle].old_key(change.before.id)
    if old_key is None:
        return False
    return late_users.has_locked_out_users(change.handle, old_key, inputs.prior, inputs.live)


def _deletes_key_only_because_time_is_up(change: Change) -> bool:
    """Return whether a change deletes a replaced key merely because its grace period is over."""
    grace_period_is_over = change.reason is Reason.OVERLAP_ENDED
    # An urgent replacement may also need all the old keys gone. The planner then labels the delete
    # `EARLIER_RUN`, the label for work that no run may skip.
    is_urgent = change.origin is Origin.EARLIER_RUN
    return grace_period_is_over and not is_urgent


def _hold_for_keys_of_doubtful_owner(handle: str, inputs: PlanInputs) -> Hold:
    """Tell the user that `rotate` skips a manifest entry whose keys may be someone else's.

    Say an attacker edits keyctl's state file, and lists another team's key under the entry
    `handle`. `keyctl rotate` would delete that key with no review, so it asks for an apply instead.
    """
    key_ids = inputs.trust.possibly_forged_key_ids(handle)
    labels = short_list([label_key_by_id(key_id, inputs.live) for key_id in key_ids])
    reason = (
        f"only the state says that key {labels} belongs to this handle. The live key's name or "
        "creation time does not fit, so it may be someone else's key."
    )
    # Every kind of action is skipped here, so name the most general one.
    return _hold_asking_user_to_apply(handle, Action.UPDATE, reason, inputs=inputs)


def _hold_asking_user_to_apply(
    handle: str, action: Action, reason: str, *, inputs: PlanInputs
) -> Hold:
    """Build the notice that `rotate` left some work out, and that the user should apply it."""
    return Hold(handle, action, f"{reason} {inputs.advisor.sentence(ReviewKey(handle))}")
