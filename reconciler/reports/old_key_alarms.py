"""The rules that raise alarms about an old key, which a rotation has left working for a while."""

from datetime import datetime, timedelta
from typing import NamedTuple

from reconciler.core.clock import format_age, format_time
from reconciler.model.changes import Origin, Reason
from reconciler.model.keys import LiveOrganization
from reconciler.model.lifecycle import Keyring, OldKey, Phase
from reconciler.model.prior import PriorState
from reconciler.model.record import Schedule
from reconciler.planning import handover, old_keys
from reconciler.reports.alarms import GRACE_PERIOD, HOW_TO_FINISH, Alarm
from reconciler.reports.codes import Code

# With `maxOverlap`: how long before an old key's last possible end it counts as about to end.
_FINAL_NOTICE = timedelta(days=3)


class _Timeline(NamedTuple):
    """The times by which the use of an old key is judged."""

    end: datetime
    use_is_late_from: datetime  # The key's consumers should have left it by then.
    is_about_to_end: bool  # True only with `maxOverlap`.


def old_key_alarm(
    *, handle: str, old_key: OldKey, schedule: Schedule, prior: PriorState, live: LiveOrganization
) -> Alarm | None:
    """Return the most urgent alarm about a key that was replaced, or None if nobody must act."""
    overdue = _overdue_alarm(handle=handle, old_key=old_key, prior=prior, live=live)
    if overdue:
        return overdue
    if old_key.phase is Phase.AWAITING_MERGE:
        return _expires_before_merge_alarm(old_key)
    if old_key.phase is Phase.STANDBY:
        return None  # The new key has not reached every destination, so nobody can switch yet.
    if not old_key.settings.is_usable(live.now):
        return None

    timeline = _work_out_timeline(old_key, schedule, live.now)
    return _handover_alarm(old_key=old_key, timeline=timeline, keyring=prior[handle], live=live)


def _overdue_alarm(
    *, handle: str, old_key: OldKey, prior: PriorState, live: LiveOrganization
) -> Alarm | None:
    """Return an alarm if an old key should have ended, and the server will not stop it."""
    due_change = old_keys.due_change(handle, old_key, prior, live)
    if due_change is None:
        return None
    if due_change.reason is Reason.REVOKED:
        message = f"its --replace has not finished, so key {old_key.id} is not deleted yet"
        return Alarm(Code.REVOCATION_PENDING, message, HOW_TO_FINISH)

    end = old_key.overlap_end
    if end is None or end > live.now or not old_key.settings.is_usable(live.now):
        return None

    message = f"its old key {old_key.id} still works, though it was to end on {format_time(end)}"
    if due_change.origin is Origin.EARLIER_RUN:
        return Alarm(Code.OLD_KEY_OVERDUE, message, HOW_TO_FINISH)
    remedy = f"Someone gave it more time. Once it can go, run `keyctl apply --target {handle}`."
    return Alarm(Code.OLD_KEY_OVERDUE, message, remedy)


def _expires_before_merge_alarm(old_key: OldKey) -> Alarm | None:
    """Return an alarm if an old key has an expiry while its successor's file awaits a merge."""
    expire_at = old_key.settings.expire_at
    if expire_at is None:
        return None
    message = (
        f"its old key {old_key.id}, which its users still have, ends on {format_time(expire_at)}"
    )
    return Alarm(Code.EXPIRING, message, "Merge its file before then.")


def _work_out_timeline(old_key: OldKey, schedule: Schedule, now: datetime) -> _Timeline:
    """Work out when an old key ends, and from when any use of it is too late.

    The overlap is the time in which both the old and the new key work. Use of the old key is late
    in the overlap's second half. With `maxOverlap`, the old key may end as soon as it is unused,
    and use is late from the earliest such end, if that comes sooner.
    """
    end = old_key.overlap_end
    if end is None:
        end = old_key.overlap_start + schedule.overlap
    if old_key.settings.expire_at and old_key.phase is not Phase.AWAITING_SUCCESSOR:
        end = min(end, old_key.settings.expire_at)

    halfway = _halfway_minute(old_key.overlap_start, end)
    if old_key.earliest_end is None:  # The key has no `maxOverlap`.
        return _Timeline(end, use_is_late_from=halfway, is_about_to_end=False)

    use_is_late_from = min(halfway, old_key.earliest_end)
    final_notice_start = max(end - _FINAL_NOTICE, use_is_late_from)
    return _Timeline(end, use_is_late_from, is_about_to_end=now >= final_notice_start)


def _halfway_minute(start: datetime, end: datetime) -> datetime:
    """Return the middle of an overlap, rounded down to the minute but never before its start.

    The API cuts `usedAt` to the minute, so use in the minute of the handover proves nothing.
    """
    middle = start + (end - start) / 2
    return max(middle.replace(second=0, microsecond=0), start)


def _handover_alarm(
    *, old_key: OldKey, timeline: _Timeline, keyring: Keyring, live: LiveOrganization
) -> Alarm | None:
    """Return an alarm if the consumers of a working old key are not moving to the new key."""
    remedy = _how_to_move_consumers(old_key, timeline.end)
    used_at = live.keys[old_key.id].used_at
    new_key_is_used = handover.successor_is_used(old_key, keyring, live)

    if used_at and used_at >= timeline.use_is_late_from:
        idle_time = live.now - used_at
        consumers_have_left = _consumers_have_left(old_key, idle_time, new_key_is_used)
        if timeline.is_about_to_end or not consumers_have_left:
            message = f"its old key {old_key.id} was still used {format_age(idle_time)} ago"
            return Alarm(Code.OLD_KEY_IN_USE, message, remedy)

    # The key that keyctl itself runs with is kept until a run has authenticated with the new key.
    if old_key.phase is Phase.AWAITING_SUCCESSOR and live.now > timeline.end + GRACE_PERIOD:
        message = (
            f"no run has authenticated with the new key, so its old key {old_key.id} has no end"
        )
        return Alarm(Code.ROTATION_LATE, message, remedy)

    if timeline.is_about_to_end and not new_key_is_used and _had_visible_users(old_key, live):
        message = f"its new key was never used, and its old key {old_key.id} is about to end"
        return Alarm(Code.NEW_KEY_UNUSED, message, remedy)
    return None


def _consumers_have_left(old_key: OldKey, idle_time: timedelta, new_key_is_used: bool) -> bool:
    """Return whether an old key with `maxOverlap` has gone quiet, and its successor is in use."""
    has_max_overlap = old_key.earliest_end is not None
    return has_max_overlap and new_key_is_used and idle_time > GRACE_PERIOD


def _had_visible_users(old_key: OldKey, live: LiveOrganization) -> bool:
    """Return whether the API shows that an old key was in use around the time of its rotation."""
    if live.keys[old_key.id].used_at is None:
        return False  # `had_users` would count a possible Query API binding as use.
    return handover.had_users(old_key, live)


def _how_to_move_consumers(old_key: OldKey, end: datetime) -> str:
    if old_key.phase is Phase.AWAITING_SUCCESSOR:  # The old key's consumer is keyctl itself.
        return "Make the pipeline read the new key from its destination, then run `keyctl rotate`."
    return f"Find its consumer, and make it read the new secret before {format_time(end)}."
