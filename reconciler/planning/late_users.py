"""Judges whether an old key has users who are late to leave it, or whom its end has locked out.

The alarms report such users. The only sign of them is the old key's last use, so keyctl keeps an
expired key for as long as its alarm lasts.
"""

from datetime import datetime, timedelta

from reconciler.model.keys import LiveOrganization
from reconciler.model.lifecycle import Keyring, OldKey, Phase
from reconciler.model.prior import PriorState
from reconciler.planning import handover

# For how long after an old key has expired its users are reported as locked out, at most.
LOCKOUT_NOTICE = timedelta(days=7)
# A late user may run only daily, so it counts as gone once the old key is idle for longer.
_IDLE_TIME_UNTIL_ABANDONED = timedelta(days=1)


def switch_deadline(old: OldKey, end: datetime) -> datetime:
    """Return by when users should have left a rotated-out key that stops working at `end`.

    That is halfway through the overlap, which leaves time to act on an alarm. Under `maxOverlap` it
    is no later than the end of the plain `overlap`.
    """
    middle = old.overlap_start + (end - old.overlap_start) / 2
    # The API cuts `usedAt` to the minute, so use in the minute of the handover proves nothing.
    halfway = max(_start_of_minute(middle), old.overlap_start)
    return min(halfway, old.earliest_end or halfway)


def has_late_user(
    old: OldKey, *, deadline: datetime, keyring: Keyring, live: LiveOrganization
) -> bool:
    """Return whether someone used a replaced key after `deadline`, and may still need it.

    `deadline` is when its users should have switched to the newer key, which is in `keyring`.
    """
    old_key_used_at = live.keys[old.id].used_at
    if old_key_used_at is None or old_key_used_at < deadline:
        return False

    new_key_used_at = handover.successor_used_at(old, keyring, live)
    if new_key_used_at is None or new_key_used_at < old_key_used_at:
        return True  # Nothing shows that the user has switched to a newer key.
    # A newer key was used more recently, but perhaps by someone else. The old key's user may be a
    # daily job, so assume that it is still there until the old key has been idle for a day.
    return live.now - old_key_used_at <= _IDLE_TIME_UNTIL_ABANDONED


def users_never_took_new_key(old: OldKey, keyring: Keyring, live: LiveOrganization) -> bool:
    """Return whether a replaced key had users, and none of them has ever used a newer key."""
    used_at = live.keys[old.id].used_at
    replaced_at = old.overlap_start
    if used_at is None or used_at < replaced_at - handover.RECENTLY:
        return False  # The key was already idle well before it was replaced, so it had no users.
    return not handover.successor_is_used(old, keyring, live)


def has_locked_out_users(
    handle: str, old: OldKey, prior: PriorState, live: LiveOrganization
) -> bool:
    """Return whether a replaced key recently stopped working while someone still relied on it.

    The key may have expired, or have been disabled, as by `keyctl revoke`.
    """
    if not old.settings.enabled:
        return _was_disabled_while_in_use(old, prior[handle], live)

    expiry = old.settings.expire_at
    if expiry is None or not expiry <= live.now < expiry + LOCKOUT_NOTICE:
        return False  # The key has not expired, or expired too long ago to report.

    keyring = prior[handle]  # This key, with the keys that came before and after it.
    if old.phase is Phase.STANDBY:
        return False  # No new key has been fully delivered, so nobody could have switched.
    if _was_ended_on_purpose(old, keyring, prior):
        return False

    # The API rounds a key's last use down to the minute, so round the expiry down too.
    new_key_used_at = handover.successor_used_at(old, keyring, live)
    if new_key_used_at and new_key_used_at >= _start_of_minute(expiry):
        return False  # A newer key has been used since the expiry, so the users have switched.

    if old.is_kept_while_in_use and users_never_took_new_key(old, keyring, live):
        return True  # keyctl gave the users extra time (`maxOverlap`), but they never switched.
    return has_late_user(old, deadline=switch_deadline(old, expiry), keyring=keyring, live=live)


def any_users_are_locked_out(prior: PriorState, live: LiveOrganization) -> bool:
    """Return whether any handle has an old key that has lately expired under its users."""
    old_keys = prior.state.old_keys()
    return any(has_locked_out_users(handle, old, prior, live) for handle, old in old_keys)


def _was_ended_on_purpose(old: OldKey, keyring: Keyring, prior: PriorState) -> bool:
    """Return whether someone meant to lock out the users of a rotated-out key that has expired."""
    if _is_revoked_or_has_no_enabled_successor(old, keyring):
        return True

    settings = old.settings
    if not (settings.roles and settings.access_list):
        return True  # Taking away all of a key's roles or addresses is a way to revoke it.

    # Someone may also have made the key expire earlier than keyctl planned, in the console.
    settings_from_keyctl = prior.last_applied[old.id].settings
    return settings_from_keyctl.expires_later_than(settings)


def _was_disabled_while_in_use(old: OldKey, keyring: Keyring, live: LiveOrganization) -> bool:
    """Return whether disabling a replaced key has probably left its users without a working key.

    That is so if the key was in recent use, and no newer key has been used since.
    """
    if old.phase is Phase.STANDBY:
        return False  # No new key has been fully delivered, so nobody could have switched.
    if _is_revoked_or_has_no_enabled_successor(old, keyring):
        return False  # The users were meant to lose their access.

    used_at = live.keys[old.id].used_at
    if used_at is None or live.now >= lockout_notice_end(old, used_at):
        return False  # The key was never used, or was used too long ago to report.

    new_key_used_at = handover.successor_used_at(old, keyring, live)
    return new_key_used_at is None or new_key_used_at < used_at


def lockout_notice_end(old: OldKey, used_at: datetime) -> datetime:
    """Return when to end the alarm that a replaced key's users may be locked out.

    The key has expired or been disabled, and `used_at` is its last use. The alarm lasts for
    `LOCKOUT_NOTICE`, counted from about when the key stopped working.
    """
    if old.settings.enabled:  # The key is not disabled, so it stopped by expiring.
        assert old.settings.expire_at is not None
        return old.settings.expire_at + LOCKOUT_NOTICE

    planned_expiry = old.overlap_end
    if planned_expiry and used_at >= switch_deadline(old, planned_expiry):
        # The key's users were late to switch to the new key, so its planned expiry would have
        # raised this alarm too. Disabling the key does not move the end of that alarm.
        return planned_expiry + LOCKOUT_NOTICE
    # Nothing records when a key was disabled, so count from its last use.
    return used_at + LOCKOUT_NOTICE


def _is_revoked_or_has_no_enabled_successor(old: OldKey, keyring: Keyring) -> bool:
    """Return whether an old key was replaced to revoke it, or has no enabled key to give way to."""
    if old.cause and old.cause.is_revocation:
        return True
    return keyring.current is None or not keyring.current.settings.enabled


def _start_of_minute(moment: datetime) -> datetime:
    return moment.replace(second=0, microsecond=0)
