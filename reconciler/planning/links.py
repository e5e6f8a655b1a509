"""Finds the blocks in the manifest that declare a key which the state has under another handle.

The usual case is a handle that is renamed without `movedFrom`. Such a pair of handles is a "link".
keyctl applies or holds the changes of both together, because half of a rename could lose the key.
"""

from reconciler.model.destination import slots_of
from reconciler.model.lifecycle import Cause, Keyring
from reconciler.model.manifest import DesiredKey
from reconciler.model.record import KeyRecord
from reconciler.planning.inputs import PlanInputs
from reconciler.plans.links import Link, LinkField, LinkOrder


def find_links(inputs: PlanInputs) -> list[Link]:
    """Find the manifest entries that seem to have been renamed, and link each to its old name.

    Renaming an entry (a handle) without `movedFrom` plans a delete and a create. The `Link` keeps
    keyctl from applying only one of the two, even if `--target` names only one.
    """
    # Save time by ruling out the entries that plainly were not renamed.
    entries = [entry for entry in inputs.desired_keys.values() if _may_be_renamed(entry, inputs)]

    links = []
    for old_handle in inputs.prior.state.handles():
        if inputs.prior[old_handle].cause is Cause.SUSPECTED_LEAK:
            continue  # The key may have leaked, and a link could delay its delete.

        old_keys = _keys_in_service(old_handle, inputs)
        for entry in entries:
            # A rename shows in a field, such as `name`, that matches one of the old keys.
            field = _field_suggesting_rename(entry, old_handle, old_keys, inputs=inputs)
            if field:
                order = _order_of_create_and_delete(entry, old_handle, old_keys, inputs=inputs)
                links.append(Link(old_handle, entry.handle, field, order))
    return links


def _order_of_create_and_delete(
    entry: DesiredKey, old_handle: str, old_keys: list[KeyRecord], *, inputs: PlanInputs
) -> LinkOrder:
    """Decide which comes first: creating the key of `entry`, or deleting `old_keys`.

    The user has renamed the manifest entry `old_handle`, which looks to keyctl like one entry
    removed and another added.
    """
    if _keeps_its_keys(old_handle, inputs):
        return LinkOrder.ANY  # Nothing is deleted.

    reuses_credential = any(_has_declared_credential(key, entry) for key in old_keys)
    if reuses_credential:
        return LinkOrder.DELETE_FIRST  # The API refuses a second key with the same credential.
    # A failed create then leaves the users with a key that works. The price is that the quota must
    # have room for both keys.
    return LinkOrder.CREATE_FIRST


def _keeps_its_keys(handle: str, inputs: PlanInputs) -> bool:
    """Return whether the manifest still declares a handle, or lets its keys live on by `forget`."""
    return handle in inputs.desired_keys or handle in inputs.manifest.forget


def _may_be_renamed(entry: DesiredKey, inputs: PlanInputs) -> bool:
    """Return whether a manifest entry may describe a key that keyctl has under another entry name.

    This is a quick filter in the search for renamed entries, so only False is certain.
    """
    own_key = inputs.prior[entry.handle].current
    if own_key is None:
        return True  # The entry has no key yet, so the entry's name may be new.
    if _imports_key_of_other_entry(entry, inputs):
        return True
    if entry.moved_from and inputs.prior[entry.moved_from].key_ids:
        return True  # keyctl still has keys under the former name that `movedFrom` gives.

    # If the user deletes entry `b` and renames entry `a` to `b`, then `b` has a key already. But
    # the entry no longer describes that key.
    return not _still_describes_key(entry, own_key)


def _still_describes_key(entry: DesiredKey, key: KeyRecord) -> bool:
    """Return whether a manifest entry still seems to be about the `key` that keyctl saved for it.

    If the user supplies the credential, as hashes in the entry's `hashData`, those hashes identify
    the key. Otherwise keyctl generates the secret, and the places where it stores that secret (the
    destinations) identify the key.
    """
    user_supplies_credential = entry.hash_data is not None
    if user_supplies_credential:
        return _has_declared_credential(key, entry)
    return entry.destinations == key.destinations


def _imports_key_of_other_entry(entry: DesiredKey, inputs: PlanInputs) -> bool:
    """Return whether a manifest entry's `importId` names a key that another entry owns."""
    if not entry.import_id:
        return False
    owner = inputs.handles_by_key_id.get(entry.import_id)
    return owner is not None and owner != entry.handle


def _keys_in_service(handle: str, inputs: PlanInputs) -> list[KeyRecord]:
    """Return the keys of one manifest entry that exist and that someone may go on using.

    A key that a rotation has replaced is about to end anyway, so it is left out.
    """
    current = inputs.prior[handle].current
    records = []
    if current and current.id in inputs.live.keys:
        # Use the settings that keyctl last applied, and ignore edits made in the console.
        records.append(inputs.prior.last_applied[current.id])
    return records + _keys_handed_out_by_interrupted_runs(handle, inputs)


def _keys_handed_out_by_interrupted_runs(handle: str, inputs: PlanInputs) -> list[KeyRecord]:
    """Return a manifest entry's half-finished keys whose secrets someone may already hold."""
    return _standby_records(inputs.prior[handle]) + _unfinished_creates_in_use(handle, inputs)


def _standby_records(keyring: Keyring) -> list[KeyRecord]:
    """Return a record of each key on standby, which keeps working until a new key is delivered."""
    records = []
    for key in keyring.standby_keys:
        if key.create_record:
            records.append(key.create_record)  # This fuller record says where the secret is stored.
        else:
            records.append(key.record)
    return records


def _unfinished_creates_in_use(handle: str, inputs: PlanInputs) -> list[KeyRecord]:
    """Return the keys that interrupted requests made for a manifest entry, if someone may use them.

    Each match pairs such a request (`create`) with the live key that it made, if any.
    """
    return [
        match.create.record
        for match in inputs.prior.create_matches_for(handle)
        if match.key is not None and match.create.may_be_in_use
    ]


def _field_suggesting_rename(
    entry: DesiredKey, old_handle: str, old_keys: list[KeyRecord], *, inputs: PlanInputs
) -> LinkField | None:
    """Return the manifest field which suggests that `entry` was once named `old_handle`, or None.

    Say the entry is `etl2`, and keyctl has `old_keys` saved under the name `etl`. A field of `etl2`
    may identify one of those keys exactly, as an `importId` with the key's ID does. That always
    counts. Or a field may merely resemble them, as the same `name` does. That counts only if `etl`
    has left the manifest, so that the plan is about to delete its keys.
    """
    if entry.handle == old_handle:
        return None

    exact_field = _field_identifying_old_key(entry, old_handle, old_keys, inputs=inputs)
    if exact_field:
        return exact_field

    old_keys_will_stay = _keeps_its_keys(old_handle, inputs)
    if old_keys_will_stay:
        return None
    return _field_resembling_deleted_key(entry, keys_being_deleted=old_keys, inputs=inputs)


def _field_resembling_deleted_key(
    entry: DesiredKey, keys_being_deleted: list[KeyRecord], inputs: PlanInputs
) -> LinkField | None:
    """Return a field in which a manifest entry resembles a key that is being deleted, or None.

    The resemblance suggests that the user only renamed the entry, and meant to keep the key.
    """
    if _lost_imported_key_but_has_same_rotation(entry, keys_being_deleted, inputs):
        return LinkField.ROTATION
    if _shares_secret_location(entry, keys_being_deleted):
        return LinkField.SECRET

    # The same key name counts only for a new entry. An older entry merely reuses the name.
    is_new_entry = inputs.prior[entry.handle].current is None
    if is_new_entry and any(key.settings.name == entry.name for key in keys_being_deleted):
        return LinkField.NAME
    return None


def _field_identifying_old_key(
    entry: DesiredKey, old_handle: str, old_keys: list[KeyRecord], *, inputs: PlanInputs
) -> LinkField | None:
    """Return the field by which a manifest entry points exactly at another entry's key, or None.

    The other entry is named `old_handle`, and `old_keys` are its keys in use.
    """
    ids_of_other_entry = inputs.prior[old_handle].key_ids
    if entry.import_id in inputs.live.keys and entry.import_id in ids_of_other_entry:
        return LinkField.IMPORT_ID
    if entry.moved_from == old_handle:
        return LinkField.MOVED_FROM
    if any(_has_declared_credential(key, entry) for key in old_keys):
        return LinkField.HASH_DATA  # This field has the hashes of the key's credential.
    return None


def _has_declared_credential(record: KeyRecord, key: DesiredKey) -> bool:
    """Return whether a recorded key has the credential that a block's `hashData` declares."""
    if key.hash_data is None or record.hash_data_summary is None:
        return False
    return key.hash_data.matches(record.hash_data_summary)


def _lost_imported_key_but_has_same_rotation(
    entry: DesiredKey, keys: list[KeyRecord], inputs: PlanInputs
) -> bool:
    """Return whether a seemingly new manifest entry may be the renamed entry of one of `keys`.

    Suppose that an entry imports a key, a rotation replaces the key, and the user renames the
    entry. Its `importId` then names a key that is gone, but it still rotates like the replacement.
    """
    is_new_entry = inputs.prior[entry.handle].current is None
    imported_key_is_gone = entry.import_id is not None and entry.import_id not in inputs.live.keys
    return is_new_entry and imported_key_is_gone and any(_rotates_like(entry, key) for key in keys)


def _rotates_like(entry: DesiredKey, key: KeyRecord) -> bool:
    """Return whether a manifest entry and a key have the same rotation schedule and trigger."""
    if entry.rotation is None:
        return False  # The entry sets neither.
    return key.schedule == entry.schedule and key.trigger == entry.rotation.trigger


def _shares_secret_location(entry: DesiredKey, keys: list[KeyRecord]) -> bool:
    """Return whether a manifest entry stores its secret where one of `keys` has its secret."""
    entry_slots = slots_of(entry.destinations)  # A slot is one place for a secret, such as a file.
    return any(entry_slots & slots_of(key.destinations) for key in keys)
