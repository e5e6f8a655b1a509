"""The risk that a change ends a key which someone is still using."""

from collections.abc import Iterator
from datetime import datetime

from reconciler.core.clock import format_age, format_time
from reconciler.model.changes import Change, NewKey, Reason, Risk
from reconciler.model.keys import LiveKey, LiveOrganization, Settings
from reconciler.model.lifecycle import Keyring, OldKey
from reconciler.planning.handover import RECENTLY


def find_outage_risks(change: Change, keyring: Keyring, live: LiveOrganization) -> Iterator[Risk]:
    """Flag a change that deletes, disables or expires a key which may still be in use."""
    key = live.keys.get(change.before.id) if change.before else None
    if key is None or key.used_at is None:
        return  # There is no live key, or nobody has ever used it.
    is_known_to_be_unused = change.reason in (Reason.HANDED_OVER, Reason.UNUSED)
    if is_known_to_be_unused:
        return

    verb = _how_change_stops_key(change, key.settings, live.now)
    if verb is None:
        return

    # A key that a rotation has replaced (an old key) keeps working for a grace period (the
    # overlap), so that its users can switch to the new key.
    old_key = keyring.old_key(key.id)
    overlap_ended_at = _overlap_end_if_passed(old_key, key, live.now) if old_key else None
    if old_key and overlap_ended_at:
        yield from _late_use_risks(
            key.used_at, start=old_key.overlap_start, end=overlap_ended_at, now=live.now
        )
    elif live.now - key.used_at <= RECENTLY:
        last_use = _describe_last_use(key.used_at, live.now)
        yield Risk("deletes-used-key", f"this {verb} a key that was {last_use}")


def _late_use_risks(
    used_at: datetime, *, start: datetime, end: datetime, now: datetime
) -> Iterator[Risk]:
    """Flag a replaced key that was still used near or after the end of its grace period (overlap).

    The period runs from `start` to `end`. Early use is expected, but late use suggests that someone
    has not switched to the new key.
    """
    if used_at >= _start_of_last_quarter(start, end):
        last_use = _describe_last_use(used_at, now)
        yield Risk(
            "deletes-used-key",
            f"the old key was {last_use}, near or after the end of its overlap, so something "
            "may still depend on it",
        )


def _how_change_stops_key(change: Change, live_settings: Settings, now: datetime) -> str | None:
    """Return the verb for how a change stops an existing key at once, or None if it does not."""
    if change.after is None:
        return "deletes"
    replaces_without_grace_period = isinstance(change, NewKey) and not change.overlap
    if replaces_without_grace_period:
        return "deletes"  # The existing key is deleted as soon as the new key takes over.

    after = change.after.settings
    if live_settings.enabled and not after.enabled:
        return "disables"
    if after.is_expired(now) and not live_settings.is_expired(now):
        return "expires"
    return None


def _describe_last_use(used_at: datetime, now: datetime) -> str:
    return f"last used at {format_time(used_at)} ({format_age(now - used_at)} ago)"


def _overlap_end_if_passed(old: OldKey, live_key: LiveKey, now: datetime) -> datetime | None:
    """Return when a replaced key's grace period (the overlap) ended, or None if it has not.

    The overlap ends early if the key expires first.
    """
    if old.overlap_end is None:
        return None  # No end is scheduled yet.

    end = old.overlap_end
    if live_key.settings.expire_at:
        end = min(end, live_key.settings.expire_at)
    return end if end <= now else None


def _start_of_last_quarter(start: datetime, end: datetime) -> datetime:
    """Return when a period's last quarter begins, rounded down to the minute as `usedAt` is."""
    quarter = (end - start) / 4
    return (end - quarter).replace(second=0, microsecond=0)
