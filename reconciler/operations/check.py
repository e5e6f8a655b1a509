"""`keyctl check`: drift, alarms and unapplied edits, from one listing of the keys."""

from collections.abc import Iterator
from pathlib import Path

from reconciler.core.errors import errors_in
from reconciler.core.text import quote
from reconciler.operations import reports
from reconciler.operations.plan import plan_live
from reconciler.operations.revoke import next_step
from reconciler.operations.workspace import Workspace
from reconciler.planning import contradictions
from reconciler.plans.options import PlanOptions, RunKind
from reconciler.plans.plan import Plan
from reconciler.plans.steps import key_digest
from reconciler.reports.check import CheckReport, Finding
from reconciler.reports.drift import Drift
from reconciler.views import diff

# No run that is under way explains these.
_LASTING = ("expired", "expiring", "old-key-in-use", "new-key-unused", "file-unmerged")
_DRIFT = ("drift", "cut-off")
_AS_A_MERGE = PlanOptions(kind=RunKind.MERGE_PREVIEW)


def check_workspace(
    workspace: Workspace, unmanaged: str, check_secrets: bool, secrets_dir: Path | None = None
) -> CheckReport:
    manifest, state = workspace.manifest, workspace.read_state()
    planned = plan_live(workspace, state, _AS_A_MERGE)
    plan, cloud = planned.plan, planned.cloud
    live, prior = plan.live, plan.prior
    if absent := contradictions.describe_missing_state(
        manifest, state, live, workspace.store.where
    ):
        fact, _, remedy = absent.partition("them. ")
        findings = [Finding("state-missing", None, None, None, f"{fact}them", remedy)]
    else:
        rows = reports.status_rows(
            workspace, prior, plan.state_to_save, live, check_secrets, secrets_dir
        )
        findings = [
            Finding(code, row.handle, row.record.id or None, row.owner, message, remedy)
            for row in rows
            for code, message, remedy in row.alarms
        ]
        explained = {*plan.imported_key_ids, *(key.id for key in prior.newer_keys.values())}
        strangers = [key for key in prior.unmanaged_keys if key.id not in explained]
        drifts = reports.drift_of(workspace, cloud, state, live, strangers, unmanaged).drifts
        findings += (
            _drift(workspace, plan, each, unmanaged)
            for each in drifts
            if each.handle not in prior.newer_keys
        )
        red = {each.handle or "" for each in findings if each.failing and each.code in _DRIFT}
        findings += _unapplied(
            workspace, plan, {*map(manifest.declared_handle, red), *red, *prior.newer_keys}
        )
    passing = [each for each in findings if each.code not in _LASTING]
    if not (passing and (workspace.store.is_in_use() or workspace.read_state() != state)):
        passing = []
    lasting = sorted((each for each in findings if each not in passing), key=lambda f: f.subject)
    return CheckReport(live.organization_id, lasting, sum(each.failing for each in passing))


def _apply(workspace: Workspace, plan: Plan, handle: str) -> str:
    target = workspace.manifest.declared_handle(handle)
    if not workspace.environment.pipeline:
        return f"run `{workspace.command_line(f'apply --target {target}')}`"
    steps = plan.review_steps.get(target)
    approval = f", on GitHub with the digest {key_digest(steps)}" if steps else ""
    return f"run the pipeline's apply by hand{approval}"


def _drift(workspace: Workspace, plan: Plan, drift: Drift, unmanaged: str) -> Finding:
    authors = "".join(f"; {diff.authorship(row)}" for row in drift.activities)
    if drift.handle is None:
        message = f"{quote(drift.name)} is not in the state{authors}"
        remedy = "Add its block from `keyctl import`, or delete it in the console."
        return Finding("unmanaged", None, drift.id, None, message, remedy, unmanaged == "fail")
    target, owner = (
        workspace.manifest.declared_handle(drift.handle),
        workspace.manifest.owner_of(drift.handle),
    )
    current = plan.prior[target].current
    remedy = f"To undo that, {_apply(workspace, plan, drift.handle)}. To keep it, declare it."
    code, fact = "drift", f"{drift.kind} outside keyctl"
    fact += f" ({', '.join(drift.fields)})" if drift.fields else ""
    if drift.old_key and not plan.live.keys[drift.id].settings.is_usable(plan.live.now):
        remedy = "It stays cut off, and `keyctl rotate` deletes it once its overlap has passed."
        message = f"its old key no longer works{authors}"
        return Finding("cut-off", drift.handle, drift.id, owner, message, remedy, failing=False)
    if current and current.cut_off and not drift.old_key:
        code, fact = "cut-off", str(current.cut_off)
        remedy = next_step(workspace, target, current, plan.live)
        remedy = f"If it is still needed, {remedy}"
    subject = "its old key" if drift.old_key else "it"
    return Finding(code, drift.handle, drift.id, owner, f"{subject} was {fact}{authors}", remedy)


def _unapplied(workspace: Workspace, plan: Plan, drifted: set[str]) -> Iterator[Finding]:
    """One for each handle that a merge would change or refuse, unless its drift says it all."""
    work: dict[str | None, tuple[str, str]] = {}
    for change in plan.changes:
        if change.handle not in drifted:
            edited = ", ".join(change.fields) if change.before and change.after else ""
            message = f"its {change.action}{f' ({edited})' if edited else ''} is not applied"
            work.setdefault(
                change.handle, (message, f"To apply it, {_apply(workspace, plan, change.handle)}.")
            )
    for recovery in plan.recoveries:
        handle = recovery.create.handle
        work.setdefault(
            handle,
            ("a create is not finished", f"To finish it, {_apply(workspace, plan, handle)}."),
        )
    for hold in (hold for hold in plan.holds if hold.handle not in plan.prior.newer_keys):
        work[hold.handle] = ("it cannot be applied", hold.message)
    for error in errors_in(plan.diagnostics):
        work[None] = ("the manifest cannot be applied", error.message)
    for name, (message, remedy) in work.items():
        current = plan.prior[name or ""].current
        owner = workspace.manifest.owner_of(name)
        yield Finding("not-applied", name, current.id if current else None, owner, message, remedy)
