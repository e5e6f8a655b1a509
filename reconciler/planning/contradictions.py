"""Where the live keys contradict the state: it is behind, missing, or may have been forged."""

from collections.abc import Iterable
from datetime import timedelta

from reconciler.core.text import quote, short_list
from reconciler.model.destination import Category
from reconciler.model.keys import LiveKey, LiveOrganization
from reconciler.model.manifest import Manifest
from reconciler.model.record import KeyRecord
from reconciler.model.state import State


def find_newer_key(
    record: KeyRecord, unmanaged: Iterable[LiveKey], live: LiveOrganization, is_revoked: bool
) -> LiveKey | None:
    """The key that a run has replaced this one with, if the state has missed that run."""
    key = live.keys.get(record.id)
    settings, born = (key or record).settings, (key and key.created_at) or record.created_at
    overlap = record.schedule.overlap if record.schedule else timedelta()
    # While a file waits for its merge the old key shows no sign, and a leak is no time to guess.
    may_wait = is_revoked and _has_file_in_git(record)
    has_ended = key is None or record.settings.expires_later_than(settings) or may_wait
    later = [
        each
        for each in unmanaged
        if each.settings.name in (record.settings.name, settings.name)
        if born and each.created_at and each.created_at >= born
        if has_ended or settings.is_expired(each.created_at + overlap)
    ]
    return later[-1] if later else None  # The list is oldest first.


def _has_file_in_git(record: KeyRecord) -> bool:
    """Return whether a key is delivered to a file that belongs in Git.

    Every secret file belongs in Git, except a file in the default secrets folder.
    """
    return any(
        destination.category is Category.FILE and not destination.is_default
        for destination in record.destinations
    )


def describe_outdated_state(handle: str, record: KeyRecord, newer: LiveKey) -> tuple[str, str]:
    """The fact, and what to do."""
    return (
        f"the state is older than the organization: its key {record.id} seems to have been "
        f"replaced by the later key {newer.id}, named {quote(newer.settings.name)}",
        "Get the newer state: pull, or undo the revert of it. If that is lost, or the later key "
        f"was made by hand, adopt it with `importId: {newer.id}` for {handle}. If it is someone "
        "else's, rename it.",
    )


def describe_missing_state(
    manifest: Manifest, state: State, live: LiveOrganization, where: str
) -> str | None:
    names = {key.settings.name for key in live.keys.values()}
    found = sorted(handle for handle, key in manifest.keys.items() if key.name in names)
    if state.organization_id or not found:
        return None
    return (
        f"there is no state at {where}, but live keys have the names of "
        f"{short_list(found)}, so nothing "
        "rotates or watches them. Restore the state, or check `backend` and --state. If the "
        "manifest is new, apply it."
    )
