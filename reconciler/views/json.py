"""Plans, results and reports as JSON, for programs. Each document has a schema in `schemas/`."""

from collections.abc import Sequence

from reconciler.core.clock import format_duration, format_time
from reconciler.core.errors import Diagnostic, errors_in
from reconciler.model.changes import Action, Change, Forget, OldKeyChange, Replace, fields_json
from reconciler.model.keys import Activity, Json, format_optional_time
from reconciler.model.lifecycle import OldKey
from reconciler.plans.plan import Hold, Plan, Recovery
from reconciler.plans.result import Outcome, Result
from reconciler.reports.alarms import Alarm
from reconciler.reports.audit import AuditFinding, AuditReport
from reconciler.reports.check import CheckReport, Finding
from reconciler.reports.drift import Drift, DriftReport
from reconciler.reports.status import KeyState, StatusReport, StatusRow, WaitingOldKey
from reconciler.version import FORMAT_VERSION
from reconciler.views.plan_wording import list_files_to_commit


def document_header(organization_id: str | None, sandbox: bool) -> Json:
    """Return the fields that begin every document about an organization."""
    return {"formatVersion": FORMAT_VERSION, "organizationId": organization_id, "sandbox": sandbox}


def validate_json(diagnostics: Sequence[Diagnostic]) -> Json:
    return {
        "formatVersion": FORMAT_VERSION,
        "valid": not errors_in(diagnostics),
        "diagnostics": [_diagnostic_json(diagnostic) for diagnostic in diagnostics],
    }


def _diagnostic_json(diagnostic: Diagnostic) -> Json:
    location: Json = {"file": None, "line": None, "column": None}
    if diagnostic.location:
        location = diagnostic.location._asdict()
    return {"severity": diagnostic.severity, "message": diagnostic.message, **location}


def plan_json(plan: Plan, sandbox: bool) -> Json:
    actions = [change.action for change in plan.changes]
    return {
        **document_header(plan.live.organization_id, sandbox),
        "digest": plan.digest,
        "refreshed": not plan.live.is_offline,
        "hasChanges": plan.has_changes,
        "summary": {action.value: actions.count(action) for action in Action},
        "changes": [_change_json(change) for change in plan.changes],
        "recoveries": [_recovery_json(recovery) for recovery in plan.recoveries],
        "held": [_hold_json(hold) for hold in plan.holds],
        "targets": sorted(plan.options.targets),
        "noRotate": plan.options.kind.leaves_out_rotations,
        "diagnostics": [_diagnostic_json(diagnostic) for diagnostic in plan.diagnostics],
    }


def _change_json(change: Change) -> Json:
    """Describe a planned change as JSON. Every kind of change has the same fields."""
    overlap = None
    old_key_fields = {}
    if isinstance(change, Replace):
        # How long the replaced key keeps working, and which of its settings change meanwhile.
        overlap = format_duration(change.overlap)
        old_key_fields = fields_json(change.old_key_fields)

    forgotten_old_key_ids = []
    if isinstance(change, Forget):
        forgotten_old_key_ids = [old_key.id for old_key in change.other_keys]

    return {
        "handle": change.handle,
        "action": change.action.value,
        "id": _changed_key_id(change),
        "oldKey": isinstance(change, OldKeyChange),
        "reason": change.reason_text,
        "overlap": overlap,
        "fields": fields_json(change.fields),
        "oldKeyFields": old_key_fields,
        # The Query API endpoints that the key is attached to, or detached from.
        "binds": [endpoint.to_json() for endpoint in change.binds],
        "unbinds": [endpoint.to_json() for endpoint in change.unbinds],
        "leaves": forgotten_old_key_ids,  # These keys stay, but keyctl stops managing them.
        "risks": [risk._asdict() for risk in change.risks],
    }


def _changed_key_id(change: Change) -> str | None:
    """Return the ID of the key that a change is about, or None if it is yet to be created."""
    record = change.before or change.after
    if record and record.id:
        return record.id
    return None


def _recovery_json(recovery: Recovery) -> Json:
    return {"handle": recovery.create.handle, "id": recovery.key_id, "message": recovery.message}


def _hold_json(hold: Hold) -> Json:
    return {"handle": hold.handle, "action": hold.action, "message": hold.message}


def result_json(result: Result, sandbox: bool) -> Json:
    return {
        **document_header(result.plan.live.organization_id, sandbox),
        "digest": result.plan.digest,
        "ok": result.ok,
        "interrupted": result.interrupted,
        "error": result.error,
        "filesToCommit": list_files_to_commit(result),
        "results": [_outcome_json(outcome) for outcome in result.outcomes],
    }


def _outcome_json(outcome: Outcome) -> Json:
    return {
        "handle": outcome.handle,
        "action": outcome.action,
        "status": outcome.status,
        "id": outcome.key_id,
        "detail": outcome.detail,
    }


def drift_json(report: DriftReport, sandbox: bool) -> Json:
    return {
        **document_header(report.organization_id, sandbox),
        "hasDrift": report.failing,
        "attributed": report.attributed,
        "drift": [_drifted_key_json(drift) for drift in report.drifts],
    }


def _drifted_key_json(drift: Drift) -> Json:
    return {
        "kind": drift.kind.value,
        "handle": drift.handle,
        "oldKey": drift.is_old_key,
        "id": drift.id,
        "name": drift.name,
        "keySuffix": drift.live_key.suffix if drift.live_key else None,
        "roles": drift.role_names,
        "fields": fields_json(drift.fields),
        "risks": [risk._asdict() for risk in drift.risks],
        "activities": [_activity_json(activity) for activity in drift.activities],
    }


def _activity_json(activity: Activity) -> Json:
    return {
        "field": activity.field,
        "at": format_time(activity.at),
        "actorType": activity.actor_type,
        "actor": activity.actor,
        "userAgent": activity.user_agent,
    }


def audit_json(report: AuditReport, sandbox: bool) -> Json:
    return {
        **document_header(report.organization_id, sandbox),
        "keys": report.key_count,
        "findings": [_audit_finding_json(finding) for finding in report.findings],
    }


def _audit_finding_json(finding: AuditFinding) -> Json:
    return {
        "code": finding.code.value,
        "handle": finding.handle,
        "id": finding.id,
        "name": finding.name,
        "message": finding.message,
        "remedy": finding.remedy,
    }


def check_json(report: CheckReport, sandbox: bool) -> Json:
    return {
        **document_header(report.organization_id, sandbox),
        "needsAction": report.needs_action,
        "deferred": report.deferred,
        "findings": [_check_finding_json(finding) for finding in report.findings],
    }


def _check_finding_json(finding: Finding) -> Json:
    return {
        "code": finding.code.value,
        "handle": finding.handle,
        "id": finding.id,
        "owner": finding.owner,
        "message": finding.message,
        "remedy": finding.remedy,
        "failing": finding.failing,
        "fields": fields_json(dict(finding.drifted_fields)),
        "risks": [risk._asdict() for risk in finding.risks],
    }


def status_json(report: StatusReport, sandbox: bool) -> Json:
    return {
        **document_header(report.organization_id, sandbox),
        "needsAction": report.needs_action,
        "keys": [_status_row_json(row) for row in report.rows],
    }


def _status_row_json(row: StatusRow) -> Json:
    settings = row.live_key.settings if row.live_key else row.record.settings
    return {
        "handle": row.handle,
        "id": row.record.id or None,
        "name": settings.name,
        "keySuffix": row.live_key.suffix if row.live_key else None,
        "owner": row.owner,
        "state": row.state.value,
        "createdAt": format_optional_time(row.record.created_at),
        "usedAt": format_optional_time(row.used_at),
        "nextRotation": format_optional_time(row.next_rotation),
        "expireAt": format_optional_time(row.expire_at),
        "destinations": [destination.to_json() for destination in row.record.destinations],
        "delivered": _is_delivered(row),
        "oldKeys": [_old_key_json(old_key) for old_key in row.old_keys],
        "waits": [_waiting_old_key_json(old_key) for old_key in row.waiting_old_keys],
        "alarms": [_alarm_json(alarm) for alarm in row.alarms],
    }


def _is_delivered(row: StatusRow) -> bool:
    """Return whether keyctl has delivered the secret of the row's key to its destinations."""
    if not row.record.destinations or row.record.awaits_first_delivery:
        return False
    return row.state is not KeyState.PENDING


def _old_key_json(old_key: OldKey) -> Json:
    return {"id": old_key.id, "until": format_optional_time(old_key.overlap_end)}


def _waiting_old_key_json(old_key: WaitingOldKey) -> Json:
    waits_for = None
    if old_key.reason:
        waits_for = old_key.reason.name.lower().replace("_", "-")
    return {
        "id": old_key.id,
        "waitsFor": waits_for,
        "usedAt": format_optional_time(old_key.used_at),
        "until": format_optional_time(old_key.latest_end),
    }


def _alarm_json(alarm: Alarm) -> Json:
    return {"code": alarm.code.value, "message": alarm.message, "remedy": alarm.remedy}
