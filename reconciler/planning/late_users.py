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
_IDLE_TIME_OF_LEFT_KEY = timedelta(days=1)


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
    """Return whether someone used a rotated-out key after `deadline`, and may still need it."""
    used_at = live.keys[old.id].used_at
    if used_at is None or used_at < deadline:
        return False

    new_key_used_at = handover.successor_used_at(old, keyring, live)
    if new_key_used_at is None or new_key_used_at < used_at:
        return True  # Nothing shows that the user has switched to a newer key.
    # A newer key is in use, but perhaps by someone else. The old key's user may run only daily, so
    # it counts as gone only once the old key has been idle for long enough.
    return live.now - used_at <= _IDLE_TIME_OF_LEFT_KEY


def users_never_took_new_key(old: OldKey, keyring: Keyring, live: LiveOrganization) -> bool:
    """Return whether a key was in use around its rotation, and no newer key has ever been used."""
    used_at = live.keys[old.id].used_at
    if used_at is None or used_at < old.overlap_start - handover.RECENTLY:
        return False
    return not handover.successor_is_used(old, keyring, live)


def has_locked_out_users(
    handle: str, old: OldKey, prior: PriorState, live: LiveOrganization
) -> bool:
    """Return whether a rotated-out key recently stopped working while someone still relied on it.

    The key may have expired, or have been disabled, as by `keyctl revoke`.
    """
    if not old.settings.enabled:
        return _was_disabled_under_users(old, prior[handle], live)

    expiry = old.settings.expire_at
    if expiry is None or not expiry <= live.now < expiry + LOCKOUT_NOTICE:
        return False  # The key has not expired, or expired too long ago to report.
    keyring = prior[handle]
    if old.phase is Phase.STANDBY or _was_ended_on_purpose(old, keyring, prior):
        return False  # The key is left from an interrupted delivery, or was meant to stop working.

    new_key_used_at = handover.successor_used_at(old, keyring, live)
    if new_key_used_at and new_key_used_at >= _start_of_minute(expiry):
        return False  # A newer key has been used since the expiry, so the users have switched.

    if old.is_kept_while_in_use and users_never_took_new_key(old, keyring, live):
        return True  # The key was kept for these users until its `maxOverlap` ran out.
    return has_late_user(old, deadline=switch_deadline(old, expiry), keyring=keyring, live=live)


def any_users_are_locked_out(prior: PriorState, live: LiveOrganization) -> bool:
    """Return whether any handle has an old key that has lately expired under its users."""
    old_keys = prior.state.old_keys()
    return any(has_locked_out_users(handle, old, prior, live) for handle, old in old_keys)


def _was_ended_on_purpose(old: OldKey, keyring: Keyring, prior: PriorState) -> bool:
    """Return whether someone meant to lock out the users of a rotated-out key that has expired."""
    if _was_ended_with_its_handle(old, keyring):
        return True

    settings = old.settings
    if not (settings.roles and settings.access_list):
        return True  # Taking away all of a key's roles or addresses is a way to revoke it.

    # Someone may also have brought the expiry forward outside keyctl.
    return prior.last_applied[old.id].settings.expires_later_than(settings)


def _was_disabled_under_users(old: OldKey, keyring: Keyring, live: LiveOrganization) -> bool:
    """Return whether a disabled old key was in recent use, and no newer key has been used since.

    Its users are then probably without a working key. Nothing records when a key was disabled, so
    this goes by the key's last use.
    """
    if old.phase is Phase.STANDBY or _was_ended_with_its_handle(old, keyring):
        return False  # The key is left from an interrupted delivery, or was meant to stop working.

    used_at = live.keys[old.id].used_at
    if used_at is None or live.now >= lockout_notice_end(old, used_at):
        return False  # The key was never used, or was used too long ago to report.

    new_key_used_at = handover.successor_used_at(old, keyring, live)
    return new_key_used_at is None or new_key_used_at < used_at


def lockout_notice_end(old: OldKey, used_at: datetime) -> datetime:
    """Return when keyctl stops reporting that an expired or disabled key still had users.

    `used_at` is the key's last use. The report lasts for `LOCKOUT_NOTICE`, counted from about when
    the key stopped working.
    """
    if old.settings.enabled:  # The key is not disabled, so it stopped by expiring.
        assert old.settings.expire_at is not None
        return old.settings.expire_at + LOCKOUT_NOTICE

    # Nothing records when a key was disabled, so the report normally counts from its last use.
    planned_end = old.overlap_end
    if planned_end and used_at >= switch_deadline(old, planned_end):
        # The key was used after the deadline for switching to the new key, so its expiry would have
        # been reported too. Keep the report for as long as it would have lasted then.
        return planned_end + LOCKOUT_NOTICE
    return used_at + LOCKOUT_NOTICE


def _was_ended_with_its_handle(old: OldKey, keyring: Keyring) -> bool:
    """Return whether an old key was replaced to revoke it, or has no enabled key to give way to."""
    if old.cause and old.cause.is_revocation:
        return True
    return keyring.current is None or not keyring.current.settings.enabled


def _start_of_minute(moment: datetime) -> datetime:
    return moment.replace(second=0, microsecond=0)
