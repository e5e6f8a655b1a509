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
    if not old.settings.is_usable(now):
        return False  # A key that has stopped working is never brought back.
    if _someone_tried_to_stop(old, last_applied):
        return False  # The key may have leaked.
    if now < old.overlap_end:
        return True

    # The overlap is over, yet the key still works. It gets more time only if someone wanted that,
    # and not if keyctl merely failed to end it.
    return _was_extended_by_hand(old, last_applied)


def _was_extended_by_hand(old: OldKey, last_applied: Settings) -> bool:
    """Return whether a replaced key now expires later than in the settings that keyctl gave it."""
    return old.settings.expires_later_than(last_applied)


def _someone_tried_to_stop(old: OldKey, last_applied: Settings) -> bool:
    """Return whether someone has tried to end a replaced key's access early.

    `last_applied` has the settings that keyctl last gave the key.
    """
    if old.cause and old.cause.is_revocation:
        return True  # The key was replaced in order to end its access, as after a leak.
    if not last_applied.enabled:
        return True  # keyctl disabled the key, even if someone has enabled it again.

    # Someone may also have brought the key's expiry forward, outside keyctl.
    live_settings = old.settings
    return last_applied.expires_later_than(live_settings)


def extended_expiry(
    old: OldKey,
    *,
    last_applied: Settings,
    entry_before_edit: KeyRecord,
    entry_after_edit: KeyRecord,
    live: LiveOrganization,
) -> datetime | None:
    """Return a replaced key's new expiry under a longer overlap, or None if it gains no time.

    The overlap is the time for which a replaced key keeps working. If the user raises it from one
    day to seven, the `old` key may work for six more days, unless it was due to expire sooner.
    """
    longer_overlap_end = old.rescheduled_for(entry_after_edit).overlap_end
    assert old.overlap_end is not None
    assert longer_overlap_end is not None

    live_key = live.keys[old.id]
    limits = [
        longer_overlap_end,
        # Postponing the manifest's expiry gives a replaced key no more time, so both dates count.
        _expiry_set_by_manifest(live_key, entry_before_edit),
        _expiry_set_by_manifest(live_key, entry_after_edit),
        _expiry_unrelated_to_overlap(old, last_applied),
    ]
    expiry = min(limit for limit in limits if limit)
    if expiry <= max(old.overlap_end, live.now):
        return None  # The key would gain no time, or the new date has passed already.
    return expiry


def _expiry_unrelated_to_overlap(old: OldKey, last_applied: Settings) -> datetime | None:
    """Return a replaced key's expiry, or None if that date merely marks the end of a grace period.

    A longer grace period must not move a key's own expiry. For example, a key that was always going
    to expire on Friday still does. `last_applied` has the settings that keyctl last gave the key.
    """
    grace_period_end = old.overlap_end
    if last_applied.expire_at == grace_period_end:
        return None
    return last_applied.expire_at


def _expiry_set_by_manifest(key: LiveKey, entry: KeyRecord) -> datetime | None:
    """Return when a key expires under a manifest entry's `expireAfter` or `expireAt`, if ever."""
    if entry.expire_after and key.created_at:
        return key.created_at + entry.expire_after
    return entry.settings.expire_at
