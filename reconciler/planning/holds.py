"""Holds the work that a check rejects, so that one key's error does not stop the other keys.

Whether work may be held depends on what asks for it:

- Scheduled or unfinished work may always be held.
- An edit of the manifest may be held only in a plan that is applied key by key. In any other plan,
  a rejected edit stops everything except revocations.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from reconciler.core.errors import Diagnostic, errors_in
from reconciler.model.changes import Change, NewKey, Origin, Reason
from reconciler.plans.plan import Plan

FindDiagnostics = Callable[[Plan], Iterable[Diagnostic]]


def hold_rejected_work(plan: Plan, checks: Sequence[FindDiagnostics]) -> Plan:
    """Run the checks, and hold the work that they reject if that clears every error.

    Otherwise nothing is held, and the plan comes back whole with its errors.
    """
    whole_plan = _with_findings(plan, checks)

    checked_plan = whole_plan
    while checked_plan.errors:
        reasons = _first_error_by_handle(checked_plan.errors)
        held_changes = _holdable_changes(plan, reasons)
        if not held_changes:
            return whole_plan
        plan = plan.with_work_held(held_changes, reasons)
        # Holding some work can clear errors or cause new ones, so the checks run again.
        checked_plan = _with_findings(plan, checks)

    # An apply with nothing left to do is refused. Unattended runs report their holds instead.
    kind = plan.options.kind
    if checked_plan.has_changes or kind.is_rotate_command or kind.applies_key_by_key:
        return checked_plan
    return whole_plan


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


def _holdable_changes(plan: Plan, handles: Iterable[str]) -> dict[str, list[Change]]:
    """Choose the changes to hold next for each of these handles, where any may be held.

    A handle with an empty list gets a hold too, which takes the place of its error.
    """
    held_changes = {}
    for handle in handles:
        changes = plan.changes_for(handle)
        new_key_changes = _new_key_changes(changes)
        if new_key_changes and any(change.disables for change in changes):
            # Hold only the new key, because `state: disabled` must not wait for it.
            held_changes[handle] = new_key_changes
        elif plan.options.kind.applies_key_by_key:
            if changes or handle not in plan.held_handles:
                held_changes[handle] = _changes_to_hold_in_merge(plan, handle)
        elif _may_hold_outside_merge(plan, handle):
            held_changes[handle] = _least_urgent_changes(changes)
    return held_changes


def _new_key_changes(changes: Iterable[Change]) -> list[Change]:
    """Return a handle's create or replacement, and the deletes that must follow it."""
    return [
        change
        for change in changes
        if isinstance(change, NewKey) or change.reason is Reason.OVERLAP_CUT
    ]


def _changes_to_hold_in_merge(plan: Plan, handle: str) -> list[Change]:
    """Choose what to hold of a rejected handle in a plan that is applied key by key.

    The deletes of revoked keys are held last, and only if holding the rest left an error.
    """
    changes = plan.changes_for(handle)
    other_changes = [change for change in changes if change.reason is not Reason.REVOKED]
    if other_changes or handle not in plan.held_handles:
        return other_changes
    return changes


def _least_urgent_changes(changes: list[Change]) -> list[Change]:
    """Choose what to hold first: a new key, then whatever revokes nothing, and then the rest."""
    new_key_changes = _new_key_changes(changes)
    if new_key_changes:
        return new_key_changes

    changes_that_revoke_nothing = [change for change in changes if not change.revokes]
    if changes_that_revoke_nothing:
        return changes_that_revoke_nothing
    return changes


def _may_hold_outside_merge(plan: Plan, handle: str) -> bool:
    """Return whether an apply or a rotation may hold a rejected handle, rather than fail."""
    changes = plan.changes_for(handle)
    has_outdated_state = handle in plan.prior.newer_keys
    if has_outdated_state and not changes and handle not in plan.held_handles:
        return True

    could_not_be_planned = any(handle in error.handles for error in errors_in(plan.planning_errors))
    if could_not_be_planned:
        return False

    if changes:
        # Someone asked for an edit, so it must not be skipped while the apply goes on.
        changes_to_hold = _least_urgent_changes(changes)
        return all(change.origin is not Origin.MANIFEST for change in changes_to_hold)

    has_recovery = any(create.handle == handle for create in plan.recovered_creates)
    return has_recovery and plan.options.kind.is_rotate_command


def keep_only_revocations(plan: Plan, checks: Sequence[FindDiagnostics]) -> Plan:
    """Reduce a plan with errors to the work that revokes keys, and hold all its other work.

    A plan with no errors, or with nothing to revoke, comes back unchanged.
    """
    while plan.errors:
        held_changes = _all_but_revocations(plan)
        if not _is_worth_reducing(plan, held_changes):
            break
        # The revocations may have relied on work that is now held, so the checks run again.
        plan = hold_rejected_work(_hold_until_errors_are_fixed(plan, held_changes), checks)
    return plan


def _all_but_revocations(plan: Plan) -> dict[str, list[Change]]:
    """Choose, by handle, the changes to hold so that only safe revocations remain."""
    rejected_handles = _first_error_by_handle(plan.errors).keys()
    recovering_handles = {create.handle for create in plan.recovered_creates}
    held_changes: dict[str, list[Change]] = {
        handle: [] for handle in rejected_handles | recovering_handles
    }
    for change in plan.changes:
        if not _safely_deletes_revoked_key(change, plan):
            held_changes.setdefault(change.handle, []).append(change)

    # A handle that is being revoked keeps all of its work, unless an error is about that handle.
    revoking_handles = {change.handle for change in plan.changes if _begins_revocation(change)}
    for handle in revoking_handles - rejected_handles:
        held_changes.pop(handle, None)
    return held_changes


def _begins_revocation(change: Change) -> bool:
    return change.disables or (isinstance(change, NewKey) and change.revokes)


def _safely_deletes_revoked_key(change: Change, plan: Plan) -> bool:
    """Return whether a change deletes a revoked key other than the key that keyctl runs with."""
    is_running_key = change.before is not None and change.before.id in plan.live.running_key_ids
    return change.reason is Reason.REVOKED and not is_running_key


def _is_worth_reducing(plan: Plan, held_changes: dict[str, list[Change]]) -> bool:
    """Return whether holding these changes leaves a revocation, and can get past the errors."""
    held_count = sum(len(changes) for changes in held_changes.values())
    if held_count == len(plan.changes):
        return False
    if held_count > 0:
        return True
    # With no change held, a check would only find its error again. An error from the planner is
    # different: its handle has no changes in the plan, and a hold takes the error's place.
    return plan.errors[0] in plan.planning_errors


def _hold_until_errors_are_fixed(plan: Plan, held_changes: dict[str, list[Change]]) -> Plan:
    """Replace a plan's errors with a hold for each of these handles."""
    errors = plan.errors
    general_reason = f"only revocations go ahead until this is fixed: {errors[0].message}"
    reasons = dict.fromkeys(held_changes, general_reason) | _first_error_by_handle(errors)

    warnings = tuple(diagnostic for diagnostic in plan.diagnostics if diagnostic not in errors)
    plan_without_errors = replace(plan, diagnostics=warnings, planning_errors=())
    return plan_without_errors.with_work_held(held_changes, reasons)
