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
    """Return the change that a rotated-out key needs even if nobody edits the manifest, if any.

    Such a key works for an overlap, so that its users can move to the new key. It needs an update
    to make it expire when the overlap ends, and later a delete.

    If someone has given the key more time outside keyctl, its delete undoes that drift. The delete
    then needs a review, as an edit does.
    """
    change = change_as_recorded(handle=handle, old=old, prior=prior, live=live)
    is_scheduled_delete = isinstance(change, DeleteOld) and change.origin is Origin.CLOCK
    if is_scheduled_delete and was_extended(old, prior, live):
        return DeleteOld(handle, before=old.record, after=None, reason=Reason.GIVEN_MORE_TIME)
    return change


def change_as_recorded(
    *, handle: str, old: OldKey, prior: PriorState, live: LiveOrganization
) -> OldKeyChange | None:
    """Plan the delete or update that is due for a rotated-out key, by the dates in the state.

    If someone gave the key a later expiry in the console, its delete still falls due as recorded.
    Most callers want `due_change`, which makes that delete wait for a review.
    """
    if old.phase is Phase.STANDBY:
        # An interrupted run may have written this key's secret to a destination. Its readers
        # would be locked out if the key ended before a new secret is written there.
        return None

    delete = _due_delete(handle=handle, old=old, prior=prior, live=live)
    if delete:
        return delete
    return _due_update(handle=handle, old=old, prior=prior, live=live)


def _due_delete(
    *, handle: str, old: OldKey, prior: PriorState, live: LiveOrganization
) -> DeleteOld | None:
    """Plan the delete of a rotated-out key that may have leaked, is out of time, or is unused.

    Return None if the key must stay. The delete's `origin` decides which runs carry it out. Every
    run finishes the work of an `EARLIER_RUN`. `CLOCK` is scheduled work, which `--no-rotate` skips.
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

    # The key has time left. Under `maxOverlap` it is deleted early, once nobody needs it any more.
    must_wait = handover.reason_to_wait(old, prior[handle], live) is not None
    if must_wait:
        return None
    if late_users.has_locked_out_users(handle, old, prior, live):
        # Keep this disabled key, so that `keyctl check` can report its locked-out users.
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
    """Plan the update that makes a rotated-out key expire when its overlap ends, if one is needed.

    The overlap is the time for which the key keeps working beside its successor. The rotation
    usually sets the expiry itself, so this returns None except in the two cases below.
    """
    settings = _settings_during_overlap(handle=handle, old=old, prior=prior, now=live.now)
    update = UpdateOld(handle, before=old.record, after=old.record._replace(settings=settings))

    reason = _why_overlap_starts(old, prior[handle].current, live)
    if reason:
        # The overlap was put off until the new key reached its users, and can start now. It counts
        # from the moment of the update, so the apply works out the expiry.
        return replace(update, reason=reason, origin=Origin.CLOCK)

    # The overlap has started, but the run that started it may have failed to set the expiry.
    expires_too_late = old.overlap_end is not None and old.settings.expires_later_than(settings)
    # An expiry that someone extended by hand is drift, which only `keyctl apply` may undo.
    if expires_too_late and not was_extended(old, prior, live):
        return replace(update, reason=Reason.UNFINISHED, origin=Origin.EARLIER_RUN)
    return None


def _settings_during_overlap(
    *, handle: str, old: OldKey, prior: PriorState, now: datetime
) -> Settings:
    """Return the settings that a rotated-out key should have for the rest of its life.

    It expires when its overlap ends, and has no access that the handle's current key has lost.
    """
    current = prior[handle].current
    limits = old.settings  # With no current key to compare with, only the overlap limits the key.
    if current:
        limits = prior.last_applied[current.id].settings
    return rotation.old_key_settings(
        old=old.settings, successor=limits, overlap_end=old.overlap_end, now=now
    )


def _why_overlap_starts(
    old: OldKey, successor: KeyRecord | None, live: LiveOrganization
) -> Reason | None:
    """Return why the countdown to a rotated-out key's end can start now, or None if it cannot.

    The countdown (the overlap) is put off in two cases, so that nobody is locked out. If the new
    key's secret is in a file in Git, that file must first be merged into the main branch. If keyctl
    itself authenticated with the old key, a run must first authenticate with the new key.
    """
    if successor is None or successor.pending_merge:
        return None

    keyctl_authenticates_with_successor = live.running_key_ids == {successor.id}
    if old.phase is Phase.AWAITING_SUCCESSOR and keyctl_authenticates_with_successor:
        return Reason.SUCCESSOR_WORKS
    if old.phase is Phase.AWAITING_MERGE:
        return Reason.FILE_MERGED
    return None
