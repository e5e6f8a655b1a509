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

    restored_access_message = _describe_restored_access(comparison)
    if restored_access_message:
        return restored_access_message

    # Each of the three cases below gives None if it finds nothing to review.
    leaked_key = _key_reported_as_leaked(comparison)
    if leaked_key:
        return _describe_edit_of_leaked_key(comparison, leaked_key)
    live_key = comparison.current
    if live_key is None or update is None:
        return _describe_missing_key(comparison)
    return _describe_drift_or_edit(comparison, live_key, update)


def _key_reported_as_leaked(comparison: KeyComparison) -> KeyRecord | None:
    """Return the state's record of a key that may have leaked and is not replaced yet, if any."""
    saved_keys = comparison.keyring
    # `--replace` notes a suspected leak in the state until it has delivered a new key.
    if saved_keys.cause is Cause.SUSPECTED_LEAK:
        return saved_keys.current
    return None


def _describe_restored_access(comparison: KeyComparison) -> str | None:
    """Say why a new key needs a review if it would give back access that someone has cut off.

    For example, the old key was disabled in the console, and the result is "it was disabled, and
    may have leaked." Return None if there is no such reason.
    """
    old_key = comparison.current
    new_key = comparison.wanted
    # Users can supply their own credential, as hashes. Supplying a different credential is a
    # request for a new key, and so counts as consent to restore the access.
    user_supplied_new_credential = (
        old_key is not None and old_key.hash_data_summary != new_key.hash_data_summary
    )
    how_cut_off = find_cut_off_needing_consent(
        comparison, user_asked_for_new_key=user_supplied_new_credential
    )
    if how_cut_off and new_key.settings.is_usable(comparison.live.now):
        return f"it was {how_cut_off}, and may have leaked."
    return None


def _describe_edit_of_leaked_key(comparison: KeyComparison, leaked_key: KeyRecord) -> str | None:
    """Say why replacing a leaked key needs a review, if its manifest entry has been edited.

    The new key would carry that unapproved edit. Return None if no review is needed.
    """
    # Compare the manifest with what keyctl last applied, not with the live key. A leaked key has
    # often been disabled by hand, and that difference must not delay its replacement.
    last_applied = comparison.prior.last_applied[leaked_key.id]
    is_unedited = _matches_manifest(last_applied, comparison.wanted)
    if is_unedited or _earlier_run_began_this_key(comparison):
        return None  # There is no edit, or an interrupted run had it approved already.
    return "the manifest has an edit of this key that is not applied yet."


def _describe_missing_key(comparison: KeyComparison) -> str | None:
    """Say why a key that the manifest declares does not exist.

    A person must approve the creation of a missing key, and sees this text. Return None if no
    approval is needed.
    """
    if _earlier_run_began_this_key(comparison):
        return None  # The key was approved for that run already.

    state_records_a_key = comparison.keyring.current is not None
    if state_records_a_key:
        return "the key was deleted outside keyctl."
    return "the manifest declares this key, but no apply has created it yet."


def _describe_drift_or_edit(
    comparison: KeyComparison, live_record: KeyRecord, update: Change
) -> str | None:
    """Say why a rotation needs a review, or return None if it changes only the key's credential.

    The new key follows the manifest. So it would also undo changes made outside keyctl (drift), and
    carry out pending manifest edits. `update` has the live key's differences from the manifest.
    """
    last_applied = comparison.prior.last_applied[live_record.id]
    drifted_fields = drift.drifted_fields(last_applied, live_record)
    if _resumes_approved_rotation(comparison, live_record, has_drifted=bool(drifted_fields)):
        return None

    undone_fields = [field for field in update.fields if field in drifted_fields]
    if undone_fields:
        undone_drift = drift.find_drift_in_fields(
            undone_fields, applied=last_applied, live_record=live_record, live=comparison.live
        )
        return f"it {drift.describe_cause(undone_drift.fields)}: {undone_drift.describe()}"
    if update.fields:
        return (
            f"the manifest changes its {', '.join(update.fields)}, and that edit is not applied "
            "yet."
        )
    # The live key matches the manifest, but someone may have made the same edit in both.
    return _describe_matching_drift(comparison, live_record)


def _resumes_approved_rotation(
    comparison: KeyComparison, live_record: KeyRecord, *, has_drifted: bool
) -> bool:
    """Return whether a rotation only finishes what a person approved for an interrupted run.

    `has_drifted` is true if someone has changed the old key, `live_record`, outside keyctl.
    """
    if not _earlier_run_began_this_key(comparison):
        return False
    if live_record.cut_off:
        # Someone stopped the old key, as by disabling it. The approval was to replace that key.
        return True
    return not has_drifted  # The approval does not cover any other outside change.


def _describe_matching_drift(comparison: KeyComparison, live_record: KeyRecord) -> str | None:
    """Say why rotating a key needs a review, given that the live key matches the manifest.

    For example, someone added a role in the console ("drift") and in the manifest, but ran no
    apply. The new key would get that unreviewed role. Return None if no review is needed.
    """
    if _earlier_run_began_this_key(comparison):
        return None  # An interrupted run was creating the same new key, so it is approved already.
    if comparison.keyring.has_unfinished_revocation:
        return None  # The key may have leaked, so its replacement must not wait.

    last_applied = comparison.prior.last_applied[live_record.id]
    key_drift = drift.find_drift(last_applied, live_record, comparison.live)
    if not key_drift.fields:
        return None
    # The message follows the key's name, so "it" is the key.
    return (
        f"it {drift.describe_cause(key_drift.fields)}: {key_drift.describe()} The manifest matches "
        "that drift, but no apply has accepted it."
    )


def _earlier_run_began_this_key(comparison: KeyComparison) -> bool:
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
