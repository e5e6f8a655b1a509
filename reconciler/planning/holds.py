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

    remaining_work = plan  # Without these checks' results, which change as work is left out.
    result = full_plan
    while result.errors:
        errors_by_handle = _first_error_by_handle(result.errors)
        held_changes = _choose_changes_to_hold(remaining_work, errors_by_handle)
        if not held_changes:
            return full_plan
        remaining_work = remaining_work.with_work_held(held_changes, errors_by_handle)
        result = _with_check_results(remaining_work, checks)

    if result.has_changes or _may_hold_every_change(result):
        return result
    return full_plan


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


def _choose_changes_to_hold(plan: Plan, rejected_handles: Iterable[str]) -> dict[str, list[Change]]:
    """Return the changes to skip for each key that has an error, so that other keys can go on.

    A key is named by its handle. A key whose work must not be skipped is not in the result.
    """
    return {
        handle: _changes_to_skip(plan, handle)
        for handle in rejected_handles
        if _may_skip_work(plan, handle)
    }


def _may_skip_work(plan: Plan, handle: str) -> bool:
    """Return whether a run may skip work on the key named `handle`, rather than fail on it."""
    changes = plan.changes_for(handle)
    if _disables_and_makes_new_key(changes):
        return True  # Disabling is urgent, so an error about the new key must not stop it.

    approves_each_key_separately = plan.options.kind.applies_key_by_key
    if approves_each_key_separately:
        nothing_is_left_to_skip = not changes and handle in plan.held_handles
        return not nothing_is_left_to_skip
    return _ordinary_run_may_skip_work(plan, handle)


def _changes_to_skip(plan: Plan, handle: str) -> list[Change]:
    """Choose which changes to skip for the key named `handle`, which has an error."""
    changes = plan.changes_for(handle)
    if _disables_and_makes_new_key(changes):
        return new_key_changes(changes)  # Disabling is urgent, so it still goes ahead.

    approves_each_key_separately = plan.options.kind.applies_key_by_key
    if approves_each_key_separately:
        return _all_but_urgent_deletes(changes, is_second_try=handle in plan.held_handles)
    return _least_urgent_changes(changes)


def _disables_and_makes_new_key(changes: list[Change]) -> bool:
    """Return whether these changes both disable a key and make a new key."""
    return bool(new_key_changes(changes)) and any(change.disables for change in changes)


def _all_but_urgent_deletes(changes: list[Change], *, is_second_try: bool) -> list[Change]:
    """Choose the changes to skip because of an error: all but the deletes of revoked keys.

    A revoked key may have leaked, so its delete is skipped only as a last resort. `is_second_try`
    means that some work was skipped already, and the error is still there.
    """
    other_changes = [change for change in changes if change.reason is not Reason.REVOKED]
    if is_second_try and not other_changes:
        return changes  # The last resort: only those deletes are left to skip.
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


def _ordinary_run_may_skip_work(plan: Plan, handle: str) -> bool:
    """Return whether a run may skip work on a key that has an error, and go on with other keys."""
    if _only_needs_notice_of_outdated_state(plan, handle):
        return True

    could_not_be_planned = any(handle in error.handles for error in errors_in(plan.planning_errors))
    if could_not_be_planned:
        return False  # The plan is incomplete, so the user must fix the error first.

    changes = plan.changes_for(handle)
    if changes:
        # Scheduled work can wait, but an edit that the user asked for must not be skipped.
        return not _would_skip_users_edit(changes)
    return _may_skip_clean_up(plan, handle)


def _only_needs_notice_of_outdated_state(plan: Plan, handle: str) -> bool:
    """Return whether a key has no changes, and lacks a notice that its saved state is out of date.

    The state is out of date if the API lists a newer key. That need not stop work on other keys.
    """
    has_outdated_state = handle in plan.prior.newer_keys
    has_notice = handle in plan.held_handles
    return has_outdated_state and not has_notice and not plan.changes_for(handle)


def _would_skip_users_edit(changes: list[Change]) -> bool:
    """Return whether skipping the least urgent of these changes would skip a manifest edit."""
    return any(change.origin is Origin.MANIFEST for change in _least_urgent_changes(changes))


def _may_skip_clean_up(plan: Plan, handle: str) -> bool:
    """Return whether the plan cleans up a half-created key of `handle`, and may skip that work.

    Only `keyctl rotate` may skip it, so that the other keys still rotate.
    """
    has_clean_up = any(create.handle == handle for create in plan.recovered_creates)
    return has_clean_up and plan.options.kind.is_rotate_command


def keep_only_revocations(plan: Plan, checks: Sequence[FindDiagnostics]) -> Plan:
    """Cut a plan with errors down to the work that revokes keys, since a leak cannot wait.

    If the plan has no errors, or no revocation could go ahead, the plan is not cut any further.
    """
    while plan.errors:
        other_changes = _changes_other_than_revocations(plan)
        if not _revocations_could_go_ahead(plan, other_changes):
            return plan
        plan = _skip_changes_and_clear_errors(plan, other_changes)
        # The revocations may have relied on the skipped changes, so check the smaller plan again.
        plan = hold_rejected_work(plan, checks)
    return plan


def _changes_other_than_revocations(plan: Plan) -> dict[str, list[Change]]:
    """Return the changes to skip so that a plan with errors can still revoke leaked keys.

    The result is indexed by handle, a key's name in the manifest.
    """
    handles_going_ahead = _handles_revoked_without_error(plan)

    # A key may have an error or clean-up work to skip, even if it has no changes.
    changes_to_skip: dict[str, list[Change]] = {
        handle: []
        for handle in _handles_with_error_or_clean_up(plan)
        if handle not in handles_going_ahead
    }
    for change in plan.changes:
        if change.handle in handles_going_ahead or _safely_deletes_revoked_key(change, plan):
            continue  # The change is part of a revocation.
        changes_to_skip.setdefault(change.handle, []).append(change)
    return changes_to_skip


def _handles_revoked_without_error(plan: Plan) -> set[str]:
    """Return the manifest names of the keys that the plan revokes, except any with an error."""
    revoked_handles = {change.handle for change in plan.changes if _begins_revocation(change)}
    return revoked_handles.difference(_first_error_by_handle(plan.errors))


def _handles_with_error_or_clean_up(plan: Plan) -> set[str]:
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


def _revocations_could_go_ahead(plan: Plan, other_changes: dict[str, list[Change]]) -> bool:
    """Return whether it is worth retrying a rejected plan with only its key revocations.

    `other_changes` has, by handle, every change in the plan that is no part of a revocation.
    """
    other_count = sum(len(changes) for changes in other_changes.values())
    has_revocations = other_count != len(plan.changes)
    if not has_revocations:
        return False

    # A retry helps only if the errors may be about something other than the revocations.
    has_other_changes = other_count > 0
    return has_other_changes or _some_key_could_not_be_planned(plan)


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
