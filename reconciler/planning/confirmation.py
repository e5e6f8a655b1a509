"""Checks a key's record against the live key and the manifest, before a new key is made from it.

This is for a state that may be forged. Whoever can push to the state's branch can edit a record,
but can change neither the live key nor the manifest on the main branch. So a recorded value is
believed if one of those two confirms it.
"""

from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta

from reconciler.core.errors import KeyctlError
from reconciler.core.text import quote
from reconciler.model import addresses
from reconciler.model.bindings import Bindings
from reconciler.model.destination import Destination, destination_ids, slots_of
from reconciler.model.keys import LiveKey, LiveOrganization
from reconciler.model.manifest import DesiredKey
from reconciler.model.record import KeyRecord
from reconciler.planning.bindings import resolve_declared_endpoints
from reconciler.planning.roles import RoleResolver

# keyctl computes a key's expiry just before the API creates the key, so the two times differ.
_CREATION_DELAY = timedelta(hours=1)


class Unconfirmed(KeyctlError):
    """Only a state that may be forged vouches for something. The message says for what."""


def require_own_names(handle: str, declared: DesiredKey, keys: list[LiveKey]) -> None:
    """Raise `Unconfirmed` unless each of the keys that the state lists has the handle's name.

    A forged state could list someone else's key, to have it deleted or its access copied. A key's
    name is the declared one or, if an edit of the name is not applied yet, may be the handle.
    """
    for key in keys:
        if key.settings.name not in (declared.name, handle):
            raise Unconfirmed(
                f"only the state says that key {key.id} is its own. If it is, give that key the "
                f"name {quote(declared.name)} in the console, and run this job again."
            )


def confirmed_record(
    handle: str, record: KeyRecord, declared: DesiredKey, live: LiveOrganization
) -> KeyRecord:
    """Return a record from which it is safe to make a new key, or raise `Unconfirmed`.

    `declared` is the key's block in the manifest, which may have edits that nobody has reviewed.
    """
    unconfirmed_fields = list(_fields_without_confirmation(record, declared, live))
    if unconfirmed_fields:
        names = ", ".join(f"`{field}`" for field in unconfirmed_fields)
        raise Unconfirmed(
            f"neither the manifest nor the live key confirms its recorded {names}. If the "
            "manifest was edited, undo that edit, and run this job again."
        )

    record = record._replace(bindings=_confirmed_bindings(record, declared, live))
    return record._replace(destinations=_confirmed_destinations(handle, record, declared))


def _fields_without_confirmation(
    record: KeyRecord, declared: DesiredKey, live: LiveOrganization
) -> Iterator[str]:
    """Name each field in which a record allows more than the manifest and the live key do."""
    recorded = record.settings
    live_key = live.keys.get(record.id)

    names = {declared.name}
    states = {declared.state}
    roles = RoleResolver(live).resolve(declared).roles
    access_list = declared.access_list
    if live_key:
        names.add(live_key.settings.name)
        states.add(live_key.settings.state)
        roles |= live_key.settings.roles
        access_list |= live_key.settings.access_list

    if recorded.name not in names:
        yield "name"
    if recorded.enabled and recorded.state not in states:
        yield "state"
    if not recorded.roles.issubset(roles):
        yield "roles"
    if addresses.sources_outside(recorded.access_list, access_list):
        yield "ipAccessList"
    if not _is_expiry_confirmed(record, declared, live_key):
        yield "expireAfter" if record.expire_after else "expireAt"


def _is_expiry_confirmed(record: KeyRecord, declared: DesiredKey, live_key: LiveKey | None) -> bool:
    """Return whether a record's expiry is the declared one, or no later than the live key's."""
    recorded = record.without_computed_expiry().settings
    if (record.expire_after, recorded.expire_at) == (declared.expire_after, declared.expire_at):
        return True
    if live_key is None:
        return False

    if record.expire_after and live_key.created_at:
        expire_at = live_key.created_at + record.expire_after - _CREATION_DELAY
        recorded = recorded._replace(expire_at=expire_at)
    return not recorded.expires_later_than(live_key.settings)


def _confirmed_bindings(
    record: KeyRecord, declared: DesiredKey, live: LiveOrganization
) -> Bindings | None:
    """Keep the recorded Query API endpoints that the manifest declares or the live key is bound to.

    Nobody can call any other endpoint with the live key, so leaving it out locks nobody out.
    """
    live_bindings = live.endpoints.live_bindings(record.bindings, record.id)
    if record.bindings is None or live_bindings is None:
        return None

    confirmed_endpoints = live_bindings.endpoints
    declared_bindings = resolve_declared_endpoints(declared, record, live.endpoints).bindings
    if declared_bindings:
        confirmed_endpoints |= declared_bindings.endpoints
    return record.bindings._replace(endpoints=confirmed_endpoints & record.bindings.endpoints)


def _confirmed_destinations(
    handle: str, record: KeyRecord, declared: DesiredKey
) -> tuple[Destination, ...]:
    """Return a record's destinations, or raise `Unconfirmed` unless the manifest has them all.

    A secret goes only where both the state and the manifest say that it should. Likewise, it
    overwrites someone else's values only if both have `overwrite`.
    """
    declared_ids = destination_ids(declared.destinations)
    declared_slots = slots_of(declared.destinations)

    destinations = []
    for destination in record.with_declared_locations(declared.destinations).destinations:
        # A file that is named after its handle is declared under the new name during a move.
        moved_destination = destination.after_move(handle, declared.handle, declared_slots)
        if moved_destination.id not in declared_ids:
            raise Unconfirmed(
                "the manifest does not confirm its recorded `secret`. If the manifest was edited, "
                "undo that edit, and run this job again."
            )

        if destination in record.destinations and moved_destination in declared.destinations:
            destinations.append(destination)
        else:
            destinations.append(replace(destination, overwrite=False))
    return tuple(destinations)
