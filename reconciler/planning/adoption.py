"""How an existing key comes under a handle: `movedFrom` and `importId`."""

from collections.abc import Mapping
from dataclasses import replace

from reconciler.errors import Diagnostic, warning
from reconciler.model.destinations import AgeFile, Folder
from reconciler.model.keys import Live
from reconciler.model.manifest import DesiredKey, Manifest
from reconciler.model.plan import Action, Change
from reconciler.model.state import Record, State
from reconciler.text import did_you_mean


def moves(
    desired: Mapping[str, DesiredKey], state: State
) -> tuple[dict[str, str], list[Diagnostic]]:
    """The old handle of each key that has yet to move."""
    sources, faults = {}, []
    for handle, key in desired.items():
        if key.moved_from is None:
            continue
        recorded = handle in state.keys or handle in state.pending
        if key.moved_from not in state.keys:
            intent = state.pending.get(key.moved_from)
            if (intent and intent.may_serve) or state.old_keys(key.moved_from):
                message = (
                    f"{handle}: {key.moved_from} has an interrupted create, whose key may be in "
                    "use. Apply with the old handle first, and then move it."
                )
                faults.append(Diagnostic(message, key.at("movedFrom")))
            elif not recorded:
                hint = did_you_mean(key.moved_from, state.keys.keys() - desired.keys())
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


def without_absent_imports(manifest: Manifest, state: State, live: Live) -> Manifest:
    """For the sandbox, which has none of a real organization's keys: it creates them instead."""
    absent = {
        handle: key._replace(import_id=None)
        for handle, key in manifest.keys.items()
        if key.import_id and key.import_id not in live.keys
    }
    warnings = (
        warning(f"{handle}: the sandbox has no such key, and creates one.", key.at("importId"))
        for handle, key in absent.items()
        if handle not in state.keys and key.moved_from not in state.keys
    )
    return manifest._replace(
        keys={**manifest.keys, **absent}, warnings=(*manifest.warnings, *warnings)
    )


def move(key: DesiredKey, record: Record, source: str) -> Change:
    destination = record.destination
    if (
        isinstance(destination, AgeFile)
        and isinstance(key.destination, AgeFile)
        and destination.path == AgeFile.default_path(source)
        and key.destination.path == AgeFile.default_path(key.handle)
    ):
        destination = replace(destination, path=key.destination.path)  # The file is renamed too.
    after = record._replace(destination=destination)
    return Change(key.handle, Action.MOVE, record, after, moved_from=source)


def adopt(
    key: DesiredKey, wanted: Record, record: Record | None, owners: Mapping[str, str], live: Live
) -> tuple[Change | None, list[Diagnostic]]:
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
        return Change(key.handle, Action.IMPORT, None, wanted._replace(id=key.import_id)), []
    if found is None:
        message = (
            f"{subject} does not exist. `keyctl import` prints the IDs of the live keys. To make a "
            "new key, remove `importId`."
        )
        return None, [Diagnostic(message, place)]
    if wanted.hashed and found.suffix not in (None, wanted.hashed.suffix):
        return None, [Diagnostic(f"{subject} does not end in `hashData.keyIdSuffix`.", place)]
    facts = Record(
        found.id, found.settings, found.created_at, disabled_outside=not found.settings.enabled
    )
    after = facts._replace(
        prevent_destroy=wanted.prevent_destroy,
        trigger=wanted.trigger,
        destination=wanted.destination,
        hashed=wanted.hashed,
    )
    # The default destination is not worth showing as a change: nothing is delivered on import.
    before = facts._replace(destination=Folder() if wanted.destination == Folder() else None)
    return Change(key.handle, Action.IMPORT, before, after), []
