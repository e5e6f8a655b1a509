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
    """Find the pairs of handles where a key seems to be moving from one handle to the other.

    For example, renaming a handle without `movedFrom` plans a delete and a create. A `Link` ties
    the two together, so that keyctl does not apply just one. For that reason, handles outside
    `--target` are searched too.
    """
    # Nearly every manifest entry describes its own key, and need not be compared with the others.
    candidates = [
        key for key in inputs.desired_keys.values() if _may_refer_to_other_key(key, inputs)
    ]

    links = []
    for old_handle in inputs.prior.state.handles():
        if inputs.prior[old_handle].cause is Cause.SUSPECTED_LEAK:
            continue  # The key may have leaked, and a link could delay its delete.

        keys_in_service = _keys_in_service(old_handle, inputs)
        for key in candidates:
            field = _field_referring_to_keys(key, old_handle, keys_in_service, inputs=inputs)
            if field:
                order = _order_of_work(key, old_handle, keys_in_service, inputs=inputs)
                links.append(Link(old_handle, key.handle, field, order))
    return links


def _order_of_work(
    key: DesiredKey, old_handle: str, old_records: list[KeyRecord], *, inputs: PlanInputs
) -> LinkOrder:
    """Decide which half of a rename comes first: creating `key`, or deleting the old keys.

    `old_records` are the keys in use under `old_handle`. The create comes first wherever the API
    allows that, so that a failed create leaves the users with a key that works.
    """
    if _keeps_its_keys(old_handle, inputs):
        return LinkOrder.ANY  # Nothing is deleted.
    if any(_has_declared_credential(record, key) for record in old_records):
        return LinkOrder.DELETE_FIRST  # The API refuses a second key with the same credential.
    return LinkOrder.CREATE_FIRST


def _keeps_its_keys(handle: str, inputs: PlanInputs) -> bool:
    """Return whether the manifest still declares a handle, or lets its keys live on by `forget`."""
    return handle in inputs.desired_keys or handle in inputs.manifest.forget


def _may_refer_to_other_key(key: DesiredKey, inputs: PlanInputs) -> bool:
    """Return whether a manifest block may describe a key that the state has under another handle.

    This is a quick filter. It rules out each block that plainly describes its own handle's key.
    """
    current = inputs.prior[key.handle].current
    if current is None:
        return True  # The handle has no key yet, so it may be the new name of another handle.

    handle_of_imported_key = inputs.handles_by_key_id.get(key.import_id or "", key.handle)
    if handle_of_imported_key != key.handle:
        return True  # `importId` names a key that another handle manages.
    if key.moved_from and inputs.prior[key.moved_from].key_ids:
        return True  # `movedFrom` names a handle whose keys have not been moved.

    # A credential or a destination that is new to this handle may come from another handle.
    if key.hash_data:
        return not _has_declared_credential(current, key)
    return key.destinations != current.destinations


def _keys_in_service(handle: str, inputs: PlanInputs) -> list[KeyRecord]:
    """Return the records of a handle's live keys that its users may rely on from now on.

    Besides the current key, those are the keys of interrupted creates whose secret someone may
    hold. A key that a rotation has replaced is about to end anyway, so it is left out.
    """
    keyring = inputs.prior[handle]
    records = []
    if keyring.current and keyring.current.id in inputs.live.keys:
        records.append(inputs.prior.last_applied[keyring.current.id])

    # A standby key is left from an interrupted delivery, and a destination may hold its secret.
    for standby_key in keyring.standby_keys:
        records.append(standby_key.create_record or standby_key.record)

    # Each match pairs an interrupted create with the live key that it made, if it made one.
    for match in inputs.prior.create_matches_for(handle):
        if match.key and match.create.may_be_in_use:
            records.append(match.create.record)
    return records


def _field_referring_to_keys(
    key: DesiredKey, old_handle: str, records: list[KeyRecord], *, inputs: PlanInputs
) -> LinkField | None:
    """Return the field of a manifest entry which shows that it takes over `old_handle`'s key.

    `key` is the entry, and `records` are the keys in use under `old_handle`. The surest evidence is
    tried first. Return None if no field links the two handles.
    """
    if key.handle == old_handle:
        return None

    # These three fields name one key or handle exactly.
    if key.import_id in inputs.live.keys and key.import_id in inputs.prior[old_handle].key_ids:
        return LinkField.IMPORT_ID
    if key.moved_from == old_handle:
        return LinkField.MOVED_FROM
    if any(_has_declared_credential(record, key) for record in records):
        return LinkField.HASH_DATA

    # The remaining fields only hint at a rename. A rename would delete the old handle's keys, so
    # ignore those hints if the keys stay.
    if _keeps_its_keys(old_handle, inputs):
        return None
    if any(_may_have_replaced_imported_key(record, key, inputs) for record in records):
        return LinkField.ROTATION
    return _field_taken_over(key, records, own_key=inputs.prior[key.handle].current)


def _has_declared_credential(record: KeyRecord, key: DesiredKey) -> bool:
    """Return whether a recorded key has the credential that a block's `hashData` declares."""
    if key.hash_data is None or record.hash_data_summary is None:
        return False
    return key.hash_data.matches(record.hash_data_summary)


def _may_have_replaced_imported_key(record: KeyRecord, key: DesiredKey, inputs: PlanInputs) -> bool:
    """Guess whether the manifest entry `key` is a new name for the handle that has `record`.

    This covers one case: a key was imported, then rotated, and then its handle was renamed. The
    entry's `importId` names the original key, which is gone. So the only hint left is that the
    entry and `record` have the same `rotation` settings.
    """
    if key.import_id is None or key.rotation is None:
        return False  # The entry has imported no key, or it never rotates.
    if key.import_id in inputs.live.keys:
        return False  # The imported key still exists, so its ID tells whose key it is.
    if inputs.prior[key.handle].current:
        return False  # A handle that has a key already is not a new name.
    return record.schedule == key.schedule and record.trigger == key.rotation.trigger


def _field_taken_over(
    key: DesiredKey, deleted_keys: list[KeyRecord], *, own_key: KeyRecord | None
) -> LinkField | None:
    """Return which field, `secret` or `name`, a manifest entry shares with a key being deleted.

    A shared field suggests that the entry, `key`, is the deleted key under a new handle. Return
    None if no field is shared. `own_key` is the entry's own current key, if it has one.
    """
    # A slot is the place of one value in a destination, such as one field of a Vault secret.
    declared_slots = slots_of(key.destinations)
    if any(declared_slots & slots_of(record.destinations) for record in deleted_keys):
        return LinkField.SECRET

    # An entry that has its own key is not a new handle. It merely reuses the deleted key's name.
    has_same_name = any(record.settings.name == key.name for record in deleted_keys)
    if has_same_name and own_key is None:
        return LinkField.NAME
    return None
