"""The diff for one handle: its keys as they are, against what the manifest declares."""

from contextlib import suppress
from typing import NamedTuple

from reconciler.core.errors import Diagnostic, errors_in
from reconciler.core.text import sanitize
from reconciler.model.changes import Change, DeleteOld, NewKey, Reason
from reconciler.model.lifecycle import Cause
from reconciler.model.manifest import DesiredKey
from reconciler.model.record import KeyRecord
from reconciler.planning import adoption, old_key_edits, old_keys, reissue, removal
from reconciler.planning.comparison import (
    KeyComparison,
    compare_key,
    plan_disabling_before_new_key,
    plan_update,
)
from reconciler.planning.inputs import PlanInputs
from reconciler.planning.new_key import plan_new_key
from reconciler.planning.obstacles import why_new_key_needs_review
from reconciler.planning.wanted import resolve_wanted_key


class HandleDiff(NamedTuple):
    """Every change that one handle needs. Each kind of run selects its part from this."""

    handle: str
    changes: list[Change]  # In the order in which they are carried out. An update may be a no-op.
    # The changes for a run that neither replaces nor deletes the current key.
    changes_if_key_stays: list[Change]
    why_review_is_needed: str | None  # Set if only `keyctl apply` may give the handle a new key.
    diagnostics: list[Diagnostic]

    @property
    def new_key(self) -> NewKey | None:
        for change in self.changes:
            if isinstance(change, NewKey):
                return change
        return None

    @property
    def why_rotate_cannot_replace(self) -> str | None:
        """Say why `keyctl rotate` cannot give this handle a new key, or return None if it can."""
        errors = errors_in(self.diagnostics)
        if errors:
            return " ".join(error.message for error in errors)
        return self.why_review_is_needed


def diff_handle(handle: str, inputs: PlanInputs) -> HandleDiff:
    """Work out every change that would bring the key named `handle` in line with the manifest."""
    declared = inputs.desired_keys.get(handle)
    if declared is None:
        return _diff_undeclared_handle(handle, inputs)

    wanted, diagnostics = resolve_wanted_key(declared, inputs)
    move_or_import, move_or_import_diagnostics = _plan_move_or_import(declared, wanted, inputs)
    diagnostics = diagnostics + move_or_import_diagnostics
    if move_or_import and move_or_import.before is None:
        # An offline plan cannot see the key that it imports, so there is nothing to compare.
        return HandleDiff(
            handle,
            [move_or_import],
            changes_if_key_stays=[],
            why_review_is_needed=None,
            diagnostics=diagnostics,
        )

    comparison = compare_key(declared, wanted, inputs, move_or_import=move_or_import)
    update = plan_update(comparison)
    why_review_is_needed = why_new_key_needs_review(comparison, update)
    diff = _diff_declared_key(comparison, update, why_review_is_needed)
    diff = diff._replace(diagnostics=diagnostics)

    has_unfinished_replace = inputs.prior[handle].cause is Cause.SUSPECTED_LEAK
    is_rotate_command = inputs.options.kind.is_rotate_command
    if is_rotate_command and has_unfinished_replace and diff.why_rotate_cannot_replace:
        # Replacing a leaked key must not wait for someone to apply an edit of the manifest. So
        # `rotate` finishes an interrupted `--replace` without the edit, wherever that is safe.
        with suppress(reissue.CannotReissue):
            return _diff_as_last_applied(declared, inputs)
    return diff


def _diff_as_last_applied(declared: DesiredKey, inputs: PlanInputs) -> HandleDiff:
    """Work out a key's changes while ignoring any manifest edits that are not applied yet.

    This lets `keyctl rotate` finish replacing a leaked key without waiting for a review of those
    edits. Raise `CannotReissue` if the key cannot be replaced without a review.
    """
    record = reissue.record_to_reissue(
        declared.handle, manifest=inputs.manifest, prior=inputs.prior, live=inputs.live
    )
    unedited = reissue.as_declared_key(declared.handle, record, location_of=declared.location_of)
    comparison = compare_key(unedited, record, inputs)
    return _diff_declared_key(comparison, plan_update(comparison), why_review_is_needed=None)


def _plan_move_or_import(
    key: DesiredKey, wanted: KeyRecord, inputs: PlanInputs
) -> tuple[Change | None, list[Diagnostic]]:
    """Plan the change that a key's `movedFrom` or `importId` asks for, unless it is done already.

    Return that change, or None, together with any errors and warnings.
    """
    keyring = inputs.prior[key.handle]
    if keyring.current and key.handle in inputs.prior.moves:
        old_handle = inputs.prior.moves[key.handle]
        move = adoption.plan_move(key, keyring.current, old_handle)
        return move, _refuse_move_of_unmerged_file(key, keyring.current, keyring.cause)

    if inputs.options.kind.is_rotate_command:
        # `keyctl rotate` applies no edits of the manifest, so it imports nothing. It never reaches
        # the move above either, because `prior.moves` is empty for that command.
        return None, []

    # An outdated state may have missed a rotation. The user may then import the newer key, even
    # though the recorded key still exists.
    recorded_key_was_replaced = key.handle in inputs.prior.newer_keys
    return adoption.plan_import(
        key=key,
        declared_record=wanted,
        current=keyring.current,
        handles_by_key_id=inputs.handles_by_key_id,
        live=inputs.live,
        state_is_outdated=recorded_key_was_replaced,
        advisor=inputs.advisor,
    )


def _refuse_move_of_unmerged_file(
    key: DesiredKey, current: KeyRecord, replacement_cause: Cause | None
) -> list[Diagnostic]:
    """Refuse to rename a key's handle while the key's secret file is not merged into main yet.

    The rename may have to rename that file too. A key that may have leaked is exempt, because its
    replacement must not wait for a merge.
    """
    if not current.pending_merge or replacement_cause is Cause.SUSPECTED_LEAK:
        return []
    message = (
        f"{key.handle}: the key's secret file is not on the main branch yet, so `movedFrom` "
        f"cannot be applied. First merge {sanitize(current.pending_merge)}."
    )
    return [Diagnostic(message, key.location_of("movedFrom"))]


def _diff_declared_key(
    comparison: KeyComparison, update: Change | None, why_review_is_needed: str | None
) -> HandleDiff:
    """Work out the changes for a key that the manifest declares.

    The result has two alternative lists: `changes`, which may replace the key, and
    `changes_if_key_stays`, for a run that puts off replacements, as with `--no-rotate`.

    `update` edits the current key in place. `why_review_is_needed` is set if a new key must wait
    for `keyctl apply`, and may not be made by `keyctl rotate`.
    """
    changes_if_key_stays = [update] if update else []
    changes_if_key_stays += _plan_old_keys(comparison, new_key=None)

    new_key = plan_new_key(comparison, update, needs_review=bool(why_review_is_needed))
    if new_key:
        changes = _changes_around_new_key(comparison, new_key)
    else:
        changes = _with_deletes_for_abandoned_replacement(comparison, changes_if_key_stays)

    return HandleDiff(
        handle=comparison.handle,
        changes=changes,
        changes_if_key_stays=changes_if_key_stays,
        why_review_is_needed=why_review_is_needed,
        diagnostics=[],
    )


def _plan_old_keys(comparison: KeyComparison, new_key: NewKey | None) -> list[Change]:
    return list(
        old_key_edits.changes_for_declared_handle(
            comparison.handle, comparison.wanted, new_key, comparison.prior, comparison.live
        )
    )


def _changes_around_new_key(comparison: KeyComparison, new_key: NewKey) -> list[Change]:
    """List all the changes for a handle that gets a new key, in the order in which they are made.

    Making the new key may fail, so every change that does not depend on that key comes first.
    """
    before_new_key: list[Change] = []
    if comparison.move_or_import:
        before_new_key.append(comparison.move_or_import)
    before_new_key += plan_disabling_before_new_key(comparison)

    after_new_key = []
    for change in _plan_old_keys(comparison, new_key):
        if change.reason is Reason.OVERLAP_CUT:
            # This deletes an old key early. Its users need the new key before that happens.
            after_new_key.append(change)
        else:
            before_new_key.append(change)

    return [*before_new_key, new_key, *after_new_key]


def _with_deletes_for_abandoned_replacement(
    comparison: KeyComparison, changes: list[Change]
) -> list[Change]:
    """Return `changes` plus a delete for each key that an interrupted replacement left behind.

    Such a key (a standby key) is normally kept until a later run delivers a new key. Call this when
    no new key is wanted any more, since the standby key would otherwise stay forever.
    """
    standby_records = [old_key.record for old_key in comparison.keyring.standby_keys]
    # There is no point in editing a key that is about to be deleted.
    other_changes = [change for change in changes if change.before not in standby_records]
    deletes = [
        DeleteOld(comparison.handle, before=record, after=None, reason=Reason.NOT_WANTED)
        for record in standby_records
    ]
    return [*other_changes, *deletes]


def _diff_undeclared_handle(handle: str, inputs: PlanInputs) -> HandleDiff:
    """Work out the changes for a key that is in the state, but no longer in the manifest.

    The key is deleted, unless the manifest lists it under `forget`, which only stops managing it.
    """
    revocations = pending_revocations(handle, inputs)
    diagnostics: list[Diagnostic] = []
    if handle in inputs.manifest.forget:
        removals, diagnostics = removal.plan_forget(handle, inputs.prior, inputs.live)
    else:
        removals = _plan_remaining_deletes(handle, revocations, inputs)

    return HandleDiff(
        handle=handle,
        changes=revocations + removals,
        # `keyctl rotate` keeps the key, but still retires the older keys that it replaced.
        changes_if_key_stays=_due_old_key_changes(handle, inputs),
        why_review_is_needed=(
            "the manifest no longer declares this key, and that edit is not applied yet."
        ),
        diagnostics=diagnostics,
    )


def _plan_remaining_deletes(
    handle: str, revocations: list[Change], inputs: PlanInputs
) -> list[Change]:
    """Plan to delete each of a handle's keys, except those that `revocations` delete already."""
    reason = Reason.UNDECLARED
    if inputs.options.destroy:
        # `keyctl destroy` also deletes keys that are still in the manifest, so "no longer in the
        # manifest" could be false. DECLARED is the reason that prints no explanation.
        reason = Reason.DECLARED

    deletes = removal.plan_deletes(handle, inputs.prior, inputs.live, reason)
    revoked_records = [change.before for change in revocations]
    return [delete for delete in deletes if delete.before not in revoked_records]


def pending_revocations(handle: str, inputs: PlanInputs) -> list[Change]:
    """Plan the deletes that an interrupted `--replace` left undone.

    `--replace` swaps a key that may have leaked for a new key, and then deletes the old key. That
    delete is urgent, so even a run that otherwise skips this handle makes it.
    """
    if inputs.trust.possibly_forged_key_ids(handle):
        # Someone may have edited the state to list another team's key here. These deletes need no
        # review, so plan none.
        return []

    due_changes = _due_old_key_changes(handle, inputs)
    return [change for change in due_changes if change.reason is Reason.REVOKED]


def _due_old_key_changes(handle: str, inputs: PlanInputs) -> list[Change]:
    """Return the changes that replaced keys need even with no edit, such as an overdue delete."""
    changes: list[Change] = []
    for old_key in inputs.prior[handle].old_keys:
        change = old_keys.due_change(handle, old_key, inputs.prior, inputs.live)
        if change:
            changes.append(change)
    return changes
