"""Plans how an existing key comes under a handle, with `movedFrom` or with `importId`."""

from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple

from reconciler.core.errors import Diagnostic, warning
from reconciler.core.text import did_you_mean, sanitize
from reconciler.model.changes import Import, Move
from reconciler.model.credential import Receipt
from reconciler.model.destination import Destination, in_delivery_order, slots_of
from reconciler.model.keys import LiveKey, LiveOrganization
from reconciler.model.local_file import destination_after_move
from reconciler.model.manifest import DesiredKey
from reconciler.model.record import KeyRecord
from reconciler.model.state import State
from reconciler.planning import cut_offs
from reconciler.remedies.actions import ReplaceKey
from reconciler.remedies.advisor import Advisor


class PendingMoves(NamedTuple):
    old_handles: dict[str, str]  # The old handle of each key that has yet to move, by new handle.
    diagnostics: list[Diagnostic]


class PlannedImport(NamedTuple):
    change: Import | None  # None if there is nothing to import, or the import is refused.
    diagnostics: list[Diagnostic]


def find_moves(desired: Mapping[str, DesiredKey], state: State) -> PendingMoves:
    """Find the keys to rename in this run, and report the renames that cannot be made.

    To rename a key, the user writes its old name (its handle) in `movedFrom`. If only the new
    handle has a key, an earlier run has made the rename.
    """
    old_handles = {}
    diagnostics = []
    for new_handle, key in desired.items():
        old_handle = key.moved_from
        if old_handle is None:
            continue

        has_key_to_move = state[old_handle].current is not None
        new_handle_is_taken = bool(state[new_handle].current or state[new_handle].pending_create)
        if has_key_to_move and not new_handle_is_taken:
            old_handles[new_handle] = old_handle
        elif has_key_to_move:
            diagnostics.append(_refuse_move_to_taken_handle(key, old_handle))
        elif _has_other_keys_in_use(state, old_handle):
            # Without a rename, those keys would be deleted while someone may rely on them.
            diagnostics.append(_refuse_move_without_current_key(key, old_handle))
        elif not new_handle_is_taken:
            diagnostics.append(
                _warn_of_unknown_old_handle(new_handle, old_handle, desired=desired, state=state)
            )
    return PendingMoves(old_handles, diagnostics)


def _warn_of_unknown_old_handle(
    new_handle: str, old_handle: str, *, desired: Mapping[str, DesiredKey], state: State
) -> Diagnostic:
    """Warn that `movedFrom` names a key which the state lacks, perhaps because of a misspelling."""
    key = desired[new_handle]
    hint = did_you_mean(old_handle, state.current_keys().keys() - desired.keys())
    message = (
        f"{new_handle}: `movedFrom` names {old_handle}, but the state has no key with "
        f"that handle, so nothing is moved.{hint}"
    )
    return warning(message, key.location_of("movedFrom"))


def _has_other_keys_in_use(state: State, handle: str) -> bool:
    """Return whether a manifest entry has keys besides its current key that may be in use.

    `handle` is the entry's name.
    """
    keyring = state[handle]
    if keyring.old_keys:
        return True  # The users of a replaced key may not have switched yet.
    # A run that was interrupted while creating a key may have handed out the secret already.
    interrupted_create = keyring.pending_create
    return interrupted_create is not None and interrupted_create.may_be_in_use


def _refuse_move_to_taken_handle(key: DesiredKey, old_handle: str) -> Diagnostic:
    message = (
        f"{key.handle}: cannot move from {old_handle}, because the state already has a key under "
        f"each of the two handles. To delete the key of {old_handle}, remove `movedFrom`. To keep "
        "that key, move it to a handle that is not in use."
    )
    return Diagnostic(message, key.location_of("movedFrom")).for_handles(key.handle, old_handle)


def _refuse_move_without_current_key(key: DesiredKey, old_handle: str) -> Diagnostic:
    message = (
        f"{key.handle}: {old_handle} has an interrupted create, whose key may be in use. First "
        f"apply the manifest with the block named {old_handle}. Then rename the block, and add "
        "`movedFrom` again."
    )
    return Diagnostic(message, key.location_of("movedFrom")).for_handles(key.handle, old_handle)


def plan_move(key: DesiredKey, record: KeyRecord, old_handle: str) -> Move:
    """Plan to rename a managed key's handle, which is its name in the manifest and the state."""
    # A destination is where the key's secret is stored, and may be named after the handle.
    new_destination_by_old = _destinations_after_move(key, record, old_handle)

    # The receipt names the destinations that have received the secret, so update those names.
    receipt = record.receipt
    if receipt:
        for old_destination, new_destination in new_destination_by_old.items():
            receipt = receipt.with_new_label(old_destination.label, new_destination.label)

    destinations = in_delivery_order(new_destination_by_old.values())
    after = record._replace(destinations=destinations, receipt=receipt)
    return Move(key.handle, record, after, old_handle=old_handle)


def _destinations_after_move(
    key: DesiredKey, record: KeyRecord, old_handle: str
) -> dict[Destination, Destination]:
    """Map each destination of a key's secret to the destination that it has after a rename.

    For example, renaming the key `etl` also renames its file `secrets/etl.json.age`, provided that
    the manifest's entry (`key`) asks for the new path.
    """
    declared_slots = slots_of(key.destinations)  # The files and fields that the entry writes to.
    return {
        destination: destination_after_move(
            destination, old_handle=old_handle, new_handle=key.handle, declared_slots=declared_slots
        )
        for destination in record.destinations
    }


def with_literal_placeholders(key: DesiredKey, record: KeyRecord | None) -> DesiredKey:
    """Return the manifest entry `key`, adjusted to keep the paths that keyctl version 1 saved.

    For a key named `etl`, the destination `keys/{handle}` means `keys/etl` today. Version 1 used
    the path literally, and saved `keys/{handle}` in the key's `record`. Keep the saved path,
    because a changed destination would make keyctl replace the key.
    """
    if record is None or record.destinations == key.destinations:
        return key

    try:
        expanded = tuple(destination.with_handle(key.handle) for destination in record.destinations)
    except ValueError:
        return key  # With the handle filled in, a recorded destination is not valid.

    if expanded == key.destinations:
        return key._replace(destinations=record.destinations)
    return key


def plan_import(
    *,
    key: DesiredKey,
    declared_record: KeyRecord,
    current: KeyRecord | None,
    handles_by_key_id: Mapping[str, str],
    live: LiveOrganization,
    state_is_outdated: bool,
    advisor: Advisor,
) -> PlannedImport:
    """Plan to start managing the existing key that a manifest entry (`key`) names in `importId`.

    `current` is the key that the entry has so far, if any. `state_is_outdated` means that `current`
    has been replaced by a rotation which keyctl's state does not show.
    """
    if key.import_id is None:
        return PlannedImport(None, [])

    managing_handle = handles_by_key_id.get(key.import_id)
    if managing_handle:  # Some entry has this key already.
        return PlannedImport(None, _report_key_already_managed(key, current, managing_handle))
    if current and key.import_id not in live.keys:
        return PlannedImport(None, [])  # An old `importId` may stay after its key was deleted.
    if current and current.id in live.keys and not state_is_outdated:
        # An import must not displace a key that still exists and is up to date.
        problem = f"is not imported, since this handle already has key {current.id}."
        return PlannedImport(None, [_import_warning(key, problem)])

    return _plan_import_of_unmanaged_key(
        key, declared_record, predecessor=current, live=live, advisor=advisor
    )


def _plan_import_of_unmanaged_key(
    key: DesiredKey,
    declared_record: KeyRecord,
    *,
    predecessor: KeyRecord | None,
    live: LiveOrganization,
    advisor: Advisor,
) -> PlannedImport:
    """Plan to import the key in a manifest entry's `importId`, or refuse a missing or wrong key.

    `key` is the entry, and `declared_record` is the entry in the form that keyctl saves.
    `predecessor` is the key that the entry had before, if any.
    """
    assert key.import_id is not None
    if live.is_offline:
        # An offline plan does not call the API, so nothing is known of the live key.
        record = declared_record._replace(id=key.import_id)
        return PlannedImport(Import(key.handle, before=None, after=record), [])

    live_key = live.keys.get(key.import_id)
    if live_key is None:
        return PlannedImport(None, [_refuse_import_of_missing_key(key)])
    if _contradicts_hash_data(live_key, declared_record):
        return PlannedImport(None, [_refuse_import_of_other_credential(key)])

    change = _build_import(
        handle=key.handle,
        live_key=live_key,
        declared_record=declared_record,
        predecessor=predecessor,
        now=live.now,
    )
    warnings = _warn_if_deleted_key_stays_delivered(key, predecessor, live=live, advisor=advisor)
    return PlannedImport(change, warnings)


def _report_key_already_managed(
    key: DesiredKey, current: KeyRecord | None, managing_handle: str
) -> list[Diagnostic]:
    """Return any error or warning for an `importId` that names a key which keyctl manages already.

    Say the manifest entry `key` asks to import a key that belongs to the entry `managing_handle`.
    keyctl refuses. That is an error only if the asking entry has no key of its own (`current`).
    """
    if current is None:
        return [_refuse_import_of_managed_key(key, managing_handle)]
    if managing_handle == key.handle:
        return []  # This entry imported the key earlier, and `importId` may stay in the manifest.

    problem = (
        "is not imported, because keyctl already manages it under the handle "
        f"{managing_handle}. This block still applies to key {current.id}."
    )
    return [_import_warning(key, problem)]


def _refuse_import_of_managed_key(key: DesiredKey, managing_handle: str) -> Diagnostic:
    """Build the error for an `importId` whose key belongs to another manifest entry."""
    problem = (
        f"is already managed, as {managing_handle}. To rename that handle, use `movedFrom: "
        f"{managing_handle}` in place of `importId`."
    )
    return _import_error(key, problem)


def _refuse_import_of_missing_key(key: DesiredKey) -> Diagnostic:
    """Build the error for an `importId` that names no existing key."""
    problem = (
        "does not exist in this organization. `keyctl import` prints the keys that you can "
        "import, with their IDs. To make a new key, remove `importId`."
    )
    return _import_error(key, problem)


def _refuse_import_of_other_credential(key: DesiredKey) -> Diagnostic:
    """Build the error for a key to import whose credential is not the one in the manifest.

    The manifest describes a credential by its hashes, in the field `hashData`.
    """
    problem = (
        "does not match `hashData`, because its Key ID does not end in "
        "`hashData.keyIdSuffix`. Correct `importId` or `hashData`."
    )
    return _import_error(key, problem)


def _contradicts_hash_data(live_key: LiveKey, declared_record: KeyRecord) -> bool:
    """Return whether a live key's Key ID has a different ending than the manifest declares.

    With `hashData`, the user supplies the credential and declares the end of its Key ID. A
    different ending shows that the live key has some other credential.
    """
    hash_data = declared_record.hash_data_summary
    if not hash_data or live_key.suffix is None:
        return False
    return live_key.suffix != hash_data.suffix


def _build_import(
    *,
    handle: str,
    live_key: LiveKey,
    declared_record: KeyRecord,
    predecessor: KeyRecord | None,
    now: datetime,
) -> Import:
    """Build the change by which keyctl starts to manage an existing key under the name `handle`.

    `declared_record` is what the manifest asks for. `predecessor` is the key that had this name
    before, if any.
    """
    before = _record_before_import(live_key, declared_record, now)
    after = _record_after_import(before, declared_record, predecessor=predecessor)
    return Import(handle, before, after)


def _record_before_import(
    live_key: LiveKey, declared_record: KeyRecord, now: datetime
) -> KeyRecord:
    """Describe an existing key as it is before its import, for the "before" side of a plan.

    The plan shows each difference between this record and the manifest's (`declared_record`).
    keyctl has never stored this key's secret, so the record starts with no destinations (places to
    store it). If the manifest names none either, it gets a default one. The record then gets that
    default too, or the plan would show a new destination that the user never wrote.
    """
    # Note what stops the key from working, such as being disabled. Undoing that needs consent.
    why_unusable = cut_offs.why_imported_key_is_unusable(live_key.settings, now)
    record = KeyRecord(live_key.id, live_key.settings, live_key.created_at, cut_off=why_unusable)

    destinations = declared_record.destinations
    if all(destination.is_default for destination in destinations):
        return record._replace(destinations=destinations)
    return record


def _record_after_import(
    live_record: KeyRecord, declared_record: KeyRecord, *, predecessor: KeyRecord | None
) -> KeyRecord:
    """Build the record that the state keeps for an existing key which keyctl starts to manage.

    The key's ID and settings come from `live_record`. The options that only keyctl knows, such as
    the rotation schedule, come from the manifest's entry (`declared_record`). `predecessor` is the
    key that this entry had before the import, if any.
    """
    # A receipt says which secret keyctl has written to the places that store it, such as Vault.
    receipt = Receipt()
    if predecessor and predecessor.receipt:
        # An import writes no secret, so those places still hold the predecessor's secret.
        receipt = predecessor.receipt

    return live_record._replace(
        prevent_destroy=declared_record.prevent_destroy,
        trigger=declared_record.trigger,
        destinations=declared_record.destinations,
        receipt=receipt._replace(imported=True),
        hash_data_summary=declared_record.hash_data_summary,
        schedule=declared_record.schedule,
        max_overlap=declared_record.max_overlap,
    )


def _warn_if_deleted_key_stays_delivered(
    key: DesiredKey, predecessor: KeyRecord | None, *, live: LiveOrganization, advisor: Advisor
) -> list[Diagnostic]:
    """Warn if an imported key takes the place of a deleted key whose secret is still stored.

    An import delivers no secret, so applications would go on reading the dead secret of the
    `predecessor`, which is the key that this manifest entry had before.
    """
    if predecessor is None or predecessor.id in live.keys:
        return []  # There was no earlier key, or it still exists.
    if not predecessor.destinations or predecessor.awaits_first_delivery:
        return []  # The deleted key's credential was never delivered.

    labels = " and ".join(destination.label for destination in predecessor.destinations)
    problem = (
        f"takes the place of the deleted key {predecessor.id}, whose credential no longer works "
        f"but is still in {sanitize(labels)}. To deliver a working credential, "
        f"{advisor.how_to(ReplaceKey(key.handle))}."
    )
    return [_import_warning(key, problem)]


def _import_error(key: DesiredKey, problem: str) -> Diagnostic:
    """Build an error about the key that `importId` names. `problem` completes the sentence."""
    return Diagnostic(f"{key.handle}: key {key.import_id} {problem}", key.location_of("importId"))


def _import_warning(key: DesiredKey, problem: str) -> Diagnostic:
    return _import_error(key, problem)._replace(severity="warning")
