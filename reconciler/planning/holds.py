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

    If that cannot clear every error, leave nothing out. The full plan then comes back with its
    errors, and the caller refuses it.
    """
    full_plan = _with_findings(plan, checks)

    # `plan` shrinks in each round. `reduced_plan` is `plan` plus what the checks say about it.
    reduced_plan = full_plan
    while reduced_plan.errors:
        errors_by_handle = _first_error_by_handle(reduced_plan.errors)
        held_changes = _choose_changes_to_hold(plan, errors_by_handle)
        if not held_changes:
            return full_plan
        plan = plan.with_work_held(held_changes, errors_by_handle)
        # Leaving work out can clear errors or cause new ones, so the checks run again.
        reduced_plan = _with_findings(plan, checks)

    # If every change was left out, an ordinary apply should fail with the errors. `rotate` and the
    # pipeline's apply go on even then, and report what they left out.
    kind = plan.options.kind
    is_unattended = kind.is_rotate_command or kind.applies_key_by_key
    if reduced_plan.has_changes or is_unattended:
        return reduced_plan
    return full_plan


def _with_findings(plan: Plan, checks: Sequence[FindDiagnostics]) -> Plan:
    diagnostics: list[Diagnostic] = []
    for check in checks:
        diagnostics += check(plan)
    return plan.with_diagnostics(diagnostics)


def _first_error_by_handle(errors: Iterable[Diagnostic]) -> dict[str, str]:
    messages: dict[str, str] = {}
    for error in errors:
        for handle in error.handles:
            messages.setdefault(handle, error.message)
    return messages


def _choose_changes_to_hold(plan: Plan, rejected_handles: Iterable[str]) -> dict[str, list[Change]]:
    """Choose which changes to skip for each handle that has an error.

    A handle in the result has its error turned into a notice, even if its list is empty. A handle
    whose work must not be skipped is absent from the result, so its error stays.
    """
    held_changes = {}
    for handle in rejected_handles:
        changes = plan.changes_for(handle)
        changes_for_new_key = new_key_changes(changes)
        if changes_for_new_key and any(change.disables for change in changes):
            # The plan also disables a key, which is urgent. So skip only the making of the new key.
            held_changes[handle] = changes_for_new_key
        elif plan.options.kind.applies_key_by_key:
            # Each key is approved separately here, so even a rejected edit may be left out.
            all_work_is_skipped_already = not changes and handle in plan.held_handles
            if not all_work_is_skipped_already:
                held_changes[handle] = _changes_sparing_revocations(plan, handle)
        elif _may_go_on_without(plan, handle):
            held_changes[handle] = _least_urgent_changes(changes)
    return held_changes


def _changes_sparing_revocations(plan: Plan, handle: str) -> list[Change]:
    """Choose the changes to skip for a handle with an error: all but deletes of revoked keys.

    A revoked key may have leaked, so its delete should go ahead if at all possible.
    """
    changes = plan.changes_for(handle)
    other_changes = [change for change in changes if change.reason is not Reason.REVOKED]
    rest_was_left_out_already = not other_changes and handle in plan.held_handles
    if rest_was_left_out_already:
        return changes  # The error remains with only those deletes left, so skip them too.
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

    # The state is out of date for this key, but that does not affect the other keys. Skip the key
    # only once, so that the caller's loop ends.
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
        return all(change.origin is not Origin.MANIFEST for change in changes_to_skip)

    # The only work left may be the clean-up of an interrupted create. `rotate` skips that, so that
    # the other keys still rotate.
    has_interrupted_create = any(create.handle == handle for create in plan.recovered_creates)
    return has_interrupted_create and plan.options.kind.is_rotate_command


def keep_only_revocations(plan: Plan, checks: Sequence[FindDiagnostics]) -> Plan:
    """Cut a plan with errors down to the work that revokes keys, since a leak cannot wait.

    A plan with no errors, or with nothing to revoke, comes back unchanged.
    """
    # Each round removes some changes or all of the planner's errors, so the loop ends.
    while plan.errors:
        other_changes = _all_but_revocations(plan)
        if not _revocations_could_go_ahead(plan, other_changes):
            break
        plan = _hold_until_errors_are_fixed(plan, other_changes)
        # The revocations may have relied on work that is now left out, so the checks run again.
        plan = hold_rejected_work(plan, checks)
    return plan


def _all_but_revocations(plan: Plan) -> dict[str, list[Change]]:
    """Return, by handle, the changes to leave out so that the plan does nothing but revoke keys."""
    # Start with an empty list for each handle that has an error or an interrupted create. For every
    # handle in the result, the caller also skips those errors and that create's clean-up.
    rejected_handles = _first_error_by_handle(plan.errors).keys()
    handles_with_clean_up = {create.handle for create in plan.recovered_creates}
    left_out: dict[str, list[Change]] = {
        handle: [] for handle in rejected_handles | handles_with_clean_up
    }

    for change in plan.changes:
        if not _safely_deletes_revoked_key(change, plan):
            left_out.setdefault(change.handle, []).append(change)

    # A handle whose key this plan disables or revokes keeps all its work, unless it has an error.
    revoking_handles = {change.handle for change in plan.changes if _begins_revocation(change)}
    for handle in revoking_handles - rejected_handles:
        left_out.pop(handle, None)
    return left_out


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
        return True  # The errors may go away with those other changes.

    # The plan has only revocations, so a check that rejected them would do so again. A retry helps
    # only with a planning error, which is about work that is not in the plan.
    first_error = plan.errors[0]  # The planner's errors come before those of the checks.
    return first_error in plan.planning_errors


def _hold_until_errors_are_fixed(plan: Plan, held_changes: dict[str, list[Change]]) -> Plan:
    """Skip `held_changes`, and turn the plan's errors into notices, so that the rest can run.

    Each key in `held_changes` gets a notice that says why its work was left out: that key's own
    error if it has one, and otherwise the plan's first error.
    """
    errors = plan.errors
    general_reason = (
        f"keyctl applies only revocations until you fix this error: {errors[0].message}"
    )
    reasons = dict.fromkeys(held_changes, general_reason) | _first_error_by_handle(errors)

    warnings = tuple(diagnostic for diagnostic in plan.diagnostics if diagnostic not in errors)
    plan_without_errors = replace(plan, diagnostics=warnings, planning_errors=())
    return plan_without_errors.with_work_held(held_changes, reasons)
