"""Finds the keys that a thief may have made with a leaked key. They outlive its revocation."""

from collections.abc import Iterator

from reconciler.cloud.client import Cloud
from reconciler.core.clock import format_time
from reconciler.core.text import quote, sanitize
from reconciler.operations.revoke_target import Target


def describe_keys_made_with(target: Target, cloud: Cloud) -> Iterator[str]:
    """List the keys that the activity log says were created with one of the leaked keys."""
    creation_times = [key.created_at for key in target.keys if key.created_at]
    activities = cloud.activities(since=min(creation_times, default=None))
    if activities is None:
        yield "Keys made with it: unknown, since the activity log cannot be read."
        return

    leaked_ids = {key.id for key in target.keys}
    creations = [row for row in activities if row.field == "created" and row.actor_id in leaked_ids]
    if not creations:
        yield "Keys made with it: none"
        return

    yield "Keys made with it:"
    for creation in creations:
        name = _name_of_key(creation.key_id, target)
        yield f"  key {sanitize(creation.key_id)}, {name}, at {format_time(creation.at)}"


def _name_of_key(key_id: str, target: Target) -> str:
    """Return a key's quoted name, or say that the key is deleted."""
    listed_key = target.live.keys.get(key_id)
    if listed_key:
        return quote(listed_key.settings.name)

    # The list of keys can lag behind a create, so a key that the state has may well exist.
    record = target.prior.last_applied.get(key_id)
    if record:
        return f"{quote(record.settings.name)} (not listed)"
    return "deleted"
