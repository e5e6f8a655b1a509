"""Decides whether a declared handle needs a new key, and plans the create or the replacement."""

import dataclasses
from datetime import timedelta

from reconciler.core.clock import format_duration, format_time
from reconciler.model.changes import Change, Create, NewKey, Origin, Reason, Replace
from reconciler.model.keys import Settings
from reconciler.model.lifecycle import Cause
from reconciler.model.record import CutOff, KeyRecord
from reconciler.planning import cut_offs, rotation
from reconciler.planning.comparison import KeyComparison, is_no_op


def plan_new_key(
    comparison: KeyComparison, in_place_edit: Change | None, *, needs_review: bool
) -> NewKey | None:
    """Plan to create or replace a manifest entry's key, or return None if no new key is needed.

    `in_place_edit` would make the existing key match the manifest, and is None if no key exists.
    `needs_review` is true if only a reviewed `keyctl apply` may create the key.
    """
    reason = _why_new_key_is_needed(comparison)
    if reason is None:
        return None

    new_key = _create_or_replace(comparison, reason)
    keeps_same_settings = in_place_edit is not None and is_no_op(in_place_edit)
    # The origin says what asked for the key, and so decides which commands may create it.
    origin = _choose_origin(
        new_key, keeps_same_settings=keeps_same_settings, needs_review=needs_review
    )
    reason_details = _values_for_reason_text(comparison, reason)
    new_key = dataclasses.replace(new_key, origin=origin, reason_details=reason_details)
    # If someone stopped the old key, as after a leak, a new key would let its users back in.
    return _mark_if_access_is_restored(new_key, comparison)


def _why_new_key_is_needed(comparison: KeyComparison) -> Reason | None:
    """Say why a manifest entry needs a new key, or return None if its present key will do."""
    if comparison.handle in comparison.options.replace:
        return Reason.ON_DEMAND  # The user passed `--replace`.
    if _has_unfinished_replace(comparison):
        return Reason.REPLACE_UNFINISHED

    live_key = comparison.current
    if live_key is not None:
        return _why_rotate(comparison, live_key)

    state_records_a_key = comparison.keyring.current is not None
    if state_records_a_key:
        return Reason.DELETED_OUTSIDE
    return Reason.DECLARED  # The key is new in the manifest.


def _has_unfinished_replace(comparison: KeyComparison) -> bool:
    """Return whether someone has run `--replace` for a key, and no new key is delivered yet.

    `--replace` notes a suspected leak in the state, and the note stays until that delivery.
    """
    return comparison.keyring.cause is Cause.SUSPECTED_LEAK


def _why_rotate(comparison: KeyComparison, live_key: KeyRecord) -> Reason | None:
    """Say why an existing key must be replaced by a new key, or return None if it can stay."""
    is_due = _is_rotation_due(comparison, live_key)
    reason = rotation.why_replace(comparison.keyring, live_key, comparison.wanted, is_due)

    user_named_key = comparison.handle in comparison.options.rotate  # `keyctl rotate HANDLE`
    if user_named_key and reason in (None, Reason.SCHEDULE):
        # Give the user's request as the reason even if the key is also due. After an interruption,
        # the next run may skip a scheduled rotation, but must finish a requested one.
        return Reason.NAMED
    return reason


def _is_rotation_due(comparison: KeyComparison, current: KeyRecord) -> bool:
    """Return whether the manifest's schedule says to replace the current key now."""
    now = comparison.live.now
    if current.pending_merge:
        # The previous rotation is unfinished: the file with its secret is not merged in Git yet.
        return False
    if comparison.declared.is_past_expiry(now):
        return False  # A new key would have the same `expireAt`, and so would never work.

    # `keyctl rotate` runs daily. It rotates slightly early, so as not to miss a key by minutes.
    may_rotate_early = comparison.options.kind.is_rotate_command
    return rotation.is_due(
        comparison.declared.schedule, current.created_at, now, early=may_rotate_early
    )


def _values_for_reason_text(comparison: KeyComparison, reason: Reason) -> tuple[str, ...]:
    """Return the values for the placeholders in the text that says why a key is replaced.

    Only a scheduled rotation's text has placeholders, as in "`rotation.every` (90d) passed on
    2026-03-01". Its values are the period, the verb and the date.
    """
    if reason is not Reason.SCHEDULE or comparison.current is None:
        return ()

    schedule = comparison.declared.schedule
    due_at = schedule.due_at(comparison.current.created_at)
    assert schedule.every is not None
    assert due_at is not None
    verb = "passed" if due_at <= comparison.live.now else "passes"
    return format_duration(schedule.every), verb, format_time(due_at)


def _create_or_replace(comparison: KeyComparison, reason: Reason) -> NewKey:
    """Build the change that makes a new key: a create if no key exists, or else a replacement."""
    old_key = comparison.current
    manifest_entry = comparison.declared
    # The overlap is the time for which an old key keeps working beside the new key.
    overlap = rotation.overlap_for(reason, manifest_entry, comparison.keyring)
    # The state keeps a short form of `reason`, so that a later run can finish an interrupted job.
    reason_for_state = rotation.cause_of(reason, comparison.keyring, old_key)
    if old_key is None:
        return Create(
            comparison.handle,
            before=None,
            after=comparison.wanted,
            reason=reason,
            cause=reason_for_state,
            overlap=overlap,
            hash_data=manifest_entry.hash_data,
        )
    return Replace(
        comparison.handle,
        before=old_key,
        after=comparison.wanted,
        reason=reason,
        cause=reason_for_state,
        overlap=overlap,
        hash_data=manifest_entry.hash_data,
        old_key_settings=_settings_for_replaced_key(old_key, overlap, comparison),
    )


def _settings_for_replaced_key(
    old_key: KeyRecord, overlap: timedelta, comparison: KeyComparison
) -> Settings:
    """Return the settings that an old key should have once a new key has replaced it.

    The old key keeps working for a time, the `overlap`. So it too must lose any role or address
    that was removed from the manifest.
    """
    if not overlap:
        return old_key.settings  # The old key is deleted at once, so it needs no update.
    return rotation.old_key_settings(
        old=old_key.settings,
        successor=comparison.wanted.settings,
        overlap_end=None,  # The end is not known until the new key is delivered.
        now=comparison.live.now,
    )


def _choose_origin(new_key: NewKey, *, keeps_same_settings: bool, needs_review: bool) -> Origin:
    """Return what asks for a new key, which decides the commands that may create the key."""
    user_passed_replace = new_key.reason is Reason.ON_DEMAND
    if needs_review or user_passed_replace:
        return Origin.MANIFEST  # Only `keyctl apply` may create the key.

    user_ran_rotate_for_key = new_key.reason is Reason.NAMED
    if user_ran_rotate_for_key:
        return Origin.ROTATE_COMMAND

    # The schedule may change only the credential. Anything more needs a person's approval.
    if _is_scheduled_rotation(new_key) and keeps_same_settings:
        return Origin.CLOCK

    # Any other key needs no review only because a person approved it for an interrupted run.
    return Origin.EARLIER_RUN


def _is_scheduled_rotation(new_key: NewKey) -> bool:
    """Return whether the rotation schedule asks for a new key, or did so in an interrupted run."""
    is_due_now = new_key.reason is Reason.SCHEDULE
    # `cause` is saved in the state, so it outlasts an interruption.
    was_begun_on_schedule = new_key.cause is Cause.SCHEDULE
    return is_due_now or was_begun_on_schedule


def _mark_if_access_is_restored(new_key: NewKey, comparison: KeyComparison) -> NewKey:
    """Mark a planned key if it gives back access that someone took away, as after a leak.

    Say someone disabled a leaked key by hand, and the plan now makes a new key that works. An apply
    creates a marked key only with the user's consent, `--allow-reenable`.
    """
    # Passing `--replace` (ON_DEMAND) or supplying a new credential (NEW_HASHES) counts as consent.
    user_asked_for_new_key = new_key.reason in (Reason.ON_DEMAND, Reason.NEW_HASHES)
    how_access_ended = find_cut_off_needing_consent(
        comparison, user_asked_for_new_key=user_asked_for_new_key
    )
    if how_access_ended is None:
        return new_key
    if new_key.after.settings.is_usable(comparison.live.now):
        return dataclasses.replace(new_key, undoes_cut_off=how_access_ended)

    # The new key does not work yet, but enabling it later could revive a revoked credential.
    if how_access_ended is CutOff.REVOKED:
        return _remember_revoked_credential(new_key)
    return new_key


def _remember_revoked_credential(new_key: NewKey) -> NewKey:
    """Note in a planned key's record that the key reuses a credential which was revoked.

    keyctl then asks for the user's consent if a later edit would make the key work.
    """
    record = new_key.after._replace(cut_off=CutOff.REVOKED)
    return dataclasses.replace(new_key, after=record)


def find_cut_off_needing_consent(
    comparison: KeyComparison, *, user_asked_for_new_key: bool
) -> CutOff | None:
    """Return the stoppage (`CutOff`) that a new key would undo without the user's consent, or None.

    Say someone disabled a leaked key in the console. A new key would give its users their access
    back, so the result is "disabled". The result is None if nobody stopped a key, or if the user
    has asked for a new key, which counts as consent.

    One case comes before that. The manifest may supply the new key's credential, as `hashData`. If
    that very credential was revoked, merely asking for a new key is no consent to reviving it.
    """
    if _reuses_revoked_hash_data(comparison):
        return CutOff.REVOKED
    if user_asked_for_new_key or _user_asked_by_trigger_or_earlier_replace(comparison):
        return None
    return _how_current_or_leftover_key_was_stopped(comparison)


def _how_current_or_leftover_key_was_stopped(comparison: KeyComparison) -> CutOff | None:
    """Return how someone stopped one of a manifest entry's keys, as by disabling it, or else None.

    The caller asks the user's consent before it replaces a stopped key. Look at the entry's current
    key first. Say someone disabled that key, the user agreed to replace it, and the run was then
    interrupted. The user need not agree twice, so that key no longer counts. Then look at any keys
    that interrupted runs left behind.
    """
    current_key = comparison.current
    if (
        current_key
        and current_key.cut_off
        and not _user_already_agreed_to_replace_stopped_key(comparison)
    ):
        return current_key.cut_off

    interrupted_creates = comparison.prior.create_matches_for(comparison.handle)
    return cut_offs.how_interrupted_key_was_stopped(interrupted_creates, comparison.live.now)


def _user_asked_by_trigger_or_earlier_replace(comparison: KeyComparison) -> bool:
    """Return whether the user has asked for a new key by an edit, or by an earlier `--replace`."""
    return _has_new_trigger(comparison) or _has_unfinished_replace(comparison)


def _user_already_agreed_to_replace_stopped_key(comparison: KeyComparison) -> bool:
    """Return whether the user allowed an earlier run to replace a key whose access was cut off.

    A run saves why it is replacing a key (the `cause`) only after it has been allowed to start.
    """
    return comparison.keyring.cause is Cause.CUT_OFF


def _reuses_revoked_hash_data(comparison: KeyComparison) -> bool:
    """Return whether the declared `hashData` would recreate a credential that was revoked."""
    hash_data = comparison.declared.hash_data
    if not hash_data:
        return False
    return any(hash_data.matches(summary) for summary in comparison.prior.state.revoked_hashes)


def _has_new_trigger(comparison: KeyComparison) -> bool:
    """Return whether the user added or changed `rotation.trigger`, which asks for a new key."""
    if comparison.current is None or not comparison.wanted.trigger:
        return False
    return comparison.wanted.trigger != comparison.current.trigger
