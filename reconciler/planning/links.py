"""Finds the blocks in the manifest that declare a key which the state has under another handle.

The usual case is a handle that is renamed without `movedFrom`. Such a pair of handles is a "link".
keyctl applies or holds the changes of both together, because half of a rename could lose the key.
"""

from reconciler.model.destination import slots_of
from reconciler.model.lifecycle import Cause
from reconciler.model.manifest import DesiredKey
from reconciler.model.record import KeyRecord
from reconciler.planning.inputs import PlanInputs
from reconciler.plans.links import Link, LinkField, LinkOrder


def find_links(inputs: PlanInputs) -> list[Link]:
    """Find the manifest entries that seem to have been renamed, and link each to its old name.

    An entry's name is its handle. Renaming it without `movedFrom` plans a delete and a create, and
    the `Link` keeps keyctl from applying just one of them. Entries that `--target` leaves out are
    searched too, since they may be the other half.
    """
    # Save time by ruling out the entries that plainly were not renamed.
    possibly_renamed_entries = [
        entry for entry in inputs.desired_keys.values() if _may_refer_to_other_key(entry, inputs)
    ]

    links = []
    for old_handle in inputs.prior.state.handles():
        if inputs.prior[old_handle].cause is Cause.SUSPECTED_LEAK:
            continue  # The key may have leaked, and a link could delay its delete.

        keys_in_service = _keys_in_service(old_handle, inputs)
        for entry in possibly_renamed_entries:
            matching_field = _field_referring_to_keys(
                entry, old_handle, keys_in_service, inputs=inputs
            )
            if matching_field:
                create_delete_order = _order_of_work(
                    entry, old_handle, keys_in_service, inputs=inputs
                )
                links.append(Link(old_handle, entry.handle, matching_field, create_delete_order))
    return links


def _order_of_work(
    key: DesiredKey, old_handle: str, old_records: list[KeyRecord], *, inputs: PlanInputs
) -> LinkOrder:
    """Decide which half of a rename comes first: creating `key`, or deleting the old keys.

    `old_records` are the keys in use under `old_handle`. The create comes first wherever the API
    allows that, so that a failed create leaves the users with a key that works. Both keys then
    exist for a moment, so the key quota needs a free place for each renamed key.
    """
    if _keeps_its_keys(old_handle, inputs):
        return LinkOrder.ANY  # Nothing is deleted.
    if any(_has_declared_credential(record, key) for record in old_records):
        return LinkOrder.DELETE_FIRST  # The API refuses a second key with the same credential.
    return LinkOrder.CREATE_FIRST


def _keeps_its_keys(handle: str, inputs: PlanInputs) -> bool:
    """Return whether the manifest still declares a handle, or lets its keys live on by `forget`."""
    return handle in inputs.desired_keys or handle in inputs.manifest.forget


def _may_refer_to_other_key(entry: DesiredKey, inputs: PlanInputs) -> bool:
    """Return whether a manifest entry may describe a key that keyctl knows by another name.

    That happens when an entry is renamed. Its name is called its handle. This is only a quick
    filter, so True means that a closer look is needed.
    """
    own_key = inputs.prior[entry.handle].current
    if own_key is None:
        return True  # The entry has no key yet, so its name may be new.

    handle_of_imported_key = inputs.handles_by_key_id.get(entry.import_id or "", entry.handle)
    if handle_of_imported_key != entry.handle:
        return True  # `importId` names the key of another entry.
    if entry.moved_from and inputs.prior[entry.moved_from].key_ids:
        return True  # keyctl still has keys under the former name that `movedFrom` gives.

    # If the entry's credential (`hashData`) or the place where its secret is stored has changed,
    # the new value may have been taken from another entry.
    if entry.hash_data:
        return not _has_declared_credential(own_key, entry)
    return entry.destinations != own_key.destinations


def _keys_in_service(handle: str, inputs: PlanInputs) -> list[KeyRecord]:
    """Return the keys of one manifest entry that exist and that someone may go on using.

    These are the current key, and any key from an interrupted run whose secret someone may hold. A
    key that a rotation has replaced is about to end anyway, so it is left out.
    """
    saved_keys = inputs.prior[handle]
    records = []
    if saved_keys.current and saved_keys.current.id in inputs.live.keys:
        # Use the settings that keyctl last applied, and ignore edits made in the console.
        records.append(inputs.prior.last_applied[saved_keys.current.id])

    # A run stopped while storing the secret of each standby key, so someone may have read it.
    # Prefer `create_record`, which describes the key as it was created.
    for standby_key in saved_keys.standby_keys:
        records.append(standby_key.create_record or standby_key.record)

    # Add the keys that a run began to create. `match.key` is the live key, if one was made.
    for match in inputs.prior.create_matches_for(handle):
        if match.key and match.create.may_be_in_use:
            records.append(match.create.record)
    return records


def _field_referring_to_keys(
    entry: DesiredKey, old_handle: str, old_records: list[KeyRecord], *, inputs: PlanInputs
) -> LinkField | None:
    """Return the field which suggests that `entry` is the manifest entry `old_handle`, renamed.

    `old_records` are the keys in use under that old name. The surest evidence is tried first.
    Return None if there is none.
    """
    if entry.handle == old_handle:
        return None

    # `importId`, `movedFrom` and the credential in `hashData` each identify the key exactly.
    if entry.import_id in inputs.live.keys and entry.import_id in inputs.prior[old_handle].key_ids:
        return LinkField.IMPORT_ID
    if entry.moved_from == old_handle:
        return LinkField.MOVED_FROM
    if any(_has_declared_credential(record, entry) for record in old_records):
        return LinkField.HASH_DATA

    # The other fields are only hints. They matter only if the old name's keys are being deleted.
    if _keeps_its_keys(old_handle, inputs):
        return None
    if any(_may_have_replaced_imported_key(record, entry, inputs) for record in old_records):
        return LinkField.ROTATION
    return _field_taken_over(entry, old_records, own_key=inputs.prior[entry.handle].current)


def _has_declared_credential(record: KeyRecord, key: DesiredKey) -> bool:
    """Return whether a recorded key has the credential that a block's `hashData` declares."""
    if key.hash_data is None or record.hash_data_summary is None:
        return False
    return key.hash_data.matches(record.hash_data_summary)


def _may_have_replaced_imported_key(
    candidate: KeyRecord, entry: DesiredKey, inputs: PlanInputs
) -> bool:
    """Guess whether a manifest entry was renamed after its imported key had been rotated.

    The entry's `importId` then names a key that is gone, so it cannot identify the entry's present
    key. The only hint left is that `candidate`, a key saved under another name, has the entry's
    `rotation` settings.
    """
    if entry.import_id is None or entry.rotation is None:
        return False  # The entry has imported no key, or it never rotates.
    if entry.import_id in inputs.live.keys:
        return False  # The imported key still exists, so there is no need to guess.
    if inputs.prior[entry.handle].current:
        return False  # keyctl already has a key under this name, so the name is not new.
    return candidate.schedule == entry.schedule and candidate.trigger == entry.rotation.trigger


def _field_taken_over(
    entry: DesiredKey, keys_being_deleted: list[KeyRecord], *, own_key: KeyRecord | None
) -> LinkField | None:
    """Return the field, `secret` or `name`, that a manifest entry shares with a key being deleted.

    A shared field suggests that the user only renamed the entry, and did not mean to delete the
    key. Return None if there is no such sign. `own_key` is the key that `entry` already has, if
    any.
    """
    # `secret` says where the key's secret is stored. A slot is one such place, such as a file.
    declared_slots = slots_of(entry.destinations)
    if any(declared_slots & slots_of(record.destinations) for record in keys_being_deleted):
        return LinkField.SECRET

    # If the entry already has a key, it is not new, and merely reuses the deleted key's name.
    has_same_name = any(record.settings.name == entry.name for record in keys_being_deleted)
    if has_same_name and own_key is None:
        return LinkField.NAME
    return None
