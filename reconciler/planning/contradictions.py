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
    """Find a live key that seems to have replaced a recorded key without keyctl's state knowing.

    Say a colleague rotated key A to key B, and this user's copy of the state still has A as its
    `record`. B has A's name, and is among the `unmanaged` keys, which are listed oldest first.
    `is_revoked` means that A may have leaked.
    """
    live_key = live.keys.get(record.id)
    candidates = _later_keys_with_same_name(record, live_key, unmanaged)

    if not _shows_sign_of_rotation(record, live_key, is_revoked):
        # A name alone is weak evidence. But rotating a key that is about to expire leaves no sign.
        candidates = [
            key
            for key in candidates
            if _old_key_expires_soon_after_creation_of(key, old_record=record, old_key=live_key)
        ]
    return candidates[-1] if candidates else None


def _later_keys_with_same_name(
    record: KeyRecord, live_key: LiveKey | None, candidates: Iterable[LiveKey]
) -> list[LiveKey]:
    """Return the candidates that have a recorded key's name, and are no older than that key.

    `live_key` is the recorded key as the API shows it, or None if the key is gone.
    """
    created_at = _creation_time(record, live_key)
    if created_at is None:
        return []

    names = {record.settings.name}
    if live_key:
        names.add(live_key.settings.name)  # Someone may have renamed the key in the console.
    return [
        key
        for key in candidates
        if key.settings.name in names and key.created_at and key.created_at >= created_at
    ]


def _old_key_expires_soon_after_creation_of(
    new_key: LiveKey, old_record: KeyRecord, old_key: LiveKey | None
) -> bool:
    """Return whether an old key expires within one grace period of the creation of `new_key`.

    `old_key` is the old key as the API shows it, or None if only its saved record is left.
    """
    assert new_key.created_at is not None
    grace_period = old_record.schedule.overlap if old_record.schedule else timedelta()
    old_settings = old_key.settings if old_key else old_record.settings
    return old_settings.is_expired(new_key.created_at + grace_period)


def _creation_time(record: KeyRecord, live_key: LiveKey | None) -> datetime | None:
    """Return when a key was created, by the API's account or else by the state's."""
    if live_key and live_key.created_at:
        return live_key.created_at
    return record.created_at


def _shows_sign_of_rotation(record: KeyRecord, live_key: LiveKey | None, is_revoked: bool) -> bool:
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
    """Find the live keys that an earlier apply probably created for the manifest's entries.

    Say the entry `etl` has `name: ETL job`, and keyctl's state is lost. The newest live key that is
    called "ETL job", and that no entry imports, is probably that entry's key. The result maps the
    entry's label (its handle), here `etl`, to the ID of that key.
    """
    import_ids = {entry.import_id for entry in manifest.keys.values()}
    unimported_keys = [key for key in live.keys.values() if key.id not in import_ids]
    newest_by_name = _newest_by_name(unimported_keys)

    key_ids = {}
    for handle, entry in manifest.keys.items():
        key_with_same_name = newest_by_name.get(entry.name)
        if key_with_same_name and _may_be_key_of_entry(key_with_same_name, entry, live):
            key_ids[handle] = key_with_same_name.id
    return key_ids


def _may_be_key_of_entry(
    key_with_same_name: LiveKey, entry: DesiredKey, live: LiveOrganization
) -> bool:
    """Return whether a live key that has a manifest entry's `name` may be that entry's key.

    Normally it may. But say the entry's `importId` names key A, which still exists, and the key
    with the same name is B. Then the entry's key is A, unless a rotation has since replaced A with
    B.
    """
    imported_key = live.keys.get(entry.import_id or "")
    if imported_key is None:
        return True  # The entry imports no key, or the imported key is gone.
    return _was_replaced_by(imported_key, successor=key_with_same_name, entry=entry)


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


def _was_replaced_by(key: LiveKey, successor: LiveKey, entry: DesiredKey) -> bool:
    """Return whether a rotation seems to have replaced `key` with `successor`.

    A rotation gives the older key an expiry that its manifest entry did not ask for.
    """
    expiry = key.settings.expire_at
    has_undeclared_expiry = expiry is not None and expiry != entry.expire_at
    return has_undeclared_expiry and _was_created_before(key, successor)
