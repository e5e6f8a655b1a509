"""Finds the keys that a thief may have made with a leaked key. They outlive its revocation.

The API does not promise how its activity log records that one key has made another. So the log is
read in each form that it may have, and the list of keys serves as a second source.
"""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from reconciler.cloud.client import Cloud
from reconciler.cloud.failures import ApiError
from reconciler.core import paths
from reconciler.core.clock import format_time
from reconciler.core.text import quote, sanitize
from reconciler.model.key_labels import label_key
from reconciler.model.keys import KeyEvent, LiveKey, LiveOrganization, Role
from reconciler.model.manifest import Manifest
from reconciler.model.record import KeyRecord
from reconciler.model.state import State
from reconciler.operations.environments import Environment
from reconciler.operations.other_manifests import find_managing_files
from reconciler.operations.revoke_target import Target
from reconciler.planning.known_credentials import KnownCredential, known_credentials


class _Suspects(NamedTuple):
    """What keyctl has found out about the keys that a thief may have made."""

    leak: Target  # With the latest list of the organization's keys.
    is_log_readable: bool
    logged_creations: list[KeyEvent]  # The log shows that a leaked key made these keys.
    newer_keys: list[LiveKey]  # These unmanaged keys may be newer than the leaked keys.
    listing_failed: bool  # The keys could not be listed again.


def describe_keys_made_with(leak: Target, cloud: Cloud, environment: Environment) -> Iterator[str]:
    """Yield the lines that tell the user which keys a thief may have made with a leaked key."""
    suspects = _find_suspects(leak, cloud, environment.manifest)
    yield from _describe_logged_creations(suspects)
    yield from _describe_newer_keys(suspects.newer_keys, environment)
    if suspects.listing_failed:
        yield "The keys could not be listed again. Look in the console for any that are very new."


def _find_suspects(leak: Target, cloud: Cloud, manifest: Manifest) -> _Suspects:
    """Find the API keys that a thief may have made with the leaked keys (`leak.keys`).

    The activity log shows who created which key, but it may be incomplete. So if a leaked key was
    able to make keys, every newer key that keyctl does not manage is a suspect too.
    """
    activity_log = cloud.key_events(since=_first_creation_time(leak.keys))  # None if unreadable.
    events = activity_log or []
    logged_creations = _creations_by(leak.key_uuids, events, manifest, leak.prior.state)

    newer_keys = []
    listing_failed = False
    if logged_creations or _could_make_keys(leak, events):
        try:
            leak = leak._replace(live=_with_newly_listed_keys(leak.live, leak.prior.state, cloud))
        except ApiError:
            listing_failed = True
        trusted_key_id = cloud.running_key_id.result()  # keyctl itself is logged in with this key.
        newer_keys = _newer_unmanaged_keys(leak, trusted_key_id)

    return _Suspects(
        leak=leak,
        is_log_readable=activity_log is not None,
        logged_creations=logged_creations,
        newer_keys=newer_keys,
        listing_failed=listing_failed,
    )


def _describe_logged_creations(suspects: _Suspects) -> Iterator[str]:
    """Yield the lines that say which keys a leaked key has made, going by the activity log."""
    if suspects.logged_creations:
        yield "Keys made with the leaked key:"
        for creation in suspects.logged_creations:
            yield _describe_creation(creation, suspects.leak)
    elif not suspects.is_log_readable:
        yield "Keys made with the leaked key: unknown, since the activity log cannot be read."
    elif suspects.newer_keys or suspects.listing_failed:
        # There are, or may be, suspicious keys that the log does not mention.
        yield (
            "Keys made with the leaked key: unknown. The activity log shows none, but it may be "
            "incomplete."
        )
    else:
        yield "Keys made with the leaked key: none in the activity log."


def _first_creation_time(keys: Sequence[LiveKey]) -> datetime | None:
    """Return when the oldest of these keys was created, or None if any key's time is unknown."""
    creation_times = [key.created_at for key in keys if key.created_at]
    if len(creation_times) < len(keys):
        return None
    return min(creation_times)


def _creations_by(
    leaked_uuids: set[str], events: Sequence[KeyEvent], manifest: Manifest, state: State
) -> list[KeyEvent]:
    """Return the activity log's events in which a leaked key created another key."""
    leaked_credentials = [
        credential
        for credential in known_credentials(manifest, state)
        if credential.key_uuid in leaked_uuids
    ]

    unique_creations = {}
    for event in events:
        is_creation = event.field == "created"
        if is_creation and _is_done_by(event, leaked_uuids, leaked_credentials):
            # The log can list one creation twice. Recognize it by the new key, or else by its time.
            unique_creations[event.key_id or event.at] = event
    return list(unique_creations.values())


def _is_done_by(
    event: KeyEvent, key_uuids: set[str], credentials: Sequence[KnownCredential]
) -> bool:
    """Return whether one of the given API keys is the actor of an event in the activity log.

    The log may name the actor by the key's UUID, or by the login name in the key's credential.
    """
    actor = f"{event.actor_id} {event.actor_details}".lower()
    is_named_by_uuid = any(uuid.lower() in actor for uuid in key_uuids)
    is_named_by_login = any(credential.is_named_by(event.actor_id) for credential in credentials)
    return is_named_by_uuid or is_named_by_login


def _could_make_keys(leak: Target, events: Sequence[KeyEvent]) -> bool:
    """Return whether one of the leaked keys may ever have had the permission to make keys.

    A thief can use a powerful role and then remove it, so the keys' present roles are not enough.
    """
    # The activity log does not say which roles a key had before a change, so assume the worst.
    if any(event.field == "roles" and event.key_id in leak.key_uuids for event in events):
        return True

    for key in leak.keys:
        if not key.settings.roles:
            return True  # The API may have left the roles out.
        # Check both the key's present roles and the roles that keyctl last gave it.
        last_applied = leak.prior.last_applied.get(key.id, key)
        roles = key.settings.roles | last_applied.settings.roles
        if not all(_is_known_to_make_no_keys(role, leak.live) for role in roles):
            return True
    return False


def _is_known_to_make_no_keys(role: Role, live: LiveOrganization) -> bool:
    """Return whether a role certainly cannot create API keys. If in doubt, return False."""
    for live_role in live.roles:
        if live_role.id == role.id:
            # `is_verified` means that keyctl knows what the role permits.
            return live_role.is_verified and not live_role.is_admin
    return False


def _with_newly_listed_keys(live: LiveOrganization, state: State, cloud: Cloud) -> LiveOrganization:
    """List the organization's keys again, and add to `live` those that keyctl does not manage.

    Someone may have created keys since `live` was read, for example while keyctl waited for the
    user to confirm.
    """
    managed_ids = state.handles_by_key_id()
    keys = dict(live.keys)
    for key in cloud.list_keys().values():
        if key.id not in managed_ids:
            keys[key.id] = key
    return live._replace(keys=keys)


def _newer_unmanaged_keys(leak: Target, running_key_id: str | None) -> list[LiveKey]:
    """Return the unmanaged keys that a thief may have made, going by when they were created.

    A key counts unless it is known to be older than the leaked keys.
    """
    # A thief made neither the key that keyctl runs with, nor a key that keyctl itself created.
    trusted_ids = {running_key_id, *leak.prior.state.handles_by_key_id()}
    for interrupted_create in leak.prior.create_matches:
        if interrupted_create.key:
            trusted_ids.add(interrupted_create.key.id)
    unmanaged_keys = [key for key in leak.live.keys.values() if key.id not in trusted_ids]

    since = _first_creation_time(leak.keys)
    if since is None:
        return unmanaged_keys
    return [key for key in unmanaged_keys if key.created_at is None or key.created_at >= since]


def _describe_newer_keys(keys: Sequence[LiveKey], environment: Environment) -> Iterator[str]:
    """Yield the lines that list the keys which are newer than the leaked key, and not in the state.

    A key that another manifest manages is probably another team's, and gets different advice. It is
    listed all the same, because a thief may have got it into that manifest.
    """
    manifests_by_key_id = find_managing_files(environment, {key.id for key in keys})
    unmanaged_keys = [key for key in keys if key.id not in manifests_by_key_id]
    keys_of_others = [key for key in keys if key.id in manifests_by_key_id]

    if unmanaged_keys:
        yield (
            "These unmanaged keys are newer than the leaked key, so someone may have made them "
            "with it. In the console, disable any that you do not know:"
        )
    for key in unmanaged_keys:
        yield f"  {_describe_key(key)}"

    if keys_of_others:
        yield (
            "These keys of other manifests are newer than the leaked key. Ask each manifest's team "
            "whether it made the key, and leave the key alone if it did:"
        )
    for key in keys_of_others:
        manifest_file = sanitize(paths.relative_path(manifests_by_key_id[key.id]))
        yield f"  {_describe_key(key)}, managed by {manifest_file}"


def _describe_key(key: LiveKey) -> str:
    return f"key {label_key(key)}, created at {_describe_time(key.created_at)}"


def _describe_creation(creation: KeyEvent, leak: Target) -> str:
    """Say in one line which key the activity log shows as created, and when."""
    time = _describe_time(creation.at)
    if not creation.key_id:
        return f"  a key that the log does not name, created at {time}"
    name = _name_created_key(
        creation.key_id, keys_in_api=leak.live.keys, keys_in_state=leak.prior.last_applied
    )
    return f"  key {name}, created at {time}"


def _describe_time(moment: datetime | None) -> str:
    return format_time(moment) if moment else "an unknown time"


def _name_created_key(
    key_id: str, *, keys_in_api: Mapping[str, LiveKey], keys_in_state: Mapping[str, KeyRecord]
) -> str:
    """Name a key for a message, and say so if the API's list of keys does not have it."""
    live_key = keys_in_api.get(key_id)
    if live_key:
        return label_key(live_key)

    # The API is slow to list a new key. So if keyctl's state has the key, do not call it deleted.
    record = keys_in_state.get(key_id)
    if record:
        return f"{sanitize(key_id)}, {quote(record.settings.name)} (not in the API's list of keys)"
    return f"{sanitize(key_id)}, deleted"
