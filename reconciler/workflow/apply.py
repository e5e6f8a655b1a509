"""An apply from end to end: lock, plan, check, ask, and carry out."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from reconciler.core.errors import KeyctlError, Refused, warning
from reconciler.destinations import Contexts
from reconciler.execution import preflight, upkeep
from reconciler.model.destination import Permit
from reconciler.model.flags import Flags
from reconciler.model.plan import Options, Plan, Result, Rotations
from reconciler.planning import holds, review
from reconciler.planning.checks import consent, endpoints
from reconciler.planning.checks.consent import Consent
from reconciler.planning.review import Reviewed
from reconciler.workflow import checkout
from reconciler.workflow.execute import execute
from reconciler.workflow.organization import matching_suffix
from reconciler.workflow.plan import Planned, passed, plan_live
from reconciler.workflow.workspace import Workspace


class Request(NamedTuple):
    options: Options
    flags: Flags
    reviewed: Reviewed | None = None
    show: Callable[[Plan], None] = lambda plan: None
    confirm: Callable[[Plan], bool] | None = None
    approve: Callable[[Plan], Plan] | None = None  # Holds what nobody has reviewed.


class Stale(KeyctlError):
    """The plan is no longer the one that was reviewed."""

    def __init__(self, causes: list[str]) -> None:
        listed = "".join(f"\n  - {cause}" for cause in causes[:50])
        super().__init__(
            f"the plan is stale, so nothing was applied. Plan and review again.{listed}"
        )


def apply_workspace(workspace: Workspace, request: Request) -> Result:
    try:
        return _apply(workspace, request)
    except Refused as refusal:
        is_whole = not (request.reviewed or request.options.targets)
        if is_whole and len(workspace.manifest.keys) > 1:
            hint = "Nothing was applied. To apply one key without the others, add --target HANDLE."
            refusal.diagnostics += (warning(hint),)
        raise


def _apply(workspace: Workspace, request: Request) -> Result:
    flags = request.flags
    if flags.expect is not None and not re.fullmatch("[0-9a-f]{64}", flags.expect):
        raise KeyctlError("--expect takes a plan's whole digest: 64 lower-case hex digits.")
    if request.reviewed and request.options != Options():
        raise KeyctlError("a plan already says what to do. Pass such options to `plan`.")
    secrets_dir = None if flags.secrets_dir is None else Path(flags.secrets_dir)
    contexts = workspace.environment.contexts(secrets_dir, flags.command_timeout)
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
            planned = _plan(workspace, request._replace(reviewed=Reviewed.of(planned.plan)))
            held, plan = plan.holds, _cleared(planned, workspace, request, contexts)
            if {hold.handle for hold in held} - {hold.handle for hold in plan.holds}:
                raise Stale(["a key that was held no longer is"])
        return execute(workspace, planned._replace(plan=plan), contexts, flags.parallelism)


def _cleared(planned: Planned, workspace: Workspace, request: Request, contexts: Contexts) -> Plan:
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
        raise Stale([cause])
    reviewed = request.reviewed.digest if request.reviewed else plan.digest
    plan = replace(plan, reviewed_as=expect or reviewed)
    if request.approve:
        plan = holds.checked(request.approve(plan), planned.guards)
    checks: list[holds.Check] = [
        planned.guards,
        lambda plan: consent.missing(plan, given),
        endpoints.unresolved,
        lambda plan: preflight.check(plan, contexts),
    ]
    for number, check in enumerate(checks, 1):
        plan = holds.checked(plan, check) if number > 1 else plan  # The guards have run.
        plan = passed(holds.despite_errors(plan, holds.all_of(checks[:number])))
    plan = plan.finding(checkout.behind(workspace.environment) if plan.has_changes else ())
    if plan.options.rotations is Rotations.ONLY:
        own = plan.live.own or matching_suffix(workspace, plan.live)
        plan = replace(plan, live=plan.live._replace(own=own))
        plan = upkeep.check_destinations(plan, workspace.manifest, contexts, given.permits)
    return plan


def _plan(workspace: Workspace, request: Request) -> Planned:
    state, reviewed = workspace.read_state(), request.reviewed
    if reviewed is None:
        return plan_live(workspace, state, request.options)
    if causes := list(review.state_changes(reviewed.state, state)):
        raise Stale(causes)
    planned = plan_live(workspace, state, reviewed.options)
    if causes := review.plan_changes(reviewed, planned.plan):
        if planned.plan.faults:
            raise Refused(planned.plan.faults)
        raise Stale(causes)
    return planned


def _consent(workspace: Workspace, flags: Flags) -> Consent:
    permits = workspace.environment.permits()
    permits |= {Permit.RUN_COMMAND} if flags.allow_command else set()
    permits |= {Permit.KEEP_ON_THIS_MACHINE} if flags.secrets_dir is not None else set()
    return Consent(frozenset(flags.allow_reenable), permits, bool(workspace.environment.pipeline))
