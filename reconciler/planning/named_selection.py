"""Selects the work for a key that `keyctl rotate HANDLE` names, or says why it cannot rotate.

The command answers events such as someone leaving the team. So it succeeds only if this run is the
first to deliver each named key's credential. Any other named key is held, which fails the run.
"""

from datetime import datetime

from reconciler.core.text import sanitize
from reconciler.model.changes import Action, NewKey
from reconciler.model.manifest import DesiredKey
from reconciler.model.record import KeyRecord
from reconciler.planning import selection
from reconciler.planning.diff import HandleDiff, pending_revocations
from reconciler.planning.inputs import PlanInputs
from reconciler.planning.new_credential import how_to_get_new_credential
from reconciler.planning.selection import HandleWork
from reconciler.plans.plan import Hold
from reconciler.remedies.actions import ReviewKey, RotateNow


def work_for_named_key(diff: HandleDiff, inputs: PlanInputs) -> HandleWork:
    """Select the changes for `keyctl rotate HANDLE`, which asks to replace one key right now.

    The user wants a secret that nobody has seen, say because a colleague has left. If this run
    cannot provide one, the result has a message (a `Hold`) that says why.
    """
    refusal = _why_key_cannot_rotate(diff, inputs)
    # If an earlier run began to replace a leaked key, finishing that outweighs any refusal.
    is_replacing_leaked_key = inputs.prior[diff.handle].has_unfinished_revocation
    if refusal and not is_replacing_leaked_key:
        return _refuse_rotation(diff.handle, refusal, inputs)

    work = selection.work_for_rotate(diff, inputs)
    if diff.new_key is None or diff.new_key not in work.changes:
        return work  # No new key is made, and `work.holds` already says why.
    return _with_notice_if_no_fresh_secret(work, diff.new_key, inputs)


def _refuse_rotation(handle: str, reason: str, inputs: PlanInputs) -> HandleWork:
    """Return the work for a key that may not rotate: a notice (`Hold`) with the reason.

    An earlier run may have replaced a leaked key and failed to delete it. That delete goes ahead.
    """
    notice = Hold(handle, Action.REPLACE, reason)
    leaked_key_deletes = pending_revocations(handle, inputs)
    return HandleWork(handle, leaked_key_deletes, holds=[notice])


def _with_notice_if_no_fresh_secret(
    work: HandleWork, new_key: NewKey, inputs: PlanInputs
) -> HandleWork:
    """Add a message to a rotation's work if the user will not get the fresh secret they asked for.

    Say the run only finishes an interrupted rotation, whose secret someone may have seen. The
    planned changes still go ahead. What remains undone is the further replacement that the user
    asked for. So the message is a `Hold`, which reports undone work and makes the run fail. It
    tells the user how to get a fresh secret afterwards.
    """
    message = _why_no_fresh_secret(new_key, inputs)
    if message is None:
        return work
    replacement_left_undone = Hold(new_key.handle, Action.REPLACE, message)
    return work._replace(holds=[*work.holds, replacement_left_undone])


def _why_no_fresh_secret(new_key: NewKey, inputs: PlanInputs) -> str | None:
    """Say why a planned key will not give the user a fresh, working secret, or return None.

    This happens only if the run finishes an earlier run's replacement, since `keyctl rotate`
    refuses to begin such a rotation itself.
    """
    handle = new_key.handle
    now = inputs.live.now

    if not _generates_working_secret(new_key, now):
        next_step = how_to_get_new_credential(
            handle, new_key.after, advisor=inputs.advisor, now=now
        )
        return (
            "this run only finishes an earlier run's replacement, which makes no new credential "
            f"that works. Afterwards, {next_step}."
        )

    interrupted_create = inputs.prior[handle].pending_create
    if interrupted_create and interrupted_create.may_be_in_use:
        return (
            "this run only finishes an earlier run's replacement, whose secret someone may have "
            f"seen already. For a new credential, ask again: {_how_to_rotate(handle, inputs)}."
        )
    return None


def _generates_working_secret(new_key: NewKey, now: datetime) -> bool:
    """Return whether a planned key gets a newly generated secret, and will work at once."""
    if new_key.hash_data is not None:
        return False  # The key's owner supplies the secret, in the manifest's `hashData` field.
    return new_key.after.settings.is_usable(now)


def _why_key_cannot_rotate(diff: HandleDiff, inputs: PlanInputs) -> str | None:
    """Say why a named key cannot rotate now and what to do instead, or return None if it can."""
    handle = diff.handle
    key = inputs.desired_keys.get(handle)
    if key is None:
        return _describe_undeclared_key(handle, inputs)

    current = inputs.prior[handle].current
    if current is None:
        return _describe_unapplied_key(key, inputs)
    if current.id not in inputs.live.keys:
        how_to_apply = inputs.advisor.how_to(ReviewKey(handle))
        return f"the key was deleted outside keyctl. To create a new key, {how_to_apply}."

    return (
        _why_rotation_cannot_help(key, current, inputs)
        or _describe_key_needing_apply(diff, inputs)
        or _describe_unmerged_file(key, current, inputs)
        or _describe_missing_destination(key, current, inputs)
        or _describe_protection(key, inputs)
    )


def _describe_undeclared_key(handle: str, inputs: PlanInputs) -> str:
    """Tell a user who asked to rotate the key named `handle` that the manifest has no such name.

    The name may be mistyped, or someone may have renamed or removed the key.
    """
    is_known_to_keyctl = bool(inputs.prior[handle].key_ids)
    if not is_known_to_keyctl:
        hint = inputs.manifest.suggest_handle(handle, inputs.manifest.keys)
        if not hint:
            hint = " A key's handle is its name under `keys` in the manifest."
        return f"the manifest declares no key with this handle.{hint}"

    handle_after_rename = inputs.manifest.declared_handle(handle)
    if handle_after_rename != handle:
        how_to_go_on = _how_to_apply_and_rotate(handle_after_rename, inputs)
        return (
            f"the manifest renames this handle to {handle_after_rename}, and that edit is not "
            f"applied yet. {how_to_go_on}"
        )
    return (
        "the manifest no longer declares this key, and that edit is not applied yet. To keep the "
        "key and rotate it, put its block back. To apply the edit, "
        f"{inputs.advisor.how_to(ReviewKey(handle))}."
    )


def _describe_unapplied_key(key: DesiredKey, inputs: PlanInputs) -> str:
    """Tell a user who asked to rotate a key that its manifest entry must be applied first.

    The entry renames, imports or creates the key. The message is printed after the key's name.
    """
    is_being_renamed = key.moved_from is not None and inputs.prior[key.moved_from].current
    if is_being_renamed:
        return f"its `movedFrom` is not applied. {_how_to_apply_and_rotate(key.handle, inputs)}"
    if key.import_id:
        return f"its import is not applied. {_how_to_apply_and_rotate(key.handle, inputs)}"

    how_to_apply = inputs.advisor.how_to(ReviewKey(key.handle))
    return f"this handle has no key to rotate yet. To create the key, {how_to_apply}."


def _why_rotation_cannot_help(
    entry: DesiredKey, saved_key: KeyRecord, inputs: PlanInputs
) -> str | None:
    """Say why rotating a key cannot give it a working credential, and what to do instead.

    Return None if a rotation can.
    """
    if entry.hash_data or saved_key.hash_data_summary:
        problem = "its owner supplies its credential as `hashData`, so keyctl cannot make another"
    elif entry.is_past_expiry(inputs.live.now):
        problem = "its `expireAt` has passed, so a new key would not work either"
    elif saved_key.cut_off:  # How someone stopped the key from working, such as "disabled".
        problem = (
            f"it was {saved_key.cut_off} and may have leaked, so a rotation must not bring it back"
        )
    elif not saved_key.settings.enabled:
        problem = "it is disabled, so a new key would not work either"
    else:
        return None

    remedy = how_to_get_new_credential(
        entry.handle, saved_key, advisor=inputs.advisor, now=inputs.live.now
    )
    return f"{problem}. {remedy[0].upper()}{remedy[1:]}."


def _describe_key_needing_apply(diff: HandleDiff, inputs: PlanInputs) -> str | None:
    """Say why a key needs an apply before it can rotate, or return None if it needs none.

    The reason may be a change made outside keyctl, an unapplied edit or an error in the manifest.
    """
    reason = diff.why_rotate_cannot_replace
    if reason is None:
        return None
    return f"{reason} {_how_to_apply_and_rotate(diff.handle, inputs)}"


def _describe_unmerged_file(key: DesiredKey, current: KeyRecord, inputs: PlanInputs) -> str | None:
    """Return a message if the secret file of the key's last rotation still awaits its merge."""
    if not current.pending_merge:
        return None
    return (
        "the secret file of its last rotation has not reached the main branch. Merge "
        f"{sanitize(current.pending_merge)}, and then {_how_to_rotate(key.handle, inputs)}."
    )


def _describe_missing_destination(
    key: DesiredKey, current: KeyRecord, inputs: PlanInputs
) -> str | None:
    """Explain why a CI job must not rotate an imported key whose new secret has nowhere to go.

    The new secret would be lost when the job ends. Return None if there is no such problem.
    """
    if not _ci_job_would_lose_secret(key, inputs):
        return None
    if not current.awaits_first_delivery:
        return None  # The key was not imported, or keyctl has rotated it since.
    if key.schedule.every:
        return None  # Its schedule will rotate it in the same way anyway.

    missing_fields = "a `secret`"
    if key.prevent_destroy and key.rotation is None:
        # `preventDestroy` lets a key be replaced only if it declares a `rotation`.
        missing_fields += " and `rotation: {overlap: 24h}`"
    return (
        "it was imported and has no `secret` destination, so its users would not find a new "
        f"credential. Give it {missing_fields} and apply that edit, which rotates the key."
    )


def _ci_job_would_lose_secret(key: DesiredKey, inputs: PlanInputs) -> bool:
    """Return whether this is a CI job, and a key's new secret would go only to the default folder.

    That folder is local, so it is lost when the job ends.
    """
    if not inputs.advisor.is_in_pipeline:
        return False
    return all(destination.is_default for destination in key.destinations)


def _describe_protection(key: DesiredKey, inputs: PlanInputs) -> str | None:
    """Return a message if `preventDestroy` forbids the rotation, as it does without `rotation`."""
    if not key.prevent_destroy or key.rotation is not None:
        return None
    return (
        "it has `preventDestroy`, which allows a rotation only if the key has a `rotation` block. "
        "Add `rotation: {overlap: 24h}` and apply that edit. Then "
        f"{_how_to_rotate(key.handle, inputs)}."
    )


def _how_to_apply_and_rotate(handle: str, inputs: PlanInputs) -> str:
    """Tell the user to apply a key's pending changes, and to ask for the rotation again."""
    return (
        f"{inputs.advisor.sentence(ReviewKey(handle))} If that apply makes no new key, "
        f"{_how_to_rotate(handle, inputs)}."
    )


def _how_to_rotate(handle: str, inputs: PlanInputs) -> str:
    return inputs.advisor.how_to(RotateNow((handle,)))
