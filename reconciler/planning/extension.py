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


def may_gain_time(old: OldKey, applied: Settings, now: datetime) -> bool:
    """Return whether a replaced key may benefit from an edit that lengthens its overlap.

    The overlap is the time for which the key keeps working after it was replaced. `old.settings`
    are the key's live settings, and `applied` are the settings that keyctl last gave it.
    """
    if old.overlap_end is None:
        return False  # Its overlap has not started, and will have the new length when it does.
    if old.cause and old.cause.is_revocation:
        return False  # The key was replaced in order to end its access, as after a leak.
    if not old.settings.is_usable(now):
        return False  # A later expiry could bring back a key that has stopped working.
    if not applied.enabled:
        return False  # keyctl disabled the key, and someone has enabled it without a review.
    if applied.expires_later_than(old.settings):
        return False  # Someone has brought its expiry forward outside keyctl.

    if now < old.overlap_end:
        return True
    # The overlap is over, yet the key still works. If someone extended it by hand, the edit may
    # confirm that. Otherwise keyctl merely failed to end the key, which gets no more time.
    return old.settings.expires_later_than(applied)  # True if it was extended by hand.


def extended_expiry(
    old: OldKey,
    *,
    applied: Settings,
    current: KeyRecord,
    wanted: KeyRecord,
    live: LiveOrganization,
) -> datetime | None:
    """Return a replaced key's new expiry under a longer overlap, or None if it gains no time.

    The overlap is the time for which the `old` key keeps working. `applied` has the settings that
    keyctl last gave that key. `current` and `wanted` are the manifest entry's settings before and
    after the edit.
    """
    longer_overlap_end = old.rescheduled_for(wanted).overlap_end
    assert old.overlap_end is not None
    assert longer_overlap_end is not None

    # The key must not outlive the entry's `expireAt` or `expireAfter`, before or after the edit.
    live_key = live.keys[old.id]
    latest_allowed_dates = [
        longer_overlap_end,
        _expiry_under_rule(live_key, current),
        _expiry_under_rule(live_key, wanted),
    ]
    has_original_expiry = applied.expire_at != old.overlap_end
    if has_original_expiry:
        # A rotation sets the expiry to the overlap's end, unless the key expires sooner anyway.
        # That sooner date is a limit too.
        latest_allowed_dates.append(applied.expire_at)

    expiry = min(date for date in latest_allowed_dates if date)
    if expiry <= max(old.overlap_end, live.now):
        return None  # The key would gain no time, or the new date has passed already.
    return expiry


def _expiry_under_rule(key: LiveKey, rule: KeyRecord) -> datetime | None:
    """Return when a key expires under the `expireAfter` or `expireAt` of `rule`, if it has one."""
    if rule.expire_after and key.created_at:
        return key.created_at + rule.expire_after
    return rule.settings.expire_at
