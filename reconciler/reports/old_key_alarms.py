"""The rules that raise alarms about an old key, which a rotation has left working for a while."""

from datetime import datetime, timedelta
from typing import NamedTuple

from reconciler.core.clock import format_age, format_time
from reconciler.model.changes import Origin, Reason
from reconciler.model.key_labels import label_key_by_id
from reconciler.model.keys import LiveOrganization
from reconciler.model.lifecycle import Keyring, OldKey, Phase
from reconciler.model.prior import PriorState
from reconciler.model.record import Schedule
from reconciler.planning import late_users, old_keys
from reconciler.remedies.actions import ApplyKey, Rotate
from reconciler.remedies.advisor import Advisor
from reconciler.reports.alarms import GRACE_PERIOD, Alarm, how_to_finish
from reconciler.reports.codes import Code

# With `maxOverlap`: how long before an old key's last possible end it counts as about to end.
_FINAL_NOTICE = timedelta(days=3)


class _Deadlines(NamedTuple):
    """The times by which the use of an old key is judged."""

    old_key_end: datetime
    users_should_switch_by: datetime
    old_key_ends_soon: bool  # True only with `maxOverlap`.


def old_key_alarm(
    *,
    handle: str,
    old_key: OldKey,
    schedule: Schedule,
    prior: PriorState,
    live: LiveOrganization,
    advisor: Advisor,
) -> Alarm | None:
    """Return the most urgent alarm about a key that is being phased out, or None if all is well."""
    overdue = _overdue_alarm(
        handle=handle, old_key=old_key, prior=prior, live=live, advisor=advisor
    )
    if overdue:
        return overdue
    if late_users.has_locked_out_users(handle, old_key, prior, live):
        return _locked_out_alarm(old_key, prior[handle], live)
    if old_key.phase is Phase.AWAITING_MERGE:
        # The new secret is in a file on a Git branch, and reaches the users only with a merge.
        return _expires_before_merge_alarm(old_key, prior[handle], live)

    # What remains is to check that the key's users are switching to the new key in time.
    if old_key.phase is Phase.STANDBY:
        return None  # No new key has been fully delivered, so there is nothing to switch to yet.
    if not old_key.settings.is_usable(live.now):
        return None  # The key has stopped working already, so it has no users left to move.

    deadlines = _work_out_deadlines(old_key, schedule, live.now)
    return _slow_switch_alarm(
        old_key=old_key, deadlines=deadlines, keyring=prior[handle], live=live, advisor=advisor
    )


def _overdue_alarm(
    *, handle: str, old_key: OldKey, prior: PriorState, live: LiveOrganization, advisor: Advisor
) -> Alarm | None:
    """Return an alarm if a replaced key should have been deleted or have expired by now."""
    # Ask whether the next run would delete this key or set its expiry. If not, nothing is overdue.
    due_change = old_keys.due_change(handle, old_key, prior, live)
    if due_change is None:
        return None

    label = label_key_by_id(old_key.id, live)
    # `--replace` swaps a leaked key for a new one. Such a run stopped before deleting this key.
    if due_change.reason is Reason.REVOKED:
        message = f"a run with --replace has not finished, so key {label} is not deleted yet"
        return Alarm(Code.REVOCATION_PENDING, message, how_to_finish(handle, advisor))

    # Any other replaced key is overdue only if it still works after its grace period.
    grace_period_end = old_key.overlap_end
    if (
        grace_period_end is None
        or grace_period_end > live.now
        or not old_key.settings.is_usable(live.now)
    ):
        return None

    message = (
        f"its old key {label} still works, though it should have stopped working on "
        f"{format_time(grace_period_end)}"
    )
    earlier_run_failed_to_set_expiry = due_change.origin is Origin.EARLIER_RUN
    if earlier_run_failed_to_set_expiry:
        return Alarm(Code.OLD_KEY_OVERDUE, message, how_to_finish(handle, advisor))

    # keyctl did set the expiry, so someone must have postponed it since, outside keyctl.
    remedy = (
        "Someone postponed the old key's expiry outside keyctl. Once the old key can be deleted, "
        f"{advisor.how_to(ApplyKey(handle))}."
    )
    return Alarm(Code.OLD_KEY_OVERDUE, message, remedy)


def _locked_out_alarm(old_key: OldKey, keyring: Keyring, live: LiveOrganization) -> Alarm:
    """Warn that a replaced key has stopped working, and its users may not have the new key yet."""
    used_at = live.keys[old_key.id].used_at
    assert used_at is not None  # Only a key that has been used can lock anyone out.

    code = Code.OLD_KEY_IN_USE
    if not old_key.settings.enabled:
        how_it_ended = "is disabled"
        since_when = "then"
    else:
        # The key is not disabled, so it stopped working because it expired.
        expired_at = old_key.settings.expire_at
        assert expired_at is not None
        how_it_ended = f"ended on {format_time(expired_at)}"
        since_when = "that end"
        deadline = late_users.switch_deadline(old_key, expired_at)
        if not late_users.has_late_user(old_key, deadline=deadline, keyring=keyring, live=live):
            # Nothing shows that a user stayed on the old key past the deadline for switching. The
            # only sign of trouble is that the new key is unused.
            code = Code.NEW_KEY_UNUSED

    label = label_key_by_id(old_key.id, live)
    message = (
        f"its old key {label} {how_it_ended} and was last used on {format_time(used_at)}. "
        f"The new key has not been used since {since_when}, so a consumer may be locked out"
    )
    remedy = (
        "Make the old key's consumer read the new secret. If no consumer is left, delete the old "
        "key in the console. This alarm ends by itself on "
        f"{format_time(late_users.lockout_notice_end(old_key, used_at))}."
    )
    # An alarm with the same code may have been reported while the key still worked. `distinction`
    # makes `keyctl check` announce this one as a new problem.
    return Alarm(code, message, remedy, distinction="locked out")


def _expires_before_merge_alarm(
    old_key: OldKey, keyring: Keyring, live: LiveOrganization
) -> Alarm | None:
    """Return an alarm if a replaced key may expire before its users can get the new secret.

    The new secret is in an encrypted file on a Git branch. Until that file is merged into the main
    branch, users have only the old key.
    """
    new_key = keyring.current
    if new_key and not new_key.pending_merge:
        return None  # The file has been merged, so users can get the new secret.

    expire_at = old_key.settings.expire_at
    if expire_at is None:
        return None
    label = label_key_by_id(old_key.id, live)
    message = (
        f"its old key {label}, which its users still have, expires on {format_time(expire_at)}"
    )
    return Alarm(
        Code.EXPIRING,
        message,
        "Merge the new key's encrypted file into the main branch before then.",
    )


def _work_out_deadlines(old_key: OldKey, schedule: Schedule, now: datetime) -> _Deadlines:
    """Work out when a replaced key stops working, and by when its users should use the new key.

    The result also says whether it is time for a last warning that the old key ends soon.
    """
    end = _expected_end(old_key, schedule)
    users_should_switch_by = late_users.switch_deadline(old_key, end)

    # The last warning is only for a key that gets extra time while it is in use (`maxOverlap`).
    may_get_extra_time = old_key.earliest_end is not None
    if not may_get_extra_time:
        return _Deadlines(end, users_should_switch_by, old_key_ends_soon=False)

    # Warn shortly before the extra time runs out, but not before the users were due to switch.
    last_warning_start = max(end - _FINAL_NOTICE, users_should_switch_by)
    return _Deadlines(end, users_should_switch_by, old_key_ends_soon=now >= last_warning_start)


def _expected_end(old_key: OldKey, schedule: Schedule) -> datetime:
    """Return the time by which a replaced key should be out of use.

    That is normally the end of its grace period (the overlap), or its expiry if that comes sooner.
    """
    end = old_key.overlap_end
    if end is None:  # No end is scheduled yet, so assume an overlap of the usual length.
        end = old_key.overlap_start + schedule.overlap

    if old_key.phase is Phase.AWAITING_SUCCESSOR:
        # keyctl itself logs in with this key, and keeps it until a run has used the new key. That
        # run is due by the end of the overlap, whatever the old key's expiry.
        return end
    if old_key.settings.expire_at:
        return min(end, old_key.settings.expire_at)
    return end


def _slow_switch_alarm(
    *,
    old_key: OldKey,
    deadlines: _Deadlines,
    keyring: Keyring,
    live: LiveOrganization,
    advisor: Advisor,
) -> Alarm | None:
    """Return an alarm if the users of a replaced key are not switching to the new key in time."""
    remedy = _how_to_move_consumers(old_key, deadlines.old_key_end, advisor)
    used_at = live.keys[old_key.id].used_at
    deadline = deadlines.users_should_switch_by
    label = label_key_by_id(old_key.id, live)

    if used_at and late_users.has_late_user(old_key, deadline=deadline, keyring=keyring, live=live):
        message = f"its old key {label} was still used {format_age(live.now - used_at)} ago"
        return Alarm(Code.OLD_KEY_IN_USE, message, remedy)

    # If the replaced key is the one that keyctl logs in with, keyctl itself has to switch.
    if _keyctl_is_late_to_switch(old_key, deadlines, live.now):
        message = (
            "no run has authenticated with the new key, so keyctl cannot retire the old key "
            f"{label}"
        )
        return Alarm(Code.ROTATION_LATE, message, remedy)

    if deadlines.old_key_ends_soon and late_users.users_never_took_new_key(old_key, keyring, live):
        message = f"its new key was never used, and its old key {label} is about to expire"
        return Alarm(Code.NEW_KEY_UNUSED, message, remedy)
    return None


def _keyctl_is_late_to_switch(old_key: OldKey, deadlines: _Deadlines, now: datetime) -> bool:
    """Return whether keyctl's own API key was rotated, and no run has used the new key in time.

    To avoid locking itself out, keyctl sets no end date on the old key until such a run happens.
    """
    awaits_run_with_new_key = old_key.phase is Phase.AWAITING_SUCCESSOR
    return awaits_run_with_new_key and now > deadlines.old_key_end + GRACE_PERIOD


def _how_to_move_consumers(old_key: OldKey, end: datetime, advisor: Advisor) -> str:
    if old_key.phase is Phase.AWAITING_SUCCESSOR:  # The old key's consumer is keyctl itself.
        return (
            "Make the pipeline read the new key from its destination, and then "
            f"{advisor.how_to(Rotate())}."
        )
    return (
        f"Find the old key's consumer, and make it read the new secret before {format_time(end)}."
    )
