"""For programs. Each document has a schema in `schemas/`."""

from collections.abc import Sequence

from reconciler.core.clock import format_duration, format_time
from reconciler.core.errors import Diagnostic, errors_in
from reconciler.model.changes import Action, Change, Forget, OldKeyChange, Replace, fields_json
from reconciler.model.keys import Json, format_optional_time
from reconciler.plans.plan import Plan
from reconciler.plans.result import Result
from reconciler.reports.audit import AuditReport
from reconciler.reports.check import CheckReport
from reconciler.reports.drift import Drift, DriftReport
from reconciler.reports.status import Row, StatusReport
from reconciler.version import FORMAT_VERSION


def _document(organization_id: str | None, sandbox: bool, **content: object) -> Json:
    about = {"formatVersion": FORMAT_VERSION, "organizationId": organization_id, "sandbox": sandbox}
    return {**about, **content}


def _diagnostic(found: Diagnostic) -> Json:
    place = (
        found.location._asdict() if found.location else dict.fromkeys(("file", "line", "column"))
    )
    return {"severity": found.severity, "message": found.message, **place}


def validate_json(diagnostics: Sequence[Diagnostic]) -> Json:
    return {
        "formatVersion": FORMAT_VERSION,
        "valid": not errors_in(diagnostics),
        "diagnostics": [_diagnostic(found) for found in diagnostics],
    }


def _change(change: Change) -> Json:
    key = change.before or change.after
    return {
        "handle": change.handle,
        "action": change.action.value,
        "id": (key and key.id) or None,
        "oldKey": isinstance(change, OldKeyChange),
        "reason": change.reason_text,
        "overlap": format_duration(change.overlap) if isinstance(change, Replace) else None,
        "fields": fields_json(change.fields),
        "oldKeyFields": fields_json(change.old_key_fields) if isinstance(change, Replace) else {},
        "binds": [endpoint.to_json() for endpoint in change.binds],
        "unbinds": [endpoint.to_json() for endpoint in change.unbinds],
        "leaves": [old.id for old in change.other_keys] if isinstance(change, Forget) else [],
        "risks": [risk._asdict() for risk in change.risks],
    }


def plan_json(plan: Plan, sandbox: bool) -> Json:
    actions = [change.action for change in plan.changes]
    return _document(
        plan.live.organization_id,
        sandbox,
        digest=plan.digest,
        refreshed=not plan.live.is_offline,
        hasChanges=plan.has_changes,
        summary={action.value: actions.count(action) for action in Action},
        changes=[_change(change) for change in plan.changes],
        recoveries=[
            {"handle": recovery.create.handle, "id": recovery.key_id, "message": recovery.message}
            for recovery in plan.recoveries
        ],
        held=[
            dict(zip(("handle", "action", "message"), hold, strict=False)) for hold in plan.holds
        ],
        targets=sorted(plan.options.targets),
        noRotate=plan.options.kind.leaves_out_rotations,
        diagnostics=[_diagnostic(found) for found in plan.diagnostics],
    )


def result_json(result: Result, sandbox: bool) -> Json:
    names = ("handle", "action", "status", "id", "detail")
    return _document(
        result.plan.live.organization_id,
        sandbox,
        digest=result.plan.digest,
        ok=result.ok,
        interrupted=result.interrupted,
        error=result.error,
        filesToCommit=[*filter(None, [result.state_file]), *result.files],
        results=[dict(zip(names, outcome, strict=True)) for outcome in result.outcomes],
    )


def _drift(drift: Drift) -> Json:
    return {
        "kind": drift.kind,
        "handle": drift.handle,
        "oldKey": drift.old_key,
        "id": drift.id,
        "name": drift.name,
        "fields": fields_json(drift.fields),
        "activities": [
            {
                "field": row.field,
                "at": format_time(row.at),
                "actorType": row.actor_type,
                "actor": row.actor,
                "userAgent": row.user_agent,
            }
            for row in drift.activities
        ],
    }


def drift_json(report: DriftReport, sandbox: bool) -> Json:
    return _document(
        report.organization_id,
        sandbox,
        hasDrift=report.failing,
        attributed=report.attributed,
        drift=[_drift(drift) for drift in report.drifts],
    )


def audit_json(report: AuditReport, sandbox: bool) -> Json:
    findings = [finding._asdict() for finding in report.findings]
    return _document(report.organization_id, sandbox, keys=report.keys, findings=findings)


def check_json(report: CheckReport, sandbox: bool) -> Json:
    return _document(
        report.organization_id,
        sandbox,
        needsAction=report.needs_action,
        deferred=report.deferred,
        findings=[finding._asdict() for finding in report.findings],
    )


def _status_row(row: Row) -> Json:
    return {
        "handle": row.handle,
        "id": row.record.id or None,
        "name": (row.key or row.record).settings.name,
        "keySuffix": row.key and row.key.suffix,
        "owner": row.owner,
        "state": row.state,
        "createdAt": format_optional_time(row.record.created_at),
        "usedAt": format_optional_time(row.used_at),
        "nextRotation": format_optional_time(row.next_rotation),
        "expireAt": format_optional_time(row.expire_at),
        "destinations": [destination.to_json() for destination in row.record.destinations],
        "delivered": bool(row.record.destinations)
        and not row.record.awaits_first_delivery
        and row.state != "pending",
        "oldKeys": [
            {"id": old.id, "until": format_optional_time(old.overlap_end)} for old in row.old
        ],
        "waits": [
            {
                "id": wait.id,
                "waitsFor": wait.awaited and wait.awaited.name.lower().replace("_", "-"),
                "usedAt": format_optional_time(wait.used_at),
                "until": format_optional_time(wait.end),
            }
            for wait in row.waits
        ],
        "alarms": [alarm._asdict() for alarm in row.alarms],
    }


def status_json(report: StatusReport, sandbox: bool) -> Json:
    keys = [_status_row(row) for row in report.rows]
    return _document(report.organization_id, sandbox, needsAction=report.needs_action, keys=keys)
