"""Gathers what the planner needs, plans, and checks the guards."""

from typing import NamedTuple

from reconciler.cloud.client import Cloud
from reconciler.core import clock
from reconciler.core.errors import Diagnostic, Refused, errors_in, warning
from reconciler.model.destination import Permit
from reconciler.model.plan import Options, Plan
from reconciler.model.state import State
from reconciler.planning import planner
from reconciler.planning.checks import consent, guards, policy, quota
from reconciler.planning.checks.consent import Consent
from reconciler.system.background import in_background
from reconciler.workflow import observing
from reconciler.workflow.workspace import Workspace


class Guarded(Refused):
    """A whole plan was made, and a guard forbids applying it."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan.diagnostics)
        self.plan = plan


class Planned(NamedTuple):
    plan: Plan
    cloud: Cloud
    own: frozenset[str]  # The key that keyctl runs with, if the plan made that matter.


def plan(workspace: Workspace, options: Options, refresh: bool) -> Plan:
    check_policy(workspace, options)
    state = workspace.read_state()
    if refresh:
        made = plan_live(workspace, state, options).plan
    else:
        organization = workspace.environment.organization() or state.organization_id
        live = planner.assume_live(state, organization, clock.now())
        made = planner.make_plan(workspace.manifest, state, live, options)
        made = made.finding(guards.check(made, workspace.manifest, ()))
    permits = workspace.environment.permits() | {Permit.KEEP_ON_THIS_MACHINE}
    return passed(made.finding(map(warning, consent.missing(made, Consent(permits=permits)))))


def check_policy(workspace: Workspace, options: Options) -> None:
    if not options.destroy and (found := list(policy.breaches(workspace.manifest, clock.now()))):
        raise Refused(found)


def plan_live(workspace: Workspace, state: State, options: Options) -> Planned:
    """The guards' findings are among the plan's diagnostics."""
    if options.destroy:
        workspace.warn_if_absent(state)
    cloud = observing.connect(workspace, state)
    desired = {} if options.destroy else workspace.manifest.keys
    early = in_background(cloud.quota) if desired.keys() - state.current().keys() else None
    live = observing.observe(workspace, cloud, state, desired.values())
    manifest = workspace.environment.manifest_for(state, live) if desired else workspace.manifest
    made = planner.make_plan(manifest, state, live, options)
    own: frozenset[str] = frozenset()
    if any(c.before for c in made.changes) or made.recoveries or (made.changes and state.old()):
        own = observing.own_keys(workspace, cloud, live)
    made = made.finding(guards.check(made, manifest, own))
    if made.new_keys:
        made = quota.fit(made, early.result() if early else cloud.quota())
    return Planned(made, cloud, own)


def permitted(plan: Plan, given: Consent) -> Plan:
    return passed(plan.finding(map(Diagnostic, consent.missing(plan, given))))


def passed(plan: Plan) -> Plan:
    if errors_in(plan.diagnostics):
        raise Guarded(plan)
    return plan
