"""From a manifest to a checked plan. Every command that plans comes through here."""

from dataclasses import replace
from typing import NamedTuple

from reconciler.cloud.client import Cloud
from reconciler.core import clock
from reconciler.core.errors import Refused
from reconciler.model.state import State
from reconciler.operations import organization, plan_reads
from reconciler.operations.checks import CheckInputs, When, refuse_if_errors, run_checks
from reconciler.operations.workspace import Workspace
from reconciler.planning import planner
from reconciler.planning.checks import policy, quota
from reconciler.planning.checks.consent import Consent
from reconciler.planning.prior import organization_from_state
from reconciler.plans.options import PlanOptions
from reconciler.plans.plan import Plan


class Planned(NamedTuple):
    """A plan of the live organization, with what is needed to check it again and to apply it."""

    plan: Plan
    cloud: Cloud
    check_inputs: CheckInputs


def plan_workspace(
    workspace: Workspace, options: PlanOptions, *, refresh: bool, strict: bool = False
) -> Plan:
    """Make a plan for someone to review, and raise `Refused` if it could not be applied.

    Without `refresh`, the plan compares the manifest with the state alone. With `strict`, whatever
    the pipeline's apply is sure to refuse is an error already.
    """
    _refuse_policy_breaches(workspace, options)

    state = workspace.read_state()
    if refresh:
        plan = plan_live(workspace, state, options).plan
    else:
        plan = _plan_offline(workspace, state, options)

    expected_consent = _consent_without_flags(workspace, options)
    inputs = _check_inputs(workspace)._replace(consent=expected_consent, strict=strict)
    plan = run_checks(plan, inputs, When.BEFORE_REVIEW)
    refuse_if_errors(plan)
    return plan


def plan_live(workspace: Workspace, state: State, options: PlanOptions) -> Planned:
    """Plan against the live organization. Errors are left in the plan's diagnostics.

    1. Read the organization.
    2. Draft the plan: build the prior state, diff each key, and select this run's work.
    3. Read what the draft turns out to need, and complete the plan with it.
    4. Run the checks, and hold what cannot go ahead.
    """
    if options.destroy:
        workspace.warn_if_no_state(state)
    cloud = organization.connect(workspace, state)
    reads = plan_reads.PlanReads(workspace, cloud, state)

    live, options = reads.read_for_draft(options)
    manifest = workspace.manifest
    if options.covered_keys(manifest):
        manifest = workspace.environment.manifest_for(state, live)

    draft = planner.draft_plan(manifest=manifest, state=state, live=live, options=options)

    live, key_quota = reads.read_for_completion(draft)
    plan = planner.complete_plan(draft, live)

    inputs = _check_inputs(workspace)._replace(manifest=manifest, quota=key_quota)
    plan = run_checks(plan, inputs, When.PLANNED_LIVE)
    plan = replace(plan, one_at_a_time=quota.fits_only_one_at_a_time(plan, key_quota))
    return Planned(plan, cloud, inputs)


def _plan_offline(workspace: Workspace, state: State, options: PlanOptions) -> Plan:
    """Plan without the API, as if every live key were exactly as the state records it."""
    organization_id = workspace.environment.declared_organization_id() or state.organization_id
    live = organization_from_state(state, organization_id, clock.now())
    if options.kind.is_pipeline_preview:
        live = live._replace(running_key_ids=plan_reads.last_applying_key_ids(state))

    plan = planner.make_plan(workspace.manifest, state, live, options)
    return run_checks(plan, _check_inputs(workspace), When.PLANNED_OFFLINE)


def _refuse_policy_breaches(workspace: Workspace, options: PlanOptions) -> None:
    """Refuse a manifest that breaks its own policy, before any credentials are needed."""
    if options.kind.applies_key_by_key:
        return  # There a breach holds only its own key, and the other keys are still planned.

    manifest = workspace.manifest
    keys = options.covered_keys(manifest).values()
    breaches = list(policy.find_breaches(manifest.policy, keys, clock.now()))
    if breaches:
        raise Refused(breaches)


def _consent_without_flags(workspace: Workspace, options: PlanOptions) -> Consent:
    """Return what the apply of this plan will be allowed to do if it is given no flags."""
    if options.kind.is_pipeline_preview:
        return Consent(in_pipeline=True)
    return Consent(permissions=workspace.environment.permissions())


def _check_inputs(workspace: Workspace) -> CheckInputs:
    return CheckInputs(workspace, workspace.manifest, workspace.environment.delivery_contexts())
