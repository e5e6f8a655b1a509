"""Finds the keys that a thief may have made with a leaked key. They outlive its revocation.

The API does not promise how its activity log records that one key has made another. So the log is
read in each form that it may have, and the list of keys serves as a second source.
"""

from collections.abc import Iterator, Sequence
from datetime import datetime

from reconciler.cloud.client import Cloud
from reconciler.cloud.failures import ApiError
from reconciler.core import paths
from reconciler.core.clock import format_time
from reconciler.core.text import quote, sanitize
from reconciler.model.key_labels import label_key
from reconciler.model.keys import KeyEvent, LiveKey, LiveOrganization, Role
from reconciler.model.manifest import Manifest
from reconciler.operations.environments import Environment
from reconciler.operations.other_manifests import find_managing_files
from reconciler.operations.revoke_target import Target
from reconciler.planning.known_credentials import known_credentials


def describe_keys_made_with(
    target: Target, cloud: Cloud, environment: Environment
) -> Iterator[str]:
    """Yield the lines that tell the user which keys a thief may have made with a leaked key.

    `target` has the leaked keys that keyctl is revoking, and the organization's other keys.
    """
    # These events come from the activity log. They are None if the log cannot be read.
    events = cloud.key_events(since=_first_creation_time(target))
    logged_creations = _creations_by(target, events or [], environment.manifest)

    # The log may be incomplete. So if a leaked key was able to make keys, also suspect every newer
    # key that keyctl does not manage.
    newer_keys = []
    listing_failed = False
    if logged_creations or _could_make_keys(target, events or []):
        try:
            target = _with_newly_listed_keys(target, cloud)
        except ApiError:
            listing_failed = True
        newer_keys = _newer_unmanaged_keys(target, cloud.running_key_id.result())

    if logged_creations:
        yield ("Keys made with the leaked key:")
        yield from (_describe_creation(creation, target) for creation in logged_creations)
    elif events is None:
        yield ("Keys made with the leaked key: unknown, since the activity log cannot be read.")
    elif newer_keys or listing_failed:
        yield (
            "Keys made with the leaked key: unknown. The activity log shows none, but it may be "
            "incomplete."
        )
    else:
        yield ("Keys made with the leaked key: none in the activity log.")

    yield from _describe_newer_keys(newer_keys, environment)
    if listing_failed:
        yield "The keys could not be listed again. Look in the console for any that are very new."


def _first_creation_time(target: Target) -> datetime | None:
    """Return when the oldest of the leaked keys was created, or None if that is not known."""
    creation_times = [key.created_at for key in target.keys if key.created_at]
    if len(creation_times) < len(target.keys):
        return None
    return min(creation_times)


def _creations_by(target: Target, events: Sequence[KeyEvent], manifest: Manifest) -> list[KeyEvent]:
    """Return the activity log's events in which one of the leaked keys created another key.

    The log may name the creator by its resource UUID, or by the Key ID of its credential.
    """
    leaked_credentials = [
        credential
        for credential in known_credentials(manifest, target.prior.state)
        if credential.key_uuid in target.key_uuids
    ]

    # The log can list one creation twice. Remove duplicates by the created key's ID, or by the
    # event's time if the log gives no ID.
    creations_by_key_or_time = {}
    for event in events:
        if event.field != "created":
            continue
        actor = f"{event.actor_id} {event.actor_details}".lower()
        actor_has_leaked_uuid = any(uuid.lower() in actor for uuid in target.key_uuids)
        actor_has_leaked_key_id = any(
            leaked.is_named_by(event.actor_id) for leaked in leaked_credentials
        )
        if actor_has_leaked_uuid or actor_has_leaked_key_id:
            creations_by_key_or_time[event.key_id or event.at] = event
    return list(creations_by_key_or_time.values())


def _could_make_keys(target: Target, events: Sequence[KeyEvent]) -> bool:
    """Return whether one of the leaked keys may ever have had the permission to make keys.

    A thief can use a powerful role and then remove it, so the keys' present roles are not enough.
    """
    # The activity log does not say which roles a key had before a change, so assume the worst.
    if any(event.field == "roles" and event.key_id in target.key_uuids for event in events):
        return True

    for key in target.keys:
        if not key.settings.roles:
            return True  # The API may have left the roles out.
        # Check both the key's present roles and the roles that keyctl last gave it.
        last_applied = target.prior.last_applied.get(key.id, key)
        roles = key.settings.roles | last_applied.settings.roles
        if not all(_is_known_to_make_no_keys(role, target.live) for role in roles):
            return True
    return False


def _is_known_to_make_no_keys(role: Role, live: LiveOrganization) -> bool:
    """Return whether a role certainly cannot create API keys. If in doubt, return False."""
    for live_role in live.roles:
        if live_role.id == role.id:
            # `is_verified` means that keyctl knows what the role permits.
            return live_role.is_verified and not live_role.is_admin
    return False


def _with_newly_listed_keys(target: Target, cloud: Cloud) -> Target:
    """List the organization's keys again, and add any new unmanaged keys to the target's list.

    A thief could still create keys between the first listing and the revocation, for example while
    keyctl waited for the user to confirm.
    """
    managed_ids = target.prior.state.handles_by_key_id()
    keys = dict(target.live.keys)
    for key in cloud.list_keys().values():
        if key.id not in managed_ids:
            keys[key.id] = key
    return target._replace(live=target.live._replace(keys=keys))


def _newer_unmanaged_keys(target: Target, running_key_id: str | None) -> list[LiveKey]:
    """Return the unmanaged keys that a thief may have made, going by when they were created.

    A key counts unless it is known to be older than the leaked keys.
    """
    # A thief made neither the key that keyctl runs with, nor a key that keyctl itself created.
    trusted_ids = {running_key_id, *target.prior.state.handles_by_key_id()}
    for interrupted_create in target.prior.create_matches:
        if interrupted_create.key:
            trusted_ids.add(interrupted_create.key.id)
    unmanaged_keys = [key for key in target.live.keys.values() if key.id not in trusted_ids]

    since = _first_creation_time(target)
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


def _describe_creation(creation: KeyEvent, target: Target) -> str:
    """Say in one line which key the activity log shows as created, and when."""
    time = _describe_time(creation.at)
    if not creation.key_id:
        return f"  a key that the log does not name, created at {time}"
    return f"  key {_name_created_key(creation.key_id, target)}, created at {time}"


def _describe_time(moment: datetime | None) -> str:
    return format_time(moment) if moment else "an unknown time"


def _name_created_key(key_id: str, target: Target) -> str:
    """Name a key that the activity log shows as created, and say so if it is not listed now."""
    listed_key = target.live.keys.get(key_id)
    if listed_key:
        return label_key(listed_key)

    # The API is slow to list a new key. So if keyctl's state has the key, do not call it deleted.
    record = target.prior.last_applied.get(key_id)
    if record:
        return f"{sanitize(key_id)}, {quote(record.settings.name)} (not in the API's list of keys)"
    return f"{sanitize(key_id)}, deleted"
