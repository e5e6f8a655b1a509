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
    """Plan the create or replacement of a key, or return None if the current key will do.

    `update` is the change that the current key would need if it were not replaced. `needs_review`
    says that only an apply may make the new key. Both serve only to choose the change's `origin`,
    which decides the kinds of run that carry it out.
    """
    reason = _why_new_key_is_needed(comparison)
    if reason is None:
        return None

    new_key = _create_or_replace(comparison, reason)
    new_key = replace(
        new_key,
        origin=_who_asks_for(new_key, update, needs_review=needs_review),
        reason_details=_values_for_reason_text(comparison, reason),
    )
    return _marked_if_it_restores_access(new_key, comparison)


def _why_new_key_is_needed(comparison: KeyComparison) -> Reason | None:
    """Return the first reason for a new key that applies, or None if there is no such reason."""
    keyring = comparison.keyring
    if comparison.handle in comparison.options.replace:
        return Reason.ON_DEMAND
    if keyring.cause is Cause.SUSPECTED_LEAK:
        # `--replace` records this cause in the state, where it stays until a key is delivered.
        return Reason.REPLACE_UNFINISHED

    live_key = comparison.current
    recorded_key = keyring.current
    if live_key is None and recorded_key:
        return Reason.DELETED_OUTSIDE
    if live_key is None:
        return Reason.DECLARED  # The key is new in the manifest.

    is_due = _is_rotation_due(comparison, live_key)
    reason = rotation.why_replace(keyring, live_key, comparison.wanted, is_due)

    # The user named this key in `keyctl rotate HANDLE`. That reason wins over SCHEDULE: if this run
    # is interrupted, `apply --no-rotate` would not finish a scheduled rotation.
    user_asked_to_rotate = comparison.handle in comparison.options.rotate
    if user_asked_to_rotate and reason in (None, Reason.SCHEDULE):
        return Reason.NAMED
    return reason


def _is_rotation_due(comparison: KeyComparison, current: KeyRecord) -> bool:
    """Return whether the manifest's schedule says to replace the current key now."""
    now = comparison.live.now
    if current.pending_merge:
        return False  # No rotation begins until the last one's secret file is merged into main.
    if comparison.declared.is_past_expiry(now):
        return False  # A new key would have the same `expireAt`, and so would never work.

    # `keyctl rotate` runs daily. It rotates slightly early, so as not to miss a key by minutes.
    early = comparison.options.kind.is_rotate_command
    return rotation.is_due(comparison.declared.schedule, current.created_at, now, early=early)


def _values_for_reason_text(comparison: KeyComparison, reason: Reason) -> tuple[str, ...]:
    """Return the values to format a reason's text with. Only a scheduled rotation's text has any.

    That text reads "`rotation.every` (90d) passed on <date>", or "passes" if the date is ahead.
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
    """Build a create if there is no live key, and otherwise a replacement.

    `reason` is shown in the plan. The `cause` that follows from it is saved in the state, so that a
    later run can finish the change if this run is interrupted.
    """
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
        # The old key keeps working during the overlap. Any role or address that the manifest has
        # removed must be taken from the old key too.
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


def _who_asks_for(new_key: NewKey, update: Change | None, *, needs_review: bool) -> Origin:
    """Choose a new key's `origin`, which decides the kinds of run that may make the key.

    Only an apply makes a key whose origin is MANIFEST. `keyctl rotate` may make the others.
    `update` is the change that the current key would need if it were not replaced.
    """
    has_replace_flag = new_key.reason is Reason.ON_DEMAND
    if needs_review or has_replace_flag:
        return Origin.MANIFEST
    if new_key.reason is Reason.NAMED:
        return Origin.ROTATE_COMMAND  # The user ran `keyctl rotate HANDLE`.

    is_due_now = new_key.reason is Reason.SCHEDULE
    was_begun_on_schedule = new_key.cause is Cause.SCHEDULE
    keeps_same_settings = update is not None and is_no_op(update)
    if (is_due_now or was_begun_on_schedule) and keeps_same_settings:
        return Origin.CLOCK  # A routine rotation, which changes only the credential.

    # What is left needs no review because an earlier run had it approved, but did not finish.
    return Origin.EARLIER_RUN


def _marked_if_it_restores_access(new_key: NewKey, comparison: KeyComparison) -> NewKey:
    """Mark a new key if it would give back access that someone deliberately cut off.

    For example, someone disabled the previous key after a leak. The mark, `undoes_cut_off`, makes
    an apply ask for `--allow-reenable` first.
    """
    # The user asks for a new key with `--replace` (ON_DEMAND), or with new `hashData`.
    user_asked_for_new_key = new_key.reason in (Reason.ON_DEMAND, Reason.NEW_HASHES)
    cut_off = find_cut_off_needing_consent(
        comparison, user_asked_for_new_key=user_asked_for_new_key
    )
    if new_key.after.settings.is_usable(comparison.live.now):
        return replace(new_key, undoes_cut_off=cut_off)

    # The new key will not work, so it gives nothing back yet. But if it reuses a revoked
    # credential, note that in its record. Making it work later then needs `--allow-reenable`.
    reuses_revoked_hash_data = cut_off is CutOff.REVOKED
    if reuses_revoked_hash_data:
        return replace(new_key, after=new_key.after._replace(cut_off=cut_off))
    return new_key


def find_cut_off_needing_consent(
    comparison: KeyComparison, *, user_asked_for_new_key: bool
) -> CutOff | None:
    """Return how a key was stopped, such as "disabled", if replacing it needs the user's consent.

    Whoever disabled or expired the key outside keyctl meant to end its users' access, so the user
    must agree before a new key restores it. Return None if there is nothing to agree to.
    """
    if _reuses_revoked_hash_data(comparison):
        return CutOff.REVOKED

    # Asking for a new credential, as after a leak, is consent already.
    resumes_interrupted_replace = comparison.keyring.cause is Cause.SUSPECTED_LEAK
    if user_asked_for_new_key or _has_new_trigger(comparison) or resumes_interrupted_replace:
        return None

    # The state has this cause only if a run was allowed to begin replacing the stopped key.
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
