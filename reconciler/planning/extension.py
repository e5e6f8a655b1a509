"""Decides whether a longer `maxOverlap` or `overlap` gives an old key more time, and how much.

An old key is a key that a rotation has replaced. It keeps working for `overlap`, and while it is
still in use for up to `maxOverlap`, so that its users can move to the new key.
"""

from datetime import datetime, timedelta

from reconciler.model.keys import LiveKey, LiveOrganization, Settings
from reconciler.model.lifecycle import OldKey
from reconciler.model.record import KeyRecord


def lengthens_overlap(applied: KeyRecord, wanted: KeyRecord) -> bool:
    """Return whether the manifest raises `overlap` or `maxOverlap` above what was last applied.

    Those fields say how long a replaced key keeps working. `applied` and `wanted` are the handle's
    current key, as last applied and as declared.
    """
    if not wanted.overlap:
        return False  # With no overlap, `maxOverlap` does not apply.

    # An old key's dates are no guide here, because earlier releases did not move them when the
    # overlap grew. Comparing with those dates would plan a change just because keyctl was upgraded.
    if wanted.overlap > applied.overlap:
        return True
    return (wanted.max_overlap or timedelta()) > (applied.max_overlap or timedelta())


def may_gain_time(old: OldKey, applied: Settings, now: datetime) -> bool:
    """Return whether a rotated-out key may be kept working for longer than was planned.

    A key that has ended, or that anyone has stopped or given less time, must stay that way. `old`
    has the key's live settings, and `applied` has those that keyctl last gave it.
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
    # The key still works after its overlap. If someone put off its expiry in the console, the edit
    # makes that official. Otherwise a run merely failed to end the key, and it is overdue.
    return old.settings.expires_later_than(applied)


def extended_expiry(
    old: OldKey,
    *,
    applied: Settings,
    current: KeyRecord,
    wanted: KeyRecord,
    live: LiveOrganization,
) -> datetime | None:
    """Return a rotated-out key's new expiry under a longer overlap, or None if it is no later.

    `applied` has the settings that keyctl last gave the `old` key. `current` is the key that
    replaced it, as last applied. `wanted` is that same key as the manifest now declares it.
    """
    longer_overlap_end = old.rescheduled_for(wanted).overlap_end
    assert old.overlap_end is not None
    assert longer_overlap_end is not None

    # The old key must not outlive its original expiry, which the rotation may have overwritten.
    # `_own_expiry` recomputes that date from the `expireAt` or `expireAfter` of each record.
    live_key = live.keys[old.id]
    latest_allowed_dates = [
        longer_overlap_end,
        _own_expiry(live_key, current),
        _own_expiry(live_key, wanted),
    ]
    if applied.expire_at != old.overlap_end:
        # The key was to expire before the overlap's end, so the rotation left its expiry alone.
        # That original expiry is a limit too.
        latest_allowed_dates.append(applied.expire_at)

    expiry = min(date for date in latest_allowed_dates if date)
    if expiry <= max(old.overlap_end, live.now):
        return None  # The key would gain no time, or the new date has passed already.
    return expiry


def _own_expiry(key: LiveKey, rule: KeyRecord) -> datetime | None:
    """Return when a key expires under the `expireAfter` or `expireAt` of `rule`, if it has one."""
    if rule.expire_after and key.created_at:
        return key.created_at + rule.expire_after
    return rule.settings.expire_at
