"""Plans how an existing key comes under a handle, with `movedFrom` or with `importId`."""

from collections.abc import Mapping
from typing import NamedTuple

from reconciler.core.errors import Diagnostic, warning
from reconciler.core.text import did_you_mean, sanitize
from reconciler.model.changes import Import, Move
from reconciler.model.credential import Receipt
from reconciler.model.destination import in_delivery_order, slots_of
from reconciler.model.keys import LiveKey, LiveOrganization
from reconciler.model.manifest import DesiredKey
from reconciler.model.record import KeyRecord
from reconciler.model.state import State
from reconciler.planning import cut_offs


class PendingMoves(NamedTuple):
    old_handles: dict[str, str]  # The old handle of each key that has yet to move, by new handle.
    diagnostics: list[Diagnostic]


class PlannedImport(NamedTuple):
    change: Import | None  # None if there is nothing to import, or the import is refused.
    diagnostics: list[Diagnostic]


def find_moves(desired: Mapping[str, DesiredKey], state: State) -> PendingMoves:
    """Find each `movedFrom` that is yet to be applied, and report those that cannot be."""
    old_handles = {}
    diagnostics = []
    for handle, key in desired.items():
        old_handle = key.moved_from
        if old_handle is None:
            continue

        has_key_to_move = state[old_handle].current is not None
        new_handle_is_taken = bool(state[handle].current or state[handle].pending_create)
        if has_key_to_move and not new_handle_is_taken:
            old_handles[handle] = old_handle
        elif has_key_to_move:
            diagnostics.append(_refuse_move_to_taken_handle(key, old_handle))
        elif _has_unsettled_keys(state, old_handle):
            diagnostics.append(_refuse_move_of_unsettled_keys(key, old_handle))
        elif not new_handle_is_taken:
            # Neither handle is in the state, so the old handle may be misspelled.
            hint = did_you_mean(old_handle, state.current_keys().keys() - desired.keys())
            message = f"{handle}: the state has no {old_handle}, so nothing is moved.{hint}"
            diagnostics.append(warning(message, key.location_of("movedFrom")))
    return PendingMoves(old_handles, diagnostics)


def _has_unsettled_keys(state: State, handle: str) -> bool:
    """Return whether a handle has an old key, or an interrupted create whose key may be in use."""
    keyring = state[handle]
    if keyring.old_keys:
        return True
    return keyring.pending_create is not None and keyring.pending_create.may_be_in_use


def _refuse_move_to_taken_handle(key: DesiredKey, old_handle: str) -> Diagnostic:
    message = (
        f"{key.handle}: cannot move from {old_handle}, since both are in the state. "
        f"Remove `movedFrom` to delete {old_handle}, or choose a free handle."
    )
    return Diagnostic(message, key.location_of("movedFrom")).for_handles(key.handle, old_handle)


def _refuse_move_of_unsettled_keys(key: DesiredKey, old_handle: str) -> Diagnostic:
    message = (
        f"{key.handle}: {old_handle} has an interrupted create, whose key may be in "
        "use. Apply with the old handle first, and then move it."
    )
    return Diagnostic(message, key.location_of("movedFrom")).for_handles(key.handle, old_handle)


def plan_move(key: DesiredKey, record: KeyRecord, old_handle: str) -> Move:
    """Plan to give a managed key a new handle.

    A destination may be named after the handle, so each is translated to where the secret will
    be after the move. The delivery receipt follows the destinations' new labels.
    """
    declared_slots = slots_of(key.destinations)
    new_destinations = {
        destination: destination.after_move(old_handle, key.handle, declared_slots)
        for destination in record.destinations
    }

    receipt = record.receipt
    if receipt:
        for old_destination, new_destination in new_destinations.items():
            receipt = receipt.with_new_label(old_destination.label, new_destination.label)

    destinations = in_delivery_order(new_destinations.values())
    after = record._replace(destinations=destinations, receipt=receipt)
    return Move(key.handle, record, after, old_handle=old_handle)


def with_literal_placeholders(key: DesiredKey, record: KeyRecord | None) -> DesiredKey:
    """Keep a key's recorded destinations if they differ only by an unexpanded `{handle}`.

    Version 1 of keyctl took `{handle}` for plain text. A secret that it delivered to such a
    destination stays there.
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
    key: DesiredKey,
    wanted: KeyRecord,
    record: KeyRecord | None,
    handles_by_key_id: Mapping[str, str],
    live: LiveOrganization,
    is_newer: bool,
) -> PlannedImport:
    """Plan the import that a key's `importId` asks for, unless it is done or not allowed.

    `record` is the key that the handle has already, if any. With `is_newer`, the key to import has
    replaced that one in a run which the state has missed.
    """
    if key.import_id is None:
        return PlannedImport(None, [])

    owner = handles_by_key_id.get(key.import_id)
    if record and (owner or key.import_id not in live.keys):
        return PlannedImport(None, [])  # The key was imported earlier, and perhaps replaced since.

    if record and record.id in live.keys and not is_newer:
        problem = f"is not imported, since this handle already has key {record.id}."
        return PlannedImport(None, [_import_warning(key, problem)])

    if owner:
        problem = f"is already managed, as {owner}. To rename that, use `movedFrom`."
        return PlannedImport(None, [_import_error(key, problem)])

    if live.is_offline:
        # Without a refresh, nothing is known of the live key.
        change = Import(key.handle, before=None, after=wanted._replace(id=key.import_id))
        return PlannedImport(change, [])

    live_key = live.keys.get(key.import_id)
    return _import_live_key(key=key, live_key=live_key, wanted=wanted, record=record, live=live)


def _import_live_key(
    *,
    key: DesiredKey,
    live_key: LiveKey | None,
    wanted: KeyRecord,
    record: KeyRecord | None,
    live: LiveOrganization,
) -> PlannedImport:
    """Plan the import of a live key, provided that it exists and fits the declared `hashData`.

    `record` is the key that the handle had until now, if any.
    """
    if live_key is None:
        problem = (
            "does not exist. `keyctl import` prints the IDs of the live keys. To make a "
            "new key, remove `importId`."
        )
        return PlannedImport(None, [_import_error(key, problem)])

    if wanted.hash_data_summary and live_key.suffix not in (None, wanted.hash_data_summary.suffix):
        problem = "does not end in `hashData.keyIdSuffix`."
        return PlannedImport(None, [_import_error(key, problem)])

    cut_off = cut_offs.cut_off_of_import(live_key.settings, live.now)
    live_record = KeyRecord(live_key.id, live_key.settings, live_key.created_at, cut_off=cut_off)
    after = _record_after_import(live_record, wanted, predecessor=record)

    before = live_record
    if all(destination.is_default for destination in wanted.destinations):
        # The default destination is not worth showing as a change: an import delivers nothing.
        before = live_record._replace(destinations=wanted.destinations)

    warnings = _warn_about_dead_credential(key, record, live)
    return PlannedImport(Import(key.handle, before, after), warnings)


def _record_after_import(
    live_record: KeyRecord, wanted: KeyRecord, *, predecessor: KeyRecord | None
) -> KeyRecord:
    """Build an imported key's record: its live settings, plus what only the manifest can say."""
    receipt = Receipt()
    if predecessor and predecessor.receipt:
        # An import delivers nothing, so the destinations still hold the predecessor's secret.
        receipt = predecessor.receipt

    return live_record._replace(
        prevent_destroy=wanted.prevent_destroy,
        trigger=wanted.trigger,
        destinations=wanted.destinations,
        receipt=receipt._replace(imported=True),
        hash_data_summary=wanted.hash_data_summary,
        schedule=wanted.schedule,
        max_overlap=wanted.max_overlap,
    )


def _warn_about_dead_credential(
    key: DesiredKey, predecessor: KeyRecord | None, live: LiveOrganization
) -> list[Diagnostic]:
    """Warn if an import leaves the credential of a deleted key in the handle's destinations."""
    if predecessor is None or predecessor.id in live.keys:
        return []
    if not predecessor.destinations or predecessor.awaits_first_delivery:
        return []  # The deleted key's credential was never delivered.

    labels = " and ".join(destination.label for destination in predecessor.destinations)
    problem = (
        f"takes the place of the deleted key {predecessor.id}, whose dead credential is "
        f"still in {sanitize(labels)}. To deliver a working one, use --replace {key.handle}."
    )
    return [_import_warning(key, problem)]


def _import_error(key: DesiredKey, problem: str) -> Diagnostic:
    """Build an error about the key that `importId` names. `problem` completes the sentence."""
    return Diagnostic(f"{key.handle}: key {key.import_id} {problem}", key.location_of("importId"))


def _import_warning(key: DesiredKey, problem: str) -> Diagnostic:
    return _import_error(key, problem)._replace(severity="warning")
