"""Where the live keys contradict the state: it is behind, missing, or may have been forged."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import NamedTuple

from reconciler.core.text import short_list
from reconciler.model.destination import Category
from reconciler.model.key_labels import label_key
from reconciler.model.keys import LiveKey, LiveOrganization
from reconciler.model.manifest import DesiredKey, Manifest
from reconciler.model.record import KeyRecord
from reconciler.model.state import State


class Contradiction(NamedTuple):
    """A way in which the live keys contradict the state, and what to do about it."""

    fact: str  # A clause without a full stop.
    remedy: str  # Whole sentences.


def find_newer_key(
    record: KeyRecord, unmanaged: Iterable[LiveKey], live: LiveOrganization, is_revoked: bool
) -> LiveKey | None:
    """Find a live key that seems to have replaced a recorded key without the state knowing.

    Such a key shows that the state is an old copy. It is one of the `unmanaged` keys (oldest
    first), with the same name as the recorded key and a later creation time. The newest match wins.
    `is_revoked` means that the recorded key may have leaked, so weaker evidence is accepted.
    """
    live_key = live.keys.get(record.id)
    settings = live_key.settings if live_key else record.settings
    created_at = _creation_time(record, live_key)
    if created_at is None:
        return None

    # A name alone proves little, since someone else's key could have it too. So also check whether
    # the recorded key looks rotated: it is gone, or expires earlier than the state says.
    shows_signs_of_rotation = _may_have_been_replaced(record, live_key, is_revoked)
    grace_period = record.schedule.overlap if record.schedule else timedelta()
    newer_key = None
    for candidate in unmanaged:
        # The key may have been renamed in the console, so accept its recorded or its live name.
        if candidate.settings.name not in (record.settings.name, settings.name):
            continue
        if candidate.created_at is None or candidate.created_at < created_at:
            continue

        # A rotation makes the replaced key expire after a grace period. If the key was due to
        # expire by then anyway, a rotation leaves no sign, so the name has to be enough.
        expiry_after_rotation = candidate.created_at + grace_period
        rotation_would_not_show = settings.is_expired(expiry_after_rotation)
        if shows_signs_of_rotation or rotation_would_not_show:
            newer_key = candidate
    return newer_key


def _creation_time(record: KeyRecord, live_key: LiveKey | None) -> datetime | None:
    """Return when a key was created, by the API's account or else by the state's."""
    if live_key and live_key.created_at:
        return live_key.created_at
    return record.created_at


def _may_have_been_replaced(record: KeyRecord, live_key: LiveKey | None, is_revoked: bool) -> bool:
    """Return whether a recorded key is as a rotation leaves it: gone, or with an earlier expiry."""
    if live_key is None or record.settings.expires_later_than(live_key.settings):
        return True
    # A rotation leaves the old key unchanged until the new key's secret file is merged in Git.
    # A key that is being revoked may have leaked, so play safe and assume such a rotation.
    return is_revoked and _has_file_in_git(record)


def _has_file_in_git(record: KeyRecord) -> bool:
    """Return whether a key is delivered to a file that belongs in Git.

    Every secret file belongs in Git, except a file in the default secrets folder.
    """
    return any(
        destination.category is Category.FILE and not destination.is_default
        for destination in record.destinations
    )


def describe_outdated_state(handle: str, record: KeyRecord, newer: LiveKey) -> Contradiction:
    """Explain that the state has missed the replacement of a key, and what to do about it."""
    fact = (
        f"the state is older than the organization: the recorded key {record.id} seems to have "
        f"been replaced by the later key {label_key(newer)}"
    )
    remedy = (
        "Get the newer state: pull it from Git, or undo the commit that reverted it. If the newer "
        "state is lost, or someone made the later key by hand, import that key with `importId: "
        f"{newer.id}` for {handle}. If the later key is someone else's, rename it in the console."
    )
    return Contradiction(fact, remedy)


def find_missing_state(
    *,
    manifest: Manifest,
    state: State,
    live: LiveOrganization,
    state_label: str,
    how_to_restore: str,
) -> Contradiction | None:
    """Detect a lost state: there is no state, yet live keys have the manifest's names or IDs."""
    if state.organization_id:  # Every state that has been saved names its organization.
        return None

    live_names = {key.settings.name for key in live.keys.values()}
    handles_matching_by_name = sorted(
        handle for handle, key in manifest.keys.items() if key.name in live_names
    )
    handles_matching_by_id = sorted(
        handle for handle, key in manifest.keys.items() if key.import_id in live.keys
    )
    if handles_matching_by_name:
        evidence = f"live keys have the names of {short_list(handles_matching_by_name)}"
    elif handles_matching_by_id:
        evidence = f"live keys have the `importId` of {short_list(handles_matching_by_id)}"
    else:
        return None

    fact = (
        f"there is no state at {state_label}, but {evidence}, so keyctl neither rotates nor "
        "checks those keys"
    )
    return Contradiction(fact, f"{how_to_restore} If the manifest is new, apply it.")


def find_keys_left_behind(manifest: Manifest, live: LiveOrganization) -> dict[str, str]:
    """Find the live keys that keyctl would lose track of if it started from an empty state.

    A live key with a name from the manifest was probably created by an earlier apply. With an empty
    state, keyctl manages it again only if the manifest gives its ID in `importId`. Return the ID of
    the newest key that is not imported, by the name (handle) of its manifest entry.
    """
    import_ids = {key.import_id for key in manifest.keys.values()}
    unimported_by_name = _newest_by_name(
        key for key in live.keys.values() if key.id not in import_ids
    )

    key_ids = {}
    for handle, key in manifest.keys.items():
        unimported_key = unimported_by_name.get(key.name)
        # If the entry imports the key that is in service, another key of that name is no loss.
        if unimported_key and not _imports_current_key(key, unimported_key, live):
            key_ids[handle] = unimported_key.id
    return key_ids


def _newest_by_name(keys: Iterable[LiveKey]) -> dict[str, LiveKey]:
    """Return the newest key of each name. After a rotation, that key is the one in service."""
    newest_keys: dict[str, LiveKey] = {}
    for key in keys:
        rival = newest_keys.get(key.settings.name)
        if rival is None or not _was_created_before(key, rival):
            newest_keys[key.settings.name] = key
    return newest_keys


def _was_created_before(key: LiveKey, other: LiveKey) -> bool:
    if key.created_at is None or other.created_at is None:
        return False
    return key.created_at < other.created_at


def _imports_current_key(key: DesiredKey, same_name_key: LiveKey, live: LiveOrganization) -> bool:
    """Return whether a manifest entry's `importId` names a key that has not been replaced since.

    A rotation replaces a key with a newer key of the same name, but nobody may have updated
    `importId`. `same_name_key` is the live key that could be such a replacement.
    """
    imported_key = live.keys.get(key.import_id or "")
    if imported_key is None:
        return False  # The entry has no `importId`, or that key is gone.

    # A rotation gives the replaced key an expiry that the manifest did not ask for.
    has_undeclared_expiry = imported_key.settings.expire_at not in (None, key.expire_at)
    was_rotated = has_undeclared_expiry and _was_created_before(imported_key, same_name_key)
    return not was_rotated
