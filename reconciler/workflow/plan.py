"""Gathers what the planner needs, plans, and checks the guards."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from reconciler.cloud.client import Cloud
from reconciler.core import clock
from reconciler.core.errors import Diagnostic, Refused, errors_in, warning
from reconciler.model.changes import Delete, Forget, NewKey
from reconciler.model.destination import Permit
from reconciler.model.keys import Live
from reconciler.model.lifecycle import Phase
from reconciler.model.plan import Options, Plan, Rotations
from reconciler.model.state import State
from reconciler.planning import holds, lookup, planner
from reconciler.planning.checks import consent, guards, policy, quota
from reconciler.planning.checks.consent import Consent
from reconciler.planning.prior import assume_live, refresh
from reconciler.workflow import checkout, organization, secret_checks, services
from reconciler.workflow.workspace import Workspace


class Guarded(Refused):
    """A whole plan was made, and a guard forbids applying it."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan.diagnostics)
        self.plan = plan


class Planned(NamedTuple):
    plan: Plan
    cloud: Cloud
    guards: holds.Check


def plan_workspace(workspace: Workspace, options: Options, refresh: bool) -> Plan:
    manifest = workspace.manifest
    keys = [] if options.destroy else [k for h, k in manifest.keys.items() if options.covers(h)]
    if not options.key_by_key and (
        breaches := [*policy.breaches(manifest.policy, keys, clock.now())]
    ):
        raise Refused(breaches)  # This needs no credentials.
    state = workspace.read_state()
    if refresh:
        made = plan_live(workspace, state, options).plan
    else:
        organization_id = workspace.environment.organization() or state.organization_id
        live = assume_live(state, organization_id, clock.now())
        live = live._replace(own=_applier(state)) if options.for_merge else live
        made = planner.make_plan(workspace.manifest, state, live, options)
        made = holds.checked(made, lambda plan: guards.check(plan, workspace.manifest))
        made = made.finding(_file_warnings(workspace, made))
    permits = frozenset() if options.for_merge else workspace.environment.permits()
    given = Consent(permits=permits, in_pipeline=options.for_merge)
    needed = [*consent.missing(made, given), *consent.later(made, permits)]
    # Whether the merge may run a command is a setting of another job.
    with_commands = given._replace(permits=frozenset([Permit.RUN_COMMAND]))
    sure = [*consent.missing(made, with_commands)] if options.strict else []
    return passed(made.finding(each if each in sure else warning(each.message) for each in needed))


def _applier(state: State) -> frozenset[str]:
    return frozenset(filter(None, [state.applied_with]))


def plan_live(workspace: Workspace, state: State, options: Options) -> Planned:
    """The guards' findings are among the plan's diagnostics."""
    if options.destroy:
        workspace.warn_if_absent(state)
    cloud = organization.connect(workspace, state)
    options = _by_handle(workspace, cloud, state, options)
    declared = {} if options.destroy else workspace.manifest.keys
    desired = {handle: key for handle, key in declared.items() if options.covers(handle)}
    if desired.keys() - state.current().keys():
        cloud.start_quota()
    live = organization.observe(workspace, cloud, state, desired.values())
    if options.rotations is Rotations.ONLY:
        organization.require_a_state(workspace, state, live)
    manifest = workspace.environment.manifest_for(state, live) if desired else workspace.manifest
    handles = {*desired, *(key.moved_from for key in desired.values())}
    records = (r for h, r in state.current().items() if options.covers(h) or h in handles)
    if named := services.named_services(desired.values(), records):
        live = live._replace(endpoints=services.read(cloud, named))

    def with_own_key(live: Live) -> Live:
        if options.for_merge:
            return live._replace(own=_applier(state))
        return live._replace(own=organization.own_keys(workspace, cloud, live))

    # Asking costs a request, which a plan of unchanged or of only new keys does without.
    if is_awaited := any(old.phase is Phase.AWAITING for _, old in state.old()):
        live = with_own_key(live)
    draft = planner.draft(manifest, state, live, options)
    if services.needs_all(draft):
        live = live._replace(endpoints=services.read(cloud, None, live.endpoints))
    touches_a_key = any(c.before or draft.prior[c.handle].old for c in draft.changes)
    if (touches_a_key or draft.recoveries) and not is_awaited:
        live = with_own_key(live)
    made = planner.complete(draft, live)
    room = cloud.quota() if made.new_keys else None

    def check(plan: Plan) -> Iterator[Diagnostic]:
        yield from guards.check(plan, manifest)
        yield from quota.check(plan, room)

    made = holds.checked(made, check)
    made = made.finding(_file_warnings(workspace, made))
    made = made.finding(checkout.shared_keys(workspace.environment, made))
    if options.for_merge:
        made = made.finding(
            guards.planning_key(made, organization.matching_suffix(workspace, live))
        )
    return Planned(replace(made, one_at_a_time=quota.is_tight(made, room)), cloud, check)


def _by_handle(workspace: Workspace, cloud: Cloud, state: State, options: Options) -> Options:
    """`--replace` takes a Key ID or a resource UUID too."""
    if not (given := options.replace - workspace.manifest.keys.keys()):
        return options
    manifest, live = workspace.manifest, organization.observe(workspace, cloud, state)
    prior, handles = refresh(manifest, state, live)[0], {}
    for text in given:
        found = lookup.find(text, manifest, prior, live)
        handles[text] = manifest.handle_for(found.handle)
    return replace(
        options,
        replace=frozenset(handles.get(text, text) for text in options.replace),
        targets=frozenset(handles.get(text, text) for text in options.targets),
    )


def _file_warnings(workspace: Workspace, plan: Plan) -> Iterator[Diagnostic]:
    """From the checkout alone. A file that differs is no change: the checkout may be behind."""
    contexts = workspace.environment.contexts()
    for change in plan.new_keys:
        for destination in contexts.resolve(change.after.destinations):
            for doubt in destination.doubts(contexts.of(change.handle)):
                yield warning(
                    f"{change.handle}: {doubt}", workspace.manifest.keys[change.handle].at("secret")
                )
    moot = {c.handle for c in plan.changes if isinstance(c, NewKey | Delete | Forget)}
    moot |= {source for handle, source in plan.prior.moves.items() if handle in moot}
    for handle, alarm in secret_checks.files(plan.refreshed, contexts):
        if handle not in moot and plan.options.covers(handle):
            key = workspace.manifest.keys.get(handle)
            yield warning(
                f"{handle}: {alarm.message}. {alarm.remedy}", key.at("secret") if key else None
            )


def passed(plan: Plan) -> Plan:
    if errors_in(plan.diagnostics):
        raise Refused(plan.faults) if plan.faults else Guarded(plan)
    return plan
