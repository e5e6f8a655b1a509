"""Holds the work that a check rejects, so that one key's error does not stop the other keys.

To hold work is to leave it out of the plan, with a notice (a `Hold`) that says why.

Whether work may be held depends on what asks for it:

- Scheduled or unfinished work may always be held.
- An edit of the manifest may be held only in a plan that is applied key by key. In any other plan,
  a rejected edit stops everything except revocations.

If two handles' edits concern one live key, holding either holds both. See `plans/links.py`.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from reconciler.core.errors import Diagnostic, errors_in
from reconciler.model.changes import Change, NewKey, Origin, Reason
from reconciler.plans.links import new_key_changes
from reconciler.plans.plan import Plan

FindDiagnostics = Callable[[Plan], Iterable[Diagnostic]]


def hold_rejected_work(plan: Plan, checks: Sequence[FindDiagnostics]) -> Plan:
    """Run the checks, and leave the work that they reject out of the plan, so the rest can go on.

    If some error cannot be cleared that way, return the full plan with its errors.
    """
    full_plan = _with_check_results(plan, checks)

    checked_plan = full_plan
    while checked_plan.errors:
        errors_by_handle = _first_error_by_handle(checked_plan.errors)
        held_changes = _choose_changes_to_hold(plan, errors_by_handle)
        if not held_changes:
            return full_plan
        plan = plan.with_work_held(held_changes, errors_by_handle)
        # Leaving work out can clear errors or cause new ones, so check the smaller plan afresh.
        checked_plan = _with_check_results(plan, checks)

    # If no change is left, an ordinary apply should fail with the original errors. But `keyctl
    # rotate`, and a CI job that approves each key separately, just report what they left out.
    kind = plan.options.kind
    may_skip_every_change = kind.is_rotate_command or kind.applies_key_by_key
    if checked_plan.has_changes or may_skip_every_change:
        return checked_plan
    return full_plan


def _with_check_results(plan: Plan, checks: Sequence[FindDiagnostics]) -> Plan:
    diagnostics: list[Diagnostic] = []
    for check in checks:
        diagnostics += check(plan)
    return plan.with_diagnostics(diagnostics)


def _first_error_by_handle(errors: Iterable[Diagnostic]) -> dict[str, str]:
    """Return the first error message about each key, by handle (its name in the manifest)."""
    messages: dict[str, str] = {}
    for error in errors:
        for handle in error.handles:
            messages.setdefault(handle, error.message)
    return messages


def _choose_changes_to_hold(plan: Plan, rejected_handles: Iterable[str]) -> dict[str, list[Change]]:
    """Choose which changes to skip for each key that has an error, so that the others can go on.

    The result is indexed by handle, a key's name in the manifest. The caller turns the error of
    each listed handle into a notice, even if there is no change to skip. Any other error stays.
    """
    held_changes = {}
    for handle in rejected_handles:
        changes = plan.changes_for(handle)
        changes_for_new_key = new_key_changes(changes)
        if changes_for_new_key and any(change.disables for change in changes):
            # The plan also disables a key, which is urgent. So skip only the making of the new key.
            held_changes[handle] = changes_for_new_key
        elif plan.options.kind.applies_key_by_key:
            # This CI run approves each key separately, so it may skip even the user's own edits.
            all_work_is_skipped_already = not changes and handle in plan.held_handles
            if not all_work_is_skipped_already:
                held_changes[handle] = _changes_to_skip_key_by_key(plan, handle)
        elif _may_go_on_without(plan, handle):
            held_changes[handle] = _least_urgent_changes(changes)
    return held_changes


def _changes_to_skip_key_by_key(plan: Plan, handle: str) -> list[Change]:
    """Choose which changes to skip for a manifest entry that has an error.

    A revoked key may have leaked, so try to keep its delete. The first call skips only the other
    changes. If the error remains, the caller asks again, and the deletes are skipped too.
    """
    changes = plan.changes_for(handle)
    other_changes = [change for change in changes if change.reason is not Reason.REVOKED]
    others_were_skipped_already = not other_changes and handle in plan.held_handles
    if others_were_skipped_already:
        return changes  # Only the deletes of revoked keys are left.
    return other_changes


def _least_urgent_changes(changes: list[Change]) -> list[Change]:
    """Choose the least urgent of a key's changes, to be put off until a later run.

    Making a new key is least urgent, since the current key stays meanwhile. Taking access away is
    most urgent, since it may be the answer to a leak.
    """
    changes_for_new_key = new_key_changes(changes)
    if changes_for_new_key:
        return changes_for_new_key

    changes_that_revoke_nothing = [change for change in changes if not change.revokes]
    if changes_that_revoke_nothing:
        return changes_that_revoke_nothing
    return changes


def _may_go_on_without(plan: Plan, handle: str) -> bool:
    """Return whether a run may skip a key that has an error, and go on with the other keys."""
    changes = plan.changes_for(handle)

    # If the API lists a newer key than the state records, the state is out of date, but only for
    # this key. The caller asks again while errors remain, so do not agree to skip the key twice.
    has_outdated_state = handle in plan.prior.newer_keys
    is_skipped_already = handle in plan.held_handles
    if has_outdated_state and not changes and not is_skipped_already:
        return True

    could_not_be_planned = any(handle in error.handles for error in errors_in(plan.planning_errors))
    if could_not_be_planned:
        return False  # The plan is incomplete, so the user must fix the error first.

    if changes:
        # Scheduled work can wait, but an edit that the user asked for must not be skipped.
        changes_to_skip = _least_urgent_changes(changes)
        skips_users_edit = any(change.origin is Origin.MANIFEST for change in changes_to_skip)
        return not skips_users_edit

    # The key has no changes, but the plan may clean up after an interrupted attempt to create it.
    # Only `keyctl rotate` may skip that clean-up, so that the other keys still rotate.
    has_interrupted_create = any(create.handle == handle for create in plan.recovered_creates)
    return has_interrupted_create and plan.options.kind.is_rotate_command


def keep_only_revocations(plan: Plan, checks: Sequence[FindDiagnostics]) -> Plan:
    """Cut a plan with errors down to the work that revokes keys, since a leak cannot wait.

    A plan with no errors, or with nothing to revoke, comes back unchanged.
    """
    # Every round shrinks the plan or clears errors that cannot return, so the loop ends.
    while plan.errors:
        other_changes = _changes_other_than_revocations(plan)
        if not _revocations_could_go_ahead(plan, other_changes):
            break
        # Skip the other changes, and turn the errors into notices.
        plan = _hold_until_errors_are_fixed(plan, other_changes)
        # The revocations may have relied on work that is now left out, so the checks run again.
        plan = hold_rejected_work(plan, checks)
    return plan


def _changes_other_than_revocations(plan: Plan) -> dict[str, list[Change]]:
    """List the changes to skip so that a plan with errors can still revoke leaked keys.

    The result is indexed by handle, a key's name in the manifest. For each listed handle, the
    caller also drops its errors and skips the clean-up of its interrupted creates.
    """
    # List each handle that has an error or a clean-up, even if it has no change to skip.
    handles_with_errors = _first_error_by_handle(plan.errors).keys()
    handles_with_clean_up = {create.handle for create in plan.recovered_creates}
    changes_to_skip: dict[str, list[Change]] = {
        handle: [] for handle in handles_with_errors | handles_with_clean_up
    }

    for change in plan.changes:
        if not _safely_deletes_revoked_key(change, plan):
            changes_to_skip.setdefault(change.handle, []).append(change)

    # A handle whose key this plan disables or revokes keeps all its work, unless it has an error.
    revoking_handles = {change.handle for change in plan.changes if _begins_revocation(change)}
    for handle in revoking_handles - handles_with_errors:
        changes_to_skip.pop(handle, None)
    return changes_to_skip


def _begins_revocation(change: Change) -> bool:
    """Return whether a change disables a key, or replaces a key in order to end its access."""
    return change.disables or (isinstance(change, NewKey) and change.revokes)


def _safely_deletes_revoked_key(change: Change, plan: Plan) -> bool:
    """Return whether a change deletes a revoked key other than the key that keyctl runs with."""
    is_running_key = change.before is not None and change.before.id in plan.live.running_key_ids
    return change.reason is Reason.REVOKED and not is_running_key


def _revocations_could_go_ahead(plan: Plan, other_changes: dict[str, list[Change]]) -> bool:
    """Return whether it is worth retrying a rejected plan with only its key revocations.

    `other_changes` has, by handle, every change in the plan that is no part of a revocation.
    """
    other_count = sum(len(changes) for changes in other_changes.values())
    has_revocations = other_count != len(plan.changes)
    if not has_revocations:
        return False
    if other_count > 0:
        return True  # Leaving out the other changes may clear the errors.

    # The plan has only revocations. A safety check that rejected them would reject them again. But
    # a "planning error" is about other work, which could not be planned, so a retry can ignore it.
    return plan.errors[0] in plan.planning_errors  # Any planning errors are listed first.


def _hold_until_errors_are_fixed(plan: Plan, held_changes: dict[str, list[Change]]) -> Plan:
    """Skip `held_changes`, and turn the plan's errors into notices, so that revocations can run."""
    errors = plan.errors
    general_reason = (
        f"keyctl applies only revocations until you fix this error: {errors[0].message}"
    )
    # Each skipped key's notice gives that key's own error if it has one, or the general reason.
    reasons = dict.fromkeys(held_changes, general_reason)
    reasons.update(_first_error_by_handle(errors))

    warnings = tuple(diagnostic for diagnostic in plan.diagnostics if diagnostic not in errors)
    plan_without_errors = replace(plan, diagnostics=warnings, planning_errors=())
    return plan_without_errors.with_work_held(held_changes, reasons)
