"""The rules of `keyctl check`, which turn alarms, drift and unapplied edits into findings."""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

from reconciler.core.text import quote
from reconciler.model.changes import Change
from reconciler.model.keys import LiveKey, LiveOrganization
from reconciler.model.manifest import Manifest
from reconciler.model.record import KeyRecord
from reconciler.planning.contradictions import Contradiction
from reconciler.plans.plan import Plan
from reconciler.plans.steps import key_digest
from reconciler.reports.check import Finding
from reconciler.reports.codes import Code
from reconciler.reports.drift import Drift, describe_activity
from reconciler.reports.status import StatusRow


class Remedies(NamedTuple):
    """The parts of a remedy that depend on where and how keyctl runs."""

    has_pipeline: bool
    # Turns keyctl's arguments into a whole command line for this manifest.
    command_line: Callable[[str], str]
    # Says how a handle whose current key is cut off gets a new credential.
    how_to_get_new_credential: Callable[[str, KeyRecord, LiveOrganization], str]


class CheckFacts(NamedTuple):
    """Everything that the findings of a check are worked out from."""

    manifest: Manifest
    plan: Plan  # What a merge of the manifest would do.
    status_rows: Sequence[StatusRow]
    drifts: Sequence[Drift]
    unmanaged_policy: str  # The value of `--unmanaged`.
    remedies: Remedies


def missing_state_finding(missing_state: Contradiction) -> Finding:
    return Finding(Code.STATE_MISSING, missing_state.fact, missing_state.remedy)


def unexplained_unmanaged_keys(plan: Plan) -> list[LiveKey]:
    """Return the unmanaged keys that no other finding covers.

    A key that the plan imports is reported as not applied. A key that seems to have replaced a
    recorded one is reported as a sign of an outdated state.
    """
    explained_ids = set(plan.imported_key_ids)
    explained_ids.update(key.id for key in plan.prior.newer_keys.values())
    return [key for key in plan.prior.unmanaged_keys if key.id not in explained_ids]


def collect_findings(facts: CheckFacts) -> list[Finding]:
    """List the alarms, then the drift, and then the unapplied work that neither explains."""
    findings = _alarm_findings(facts.status_rows)

    # Where the state is outdated, a handle's drift and changes are only symptoms of that.
    outdated_handles = facts.plan.prior.newer_keys.keys()
    for drift in facts.drifts:
        if drift.handle not in outdated_handles:
            findings.append(_drift_finding(facts, drift))

    explained_handles = _drifted_handles(facts.manifest, findings).union(outdated_handles)
    findings += _not_applied_findings(facts, explained_handles)
    return findings


def _alarm_findings(status_rows: Iterable[StatusRow]) -> list[Finding]:
    """Turn each alarm of `keyctl status` into a finding."""
    findings = []
    for row in status_rows:
        for alarm in row.alarms:
            finding = Finding(
                code=alarm.code,
                message=alarm.message,
                remedy=alarm.remedy,
                handle=row.handle,
                id=row.record.id or None,
                owner=row.owner,
            )
            findings.append(finding)
    return findings


def _drift_finding(facts: CheckFacts, drift: Drift) -> Finding:
    """Turn a drift into a finding that says which key it is, and who changed it."""
    if drift.handle is None:
        finding = _unmanaged_key_finding(drift, facts.unmanaged_policy)
    else:
        finding = _managed_key_finding(facts, drift, drift.handle)
        finding = finding._replace(handle=drift.handle, owner=facts.manifest.owner_of(drift.handle))

    message = finding.message
    for activity in drift.activities:
        message += f"; {describe_activity(activity)}"
    return finding._replace(id=drift.id, message=message)


def _unmanaged_key_finding(drift: Drift, unmanaged_policy: str) -> Finding:
    return Finding(
        code=Code.UNMANAGED,
        message=f"{quote(drift.name)} is not in the state",
        remedy="Add its block from `keyctl import`, or delete it in the console.",
        failing=drift.is_failure(unmanaged_policy),
    )


def _managed_key_finding(facts: CheckFacts, drift: Drift, handle: str) -> Finding:
    """Report a change that someone made to a managed key outside keyctl.

    If the change stopped the key from working, the finding is `cut-off`. Otherwise it is `drift`.
    """
    live = facts.plan.live
    if drift.is_old_key:
        if live.keys[drift.id].settings.is_usable(live.now):
            return _plain_drift_finding(facts, drift, handle)
        remedy = "It stays cut off, and `keyctl rotate` deletes it once its overlap has passed."
        return Finding(Code.CUT_OFF, "its old key no longer works", remedy, failing=False)

    declared_handle = facts.manifest.declared_handle(handle)
    current = facts.plan.prior[declared_handle].current
    if current and current.cut_off:
        instructions = facts.remedies.how_to_get_new_credential(declared_handle, current, live)
        remedy = f"If it is still needed, {instructions}"
        return Finding(Code.CUT_OFF, f"it was {current.cut_off}", remedy)
    return _plain_drift_finding(facts, drift, handle)


def _plain_drift_finding(facts: CheckFacts, drift: Drift, handle: str) -> Finding:
    """Report that a managed key was changed or deleted outside keyctl, and how to undo that."""
    subject = "its old key" if drift.is_old_key else "it"
    message = f"{subject} was {drift.kind} outside keyctl"
    if drift.fields:
        message += f" ({', '.join(drift.fields)})"
    remedy = f"To undo that, {_how_to_apply(facts, handle)}. To keep it, declare it."
    return Finding(Code.DRIFT, message, remedy)


def _drifted_handles(manifest: Manifest, findings: Iterable[Finding]) -> set[str]:
    """Return the handles whose drift fails the check.

    A key that is about to move counts under both its recorded and its declared handle.
    """
    handles = set()
    for finding in findings:
        if finding.handle and finding.failing and finding.code.counts_as_drift:
            handles.add(finding.handle)
            handles.add(manifest.declared_handle(finding.handle))
    return handles


def _not_applied_findings(facts: CheckFacts, explained_handles: Collection[str]) -> list[Finding]:
    """Report what a merge would change or refuse: once for each handle, and once for the manifest.

    The changes of `explained_handles` are left out, because another finding covers them.
    """
    plan = facts.plan
    findings_by_handle = _pending_work_findings(facts, explained_handles)

    # A hold is work that the plan had to leave out. Its reason replaces the handle's finding.
    for hold in plan.holds:
        has_outdated_state = hold.handle in plan.prior.newer_keys  # That has its own alarm.
        if not has_outdated_state:
            findings_by_handle[hold.handle] = _not_applied(
                facts, hold.handle, message="it cannot be applied", remedy=hold.message
            )

    findings = list(findings_by_handle.values())
    if plan.errors:
        last_error = plan.errors[-1]
        message = "the manifest cannot be applied"
        findings.append(Finding(Code.NOT_APPLIED, message, remedy=last_error.message))
    return findings


def _pending_work_findings(
    facts: CheckFacts, explained_handles: Collection[str]
) -> dict[str, Finding]:
    """Report each handle's first unapplied change, or else its unfinished create."""
    findings_by_handle = {}
    for change in facts.plan.changes:
        handle = change.handle
        if handle not in explained_handles and handle not in findings_by_handle:
            message = _describe_unapplied_change(change)
            remedy = f"To apply it, {_how_to_apply(facts, handle)}."
            findings_by_handle[handle] = _not_applied(facts, handle, message=message, remedy=remedy)

    for recovery in facts.plan.recoveries:
        handle = recovery.create.handle
        if handle not in findings_by_handle:
            message = "a create is not finished"
            remedy = f"To finish it, {_how_to_apply(facts, handle)}."
            findings_by_handle[handle] = _not_applied(facts, handle, message=message, remedy=remedy)
    return findings_by_handle


def _describe_unapplied_change(change: Change) -> str:
    """Say that a change is not applied. For an edit of an existing key, name the edited fields."""
    edits_existing_key = change.before is not None and change.after is not None
    if edits_existing_key and change.fields:
        return f"its {change.action} ({', '.join(change.fields)}) is not applied"
    return f"its {change.action} is not applied"


def _not_applied(facts: CheckFacts, handle: str, *, message: str, remedy: str) -> Finding:
    """Make a `not-applied` finding that names a handle's current key and its owner."""
    current = facts.plan.prior[handle].current
    return Finding(
        code=Code.NOT_APPLIED,
        message=message,
        remedy=remedy,
        handle=handle,
        id=current.id if current else None,
        owner=facts.manifest.owner_of(handle),
    )


def _how_to_apply(facts: CheckFacts, handle: str) -> str:
    """Say how to apply one handle's changes: with a command, or in the pipeline if there is one."""
    declared_handle = facts.manifest.declared_handle(handle)
    if not facts.remedies.has_pipeline:
        command = facts.remedies.command_line(f"apply --target {declared_handle}")
        return f"run `{command}`"

    instructions = "run the pipeline's apply by hand"
    review_steps = facts.plan.review_steps.get(declared_handle)
    if review_steps:
        instructions += f", on GitHub with the digest {key_digest(review_steps)}"
    return instructions
