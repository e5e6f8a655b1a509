"""Selects the part of a handle's diff that this run carries out.

The diff is the same for every kind of run. Each change has an `Origin`, which says whether the
manifest, the clock or an earlier run asks for it, and each kind of run selects by that.
"""

from collections.abc import Sequence
from dataclasses import replace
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
from reconciler.model.lifecycle import Cause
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
    recovers_creates: bool = False  # Whether the run finishes or undoes interrupted creates.


def work_for_handle_left_out(handle: str, inputs: PlanInputs) -> HandleWork:
    """Plan the only work for a handle that this run does not cover: deleting its revoked keys.

    A handle is not covered if `--target` omits it, or if the run applies a reviewed plan that omits
    it. But a key that an earlier `--replace` revoked may have leaked, so its delete cannot wait.
    """
    diagnostics = []
    has_unfinished_replace = inputs.prior[handle].cause is Cause.SUSPECTED_LEAK
    applies_reviewed_plan = inputs.options.reviewed_handles is not None
    if has_unfinished_replace and not applies_reviewed_plan:
        how_to_finish = inputs.advisor.how_to(ApplyKey(handle))
        message = (
            f"{handle}: an earlier --replace did not finish, and this run leaves the key out. To "
            f"finish the replacement, {how_to_finish}."
        )
        diagnostics.append(warning(message))
    return HandleWork(handle, pending_revocations(handle, inputs), diagnostics=diagnostics)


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
    """Return an error for a key that has been replaced by a newer key which the state lacks.

    The only changes are the deletes of keys that an earlier `--replace` revoked. Those keys may
    have leaked, so their deletes do not wait for the state to be fixed.
    """
    current = inputs.prior[handle].current
    assert current is not None
    newer_key = inputs.prior.newer_keys[handle]
    fact, remedy = contradictions.describe_outdated_state(handle, current, newer_key)
    error = Diagnostic(f"{handle}: {fact}. {remedy}").for_handles(handle)
    return HandleWork(handle, pending_revocations(handle, inputs), outdated_error=error)


def work_for_apply(diff: HandleDiff, inputs: PlanInputs) -> HandleWork:
    """Select the changes that an apply makes to one key, and collect that key's errors."""
    handle = diff.handle
    changes = _changes_for_apply(diff, inputs)

    diagnostics = diff.diagnostics + _lifetime_breaches(handle, changes, inputs)
    diagnostics = [diagnostic.for_handles(handle) for diagnostic in diagnostics]
    if errors_in(diagnostics):
        # Skip the key's changes, but still delete any key that an earlier `--replace` revoked,
        # because that key may have leaked.
        return HandleWork(handle, pending_revocations(handle, inputs), diagnostics=diagnostics)

    # An interrupted run may have left a key that can serve as the new key. If this run puts off the
    # new key, it must not clean up that leftover key either.
    puts_off_new_key = diff.new_key is not None and diff.new_key not in changes
    return HandleWork(
        handle, changes, diagnostics=diagnostics, recovers_creates=not puts_off_new_key
    )


def _changes_for_apply(diff: HandleDiff, inputs: PlanInputs) -> list[Change]:
    """Return all of a key's changes, or with `--no-rotate` those that are not scheduled work."""
    changes = diff.changes
    if inputs.options.kind.leaves_out_rotations:
        changes = _without_scheduled_work(diff)
    if not _ends_lockout_alarm_on_purpose(diff.handle, changes, inputs):
        changes = _without_deletes_that_hide_lockout(changes, inputs)

    if inputs.trust.possibly_forged_key_ids(diff.handle):
        # A forged state could claim that an earlier run had these changes approved.
        return [_requiring_review(change) for change in changes]
    return changes


def _without_scheduled_work(diff: HandleDiff) -> list[Change]:
    """Return a key's changes without those that only the passing of time asks for."""
    changes = diff.changes
    if diff.new_key and _is_scheduled_rotation(diff.new_key):
        # The new key would have carried any edits, so the current key is updated instead.
        changes = diff.changes_if_key_stays
    return [change for change in changes if change.origin is not Origin.CLOCK]


def _ends_lockout_alarm_on_purpose(
    handle: str, changes: Sequence[Change], inputs: PlanInputs
) -> bool:
    """Return whether the user means to delete old keys, even those that expired while in use.

    keyctl normally keeps such a key, so that `keyctl check` can raise an alarm about its locked-out
    users. Deleting the key ends that alarm.
    """
    if handle in inputs.options.targets:
        return True  # The user asked for this handle with `--target`.

    # Removing a key, disabling it, or replacing it with no overlap is meant to end its old keys.
    desired_key = inputs.desired_keys.get(handle)
    if desired_key is None or desired_key.state == "disabled":
        return True
    return any(isinstance(change, NewKey) and not change.overlap for change in changes)


def _lockout_outlasts_edits(delete: Change, changes: Sequence[Change], inputs: PlanInputs) -> bool:
    """Return whether an old key's users will still count as locked out once `changes` are made.

    keyctl puts off the `delete` of a key that expired while in use, so that `keyctl check` can
    report its users. But an edit of `overlap` or `maxOverlap` moves their deadline for switching
    keys. If they then no longer count as locked out, there is no reason to put off the delete.
    """
    keyring = inputs.prior[delete.handle]
    for change in changes:
        if change.after and not isinstance(change, OldKeyChange):
            # This also recalculates the old keys' dates from the current key's new overlap.
            keyring = keyring.set_current(change.after)

    assert delete.before is not None
    old_key = keyring.old_key(delete.before.id)
    assert old_key is not None
    return late_users.has_locked_out_users(delete.handle, old_key, inputs.prior, inputs.live)


def _without_deletes_that_hide_lockout(
    changes: Sequence[Change], inputs: PlanInputs
) -> list[Change]:
    """Leave out the delete of any old key that expired while consumers were still using it.

    `keyctl check` needs that key's last use to report that those consumers are locked out.
    """
    kept_changes = []
    for change in changes:
        hides_lockout = _would_hide_lockout(change, inputs)
        must_skip_delete = hides_lockout and _lockout_outlasts_edits(change, changes, inputs)
        if not must_skip_delete:
            kept_changes.append(change)
            continue

        # The delete is skipped, so the old key stays. If the delete's origin is MANIFEST, it was
        # planned in place of a rename. Rename the key after all, so that later runs still recognize
        # it by its name.
        manifest_renames_key = change.origin is Origin.MANIFEST
        if manifest_renames_key:
            assert change.before is not None
            settings = change.before.settings._replace(name=inputs.desired_keys[change.handle].name)
            renamed = change.before._replace(settings=settings)
            kept_changes.append(UpdateOld(change.handle, before=change.before, after=renamed))
    return kept_changes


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


def _lifetime_breaches(
    handle: str, changes: Sequence[Change], inputs: PlanInputs
) -> list[Diagnostic]:
    """Check `policy.maxLifetime` for a key that this run keeps, counting from the key's creation.

    The first of `changes` is always the update of that key, even if the update changes nothing.
    """
    desired_key = inputs.desired_keys.get(handle)
    gets_new_key = any(isinstance(change, NewKey) for change in changes)
    if desired_key is None or not changes or gets_new_key:
        return []

    updated_key = changes[0].after
    created_at = updated_key.created_at if updated_key else None
    return list(policy.lifetime_breaches(inputs.manifest.policy, desired_key, created_at))


def work_for_rotate(diff: HandleDiff, inputs: PlanInputs) -> HandleWork:
    """Select the changes that `keyctl rotate` makes to one key.

    Nobody reviews that command, so it applies no edits and undoes no drift. If work is due but
    needs a review, the result has a hold: a notice that says what is left to an apply.
    """
    handle = diff.handle
    holds = []
    # Decide whether this run may replace the key.
    if diff.new_key and not diff.why_rotate_cannot_replace:
        candidates = diff.changes
    else:
        candidates = diff.changes_if_key_stays
        if _needs_new_key(handle, inputs):
            reason = diff.why_rotate_cannot_replace or (
                "only an apply can give this handle its new key."
            )
            holds.append(_hold_for_apply(handle, Action.REPLACE, reason, inputs=inputs))

    # Drop the changes that need a review, or that would hide locked-out users from `check`.
    changes = []
    reported_key_ids = set()
    for change in candidates:
        is_edit_or_drift = change.origin is Origin.MANIFEST  # Skipped without a notice.
        if change.before and _takes_back_extra_time(change, diff, inputs):
            reason = _describe_extra_time(change.before, inputs)
            holds.append(_hold_for_apply(handle, change.action, reason, inputs=inputs))
            reported_key_ids.add(change.before.id)
        elif not is_edit_or_drift and not _would_hide_lockout(change, inputs):
            changes.append(change)

    # Report each due delete that this run will not make, unless it was reported above.
    for key_id in _due_deletes_missing_from(changes, handle, inputs):
        if key_id not in reported_key_ids:
            label = label_key_by_id(key_id, inputs.live)
            reason = (
                f"its old key {label} is due to be deleted, but that key is affected by drift or "
                "by an edit that is not applied yet, such as a longer overlap."
            )
            holds.append(_hold_for_apply(handle, Action.DELETE, reason, inputs=inputs))

    has_work = bool(changes or inputs.prior.create_matches_for(handle))
    if has_work and inputs.trust.possibly_forged_key_ids(handle):
        # A forged state must not get `rotate` to change or delete someone else's key.
        return HandleWork(handle, holds=[_hold_for_possibly_forged_keys(handle, inputs)])

    recovers_creates = _rotate_may_settle_interrupted_creates(diff, changes, inputs)
    return HandleWork(handle, changes, holds, recovers_creates=recovers_creates)


def _due_deletes_missing_from(
    changes: Sequence[Change], handle: str, inputs: PlanInputs
) -> list[str]:
    """Return the IDs of a handle's old keys whose delete is due, but is missing from `changes`.

    An unapplied edit, such as a longer overlap, can put a delete off. `rotate` must then tell the
    user.
    """
    deleted_ids = {change.before.id for change in changes if isinstance(change, DeleteOld)}

    key_ids = []
    for old_key in inputs.prior[handle].old_keys:
        due = old_keys.due_change(handle, old_key, inputs.prior, inputs.live)
        # A key is kept on purpose if `keyctl check` needs it to report locked-out users.
        is_due_to_go = isinstance(due, DeleteOld) and not _would_hide_lockout(due, inputs)
        if is_due_to_go and old_key.id not in deleted_ids:
            key_ids.append(old_key.id)
    return key_ids


def _rotate_may_settle_interrupted_creates(
    diff: HandleDiff, changes: Sequence[Change], inputs: PlanInputs
) -> bool:
    """Return whether `rotate` may finish or undo the creates that earlier runs left unfinished."""
    if diff.new_key:
        # The key that such a create made may serve as the new key, so the two go together.
        return diff.new_key in changes

    # No new key is wanted, so the key of a pending create would be deleted. That needs an apply.
    return inputs.prior[diff.handle].pending_create is None


def _needs_new_key(handle: str, inputs: PlanInputs) -> bool:
    """Return whether a key's replacement was begun and not finished, or its rotation is due."""
    keyring = inputs.prior[handle]
    if keyring.owes_new_key:
        return True

    current = keyring.current
    if current is None:
        return False
    if current.pending_merge:
        return False  # No rotation begins until the last one's secret file is merged into main.

    applied_settings = inputs.prior.last_applied[current.id].settings
    has_fixed_expiry = not current.expire_after
    if has_fixed_expiry and applied_settings.is_expired(inputs.live.now):
        return False  # A new key would have the same `expireAt`, and so would never work.

    return _is_due_by_either_schedule(handle, current, inputs)


def _is_due_by_either_schedule(handle: str, current: KeyRecord, inputs: PlanInputs) -> bool:
    """Return whether the last applied schedule, or the manifest's, says to rotate a key now.

    Both count, so that an unapplied edit of the schedule cannot silently stop a rotation.
    """
    schedules = [current.schedule] if current.schedule else []
    if handle in inputs.manifest.keys:
        schedules.append(inputs.manifest.keys[handle].schedule)

    # `early` counts a rotation that is nearly due, so the daily job does not miss it by minutes.
    now = inputs.live.now
    return any(
        rotation.is_due(schedule, current.created_at, now, early=True) for schedule in schedules
    )


def _takes_back_extra_time(change: Change, diff: HandleDiff, inputs: PlanInputs) -> bool:
    """Return whether a change would undo an old key's extension, made by hand in the console.

    The extension is a later expiry. Undoing it needs a review, so `keyctl rotate` must not do so.
    """
    if change.reason is Reason.GIVEN_MORE_TIME:
        return True  # The planner has noticed the later expiry already.
    if change.origin is Origin.MANIFEST or change.before is None:
        return False  # `rotate` skips manifest edits anyway, and a create ends no key.

    # A revocation with no overlap ends all of the handle's earlier keys at once.
    revokes_every_key = diff.new_key and diff.new_key.revokes and not diff.new_key.overlap
    if revokes_every_key or change.reason is Reason.REVOKED:
        return False  # A revoked key may have leaked, so it must end whatever its expiry says.

    old_key = inputs.prior[change.handle].old_key(change.before.id)
    return old_key is not None and old_keys.was_extended(old_key, inputs.prior, inputs.live)


def _describe_extra_time(old_key: KeyRecord, inputs: PlanInputs) -> str:
    """Say that someone put off an old key's expiry, with the dates and the risk."""
    label = label_key_by_id(old_key.id, inputs.live)
    applied = inputs.prior.last_applied[old_key.id]
    extension = drift.find_drift_in_fields(
        ["expireAt"], applied=applied, live_record=old_key, live=inputs.live
    )
    return f"its old key {label} was given more time outside keyctl: {extension.describe()}"


def _would_hide_lockout(change: Change, inputs: PlanInputs) -> bool:
    """Return whether a change routinely deletes an old key that expired while it was still in use.

    `keyctl check` reads that key's last use to report that its consumers are locked out. Once the
    key is deleted, the check would pass although they are still locked out.
    """
    if change.reason is not Reason.OVERLAP_ENDED or change.before is None:
        return False
    if change.origin is Origin.EARLIER_RUN:
        return False  # The delete is part of a replacement that must leave no earlier key.

    old_key = inputs.prior[change.handle].old_key(change.before.id)
    if old_key is None:
        return False
    return late_users.has_locked_out_users(change.handle, old_key, inputs.prior, inputs.live)


def _hold_for_possibly_forged_keys(handle: str, inputs: PlanInputs) -> Hold:
    """Tell the user that `rotate` skips a handle whose recorded keys may be someone else's."""
    key_ids = inputs.trust.possibly_forged_key_ids(handle)
    labels = short_list([label_key_by_id(key_id, inputs.live) for key_id in key_ids])
    reason = (
        f"only the state says that key {labels} belongs to this handle. The live key's name or "
        "creation time does not fit, so it may be someone else's key."
    )
    return _hold_for_apply(handle, Action.UPDATE, reason, inputs=inputs)


def _hold_for_apply(handle: str, action: Action, reason: str, *, inputs: PlanInputs) -> Hold:
    """Build the notice that `rotate` left some work out, and that the user should apply it."""
    return Hold(handle, action, f"{reason} {inputs.advisor.sentence(ReviewKey(handle))}")
