"""Selects the part of a handle's diff that this run carries out.

The diff is the same for every kind of run. Each change has an `Origin`, which says whether the
manifest, the clock or an earlier run asks for it, and each kind of run selects by that.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from reconciler.core.errors import Diagnostic, errors_in, warning
from reconciler.core.text import short_list
from reconciler.model.changes import Action, Change, NewKey, Origin, Reason
from reconciler.model.lifecycle import Cause
from reconciler.planning import contradictions, old_keys, rotation
from reconciler.planning.checks import policy
from reconciler.planning.diff import HandleDiff, pending_revocations
from reconciler.planning.inputs import PlanInputs
from reconciler.plans.plan import Hold


class HandleWork(NamedTuple):
    """What this run does for one handle."""

    handle: str
    changes: Sequence[Change] = ()
    holds: Sequence[Hold] = ()
    diagnostics: Sequence[Diagnostic] = ()
    outdated_error: Diagnostic | None = None  # Set if the state has missed a run for this handle.
    recovers_creates: bool = False  # Whether the run settles the handle's interrupted creates.


def work_for_uncovered_handle(handle: str, inputs: PlanInputs) -> HandleWork:
    """Select the work for a handle that the run leaves out: only its pending revocations."""
    diagnostics = []
    has_unfinished_replace = inputs.prior[handle].cause is Cause.SUSPECTED_LEAK
    is_left_out_by_target = inputs.options.reviewed_handles is None
    if has_unfinished_replace and is_left_out_by_target:
        target = inputs.manifest.declared_handle(handle)
        message = (
            f"{handle}: its --replace did not finish, and is left out. To finish it, "
            f"run `keyctl apply --target {target}`."
        )
        diagnostics.append(warning(message))
    return HandleWork(handle, pending_revocations(handle, inputs), diagnostics=diagnostics)


def is_blocked_by_outdated_state(handle: str, inputs: PlanInputs) -> bool:
    """Return whether the state has missed a replacement, and the manifest does not settle that.

    The manifest settles it by importing the newer key, or by forgetting the handle.
    """
    newer_key = inputs.prior.newer_keys.get(handle)
    if newer_key is None or handle in inputs.manifest.forget:
        return False

    desired_key = inputs.desired_keys.get(handle)
    imports_newer_key = desired_key is not None and desired_key.import_id == newer_key.id
    # `rotate` imports nothing, so it stays blocked until an apply has run.
    return inputs.options.kind.is_rotate_command or not imports_newer_key


def work_for_outdated_handle(handle: str, inputs: PlanInputs) -> HandleWork:
    """Report that the handle's state is out of date, and select only its pending revocations."""
    current = inputs.prior[handle].current
    assert current is not None
    newer_key = inputs.prior.newer_keys[handle]
    fact, remedy = contradictions.describe_outdated_state(handle, current, newer_key)
    error = Diagnostic(f"{handle}: {fact}. {remedy}").for_handles(handle)
    return HandleWork(handle, pending_revocations(handle, inputs), outdated_error=error)


def work_for_apply(diff: HandleDiff, inputs: PlanInputs) -> HandleWork:
    """Select a handle's work for an apply or a merge: the whole diff, or all but its rotations."""
    handle = diff.handle
    changes = diff.changes
    if inputs.options.kind.leaves_out_rotations:
        changes = _without_scheduled_work(diff)
    if inputs.trust.unproven_key_ids(handle):
        changes = [_as_unapproved(change) for change in changes]

    diagnostics = diff.diagnostics + _lifetime_breaches(handle, changes, inputs)
    diagnostics = [diagnostic.for_handles(handle) for diagnostic in diagnostics]
    if errors_in(diagnostics):
        # A handle that cannot be planned still finishes the revocations that it has begun.
        return HandleWork(handle, pending_revocations(handle, inputs), diagnostics=diagnostics)

    # An interrupted create may become the new key, so its recovery waits if the new key waits.
    recovers_creates = diff.new_key is None or diff.new_key in changes
    return HandleWork(handle, changes, diagnostics=diagnostics, recovers_creates=recovers_creates)


def _without_scheduled_work(diff: HandleDiff) -> list[Change]:
    """Return a handle's changes without those that only the passing of time asks for."""
    changes = diff.changes
    new_key = diff.new_key
    if new_key and (new_key.origin is Origin.CLOCK or new_key.reason is Reason.SCHEDULE):
        changes = diff.changes_if_key_stays
    return [change for change in changes if change.origin is not Origin.CLOCK]


def _as_unapproved(change: Change) -> Change:
    """Make a change need a review, if only the state says that an earlier run had it approved."""
    if change.origin is Origin.EARLIER_RUN:
        return replace(change, origin=Origin.MANIFEST)
    return change


def _lifetime_breaches(
    handle: str, changes: Sequence[Change], inputs: PlanInputs
) -> list[Diagnostic]:
    """Check `policy.maxLifetime` against the age of a key that this run does not replace."""
    desired_key = inputs.desired_keys.get(handle)
    gets_new_key = any(isinstance(change, NewKey) for change in changes)
    if desired_key is None or not changes or gets_new_key:
        return []

    updated_key = changes[0].after  # The current key's update comes first.
    created_at = updated_key.created_at if updated_key else None
    return list(policy.lifetime_breaches(inputs.manifest.policy, desired_key, created_at))


def work_for_rotate(diff: HandleDiff, inputs: PlanInputs) -> HandleWork:
    """Select a handle's work for `keyctl rotate`, which applies no edit and undoes no drift.

    Work that is due, but that would do either, is held.
    """
    handle = diff.handle
    can_rotate = diff.new_key is not None and not diff.rotation_obstacle
    candidates = diff.changes if can_rotate else diff.changes_if_key_stays

    holds = []
    if not can_rotate and _needs_new_key(handle, inputs):
        obstacle = diff.rotation_obstacle or "only an apply can finish this."
        holds.append(_hold_for_apply(handle, Action.REPLACE, obstacle, inputs=inputs))

    changes = []
    for change in candidates:
        if change.before and _deletes_extended_old_key(change, inputs):
            obstacle = f"its old key {change.before.id} was given more time outside keyctl."
            holds.append(_hold_for_apply(handle, Action.DELETE, obstacle, inputs=inputs))
        elif change.origin is not Origin.MANIFEST:
            changes.append(change)

    has_work = bool(changes or inputs.prior.create_matches_for(handle))
    if has_work and inputs.trust.unproven_key_ids(handle):
        return HandleWork(handle, holds=[_hold_for_unproven_keys(handle, inputs)])

    recovers_creates = _rotate_may_recover(diff, changes, inputs)
    return HandleWork(handle, changes, holds, recovers_creates=recovers_creates)


def _rotate_may_recover(diff: HandleDiff, changes: Sequence[Change], inputs: PlanInputs) -> bool:
    """Return whether `rotate` may settle the handle's interrupted creates."""
    if diff.new_key:
        return diff.new_key in changes
    # With no new key to become, a pending create's key would be deleted. That needs an apply.
    return inputs.prior[diff.handle].pending_create is None


def _needs_new_key(handle: str, inputs: PlanInputs) -> bool:
    """Return whether a replacement is unfinished, or a rotation is due.

    Both the applied and the declared schedule count, so that an unapplied edit of the schedule
    cannot silently stop a rotation.
    """
    keyring = inputs.prior[handle]
    if keyring.owes_new_key:
        return True

    current = keyring.current
    if current is None or current.pending_merge:
        return False

    now = inputs.live.now
    if inputs.prior.last_applied[current.id].settings.is_expired(now) and not current.expire_after:
        return False  # The key's `expireAt` has passed, and a successor would have the same date.

    schedules = [current.schedule] if current.schedule else []
    if handle in inputs.manifest.keys:
        schedules.append(inputs.manifest.keys[handle].schedule)
    return any(
        rotation.is_due(schedule, current.created_at, now, early=True) for schedule in schedules
    )


def _deletes_extended_old_key(change: Change, inputs: PlanInputs) -> bool:
    """Return whether this is the scheduled delete of an old key that someone gave more time."""
    is_scheduled_delete = change.reason is Reason.OVERLAP_ENDED and change.origin is Origin.CLOCK
    if not is_scheduled_delete or change.before is None:
        return False

    old_key = inputs.prior[change.handle].old_key(change.before.id)
    return old_key is not None and old_keys.was_extended(old_key, inputs.prior, inputs.live)


def _hold_for_unproven_keys(handle: str, inputs: PlanInputs) -> Hold:
    key_ids = short_list(inputs.trust.unproven_key_ids(handle))
    obstacle = f"only the state says that key {key_ids} is its own: the live name or age differs."
    return _hold_for_apply(handle, Action.UPDATE, obstacle, inputs=inputs)


def _hold_for_apply(handle: str, action: Action, obstacle: str, *, inputs: PlanInputs) -> Hold:
    """Make a hold that says what stops `rotate`, and that a reviewed apply is the way on."""
    target = inputs.manifest.declared_handle(handle)
    return Hold(handle, action, f"{obstacle} Review `keyctl plan --target {target}`, and apply it.")
