"""Finds what keeps `keyctl rotate` from giving a handle a new key.

A rotation runs with no review, so it may change only the credential. If the new key would also
apply an edit, undo drift or restore access, a reviewed apply must make it. The exception is a
replacement that an earlier apply has already begun as declared, since that was reviewed.
"""

from reconciler.model.changes import Change
from reconciler.model.lifecycle import Cause, Keyring
from reconciler.model.record import KeyRecord
from reconciler.planning import drift
from reconciler.planning.comparison import KeyComparison, only_manifest_fields
from reconciler.planning.new_key import find_cut_off_needing_consent


def why_new_key_needs_review(comparison: KeyComparison, update: Change | None) -> str | None:
    """Say why a person must review a new key, or return None if `keyctl rotate` may make it.

    `keyctl rotate` runs unreviewed, so it may change nothing but the credential. `update` has the
    differences between the live key and the manifest, and is None if no key exists.
    """
    if comparison.move_or_import:  # The manifest renames the key, or adopts an existing key.
        return "its `movedFrom` or `importId` is not applied yet."

    reason = _why_review_stopped_key(comparison)
    if reason:
        return reason

    leaked_key = _key_reported_as_leaked(comparison)
    if leaked_key:
        return _why_review_leaked_key(comparison, leaked_key)
    if update is None:
        return _why_review_missing_key(comparison)
    assert comparison.current is not None
    return _why_review_existing_key(comparison, comparison.current, update)


def _key_reported_as_leaked(comparison: KeyComparison) -> KeyRecord | None:
    """Return the state's record of a key that may have leaked and is not replaced yet, if any."""
    saved_keys = comparison.keyring
    # `--replace` notes a suspected leak in the state until it has delivered a new key.
    if saved_keys.cause is Cause.SUSPECTED_LEAK:
        return saved_keys.current
    return None


def _why_review_stopped_key(comparison: KeyComparison) -> str | None:
    """Say why a person must review the replacement of a key that someone has stopped, or else None.

    Say a key leaks, and an administrator disables it in the web console. A new key would go to the
    same users, and so might let the thief back in.
    """
    # A key's credential cannot be edited, so supplying another one asks for a new key.
    asked_for_new_key = _user_changed_supplied_credential(comparison)
    how_stopped = find_cut_off_needing_consent(comparison, user_asked_for_new_key=asked_for_new_key)
    if how_stopped is None:
        return None  # Nobody stopped the key, or the user has already agreed to replace it.
    if not comparison.wanted.settings.is_usable(comparison.live.now):
        return None  # The manifest makes the new key disabled or expired, so nobody regains access.
    return f"it was {how_stopped}, and may have leaked."


def _user_changed_supplied_credential(comparison: KeyComparison) -> bool:
    """Return whether the user has edited `hashData`, the field that supplies a key's credential."""
    existing_key = comparison.current
    if existing_key is None:
        return False
    return existing_key.hash_data_summary != comparison.wanted.hash_data_summary


def _why_review_leaked_key(comparison: KeyComparison, leaked_key: KeyRecord) -> str | None:
    """Say why a person must review a leaked key's replacement, or return None if nobody need do so.

    Say someone has added a role to the key's manifest entry since the last apply. The replacement
    would get that role, so a person must approve it, unless they already did for an interrupted
    run.
    """
    # Ignore the live key's settings, so that disabling it by hand does not delay its replacement.
    last_applied = comparison.prior.last_applied[leaked_key.id]
    is_unedited = _matches_manifest(last_applied, comparison.wanted)
    if is_unedited or _interrupted_run_began_same_key(comparison):
        return None
    return "the manifest has an edit of this key that is not applied yet."


def _why_review_missing_key(comparison: KeyComparison) -> str | None:
    """Say why a key that the manifest declares does not exist.

    A person must approve the creation of a missing key, and sees this text. Return None if no
    approval is needed.
    """
    if _interrupted_run_began_same_key(comparison):
        return None  # The key was approved for that run already.

    state_records_a_key = comparison.keyring.current is not None
    if state_records_a_key:
        return "the key was deleted outside keyctl."
    return "the manifest declares this key, but no apply has created it yet."


def _why_review_existing_key(
    comparison: KeyComparison, old_key: KeyRecord, update_to_match_manifest: Change
) -> str | None:
    """Say why a person must review a key's rotation, or return None if it can run unattended.

    An unattended rotation may change only the credential. But the new key is built from the
    manifest, so it could also undo an edit made by hand, or apply an edit of the manifest.
    """
    last_applied = comparison.prior.last_applied[old_key.id]
    changed_by_hand = drift.drifted_fields(last_applied, old_key)
    if _earlier_approval_still_holds(
        comparison, old_key, was_changed_by_hand=bool(changed_by_hand)
    ):
        return None

    differing_fields = update_to_match_manifest.fields
    undone_fields = [field for field in differing_fields if field in changed_by_hand]
    if undone_fields:
        return _describe_outside_changes(comparison, old_key, undone_fields)
    if differing_fields:
        return (
            f"the manifest changes its {', '.join(differing_fields)}, and that edit is not "
            "applied yet."
        )
    # The old key matches the manifest, but someone may have made the same edit in both.
    return _why_review_kept_console_edit(comparison, old_key)


def _describe_outside_changes(
    comparison: KeyComparison, live_key: KeyRecord, field_names: list[str]
) -> str:
    """Tell the user how these fields of a key were changed outside keyctl (its "drift").

    The message follows the key's name, as in "it was changed outside keyctl: ...".
    """
    last_applied = comparison.prior.last_applied[live_key.id]
    key_drift = drift.find_drift_in_fields(
        field_names, applied=last_applied, live_record=live_key, live=comparison.live
    )
    return f"it {drift.describe_cause(key_drift.fields)}: {key_drift.describe()}"


def _earlier_approval_still_holds(
    comparison: KeyComparison, old_key: KeyRecord, *, was_changed_by_hand: bool
) -> bool:
    """Return whether a person's approval of an interrupted rotation lets this run finish it.

    Say a person approved replacing key A with key B, and that run crashed. If A is untouched since,
    the approval holds. It also holds if someone has stopped A, say by disabling it, because the
    rotation was going to end A anyway. But if someone has edited A by hand and A still works, B
    could undo an edit that the approver never saw.
    """
    if not _interrupted_run_began_same_key(comparison):
        return False  # There is no earlier approval.
    old_key_was_stopped = old_key.cut_off is not None  # A person stopped it, without an apply.
    if old_key_was_stopped:
        return True
    return not was_changed_by_hand


def _why_review_kept_console_edit(comparison: KeyComparison, old_key: KeyRecord) -> str | None:
    """Say why a person must review a new key that keeps an edit made by hand, or else return None.

    Say someone added a role to `old_key` in the web console, and then copied the role into the
    manifest. No apply has approved the role, yet the new key would get it.
    """
    if _interrupted_run_began_same_key(comparison):
        return None  # A person approved this very key before that run began.
    if comparison.keyring.has_unfinished_revocation:
        return None  # The old key may have leaked, so its replacement must not wait.

    last_applied = comparison.prior.last_applied[old_key.id]
    # "Drift" is how the key now differs from the settings that keyctl last gave it.
    key_drift = drift.find_drift(last_applied, old_key, comparison.live)
    if not key_drift.fields:
        return None
    return (
        f"it {drift.describe_cause(key_drift.fields)}: {key_drift.describe()} The manifest matches "
        "that drift, but no apply has accepted it."
    )


def _interrupted_run_began_same_key(comparison: KeyComparison) -> bool:
    """Return whether an interrupted run was creating exactly the key that the manifest wants."""
    requested_keys = _keys_requested_by_interrupted_runs(comparison.keyring)
    return any(_matches_manifest(requested, comparison.wanted) for requested in requested_keys)


def _keys_requested_by_interrupted_runs(keyring: Keyring) -> list[KeyRecord]:
    """List the new keys that interrupted runs asked the API for, with the requested settings."""
    requested_keys = []
    # A later run may have put such a key "on standby": kept it in case someone is using it.
    for standby_key in keyring.standby_keys:
        original_request = standby_key.create_record
        if original_request:
            requested_keys.append(original_request)

    if keyring.pending_create:  # No later run has dealt with this request yet.
        requested_keys.append(keyring.pending_create.record)
    return requested_keys


def _matches_manifest(record: KeyRecord, wanted: KeyRecord) -> bool:
    """Return whether a record from the state agrees with the manifest in every declared field."""
    # Version 1 of the state recorded no schedule, so a missing schedule counts as the wanted one.
    schedule = record.schedule or wanted.schedule
    return only_manifest_fields(record)._replace(schedule=schedule) == wanted
