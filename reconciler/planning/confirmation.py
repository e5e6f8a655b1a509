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
    """Return the places to write a key's new secret to, after checking them against the manifest.

    The places (destinations) come from `record`, which an attacker may have edited. Raise
    `Unconfirmed` if the manifest entry (`declared`) does not list one of them.
    """
    # The manifest may describe the same destination more fully, as by adding its region.
    destinations = record.with_declared_locations(declared.destinations).destinations

    confirmed = []
    for destination in destinations:
        _require_in_manifest(destination, handle, declared)
        if _has_same_options_in_both(destination, handle, record=record, declared=declared):
            confirmed.append(destination)
        else:
            # A forged `overwrite` option could destroy someone else's values.
            confirmed.append(_without_overwrite(destination))
    return tuple(confirmed)


def _require_in_manifest(destination: Destination, handle: str, declared: DesiredKey) -> None:
    """Raise `Unconfirmed` unless a key's manifest entry lists this destination for its secret.

    The entry, `declared`, may have been renamed. `handle` is its name in the state.
    """
    expected = _after_entry_rename(destination, old_handle=handle, entry=declared)
    if expected.id not in destination_ids(declared.destinations):
        raise Unconfirmed(
            "the manifest does not list a `secret` destination that the state records. If the "
            "manifest was edited, undo that edit, and run this job again."
        )


def _has_same_options_in_both(
    destination: Destination, handle: str, *, record: KeyRecord, declared: DesiredKey
) -> bool:
    """Return whether the state and the manifest both list a secret's destination exactly as given.

    The manifest entry, `declared`, may have been renamed. `handle` is its name in the state.
    """
    is_in_state = destination in record.destinations
    after_rename = _after_entry_rename(destination, old_handle=handle, entry=declared)
    return is_in_state and after_rename in declared.destinations


def _after_entry_rename(
    destination: Destination, *, old_handle: str, entry: DesiredKey
) -> Destination:
    """Return where a key's secret belongs once its manifest entry has been renamed.

    A file that is named after the entry gets the new name too. Any other destination is unchanged.
    """
    places_entry_writes_to = slots_of(entry.destinations)
    return destination_after_move(
        destination,
        old_handle=old_handle,
        new_handle=entry.handle,
        declared_slots=places_entry_writes_to,
    )


def _without_overwrite(destination: Destination) -> Destination:
    """Turn off a destination's `overwrite` option, which can destroy someone else's values.

    Only a hosted secret store, such as Vault, has that option.
    """
    if isinstance(destination, HostedSecret):
        return replace(destination, overwrite=False)
    return destination
