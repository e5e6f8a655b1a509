"""Gathers what the planner needs, plans, and checks the guards."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from reconciler.cloud.client import Cloud
from reconciler.core import clock
from reconciler.core.errors import Diagnostic, Refused, errors_in, warning
from reconciler.model.changes import Delete, Forget, NewKey
from reconciler.model.destination import Permission
from reconciler.model.keys import LiveOrganization
from reconciler.model.lifecycle import Phase
from reconciler.model.state import State
from reconciler.operations import checkout, organization, secret_checks, services
from reconciler.operations.workspace import Workspace
from reconciler.planning import holds, lookup, planner
from reconciler.planning.checks import consent, guards, policy, quota
from reconciler.planning.checks.consent import Consent
from reconciler.planning.prior import build_prior_state, organization_from_state
from reconciler.plans.options import PlanOptions
from reconciler.plans.plan import Plan


class PlanRejected(Refused):
    """A whole plan was made, and a guard forbids applying it."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan.diagnostics)
        self.plan = plan


class Planned(NamedTuple):
    plan: Plan
    cloud: Cloud
    guards: holds.Check


def plan_workspace(
    workspace: Workspace, options: PlanOptions, *, refresh: bool, strict: bool = False
) -> Plan:
    manifest = workspace.manifest
    keys = [] if options.destroy else [k for h, k in manifest.keys.items() if options.covers(h)]
    if not options.kind.applies_key_by_key and (
        breaches := [*policy.find_breaches(manifest.policy, keys, clock.now())]
    ):
        raise Refused(breaches)  # This needs no credentials.
    state = workspace.read_state()
    if refresh:
        made = plan_live(workspace, state, options).plan
    else:
        organization_id = workspace.environment.declared_organization_id() or state.organization_id
        live = organization_from_state(state, organization_id, clock.now())
        live = (
            live._replace(running_key_ids=_applier(state))
            if options.kind.is_pipeline_preview
            else live
        )
        made = planner.make_plan(workspace.manifest, state, live, options)
        made = holds.checked(made, lambda plan: guards.check_guards(plan, workspace.manifest))
        made = made.with_diagnostics(_file_warnings(workspace, made))
    permits = (
        frozenset() if options.kind.is_pipeline_preview else workspace.environment.permissions()
    )
    given = Consent(permissions=permits, in_pipeline=options.kind.is_pipeline_preview)
    needed = [*consent.check_consent(made, given), *consent.check_future_rotations(made, permits)]
    # Whether the merge may run a command is a setting of another job.
    with_commands = given._replace(permissions=frozenset([Permission.RUN_COMMAND]))
    sure = [*consent.check_consent(made, with_commands)] if strict else []
    return passed(
        made.with_diagnostics(each if each in sure else warning(each.message) for each in needed)
    )


def _applier(state: State) -> frozenset[str]:
    return frozenset(filter(None, [state.applied_with_key_id]))


def plan_live(workspace: Workspace, state: State, options: PlanOptions) -> Planned:
    """The guards' findings are among the plan's diagnostics."""
    if options.destroy:
        workspace.warn_if_no_state(state)
    cloud = organization.connect(workspace, state)
    options = _by_handle(workspace, cloud, state, options)
    declared = {} if options.destroy else workspace.manifest.keys
    desired = {handle: key for handle, key in declared.items() if options.covers(handle)}
    if desired.keys() - state.current_keys().keys():
        cloud.start_quota()
    live = organization.read_organization(workspace, cloud, state, desired.values())
    if options.kind.only_rotates:
        organization.require_state(workspace, state, live)
    manifest = workspace.environment.manifest_for(state, live) if desired else workspace.manifest
    handles = {*desired, *(key.moved_from for key in desired.values())}
    records = (r for h, r in state.current_keys().items() if options.covers(h) or h in handles)
    if named := services.named_services(desired.values(), records):
        live = live._replace(endpoints=services.read_endpoints(cloud, named))

    def with_own_key(live: LiveOrganization) -> LiveOrganization:
        if options.kind.is_pipeline_preview:
            return live._replace(running_key_ids=_applier(state))
        return live._replace(running_key_ids=organization.running_key_ids(workspace, cloud, live))

    # Asking costs a request, which a plan of unchanged or of only new keys does without.
    if is_awaited := any(old.phase is Phase.AWAITING_SUCCESSOR for _, old in state.old_keys()):
        live = with_own_key(live)
    draft = planner.draft(manifest, state, live, options)
    if services.needs_all(draft):
        live = live._replace(endpoints=services.read_endpoints(cloud, None, live.endpoints))
    touches_a_key = any(c.before or draft.prior[c.handle].old_keys for c in draft.changes)
    if (touches_a_key or draft.recoveries) and not is_awaited:
        live = with_own_key(live)
    made = planner.complete(draft, live)
    room = cloud.quota() if made.new_keys else None

    def check(plan: Plan) -> Iterator[Diagnostic]:
        yield from guards.check_guards(plan, manifest)
        yield from quota.check_quota(plan, room)

    made = holds.checked(made, check)
    made = made.with_diagnostics(_file_warnings(workspace, made))
    made = made.with_diagnostics(checkout.warn_about_shared_keys(workspace.environment, made))
    if options.kind.is_pipeline_preview:
        made = made.with_diagnostics(
            guards.warn_about_planning_key(
                made, organization.keys_with_running_suffix(workspace, live)
            )
        )
    return Planned(
        replace(made, one_at_a_time=quota.fits_only_one_at_a_time(made, room)), cloud, check
    )


def _by_handle(
    workspace: Workspace, cloud: Cloud, state: State, options: PlanOptions
) -> PlanOptions:
    """`--replace` takes a Key ID or a resource UUID too."""
    if not (given := options.replace - workspace.manifest.keys.keys()):
        return options
    manifest, live = workspace.manifest, organization.read_organization(workspace, cloud, state)
    prior, handles = build_prior_state(manifest, state, live)[0], {}
    for text in given:
        found = lookup.find_key(text, manifest, prior, live)
        handles[text] = manifest.declared_handle(found.handle)
    return replace(
        options,
        replace=frozenset(handles.get(text, text) for text in options.replace),
        targets=frozenset(handles.get(text, text) for text in options.targets),
    )


def _file_warnings(workspace: Workspace, plan: Plan) -> Iterator[Diagnostic]:
    """From the checkout alone. A file that differs is no change: the checkout may be behind."""
    contexts = workspace.environment.delivery_contexts()
    for change in plan.new_keys:
        for destination in contexts.effective_destinations(change.after.destinations):
            for doubt in destination.plan_warnings(contexts.for_handle(change.handle)):
                yield warning(
                    f"{change.handle}: {doubt}",
                    workspace.manifest.keys[change.handle].location_of("secret"),
                )
    moot = {c.handle for c in plan.changes if isinstance(c, NewKey | Delete | Forget)}
    moot |= {source for handle, source in plan.prior.moves.items() if handle in moot}
    for handle, alarm in secret_checks.check_committed_files(plan.state_to_save, contexts):
        if handle not in moot and plan.options.covers(handle):
            key = workspace.manifest.keys.get(handle)
            yield warning(
                f"{handle}: {alarm.message}. {alarm.remedy}",
                key.location_of("secret") if key else None,
            )


def passed(plan: Plan) -> Plan:
    if errors_in(plan.diagnostics):
        raise Refused(plan.planning_errors) if plan.planning_errors else PlanRejected(plan)
    return plan
