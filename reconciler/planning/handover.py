"""With `maxOverlap`: what the live keys show of an old key's users."""

from datetime import timedelta
from enum import StrEnum

from reconciler.model.keys import Live
from reconciler.model.lifecycle import Keyring, OldKey

RECENTLY = timedelta(days=30)
_PRECISION = timedelta(minutes=1)  # Of `usedAt`.


class Awaited(StrEnum):
    OVERLAP = "the overlap to pass"
    NEW_KEY = "the first use of the new key"
    LAST_USER = "its last user to leave it"
    UNSEEN = "the end, since its Query API calls may not show as use"


def had_users(old: OldKey, live: Live) -> bool:
    used_at = live.keys[old.id].used_at
    if not old.settings.works(live.now):
        return False
    return used_at >= old.since - RECENTLY if used_at else old.may_be_bound


def successor_is_used(old: OldKey, ring: Keyring, live: Live) -> bool:
    """Any later key counts: the handle may have rotated again since."""
    later = [each.id for each in ring.old if each.since > old.since]
    later += [ring.current.id] if ring.current else []
    return any(key_id in live.keys and live.keys[key_id].used_at for key_id in later)


def awaited(old: OldKey, ring: Keyring, live: Live) -> Awaited | None:
    """What keeps the old key from ending now. Without a refresh, nothing is known of its use."""
    if old.earliest is None or live.now < old.earliest or live.assumed:
        return Awaited.OVERLAP
    if not had_users(old, live):
        return None
    if (used_at := live.keys[old.id].used_at) is None:
        return Awaited.UNSEEN
    if not successor_is_used(old, ring, live):
        return Awaited.NEW_KEY
    is_quiet = live.now - (used_at + _PRECISION) >= old.earliest - old.since
    return None if is_quiet else Awaited.LAST_USER
