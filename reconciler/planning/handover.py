"""Judges whether the users of an old key have moved to its successor, for `maxOverlap`.

A thief's use of a key counts too, which is why a leaked key must be revoked, not rotated.
"""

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
    """Return whether a replaced key that still works had users at about the time of its rotation.

    Any later use counts too. Such users need time to move to the new key.
    """
    used_at = live.keys[old.id].used_at
    if not old.settings.is_usable(live.now):
        return False
    if used_at is None:
        # Queries that a key runs through ClickHouse's Query API may not show up as use. So assume
        # that the key had users if it may have access ("be bound") to that API.
        return old.may_be_bound

    rotated_at = old.overlap_start
    return used_at >= rotated_at - RECENTLY


def successor_used_at(old: OldKey, keyring: Keyring, live: LiveOrganization) -> datetime | None:
    """Return the last use of any key that came after a replaced key, or None if none was used.

    For example, if key A was replaced by B, and B by C, then both B and C came after A.
    """
    # A key's `overlap_start` is the time at which the key was replaced.
    later_key_ids = [key.id for key in keyring.old_keys if key.overlap_start > old.overlap_start]
    if keyring.current:
        later_key_ids.append(keyring.current.id)

    later_keys = [live.keys[key_id] for key_id in later_key_ids if key_id in live.keys]
    return max((key.used_at for key in later_keys if key.used_at), default=None)


def successor_is_used(old: OldKey, keyring: Keyring, live: LiveOrganization) -> bool:
    """Return whether anyone has used a key that came after this old key."""
    return successor_used_at(old, keyring, live) is not None


def reason_to_wait(old: OldKey, keyring: Keyring, live: LiveOrganization) -> WaitReason | None:
    """Return why a replaced key must be kept for now, or None if it can go before it expires.

    With `overlap: 1d` and `maxOverlap: 7d`, a replaced key expires after seven days. It may be
    deleted after the first day if it had no users, or once they have left it idle for a day.
    """
    earliest_delete_at = old.earliest_end
    if earliest_delete_at is None:
        return WaitReason.OVERLAP  # Without `maxOverlap`, the key is kept until it expires.
    if live.now < earliest_delete_at:
        return WaitReason.OVERLAP
    if live.is_offline:
        return WaitReason.OVERLAP  # An offline plan cannot see whether the key is in use.
    if not had_users(old, live):
        return None

    time_needed_to_switch = earliest_delete_at - old.overlap_start
    return _reason_to_wait_for_users(old, keyring, live, required_idle_time=time_needed_to_switch)


def _reason_to_wait_for_users(
    old: OldKey, keyring: Keyring, live: LiveOrganization, *, required_idle_time: timedelta
) -> WaitReason | None:
    """Return why a replaced key's users may still need it, or None if they have all moved on."""
    used_at = live.keys[old.id].used_at
    if used_at is None:
        # The API shows no use, but it may not record Query API calls. So users may still be there.
        return WaitReason.UNSEEN
    if not successor_is_used(old, keyring, live):
        return WaitReason.NEW_KEY  # Nobody has used the new key yet.

    # `used_at` is imprecise, so count from the latest moment that it could stand for.
    idle_time = live.now - (used_at + _USED_AT_PRECISION)
    if idle_time < required_idle_time:
        return WaitReason.LAST_USER
    return None
