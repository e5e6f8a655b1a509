"""The jobs that only read: status, drift, audit and import."""

from collections.abc import Iterable
from datetime import timedelta
from pathlib import Path

from reconciler.cloud.client import Cloud
from reconciler.core.text import count
from reconciler.model.keys import Live, LiveKey
from reconciler.model.manifest import Manifest
from reconciler.model.prior import Prior
from reconciler.model.state import State
from reconciler.planning.prior import refresh
from reconciler.reports import audit as judging
from reconciler.reports import drift as comparing
from reconciler.reports.audit import AuditReport
from reconciler.reports.drift import DriftReport
from reconciler.reports.status import Row, StatusReport, rows
from reconciler.workflow import organization, secret_checks, services
from reconciler.workflow.workspace import Workspace


def status(
    workspace: Workspace, check_secrets: bool = False, secrets_dir: Path | None = None
) -> StatusReport:
    state = workspace.read_state()
    live = organization.observe(workspace, organization.connect(workspace, state), state)
    organization.require_a_state(workspace, state, live)
    workspace.warn_if_absent(state)
    prior, state = refresh(workspace.manifest, state, live)
    found = status_rows(workspace, prior, state, live, check_secrets, secrets_dir)
    return StatusReport(live.organization_id, live.now, found)


def status_rows(
    workspace: Workspace,
    prior: Prior,
    state: State,
    live: Live,
    check_secrets: bool,
    secrets_dir: Path | None,
) -> list[Row]:
    contexts = workspace.environment.contexts(secrets_dir)
    found = list(secret_checks.files(state, contexts))
    if check_secrets:
        found += secret_checks.secrets(state, live, contexts, workspace.reporter)
    return list(rows(workspace.manifest, prior, live, found))


def _unmanaged(state: State, live: Live) -> tuple[LiveKey, ...]:
    return refresh(Manifest({}), state, live)[0].unmanaged


def _with_endpoints(workspace: Workspace, cloud: Cloud, live: Live, named: set[str] | None) -> Live:
    endpoints = services.read(cloud, named)
    if endpoints.trouble or (named and not endpoints.services):
        cause = endpoints.trouble or "the API lists no service that this key may see."
        workspace.reporter.note(f"warning: Query API bindings are left out, since {cause}")
    return live._replace(endpoints=endpoints)


def drift(workspace: Workspace, unmanaged: str) -> DriftReport:
    state = workspace.read_state()
    cloud = organization.connect(workspace, state)
    live = organization.observe(workspace, cloud, state)
    if named := services.named_services((), state.current().values()):
        live = _with_endpoints(workspace, cloud, live, named)
    workspace.warn_if_absent(state)
    if state.pending():
        handles = ", ".join(sorted(state.pending()))
        workspace.reporter.note(f"warning: an apply is running, or was interrupted: {handles}.")
    return drift_of(workspace, cloud, state, live, _unmanaged(state, live), unmanaged)


def drift_of(
    workspace: Workspace,
    cloud: Cloud,
    state: State,
    live: Live,
    strangers: Iterable[LiveKey],
    unmanaged: str,
) -> DriftReport:
    in_scope = (key for key in strangers if workspace.manifest.answers_for(key.settings.name))
    found = comparing.compare(state, live, () if unmanaged == "ignore" else in_scope)
    since = min((item.since for item in found if item.since), default=None)
    log = cloud.activities(since and since - timedelta(minutes=1)) if found else []
    failing = any(item.kind != "unmanaged" or unmanaged == "fail" for item in found)
    found = comparing.attribute(found, log or ())
    return DriftReport(cloud.organization_id, found, log is not None, failing)


def audit(workspace: Workspace, unused_for: timedelta, expiring_within: timedelta) -> AuditReport:
    state = workspace.read_state()
    live = organization.observe(workspace, organization.connect(workspace, state), state)
    if live.roles_hidden:
        workspace.reporter.note(
            "warning: this key may not list roles (that needs control-plane:organization:manage), "
            "so `admin-role` misses custom roles."
        )
    findings = judging.judge(workspace.manifest, state, live, unused_for, expiring_within)
    return AuditReport(live.organization_id, len(live.keys), list(findings))


def importable(workspace: Workspace, state: State) -> tuple[Live, list[LiveKey], set[str]]:
    """The organization, its unmanaged keys, and the handles that other keys have taken."""
    cloud = organization.connect(workspace, state)
    live = organization.observe(workspace, cloud, state)
    live = live._replace(own=organization.own_keys(workspace, cloud, live))
    unmanaged = _unmanaged(state, live)
    keys = [key for key in unmanaged if workspace.manifest.answers_for(key.settings.name)]
    live = _with_endpoints(workspace, cloud, live, None) if keys else live
    if managed := state.current():
        workspace.reporter.note(
            f"warning: this leaves out the {count(len(managed), 'key')} that the state already "
            "manages. Add its blocks to your manifest: applied alone, it deletes what it omits."
        )
    ids = {key.id for key in keys}
    declared = (h for h, key in workspace.manifest.keys.items() if key.import_id not in ids)
    return live, keys, {*declared, *state.handles(), *workspace.manifest.forget}
