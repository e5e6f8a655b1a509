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
    """Plan the urgent work for a manifest entry that this run otherwise skips.

    A run skips an entry that `--target` omits, or that is not in the reviewed plan which it
    applies. It still deletes the leaked keys that an interrupted `--replace` left behind. It also
    warns about an unfinished `--replace`, unless it only applies a plan that was already reviewed.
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

    leaked_key_deletes = pending_revocations(handle, inputs)
    return HandleWork(handle, leaked_key_deletes, diagnostics=diagnostics)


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
    """Plan the work for a key whose replacement is missing from keyctl's saved state.

    The state is outdated, so the result has an error and almost no changes. It only deletes the
    leaked keys that an interrupted `--replace` left behind, because that cannot wait.
    """
    recorded_key = inputs.prior[handle].current
    assert recorded_key is not None
    newer_key = inputs.prior.newer_keys[handle]
    problem, remedy = contradictions.describe_outdated_state(handle, recorded_key, newer_key)
    error = Diagnostic(f"{handle}: {problem}. {remedy}").for_handles(handle)
    leaked_key_deletes = pending_revocations(handle, inputs)
    return HandleWork(handle, leaked_key_deletes, outdated_error=error)


def work_for_apply(diff: HandleDiff, inputs: PlanInputs) -> HandleWork:
    """Select the changes that an apply makes to one key, and collect that key's errors."""
    handle = diff.handle
    changes = _changes_for_apply(diff, inputs)

    diagnostics = diff.diagnostics + _max_lifetime_errors(handle, changes, inputs)
    diagnostics = [diagnostic.for_handles(handle) for diagnostic in diagnostics]
    if errors_in(diagnostics):
        # Skip the key's changes, but still delete any key that an earlier `--replace` revoked,
        # because that key may have leaked.
        return HandleWork(handle, pending_revocations(handle, inputs), diagnostics=diagnostics)

    # A run normally finishes or undoes the key creations that earlier runs left half done. If it
    # puts off the new key, it must leave them alone, since one may yet become that key.
    puts_off_new_key = diff.new_key is not None and diff.new_key not in changes
    return HandleWork(
        handle, changes, diagnostics=diagnostics, recovers_creates=not puts_off_new_key
    )


def _changes_for_apply(diff: HandleDiff, inputs: PlanInputs) -> list[Change]:
    """Choose which of one key's possible changes `keyctl apply` makes."""
    changes = diff.changes
    if inputs.options.kind.leaves_out_rotations:  # The user passed `--no-rotate`.
        changes = _without_scheduled_work(diff)

    # Normally, keep a replaced key that expired while it was still in use. `keyctl check` needs
    # that key to report that its users are locked out.
    if not _user_wants_old_keys_gone(diff.handle, changes, inputs):
        changes = _without_deletes_that_hide_lockout(changes, inputs)

    if inputs.trust.possibly_forged_key_ids(diff.handle):
        # Someone may have tampered with the saved state, to pass these changes off as the approved
        # work of an earlier run. Have them reviewed again.
        return [_requiring_review(change) for change in changes]
    return changes


def _without_scheduled_work(diff: HandleDiff) -> list[Change]:
    """Return a key's changes for `--no-rotate`, which skips scheduled rotations and deletes."""
    changes = diff.changes
    if diff.new_key and _is_scheduled_rotation(diff.new_key):
        # Manifest edits would have taken effect through the new key. Without that key, use the
        # alternative list of changes, which edits the current key in place.
        changes = diff.changes_if_key_stays
    return [change for change in changes if change.origin is not Origin.CLOCK]


def _user_wants_old_keys_gone(handle: str, changes: Sequence[Change], inputs: PlanInputs) -> bool:
    """Return whether the user means to delete an entry's replaced keys, whoever used them.

    keyctl normally keeps a replaced key that expired while in use, so that `keyctl check` can
    report its locked-out users. `handle` is the name of the manifest entry.
    """
    if handle in inputs.options.targets:
        return True  # The user singled this entry out with `--target`.

    # Removing or disabling the entry is meant to end all of its keys.
    desired_key = inputs.desired_keys.get(handle)
    if desired_key is None or desired_key.state == "disabled":
        return True
    # So is a replacement that gives the previous key no time to keep working (no overlap).
    return any(isinstance(change, NewKey) and not change.overlap for change in changes)


def _lockout_outlasts_edits(delete: Change, changes: Sequence[Change], inputs: PlanInputs) -> bool:
    """Return whether a replaced key's users will still count as locked out after `changes`.

    They count as locked out if they went on using the key past their deadline for switching, and
    the key then expired. An edit of `overlap` or `maxOverlap` can move that deadline. `delete` is
    the planned delete of the key.
    """
    # Simulate the edits on a copy of the manifest entry's keys.
    keys_after_edits = inputs.prior[delete.handle]
    for change in changes:
        if change.after and not isinstance(change, OldKeyChange):
            # This is a change to the current key. Storing it also moves the replaced keys' dates.
            keys_after_edits = keys_after_edits.set_current(change.after)

    assert delete.before is not None
    old_key = keys_after_edits.old_key(delete.before.id)
    assert old_key is not None
    return late_users.has_locked_out_users(delete.handle, old_key, inputs.prior, inputs.live)


def _without_deletes_that_hide_lockout(
    changes: Sequence[Change], inputs: PlanInputs
) -> list[Change]:
    """Return `changes` without the delete of any replaced key that expired while still in use.

    That key's users are locked out. `keyctl check` can report them only while the key exists.
    """
    kept_changes = []
    for change in changes:
        hides_lockout = _would_hide_lockout(change, inputs)
        # An edit among `changes` may move the users' deadline, so that they no longer count.
        must_skip_delete = hides_lockout and _lockout_outlasts_edits(change, changes, inputs)
        if not must_skip_delete:
            kept_changes.append(change)
            continue

        # If the manifest renames the key, the delete was planned instead of that rename. The key
        # now stays, so rename it after all. Later runs recognize the key by its name.
        delete_stood_in_for_rename = change.origin is Origin.MANIFEST
        if delete_stood_in_for_rename:
            assert change.before is not None
            new_name = inputs.desired_keys[change.handle].name
            settings = change.before.settings._replace(name=new_name)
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


def _max_lifetime_errors(
    handle: str, changes: Sequence[Change], inputs: PlanInputs
) -> list[Diagnostic]:
    """Return an error if an existing key would live longer than `policy.maxLifetime` allows."""
    desired_key = inputs.desired_keys.get(handle)
    gets_new_key = any(isinstance(change, NewKey) for change in changes)
    if desired_key is None or not changes or gets_new_key:
        return []  # The key is being removed or replaced, or there is nothing to apply.

    # For a key that stays, the first change is always its update, even if that changes nothing.
    updated_key = changes[0].after
    created_at = updated_key.created_at if updated_key else None
    return list(policy.lifetime_breaches(inputs.manifest.policy, desired_key, created_at))


def work_for_rotate(diff: HandleDiff, inputs: PlanInputs) -> HandleWork:
    """Select the changes that `keyctl rotate` makes to the keys of one manifest entry.

    Nobody reviews that command, so it neither applies manifest edits nor undoes changes made in the
    console (drift). For due work that it must skip, it returns a hold: a notice that tells the user
    to run `keyctl apply`.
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

    # Drop the changes that need a review. Also keep any key that expired while in use, because
    # `keyctl check` needs that key to report its locked-out users.
    changes = []
    reported_key_ids = set()
    for change in candidates:
        is_edit_or_drift = change.origin is Origin.MANIFEST  # Skipped without a notice.
        if change.before and _undoes_manual_extension(change, diff, inputs):
            reason = _describe_extra_time(change.before, inputs)
            holds.append(_hold_for_apply(handle, change.action, reason, inputs=inputs))
            reported_key_ids.add(change.before.id)
        elif not is_edit_or_drift and not _would_hide_lockout(change, inputs):
            changes.append(change)

    holds += _holds_for_skipped_deletes(handle, changes, reported_key_ids, inputs=inputs)

    # A key creation that an earlier run left half done counts as work too.
    has_work = bool(changes or inputs.prior.create_matches_for(handle))
    if has_work and inputs.trust.possibly_forged_key_ids(handle):
        # Someone may have tampered with the saved state, to have `rotate` change a stranger's key.
        return HandleWork(handle, holds=[_hold_for_possibly_forged_keys(handle, inputs)])

    recovers_creates = _rotate_may_settle_interrupted_creates(diff, changes, inputs)
    return HandleWork(handle, changes, holds, recovers_creates=recovers_creates)


def _holds_for_skipped_deletes(
    handle: str, changes: Sequence[Change], reported_key_ids: set[str], *, inputs: PlanInputs
) -> list[Hold]:
    """Build a notice for each replaced key that is due to be deleted, but that `changes` keep.

    The keys in `reported_key_ids` have a notice already, and get no second one.
    """
    holds = []
    for key_id in _due_deletes_missing_from(changes, handle, inputs):
        if key_id not in reported_key_ids:
            label = label_key_by_id(key_id, inputs.live)
            reason = (
                f"its old key {label} is due to be deleted, but that key is affected by drift or "
                "by an edit that is not applied yet, such as a longer overlap."
            )
            holds.append(_hold_for_apply(handle, Action.DELETE, reason, inputs=inputs))
    return holds


def _due_deletes_missing_from(
    changes: Sequence[Change], handle: str, inputs: PlanInputs
) -> list[str]:
    """Return the IDs of replaced keys that are due to be deleted, but that `changes` keep.

    An edit that is not applied yet can put off such a delete, and `keyctl rotate` then tells the
    user. Only the keys of the manifest entry named `handle` count.
    """
    deleted_ids = {change.before.id for change in changes if isinstance(change, DeleteOld)}

    key_ids = []
    for old_key in inputs.prior[handle].old_keys:
        due_change = old_keys.due_change(handle, old_key, inputs.prior, inputs.live)
        # Do not count a key that expired while in use. keyctl keeps that key on purpose, so that
        # `keyctl check` can report its locked-out users.
        should_be_deleted = isinstance(due_change, DeleteOld) and not _would_hide_lockout(
            due_change, inputs
        )
        if should_be_deleted and old_key.id not in deleted_ids:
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
    """Return whether a manifest entry is due for a new key, by schedule or from an earlier run."""
    saved_keys = inputs.prior[handle]
    if saved_keys.owes_new_key:
        return True  # An earlier run began to make a new key, and did not finish.

    current = saved_keys.current
    if current is None:
        return False
    if current.pending_merge:
        # The last rotation put its secret in a file in Git, which must be merged before the next.
        return False

    applied_settings = inputs.prior.last_applied[current.id].settings
    has_fixed_expiry = not current.expire_after
    if has_fixed_expiry and applied_settings.is_expired(inputs.live.now):
        return False  # A new key would have the same `expireAt`, and so would never work.

    return _is_due_by_either_schedule(handle, current, inputs)


def _is_due_by_either_schedule(handle: str, saved_key: KeyRecord, inputs: PlanInputs) -> bool:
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


def _undoes_manual_extension(change: Change, diff: HandleDiff, inputs: PlanInputs) -> bool:
    """Return whether a change would end a replaced key whose expiry someone postponed by hand.

    Overriding that person needs a review, so `keyctl rotate` must skip such a change.
    """
    if change.reason is Reason.GIVEN_MORE_TIME:
        return True  # The change was planned for the very purpose of undoing the extension.
    if change.origin is Origin.MANIFEST:
        return False  # `rotate` skips manifest edits anyway.
    if change.before is None:
        return False  # The change creates a key, and ends none.

    # After a leak, a new key may end all earlier keys at once, with no grace period (overlap).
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
    """Return whether a change routinely deletes a replaced key that expired while still in use.

    That key's users are locked out. `keyctl check` can report them only while the key exists.
    """
    deletes_because_time_is_up = change.reason is Reason.OVERLAP_ENDED
    if not deletes_because_time_is_up or change.before is None:
        return False
    if change.origin is Origin.EARLIER_RUN:
        # This delete is not routine. It has this origin only when it goes with a new key that must
        # end all earlier keys at once.
        return False

    old_key = inputs.prior[change.handle].old_key(change.before.id)
    if old_key is None:
        return False
    return late_users.has_locked_out_users(change.handle, old_key, inputs.prior, inputs.live)


def _hold_for_possibly_forged_keys(handle: str, inputs: PlanInputs) -> Hold:
    """Build the notice that `keyctl rotate` skips an entry whose keys may be someone else's.

    keyctl's saved state lists the keys under the manifest entry named `handle`, but someone may
    have tampered with that state. The notice tells the user to review and apply instead.
    """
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
