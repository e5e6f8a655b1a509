"""`keyctl check`: gathers the facts from one listing of the keys, for the rules in reports/."""

from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

from reconciler.cloud.client import Cloud
from reconciler.model.destination import Permission
from reconciler.model.state import State
from reconciler.operations import lost_state, organization, reports
from reconciler.operations.plan import Planned, plan_live
from reconciler.operations.workspace import Workspace
from reconciler.planning.checks.consent import Consent, check_consent
from reconciler.plans.options import PlanOptions, RunKind
from reconciler.plans.plan import Plan
from reconciler.remedies.advisor import PendingWork
from reconciler.reports import check_rules
from reconciler.reports.check import CheckReport, Finding, OtherRun, build_check_report
from reconciler.reports.check_rules import CheckFacts

_LONGEST_WAIT_FOR_A_RUN = timedelta(minutes=15)


def check_workspace(
    workspace: Workspace,
    unmanaged_policy: str,
    check_secrets: bool,
    secrets_dir: Path | None = None,
) -> CheckReport:
    """Report how the organization's API keys differ from the manifest, without changing any key.

    `unmanaged_policy` is "warn", "fail" or "ignore", for live keys that keyctl does not manage.
    """
    workspace.recommend_secrets_dir(secrets_dir)  # Suggested commands repeat `--secrets-dir`.

    # If the state comes from a fork of the team's Git repository, report that instead of warning.
    state = workspace.read_state(warn_if_copy=False)
    fork_findings = _look_for_fork(workspace)
    if any(finding.failing for finding in fork_findings):
        # Findings from a fork's copy of the state would mislead, so report only the fork.
        organization_id = state.organization_id or workspace.environment.declared_organization_id()
        return build_check_report(organization_id, fork_findings, other_run=OtherRun.NONE)

    planned = _plan_as_after_merge(workspace, state)
    live = planned.plan.live

    missing_state = lost_state.find_missing_state(workspace, state, live)
    if missing_state:
        findings = [check_rules.missing_state_finding(missing_state)]
    else:
        facts = _gather_facts(
            workspace,
            cloud=planned.cloud,
            state=state,
            plan=planned.plan,
            unmanaged_policy=unmanaged_policy,
            check_secrets=check_secrets,
            secrets_dir=secrets_dir,
        )
        findings = check_rules.collect_findings(facts)

    other_run = _find_run_that_explains(findings, workspace, state, live.now)
    return build_check_report(
        live.organization_id, [*fork_findings, *findings], other_run=other_run
    )


def _plan_as_after_merge(workspace: Workspace, state: State) -> Planned:
    """Plan as CI would after a merge, and tell the workspace's advisor what the plan would do.

    Each change in the plan is a difference from the manifest: someone has changed a live key, or an
    edit of the manifest was never applied.
    """
    planned = plan_live(workspace, state, PlanOptions(kind=RunKind.MERGE_PREVIEW))
    # The advisor words the suggested fixes, so it must know what else an apply would do.
    workspace.advisor = replace(workspace.advisor, pending_work=_find_pending_work(planned.plan))
    return planned


def _find_run_that_explains(
    findings: list[Finding], workspace: Workspace, state: State, now: datetime
) -> OtherRun:
    """Look for another keyctl run, if a finding may only mean that an apply is halfway done.

    Looking reads the state's store again, so it is skipped for all other findings.
    """
    if any(finding.code.may_be_explained_by_a_run for finding in findings):
        return _look_for_other_run(workspace, state, now)
    return OtherRun.NONE


def _look_for_fork(workspace: Workspace) -> list[Finding]:
    """Return a finding if the state may have been read from a copy of the team's repository."""
    doubt = workspace.store.find_repository_doubt(may_ask_remotes=True)
    if doubt is None:
        return []
    finding = check_rules.wrong_repository_finding(
        fact=doubt.fact, remedy=doubt.remedy, failing=doubt.stops_writes
    )
    return [finding]


def _find_pending_work(plan: Plan) -> PendingWork:
    """Predict which keys a CI job that applies the whole plan would refuse, and which it creates.

    keyctl needs to know this before it advises "run the apply job" to fix one key, because that job
    affects the other keys too. A handle is a key's name in the manifest.
    """
    return PendingWork(
        refused_handles=frozenset(
            _handles_with_blocked_work(plan) | _handles_needing_consent(plan)
        ),
        handles_with_new_keys=frozenset(change.handle for change in plan.new_keys),
    )


def _handles_with_blocked_work(plan: Plan) -> set[str]:
    """Name the keys that would make an apply fail because the plan had to hold their work back."""
    # Work is also held back if the API has a newer key than the state. That is no failure.
    return plan.held_handles - plan.prior.newer_keys.keys()


def _handles_needing_consent(plan: Plan) -> set[str]:
    """Name the keys that a CI job would refuse to change without a person's explicit consent.

    Say `keyctl check` is about to advise "run the apply job" to fix a key. That advice is useless
    if the job would refuse, for example to re-enable a key that may have leaked. A missing
    `--allow-command` does not count as a refusal, because the advice itself tells the user to add
    that flag where it is needed.
    """
    assumed_job_permissions = Consent(
        permissions=frozenset([Permission.RUN_COMMAND]), in_pipeline=True
    )
    handles: set[str] = set()
    for error in check_consent(plan, assumed_job_permissions):
        handles.update(error.handles)
    return handles


def _gather_facts(
    workspace: Workspace,
    *,
    cloud: Cloud,
    state: State,
    plan: Plan,
    unmanaged_policy: str,
    check_secrets: bool,
    secrets_dir: Path | None,
) -> CheckFacts:
    """Gather what the rules of `check` need besides the plan: the alarms, drift and remedies."""
    status_rows = reports.read_status_rows(
        workspace,
        prior=plan.prior,
        state=plan.state_to_save,
        live=plan.live,
        check_secrets=check_secrets,
        secrets_dir=secrets_dir,
    )
    drift_report = reports.build_drift_report(
        workspace,
        cloud=cloud,
        state=state,
        live=plan.live,
        unmanaged_keys=check_rules.unexplained_unmanaged_keys(plan),
        unmanaged_policy=unmanaged_policy,
    )
    return CheckFacts(
        manifest=workspace.manifest,
        plan=plan,
        status_rows=status_rows,
        drifts=drift_report.drifts,
        unmanaged_policy=unmanaged_policy,
        running_key_ids=organization.recognize_running_key(workspace, cloud, plan.live),
        advisor=workspace.advisor,
    )


def _look_for_other_run(workspace: Workspace, state_as_read: State, now: datetime) -> OtherRun:
    """Find out whether another keyctl run is changing keys now, or merely holds the state's lock.

    An apply that is waiting at its confirmation prompt can hold the lock indefinitely. So a run
    counts as working only if it recently took the lock or recently began to create a key.
    """
    active_run = workspace.store.find_active_run()
    if workspace.read_state(warn_if_copy=False) != state_as_read:
        return OtherRun.AT_WORK  # Another run has written the state since this one read it.
    if active_run is None:
        return OtherRun.NONE

    activity_times = [create.started_at for create in state_as_read.unfinished_creates()]
    if active_run.locked_at:
        activity_times.append(active_run.locked_at)

    # A wrong clock can give a time far in the future. `abs` keeps that from counting as recent.
    if any(abs(now - moment) <= _LONGEST_WAIT_FOR_A_RUN for moment in activity_times):
        return OtherRun.AT_WORK
    return OtherRun.IDLE
