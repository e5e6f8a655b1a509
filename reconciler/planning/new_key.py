"""Decides whether a declared handle needs a new key, and plans the create or the replacement."""

from dataclasses import replace

from reconciler.core.clock import format_duration, format_time
from reconciler.model.changes import Change, Create, NewKey, Origin, Reason, Replace
from reconciler.model.lifecycle import Cause
from reconciler.model.record import CutOff, KeyRecord
from reconciler.planning import cut_offs, rotation
from reconciler.planning.comparison import KeyComparison, is_no_op


def plan_new_key(
    comparison: KeyComparison, update: Change | None, *, needs_review: bool
) -> NewKey | None:
    """Plan to create or replace a manifest entry's key, or return None if no new key is needed.

    `update` is the in-place edit that the existing key would otherwise get. `needs_review` is true
    if only `keyctl apply` may make the new key, and the unreviewed `keyctl rotate` may not.
    """
    reason = _why_new_key_is_needed(comparison)
    if reason is None:
        return None

    new_key = _create_or_replace(comparison, reason)
    new_key = replace(
        new_key,
        origin=_choose_origin(new_key, update, needs_review=needs_review),
        reason_details=_values_for_reason_text(comparison, reason),
    )
    return _marked_if_it_restores_access(new_key, comparison)


def _why_new_key_is_needed(comparison: KeyComparison) -> Reason | None:
    """Say why a manifest entry needs a new key, or return None if its present key will do."""
    keyring = comparison.keyring  # What the state records about this entry's keys.
    if comparison.handle in comparison.options.replace:
        return Reason.ON_DEMAND  # The user passed `--replace`.
    if keyring.cause is Cause.SUSPECTED_LEAK:
        # An earlier `--replace` noted the leak, and stopped before it had delivered a new key.
        return Reason.REPLACE_UNFINISHED

    live_key = comparison.current
    recorded_key = keyring.current
    if live_key is None and recorded_key:
        return Reason.DELETED_OUTSIDE
    if live_key is None:
        return Reason.DECLARED  # The key is new in the manifest.

    is_due = _is_rotation_due(comparison, live_key)
    reason = rotation.why_replace(keyring, live_key, comparison.wanted, is_due)

    # If the user ran `keyctl rotate HANDLE`, give that as the reason even if the key is due anyway.
    # Should this run be interrupted, `apply --no-rotate` will then finish the rotation, whereas it
    # would leave out a scheduled one.
    user_asked_to_rotate = comparison.handle in comparison.options.rotate
    if user_asked_to_rotate and reason in (None, Reason.SCHEDULE):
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
    current = comparison.current
    # The overlap is the time for which the old key keeps working beside the new key.
    overlap = rotation.overlap_for(reason, comparison.declared, comparison.keyring)
    # The plan shows `reason` to the user. `cause` is a coarser form of it that the state keeps, so
    # that a later run can finish the change if this run is interrupted.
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
        # Since the old key keeps working, it too must lose any role or address that was removed
        # from the manifest.
        old_key_settings = rotation.old_key_settings(
            old=current.settings,
            successor=comparison.wanted.settings,
            overlap_end=None,  # The overlap starts only when the new key is delivered.
            now=comparison.live.now,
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


def _choose_origin(new_key: NewKey, update: Change | None, *, needs_review: bool) -> Origin:
    """Say what asks for a new key: the manifest, a command, the schedule or an unfinished run.

    Each command picks its work by this origin. For example, `keyctl rotate` never makes a key whose
    origin is MANIFEST. `update` is the in-place edit that the existing key would otherwise get.
    """
    user_passed_replace = new_key.reason is Reason.ON_DEMAND
    if needs_review or user_passed_replace:
        return Origin.MANIFEST  # Only `keyctl apply` may make this key.
    if new_key.reason is Reason.NAMED:
        return Origin.ROTATE_COMMAND  # The user ran `keyctl rotate HANDLE`.

    is_due_now = new_key.reason is Reason.SCHEDULE
    # The `cause` is saved in the state, so it also identifies a rotation that was interrupted.
    was_begun_on_schedule = new_key.cause is Cause.SCHEDULE
    keeps_same_settings = update is not None and is_no_op(update)
    if (is_due_now or was_begun_on_schedule) and keeps_same_settings:
        return Origin.CLOCK  # A routine rotation, which changes only the credential.

    # Any other key that needs no review was approved for an earlier run, which did not finish.
    return Origin.EARLIER_RUN


def _marked_if_it_restores_access(new_key: NewKey, comparison: KeyComparison) -> NewKey:
    """Make a new key need `--allow-reenable` if it gives back access that someone took away.

    For example, someone disabled the previous key in the console after a leak. That is called a
    cut-off. An apply asks for the flag if a change has `undoes_cut_off` set.
    """
    # The user passed `--replace`, or put the hashes of a new credential in the manifest.
    user_asked_for_new_key = new_key.reason in (Reason.ON_DEMAND, Reason.NEW_HASHES)
    cut_off = find_cut_off_needing_consent(
        comparison, user_asked_for_new_key=user_asked_for_new_key
    )
    if new_key.after.settings.is_usable(comparison.live.now):
        return replace(new_key, undoes_cut_off=cut_off)

    # The new key will not work (it may be disabled), so it needs no flag yet. But if it reuses a
    # revoked credential, record the key itself as cut off, so that enabling it needs the flag.
    reuses_revoked_hash_data = cut_off is CutOff.REVOKED
    if reuses_revoked_hash_data:
        cut_off_record = new_key.after._replace(cut_off=cut_off)
        return replace(new_key, after=cut_off_record)
    return new_key


def find_cut_off_needing_consent(
    comparison: KeyComparison, *, user_asked_for_new_key: bool
) -> CutOff | None:
    """Return how a key was stopped ("cut off"), if replacing it needs the user's consent.

    For example, someone disabled a leaked key in the console, and a new key would give its users
    their access back. Return None if nobody stopped the key, or if the user has consented already.
    """
    if _reuses_revoked_hash_data(comparison):
        return CutOff.REVOKED  # The manifest supplies a credential that was revoked before.

    # Asking for a new credential counts as consent. The user can also ask by editing
    # `rotation.trigger`, or may have asked with an earlier `--replace` that did not finish.
    resumes_interrupted_replace = comparison.keyring.cause is Cause.SUSPECTED_LEAK
    if user_asked_for_new_key or _has_new_trigger(comparison) or resumes_interrupted_replace:
        return None

    # The state records CUT_OFF only once a run has had consent to replace the stopped key.
    user_agreed_in_earlier_run = comparison.keyring.cause is Cause.CUT_OFF
    current = comparison.current
    if current and current.cut_off and not user_agreed_in_earlier_run:
        return current.cut_off

    # Someone may also have stopped a key that an interrupted create made.
    interrupted_creates = comparison.prior.create_matches_for(comparison.handle)
    return cut_offs.how_interrupted_key_was_stopped(interrupted_creates, comparison.live.now)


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
