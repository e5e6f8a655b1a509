"""Finds the keys that `keyctl revoke` is to disable."""

from typing import NamedTuple

from reconciler.cloud.client import Cloud
from reconciler.core.errors import KeyctlError
from reconciler.model.key_labels import label_key
from reconciler.model.keys import LiveKey, LiveOrganization
from reconciler.model.lifecycle import Keyring
from reconciler.model.prior import PriorState
from reconciler.model.record import KeyRecord
from reconciler.model.state import State
from reconciler.operations import lost_state, organization
from reconciler.operations.workspace import Workspace
from reconciler.planning import lookup
from reconciler.planning.prior import build_prior_state


class Target(NamedTuple):
    """The keys to disable, and the facts that they were found from."""

    handle: str
    keys: list[LiveKey]
    is_old_key: bool  # One old key was named, so the handle's other keys stay as they are.
    prior: PriorState
    live: LiveOrganization

    @property
    def key_uuids(self) -> set[str]:
        return {key.id for key in self.keys}

    @property
    def keyring(self) -> Keyring:
        """Everything that the state has under this manifest name: its current key and old keys."""
        return self.prior[self.handle]

    @property
    def includes_current_key(self) -> bool:
        """Whether the keys to disable include the current key, as opposed to only replaced keys."""
        return self.record is not None and not self.is_old_key

    @property
    def record(self) -> KeyRecord | None:
        """The state's entry for the key that this manifest name (handle) stands for, if it has one.

        That is the current key, or else the first key whose creation keyctl began but did not
        finish.
        """
        recorded_keys = self.keyring
        if recorded_keys.current:
            return recorded_keys.current
        if recorded_keys.unfinished_creates:
            return recorded_keys.unfinished_creates[0].record
        return None


def find_target(identifier: str, *, workspace: Workspace, cloud: Cloud, state: State) -> Target:
    """Find the keys that `keyctl revoke IDENTIFIER` must disable.

    The identifier is a handle (a key's name in the manifest), a key's ID or its secret. A
    revocation is urgent, so this makes as few API requests as is safe.
    """
    listed = organization.list_organization(workspace, cloud, state)
    handle, listed = _find_handle(
        identifier, workspace=workspace, cloud=cloud, state=state, live=listed
    )

    # The API's list can be stale, so double-check this handle's keys before choosing among them.
    confirmed = organization.confirm_recorded_keys(
        cloud, listed, state, key_ids=state[handle].key_ids
    )
    return _resolve_identifier(identifier, workspace=workspace, state=state, live=confirmed)


def _find_handle(
    identifier: str, *, workspace: Workspace, cloud: Cloud, state: State, live: LiveOrganization
) -> tuple[str, LiveOrganization]:
    """Find the manifest name (handle) of the key that the user has identified.

    Also return `live`, with any keys that had to be read from the API for the search.
    """
    handle = lookup.find_handle_in_state(identifier, workspace.manifest, state)
    if handle is not None:
        return handle, live

    # The state alone does not identify the key, so search the keys that the API has.
    live = _with_unlisted_keys(cloud, live, state)
    target = _resolve_identifier(identifier, workspace=workspace, state=state, live=live)
    return target.handle, live


def _with_unlisted_keys(cloud: Cloud, live: LiveOrganization, state: State) -> LiveOrganization:
    """Add to `live` the managed keys that exist, but that the API's list does not show yet."""
    unlisted_ids = [key_id for key_id in state.handles_by_key_id() if key_id not in live.keys]
    return organization.confirm_recorded_keys(cloud, live, state, key_ids=unlisted_ids)


def _resolve_identifier(
    identifier: str, *, workspace: Workspace, state: State, live: LiveOrganization
) -> Target:
    """Work out which live keys the user means by the argument of `keyctl revoke`.

    An identifier of an old key (one that a rotation has replaced) selects only that key. Any other
    identifier selects all the keys of its handle, which is their name in the manifest.
    """
    managed_keys = build_prior_state(workspace.manifest, state, live).prior
    # If the search fails because the state is lost, its error also says how to restore the state.
    with lost_state.adding_how_to_restore(workspace, state, live):
        handle, old_key_id = lookup.find_key(identifier, workspace.manifest, managed_keys, live)

    keys = lookup.live_keys_of(handle, managed_keys, live)
    if old_key_id:
        keys = [key for key in keys if key.id == old_key_id]
    return Target(handle, keys, is_old_key=bool(old_key_id), prior=managed_keys, live=live)


def refuse_unusable_target(target: Target, workspace: Workspace, cloud: Cloud) -> None:
    """Stop `keyctl revoke` if it has no key to disable, or would disable keyctl's own login key."""
    if not target.keys:
        raise KeyctlError(
            f"{target.handle}: the state has no live key for this handle, so keyctl has nothing to "
            "disable. If the key is not imported yet, or was made by hand, disable it in the "
            "console."
        )

    login_keys = _login_keys_to_be_disabled(target, workspace, cloud)
    if login_keys:
        labels = ", ".join(label_key(key) for key in login_keys)
        raise KeyctlError(
            f"{target.handle}: refusing to disable the key that keyctl is running with. Run this "
            f"with another admin key, or disable {labels} in the console."
        )


def _login_keys_to_be_disabled(target: Target, workspace: Workspace, cloud: Cloud) -> list[LiveKey]:
    """Return those of the keys to disable (`target.keys`) that keyctl may itself be logged in with.

    If the API does not name keyctl's login key, keyctl guesses it from the listed keys.
    """
    possible_login_ids = organization.running_key_ids(workspace, cloud, target.live)
    if not any(key.id in possible_login_ids for key in target.keys):
        return []  # The keys to disable are all listed, so fetching more keys would add no match.

    # The match may be a wrong guess, if the real login key is too new to be listed. So that it does
    # not block the revocation needlessly, fetch the unlisted keys and guess again.
    complete_list = _with_unlisted_keys(cloud, target.live, target.prior.state)
    possible_login_ids = organization.running_key_ids(workspace, cloud, complete_list)
    return [key for key in target.keys if key.id in possible_login_ids]
