"""Every check of a plan, in the order in which they run, and the one function that runs them.

To add a check, write a function of a plan and add a row to `CHECKS`.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from enum import Flag, auto
from functools import partial
from typing import NamedTuple

from reconciler.core.errors import Diagnostic, Refused, errors_in, warning
from reconciler.destinations import DeliveryContexts
from reconciler.destinations.encrypted import EncryptedFile
from reconciler.model.changes import Delete, Forget, NewKey
from reconciler.model.destination import Permission
from reconciler.model.keys import Quota
from reconciler.model.manifest import Manifest
from reconciler.operations import (
    checkout,
    lost_state,
    secret_checks,
    secrets_dir_check,
)
from reconciler.operations.own_keys import find_own_keys
from reconciler.operations.workspace import Workspace
from reconciler.planning import holds, room
from reconciler.planning.checks import consent, endpoints, guards, own_keys, quota, unrecorded_keys
from reconciler.planning.checks.consent import Consent
from reconciler.plans.plan import Hold, Plan, PlanRejected


class When(Flag):
    """The moments at which checks run."""

    PLANNED_OFFLINE = auto()  # A plan was made from the state alone.
    PLANNED_LIVE = auto()  # A plan was made from the live organization, for any command.
    BEFORE_REVIEW = auto()  # `keyctl plan` is about to show the plan.
    BEFORE_APPLY = auto()  # The plan is about to be carried out. Destinations may be contacted.


class CheckInputs(NamedTuple):
    """What the checks may look at, besides the plan."""

    workspace: Workspace
    manifest: Manifest
    contexts: DeliveryContexts
    quota: Quota | None = None  # None if it was not needed, or could not be read.
    consent: Consent = Consent()
    strict: bool = False  # Before a review: report as errors what the merge is sure to refuse.


class Guard(NamedTuple):
    """A check whose errors stop the run, or where that is allowed, only the rejected keys."""

    when: When
    find: Callable[[Plan, CheckInputs], Iterable[Diagnostic]]


class Notice(NamedTuple):
    """A check whose results are added to the plan as they are. It removes no change."""

    when: When
    find: Callable[[Plan, CheckInputs], Iterable[Diagnostic | Hold]]


class Precondition(NamedTuple):
    """A check that raises to stop the whole run, because no part of the plan can be trusted."""

    when: When
    require: Callable[[Plan, CheckInputs], None]


class Adjustment(NamedTuple):
    """A step between the checks that returns a changed plan. It rejects nothing."""

    when: When
    adjust: Callable[[Plan, CheckInputs], Plan]


def _take_out_deletes_for_room(plan: Plan, inputs: CheckInputs) -> Plan:
    """Remove the deletes that only free places in the key quota, so that no guard holds them.

    Such a delete serves another handle's new key. `_fit_into_quota` adds it again if it is needed.
    """
    return room.without_deletes_for_room(plan)


def _fit_into_quota(plan: Plan, inputs: CheckInputs) -> Plan:
    """Adjust the plan so that its new keys do not exceed the organization's limit on keys.

    If necessary, the plan deletes old keys first. Close to the limit, it also creates keys one at a
    time, so that deleting one replaced key makes room for the next new key.
    """
    plan = _with_deletes_for_room(plan, inputs)
    must_take_turns = quota.fits_only_one_at_a_time(plan, inputs.quota)
    return replace(plan, one_at_a_time=must_take_turns)


def _with_deletes_for_room(plan: Plan, inputs: CheckInputs) -> Plan:
    """Return the plan with any deletes of old keys that its new keys need to fit the key quota.

    Say the organization is at its limit on keys, so keyctl adds the delete of an old key. That key
    may be on the access list of a Query API endpoint, so keyctl checks those lists again. It keeps
    the warnings, but discards the errors on purpose: an error would stop the whole plan over a
    delete that keyctl added by itself.
    """
    plan = room.with_room_for_new_keys(plan, inputs.quota)
    if not any(change.only_makes_room for change in plan.changes):
        return plan

    findings = list(endpoints.check_bindings(plan, inputs.manifest))
    errors_to_discard = errors_in(findings)
    warnings = [finding for finding in findings if finding not in errors_to_discard]
    return plan.with_diagnostics(warnings)


def _check_quota(plan: Plan, inputs: CheckInputs) -> Iterable[Diagnostic]:
    """Reject the new keys that exceed the key quota even after old keys have made way for them."""
    return quota.check_quota(room.with_room_for_new_keys(plan, inputs.quota), inputs.quota)


def _require_state_is_not_lost(plan: Plan, inputs: CheckInputs) -> None:
    lost_state.refuse_to_start_again(inputs.workspace, plan)


def _check_safety_and_quota(plan: Plan, inputs: CheckInputs) -> Iterator[Diagnostic]:
    """Yield the problems with a plan: broken safety rules, lost access, and too many keys."""
    yield from guards.check_guards(plan, inputs.manifest)
    # Warn if the plan takes access away from a key that keyctl itself authenticates with.
    keyctl_keys = find_own_keys(inputs.workspace, plan)
    yield from own_keys.warn_about_lost_access(plan, inputs.manifest, keyctl_keys)

    # An offline plan does not know the limit, and `keyctl rotate` checks it in a later step.
    if not plan.live.is_offline and not plan.options.kind.is_rotate_command:
        yield from _check_quota(plan, inputs)


def _check_quota_for_rotations(plan: Plan, inputs: CheckInputs) -> Iterable[Diagnostic]:
    """In `keyctl rotate`, check the quota once the other guards have held what they reject.

    Otherwise the last free place could go to a rotation that is then held for another reason.
    """
    if not plan.options.kind.is_rotate_command:
        return []
    return _check_quota(plan, inputs)


def _warn_about_new_destinations(plan: Plan, inputs: CheckInputs) -> Iterator[Diagnostic]:
    """Warn of problems with where new secrets will go, as far as the local files show them."""
    for change in plan.new_keys:
        context = inputs.contexts.for_handle(change.handle)
        key = inputs.manifest.keys[change.handle]
        for destination in inputs.contexts.effective_destinations(change.after.destinations):
            if not isinstance(destination, EncryptedFile):
                continue
            for message in destination.plan_warnings(context):
                yield warning(f"{change.handle}: {message}", key.location_of("secret"))


def _warn_about_changed_files(plan: Plan, inputs: CheckInputs) -> Iterator[Diagnostic]:
    """Warn of each encrypted secret file in the Git checkout that differs from what keyctl wrote.

    keyctl only warns, and plans no repair, because the checkout may simply need a `git pull`.
    """
    # A file no longer matters if the plan replaces, deletes or stops managing its key.
    handles_to_skip = _handles_replaced_or_dropped(plan)
    for handle, alarm in secret_checks.check_committed_files(
        plan.state_to_save, inputs.contexts, plan.advisor
    ):
        if handle in handles_to_skip or not plan.options.covers(handle):
            continue
        key = inputs.manifest.keys.get(handle)
        location = key.location_of("secret") if key else None
        yield warning(f"{handle}: {alarm.message}. {alarm.remedy}", location)


def _handles_replaced_or_dropped(plan: Plan) -> set[str]:
    """Return the handles (manifest names) whose keys the plan creates, replaces or drops.

    A dropped key is deleted, or no longer managed. If the plan also renames the key, the result has
    both names.
    """
    handles = set()
    for change in plan.changes:
        if not isinstance(change, NewKey | Delete | Forget):
            continue
        handles.add(change.handle)
        handle_before_rename = plan.prior.moves.get(change.handle)
        if handle_before_rename is not None:
            handles.add(handle_before_rename)
    return handles


def _warn_about_shared_keys(plan: Plan, inputs: CheckInputs) -> Iterable[Diagnostic]:
    return checkout.warn_about_shared_keys(inputs.workspace.environment, plan)


def _warn_about_flags_for_apply(plan: Plan, inputs: CheckInputs) -> Iterator[Diagnostic]:
    """Tell a plan's reviewer about each flag that the apply will need, such as `--allow-reenable`.

    Each missing flag is normally just a warning, since the user can still pass it to the apply. In
    strict mode, a flag without which CI's apply job is sure to fail is reported as an error, so
    that the reviewer finds out before the merge.
    """
    all_missing_flags = _find_missing_flags(plan, inputs.consent)

    fatal_missing_flags = []
    if inputs.strict:
        fatal_missing_flags = _errors_sure_to_fail_apply(plan, inputs.consent)

    for missing_flag in all_missing_flags:
        if missing_flag in fatal_missing_flags:
            yield missing_flag
        else:
            yield warning(missing_flag.message)


def _find_missing_flags(plan: Plan, allowed: Consent) -> list[Diagnostic]:
    """Return an error for each flag that this apply, or a later rotation, needs but lacks.

    `allowed` says what the apply may do already.
    """
    return [
        *consent.check_consent(plan, allowed),
        *consent.check_future_rotations(plan, allowed.permissions),
    ]


def _errors_sure_to_fail_apply(plan: Plan, expected_consent: Consent) -> list[Diagnostic]:
    """Return the errors about missing flags that the pipeline's apply job is sure to meet.

    The plan job cannot see whether the apply job has `--allow-command`, so assume that it has.
    """
    with_commands = expected_consent._replace(permissions=frozenset([Permission.RUN_COMMAND]))
    return list(consent.check_consent(plan, with_commands))


def _check_consent(plan: Plan, inputs: CheckInputs) -> Iterable[Diagnostic]:
    return consent.check_consent(plan, inputs.consent)


def _warn_about_missing_secrets_dir(plan: Plan, inputs: CheckInputs) -> Iterable[Diagnostic]:
    return secrets_dir_check.warn_reviewer(plan, inputs.contexts)


def _check_secrets_dir(plan: Plan, inputs: CheckInputs) -> Iterable[Diagnostic]:
    return secrets_dir_check.check_new_keys(plan, inputs.contexts)


def _check_ids_are_resolved(plan: Plan, inputs: CheckInputs) -> Iterable[Diagnostic]:
    return endpoints.check_ids_are_resolved(plan)


def _check_destinations(plan: Plan, inputs: CheckInputs) -> Iterable[Diagnostic]:
    from reconciler.execution import preflight  # Loaded late, to keep `keyctl plan` quick.

    return preflight.check_destinations(plan, inputs.contexts)


def _warn_if_checkout_is_behind(plan: Plan, inputs: CheckInputs) -> Iterable[Diagnostic]:
    """Warn if keys are about to be changed from a Git checkout that needs a `git pull`."""
    environment = inputs.workspace.environment
    # If the state is kept in Git or S3 (a `backend`), a separate check gives this warning.
    if environment.backend or not plan.has_changes:
        return []
    return checkout.warn_if_behind(environment)


def _check_due_keys_are_recorded(plan: Plan, inputs: CheckInputs) -> Iterable[Hold]:
    if not plan.options.kind.is_rotate_command:
        return []
    return unrecorded_keys.hold_due_keys_without_record(plan, inputs.manifest)


def _check_future_deliveries(plan: Plan, inputs: CheckInputs) -> Iterable[Diagnostic | Hold]:
    """In `keyctl rotate`, check that keys which are not due yet could get a new secret stored.

    A problem such as an expired Vault token then shows today, and not when the rotation is due. For
    a key that rotates on a schedule, the problem is returned as a `Hold`, which fails the run
    without stopping other keys. For any other key it is a warning.
    """
    if not plan.options.kind.is_rotate_command:
        return []

    from reconciler.execution import upkeep  # Loaded late, to keep `keyctl plan` quick.

    problems = upkeep.check_idle_destinations(
        plan, inputs.manifest, inputs.contexts, inputs.consent.permissions
    )
    return [*problems.warnings, *problems.holds]


_PLANNED = When.PLANNED_OFFLINE | When.PLANNED_LIVE

CHECKS: tuple[Precondition | Guard | Notice | Adjustment, ...] = (
    Precondition(When.BEFORE_REVIEW | When.BEFORE_APPLY, _require_state_is_not_lost),
    Adjustment(When.BEFORE_APPLY, _take_out_deletes_for_room),
    # This runs again before an apply, because holding unapproved work can cause new errors. The
    # safety rules and the quota share a guard, so that a new key which a rule rejects no longer
    # counts toward the quota.
    Guard(_PLANNED | When.BEFORE_APPLY, _check_safety_and_quota),
    Notice(_PLANNED, _warn_about_new_destinations),
    Notice(_PLANNED, _warn_about_changed_files),
    Notice(When.PLANNED_LIVE, _warn_about_shared_keys),
    Notice(When.BEFORE_REVIEW, _warn_about_flags_for_apply),
    Notice(When.BEFORE_REVIEW, _warn_about_missing_secrets_dir),
    # Consent comes before the destinations, so that no destination is contacted without it.
    Guard(When.BEFORE_APPLY, _check_consent),
    Guard(When.BEFORE_APPLY, _check_secrets_dir),
    Guard(When.BEFORE_APPLY, _check_ids_are_resolved),
    Guard(When.BEFORE_APPLY, _check_destinations),
    Guard(When.BEFORE_APPLY, _check_quota_for_rotations),
    Notice(When.BEFORE_APPLY, _warn_if_checkout_is_behind),
    Notice(When.BEFORE_APPLY, _check_due_keys_are_recorded),
    Notice(When.BEFORE_APPLY, _check_future_deliveries),
    Adjustment(When.PLANNED_LIVE | When.BEFORE_APPLY, _fit_into_quota),
)


def run_checks(plan: Plan, inputs: CheckInputs, when: When) -> Plan:
    """Run each check that applies at the stage `when`, and return the plan with the results.

    Most checks are guards, which look for unsafe changes. keyctl skips a rejected change if the
    rest may go ahead without it, and otherwise adds an error to the plan.
    """
    checks_for_stage = [check for check in CHECKS if when in check.when]
    guards_to_rerun: list[holds.FindDiagnostics] = []
    for check in checks_for_stage:
        if isinstance(check, Precondition):  # It raises to stop the whole run.
            check.require(plan, inputs)
        elif isinstance(check, Adjustment):  # It edits the plan.
            plan = check.adjust(plan, inputs)
        elif isinstance(check, Notice):  # It only adds messages.
            plan = _with_notices(plan, list(check.find(plan, inputs)))
        else:  # It is a guard.
            guard = partial(_run_guard, check, inputs)
            guards_to_rerun.append(guard)
            plan = holds.hold_rejected_work(plan, [guard])
            if when is When.BEFORE_APPLY:
                # Cancelling changes can make the rest unsafe, so the guards then run again.
                plan = _keep_only_revocations_if_errors(plan, guards_to_rerun)
    return plan


def _keep_only_revocations_if_errors(
    plan: Plan, guards_so_far: Sequence[holds.FindDiagnostics]
) -> Plan:
    """If the plan has errors, reduce it to the changes that revoke keys, or else raise `Refused`.

    A leaked key must not keep working because of an error about another key. The guards run again
    on the reduced plan, since a revocation may have relied on a change that is now left out.
    """
    plan = holds.keep_only_revocations(plan, guards_so_far)
    refuse_if_errors(plan)
    return plan


def _run_guard(guard: Guard, inputs: CheckInputs, plan: Plan) -> Iterable[Diagnostic]:
    return guard.find(plan, inputs)


def _with_notices(plan: Plan, notices: list[Diagnostic | Hold]) -> Plan:
    diagnostics = [notice for notice in notices if isinstance(notice, Diagnostic)]
    new_holds = [notice for notice in notices if isinstance(notice, Hold)]
    return plan.with_diagnostics(diagnostics).with_holds(new_holds)


def refuse_if_errors(plan: Plan) -> None:
    """Raise if the plan has errors. The exception carries the plan, unless it is incomplete."""
    if not plan.errors:
        return
    if plan.planning_errors:
        # Some key could not be planned at all, so the plan is incomplete and would mislead.
        raise Refused(plan.planning_errors)
    raise PlanRejected(plan)
