"""Decides whether a declared handle needs a new key, and plans the create or the replacement."""

from dataclasses import replace

from reconciler.core.clock import format_duration, format_time
from reconciler.model.changes import Change, Create, NewKey, Origin, Reason, Replace
from reconciler.model.lifecycle import Cause
from reconciler.model.record import CutOff
from reconciler.planning import cut_offs, rotation
from reconciler.planning.comparison import KeyComparison, is_no_op


def plan_new_key(
    comparison: KeyComparison, update: Change | None, obstacle: str | None
) -> NewKey | None:
    """Plan the handle's create or replacement, or return None if its current key will do.

    `update` is what the current key would need if it stayed. `obstacle` is set if the new key
    would change more than the credential.
    """
    reason = _why_new_key_is_needed(comparison)
    if reason is None:
        return None

    change = _create_or_replace(comparison, reason)
    origin = _origin_of(change, update, obstacle)
    change = replace(change, origin=origin, reason_details=_reason_details(comparison, reason))
    return _with_cut_off_noted(change, comparison)


def _why_new_key_is_needed(comparison: KeyComparison) -> Reason | None:
    """Return the first reason for a new key that applies, or None if there is no such reason."""
    keyring = comparison.keyring
    if comparison.handle in comparison.options.replace:
        return Reason.ON_DEMAND
    if keyring.cause is Cause.SUSPECTED_LEAK:
        return Reason.REPLACE_UNFINISHED
    if comparison.current is None:
        # If the state has a current key but none is live, someone has deleted that key.
        return Reason.DELETED_OUTSIDE if keyring.current else Reason.DECLARED

    is_due = _is_rotation_due(comparison)
    return rotation.why_replace(keyring, comparison.current, comparison.wanted, is_due)


def _is_rotation_due(comparison: KeyComparison) -> bool:
    """Return whether the declared schedule asks for a new key now."""
    current = comparison.current
    now = comparison.live.now
    if current is None or current.pending_merge:
        return False  # The last rotation's file must be merged before another rotation begins.
    if comparison.declared.is_past_expiry(now):
        return False  # A new key would have the same `expireAt`, and so would never work.

    # Only the daily job rotates slightly early, so that it does not miss a rotation by minutes.
    early = comparison.options.kind.is_rotate_command
    return rotation.is_due(comparison.declared.schedule, current.created_at, now, early=early)


def _reason_details(comparison: KeyComparison, reason: Reason) -> tuple[str, ...]:
    """Return the words that fill the gaps in a reason's text. Only a schedule's text has gaps."""
    if reason is not Reason.SCHEDULE or comparison.current is None:
        return ()

    schedule = comparison.declared.schedule
    due_at = schedule.due_at(comparison.current.created_at)
    assert schedule.every is not None
    assert due_at is not None
    verb = "passed" if due_at <= comparison.live.now else "passes"
    return format_duration(schedule.every), verb, format_time(due_at)


def _create_or_replace(comparison: KeyComparison, reason: Reason) -> NewKey:
    """Build a create if the handle has no live key, and otherwise a replacement."""
    current = comparison.current
    overlap = rotation.overlap_for(reason, comparison.declared, comparison.keyring)
    cause = rotation.cause_of(reason, comparison.keyring, current)
    if current is None:
        return Create(
            comparison.handle,
            before=None,
            after=comparison.wanted,
            reason=reason,
            cause=cause,
            overlap=overlap,
            hash_data=comparison.declared.hash_data,
        )

    old_key_settings = current.settings
    if overlap:
        # The old key lives on for a while, so it must lose whatever access the handle has lost.
        old_key_settings = rotation.old_key_settings(
            current.settings, comparison.wanted.settings, None, comparison.live.now
        )
    return Replace(
        comparison.handle,
        before=current,
        after=comparison.wanted,
        reason=reason,
        cause=cause,
        overlap=overlap,
        hash_data=comparison.declared.hash_data,
        old_key_settings=old_key_settings,
    )


def _origin_of(new_key: NewKey, update: Change | None, obstacle: str | None) -> Origin:
    """Say what asks for a new key, which decides the kinds of run that may make it."""
    if obstacle or new_key.reason is Reason.ON_DEMAND:
        return Origin.MANIFEST

    is_scheduled = new_key.cause is Cause.SCHEDULE or new_key.reason is Reason.SCHEDULE
    changes_only_the_credential = update is not None and is_no_op(update)
    if is_scheduled and changes_only_the_credential:
        return Origin.CLOCK

    # What remains is a replacement that an earlier run had approved and did not finish.
    return Origin.EARLIER_RUN


def _with_cut_off_noted(new_key: NewKey, comparison: KeyComparison) -> NewKey:
    """Mark a new key that would restore access which someone cut off, so that it needs consent."""
    is_requested = new_key.reason in (Reason.ON_DEMAND, Reason.NEW_HASHES)
    cut_off = cut_off_undone_by_new_key(comparison, is_requested=is_requested)
    if new_key.after.settings.is_usable(comparison.live.now):
        return replace(new_key, undoes_cut_off=cut_off)

    # A new key that does not work restores nothing yet. If its credential is a revoked one, record
    # that, so that a later update which makes the key work needs consent.
    if cut_off is CutOff.REVOKED:
        return replace(new_key, after=new_key.after._replace(cut_off=cut_off))
    return new_key


def cut_off_undone_by_new_key(comparison: KeyComparison, *, is_requested: bool) -> CutOff | None:
    """Return how someone cut off the handle's access, if a new key would silently restore it.

    `is_requested` says that someone asked for a new credential, by `--replace` or new `hashData`.
    """
    hash_data = comparison.declared.hash_data
    revoked_hashes = comparison.prior.state.revoked_hashes
    if hash_data and any(hash_data.matches(summary) for summary in revoked_hashes):
        return CutOff.REVOKED

    # A new credential that someone asked for is the proper answer to a leak, and needs no consent.
    cause = comparison.keyring.cause
    if is_requested or _has_new_trigger(comparison) or cause is Cause.SUSPECTED_LEAK:
        return None

    current = comparison.current
    has_consent_from_earlier_run = cause is Cause.CUT_OFF
    if current and current.cut_off and not has_consent_from_earlier_run:
        return current.cut_off

    create_matches = comparison.prior.create_matches_for(comparison.handle)
    return cut_offs.cut_off_of_creates(create_matches, comparison.live.now)


def _has_new_trigger(comparison: KeyComparison) -> bool:
    if comparison.current is None or not comparison.wanted.trigger:
        return False
    return comparison.wanted.trigger != comparison.current.trigger
