"""The operations that only read: status, drift, audit and import."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

from reconciler.cloud.client import Cloud
from reconciler.core.text import pluralize, short_list
from reconciler.destinations import DeliveryContexts
from reconciler.model.keys import LiveKey, LiveOrganization
from reconciler.model.manifest import Manifest
from reconciler.model.prior import PriorState
from reconciler.model.state import State
from reconciler.operations import checkout, organization, other_manifests, secret_checks, services
from reconciler.operations.workspace import Workspace
from reconciler.planning.prior import build_prior_state
from reconciler.reports.audit import AuditLimits, AuditReport, audit_organization
from reconciler.reports.drift import DriftReport, activity_log_start, find_drifts, with_activities
from reconciler.reports.status import StatusFacts, StatusReport, StatusRow, build_status_rows


class ImportCandidates(NamedTuple):
    """What `keyctl import` writes a manifest from."""

    live: LiveOrganization
    keys: list[LiveKey]  # The unmanaged keys inside the manifest's `scope`.
    taken_handles: set[str]  # The handles of other keys, which these must not be given.


def status(
    workspace: Workspace, check_secrets: bool = False, secrets_dir: Path | None = None
) -> StatusReport:
    """Read the state and the live keys, and report each managed key's condition and alarms."""
    stored_state = workspace.read_state()
    cloud = organization.connect(workspace, stored_state)
    live = organization.read_organization(workspace, cloud, stored_state)

    # A missing state is an error if the manifest's keys exist already, and otherwise a warning.
    organization.refuse_lost_state(workspace, stored_state, live)
    workspace.warn_if_no_state(stored_state)

    refreshed = build_prior_state(workspace.manifest, stored_state, live)
    rows = read_status_rows(
        workspace,
        prior=refreshed.prior,  # The keys with their live settings, which the rows show.
        state=refreshed.state_to_save,  # Where keyctl has stored each secret.
        live=live,
        check_secrets=check_secrets,
        secrets_dir=secrets_dir,
    )
    check_command = workspace.advisor.command("check")
    return StatusReport(live.organization_id, live.now, rows, check_command=check_command)


def read_status_rows(
    workspace: Workspace,
    *,
    prior: PriorState,
    state: State,
    live: LiveOrganization,
    check_secrets: bool,
    secrets_dir: Path | None,
) -> list[StatusRow]:
    """Build each managed key's status row, with alarms if its secret is not where keyctl put it.

    `prior` has the keys' live settings, which the rows show. `state` records which secrets keyctl
    delivered, and where.
    """
    workspace.recommend_secrets_dir(secrets_dir)
    contexts = workspace.environment.delivery_contexts(secrets_dir)
    # Always check the encrypted files in the checkout. Read secret stores only if the user asks.
    alarms_with_handles = _check_secret_files(workspace, state, contexts)
    if check_secrets:
        alarms_with_handles += secret_checks.check_stored_secrets(
            state=state,
            live=live,
            contexts=contexts,
            reporter=workspace.reporter,
            advisor=workspace.advisor,
        )

    alarms_by_handle = defaultdict(list)
    for handle, alarm in alarms_with_handles:
        alarms_by_handle[handle].append(alarm)

    facts = StatusFacts(
        manifest=workspace.manifest,
        prior=prior,
        live=live,
        destination_alarms=alarms_by_handle,
        advisor=workspace.advisor,
    )
    return build_status_rows(facts)


def _check_secret_files(
    workspace: Workspace, state: State, contexts: DeliveryContexts
) -> list[secret_checks.HandleAlarm]:
    """Return an alarm for each encrypted file that is not the file which keyctl wrote.

    If the main branch has the right file and this checkout merely has not pulled it, the key's
    users are not affected. That gets a warning in place of an alarm.
    """
    alarms = list(secret_checks.check_committed_files(state, contexts, workspace.advisor))
    current_keys = state.current_keys()
    records = {alarm.handle: current_keys[alarm.handle] for alarm in alarms}

    handles_awaiting_pull = checkout.handles_awaiting_pull(workspace.environment, records)
    if handles_awaiting_pull:
        workspace.reporter.note(
            "warning: the main branch has newer secret files than this checkout for "
            f"{short_list(sorted(handles_awaiting_pull))}. Pull before you use them."
        )
    return [alarm for alarm in alarms if alarm.handle not in handles_awaiting_pull]


def drift(workspace: Workspace, unmanaged: str) -> DriftReport:
    """Read the state and the live keys, and report what has changed outside keyctl."""
    state = workspace.read_state()
    cloud = organization.connect(workspace, state)
    live = organization.read_organization(workspace, cloud, state)
    live = _with_recorded_endpoints(workspace, cloud=cloud, state=state, live=live)

    workspace.warn_if_no_state(state)
    if state.pending_creates():
        handles = ", ".join(sorted(state.pending_creates()))
        workspace.reporter.note(
            "warning: an apply is running, or was interrupted while it created a key for "
            f"{handles}."
        )

    return build_drift_report(
        workspace,
        cloud=cloud,
        state=state,
        live=live,
        unmanaged_keys=_unmanaged_keys(state, live),
        unmanaged_policy=unmanaged,
    )


def build_drift_report(
    workspace: Workspace,
    *,
    cloud: Cloud,
    state: State,
    live: LiveOrganization,
    unmanaged_keys: Iterable[LiveKey],
    unmanaged_policy: str,
) -> DriftReport:
    """Report the changes made to keys outside keyctl (drift), and who made each change.

    `unmanaged_policy` says how to treat keys that keyctl does not manage: "ignore", "warn" or
    "fail".
    """
    unmanaged_to_report = []
    if unmanaged_policy != "ignore":
        unmanaged_to_report = _keys_this_manifest_could_manage(workspace, unmanaged_keys)
    drifts = find_drifts(state, live, unmanaged_to_report)
    if not drifts:
        # `attributed` is False only if the activity log was needed and could not be read.
        return DriftReport(cloud.organization_id, drifts=[], attributed=True, failing=False)

    activity_log = cloud.activities(activity_log_start(drifts))  # None if it cannot be read.
    if activity_log is not None:
        drifts = with_activities(drifts, activity_log)

    return DriftReport(
        organization_id=cloud.organization_id,
        drifts=drifts,
        attributed=activity_log is not None,
        failing=any(drift.is_failure(unmanaged_policy) for drift in drifts),
    )


def audit(workspace: Workspace, unused_for: timedelta, expiring_within: timedelta) -> AuditReport:
    """Read the live keys, and report those that are unused, expiring or overly powerful."""
    state = workspace.read_state()
    cloud = organization.connect(workspace, state)
    live = organization.read_organization(workspace, cloud, state)
    if live.roles_hidden:
        workspace.reporter.note(
            "warning: this API key may not list roles (that needs "
            "control-plane:organization:manage), so the audit cannot report `admin-role` for "
            "custom roles."
        )

    # Note which key keyctl itself is logged in with.
    live = live._replace(running_key_ids=organization.recognize_running_key(workspace, cloud, live))
    limits = AuditLimits(unused_for, expiring_within)
    managed_key_ids = state.handles_by_key_id()
    keys_not_in_state = [key for key in live.keys.values() if key.id not in managed_key_ids]
    unmanaged_key_ids = {
        key.id for key in _keys_this_manifest_could_manage(workspace, keys_not_in_state)
    }
    return audit_organization(
        manifest=workspace.manifest,
        state=state,
        live=live,
        limits=limits,
        unmanaged_key_ids=unmanaged_key_ids,
        advisor=workspace.advisor,
    )


def find_import_candidates(workspace: Workspace, state: State) -> ImportCandidates:
    """Read the organization, and find the unmanaged keys that `keyctl import` prints.

    The printed manifest leaves out the keys that keyctl manages already. Applying that output alone
    would delete those keys, so if there are any, this warns the user.
    """
    cloud = organization.connect(workspace, state)
    live = organization.read_organization(workspace, cloud, state)
    # The output marks the key that keyctl itself authenticates with.
    live = live._replace(running_key_ids=organization.running_key_ids(workspace, cloud, live))

    keys = _keys_in_scope(workspace.manifest, _unmanaged_keys(state, live))
    if keys:
        live = _with_all_endpoints(workspace, cloud, live)

    managed_count = len(state.current_keys())
    if managed_count:
        workspace.reporter.note(
            f"warning: this output leaves out the {pluralize(managed_count, 'key')} that the state "
            "already manages. Add the printed blocks to your manifest. If you apply the output "
            "alone, keyctl deletes every managed key that it omits."
        )
    return ImportCandidates(live, keys, _taken_handles(workspace.manifest, state, keys))


def without_keys_managed_elsewhere(
    workspace: Workspace, candidates: ImportCandidates
) -> ImportCandidates:
    """Leave the keys that another manifest manages out of an import, with a note that says so.

    If two manifests managed one key, either would rotate or delete it.
    """
    keys = _keys_this_manifest_could_manage(workspace, candidates.keys)
    left_out_count = len(candidates.keys) - len(keys)
    if left_out_count:
        workspace.reporter.note(
            f"This output leaves out {pluralize(left_out_count, 'key')} that another manifest or "
            "state here manages. To take such a key over, copy its block and add its `importId`, "
            "and list its handle in the other manifest's `forget`."
        )
    return candidates._replace(keys=keys)


def _taken_handles(manifest: Manifest, state: State, keys_to_import: Iterable[LiveKey]) -> set[str]:
    """Return the handles (names in the manifest) that are in use, and so not free for an import."""
    taken_handles = {*state.handles(), *manifest.forget}
    ids_to_import = {key.id for key in keys_to_import}
    for handle, declared in manifest.keys.items():
        # An entry that already imports one of these keys may keep its name for that key.
        if declared.import_id not in ids_to_import:
            taken_handles.add(handle)
    return taken_handles


def _unmanaged_keys(state: State, live: LiveOrganization) -> tuple[LiveKey, ...]:
    """Return the live keys that the state does not account for, whatever the manifest declares."""
    prior, _ = build_prior_state(Manifest({}), state, live)
    return prior.unmanaged_keys


def _keys_this_manifest_could_manage(
    workspace: Workspace, unmanaged_keys: Iterable[LiveKey]
) -> list[LiveKey]:
    """Keep the keys that are inside the manifest's `scope`, and that no other manifest manages."""
    keys = _keys_in_scope(workspace.manifest, unmanaged_keys)
    ids_managed_elsewhere = other_manifests.find_keys_managed_elsewhere(
        workspace.environment, {key.id for key in keys}
    )
    return [key for key in keys if key.id not in ids_managed_elsewhere]


def _keys_in_scope(manifest: Manifest, keys: Iterable[LiveKey]) -> list[LiveKey]:
    return [key for key in keys if manifest.is_in_scope(key.settings.name)]


def _with_recorded_endpoints(
    workspace: Workspace, *, cloud: Cloud, state: State, live: LiveOrganization
) -> LiveOrganization:
    """Return `live` with the Query API endpoints of the services that the managed keys use.

    The state records which services each key uses. If their endpoints cannot be read, warn the
    user.
    """
    recorded_services = services.named_services(keys=(), records=state.current_keys().values())
    if not recorded_services:
        return live

    endpoints = services.read_named_endpoints(cloud, recorded_services)
    if endpoints.read_error:
        _warn_of_missing_bindings(workspace, endpoints.read_error)
    elif not endpoints.service_names:
        _warn_of_missing_bindings(workspace, "the API lists no service that this API key may see.")
    return live._replace(endpoints=endpoints)


def _with_all_endpoints(
    workspace: Workspace, cloud: Cloud, live: LiveOrganization
) -> LiveOrganization:
    """Add the Query API endpoints of every service to the live organization."""
    endpoints = services.read_all_endpoints(cloud)
    if endpoints.read_error:
        _warn_of_missing_bindings(workspace, endpoints.read_error)
    return live._replace(endpoints=endpoints)


def _warn_of_missing_bindings(workspace: Workspace, cause: str) -> None:
    workspace.reporter.note(f"warning: the keys' Query API endpoints are left out, since {cause}")
