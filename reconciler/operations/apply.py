"""An apply from end to end: lock, plan, check, ask, and carry out."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from reconciler.core.errors import KeyctlError, Refused, warning
from reconciler.destinations import DeliveryContexts
from reconciler.execution import preflight, upkeep
from reconciler.model.destination import Permission
from reconciler.model.flags import ApplyFlags
from reconciler.operations import checkout
from reconciler.operations.execute import execute
from reconciler.operations.organization import keys_with_running_suffix
from reconciler.operations.plan import Planned, passed, plan_live
from reconciler.operations.workspace import Workspace
from reconciler.planning import holds
from reconciler.planning.checks import consent, endpoints
from reconciler.planning.checks.consent import Consent
from reconciler.plans.options import PlanOptions
from reconciler.plans.plan import Plan
from reconciler.plans.result import Result
from reconciler.plans.reviewed import ReviewedPlan, describe_state_change, differences_from_review


class ApplyRequest(NamedTuple):
    options: PlanOptions
    flags: ApplyFlags
    reviewed: ReviewedPlan | None = None
    show: Callable[[Plan], None] = lambda plan: None
    confirm: Callable[[Plan], bool] | None = None
    approve: Callable[[Plan], Plan] | None = None  # Holds what nobody has reviewed.


class StalePlan(KeyctlError):
    """The plan is no longer the one that was reviewed."""

    def __init__(self, causes: list[str]) -> None:
        listed = "".join(f"\n  - {cause}" for cause in causes[:50])
        super().__init__(
            f"the plan is stale, so nothing was applied. Plan and review again.{listed}"
        )


def apply_workspace(workspace: Workspace, request: ApplyRequest) -> Result:
    try:
        return _apply(workspace, request)
    except Refused as refusal:
        is_whole = not (request.reviewed or request.options.targets)
        if is_whole and len(workspace.manifest.keys) > 1:
            hint = "Nothing was applied. To apply one key without the others, add --target HANDLE."
            refusal.diagnostics += (warning(hint),)
        raise


def _apply(workspace: Workspace, request: ApplyRequest) -> Result:
    flags = request.flags
    if flags.expect is not None and not re.fullmatch("[0-9a-f]{64}", flags.expect):
        raise KeyctlError("--expect takes a plan's whole digest: 64 lower-case hex digits.")
    if request.reviewed and request.options != PlanOptions():
        raise KeyctlError("a plan already says what to do. Pass such options to `plan`.")
    secrets_dir = None if flags.secrets_dir is None else Path(flags.secrets_dir)
    contexts = workspace.environment.delivery_contexts(secrets_dir, flags.command_timeout)
    workspace.connection  # noqa: B018 (missing credentials are reported before a lock is taken)
    with workspace.store.locked(on_loss=workspace.stop.set):
        planned = _plan(workspace, request)
        plan = _cleared(planned, workspace, request, contexts)
        workspace.reporter.close()
        request.show(plan)
        if plan.has_changes and request.confirm:
            if not request.confirm(plan):
                raise KeyctlError("the apply was cancelled. Nothing was changed.")
            # The question may have stood open for hours.
            planned = _plan(
                workspace, request._replace(reviewed=ReviewedPlan.from_plan(planned.plan))
            )
            held, plan = plan.holds, _cleared(planned, workspace, request, contexts)
            if {hold.handle for hold in held} - {hold.handle for hold in plan.holds}:
                raise StalePlan(["a key that was held no longer is"])
        return execute(workspace, planned._replace(plan=plan), contexts, flags.parallelism)


def _cleared(
    planned: Planned, workspace: Workspace, request: ApplyRequest, contexts: DeliveryContexts
) -> Plan:
    """The plan, if it is the expected one, has the flags it needs, and its destinations work."""
    plan, expect, given = planned.plan, request.flags.expect, _consent(workspace, request.flags)
    if expect is not None and not plan.has_digest(expect):
        passed(plan)
        workspace.reporter.close()
        request.show(plan)
        cause = (
            f"its digest is {plan.digest}, not the one given to --expect: the manifest, the state "
            "or a live key has changed, or --replace, --target or --no-rotate is not as it was "
            "for the plan. The plan above is what is due now"
        )
        raise StalePlan([cause])
    reviewed = request.reviewed.digest if request.reviewed else plan.digest
    plan = replace(plan, accepted_digest=expect or reviewed)
    if request.approve:
        plan = holds.checked(request.approve(plan), planned.guards)
    checks: list[holds.Check] = [
        planned.guards,
        lambda plan: consent.check_consent(plan, given),
        endpoints.check_ids_are_resolved,
        lambda plan: preflight.check_destinations(plan, contexts),
    ]
    for number, check in enumerate(checks, 1):
        plan = holds.checked(plan, check) if number > 1 else plan  # The guards have run.
        plan = passed(holds.despite_errors(plan, holds.all_of(checks[:number])))
    plan = plan.with_diagnostics(
        checkout.warn_if_behind(workspace.environment) if plan.has_changes else ()
    )
    if plan.options.kind.only_rotates:
        own = plan.live.running_key_ids or keys_with_running_suffix(workspace, plan.live)
        plan = replace(plan, live=plan.live._replace(running_key_ids=own))
        idle = upkeep.check_idle_destinations(plan, workspace.manifest, contexts, given.permissions)
        plan = plan.with_diagnostics(idle.warnings).with_holds(idle.holds)
    return plan


def _plan(workspace: Workspace, request: ApplyRequest) -> Planned:
    state, reviewed = workspace.read_state(), request.reviewed
    if reviewed is None:
        return plan_live(workspace, state, request.options)
    if state != reviewed.state:
        raise StalePlan([describe_state_change(reviewed.state, state)])
    planned = plan_live(workspace, state, reviewed.options)
    if causes := differences_from_review(reviewed, planned.plan):
        if planned.plan.planning_errors:
            raise Refused(planned.plan.planning_errors)
        raise StalePlan(causes)
    return planned


def _consent(workspace: Workspace, flags: ApplyFlags) -> Consent:
    permits = workspace.environment.permissions()
    permits |= {Permission.RUN_COMMAND} if flags.allow_command else set()
    permits |= {Permission.KEEP_ON_THIS_MACHINE} if flags.secrets_dir is not None else set()
    return Consent(frozenset(flags.allow_reenable), permits, bool(workspace.environment.pipeline))
