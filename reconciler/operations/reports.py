"""The jobs that only read: status, drift, audit and import."""

from collections.abc import Iterable
from datetime import timedelta
from pathlib import Path

from reconciler.cloud.client import Cloud
from reconciler.core.text import pluralize
from reconciler.model.keys import LiveKey, LiveOrganization
from reconciler.model.manifest import Manifest
from reconciler.model.prior import PriorState
from reconciler.model.state import State
from reconciler.operations import organization, secret_checks, services
from reconciler.operations.workspace import Workspace
from reconciler.planning.prior import build_prior_state
from reconciler.reports import audit as judging
from reconciler.reports import drift as comparing
from reconciler.reports.audit import AuditReport
from reconciler.reports.drift import DriftReport
from reconciler.reports.status import Row, StatusReport, rows


def status(
    workspace: Workspace, check_secrets: bool = False, secrets_dir: Path | None = None
) -> StatusReport:
    state = workspace.read_state()
    live = organization.read_organization(workspace, organization.connect(workspace, state), state)
    organization.require_state(workspace, state, live)
    workspace.warn_if_no_state(state)
    prior, state = build_prior_state(workspace.manifest, state, live)
    found = status_rows(workspace, prior, state, live, check_secrets, secrets_dir)
    return StatusReport(live.organization_id, live.now, found)


def status_rows(
    workspace: Workspace,
    prior: PriorState,
    state: State,
    live: LiveOrganization,
    check_secrets: bool,
    secrets_dir: Path | None,
) -> list[Row]:
    contexts = workspace.environment.delivery_contexts(secrets_dir)
    found = list(secret_checks.check_committed_files(state, contexts))
    if check_secrets:
        found += secret_checks.check_stored_secrets(state, live, contexts, workspace.reporter)
    return list(rows(workspace.manifest, prior, live, found))


def _unmanaged(state: State, live: LiveOrganization) -> tuple[LiveKey, ...]:
    return build_prior_state(Manifest({}), state, live)[0].unmanaged_keys


def _with_endpoints(
    workspace: Workspace, cloud: Cloud, live: LiveOrganization, named: set[str] | None
) -> LiveOrganization:
    endpoints = services.read_endpoints(cloud, named)
    if endpoints.read_error or (named and not endpoints.service_names):
        cause = endpoints.read_error or "the API lists no service that this key may see."
        workspace.reporter.note(f"warning: Query API bindings are left out, since {cause}")
    return live._replace(endpoints=endpoints)


def drift(workspace: Workspace, unmanaged: str) -> DriftReport:
    state = workspace.read_state()
    cloud = organization.connect(workspace, state)
    live = organization.read_organization(workspace, cloud, state)
    if named := services.named_services((), state.current_keys().values()):
        live = _with_endpoints(workspace, cloud, live, named)
    workspace.warn_if_no_state(state)
    if state.pending_creates():
        handles = ", ".join(sorted(state.pending_creates()))
        workspace.reporter.note(f"warning: an apply is running, or was interrupted: {handles}.")
    return drift_of(workspace, cloud, state, live, _unmanaged(state, live), unmanaged)


def drift_of(
    workspace: Workspace,
    cloud: Cloud,
    state: State,
    live: LiveOrganization,
    strangers: Iterable[LiveKey],
    unmanaged: str,
) -> DriftReport:
    in_scope = (key for key in strangers if workspace.manifest.is_in_scope(key.settings.name))
    found = comparing.compare(state, live, () if unmanaged == "ignore" else in_scope)
    since = min((item.since for item in found if item.since), default=None)
    log = cloud.activities(since and since - timedelta(minutes=1)) if found else []
    failing = any(item.kind != "unmanaged" or unmanaged == "fail" for item in found)
    found = comparing.attribute(found, log or ())
    return DriftReport(cloud.organization_id, found, log is not None, failing)


def audit(workspace: Workspace, unused_for: timedelta, expiring_within: timedelta) -> AuditReport:
    state = workspace.read_state()
    live = organization.read_organization(workspace, organization.connect(workspace, state), state)
    if live.roles_hidden:
        workspace.reporter.note(
            "warning: this key may not list roles (that needs control-plane:organization:manage), "
            "so `admin-role` misses custom roles."
        )
    findings = judging.judge(workspace.manifest, state, live, unused_for, expiring_within)
    return AuditReport(live.organization_id, len(live.keys), list(findings))


def importable(
    workspace: Workspace, state: State
) -> tuple[LiveOrganization, list[LiveKey], set[str]]:
    """The organization, its unmanaged keys, and the handles that other keys have taken."""
    cloud = organization.connect(workspace, state)
    live = organization.read_organization(workspace, cloud, state)
    live = live._replace(running_key_ids=organization.running_key_ids(workspace, cloud, live))
    unmanaged = _unmanaged(state, live)
    keys = [key for key in unmanaged if workspace.manifest.is_in_scope(key.settings.name)]
    live = _with_endpoints(workspace, cloud, live, None) if keys else live
    if managed := state.current_keys():
        workspace.reporter.note(
            f"warning: this leaves out the {pluralize(len(managed), 'key')} that the state already "
            "manages. Add its blocks to your manifest: applied alone, it deletes what it omits."
        )
    ids = {key.id for key in keys}
    declared = (h for h, key in workspace.manifest.keys.items() if key.import_id not in ids)
    return live, keys, {*declared, *state.handles(), *workspace.manifest.forget}
