"""Plans what time, or an earlier run, asks of an old key: a key that a rotation has replaced.

An old key keeps working for an "overlap", so that its users can move to the new key. These changes
need no edit of the manifest. `old_key_edits.py` adds the changes that follow from an edit.
"""

from dataclasses import replace
from datetime import datetime

from reconciler.core.clock import format_time
from reconciler.model.changes import DeleteOld, OldKeyChange, Origin, Reason, UpdateOld
from reconciler.model.keys import LiveOrganization, Settings
from reconciler.model.lifecycle import Cause, OldKey, Phase
from reconciler.model.prior import PriorState
from reconciler.model.record import KeyRecord
from reconciler.planning import handover, late_users, rotation


def was_extended(old: OldKey, prior: PriorState, live: LiveOrganization) -> bool:
    """Return whether someone has given a rotated-out key a later expiry outside keyctl.

    This compares the key's live settings, `old.settings`, with those that keyctl last applied. A
    key that no longer works does not count.
    """
    if not old.settings.is_usable(live.now):
        return False
    last_applied = prior.last_applied[old.id]
    return old.settings.expires_later_than(last_applied.settings)


def due_change(
    handle: str, old: OldKey, prior: PriorState, live: LiveOrganization
) -> OldKeyChange | None:
    """Plan the next step in retiring a key that a rotation has replaced, or None if none is due.

    The key first gets an expiry at the end of its grace period, and is later deleted.
    """
    change = change_as_recorded(handle=handle, old=old, prior=prior, live=live)
    is_scheduled_delete = isinstance(change, DeleteOld) and change.origin is Origin.CLOCK
    if is_scheduled_delete and was_extended(old, prior, live):
        # Someone gave the key a later expiry outside keyctl, and the delete would override that. So
        # return a delete that is not marked as scheduled, and needs a review like a manifest edit.
        return DeleteOld(handle, before=old.record, after=None, reason=Reason.GIVEN_MORE_TIME)
    return change


def change_as_recorded(
    *, handle: str, old: OldKey, prior: PriorState, live: LiveOrganization
) -> OldKeyChange | None:
    """Plan the delete or update that is due for a replaced key, by the dates that keyctl recorded.

    The delete is planned even if someone has since extended the key in the console. Most callers
    should use `due_change`, which asks for a review in that case.
    """
    if old.phase is Phase.STANDBY:
        # An interrupted run may have written this key to a secret store, so applications may be
        # using it. Keep the key until a new secret has been written there.
        return None

    delete = _due_delete(handle=handle, old=old, prior=prior, live=live)
    if delete:
        return delete
    return _due_update(handle=handle, old=old, prior=prior, live=live)


def _due_delete(
    *, handle: str, old: OldKey, prior: PriorState, live: LiveOrganization
) -> DeleteOld | None:
    """Plan the delete of a key that a rotation has replaced, or return None if the key must stay.

    The key goes if it may have leaked, if its time is up, or if nobody needs it any more. The
    `origin` tells later steps whether the delete is unfinished work (`EARLIER_RUN`), which every
    run does, or scheduled work (`CLOCK`), which `--no-rotate` skips.
    """
    delete = DeleteOld(handle, before=old.record, after=None)
    if old.cause is Cause.SUSPECTED_LEAK:
        # An earlier `--replace` should have deleted this key at once.
        return replace(delete, reason=Reason.REVOKED, origin=Origin.EARLIER_RUN)

    ends_at = _end_of(old)
    if ends_at and ends_at <= live.now:
        delete = replace(delete, reason_details=(format_time(ends_at),))
        if old.settings.is_usable(live.now) and not was_extended(old, prior, live):
            # The key still works because an earlier run failed to set its expiry.
            return replace(delete, reason=Reason.OVERDUE, origin=Origin.EARLIER_RUN)
        return replace(delete, reason=Reason.OVERLAP_ENDED, origin=Origin.CLOCK)

    # The key has time left. If the manifest sets `maxOverlap`, that time is only an upper limit,
    # and the key is deleted as soon as nobody needs it.
    must_wait = handover.reason_to_wait(old, prior[handle], live) is not None
    if must_wait:
        return None
    if late_users.has_locked_out_users(handle, old, prior, live):
        # The key was disabled while in use. `keyctl check` reports that only while the key exists.
        return None
    # Either the key's users have all moved to the new key, or it had none.
    reason = Reason.HANDED_OVER if handover.had_users(old, live) else Reason.UNUSED
    return replace(delete, reason=reason, origin=Origin.CLOCK)


def _end_of(old: OldKey) -> datetime | None:
    """Return the end of an old key's overlap or its expiry, whichever comes first."""
    dates = [date for date in (old.overlap_end, old.settings.expire_at) if date]
    return min(dates, default=None)


def _due_update(
    *, handle: str, old: OldKey, prior: PriorState, live: LiveOrganization
) -> UpdateOld | None:
    """Plan the update that makes a replaced key expire after its grace period (the overlap).

    A rotation usually sets that expiry itself, and the result is then None. An update is needed
    only if the start of the overlap was put off, or if an earlier run failed to set the expiry.
    """
    wanted_settings = _settings_during_overlap(handle=handle, old=old, prior=prior, now=live.now)
    update = UpdateOld(
        handle, before=old.record, after=old.record._replace(settings=wanted_settings)
    )

    reason_to_start_now = _why_overlap_starts(old, prior[handle].current, live)
    if reason_to_start_now:
        # The new key has now reached its users, so the overlap can start. The exact expiry is
        # worked out when this update is applied.
        return replace(update, reason=reason_to_start_now, origin=Origin.CLOCK)

    overlap_has_started = old.overlap_end is not None
    expires_too_late = overlap_has_started and old.settings.expires_later_than(wanted_settings)
    # If someone extended the expiry by hand, no run failed. Only `keyctl apply` may undo that edit.
    if expires_too_late and not was_extended(old, prior, live):
        return replace(update, reason=Reason.UNFINISHED, origin=Origin.EARLIER_RUN)
    return None


def _settings_during_overlap(
    *, handle: str, old: OldKey, prior: PriorState, now: datetime
) -> Settings:
    """Return the settings that a replaced key should have during its grace period (the overlap).

    The key expires when that period ends, and loses any access that the key now in service lacks.
    """
    current = prior[handle].current
    # If no key is in service, compare the old key with itself, which takes no access away.
    successor_settings = prior.last_applied[current.id].settings if current else old.settings
    return rotation.old_key_settings(
        old=old.settings, successor=successor_settings, overlap_end=old.overlap_end, now=now
    )


def _why_overlap_starts(
    old: OldKey, successor: KeyRecord | None, live: LiveOrganization
) -> Reason | None:
    """Return why a replaced key's postponed grace period can start now, or None if it cannot.

    The grace period (the overlap) is postponed until the new key, `successor`, has reached its
    users.
    """
    if successor is None or successor.pending_merge:
        return None  # There is no new key, or the Git file with its secret is not merged yet.

    keyctl_authenticates_with_successor = live.running_key_ids == {successor.id}
    if old.phase is Phase.AWAITING_SUCCESSOR and keyctl_authenticates_with_successor:
        return Reason.SUCCESSOR_WORKS  # keyctl itself used the old key, and has now switched.
    if old.phase is Phase.AWAITING_MERGE:
        return Reason.FILE_MERGED  # The key waited for that Git file, which is merged now.
    return None
