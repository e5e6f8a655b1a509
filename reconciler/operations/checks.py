"""Every check of a plan, in the order in which they run, and the one function that runs them.

To add a check, write a function of a plan and add a row to `CHECKS`.
"""

from collections.abc import Callable, Iterable, Iterator
from enum import Flag, auto
from functools import partial
from typing import NamedTuple

from reconciler.core.errors import Diagnostic, Refused, warning
from reconciler.destinations import DeliveryContexts
from reconciler.model.changes import Delete, Forget, NewKey
from reconciler.model.destination import Permission
from reconciler.model.keys import Quota
from reconciler.model.manifest import Manifest
from reconciler.operations import checkout, organization, secret_checks
from reconciler.operations.workspace import Workspace
from reconciler.planning import holds
from reconciler.planning.checks import consent, endpoints, guards, lockout, quota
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
    """A check whose errors stop work. The rejected work is held where that is allowed."""

    when: When
    find: Callable[[Plan, CheckInputs], Iterable[Diagnostic]]


class Notice(NamedTuple):
    """A check whose results are added to the plan as they are. It removes no change."""

    when: When
    find: Callable[[Plan, CheckInputs], Iterable[Diagnostic | Hold]]


def _check_safety_and_quota(plan: Plan, inputs: CheckInputs) -> Iterator[Diagnostic]:
    """Run the safety guards and the quota as one, since work that either holds frees up room."""
    yield from guards.check_guards(plan, inputs.manifest)
    if not plan.live.is_offline:
        yield from quota.check_quota(plan, inputs.quota)


def _warn_about_new_destinations(plan: Plan, inputs: CheckInputs) -> Iterator[Diagnostic]:
    """Warn of what the checkout shows to be wrong with the destinations of new keys."""
    for change in plan.new_keys:
        context = inputs.contexts.for_handle(change.handle)
        key = inputs.manifest.keys[change.handle]
        for destination in inputs.contexts.effective_destinations(change.after.destinations):
            for message in destination.plan_warnings(context):
                yield warning(f"{change.handle}: {message}", key.location_of("secret"))


def _warn_about_changed_files(plan: Plan, inputs: CheckInputs) -> Iterator[Diagnostic]:
    """Warn of each committed secret file that is not the file which keyctl delivered.

    The plan makes no change for such a file, because the checkout may simply be behind.
    """
    handles_to_skip = _handles_whose_key_goes(plan)
    for handle, alarm in secret_checks.check_committed_files(plan.state_to_save, inputs.contexts):
        if handle in handles_to_skip or not plan.options.covers(handle):
            continue
        key = inputs.manifest.keys.get(handle)
        location = key.location_of("secret") if key else None
        yield warning(f"{handle}: {alarm.message}. {alarm.remedy}", location)


def _handles_whose_key_goes(plan: Plan) -> set[str]:
    """Return the handles whose key is replaced, deleted or forgotten, with their old handles."""
    handles = set()
    for change in plan.changes:
        if isinstance(change, NewKey | Delete | Forget):
            handles.add(change.handle)
            handles.add(plan.prior.moves.get(change.handle, change.handle))
    return handles


def _warn_about_shared_keys(plan: Plan, inputs: CheckInputs) -> Iterable[Diagnostic]:
    return checkout.warn_about_shared_keys(inputs.workspace.environment, plan)


def _warn_about_planning_key(plan: Plan, inputs: CheckInputs) -> Iterable[Diagnostic]:
    """Warn if a merge would end the API key that the pipeline makes its plans with."""
    if not plan.options.kind.is_pipeline_preview:
        return []
    planning_key_ids = organization.keys_with_running_suffix(inputs.workspace, plan.live)
    return lockout.warn_about_planning_key(plan, planning_key_ids)


def _warn_about_flags_for_apply(plan: Plan, inputs: CheckInputs) -> Iterator[Diagnostic]:
    """Tell the reviewer which flags the apply will need, such as `--allow-reenable`."""
    diagnostics = list(consent.check_consent(plan, inputs.consent))
    diagnostics += consent.check_future_rotations(plan, inputs.consent.permissions)

    certain_errors = []
    if inputs.strict:
        # Another job's settings decide whether the merge may run a command, so assume that it may.
        with_commands = inputs.consent._replace(permissions=frozenset([Permission.RUN_COMMAND]))
        certain_errors = list(consent.check_consent(plan, with_commands))

    for diagnostic in diagnostics:
        if diagnostic in certain_errors:
            yield diagnostic
        else:
            yield warning(diagnostic.message)


def _check_consent(plan: Plan, inputs: CheckInputs) -> Iterable[Diagnostic]:
    return consent.check_consent(plan, inputs.consent)


def _check_ids_are_resolved(plan: Plan, inputs: CheckInputs) -> Iterable[Diagnostic]:
    return endpoints.check_ids_are_resolved(plan)


def _check_destinations(plan: Plan, inputs: CheckInputs) -> Iterable[Diagnostic]:
    from reconciler.execution import preflight  # Loaded late, to keep `keyctl plan` quick.

    return preflight.check_destinations(plan, inputs.contexts)


def _warn_if_checkout_is_behind(plan: Plan, inputs: CheckInputs) -> Iterable[Diagnostic]:
    if not plan.has_changes:
        return []
    return checkout.warn_if_behind(inputs.workspace.environment)


def _check_idle_destinations(plan: Plan, inputs: CheckInputs) -> Iterable[Diagnostic | Hold]:
    """Have the daily rotation try the destinations of the keys that are not due yet."""
    if not plan.options.kind.is_rotate_command:
        return []

    from reconciler.execution import upkeep  # Loaded late, to keep `keyctl plan` quick.

    problems = upkeep.check_idle_destinations(
        plan, inputs.manifest, inputs.contexts, inputs.consent.permissions
    )
    return [*problems.warnings, *problems.holds]


_PLANNED = When.PLANNED_OFFLINE | When.PLANNED_LIVE

CHECKS: tuple[Guard | Notice, ...] = (
    # This runs again before an apply, because holding unapproved work can cause new errors.
    Guard(_PLANNED | When.BEFORE_APPLY, _check_safety_and_quota),
    Notice(_PLANNED, _warn_about_new_destinations),
    Notice(_PLANNED, _warn_about_changed_files),
    Notice(When.PLANNED_LIVE, _warn_about_shared_keys),
    Notice(When.PLANNED_LIVE, _warn_about_planning_key),
    Notice(When.BEFORE_REVIEW, _warn_about_flags_for_apply),
    # Consent comes before the destinations, so that no destination is contacted without it.
    Guard(When.BEFORE_APPLY, _check_consent),
    Guard(When.BEFORE_APPLY, _check_ids_are_resolved),
    Guard(When.BEFORE_APPLY, _check_destinations),
    Notice(When.BEFORE_APPLY, _warn_if_checkout_is_behind),
    Notice(When.BEFORE_APPLY, _check_idle_destinations),
)


def run_checks(plan: Plan, inputs: CheckInputs, when: When) -> Plan:
    """Run the checks for this moment in order, and hold the work that cannot go ahead.

    Before an apply, an error that no hold clears leaves only the revocations in the plan. If there
    are none, this raises `Refused`. At any other moment, errors stay in the plan for the caller.
    """
    guards_so_far = []
    for check in CHECKS:
        if when not in check.when:
            continue
        if isinstance(check, Notice):
            plan = _with_notices(plan, list(check.find(plan, inputs)))
            continue

        guard = partial(_run_guard, check, inputs)
        guards_so_far.append(guard)
        plan = holds.hold_rejected_work(plan, [guard])
        if when is When.BEFORE_APPLY:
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
    """Raise if the plan has errors. The exception carries the plan, unless that is incomplete."""
    if not plan.errors:
        return
    if plan.planning_errors:
        raise Refused(plan.planning_errors)
    raise PlanRejected(plan)
