"""Finds what keeps `keyctl rotate` from giving a handle a new key.

A rotation runs with no review, so it may change only the credential. If the new key would also
apply an edit, undo drift or restore access, a reviewed apply must make it. The exception is a
replacement that an earlier apply has already begun as declared, since that was reviewed.
"""

from reconciler.model.changes import Change
from reconciler.model.lifecycle import Cause
from reconciler.model.record import KeyRecord
from reconciler.planning.comparison import KeyComparison, declared_part
from reconciler.planning.new_key import cut_off_undone_by_new_key


def find_rotation_obstacle(comparison: KeyComparison, update: Change | None) -> str | None:
    """Say why a new key for this handle needs a reviewed apply, or return None if it does not.

    `update` is what the current key would need if it stayed.
    """
    if comparison.adoption_change:
        return "its move or import is not applied."

    cut_off_obstacle = _cut_off_obstacle(comparison)
    if cut_off_obstacle:
        return cut_off_obstacle

    keyring = comparison.keyring
    if keyring.cause is Cause.SUSPECTED_LEAK and keyring.current:
        return _unfinished_replace_obstacle(comparison, keyring.current)
    if comparison.current is None or update is None:
        return _missing_key_obstacle(comparison)
    return _edit_or_drift_obstacle(comparison, comparison.current, update)


def _cut_off_obstacle(comparison: KeyComparison) -> str | None:
    """Object to a new key that would restore access which someone has cut off."""
    current = comparison.current
    wanted = comparison.wanted
    has_new_hashes = current is not None and current.hash_data_summary != wanted.hash_data_summary
    cut_off = cut_off_undone_by_new_key(comparison, is_requested=has_new_hashes)
    if cut_off and wanted.settings.is_usable(comparison.live.now):
        return f"it was {cut_off} outside keyctl, and may have leaked."
    return None


def _unfinished_replace_obstacle(comparison: KeyComparison, revoked_key: KeyRecord) -> str | None:
    """Object to finishing a `--replace` only if the manifest was edited. Drift does not matter."""
    last_applied = comparison.prior.last_applied[revoked_key.id]
    if _was_begun_as_declared(comparison) or _matches_declaration(last_applied, comparison.wanted):
        return None
    return "the manifest's edit of it is not applied."


def _missing_key_obstacle(comparison: KeyComparison) -> str | None:
    """Object to creating a key for a handle that has none, unless an apply has begun to."""
    if _was_begun_as_declared(comparison):
        return None
    if comparison.keyring.current:
        return "it was deleted outside keyctl."
    return "its create is not applied."


def _edit_or_drift_obstacle(
    comparison: KeyComparison, current: KeyRecord, update: Change
) -> str | None:
    """Object to a new key that would undo drift, or apply an edit, and name those fields."""
    last_applied = comparison.prior.last_applied[current.id]
    drifted_fields = last_applied.settings.differing_fields(current.settings)
    if last_applied.bindings != current.bindings:
        drifted_fields.append("queryEndpoints")

    # An apply that began this replacement has approved its edits, but not any later drift. A key
    # that was cut off has drifted by definition, and replacing it was approved too.
    if _was_begun_as_declared(comparison) and (current.cut_off or not drifted_fields):
        return None

    undone_fields = [field for field in update.fields if field in drifted_fields]
    if undone_fields:
        return f"its {', '.join(undone_fields)} changed outside keyctl."
    if update.fields:
        return f"the manifest's edit of its {', '.join(update.fields)} is not applied."
    return None


def _was_begun_as_declared(comparison: KeyComparison) -> bool:
    """Return whether an earlier run began to make exactly the key that is declared now."""
    keyring = comparison.keyring
    begun_records = [old.create_record for old in keyring.standby_keys if old.create_record]
    if keyring.pending_create:
        begun_records.append(keyring.pending_create.record)
    return any(_matches_declaration(record, comparison.wanted) for record in begun_records)


def _matches_declaration(record: KeyRecord, wanted: KeyRecord) -> bool:
    # Version 1 of the state recorded no schedule, so a missing schedule counts as the wanted one.
    schedule = record.schedule or wanted.schedule
    return declared_part(record)._replace(schedule=schedule) == wanted
