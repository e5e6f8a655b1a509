"""Reads the organization."""

from collections.abc import Iterable, Iterator

from reconciler.cloud.client import Cloud, Survey, find_organization
from reconciler.cloud.failures import ApiError
from reconciler.core.errors import KeyctlError
from reconciler.model.keys import LiveKey, LiveOrganization
from reconciler.model.manifest import DesiredKey
from reconciler.model.state import State
from reconciler.operations import checkout
from reconciler.operations.workspace import Workspace
from reconciler.planning import contradictions

# A listed key that differs from its record is read directly, in case the list lags an update. Once
# this many reads have agreed with the list it is believed, so that wide drift costs few requests.
_CONFIRMATIONS = 3


def connect(workspace: Workspace, state: State) -> Cloud:
    known = workspace.environment.declared_organization_id() or state.organization_id
    records = (
        *state.current_keys().values(),
        *(intent.record for intent in state.unfinished_creates()),
    )
    born = {record.id: record.created_at for record in records if record.created_at}
    born |= {old.id: old.overlap_start for _, old in state.old_keys()}  # At the latest.
    cloud = workspace.take_early_client()
    cloud = cloud or Cloud(workspace.transport, known or find_organization(workspace.transport))
    cloud.note_creation_times(born)
    return cloud


def read_organization(
    workspace: Workspace, cloud: Cloud, state: State, desired: Iterable[DesiredKey] = ()
) -> LiveOrganization:
    """The list, corrected by direct reads wherever a lag in it would change a decision."""
    keys, roles, roles_hidden = _survey(workspace, cloud)

    def read(key_id: str) -> bool:
        keys.pop(key_id, None)
        if key := cloud.get_key(key_id):
            keys[key_id] = key
        return key is not None

    owners, confirmed = state.handles_by_key_id(), 0
    recorded = {record.id: record.settings for record in state.current_keys().values()}
    recorded |= {old.id: old.settings for _, old in state.old_keys()}
    for key_id in owners:
        if (listed := keys.get(key_id)) is None:
            read(key_id)
        elif confirmed < _CONFIRMATIONS and recorded.get(key_id) != listed.settings:
            confirmed += read(key_id) and keys[key_id].settings == listed.settings
    lacking = list(_without_a_key(desired, state, keys))
    for key in lacking:
        if key.import_id and key.import_id not in keys and key.import_id not in owners:
            read(key.import_id)
    names = {key.name for key in lacking if not key.import_id}
    clashes = [
        key.id for key in keys.values() if key.settings.name in names and key.id not in owners
    ]
    any(map(read, clashes))  # One that is really there is enough to refuse the plan.
    merged = checkout.merged_key_ids(workspace.environment, state)
    return LiveOrganization(
        cloud.organization_id,
        keys,
        roles,
        cloud.now(),
        roles_hidden=roles_hidden,
        merged_key_ids=merged,
    )


def require_state(workspace: Workspace, state: State, live: LiveOrganization) -> None:
    """For the scheduled jobs, which would otherwise pass for good with nothing to do."""
    if message := contradictions.describe_missing_state(
        workspace.manifest, state, live, workspace.store.where
    ):
        raise KeyctlError(message)


def _without_a_key(
    desired: Iterable[DesiredKey], state: State, keys: dict[str, LiveKey]
) -> Iterator[DesiredKey]:
    for key in desired:
        record = state[key.handle].current or state[key.moved_from or ""].current
        if record is None or record.id not in keys:
            yield key


def _survey(workspace: Workspace, cloud: Cloud) -> Survey:
    try:
        return cloud.survey(workspace.manifest.role_model)
    except ApiError as error:
        if error.status not in (403, 404) or not error.from_api:
            raise
        try:
            own = find_organization(workspace.transport)
        except KeyctlError:
            raise error from None
        if own == cloud.organization_id:
            raise
        raise KeyctlError(
            f"the credentials belong to organization {own}, but the manifest, CLICKHOUSE_ORG_ID "
            f"or the state names {cloud.organization_id}. Nothing was changed."
        ) from None


def running_key_ids(workspace: Workspace, cloud: Cloud, live: LiveOrganization) -> frozenset[str]:
    """The key that keyctl runs with. Where the API will not say, every key that it might be."""
    if key_id := cloud.running_key_id():
        return frozenset((key_id,))
    unmarked = frozenset(key.id for key in live.keys.values() if key.suffix is None)
    return keys_with_running_suffix(workspace, live) or unmarked


def keys_with_running_suffix(workspace: Workspace, live: LiveOrganization) -> frozenset[str]:
    suffix = workspace.connection.key_id.reveal()[-4:]
    return frozenset(key.id for key in live.keys.values() if key.suffix == suffix)
