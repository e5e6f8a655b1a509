"""Finds what keeps `keyctl rotate` from giving a handle a new key.

A rotation runs with no review, so it may change only the credential. If the new key would also
apply an edit, undo drift or restore access, a reviewed apply must make it. The exception is a
replacement that an earlier apply has already begun as declared, since that was reviewed.
"""

from reconciler.model.changes import Change
from reconciler.model.lifecycle import Cause
from reconciler.model.record import KeyRecord
from reconciler.planning import drift
from reconciler.planning.comparison import KeyComparison, only_manifest_fields
from reconciler.planning.new_key import find_cut_off_needing_consent


def why_new_key_needs_review(comparison: KeyComparison, update: Change | None) -> str | None:
    """Say why a person must review a new key, or return None if `keyctl rotate` may make it.

    `keyctl rotate` runs unreviewed, so it may change nothing but the credential. `update` is the
    in-place edit that would make the existing key match the manifest, or None if no key exists.
    """
    if comparison.move_or_import:  # The manifest renames the key, or adopts an existing key.
        return "its `movedFrom` or `importId` is not applied yet."

    stopped_key_message = _describe_stopped_key(comparison)
    if stopped_key_message:
        return stopped_key_message

    keyring = comparison.keyring
    if keyring.cause is Cause.SUSPECTED_LEAK and keyring.current:
        # `--replace` has revoked the recorded key, and its replacement is not made yet.
        return _describe_edit_of_leaked_key(comparison, keyring.current)
    if comparison.current is None or update is None:
        return _describe_missing_key(comparison)
    return _describe_drift_or_edit(comparison, comparison.current, update)


def _describe_stopped_key(comparison: KeyComparison) -> str | None:
    """Say why a new key needs a review if someone deliberately stopped the key that it replaces.

    For example, a key was disabled in the console, and a working new key would undo that. Return
    None if there is no such reason.
    """
    current = comparison.current  # The key as it is now.
    wanted = comparison.wanted  # The key as the manifest declares it.
    # A user who puts the hashes of another credential in the manifest is asking for a new key.
    has_new_hashes = current is not None and current.hash_data_summary != wanted.hash_data_summary
    how_stopped = find_cut_off_needing_consent(comparison, user_asked_for_new_key=has_new_hashes)
    if how_stopped and wanted.settings.is_usable(comparison.live.now):
        return f"it was {how_stopped}, and may have leaked."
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
    """Say why a key in the manifest does not exist, as the reason that creating it needs a review.

    Return None if an earlier run began to create this very key, since that was approved then.
    """
    if _earlier_run_began_this_key(comparison):
        return None

    state_records_a_key = comparison.keyring.current is not None
    if state_records_a_key:
        return "the key was deleted outside keyctl."
    return "the manifest declares this key, but no apply has created it yet."


def _describe_drift_or_edit(
    comparison: KeyComparison, live_record: KeyRecord, update: Change
) -> str | None:
    """Say why a rotation needs a review, or return None if it changes only the key's credential.

    The new key is made as the manifest declares it. So it would also undo any changes made outside
    keyctl (drift), and carry out any manifest edits that are not applied yet. `update` lists the
    fields in which the manifest differs from `live_record`, the key as it is now.
    """
    last_applied = comparison.prior.last_applied[live_record.id]
    drifted_fields = drift.drifted_fields(last_applied, live_record)

    # Finishing an interrupted rotation needs no second review, unless the key has drifted. Drift
    # that stopped the key (`cut_off`), such as disabling it, was approved along with the rotation.
    has_unapproved_drift = bool(drifted_fields) and not live_record.cut_off
    if _earlier_run_began_this_key(comparison) and not has_unapproved_drift:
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
    return _describe_matching_drift(comparison, live_record)


def _describe_matching_drift(comparison: KeyComparison, live_record: KeyRecord) -> str | None:
    """Say why a rotation needs a review if the key was edited by hand and the manifest agrees.

    For example, someone adds a role both in the console (which is "drift") and to the manifest, but
    runs no apply. The new key would get that unreviewed role. Return None if no review is needed.
    """
    if _earlier_run_began_this_key(comparison):
        return None  # An interrupted run had these settings approved already.
    if comparison.keyring.has_unfinished_revocation:
        return None  # The key may have leaked, so its replacement must not wait.

    last_applied = comparison.prior.last_applied[live_record.id]
    key_drift = drift.find_drift(last_applied, live_record, comparison.live)
    if not key_drift.fields:
        return None
    return (
        f"it {drift.describe_cause(key_drift.fields)}: {key_drift.describe()} The manifest matches "
        "that drift, but no apply has accepted it."
    )


def _earlier_run_began_this_key(comparison: KeyComparison) -> bool:
    """Return whether an interrupted run was creating exactly the key that the manifest wants."""
    keyring = comparison.keyring
    # An interrupted run's key is kept on "standby" if someone may be using it. `create_record` has
    # the settings that the run asked for.
    attempted_keys = [old.create_record for old in keyring.standby_keys if old.create_record]
    if keyring.pending_create:  # No later run has dealt with this interrupted create yet.
        attempted_keys.append(keyring.pending_create.record)
    return any(_matches_manifest(record, comparison.wanted) for record in attempted_keys)


def _matches_manifest(record: KeyRecord, wanted: KeyRecord) -> bool:
    """Return whether a record from the state agrees with the manifest in every declared field."""
    # Version 1 of the state recorded no schedule, so a missing schedule counts as the wanted one.
    schedule = record.schedule or wanted.schedule
    return only_manifest_fields(record)._replace(schedule=schedule) == wanted
