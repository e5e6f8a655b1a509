"""Decides whether a longer `maxOverlap` or `overlap` gives an old key more time, and how much.

An old key is a key that a rotation has replaced. It keeps working for `overlap`, and while it is
still in use for up to `maxOverlap`, so that its users can move to the new key.
"""

from datetime import datetime, timedelta

from reconciler.model.keys import LiveKey, LiveOrganization, Settings
from reconciler.model.lifecycle import OldKey
from reconciler.model.record import KeyRecord


def lengthens_overlap(applied: KeyRecord, wanted: KeyRecord) -> bool:
    """Return whether an edit of the manifest lets replaced keys keep working for longer.

    A replaced key works for `overlap`, or for up to `maxOverlap` while it is still in use.
    `applied` has those settings from before the edit, and `wanted` has them from after it.
    """
    if not wanted.overlap:
        return False  # With no overlap, `maxOverlap` does not apply.

    # Compare the settings, and not the replaced keys' end dates. Earlier keyctl releases did not
    # update those dates, so they can lag behind even though nobody has edited anything.
    if wanted.overlap > applied.overlap:
        return True
    return (wanted.max_overlap or timedelta()) > (applied.max_overlap or timedelta())


def may_gain_time(old: OldKey, last_applied: Settings, now: datetime) -> bool:
    """Return whether a replaced key may get more time, now that the manifest has a longer overlap.

    The overlap is the time for which a key keeps working after it was replaced. `last_applied` has
    the settings that keyctl last gave the key.
    """
    if old.overlap_end is None:
        return False  # Its overlap has not started, and will have the new length when it does.
    if _was_meant_to_stop(old, last_applied, now):
        return False
    if now < old.overlap_end:
        return True

    # The overlap is over, yet the key still works. It gets more time only if someone wanted that,
    # and not if keyctl merely failed to end it.
    return _was_extended_by_hand(old, last_applied)


def _was_extended_by_hand(old: OldKey, last_applied: Settings) -> bool:
    """Return whether a replaced key now expires later than in the settings that keyctl gave it."""
    return old.settings.expires_later_than(last_applied)


def _was_meant_to_stop(old: OldKey, last_applied: Settings, now: datetime) -> bool:
    """Return whether a replaced key has stopped working, or someone has tried to stop it early.

    `last_applied` has the settings that keyctl last gave the key.
    """
    live_settings = old.settings
    if old.cause and old.cause.is_revocation:
        return True  # The key was replaced in order to end its access, as after a leak.
    if not live_settings.is_usable(now):
        return True
    if not last_applied.enabled:
        return True  # keyctl disabled the key, even though someone has enabled it again.

    # Someone may also have brought the key's expiry forward, outside keyctl.
    return last_applied.expires_later_than(live_settings)


def extended_expiry(
    old: OldKey,
    *,
    applied: Settings,
    current: KeyRecord,
    wanted: KeyRecord,
    live: LiveOrganization,
) -> datetime | None:
    """Return a replaced key's new expiry under a longer overlap, or None if it gains no time.

    The overlap is the time for which the `old` key keeps working. The user has lengthened it by
    editing the manifest from `current` to `wanted`.
    """
    longer_overlap_end = old.rescheduled_for(wanted).overlap_end
    assert old.overlap_end is not None
    assert longer_overlap_end is not None

    # The key must not outlive any expiry that it has for another reason.
    live_key = live.keys[old.id]
    limits = [
        longer_overlap_end,
        _expiry_set_by_manifest(live_key, current),
        _expiry_set_by_manifest(live_key, wanted),
        _expiry_from_before_rotation(old, applied),
    ]
    expiry = min(limit for limit in limits if limit)
    if expiry <= max(old.overlap_end, live.now):
        return None  # The key would gain no time, or the new date has passed already.
    return expiry


def _expiry_from_before_rotation(old: OldKey, last_applied: Settings) -> datetime | None:
    """Return the expiry that a replaced key has kept from before its rotation, or None.

    A rotation sets the expiry to the end of a grace period (`overlap_end`), unless the key expires
    sooner anyway. `last_applied` has the settings that keyctl last gave the key.
    """
    was_set_by_rotation = last_applied.expire_at == old.overlap_end
    if was_set_by_rotation:
        return None
    return last_applied.expire_at


def _expiry_set_by_manifest(key: LiveKey, entry: KeyRecord) -> datetime | None:
    """Return when a key expires under a manifest entry's `expireAfter` or `expireAt`, if ever."""
    if entry.expire_after and key.created_at:
        return key.created_at + entry.expire_after
    return entry.settings.expire_at
