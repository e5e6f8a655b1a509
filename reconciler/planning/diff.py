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
    gather_key_comparison,
    plan_disabling_before_new_key,
    plan_update,
)
from reconciler.planning.inputs import PlanInputs
from reconciler.planning.new_key import plan_new_key
from reconciler.planning.obstacles import why_new_key_needs_review
from reconciler.planning.wanted import resolve_wanted_key

_NO_REASON = Reason.DECLARED  # A plan prints no "because" for this reason.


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
    manifest_entry = inputs.desired_keys.get(handle)
    if manifest_entry is None:
        return _diff_undeclared_handle(handle, inputs)

    diff = _diff_manifest_entry(manifest_entry, inputs)
    if _holds_up_replacement_of_leaked_key(diff, inputs):
        # A leak is urgent, so try again without the manifest's new edits.
        with suppress(reissue.CannotReissue):
            return _diff_as_last_applied(manifest_entry, inputs)
    return diff


def _diff_manifest_entry(entry: DesiredKey, inputs: PlanInputs) -> HandleDiff:
    """Work out the changes that give one manifest entry the key that it describes.

    The entry may rename (move) or import a key. Any existing key may be updated or replaced.
    """
    wanted_key, entry_diagnostics = resolve_wanted_key(entry, inputs)
    move_or_import, move_or_import_diagnostics = _plan_move_or_import(entry, wanted_key, inputs)
    diagnostics = entry_diagnostics + move_or_import_diagnostics  # Later steps add none.

    if move_or_import and _is_offline_import(move_or_import):
        # An offline plan cannot read the key, so the import is the only change that it can list.
        return HandleDiff(
            entry.handle,
            [move_or_import],
            changes_if_key_stays=[],  # No key was read, so there is nothing to edit in place.
            why_review_is_needed=None,
            diagnostics=diagnostics,
        )

    # The resulting changes include the move or import, if there is one.
    comparison = gather_key_comparison(entry, wanted_key, inputs, move_or_import=move_or_import)
    update = plan_update(comparison)
    why_review_is_needed = why_new_key_needs_review(comparison, update)
    diff_without_diagnostics = _update_or_replace_key(comparison, update, why_review_is_needed)
    return diff_without_diagnostics._replace(diagnostics=diagnostics)


def _is_offline_import(move_or_import: Change) -> bool:
    """Return whether a change imports a key that keyctl could not read, because it is offline."""
    existing_key = move_or_import.before  # Every other move or import has the key's settings here.
    return existing_key is None


def _holds_up_replacement_of_leaked_key(diff: HandleDiff, inputs: PlanInputs) -> bool:
    """Return whether this run is a `keyctl rotate` that must replace a leaked key, but cannot.

    The obstacle may be an error in the manifest, or an edit that nobody has reviewed yet.
    """
    if not inputs.options.kind.is_rotate_command:
        return False
    leaked_key_awaits_replacement = inputs.prior[diff.handle].cause is Cause.SUSPECTED_LEAK
    return leaked_key_awaits_replacement and bool(diff.why_rotate_cannot_replace)


def _diff_as_last_applied(declared: DesiredKey, inputs: PlanInputs) -> HandleDiff:
    """Plan to replace a leaked key with a copy that has the settings which keyctl last applied.

    Say the replacement was interrupted, and the key's manifest entry (`declared`) now has an
    invalid or unreviewed edit. The leak cannot wait, so this plans from a stand-in entry without
    the edit. Raise `CannotReissue` if the copy would be unsafe or useless.
    """
    last_applied = reissue.record_to_reissue(
        declared.handle, manifest=inputs.manifest, prior=inputs.prior, live=inputs.live
    )
    stand_in_entry = reissue.as_declared_key(
        declared.handle, last_applied, location_of=declared.location_of
    )
    # The state notes the unfinished replacement, so this plans a new key even without an edit.
    comparison = gather_key_comparison(stand_in_entry, last_applied, inputs)
    return _update_or_replace_key(comparison, plan_update(comparison), why_review_is_needed=None)


def _plan_move_or_import(
    entry: DesiredKey, wanted_key: KeyRecord, inputs: PlanInputs
) -> tuple[Change | None, list[Diagnostic]]:
    """Plan the change that brings an existing key under a manifest entry, if the entry asks for it.

    With `movedFrom`, an entry takes over the key of its former name (a move). With `importId`, it
    adopts a key that keyctl does not manage yet. With neither, the change is None.
    """
    saved_key = inputs.prior[entry.handle].current
    is_being_renamed = entry.handle in inputs.prior.moves
    if saved_key and is_being_renamed:
        former_name = inputs.prior.moves[entry.handle]
        move = adoption.plan_move(entry, saved_key, former_name)
        return move, _errors_that_forbid_rename(entry, saved_key, inputs)

    if inputs.options.kind.is_rotate_command:
        # `keyctl rotate` applies no edits of the manifest, and an import is such an edit.
        return None, []

    return adoption.plan_import(
        key=entry,
        declared_record=wanted_key,
        current=saved_key,
        handles_by_key_id=inputs.handles_by_key_id,
        live=inputs.live,
        # If the API lists a newer key than the state has, the user may import that newer key.
        state_is_outdated=entry.handle in inputs.prior.newer_keys,
        advisor=inputs.advisor,
    )


def _errors_that_forbid_rename(
    key: DesiredKey, current: KeyRecord, inputs: PlanInputs
) -> list[Diagnostic]:
    """Return an error if a key's manifest entry cannot be renamed yet, or else an empty list.

    The user asks for the rename with `movedFrom`. It may rename the key's secret file too, so that
    file must first be merged into the main branch.
    """
    what_to_merge = current.pending_merge
    if not what_to_merge:
        return []
    if inputs.prior[key.handle].cause is Cause.SUSPECTED_LEAK:
        return []  # Replacing a leaked key must not wait for a merge.

    message = (
        f"{key.handle}: the key's secret file is not on the main branch yet, so `movedFrom` "
        f"cannot be applied. First merge {sanitize(what_to_merge)}."
    )
    return [Diagnostic(message, key.location_of("movedFrom"))]


def _update_or_replace_key(
    comparison: KeyComparison, in_place_edit: Change | None, why_review_is_needed: str | None
) -> HandleDiff:
    """Plan a new key for a manifest entry if it needs one, or else plan to edit its present key.

    `comparison` has what the manifest asks for and what exists now. `in_place_edit` is the change
    that would make the present key match the manifest, or None if there is no such key.
    `why_review_is_needed` is set if a person must approve any new key.
    """
    in_place_changes = _changes_without_new_key(comparison, in_place_edit)

    new_key = plan_new_key(comparison, in_place_edit, needs_review=bool(why_review_is_needed))
    if new_key:
        changes = _changes_with_new_key(comparison, new_key)
    else:
        # An interrupted run may have begun a replacement. Its keys are no longer wanted.
        changes = _with_deletes_for_abandoned_replacement(comparison, in_place_changes)

    return HandleDiff(
        handle=comparison.handle,
        changes=changes,
        changes_if_key_stays=in_place_changes,  # The fallback for a run that puts off new keys.
        why_review_is_needed=why_review_is_needed,
        diagnostics=[],
    )


def _changes_without_new_key(comparison: KeyComparison, update: Change | None) -> list[Change]:
    """List the update of the current key, if any, and the changes to the keys that preceded it."""
    changes = [update] if update else []
    return changes + _changes_for_replaced_keys(comparison, new_key=None)


def _changes_for_replaced_keys(comparison: KeyComparison, new_key: NewKey | None) -> list[Change]:
    return list(
        old_key_edits.changes_for_declared_handle(
            comparison.handle, comparison.wanted, new_key, comparison.prior, comparison.live
        )
    )


def _changes_with_new_key(comparison: KeyComparison, new_key: NewKey) -> list[Change]:
    """List the changes for a manifest entry that gets a new key, in the order they are made.

    Making the new key may fail, so every change that does not depend on that key comes first.
    """
    before_new_key: list[Change] = []
    if comparison.move_or_import:
        before_new_key.append(comparison.move_or_import)
    # If the manifest also disables the key, that must take effect even if the create fails.
    before_new_key += plan_disabling_before_new_key(comparison)

    # Keys from earlier rotations may still be in their grace period (the overlap). If the new key
    # cuts that period short, their users need the new key first.
    after_new_key = []
    for change in _changes_for_replaced_keys(comparison, new_key):
        if change.reason is Reason.OVERLAP_CUT:
            after_new_key.append(change)
        else:
            before_new_key.append(change)

    return [*before_new_key, new_key, *after_new_key]


def _with_deletes_for_abandoned_replacement(
    comparison: KeyComparison, changes: list[Change]
) -> list[Change]:
    """Return `changes` plus a delete for each key that an interrupted replacement left behind.

    Such a key is on standby: it keeps working until a later run finishes the replacement. Call this
    when the replacement is no longer wanted, since the key would otherwise stay forever.
    """
    standby_records = [standby_key.record for standby_key in comparison.keyring.standby_keys]
    # There is no point in editing a key that is about to be deleted.
    changes_to_other_keys = [change for change in changes if change.before not in standby_records]
    deletes = [
        DeleteOld(comparison.handle, before=record, after=None, reason=Reason.NOT_WANTED)
        for record in standby_records
    ]
    return [*changes_to_other_keys, *deletes]


def _diff_undeclared_handle(handle: str, inputs: PlanInputs) -> HandleDiff:
    """Work out the changes for an entry, named `handle`, that was removed from the manifest.

    The removal needs a person's review. A run without a review keeps the entry's current key, and
    only goes on retiring the keys that earlier rotations replaced.
    """
    removal_changes, diagnostics = _plan_removal(handle, inputs)
    return HandleDiff(
        handle=handle,
        changes=removal_changes,
        changes_if_key_stays=_due_old_key_changes(handle, inputs),
        why_review_is_needed=(
            "the manifest no longer declares this key, and that edit is not applied yet."
        ),
        diagnostics=diagnostics,
    )


def _plan_removal(handle: str, inputs: PlanInputs) -> tuple[list[Change], list[Diagnostic]]:
    """Plan to delete the keys of a removed manifest entry. Return the changes and any problems.

    If the manifest lists the entry under `forget`, keyctl only stops managing the keys. A key that
    may have leaked is deleted in either case.
    """
    leaked_key_deletes = pending_revocations(handle, inputs)
    if handle in inputs.manifest.forget:
        forget_changes, diagnostics = removal.plan_forget(handle, inputs.prior, inputs.live)
        return leaked_key_deletes + forget_changes, diagnostics

    other_deletes = _plan_remaining_deletes(handle, leaked_key_deletes, inputs)
    return leaked_key_deletes + other_deletes, []


def _plan_remaining_deletes(
    handle: str, planned_deletes: list[Change], inputs: PlanInputs
) -> list[Change]:
    """Plan to delete all the keys of one manifest entry, except any in `planned_deletes`."""
    # `keyctl destroy` also deletes keys that the manifest still declares, so it gives no reason.
    reason = _NO_REASON if inputs.options.destroy else Reason.UNDECLARED
    all_deletes = removal.plan_deletes(handle, inputs.prior, inputs.live, reason)

    keys_with_planned_delete = [delete.before for delete in planned_deletes]
    return [delete for delete in all_deletes if delete.before not in keys_with_planned_delete]


def pending_revocations(handle: str, inputs: PlanInputs) -> list[Change]:
    """Plan to delete the possibly leaked keys that an interrupted `--replace` failed to delete.

    `--replace` swaps a key that may have leaked for a new key, and then deletes the old key. That
    delete is urgent, so every run makes it, without a review.
    """
    if inputs.trust.possibly_forged_key_ids(handle):
        # Someone may have tampered with the saved state, to pass another team's key off as ours.
        # Nobody reviews these deletes, so plan none.
        return []

    due_changes = _due_old_key_changes(handle, inputs)
    return [change for change in due_changes if change.reason is Reason.REVOKED]


def _due_old_key_changes(handle: str, inputs: PlanInputs) -> list[Change]:
    """Return the deletes and expiry updates that are due for keys which rotations have replaced.

    Only the keys of the manifest entry named `handle` count. Edits of the manifest are ignored.
    """
    changes: list[Change] = []
    for old_key in inputs.prior[handle].old_keys:
        change = old_keys.due_change(handle, old_key, inputs.prior, inputs.live)
        if change:
            changes.append(change)
    return changes
