"""Reads the organization's keys and roles.

The API's list of keys can lag behind a write. Wherever a lag would change a decision, the key is
also read directly by its ID.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import datetime

from reconciler.cloud.client import Cloud, Survey, find_organization
from reconciler.cloud.failures import ApiError
from reconciler.core.errors import KeyctlError
from reconciler.model.keys import LiveKey, LiveOrganization, Settings
from reconciler.model.manifest import DesiredKey
from reconciler.model.state import State
from reconciler.operations import checkout, lost_state
from reconciler.operations.workspace import Workspace
from reconciler.system.background import map_concurrently

# Once this many direct reads have agreed with the list, the list is believed. So drift on many
# keys costs few requests.
_CONFIRMATIONS = 3
_SUFFIX_LENGTH = 4  # The API shows this much of the end of each Key ID.

# What direct reads found, by key ID. None means that the key does not exist.
_DirectReads = dict[str, LiveKey | None]


def connect(workspace: Workspace, state: State) -> Cloud:
    """Return a client for the organization that the manifest, the state or the credentials name."""
    organization_id = workspace.environment.declared_organization_id() or state.organization_id

    # At start-up, a client for this same organization may have begun to list the keys. Reuse it.
    cloud = workspace.take_prefetching_client()
    if cloud is None:
        organization_id = organization_id or find_organization(workspace.transport)
        cloud = Cloud(workspace.transport, organization_id)

    # The API can wrongly answer 404 for a key that is only seconds old. Tell the client when each
    # key was created, so that it can retry those requests.
    cloud.note_creation_times(_latest_creation_times(state))
    return cloud


def _latest_creation_times(state: State) -> dict[str, datetime]:
    """Return, by key ID, the latest time at which each recorded key can have been created."""
    records = list(state.current_keys().values())
    records += [create.record for create in state.unfinished_creates()]
    times = {record.id: record.created_at for record in records if record.created_at}
    for _, old_key in state.old_keys():
        # The state has no creation time for a replaced key, but the key existed by the time that
        # it was replaced, which is when its overlap with the new key started.
        times[old_key.id] = old_key.overlap_start
    return times


def read_organization(workspace: Workspace, cloud: Cloud, state: State) -> LiveOrganization:
    """List the keys and the roles, and read again by ID where the list and the state disagree."""
    live = list_organization(workspace, cloud, state)
    return confirm_recorded_keys(cloud, live, state, key_ids=state.handles_by_key_id())


def list_organization(workspace: Workspace, cloud: Cloud, state: State) -> LiveOrganization:
    """List the keys and the roles, without checking whether the API's list lags behind."""
    survey = _list_keys_and_roles(workspace, cloud)
    return LiveOrganization(
        organization_id=cloud.organization_id,
        keys=survey.keys,
        roles=survey.roles,
        roles_hidden=survey.roles_hidden,
        merged_key_ids=checkout.merged_key_ids(workspace.environment, state),
        now=cloud.now(),
    )


def _list_keys_and_roles(workspace: Workspace, cloud: Cloud) -> Survey:
    """List the organization's keys and roles.

    If the API denies access, the credentials may belong to another organization. In that case,
    raise an error which says so, in place of the API's error.
    """
    try:
        return cloud.survey(workspace.manifest.role_model)
    except ApiError as error:
        # `from_api` rules out a 403 or a 404 that came from a proxy.
        if error.from_api and error.status in (403, 404):
            _raise_if_wrong_organization(workspace, cloud)
        raise


def _raise_if_wrong_organization(workspace: Workspace, cloud: Cloud) -> None:
    """Raise if the user's API key belongs to a different organization from the configured one.

    Call this after the API has denied a request, to find out whether a wrong organization ID is
    why.
    """
    try:
        credentials_organization = find_organization(workspace.transport)
    except KeyctlError:
        return  # The lookup failed too. The caller then reports the denied request.

    if credentials_organization != cloud.organization_id:
        raise KeyctlError(
            f"the credentials belong to organization {credentials_organization}, but the manifest, "
            f"CLICKHOUSE_ORG_ID or the state names {cloud.organization_id}. Nothing was changed. "
            f"Sign in with a key of organization {cloud.organization_id}, or correct that setting."
        ) from None


def confirm_recorded_keys(
    cloud: Cloud, live: LiveOrganization, state: State, *, key_ids: Collection[str]
) -> LiveOrganization:
    """Double-check the keys in `key_ids` that someone seems to have deleted or changed.

    `live` comes from the API's list of keys, which can lag behind a write. So a key that is missing
    from the list, or that differs from keyctl's state, is read by its ID. Return `live` updated
    with the results.
    """
    recorded_settings = _recorded_settings(state)
    missing_ids = []
    changed_ids = []
    for key_id in key_ids:
        if key_id not in live.keys:
            missing_ids.append(key_id)
        elif live.keys[key_id].settings != recorded_settings.get(key_id):
            changed_ids.append(key_id)

    reads = _spot_check_key_list(cloud, live, missing_ids=missing_ids, changed_ids=changed_ids)
    # Keep the order of `key_ids`, whichever key happened to be read first.
    ordered_reads = {key_id: reads[key_id] for key_id in key_ids if key_id in reads}
    return _with_direct_reads(cloud, live, ordered_reads)


def with_key_read_again(cloud: Cloud, live: LiveOrganization, key_id: str) -> LiveOrganization:
    """Return `live` with a fresh read of one key, whatever the API's list says about that key."""
    return _with_direct_reads(cloud, live, _read_keys(cloud, [key_id]))


def _recorded_settings(state: State) -> dict[str, Settings]:
    settings = {record.id: record.settings for record in state.current_keys().values()}
    for _, old_key in state.old_keys():
        settings[old_key.id] = old_key.settings
    return settings


def _spot_check_key_list(
    cloud: Cloud, live: LiveOrganization, *, missing_ids: list[str], changed_ids: list[str]
) -> _DirectReads:
    """Read suspicious keys one by one, because the API's list of keys (`live.keys`) may be stale.

    Every key in `missing_ids`, which the list lacks, is read. The keys in `changed_ids` are listed
    with unexpected settings. To save requests, they are read only until `_CONFIRMATIONS` of them
    have matched the list, which is then taken to be up to date.
    """
    reads = _read_keys(cloud, missing_ids + changed_ids[:_CONFIRMATIONS])
    while True:
        confirmed_ids = [
            key_id for key_id in changed_ids if _agrees(reads.get(key_id), live.keys[key_id])
        ]
        unread_ids = [key_id for key_id in changed_ids if key_id not in reads]
        confirmations_needed = _CONFIRMATIONS - len(confirmed_ids)
        if confirmations_needed == 0 or not unread_ids:
            return reads
        # Some reads contradicted the list, so read more keys.
        reads.update(_read_keys(cloud, unread_ids[:confirmations_needed]))


def _agrees(direct_read: LiveKey | None, listed: LiveKey) -> bool:
    return direct_read is not None and direct_read.settings == listed.settings


def _read_keys(cloud: Cloud, key_ids: Sequence[str]) -> _DirectReads:
    return dict(zip(key_ids, map_concurrently(cloud.get_key, key_ids), strict=True))


def _with_direct_reads(
    cloud: Cloud, live: LiveOrganization, reads: _DirectReads
) -> LiveOrganization:
    """Return the organization with the results of direct reads in place of the list's entries."""
    keys = {key_id: key for key_id, key in live.keys.items() if key_id not in reads}
    keys.update({key_id: key for key_id, key in reads.items() if key})
    return live._replace(keys=keys, now=cloud.now())


def confirm_imports_and_name_clashes(
    cloud: Cloud, live: LiveOrganization, state: State, desired_keys: Iterable[DesiredKey]
) -> LiveOrganization:
    """Double-check the keys that would make keyctl refuse to import or to create a key.

    `live` comes from the API's list of keys, which can be stale. Return it with any corrections.
    """
    keys_to_add = [key for key in desired_keys if not _has_live_key(key, state, live.keys)]
    managed_ids = state.handles_by_key_id()
    live = _confirm_unlisted_imports(cloud, live, keys_to_add, managed_ids=managed_ids)
    return _confirm_name_clashes(cloud, live, keys_to_add, managed_ids=managed_ids)


def _confirm_unlisted_imports(
    cloud: Cloud,
    live: LiveOrganization,
    keys_to_add: list[DesiredKey],
    *,
    managed_ids: Collection[str],
) -> LiveOrganization:
    """Read by ID each key to import that the API's list lacks, and return `live` updated.

    An import fails if its key does not exist, but the list may only be stale.
    """
    import_ids = [key.import_id for key in keys_to_add if key.import_id]
    unlisted_ids = [
        key_id for key_id in import_ids if key_id not in live.keys and key_id not in managed_ids
    ]
    return _with_direct_reads(cloud, live, _read_keys(cloud, unlisted_ids))


def _confirm_name_clashes(
    cloud: Cloud,
    live: LiveOrganization,
    keys_to_add: list[DesiredKey],
    *,
    managed_ids: Collection[str],
) -> LiveOrganization:
    """Check that a listed key with a new key's name still exists, and return `live` updated.

    keyctl refuses to create a key if an unmanaged key has the same name.
    """
    new_names = {key.name for key in keys_to_add if not key.import_id}
    clashing_ids = [
        key.id
        for key in live.keys.values()
        if key.settings.name in new_names and key.id not in managed_ids
    ]
    # One real clash is enough to refuse the plan, so the others need not be read.
    return _with_direct_reads(cloud, live, _read_until_one_exists(cloud, clashing_ids))


def _has_live_key(key: DesiredKey, state: State, live_keys: Mapping[str, LiveKey]) -> bool:
    """Return whether the state has a live key for this manifest entry, even under its old name."""
    record = state[key.handle].current
    if record is None and key.moved_from:
        record = state[key.moved_from].current
    return record is not None and record.id in live_keys


def _read_until_one_exists(cloud: Cloud, key_ids: Iterable[str]) -> _DirectReads:
    """Read these keys by ID, one by one, and stop after the first key that exists.

    In the result, a key that does not exist maps to None.
    """
    reads: _DirectReads = {}
    for key_id in key_ids:
        reads[key_id] = cloud.get_key(key_id)
        if reads[key_id]:
            break
    return reads


def refuse_lost_state(workspace: Workspace, state: State, live: LiveOrganization) -> None:
    """Raise if there is no state, although live keys have the names that the manifest declares.

    With a lost state, a scheduled job would otherwise find nothing to do, and pass.
    """
    missing = lost_state.find_missing_state(workspace, state, live)
    if missing:
        raise KeyctlError(f"{missing.fact}. {missing.remedy}")


def running_key_ids(workspace: Workspace, cloud: Cloud, live: LiveOrganization) -> frozenset[str]:
    """Find out which of the organization's API keys keyctl itself authenticates with.

    The result usually has one ID. If the API does not identify the key, the result has the ID of
    every possible candidate.
    """
    key_id = cloud.running_key_id.result()
    if key_id:
        return frozenset([key_id])

    # The API shows the last characters (the suffix) of each Key ID. Compare them with keyctl's own.
    candidates = keys_with_running_suffix(workspace, live)
    if candidates:
        return candidates
    # No suffix matches, so keyctl's key can only be one whose suffix the API does not show.
    return frozenset(key.id for key in live.keys.values() if key.suffix is None)


def recognize_running_key(
    workspace: Workspace, cloud: Cloud, live: LiveOrganization
) -> frozenset[str]:
    """Identify the key that keyctl authenticates with, without an API request if possible.

    The result has that key's ID, or the IDs of all candidates if the key cannot be identified.
    """
    # The list of keys shows the last characters (the suffix) of each Key ID. If exactly one suffix
    # matches keyctl's own Key ID, there is no need to ask the API.
    candidates = keys_with_running_suffix(workspace, live)
    if len(candidates) == 1:
        return candidates
    return running_key_ids(workspace, cloud, live)


def keys_with_running_suffix(workspace: Workspace, live: LiveOrganization) -> frozenset[str]:
    """Return the keys whose Key ID ends like the Key ID that keyctl authenticates with."""
    suffix = workspace.connection.key_id.reveal()[-_SUFFIX_LENGTH:]
    return frozenset(key.id for key in live.keys.values() if key.suffix == suffix)
