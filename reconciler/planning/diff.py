"""The diff for one handle: its keys as they are, against what the manifest declares."""

from typing import NamedTuple

from reconciler.core.errors import Diagnostic, errors_in
from reconciler.core.text import sanitize
from reconciler.model.changes import Change, DeleteOld, NewKey, Reason
from reconciler.model.lifecycle import Cause
from reconciler.model.manifest import DesiredKey
from reconciler.model.record import KeyRecord
from reconciler.planning import adoption, old_keys, removal
from reconciler.planning.comparison import (
    KeyComparison,
    compare_key,
    declared_part,
    plan_early_disabling,
    plan_update,
)
from reconciler.planning.inputs import PlanInputs
from reconciler.planning.new_key import plan_new_key
from reconciler.planning.obstacles import find_rotation_obstacle
from reconciler.planning.wanted import resolve_wanted_key


class HandleDiff(NamedTuple):
    """Every change that one handle needs. Each kind of run selects its part from this."""

    handle: str
    changes: list[Change]  # In the order in which they are carried out. An update may be a no-op.
    # The changes for a run that neither replaces nor deletes the current key.
    changes_if_key_stays: list[Change]
    obstacle: str | None  # Why only a reviewed apply could give the handle a new key.
    diagnostics: list[Diagnostic]

    @property
    def new_key(self) -> NewKey | None:
        for change in self.changes:
            if isinstance(change, NewKey):
                return change
        return None

    @property
    def rotation_obstacle(self) -> str | None:
        """Why `keyctl rotate` cannot give the handle a new key: its errors, or its obstacle."""
        errors = errors_in(self.diagnostics)
        if errors:
            return " ".join(error.message for error in errors)
        return self.obstacle


def diff_handle(handle: str, inputs: PlanInputs) -> HandleDiff:
    """Work out every change that would bring one handle in line with the manifest."""
    key = inputs.desired_keys.get(handle)
    if key is None:
        return _diff_undeclared_handle(handle, inputs)

    wanted, diagnostics = resolve_wanted_key(key, inputs)
    adoption_change, adoption_diagnostics = _plan_move_or_import(key, wanted, inputs)
    diagnostics = diagnostics + adoption_diagnostics
    if adoption_change and adoption_change.before is None:
        # An offline plan cannot see the key that it imports, so there is nothing to compare.
        return HandleDiff(
            handle,
            [adoption_change],
            changes_if_key_stays=[],
            obstacle=None,
            diagnostics=diagnostics,
        )

    comparison = compare_key(key, wanted, inputs, adoption_change=adoption_change)
    diff = _diff_declared_key(comparison)._replace(diagnostics=diagnostics)

    if inputs.options.kind.is_rotate_command and diff.rotation_obstacle:
        # A revocation waits for no edit, so `rotate` finishes it with the key as last applied.
        last_applied = _key_to_reissue(handle, wanted, inputs)
        if last_applied:
            return _diff_declared_key(compare_key(key, last_applied, inputs))
    return diff


def _plan_move_or_import(
    key: DesiredKey, wanted: KeyRecord, inputs: PlanInputs
) -> tuple[Change | None, list[Diagnostic]]:
    """Plan the change that brings an existing key under this handle, if one is due."""
    keyring = inputs.prior[key.handle]
    if keyring.current and key.handle in inputs.prior.moves:
        move = adoption.plan_move(key, keyring.current, inputs.prior.moves[key.handle])
        return move, _check_file_can_move(key, keyring.current, keyring.cause)

    if inputs.options.kind.is_rotate_command:
        return None, []
    has_newer_key = key.handle in inputs.prior.newer_keys
    return adoption.plan_import(
        key, wanted, keyring.current, inputs.handles_by_key_id, inputs.live, has_newer_key
    )


def _check_file_can_move(
    key: DesiredKey, current: KeyRecord, cause: Cause | None
) -> list[Diagnostic]:
    """Refuse to move a key whose file is waiting to be merged, unless the key is being revoked."""
    if not current.pending_merge or cause is Cause.SUSPECTED_LEAK:
        return []
    message = (
        f"{key.handle}: its file is not on the main branch, so it cannot move. "
        f"First merge {sanitize(current.pending_merge)}."
    )
    return [Diagnostic(message, key.location_of("movedFrom"))]


def _diff_declared_key(comparison: KeyComparison) -> HandleDiff:
    """Diff a declared handle twice: as if its current key stays, and with any new key it needs."""
    update = plan_update(comparison)
    changes_if_key_stays = [update] if update else []
    changes_if_key_stays += _plan_old_keys(comparison, new_key=None)

    obstacle = find_rotation_obstacle(comparison, update)
    new_key = plan_new_key(comparison, update, obstacle)
    if new_key:
        changes = _changes_around_new_key(comparison, new_key)
    else:
        changes = _with_standby_keys_deleted(comparison, changes_if_key_stays)

    return HandleDiff(
        handle=comparison.handle,
        changes=changes,
        changes_if_key_stays=changes_if_key_stays,
        obstacle=obstacle,
        diagnostics=[],
    )


def _plan_old_keys(comparison: KeyComparison, new_key: NewKey | None) -> list[Change]:
    return list(
        old_keys.changes_for_declared_handle(
            comparison.handle, comparison.wanted, new_key, comparison.prior, comparison.live
        )
    )


def _changes_around_new_key(comparison: KeyComparison, new_key: NewKey) -> list[Change]:
    """List a new key with the changes that come before and after it, in that order."""
    before_new_key: list[Change] = []
    if comparison.adoption_change:
        before_new_key.append(comparison.adoption_change)
    before_new_key += plan_early_disabling(comparison)

    after_new_key = []
    for change in _plan_old_keys(comparison, new_key):
        if change.reason is Reason.OVERLAP_CUT:
            # An old key's overlap is cut short only once the new key has been delivered.
            after_new_key.append(change)
        else:
            before_new_key.append(change)

    return [*before_new_key, new_key, *after_new_key]


def _with_standby_keys_deleted(comparison: KeyComparison, changes: list[Change]) -> list[Change]:
    """Delete the keys that an unfinished replacement left on standby, as none is wanted now."""
    standby_records = [old_key.record for old_key in comparison.keyring.standby_keys]
    other_changes = [change for change in changes if change.before not in standby_records]
    deletes = [
        DeleteOld(comparison.handle, before=record, after=None, reason=Reason.NOT_WANTED)
        for record in standby_records
    ]
    return [*other_changes, *deletes]


def _key_to_reissue(handle: str, wanted: KeyRecord, inputs: PlanInputs) -> KeyRecord | None:
    """Return the key as it was last applied, if an unfinished `--replace` may safely make that."""
    keyring = inputs.prior[handle]
    if keyring.cause is not Cause.SUSPECTED_LEAK or keyring.current is None:
        return None

    last_applied = declared_part(inputs.prior.last_applied[keyring.current.id])
    if not inputs.trust.believes_recorded_access(last_applied.settings, keyring.current.settings):
        return None

    # A secret goes only where both the state and the manifest say that it should.
    if not last_applied.destinations or not last_applied.has_same_destinations(wanted):
        return None
    return last_applied._replace(destinations=wanted.destinations)


def _diff_undeclared_handle(handle: str, inputs: PlanInputs) -> HandleDiff:
    """Diff a handle that is only in the state: forget it if the manifest says so, or delete it."""
    revocations = pending_revocations(handle, inputs)
    diagnostics: list[Diagnostic] = []
    if handle in inputs.manifest.forget:
        removals, diagnostics = removal.plan_forget(handle, inputs.prior, inputs.live)
    else:
        reason = Reason.DECLARED if inputs.options.destroy else Reason.UNDECLARED
        deletes = removal.plan_deletes(handle, inputs.prior, inputs.live, reason)
        revoked_records = [change.before for change in revocations]
        removals = [delete for delete in deletes if delete.before not in revoked_records]

    return HandleDiff(
        handle=handle,
        changes=revocations + removals,
        changes_if_key_stays=_due_old_key_changes(handle, inputs),
        obstacle="the manifest no longer declares it, and that edit is not applied.",
        diagnostics=diagnostics,
    )


def pending_revocations(handle: str, inputs: PlanInputs) -> list[Change]:
    """Return the deletes that an earlier `--replace` still owes. Every run carries these out."""
    if inputs.trust.unproven_key_ids(handle):
        return []
    due_changes = _due_old_key_changes(handle, inputs)
    return [change for change in due_changes if change.reason is Reason.REVOKED]


def _due_old_key_changes(handle: str, inputs: PlanInputs) -> list[Change]:
    """Return the changes that the handle's old keys need whatever the manifest says."""
    changes: list[Change] = []
    for old_key in inputs.prior[handle].old_keys:
        change = old_keys.due_change(handle, old_key, inputs.prior, inputs.live)
        if change:
            changes.append(change)
    return changes
