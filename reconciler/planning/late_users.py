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
    """Return whether a replaced key had users, and none of them has ever used a newer key.

    Such users are locked out when the replaced key ends.
    """
    if not _was_in_use_when_replaced(old, live):
        return False
    return not handover.successor_is_used(old, keyring, live)


def _was_in_use_when_replaced(old: OldKey, live: LiveOrganization) -> bool:
    """Return whether a key was used shortly before it was replaced, or at any time since."""
    used_at = live.keys[old.id].used_at
    replaced_at = old.overlap_start  # The old and the new key overlap from that moment.
    longest_idle_time = handover.RECENTLY
    return used_at is not None and used_at >= replaced_at - longest_idle_time


def has_locked_out_users(
    handle: str, old: OldKey, prior: PriorState, live: LiveOrganization
) -> bool:
    """Return whether a replaced key recently stopped working while someone still relied on it."""
    keyring = prior[handle]  # This key, with the keys that came before and after it.
    if _replacement_is_unfinished(old):
        return False  # The key does not count as replaced until a new key is delivered.
    if not old.settings.enabled:
        return _was_disabled_while_in_use(old, keyring, live)

    expiry = old.settings.expire_at
    if expiry is None:
        return False
    expired_recently = expiry <= live.now < expiry + LOCKOUT_NOTICE
    if not expired_recently or _was_ended_on_purpose(old, keyring, prior):
        return False
    return _expired_while_in_use(old, expiry, keyring=keyring, live=live)


def _replacement_is_unfinished(old: OldKey) -> bool:
    """Return whether an old key is on standby, because no new key has been fully delivered yet."""
    return old.phase is Phase.STANDBY


def _expired_while_in_use(
    old: OldKey, expiry: datetime, *, keyring: Keyring, live: LiveOrganization
) -> bool:
    """Return whether a replaced key seems to have expired before its users moved to a new key."""
    new_key_used_at = handover.successor_used_at(old, keyring, live)
    expiry_minute = _start_of_minute(expiry)  # The API reports a key's use only to the minute.
    if new_key_used_at and new_key_used_at >= expiry_minute:
        return False  # The new key has been used since the expiry, so the users have moved.

    if old.is_kept_while_in_use and users_never_took_new_key(old, keyring, live):
        return True  # The old key got extra time for its users, yet they never switched.

    # Otherwise, see whether the old key was still used after its users should have switched.
    deadline = switch_deadline(old, expiry)
    return has_late_user(old, deadline=deadline, keyring=keyring, live=live)


def any_users_are_locked_out(prior: PriorState, live: LiveOrganization) -> bool:
    """Return whether any handle has an old key that has lately expired under its users."""
    old_keys = prior.state.old_keys()
    return any(has_locked_out_users(handle, old, prior, live) for handle, old in old_keys)


def _was_ended_on_purpose(old: OldKey, keyring: Keyring, prior: PriorState) -> bool:
    """Return whether someone meant the users of a replaced key to lose their access."""
    if _access_was_withdrawn(old, keyring):
        return True

    settings = old.settings
    if not (settings.roles and settings.access_list):
        return True  # Taking away all of a key's roles or addresses is a way to revoke it.

    # So is making the key expire earlier than keyctl planned, in the console.
    settings_from_keyctl = prior.last_applied[old.id].settings
    return settings_from_keyctl.expires_later_than(settings)


def _was_disabled_while_in_use(old: OldKey, keyring: Keyring, live: LiveOrganization) -> bool:
    """Return whether disabling a replaced key has probably locked out its users by accident.

    That is so if the key was in recent use, and no newer key has been used since.
    """
    if _access_was_withdrawn(old, keyring):
        return False  # The lockout is no accident.

    used_at = live.keys[old.id].used_at
    if used_at is None:
        return False
    is_too_old_to_report = live.now >= lockout_notice_end(old, used_at)
    if is_too_old_to_report:
        return False

    new_key_used_at = handover.successor_used_at(old, keyring, live)
    return new_key_used_at is None or new_key_used_at < used_at


def lockout_notice_end(old: OldKey, used_at: datetime) -> datetime:
    """Return until when keyctl warns about users who lost access when a replaced key stopped.

    The key has expired or been disabled, and `used_at` is its last use.
    """
    if old.settings.enabled:  # The key is not disabled, so it stopped by expiring.
        assert old.settings.expire_at is not None
        return old.settings.expire_at + LOCKOUT_NOTICE
    return _lockout_time_of_disabled_key(old, used_at) + LOCKOUT_NOTICE


def _lockout_time_of_disabled_key(old: OldKey, used_at: datetime) -> datetime:
    """Estimate when the users of a replaced key lost access because someone disabled the key.

    keyctl warns about those users for some days from this time. Say key A was replaced on Monday
    and set to expire on Friday, but someone disabled it in between. Nothing records when. An
    application uses its key until the key stops working, so A's last use (`used_at`) is the best
    estimate.

    If that use was as late as Thursday, the application would have lost access on Friday anyway.
    The result is then Friday, so that disabling the key does not make the warning end sooner.
    """
    planned_expiry = old.overlap_end
    if planned_expiry and _was_used_close_to_expiry(old, used_at, planned_expiry):
        return planned_expiry
    return used_at


def _was_used_close_to_expiry(old: OldKey, used_at: datetime, expiry: datetime) -> bool:
    """Return whether a replaced key was used after its users should have moved to the new key.

    For example, if a key expires 24 hours after it was replaced, they should move within 12 hours.
    """
    return used_at >= switch_deadline(old, expiry)


def _access_was_withdrawn(old: OldKey, keyring: Keyring) -> bool:
    """Return whether a key's users were meant to lose access, rather than move to a new key.

    That is so if the key was replaced in order to revoke it, or the new key is gone or disabled.
    """
    if old.cause and old.cause.is_revocation:
        return True
    return keyring.current is None or not keyring.current.settings.enabled


def _start_of_minute(moment: datetime) -> datetime:
    return moment.replace(second=0, microsecond=0)
