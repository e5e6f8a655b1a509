"""Holds the work that a check rejects, so that one key's error does not stop the other keys.

To hold work is to leave it out of the plan, with a notice (a `Hold`) that says why.

Whether work may be held depends on what asks for it:

- Scheduled or unfinished work may always be held.
- An edit of the manifest may be held only in a plan that is applied key by key. In any other plan,
  a rejected edit stops everything except revocations.

If two handles' edits concern one live key, holding either holds both. See `plans/links.py`.

The loops here end because each round shrinks the plan, or turns an error into a notice for good.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from reconciler.core.errors import Diagnostic, errors_in
from reconciler.model.changes import Change, NewKey, Origin, Reason
from reconciler.plans.links import new_key_changes
from reconciler.plans.plan import Plan

FindDiagnostics = Callable[[Plan], Iterable[Diagnostic]]


def hold_rejected_work(plan: Plan, checks: Sequence[FindDiagnostics]) -> Plan:
    """Run the checks, and return the plan without the work that they reject, so the rest can go on.

    If leaving work out ("holding" it) does not help, return the full plan with its errors.
    """
    full_plan = _with_check_results(plan, checks)
    if not full_plan.errors:
        return full_plan

    smaller_plan = _skip_work_until_checks_pass(plan, full_plan.errors, checks)
    if smaller_plan is None:
        return full_plan
    if smaller_plan.has_changes:
        return smaller_plan
    # Every change was left out. Some commands just report that, and the others must fail.
    return smaller_plan if _may_hold_every_change(smaller_plan) else full_plan


def _skip_work_until_checks_pass(
    plan: Plan, errors: Iterable[Diagnostic], checks: Sequence[FindDiagnostics]
) -> Plan | None:
    """Drop the work that `errors` are about, and repeat until the checks accept the plan.

    Return the accepted plan, or None if errors remain and nothing more may be skipped.
    """
    while True:
        errors_by_handle = _first_error_by_handle(errors)
        changes_to_skip = _choose_changes_to_skip(plan, errors_by_handle)
        if not changes_to_skip:
            return None
        plan = plan.with_work_held(changes_to_skip, errors_by_handle)

        checked_plan = _with_check_results(plan, checks)
        errors = checked_plan.errors
        if not errors:
            return checked_plan


def _may_hold_every_change(plan: Plan) -> bool:
    """Return whether this run may leave out all of its changes, and just report that it did.

    `keyctl rotate` may, and so may a CI job that approves each key separately. An ordinary apply
    should fail with its errors instead.
    """
    kind = plan.options.kind
    return kind.is_rotate_command or kind.applies_key_by_key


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


def _choose_changes_to_skip(plan: Plan, rejected_handles: Iterable[str]) -> dict[str, list[Change]]:
    """Return the changes to skip for each key that has an error, so that other keys can go on.

    A key is named by its handle. A key whose work must not be skipped is not in the result.
    """
    if plan.options.kind.applies_key_by_key:
        # Each key is approved separately, so any key's work may be skipped.
        return _choose_skips_least_urgent_first(plan, rejected_handles)

    # The plan is approved as a whole, so only some errors allow part of it to be skipped.
    return {
        handle: _least_urgent_changes(plan.changes_for(handle))
        for handle in rejected_handles
        if _may_skip_rejected_work(plan, handle)
    }


def _choose_skips_least_urgent_first(plan: Plan, handles: Iterable[str]) -> dict[str, list[Change]]:
    """Choose the changes to skip for each key that has an error, giving up as little as possible.

    Each key in the result is reported to the user as skipped. This is called again for as long as
    errors remain, and each call gives up more.
    """
    skips = {}
    for handle in handles:
        changes = plan.changes_for(handle)
        changes_that_can_wait = _changes_to_skip_first(changes)
        was_reported_as_skipped = handle in plan.held_handles
        if changes_that_can_wait:
            skips[handle] = changes_that_can_wait
        elif not was_reported_as_skipped:
            skips[handle] = []  # Reporting the key may be enough to settle the error.
        elif changes:
            skips[handle] = changes  # The error came back, so skip the urgent changes too.
    return skips


def _changes_to_skip_first(changes: list[Change]) -> list[Change]:
    """Return those of one key's changes that can be left for a later run.

    Two kinds of change are urgent: disabling a key that is being replaced, and deleting a revoked
    key. Either may be the answer to a leak.
    """
    if _disables_and_makes_new_key(changes):
        return new_key_changes(changes)
    return [change for change in changes if change.reason is not Reason.REVOKED]


def _disables_and_makes_new_key(changes: list[Change]) -> bool:
    """Return whether these changes both disable a key and make a new key."""
    return bool(new_key_changes(changes)) and any(change.disables for change in changes)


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


def _may_skip_rejected_work(plan: Plan, handle: str) -> bool:
    """Return whether a run may skip the key `handle`, which has an error, instead of failing.

    A run may skip a scheduled rotation, for example. It must not skip an edit that the user made,
    because the user has to fix that edit.
    """
    changes = plan.changes_for(handle)
    if _disables_and_makes_new_key(changes):
        return True  # Skip just the new key, so that the urgent disabling still happens.
    if _has_only_unreported_outdated_state(plan, handle):
        return True  # keyctl's record of this key is out of date, which affects no other key.
    if _could_not_be_planned(plan, handle):
        return False  # The plan is incomplete, so the user must fix the error first.

    if changes:
        return not _would_skip_users_edit(changes)
    # With no changes, the only possible work is to deal with a key that a run left half created.
    return _is_rotate_tidying_half_created_key(plan, handle)


def _could_not_be_planned(plan: Plan, handle: str) -> bool:
    """Return whether an error kept keyctl from working out the changes for the key `handle`."""
    return any(handle in error.handles for error in errors_in(plan.planning_errors))


def _has_only_unreported_outdated_state(plan: Plan, handle: str) -> bool:
    """Return whether a key has no changes, and lacks a notice that its saved state is out of date.

    The state is out of date if the API lists a newer key. That need not stop work on other keys.
    """
    has_outdated_state = handle in plan.prior.newer_keys
    has_notice = handle in plan.held_handles
    return has_outdated_state and not has_notice and not plan.changes_for(handle)


def _would_skip_users_edit(changes: list[Change]) -> bool:
    """Return whether skipping the least urgent of these changes would skip a manifest edit."""
    return any(change.origin is Origin.MANIFEST for change in _least_urgent_changes(changes))


def _is_rotate_tidying_half_created_key(plan: Plan, handle: str) -> bool:
    """Return whether the plan cleans up a half-created key of `handle`, and may skip that work.

    Only `keyctl rotate` may skip it, so that the other keys still rotate.
    """
    has_clean_up = any(create.handle == handle for create in plan.recovered_creates)
    return has_clean_up and plan.options.kind.is_rotate_command


def keep_only_revocations(plan: Plan, checks: Sequence[FindDiagnostics]) -> Plan:
    """Cut a plan with errors down to the work that revokes keys, since a leak cannot wait.

    Say a plan disables the leaked key `etl`, and also has an invalid edit of `app`. This skips the
    edit, so that its error no longer stops the plan. The result still has errors if the plan
    revokes nothing, or if the revocations themselves are at fault.
    """
    # Each round leaves less in the plan, so the loop ends.
    while plan.errors:
        revocations, other_changes = _split_off_revocations(plan)
        if not revocations or _has_nothing_else_to_drop(plan, other_changes):
            return plan
        work_to_skip = _group_skipped_work(plan, other_changes)
        plan = _skip_changes_and_clear_errors(plan, work_to_skip)
        # A revocation may have relied on a skipped change, so check the rest again.
        plan = hold_rejected_work(plan, checks)
    return plan


def _split_off_revocations(plan: Plan) -> tuple[list[Change], list[Change]]:
    """Split a plan's changes in two: the revocations that can go ahead, and all the others."""
    revoked_handles = _handles_revoked_without_error(plan)
    revocations = []
    other_changes = []
    for change in plan.changes:
        if change.handle in revoked_handles or _safely_deletes_revoked_key(change, plan):
            revocations.append(change)
        else:
            other_changes.append(change)
    return revocations, other_changes


def _group_skipped_work(plan: Plan, skipped_changes: list[Change]) -> dict[str, list[Change]]:
    """List the skipped changes under each key's name (its handle), in a run that only revokes keys.

    The user is told of each key in the result that its work was skipped. Say `app` has an error but
    no changes, or only a half-created key that the run would have dealt with. The user must hear
    about `app` too, so it gets an empty list. A key that is being revoked is left out, since none
    of its work is skipped, and so none is in `skipped_changes`.
    """
    revoked_handles = _handles_revoked_without_error(plan)
    changes_by_handle: dict[str, list[Change]] = {}
    for handle in _handles_with_error_or_half_created_key(plan):
        if handle not in revoked_handles:
            changes_by_handle[handle] = []

    for change in skipped_changes:
        changes_by_handle.setdefault(change.handle, []).append(change)
    return changes_by_handle


def _handles_revoked_without_error(plan: Plan) -> set[str]:
    """Return the manifest names of the keys that the plan revokes, except any with an error."""
    revoked_handles = {change.handle for change in plan.changes if _begins_revocation(change)}
    return revoked_handles.difference(_first_error_by_handle(plan.errors))


def _handles_with_error_or_half_created_key(plan: Plan) -> set[str]:
    """Return the manifest names of the keys that have an error, or that a run left half created."""
    handles_with_errors = _first_error_by_handle(plan.errors).keys()
    handles_with_clean_up = {create.handle for create in plan.recovered_creates}
    return handles_with_errors | handles_with_clean_up


def _begins_revocation(change: Change) -> bool:
    """Return whether a change disables a key, or replaces a key in order to end its access."""
    return change.disables or (isinstance(change, NewKey) and change.revokes)


def _safely_deletes_revoked_key(change: Change, plan: Plan) -> bool:
    """Return whether a change deletes a revoked key other than the key that keyctl runs with."""
    is_running_key = change.before is not None and change.before.id in plan.live.running_key_ids
    return change.reason is Reason.REVOKED and not is_running_key


def _has_nothing_else_to_drop(plan: Plan, other_changes: list[Change]) -> bool:
    """Return whether a plan's errors must be about its key revocations, and not its other work."""
    if other_changes:
        return False
    # A key that could not be planned has no changes in the plan, but it does cause an error.
    return not _some_key_could_not_be_planned(plan)


def _some_key_could_not_be_planned(plan: Plan) -> bool:
    """Return whether a rejected plan has an error from planning, and not only from later checks."""
    first_error = plan.errors[0]  # Errors from planning are always listed first.
    return first_error in plan.planning_errors


def _skip_changes_and_clear_errors(plan: Plan, changes_to_skip: dict[str, list[Change]]) -> Plan:
    """Return the plan without its errors and without `changes_to_skip`, which are listed by key.

    The new plan gives the user a reason for skipping each key: the key's own error if it has one,
    or else a general reason.
    """
    errors = plan.errors
    general_reason = (
        f"keyctl applies only revocations until you fix this error: {errors[0].message}"
    )
    reasons = dict.fromkeys(changes_to_skip, general_reason)
    reasons.update(_first_error_by_handle(errors))

    warnings = tuple(diagnostic for diagnostic in plan.diagnostics if diagnostic not in errors)
    plan_without_errors = replace(plan, diagnostics=warnings, planning_errors=())
    return plan_without_errors.with_work_held(changes_to_skip, reasons)
