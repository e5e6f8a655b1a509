"""How an existing key comes under a handle: `movedFrom` and `importId`."""

from collections.abc import Mapping
from contextlib import suppress

from reconciler.core.errors import Diagnostic, warning
from reconciler.core.text import did_you_mean, sanitize
from reconciler.model.changes import Import, Move
from reconciler.model.credential import Receipt
from reconciler.model.destination import in_delivery_order, slots_of
from reconciler.model.keys import LiveOrganization
from reconciler.model.manifest import DesiredKey
from reconciler.model.record import KeyRecord
from reconciler.model.state import State
from reconciler.planning import cut_offs


def find_moves(
    desired: Mapping[str, DesiredKey], state: State
) -> tuple[dict[str, str], list[Diagnostic]]:
    """The old handle of each key that has yet to move."""
    sources, faults = {}, []
    for handle, key in desired.items():
        if key.moved_from is None:
            continue
        source, recorded = (
            state[key.moved_from],
            state[handle].current or state[handle].pending_create,
        )
        if source.current is None:
            if (source.pending_create and source.pending_create.may_be_in_use) or source.old_keys:
                message = (
                    f"{handle}: {key.moved_from} has an interrupted create, whose key may be in "
                    "use. Apply with the old handle first, and then move it."
                )
                faults.append(
                    Diagnostic(message, key.location_of("movedFrom")).for_handles(
                        handle, key.moved_from
                    )
                )
            elif not recorded:
                hint = did_you_mean(key.moved_from, state.current_keys().keys() - desired.keys())
                message = f"{handle}: the state has no {key.moved_from}, so nothing is moved.{hint}"
                faults.append(warning(message, key.location_of("movedFrom")))
        elif recorded:
            message = (
                f"{handle}: cannot move from {key.moved_from}, since both are in the state. "
                f"Remove `movedFrom` to delete {key.moved_from}, or choose a free handle."
            )
            faults.append(
                Diagnostic(message, key.location_of("movedFrom")).for_handles(
                    handle, key.moved_from
                )
            )
        else:
            sources[handle] = key.moved_from
    return sources, faults


def plan_move(key: DesiredKey, record: KeyRecord, source: str) -> Move:
    declared, receipt = slots_of(key.destinations), record.receipt
    moved = {was: was.after_move(source, key.handle, declared) for was in record.destinations}
    for was, now in moved.items():
        receipt = receipt and receipt.with_new_label(was.label, now.label)
    after = record._replace(destinations=in_delivery_order(moved.values()), receipt=receipt)
    return Move(key.handle, record, after, old_handle=source)


def with_literal_placeholders(key: DesiredKey, record: KeyRecord | None) -> DesiredKey:
    """Version 1 took {handle} for plain text. A key that it delivered that way stays there."""
    if record is None or record.destinations == key.destinations:
        return key
    with suppress(ValueError):
        if tuple(each.with_handle(key.handle) for each in record.destinations) == key.destinations:
            return key._replace(destinations=record.destinations)
    return key


def plan_import(
    key: DesiredKey,
    wanted: KeyRecord,
    record: KeyRecord | None,
    owners: Mapping[str, str],
    live: LiveOrganization,
    is_newer: bool,
) -> tuple[Import | None, list[Diagnostic]]:
    """The import, if one is due. It leaves the live key's settings as they are.

    With `is_newer`, that key has replaced the recorded one in a run that the state has missed.
    """
    if key.import_id is None:
        return None, []
    found, owner = live.keys.get(key.import_id), owners.get(key.import_id)
    subject, place = f"{key.handle}: key {key.import_id}", key.location_of("importId")
    if record and (owner or not found):
        return None, []  # Adopted earlier, and perhaps replaced since.
    if record and record.id in live.keys and not is_newer:
        message = f"{subject} is not imported, since this handle already has key {record.id}."
        return None, [warning(message, place)]
    if owner:
        message = f"{subject} is already managed, as {owner}. To rename that, use `movedFrom`."
        return None, [Diagnostic(message, place)]
    if live.is_offline:
        return Import(key.handle, None, wanted._replace(id=key.import_id)), []
    if found is None:
        message = (
            f"{subject} does not exist. `keyctl import` prints the IDs of the live keys. To make a "
            "new key, remove `importId`."
        )
        return None, [Diagnostic(message, place)]
    if wanted.hash_summary and found.suffix not in (None, wanted.hash_summary.suffix):
        return None, [Diagnostic(f"{subject} does not end in `hashData.keyIdSuffix`.", place)]
    cut_off = cut_offs.cut_off_of_import(found.settings, live.now)
    facts = KeyRecord(found.id, found.settings, found.created_at, cut_off=cut_off)
    after = facts._replace(
        prevent_destroy=wanted.prevent_destroy,
        trigger=wanted.trigger,
        destinations=wanted.destinations,
        receipt=((record and record.receipt) or Receipt())._replace(imported=True),
        hash_summary=wanted.hash_summary,
        schedule=wanted.schedule,
        max_overlap=wanted.max_overlap,
    )
    # The default destination is not worth showing as a change: nothing is delivered on import.
    is_default = all(destination.is_default for destination in wanted.destinations)
    before = facts._replace(destinations=wanted.destinations if is_default else ())
    doubts = []
    if (
        record
        and record.destinations
        and not (record.awaits_first_delivery or record.id in live.keys)
    ):
        where = " and ".join(destination.label for destination in record.destinations)
        message = (
            f"{subject} takes the place of the deleted key {record.id}, whose dead credential is "
            f"still in {sanitize(where)}. To deliver a working one, use --replace {key.handle}."
        )
        doubts.append(warning(message, place))
    return Import(key.handle, before, after), doubts
