"""Finds the blocks in the manifest that declare a key which the state has under another handle."""

from reconciler.model.destination import slots_of
from reconciler.model.lifecycle import Cause
from reconciler.model.manifest import DesiredKey
from reconciler.model.record import KeyRecord
from reconciler.planning.inputs import PlanInputs
from reconciler.plans.links import Link, LinkField, LinkOrder


def find_links(inputs: PlanInputs) -> list[Link]:
    """Link each handle in the state to every other handle whose block refers to its key.

    Handles that `--target` leaves out count too, because the run must not act on half of a link.
    """
    # Nearly every block just describes its own key, and need not be compared with the others.
    blocks = [key for key in inputs.desired_keys.values() if _may_refer_to_other_key(key, inputs)]

    links = []
    for old_handle in inputs.prior.state.handles():
        if inputs.prior[old_handle].cause is Cause.SUSPECTED_LEAK:
            continue  # The key may have leaked, so its end must not wait for another handle.

        records = _keys_in_service(old_handle, inputs)
        for key in blocks:
            field = _linking_field(key, old_handle, records, inputs=inputs)
            if field:
                order = _order_of_work(key, old_handle, records, inputs=inputs)
                links.append(Link(old_handle, key.handle, field, order))
    return links


def _order_of_work(
    key: DesiredKey, old_handle: str, records: list[KeyRecord], *, inputs: PlanInputs
) -> LinkOrder:
    """Decide whether the block `key` gets its new key before or after `old_handle` loses its keys.

    `records` are the keys that `old_handle` has in service. The create comes first wherever the API
    allows that, so that a failed create leaves the users with a key that works.
    """
    if _keeps_its_keys(old_handle, inputs):
        return LinkOrder.ANY
    if any(_has_declared_credential(record, key) for record in records):
        return LinkOrder.DELETE_FIRST
    return LinkOrder.CREATE_FIRST


def _keeps_its_keys(handle: str, inputs: PlanInputs) -> bool:
    """Return whether the manifest still declares a handle, or lets its keys live on by `forget`."""
    return handle in inputs.desired_keys or handle in inputs.manifest.forget


def _may_refer_to_other_key(key: DesiredKey, inputs: PlanInputs) -> bool:
    """Return whether a block identifies a key in any way that does not fit its handle's own key."""
    current = inputs.prior[key.handle].current
    if current is None:
        return True

    handle_of_imported_key = inputs.handles_by_key_id.get(key.import_id or "", key.handle)
    if handle_of_imported_key != key.handle:
        return True
    if key.moved_from and inputs.prior[key.moved_from].key_ids:
        return True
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
    for standby_key in keyring.standby_keys:
        records.append(standby_key.create_record or standby_key.record)
    for match in inputs.prior.create_matches_for(handle):
        if match.key and match.create.may_be_in_use:
            records.append(match.create.record)
    return records


def _linking_field(
    key: DesiredKey, old_handle: str, records: list[KeyRecord], *, inputs: PlanInputs
) -> LinkField | None:
    """Return the field by which the block `key` refers to another handle's key, if there is one.

    `records` are the keys that `old_handle` has in service. A destination or a name counts only if
    those keys are to be deleted, because a key that stays can pass either on to a different key.
    """
    if key.handle == old_handle:
        return None

    if key.import_id in inputs.live.keys and key.import_id in inputs.prior[old_handle].key_ids:
        return LinkField.IMPORT_ID
    if key.moved_from == old_handle:
        return LinkField.MOVED_FROM
    if any(_has_declared_credential(record, key) for record in records):
        return LinkField.HASH_DATA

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
    """Return whether a recorded key may be the successor of the key that a new block imports.

    `importId` usually stays in a block after a rotation has deleted that key, and the state does
    not remember the ID. If the block is then renamed, its `rotation` is the sign that remains.
    """
    if key.import_id is None or key.rotation is None:
        return False
    if key.import_id in inputs.live.keys or inputs.prior[key.handle].current:
        return False
    return record.schedule == key.schedule and record.trigger == key.rotation.trigger


def _field_taken_over(
    key: DesiredKey, deleted_keys: list[KeyRecord], *, own_key: KeyRecord | None
) -> LinkField | None:
    """Return the field by which a block takes over a deleted key's destination or name, if any.

    `own_key` is the key that the block's handle has already. If there is one, a matching name only
    renames that key, and does not make it a successor of the deleted key.
    """
    declared_slots = slots_of(key.destinations)
    if any(declared_slots & slots_of(record.destinations) for record in deleted_keys):
        return LinkField.SECRET

    has_same_name = any(record.settings.name == key.name for record in deleted_keys)
    if has_same_name and own_key is None:
        return LinkField.NAME
    return None
