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
from reconciler.planning import named_rotations, planner, reissue, spare_keys
from reconciler.planning.checks import policy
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

    If `refresh` is false, keyctl does not ask the API, and compares the manifest with the state.
    """
    _refuse_policy_breaches(workspace, options)

    state = workspace.read_state()
    if refresh:
        plan = plan_live(workspace, state, options).plan
    else:
        plan = _plan_offline(workspace, state, options)

    # Some changes need the user's consent, through a flag of `apply` such as `--allow-reenable`.
    # Assume that no such flag will be given, so that the plan warns of those changes. With
    # `strict`, a change that is sure to fail the CI job's apply is an error instead.
    expected_consent = _consent_without_flags(workspace, options)
    inputs = _check_inputs(workspace)._replace(consent=expected_consent, strict=strict)
    plan = run_checks(plan, inputs, When.BEFORE_REVIEW)
    refuse_if_errors(plan)
    return plan


def plan_live(workspace: Workspace, state: State, options: PlanOptions) -> Planned:
    """Work out which changes would make the organization's real keys match the manifest.

    Problems with those changes are not raised. They are returned in the plan's diagnostics.
    """
    if options.destroy:
        workspace.warn_if_no_state(state)
    cloud = organization.connect(workspace, state)
    reads = plan_reads.PlanReads(workspace, cloud, state)

    # 1. Read the organization. `keyctl rotate HANDLE` also finishes any interrupted revocation.
    options = named_rotations.with_unfinished_revocations(options, state)
    live, options = reads.read_for_draft(options)

    # 2. Adjust the manifest for this kind of run.
    manifest = workspace.manifest
    if options.covered_keys(manifest):
        # The sandbox (a local fake API) lacks the real keys to import, so there they are created.
        manifest = workspace.environment.manifest_to_plan_from(state, live)
    if options.kind.reissues_as_last_applied:
        # A CI job replaces a leaked key with its last applied settings, ignoring pending edits.
        manifest, options = reissue.prepare_reissue(
            manifest=manifest, file=str(workspace.file), state=state, live=live, options=options
        )
    if options.kind.is_rotate_command:
        # Finish an interrupted `--replace` even if the key's entry has left the manifest since.
        manifest = reissue.with_blocks_for_unfinished_replaces(
            manifest=manifest, file=str(workspace.file), state=state, live=live
        )

    # 3. Draft the plan: compare each key with the manifest, and select this run's changes.
    draft = planner.draft_plan(
        manifest=manifest, state=state, live=live, options=options, advisor=workspace.advisor
    )

    # 4. Read the extra facts that those changes need, such as the quota of keys.
    live, key_quota = reads.read_for_completion(draft)
    draft = replace(draft, live=live)

    # 5. If new keys would exceed the quota, find already replaced (spare) keys to delete early.
    spare_key_deletes = spare_keys.find_spare_keys(draft, manifest, key_quota)
    if spare_key_deletes:
        # Read again, because deleting a key needs more facts, such as which endpoints list it.
        possible_changes = (*draft.changes, *spare_key_deletes)
        live, key_quota = reads.read_for_completion(replace(draft, changes=possible_changes))

    # 6. Complete the plan and check it. The checks may drop changes, or add spare keys' deletes.
    plan = planner.complete_plan(replace(draft, spare_key_deletes=spare_key_deletes), live)
    inputs = _check_inputs(workspace)._replace(manifest=manifest, quota=key_quota)
    plan = run_checks(plan, inputs, When.PLANNED_LIVE)
    return Planned(plan, cloud, inputs)


def _plan_offline(workspace: Workspace, state: State, options: PlanOptions) -> Plan:
    """Plan without the API, as if every live key were exactly as the state records it."""
    organization_id = workspace.environment.declared_organization_id() or state.organization_id
    live = organization_from_state(state, organization_id, clock.now())
    if options.kind.is_pipeline_preview:
        # A CI job will apply this plan later, and must not lock itself out by changing the key that
        # it logs in with (the running key). Assume that this is the key that the last apply used.
        live = live._replace(running_key_ids=plan_reads.last_applying_key_ids(state))

    plan = planner.make_plan(
        manifest=workspace.manifest,
        state=state,
        live=live,
        options=options,
        advisor=workspace.advisor,
    )
    return run_checks(plan, _check_inputs(workspace), When.PLANNED_OFFLINE)


def _refuse_policy_breaches(workspace: Workspace, options: PlanOptions) -> None:
    """Raise Refused if a key breaks the manifest's `policy`. This needs no credentials."""
    if options.kind.applies_key_by_key:
        # In this kind of run, one key's problem must not stop the others. A later check rejects
        # just the keys that break the policy.
        return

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
