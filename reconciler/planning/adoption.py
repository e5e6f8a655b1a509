"""Plans how an existing key comes under a handle, with `movedFrom` or with `importId`."""

from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple

from reconciler.core.errors import Diagnostic, warning
from reconciler.core.text import did_you_mean, sanitize
from reconciler.model.changes import Import, Move
from reconciler.model.credential import Receipt
from reconciler.model.destination import in_delivery_order, slots_of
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

    A key's handle is its name in the manifest and the state. To rename a key, the user writes its
    old handle in `movedFrom`. If only the new handle has a key, an earlier run has made the rename,
    and nothing is reported.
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
            # The old handle has no current key, but has others, such as a key that was replaced.
            # Without a rename, those would be deleted while someone may rely on them.
            diagnostics.append(_refuse_move_without_current_key(key, old_handle))
        elif not new_handle_is_taken:
            # Neither handle is in the state, so the old handle may be misspelled.
            hint = did_you_mean(old_handle, state.current_keys().keys() - desired.keys())
            message = (
                f"{new_handle}: `movedFrom` names {old_handle}, but the state has no key with "
                f"that handle, so nothing is moved.{hint}"
            )
            diagnostics.append(warning(message, key.location_of("movedFrom")))
    return PendingMoves(old_handles, diagnostics)


def _has_other_keys_in_use(state: State, handle: str) -> bool:
    """Return whether someone may be using a key of this handle other than its current key.

    That can be a key which a rotation has replaced, or the key of an interrupted create whose
    secret someone may hold already.
    """
    keyring = state[handle]
    if keyring.old_keys:
        return True
    return keyring.pending_create is not None and keyring.pending_create.may_be_in_use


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
    # The destinations are where the key's secret is stored. A default file such as
    # `secrets/etl.json.age` is named after the handle, so it is renamed too, provided that the
    # manifest asks for the new path.
    declared_places = slots_of(key.destinations)
    new_destination_by_old = {
        destination: destination_after_move(
            destination,
            old_handle=old_handle,
            new_handle=key.handle,
            declared_slots=declared_places,
        )
        for destination in record.destinations
    }

    # The receipt records where the secret was delivered, so it needs the new names too.
    receipt = record.receipt
    if receipt:
        for old_destination, new_destination in new_destination_by_old.items():
            receipt = receipt.with_new_label(old_destination.label, new_destination.label)

    destinations = in_delivery_order(new_destination_by_old.values())
    after = record._replace(destinations=destinations, receipt=receipt)
    return Move(key.handle, record, after, old_handle=old_handle)


def with_literal_placeholders(key: DesiredKey, record: KeyRecord | None) -> DesiredKey:
    """Keep a key's recorded destinations if they differ only by an unfilled `{handle}`.

    Version 1 of keyctl did not fill in `{handle}`, so the state (`record`) may say that a secret
    went to the literal path `keys/{handle}`. Today the same manifest (`key`) means `keys/etl`.
    Return `key` with the recorded path then, since a changed destination would replace the key.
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
    """Plan to start managing the existing key that a manifest entry names in `importId`.

    The result has no change if the import is done already or is not allowed. `key` is the entry,
    and its handle is its name. `current` is the key that the entry has so far, if any.
    """
    if key.import_id is None:
        return PlannedImport(None, [])

    # This is set if keyctl already manages the key to import, under this handle or another.
    managing_handle = handles_by_key_id.get(key.import_id)
    if current and managing_handle and managing_handle != key.handle:
        # The entry can go on with the key that it has, so a warning is enough.
        problem = (
            "is not imported, because keyctl already manages it under the handle "
            f"{managing_handle}. This block still applies to key {current.id}."
        )
        return PlannedImport(None, [_import_warning(key, problem)])

    is_available_to_import = key.import_id in live.keys and not managing_handle
    if current and not is_available_to_import:
        # `importId` may stay in the manifest after its key was imported, or even rotated away.
        return PlannedImport(None, [])

    # An import may displace a key that still exists only if the state has missed its rotation.
    if current and current.id in live.keys and not state_is_outdated:
        problem = f"is not imported, since this handle already has key {current.id}."
        return PlannedImport(None, [_import_warning(key, problem)])

    if managing_handle:
        # The entry has no key to fall back on, so this is an error.
        problem = (
            f"is already managed, as {managing_handle}. To rename that handle, use `movedFrom: "
            f"{managing_handle}` in place of `importId`."
        )
        return PlannedImport(None, [_import_error(key, problem)])

    if live.is_offline:
        # An offline plan does not call the API, so nothing is known of the live key.
        record = declared_record._replace(id=key.import_id)
        return PlannedImport(Import(key.handle, before=None, after=record), [])

    change, diagnostics = _import_if_key_fits(
        key=key,
        live_key=live.keys.get(key.import_id),
        declared_record=declared_record,
        current=current,
        live=live,
    )
    if change:
        diagnostics += _warn_if_deleted_key_stays_delivered(
            key, current, live=live, advisor=advisor
        )
    return PlannedImport(change, diagnostics)


def _import_if_key_fits(
    *,
    key: DesiredKey,
    live_key: LiveKey | None,
    declared_record: KeyRecord,
    current: KeyRecord | None,
    live: LiveOrganization,
) -> PlannedImport:
    """Plan to start managing an existing key, unless it is missing or has the wrong credential.

    `key` is the manifest's entry, and `declared_record` is that entry in the form that the state
    stores. `live_key` is the key that the entry's `importId` names. `current` is the key that the
    entry had until now, if any.
    """
    if live_key is None:
        problem = (
            "does not exist in this organization. `keyctl import` prints the keys that you can "
            "import, with their IDs. To make a new key, remove `importId`."
        )
        return PlannedImport(None, [_import_error(key, problem)])

    if _contradicts_hash_data(live_key, declared_record):
        problem = (
            "does not match `hashData`, because its Key ID does not end in "
            "`hashData.keyIdSuffix`. Correct `importId` or `hashData`."
        )
        return PlannedImport(None, [_import_error(key, problem)])

    change = _build_import(
        handle=key.handle,
        live_key=live_key,
        declared_record=declared_record,
        predecessor=current,
        now=live.now,
    )
    return PlannedImport(change, [])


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
    # If the key does not work, record why, so that no apply enables it again without consent.
    why_unusable = cut_offs.why_imported_key_is_unusable(live_key.settings, now)
    live_record = KeyRecord(
        live_key.id, live_key.settings, live_key.created_at, cut_off=why_unusable
    )
    after = _record_after_import(live_record, declared_record, predecessor=predecessor)

    before = live_record
    if all(destination.is_default for destination in declared_record.destinations):
        # The manifest does not say where to store the secret, so the default place applies. Put it
        # in `before` too, or the plan would show that default as an edit.
        before = live_record._replace(destinations=declared_record.destinations)
    return Import(handle, before, after)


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
