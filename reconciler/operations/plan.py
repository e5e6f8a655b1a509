"""From a manifest to a checked plan. Every command that plans comes through here."""

from dataclasses import replace
from typing import NamedTuple

from reconciler.cloud.client import Cloud
from reconciler.core import clock
from reconciler.core.errors import Refused
from reconciler.model.keys import LiveOrganization, Quota
from reconciler.model.manifest import Manifest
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
    """Make a plan for someone to review, and raise `Refused` if it has errors.

    If `refresh` is false, keyctl does not ask the API, and compares the manifest with the state.
    """
    _refuse_policy_breaches(workspace, options)

    state = workspace.read_state()
    if refresh:
        plan = plan_live(workspace, state, options).plan
    else:
        plan = _plan_offline(workspace, state, options)

    plan = _check_for_review(workspace, plan, options, strict=strict)
    refuse_if_errors(plan)
    return plan


def _check_for_review(
    workspace: Workspace, plan: Plan, options: PlanOptions, *, strict: bool
) -> Plan:
    """Add to the plan what its reviewer should know, such as the flags that the apply will need.

    A needed flag, such as `--allow-reenable`, gets a warning. With `strict`, it gets an error if
    the CI job's apply is sure to fail without the flag.
    """
    expected_consent = _consent_without_flags(workspace, options)
    inputs = _check_inputs(workspace)._replace(consent=expected_consent, strict=strict)
    return run_checks(plan, inputs, When.BEFORE_REVIEW)


def plan_live(workspace: Workspace, state: State, options: PlanOptions) -> Planned:
    """Work out which changes would make the organization's real keys match the manifest.

    Problems with those changes are not raised. They are returned in the plan's diagnostics.
    """
    if options.destroy:
        workspace.warn_if_no_state(state)
    cloud = organization.connect(workspace, state)
    reads = plan_reads.PlanReads(workspace, cloud, state)

    # First decide on the changes. Only then is it clear what else must be read from the API.
    draft, manifest = _draft_changes(workspace, reads, state=state, requested_options=options)
    plan, key_quota = _complete_draft(draft, manifest, reads)

    inputs = _check_inputs(workspace)._replace(manifest=manifest, quota=key_quota)
    checked_plan = run_checks(plan, inputs, When.PLANNED_LIVE)
    return Planned(checked_plan, cloud, inputs)


def _draft_changes(
    workspace: Workspace,
    reads: plan_reads.PlanReads,
    *,
    state: State,
    requested_options: PlanOptions,
) -> tuple[Plan, Manifest]:
    """Compare the real keys with the manifest, and return a draft plan.

    Some runs edit the manifest in memory first, so the manifest behind the draft is returned too.
    """
    # `keyctl rotate HANDLE` also selects any other key whose revocation was interrupted.
    widened_options = named_rotations.with_unfinished_revocations(requested_options, state)
    # Reading the real keys also turns each key ID in the options into the key's name (handle).
    live, options_with_handles = reads.read_for_draft(widened_options)

    manifest, options = _adapt_manifest_to_run(
        workspace, state=state, live=live, options=options_with_handles
    )
    draft = planner.draft_plan(
        manifest=manifest, state=state, live=live, options=options, advisor=workspace.advisor
    )
    return draft, manifest


def _adapt_manifest_to_run(
    workspace: Workspace, *, state: State, live: LiveOrganization, options: PlanOptions
) -> tuple[Manifest, PlanOptions]:
    """Return the manifest and options to plan from, edited in memory if this run needs that."""
    manifest = _manifest_for_environment(workspace, state=state, live=live, options=options)
    file = str(workspace.file)

    if options.kind.reissues_as_last_applied:
        # Nobody reviews the emergency replacement of a leaked key, so ignore any pending edits.
        manifest, options = reissue.prepare_reissue(
            manifest=manifest, file=file, state=state, live=live, options=options
        )

    if options.kind.is_rotate_command:
        # Finish an interrupted replacement even if its key has since left the manifest.
        manifest = reissue.with_blocks_for_unfinished_replaces(
            manifest=manifest, file=file, state=state, live=live
        )
    return manifest, options


def _manifest_for_environment(
    workspace: Workspace, *, state: State, live: LiveOrganization, options: PlanOptions
) -> Manifest:
    """Return the manifest to plan from, adjusted if keyctl runs against its sandbox.

    The sandbox is a local fake of the API. Say the manifest imports an existing key. The sandbox
    lacks that key, so it turns the import into a create. Against the real API, the manifest stays
    as it is.
    """
    keys_wanted_by_this_run = options.covered_keys(workspace.manifest)
    if not keys_wanted_by_this_run:
        return workspace.manifest  # As in a destroy. With no keys, there is no import to adjust.
    return workspace.environment.manifest_to_plan_from(state, live)


def _complete_draft(
    draft: Plan, manifest: Manifest, reads: plan_reads.PlanReads
) -> tuple[Plan, Quota | None]:
    """Read the extra facts that a draft's changes need. Return the full plan and the key quota."""
    live, key_quota = reads.read_for_completion(draft)
    draft = replace(draft, live=live)

    # If new keys would exceed the quota, find already replaced (spare) keys to delete early.
    spare_key_deletes = spare_keys.find_spare_keys(draft, manifest, key_quota)
    if spare_key_deletes:
        # Read again, because deleting a key needs more facts, such as which endpoints list it.
        possible_changes = (*draft.changes, *spare_key_deletes)
        live, key_quota = reads.read_for_completion(replace(draft, changes=possible_changes))

    plan = planner.complete_plan(replace(draft, spare_key_deletes=spare_key_deletes), live)
    return plan, key_quota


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
