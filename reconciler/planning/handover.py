"""Judges whether the users of an old key have moved to its successor, for `maxOverlap`."""

from datetime import datetime, timedelta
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
    LAST_USER = "its last user to switch to the new key"
    UNSEEN = "`maxOverlap` to pass, because its Query API calls may not show as use"


def had_users(old: OldKey, live: LiveOrganization) -> bool:
    """Return whether a rotated-out key may have users who need time to move to the new key.

    It may if it was used shortly before its rotation, or at any time since.
    """
    used_at = live.keys[old.id].used_at
    if not old.settings.is_usable(live.now):
        return False  # Nobody can use a key that no longer works, so there is nobody to wait for.
    if used_at is None:
        # The API shows no use, but it may not count calls to Query API endpoints. So assume users
        # if the key may have access to ("be bound to") such an endpoint.
        return old.may_be_bound

    rotated_at = old.overlap_start
    return used_at >= rotated_at - RECENTLY


def successor_used_at(old: OldKey, keyring: Keyring, live: LiveOrganization) -> datetime | None:
    """Return when a key that came after this old key was last used, or None if none ever was.

    Any later key counts, because the handle may have rotated again since.
    """
    later_key_ids = [key.id for key in keyring.old_keys if key.overlap_start > old.overlap_start]
    if keyring.current:
        later_key_ids.append(keyring.current.id)

    later_keys = [live.keys[key_id] for key_id in later_key_ids if key_id in live.keys]
    return max((key.used_at for key in later_keys if key.used_at), default=None)


def successor_is_used(old: OldKey, keyring: Keyring, live: LiveOrganization) -> bool:
    """Return whether anyone has used a key that came after this old key."""
    return successor_used_at(old, keyring, live) is not None


def reason_to_wait(old: OldKey, keyring: Keyring, live: LiveOrganization) -> WaitReason | None:
    """Return why a rotated-out key must be kept for now, or None if it can be deleted.

    The key is always kept for a fixed time, the overlap. If the manifest sets `maxOverlap`, keyctl
    then also waits until the key's users have moved to the new key, so that none is locked out.
    A thief's use of the key counts too, which is why a leaked key must be revoked, not rotated.
    """
    # Without `maxOverlap`, `earliest_end` is None, and the key simply waits for its expiry. With
    # `maxOverlap`, it is the time at which the fixed overlap ends.
    if old.earliest_end is None or live.now < old.earliest_end:
        return WaitReason.OVERLAP
    if live.is_offline:
        # An offline plan cannot see whether the key is in use, so it acts as if the overlap lasts.
        return WaitReason.OVERLAP
    if not had_users(old, live):
        return None

    used_at = live.keys[old.id].used_at
    if used_at is None:
        # The key shows no use, so any users call Query API endpoints, which may not count as use.
        # keyctl cannot see when they have switched.
        return WaitReason.UNSEEN
    if not successor_is_used(old, keyring, live):
        return WaitReason.NEW_KEY  # Nobody has used the new key yet.

    # The last user counts as gone once the old key has been unused for a whole overlap.
    overlap = old.earliest_end - old.overlap_start
    # `used_at` is imprecise, so count from the latest moment that it could stand for.
    unused_for = live.now - (used_at + _USED_AT_PRECISION)
    if unused_for < overlap:
        return WaitReason.LAST_USER
    return None
