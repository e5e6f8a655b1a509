"""How an existing key comes under a handle: `movedFrom` and `importId`."""

from collections.abc import Mapping

from reconciler.core.errors import Diagnostic, warning
from reconciler.core.text import did_you_mean
from reconciler.model.changes import Import, Move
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
                faults.append(Diagnostic(message, key.at("movedFrom")))
            elif not recorded:
                hint = did_you_mean(key.moved_from, state.current().keys() - desired.keys())
                message = f"{handle}: the state has no {key.moved_from}, so nothing is moved.{hint}"
                faults.append(warning(message, key.at("movedFrom")))
        elif recorded:
            message = (
                f"{handle}: cannot move from {key.moved_from}, since both are in the state. "
                f"Remove `movedFrom` to delete {key.moved_from}, or choose a free handle."
            )
            faults.append(Diagnostic(message, key.at("movedFrom")))
        else:
            sources[handle] = key.moved_from
    return sources, faults


def move(key: DesiredKey, record: Record, source: str) -> Move:
    destination = record.destination
    if destination and key.destination:
        destination = destination.moved(source, key.handle, key.destination)
    return Move(key.handle, record, record._replace(destination=destination), source=source)


def adopt(
    key: DesiredKey, wanted: Record, record: Record | None, owners: Mapping[str, str], live: Live
) -> tuple[Import | None, list[Diagnostic]]:
    """The import, if one is due. It leaves the live key's settings as they are."""
    if key.import_id is None:
        return None, []
    found, owner = live.keys.get(key.import_id), owners.get(key.import_id)
    subject, place = f"{key.handle}: key {key.import_id}", key.at("importId")
    if record and (owner or not found):
        return None, []  # Adopted earlier, and perhaps replaced since.
    if record and record.id in live.keys:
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
        destination=wanted.destination,
        hashed=wanted.hashed,
        schedule=wanted.schedule,
    )
    # The default destination is not worth showing as a change: nothing is delivered on import.
    is_default = wanted.destination and wanted.destination.is_default
    before = facts._replace(destination=wanted.destination if is_default else None)
    return Import(key.handle, before, after), []
