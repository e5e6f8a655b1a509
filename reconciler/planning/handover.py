"""Judges whether the users of an old key have moved to its successor, for `maxOverlap`."""

from datetime import timedelta
from enum import StrEnum

from reconciler.model.keys import LiveOrganization
from reconciler.model.lifecycle import Keyring, OldKey

# A key that was used within this time counts as having users.
RECENTLY = timedelta(days=30)
_USED_AT_PRECISION = timedelta(minutes=1)


class WaitReason(StrEnum):
    """What an old key waits for before it is deleted. Each value is the wording for the user."""

    OVERLAP = "the overlap to pass"
    NEW_KEY = "the first use of the new key"
    LAST_USER = "its last user to leave it"
    UNSEEN = "the end, since its Query API calls may not show as use"


def had_users(old: OldKey, live: LiveOrganization) -> bool:
    """Return whether an old key still works, and may have been in use around its rotation."""
    used_at = live.keys[old.id].used_at
    if not old.settings.is_usable(live.now):
        return False
    if used_at is None:
        # Calls through a Query API endpoint may not show as use of the key.
        return old.may_be_bound
    return used_at >= old.overlap_start - RECENTLY


def successor_is_used(old: OldKey, keyring: Keyring, live: LiveOrganization) -> bool:
    """Return whether anyone has used a key that came after this old key.

    Any later key counts, because the handle may have rotated again since.
    """
    later_key_ids = [key.id for key in keyring.old_keys if key.overlap_start > old.overlap_start]
    if keyring.current:
        later_key_ids.append(keyring.current.id)

    later_keys = [live.keys[key_id] for key_id in later_key_ids if key_id in live.keys]
    return any(key.used_at for key in later_keys)


def reason_to_wait(old: OldKey, keyring: Keyring, live: LiveOrganization) -> WaitReason | None:
    """Return what an old key is still waiting for, or None if it can be deleted now."""
    if old.earliest_end is None or live.now < old.earliest_end:
        return WaitReason.OVERLAP
    if live.is_offline:
        return WaitReason.OVERLAP  # Without a refresh, nothing is known of the key's use.
    if not had_users(old, live):
        return None

    used_at = live.keys[old.id].used_at
    if used_at is None:
        return WaitReason.UNSEEN
    if not successor_is_used(old, keyring, live):
        return WaitReason.NEW_KEY

    # The users count as gone once the old key has been unused for a whole overlap.
    overlap = old.earliest_end - old.overlap_start
    unused_for = live.now - (used_at + _USED_AT_PRECISION)
    if unused_for < overlap:
        return WaitReason.LAST_USER
    return None
