"""Plans what time, or an earlier run, asks of an old key: a key that a rotation has replaced.

An old key keeps working for an "overlap", so that its users can move to the new key. These changes
need no edit of the manifest. `old_key_edits.py` adds the changes that follow from an edit.

Most callers should use `due_change`, which asks for a review before it overrides a person's edit.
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
    # Find the step that is due by the dates that keyctl has recorded.
    next_step = change_as_recorded(handle=handle, old=old, prior=prior, live=live)
    if _is_automatic_delete(next_step) and was_extended(old, prior, live):
        # Someone has since postponed the key's expiry by hand, so a person must approve the delete.
        return _delete_needing_review(handle, old)
    return next_step


def _is_automatic_delete(change: OldKeyChange | None) -> bool:
    """Return whether a change is a delete that needs no review, because its time has come."""
    return isinstance(change, DeleteOld) and change.origin is Origin.CLOCK


def _delete_needing_review(handle: str, old: OldKey) -> DeleteOld:
    """Plan to delete a replaced key although someone has given it more time."""
    return DeleteOld(
        handle,
        before=old.record,
        after=None,
        reason=Reason.GIVEN_MORE_TIME,
        origin=Origin.MANIFEST,  # As with a manifest edit, only a reviewed apply carries this out.
    )


def change_as_recorded(
    *, handle: str, old: OldKey, prior: PriorState, live: LiveOrganization
) -> OldKeyChange | None:
    """Return the delete or update that a replaced key needs now, or None if it needs neither.

    Only the end date that keyctl recorded counts, even if someone has extended the key by hand.
    """
    may_still_be_in_secret_store = old.phase is Phase.STANDBY
    if may_still_be_in_secret_store:
        return None  # Applications may be using the key, so keep it until a new secret is stored.

    delete = _due_delete(handle=handle, old=old, prior=prior, live=live)
    if delete:
        return delete
    return _due_update(handle=handle, old=old, prior=prior, live=live)


def _due_delete(
    *, handle: str, old: OldKey, prior: PriorState, live: LiveOrganization
) -> DeleteOld | None:
    """Plan the delete of a key that a rotation has replaced, or return None if the key must stay.

    The key goes if it may have leaked, if its time is up, or if nobody needs it any more.
    """
    delete = DeleteOld(handle, before=old.record, after=None)
    if old.cause is Cause.SUSPECTED_LEAK:
        # The run that replaced this key should have deleted it at once.
        return replace(delete, reason=Reason.REVOKED, origin=Origin.EARLIER_RUN)

    ends_at = _end_of(old)
    if ends_at and ends_at <= live.now:
        return _explain_delete_after_end(delete, old, ends_at=ends_at, prior=prior, live=live)

    if _may_delete_early(handle=handle, old=old, prior=prior, live=live):
        # Either the key's users have all moved to the new key, or it had none.
        reason = Reason.HANDED_OVER if handover.had_users(old, live) else Reason.UNUSED
        return replace(delete, reason=reason, origin=Origin.CLOCK)
    return None


def _explain_delete_after_end(
    delete: DeleteOld, old: OldKey, *, ends_at: datetime, prior: PriorState, live: LiveOrganization
) -> DeleteOld:
    """Return the delete of a replaced key whose time is up, labelled as overdue or as routine.

    Say the key should have stopped on Monday (`ends_at`), and still works on Tuesday. Unless
    someone postponed its expiry by hand, keyctl failed to set that expiry, so the delete is
    overdue.
    """
    delete = replace(delete, reason_details=(format_time(ends_at),))

    still_works = old.settings.is_usable(live.now)
    expiry_was_postponed_by_hand = was_extended(old, prior, live)
    if still_works and not expiry_was_postponed_by_hand:
        # The origin EARLIER_RUN marks unfinished work, which any run may finish.
        return replace(delete, reason=Reason.OVERDUE, origin=Origin.EARLIER_RUN)
    # The origin CLOCK marks routine work, which is due only because time has passed.
    return replace(delete, reason=Reason.OVERLAP_ENDED, origin=Origin.CLOCK)


def _may_delete_early(
    *, handle: str, old: OldKey, prior: PriorState, live: LiveOrganization
) -> bool:
    """Return whether a replaced key can be deleted before it expires, because nobody needs it.

    Say a rotation replaced key A (`old`) with key B. A normally stays until its users have moved to
    B. Now say someone disables A while an application still uses it. That application is broken,
    and the only evidence is A's time of last use, which a delete would erase. So A stays then too,
    and `keyctl check` can warn about the application.
    """
    users_get_more_time_to_move = handover.reason_to_wait(old, prior[handle], live) is not None
    if users_get_more_time_to_move:
        return False

    is_evidence_of_broken_application = late_users.has_locked_out_users(handle, old, prior, live)
    return not is_evidence_of_broken_application


def _end_of(old: OldKey) -> datetime | None:
    """Return the end of an old key's overlap or its expiry, whichever comes first."""
    dates = [date for date in (old.overlap_end, old.settings.expire_at) if date]
    return min(dates, default=None)


def _due_update(
    *, handle: str, old: OldKey, prior: PriorState, live: LiveOrganization
) -> UpdateOld | None:
    """Plan the update that gives a replaced key its missing expiry, or None if none is due.

    A rotation normally makes the old key expire after a grace period (the "overlap"). The expiry is
    missing if the rotation put off the grace period on purpose, or was interrupted.
    """
    wanted_settings = _settings_during_overlap(handle=handle, old=old, prior=prior, now=live.now)
    update = UpdateOld(
        handle, before=old.record, after=old.record._replace(settings=wanted_settings)
    )

    reason_to_start = _why_grace_period_can_start(old, prior[handle].current, live)
    if reason_to_start:
        # The origin CLOCK marks scheduled work, which needs no review.
        return replace(update, reason=reason_to_start, origin=Origin.CLOCK)

    if _rotation_failed_to_set_expiry(old, wanted_settings, prior=prior, live=live):
        # The origin EARLIER_RUN marks unfinished work, which any run may finish.
        return replace(update, reason=Reason.UNFINISHED, origin=Origin.EARLIER_RUN)
    return None


def _rotation_failed_to_set_expiry(
    old: OldKey, wanted_settings: Settings, *, prior: PriorState, live: LiveOrganization
) -> bool:
    """Return whether a replaced key expires too late because keyctl never set its expiry.

    A later expiry that someone set by hand does not count. Undoing that needs a review.
    """
    should_have_expiry = old.overlap_end is not None  # The key's grace period has started.
    expires_too_late = should_have_expiry and old.settings.expires_later_than(wanted_settings)
    return expires_too_late and not was_extended(old, prior, live)


def _settings_during_overlap(
    *, handle: str, old: OldKey, prior: PriorState, now: datetime
) -> Settings:
    """Return the settings that a replaced key should have during its grace period (the overlap).

    The key loses any access that the key now in service lacks, and expires when the period ends.
    If the period has no end date yet, the run that starts the period adds that expiry.
    """
    current = prior[handle].current
    # If no key is in service, compare the old key with itself, which takes no access away.
    successor_settings = prior.last_applied[current.id].settings if current else old.settings
    return rotation.old_key_settings(
        old=old.settings, successor=successor_settings, overlap_end=old.overlap_end, now=now
    )


def _why_grace_period_can_start(
    old: OldKey, new_key: KeyRecord | None, live: LiveOrganization
) -> Reason | None:
    """Return why a replaced key's postponed grace period can start now, or None if it cannot.

    A rotation postpones the countdown to the old key's expiry until `new_key` can take over.
    """
    if new_key is None or new_key.pending_merge:
        return None  # There is no new key, or the file with its secret is not merged in Git yet.

    # If keyctl rotated its own key, it waits until the new key works, so as not to be locked out.
    waits_for_keyctl_to_switch = old.phase is Phase.AWAITING_SUCCESSOR
    keyctl_signs_in_with_new_key = live.running_key_ids == {new_key.id}
    if waits_for_keyctl_to_switch and keyctl_signs_in_with_new_key:
        return Reason.SUCCESSOR_WORKS

    if old.phase is Phase.AWAITING_MERGE:
        return Reason.FILE_MERGED  # `new_key` has no pending merge, so the wait is over.
    return None
