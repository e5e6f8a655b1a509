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
    """Say why only `keyctl apply` may make a new key, or return None if `keyctl rotate` may too.

    Nobody reviews what `rotate` does, so it may change nothing but the credential. `update` is the
    change that the live key would need if it stayed, and is None if there is no live key.
    """
    if comparison.move_or_import:
        return "its `movedFrom` or `importId` is not applied yet."

    stopped_key_message = _describe_stopped_key(comparison)
    if stopped_key_message:
        return stopped_key_message

    keyring = comparison.keyring
    if keyring.cause is Cause.SUSPECTED_LEAK and keyring.current:
        return _describe_edit_of_leaked_key(comparison, keyring.current)
    if comparison.current is None or update is None:
        return _describe_missing_key(comparison)
    return _describe_drift_or_edit(comparison, comparison.current, update)


def _describe_stopped_key(comparison: KeyComparison) -> str | None:
    """Say why a new key needs a review, if someone deliberately stopped the current key.

    For example, a key was disabled in the console, and a working new key would undo that.
    """
    current = comparison.current
    wanted = comparison.wanted
    # By putting new `hashData` in the manifest, the user has asked for a new credential.
    has_new_hashes = current is not None and current.hash_data_summary != wanted.hash_data_summary
    how_stopped = find_cut_off_needing_consent(comparison, user_asked_for_new_key=has_new_hashes)
    if how_stopped and wanted.settings.is_usable(comparison.live.now):
        return f"it was {how_stopped}, and may have leaked."
    return None


def _describe_edit_of_leaked_key(comparison: KeyComparison, leaked_key: KeyRecord) -> str | None:
    """Return a message if finishing a `--replace` would also apply an unreviewed manifest edit.

    The manifest is compared with what was last applied, and not with the live key. A leaked key
    has often been disabled by hand, and that must not delay its replacement.
    """
    last_applied = comparison.prior.last_applied[leaked_key.id]
    is_unedited = _matches_manifest(last_applied, comparison.wanted)
    if is_unedited or _earlier_run_began_this_key(comparison):
        return None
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
    comparison: KeyComparison, current: KeyRecord, update: Change
) -> str | None:
    """Say why a rotation needs a review, if it would change more than the key's credential.

    A new key is made as the manifest declares it. It would therefore undo changes made outside
    keyctl (drift), and apply pending edits. `update` holds those differences from the live key,
    `current`. Return None if no review is needed.
    """
    last_applied = comparison.prior.last_applied[current.id]
    drifted_fields = drift.drifted_fields(last_applied, current)

    # An interrupted replacement was approved already, so only new drift needs a review. If the key
    # was cut off (as by disabling it), its drift was part of what was approved.
    has_unapproved_drift = bool(drifted_fields) and not current.cut_off
    if _earlier_run_began_this_key(comparison) and not has_unapproved_drift:
        return None

    undone_fields = [field for field in update.fields if field in drifted_fields]
    if undone_fields:
        undone_drift = drift.find_drift_in_fields(
            undone_fields, applied=last_applied, live_record=current, live=comparison.live
        )
        return f"it {drift.describe_cause(undone_drift.fields)}: {undone_drift.describe()}"
    if update.fields:
        return (
            f"the manifest changes its {', '.join(update.fields)}, and that edit is not applied "
            "yet."
        )
    return _describe_matching_drift(comparison, current)


def _describe_matching_drift(comparison: KeyComparison, current: KeyRecord) -> str | None:
    """Explain why a key needs a review if it and the manifest were both changed in the same way.

    For example, someone adds a role in the console and to the manifest, but runs no apply. A
    rotation would copy that unreviewed role to the new key. Return None if no review is needed.
    """
    if _earlier_run_began_this_key(comparison):
        return None  # The run that began the new key had these settings approved.
    if comparison.keyring.has_unfinished_revocation:
        return None  # The key may have leaked, so its replacement must not wait.

    last_applied = comparison.prior.last_applied[current.id]
    key_drift = drift.find_drift(last_applied, current, comparison.live)
    if not key_drift.fields:
        return None
    return (
        f"it {drift.describe_cause(key_drift.fields)}: {key_drift.describe()} The manifest matches "
        "that drift, but no apply has accepted it."
    )


def _earlier_run_began_this_key(comparison: KeyComparison) -> bool:
    """Return whether an earlier run began to make exactly the key that the manifest declares now.

    An interrupted create is either still pending, or its key was set aside as a standby key
    because someone may be using it. Both keep the record of what the create was making.
    """
    keyring = comparison.keyring
    begun_records = [old.create_record for old in keyring.standby_keys if old.create_record]
    if keyring.pending_create:
        begun_records.append(keyring.pending_create.record)
    return any(_matches_manifest(record, comparison.wanted) for record in begun_records)


def _matches_manifest(record: KeyRecord, wanted: KeyRecord) -> bool:
    """Return whether a record from the state agrees with the manifest in every declared field."""
    # Version 1 of the state recorded no schedule, so a missing schedule counts as the wanted one.
    schedule = record.schedule or wanted.schedule
    return only_manifest_fields(record)._replace(schedule=schedule) == wanted
