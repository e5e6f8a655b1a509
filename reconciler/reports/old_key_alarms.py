"""The rules that raise alarms about an old key, which a rotation has left working for a while."""

from datetime import datetime, timedelta
from typing import NamedTuple

from reconciler.core.clock import format_age, format_time
from reconciler.model.changes import Change, Origin, Reason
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
_WARNING_PERIOD_BEFORE_END = timedelta(days=3)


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
    due_change = old_keys.due_change(handle, old_key, prior, live)
    if due_change is None:
        return None  # The next run would neither delete this key nor set its expiry.

    label = label_key_by_id(old_key.id, live)
    if due_change.reason is Reason.REVOKED:
        # A user revoked this key with `--replace`, which should have deleted it at once.
        message = f"a run with --replace has not finished, so key {label} is not deleted yet"
        return Alarm(Code.REVOCATION_PENDING, message, how_to_finish(handle, advisor))

    planned_end = old_key.overlap_end
    if planned_end and planned_end <= live.now and old_key.settings.is_usable(live.now):
        message = (
            f"its old key {label} still works, though it should have stopped working on "
            f"{format_time(planned_end)}"
        )
        return Alarm(Code.OLD_KEY_OVERDUE, message, _how_to_stop_overdue_key(due_change, advisor))
    return None


def _how_to_stop_overdue_key(due_change: Change, advisor: Advisor) -> str:
    """Return advice about a replaced key that should have stopped working, but still works.

    A rotation sets an expiry on the key that it replaces, so there are two possible causes. Either
    the rotation was interrupted before it set the expiry, or someone postponed the expiry
    afterwards. `due_change` is the pending change that would stop the key, and its `origin` tells
    the two causes apart.
    """
    rotation_was_interrupted = due_change.origin is Origin.EARLIER_RUN
    if rotation_was_interrupted:
        return how_to_finish(due_change.handle, advisor)

    # This gives a clause such as "run `keyctl apply --target etl`".
    instruction_to_apply = advisor.how_to(ApplyKey(due_change.handle))
    return (
        "Someone postponed the old key's expiry outside keyctl. Once the old key can be deleted, "
        f"{instruction_to_apply}."
    )


def _locked_out_alarm(old_key: OldKey, keyring: Keyring, live: LiveOrganization) -> Alarm:
    """Warn that a replaced key has stopped working, and its users may not have the new key yet."""
    used_at = live.keys[old_key.id].used_at
    assert used_at is not None  # Only a key that has been used can lock anyone out.

    code = _alarm_code_for_stranded_users(old_key, keyring, live)
    message = _describe_lockout(old_key, used_at, live)
    remedy = (
        "Make the old key's consumer read the new secret. If no consumer is left, delete the old "
        "key in the console. This alarm ends by itself on "
        f"{format_time(late_users.lockout_notice_end(old_key, used_at))}."
    )
    # An alarm with the same code may have been reported while the key still worked. `distinction`
    # makes `keyctl check` announce this one as a new problem.
    return Alarm(code, message, remedy, distinction="locked out")


def _alarm_code_for_stranded_users(
    old_key: OldKey, keyring: Keyring, live: LiveOrganization
) -> Code:
    """Choose the alarm code for a replaced key that stopped working while its users needed it.

    Either the old key was in use until it stopped, or the new key has never been used.
    """
    if not old_key.settings.enabled:
        return Code.OLD_KEY_IN_USE  # The key was disabled while it was in use.

    expired_at = old_key.settings.expire_at
    assert expired_at is not None
    deadline = late_users.switch_deadline(old_key, expired_at)
    if late_users.has_late_user(old_key, deadline=deadline, keyring=keyring, live=live):
        return Code.OLD_KEY_IN_USE  # The key was used after its users should have switched.
    return Code.NEW_KEY_UNUSED


def _describe_lockout(old_key: OldKey, used_at: datetime, live: LiveOrganization) -> str:
    """Say that a replaced key is disabled or has expired, and that a user may have lost access."""
    label = label_key_by_id(old_key.id, live)
    last_use = format_time(used_at)
    if not old_key.settings.enabled:
        return (
            f"its old key {label} is disabled and was last used on {last_use}. "
            "The new key has not been used since then, so a consumer may be locked out"
        )

    expired_at = old_key.settings.expire_at
    assert expired_at is not None
    return (
        f"its old key {label} ended on {format_time(expired_at)} and was last used on {last_use}. "
        "The new key has not been used since that end, so a consumer may be locked out"
    )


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
    """Work out when a replaced key ends, by when its users should switch, and if the end is near.

    Say a rotation replaces a key at noon, and the key keeps working for 24 hours. Its users should
    switch to the new key by midnight, which leaves time to act on an alarm.
    """
    end = _expected_end(old_key, schedule)
    switch_by = late_users.switch_deadline(old_key, end)
    ends_soon = _is_about_to_end_after_waiting_for_users(
        old_key, end=end, switch_by=switch_by, now=now
    )
    return _Deadlines(end, switch_by, old_key_ends_soon=ends_soon)


def _is_about_to_end_after_waiting_for_users(
    old_key: OldKey, *, end: datetime, switch_by: datetime, now: datetime
) -> bool:
    """Return whether a replaced key, kept working for slow users, is close to its final end.

    Say users should switch to the new key by day 1 (`switch_by`), but the manifest keeps the old
    key while it is in use, until day 30 (`end`). The answer is True in the last few of those days.
    """
    if not old_key.is_kept_while_in_use:
        return False  # This key gets no extra days, whether or not it is in use.
    time_to_switch_has_passed = now >= switch_by
    end_is_near = now >= end - _WARNING_PERIOD_BEFORE_END
    return time_to_switch_has_passed and end_is_near


def _expected_end(old_key: OldKey, schedule: Schedule) -> datetime:
    """Return the time by which the users of a replaced key must have moved to the new key.

    They have a grace period (the overlap), or less time if the key expires sooner.
    """
    grace_period_end = old_key.overlap_end
    if grace_period_end is None:  # No end is scheduled yet, so assume the usual length.
        grace_period_end = old_key.overlap_start + schedule.overlap

    if old_key.phase is Phase.AWAITING_SUCCESSOR:
        # keyctl itself signs in with this key, and keeps it until a run has used the new key.
        # So the result only marks how long keyctl may take to switch.
        return grace_period_end
    if old_key.settings.expire_at:
        return min(grace_period_end, old_key.settings.expire_at)
    return grace_period_end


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
