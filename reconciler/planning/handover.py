"""With `maxOverlap`: what the live keys show of an old key's users."""

from datetime import timedelta
from enum import StrEnum

from reconciler.model.keys import LiveOrganization
from reconciler.model.lifecycle import Keyring, OldKey

RECENTLY = timedelta(days=30)
_PRECISION = timedelta(minutes=1)  # Of `usedAt`.


class WaitReason(StrEnum):
    OVERLAP = "the overlap to pass"
    NEW_KEY = "the first use of the new key"
    LAST_USER = "its last user to leave it"
    UNSEEN = "the end, since its Query API calls may not show as use"


def had_users(old: OldKey, live: LiveOrganization) -> bool:
    used_at = live.keys[old.id].used_at
    if not old.settings.is_usable(live.now):
        return False
    return used_at >= old.overlap_start - RECENTLY if used_at else old.may_be_bound


def successor_is_used(old: OldKey, ring: Keyring, live: LiveOrganization) -> bool:
    """Any later key counts: the handle may have rotated again since."""
    later = [each.id for each in ring.old_keys if each.overlap_start > old.overlap_start]
    later += [ring.current.id] if ring.current else []
    return any(key_id in live.keys and live.keys[key_id].used_at for key_id in later)


def reason_to_wait(old: OldKey, ring: Keyring, live: LiveOrganization) -> WaitReason | None:
    """What keeps the old key from ending now. Without a refresh, nothing is known of its use."""
    if old.earliest_end is None or live.now < old.earliest_end or live.is_offline:
        return WaitReason.OVERLAP
    if not had_users(old, live):
        return None
    if (used_at := live.keys[old.id].used_at) is None:
        return WaitReason.UNSEEN
    if not successor_is_used(old, ring, live):
        return WaitReason.NEW_KEY
    is_quiet = live.now - (used_at + _PRECISION) >= old.earliest_end - old.overlap_start
    return None if is_quiet else WaitReason.LAST_USER
