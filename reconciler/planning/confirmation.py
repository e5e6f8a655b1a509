"""Checks a key's recorded name and destinations, before a new key is made from its record.

This is for a state that may be forged. Whoever can push to the state's branch can edit a record,
but can change neither the live key nor the manifest on the main branch. So a recorded value is
believed if one of those two confirms it. `narrowing.py` does the same for the key's access.
"""

from dataclasses import replace

from reconciler.core.errors import KeyctlError
from reconciler.core.text import quote
from reconciler.model.destination import Destination, destination_ids, slots_of
from reconciler.model.hosted_secret import HostedSecret
from reconciler.model.key_labels import label_key
from reconciler.model.keys import LiveKey, LiveOrganization
from reconciler.model.local_file import destination_after_move
from reconciler.model.manifest import DesiredKey
from reconciler.model.record import KeyRecord


class Unconfirmed(KeyctlError):
    """Neither the manifest nor a live key confirms a value in a state that may be forged.

    The message names the value, and continues a sentence that the caller begins.
    """


def own_names(handle: str, declared: DesiredKey) -> set[str]:
    """Return the names that mark a live key as this handle's, without relying on the state.

    One is the name in `declared`, the key's block in the manifest. The other is the handle, which
    is a key's default name, and so may still be its name while a rename is not applied.
    """
    return {declared.name, handle}


def require_own_names(handle: str, declared: DesiredKey, keys: list[LiveKey]) -> None:
    """Raise `Unconfirmed` unless each live key that the state lists is named as the handle's own.

    A forged state could list someone else's key, to have it deleted or its access copied.
    """
    for key in keys:
        if key.settings.name not in own_names(handle, declared):
            raise Unconfirmed(
                f"only the state says that key {label_key(key)} belongs to this handle. If it "
                f"does, give that key the name {quote(declared.name)} in the console, and run "
                "this job again."
            )


def confirmed_record(
    handle: str, record: KeyRecord, declared: DesiredKey, live: LiveOrganization
) -> KeyRecord:
    """Return a copy of a key's record with a checked name and safe destinations for its secret.

    The record comes from a state that may be forged. Raise `Unconfirmed` if it has a name or a
    destination that is found neither in the manifest (`declared`) nor on the live key.
    """
    confirmed_names = own_names(handle, declared)  # The manifest's `name`, and the handle.
    if record.id in live.keys:
        confirmed_names.add(live.keys[record.id].settings.name)
    if record.settings.name not in confirmed_names:
        raise Unconfirmed(
            "neither the manifest nor the live key has the `name` that the state records. If the "
            "manifest was edited, undo that edit, and run this job again."
        )

    return record._replace(destinations=_confirmed_destinations(handle, record, declared))


def _confirmed_destinations(
    handle: str, record: KeyRecord, declared: DesiredKey
) -> tuple[Destination, ...]:
    """Return the places for a key's secret that the state lists, if the manifest lists them too.

    Neither source is trusted alone: the state (`record`) may be forged, and the manifest
    (`declared`) may have an unreviewed edit. Raise `Unconfirmed` if the manifest lacks a place.
    """
    # The manifest may describe the same place differently, as by adding its region.
    destinations = record.with_declared_locations(declared.destinations).destinations

    confirmed = []
    for destination in destinations:
        under_manifest_name = _require_in_manifest(destination, handle, declared)
        is_identical_in_both_sources = (
            destination in record.destinations and under_manifest_name in declared.destinations
        )
        if is_identical_in_both_sources:
            confirmed.append(destination)
        else:
            confirmed.append(_without_overwrite(destination))  # Its options are in doubt.
    return tuple(confirmed)


def _require_in_manifest(
    destination: Destination, handle_in_state: str, declared: DesiredKey
) -> Destination:
    """Return a secret's destination under the name that the manifest (`declared`) gives it.

    If the manifest renames the key, a file that is named after the key gets a new name too. Raise
    `Unconfirmed` if the manifest does not list the destination.
    """
    after_rename = destination_after_move(
        destination,
        old_handle=handle_in_state,
        new_handle=declared.handle,
        declared_slots=slots_of(declared.destinations),
    )
    if after_rename.id not in destination_ids(declared.destinations):
        raise Unconfirmed(
            "the manifest does not list a `secret` destination that the state records. If the "
            "manifest was edited, undo that edit, and run this job again."
        )
    return after_rename


def _without_overwrite(destination: Destination) -> Destination:
    """Turn off a destination's `overwrite` option, which can destroy someone else's values.

    Only a hosted secret store, such as Vault, has that option.
    """
    if isinstance(destination, HostedSecret):
        return replace(destination, overwrite=False)
    return destination
