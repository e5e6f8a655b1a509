"""How an existing key comes under a handle: `movedFrom` and `importId`."""

from collections.abc import Mapping
from contextlib import suppress

from reconciler.core.errors import Diagnostic, warning
from reconciler.core.text import did_you_mean, inert
from reconciler.model.changes import Import, Move
from reconciler.model.credential import Receipt
from reconciler.model.destination import ordered, slots
from reconciler.model.keys import Live
from reconciler.model.manifest import DesiredKey
from reconciler.model.record import Record
from reconciler.model.state import State
from reconciler.planning import revocation


def moves(
    desired: Mapping[str, DesiredKey], state: State
) -> tuple[dict[str, str], list[Diagnostic]]:
    """The old handle of each key that has yet to move."""
    sources, faults = {}, []
    for handle, key in desired.items():
        if key.moved_from is None:
            continue
        source, recorded = state[key.moved_from], state[handle].current or state[handle].pending
        if source.current is None:
            if (source.pending and source.pending.may_serve) or source.old:
                message = (
                    f"{handle}: {key.moved_from} has an interrupted create, whose key may be in "
                    "use. Apply with the old handle first, and then move it."
                )
                faults.append(
                    Diagnostic(message, key.at("movedFrom")).about(handle, key.moved_from)
                )
            elif not recorded:
                hint = did_you_mean(key.moved_from, state.current().keys() - desired.keys())
                message = f"{handle}: the state has no {key.moved_from}, so nothing is moved.{hint}"
                faults.append(warning(message, key.at("movedFrom")))
        elif recorded:
            message = (
                f"{handle}: cannot move from {key.moved_from}, since both are in the state. "
                f"Remove `movedFrom` to delete {key.moved_from}, or choose a free handle."
            )
            faults.append(Diagnostic(message, key.at("movedFrom")).about(handle, key.moved_from))
        else:
            sources[handle] = key.moved_from
    return sources, faults


def move(key: DesiredKey, record: Record, source: str) -> Move:
    declared, receipt = slots(key.destinations), record.receipt
    moved = {was: was.moved(source, key.handle, declared) for was in record.destinations}
    for was, now in moved.items():
        receipt = receipt and receipt.relabelled(was.label, now.label)
    after = record._replace(destinations=ordered(moved.values()), receipt=receipt)
    return Move(key.handle, record, after, source=source)


def as_released(key: DesiredKey, record: Record | None) -> DesiredKey:
    """Version 1 took {handle} for plain text. A key that it delivered that way stays there."""
    if record is None or record.destinations == key.destinations:
        return key
    with suppress(ValueError):
        if tuple(each.expanded(key.handle) for each in record.destinations) == key.destinations:
            return key._replace(destinations=record.destinations)
    return key


def adopt(
    key: DesiredKey,
    wanted: Record,
    record: Record | None,
    owners: Mapping[str, str],
    live: Live,
    is_newer: bool,
) -> tuple[Import | None, list[Diagnostic]]:
    """The import, if one is due. It leaves the live key's settings as they are.

    With `is_newer`, that key has replaced the recorded one in a run that the state has missed.
    """
    if key.import_id is None:
        return None, []
    found, owner = live.keys.get(key.import_id), owners.get(key.import_id)
    subject, place = f"{key.handle}: key {key.import_id}", key.at("importId")
    if record and (owner or not found):
        return None, []  # Adopted earlier, and perhaps replaced since.
    if record and record.id in live.keys and not is_newer:
        message = f"{subject} is not imported, since this handle already has key {record.id}."
        return None, [warning(message, place)]
    if owner:
        message = f"{subject} is already managed, as {owner}. To rename that, use `movedFrom`."
        return None, [Diagnostic(message, place)]
    if live.assumed:
        return Import(key.handle, None, wanted._replace(id=key.import_id)), []
    if found is None:
        message = (
            f"{subject} does not exist. `keyctl import` prints the IDs of the live keys. To make a "
            "new key, remove `importId`."
        )
        return None, [Diagnostic(message, place)]
    if wanted.hashed and found.suffix not in (None, wanted.hashed.suffix):
        return None, [Diagnostic(f"{subject} does not end in `hashData.keyIdSuffix`.", place)]
    cut_off = revocation.on_import(found.settings, live.now)
    facts = Record(found.id, found.settings, found.created_at, cut_off=cut_off)
    after = facts._replace(
        prevent_destroy=wanted.prevent_destroy,
        trigger=wanted.trigger,
        destinations=wanted.destinations,
        receipt=((record and record.receipt) or Receipt())._replace(imported=True),
        hashed=wanted.hashed,
        schedule=wanted.schedule,
        max_overlap=wanted.max_overlap,
    )
    # The default destination is not worth showing as a change: nothing is delivered on import.
    is_default = all(destination.is_default for destination in wanted.destinations)
    before = facts._replace(destinations=wanted.destinations if is_default else ())
    doubts = []
    if record and record.destinations and not (record.never_held or record.id in live.keys):
        where = " and ".join(destination.label for destination in record.destinations)
        message = (
            f"{subject} takes the place of the deleted key {record.id}, whose dead credential is "
            f"still in {inert(where)}. To deliver a working one, use --replace {key.handle}."
        )
        doubts.append(warning(message, place))
    return Import(key.handle, before, after), doubts
