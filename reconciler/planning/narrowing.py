"""Takes from a key's record the access that nobody wants any more, before the key is reissued.

The record says what was last reviewed, so a reissued key never gets more than the record has. It
also loses whatever both the live key and the manifest lack. One of the two is not enough: an edit
of the manifest may be unreviewed, and people often strip a leaked key in the console to stop it.

A role or an endpoint that has been deleted is on no live key, and the manifest cannot refer to it,
so the same rule leaves it out. It also leaves out any access that someone forged in the state.
"""

from datetime import datetime, timedelta

from reconciler.model import addresses
from reconciler.model.addresses import AccessEntry
from reconciler.model.bindings import Bindings, QueryEndpoint
from reconciler.model.keys import LiveKey, LiveOrganization, Role
from reconciler.model.manifest import DesiredKey
from reconciler.model.record import KeyRecord
from reconciler.planning.bindings import resolve_declared_endpoints
from reconciler.planning.roles import RoleResolver

# keyctl computes a key's expiry just before the API creates the key, so the two times differ.
_CREATION_DELAY = timedelta(hours=1)


def without_dropped_access(
    record: KeyRecord, declared: DesiredKey | None, live: LiveOrganization
) -> KeyRecord:
    """Return a key's saved record without the access that people have since taken from the key.

    The key's replacement is copied from the result. For example, a role is left out once someone
    has removed it from the live key and also from `declared`, the key's entry in the manifest.
    """
    narrowed = _with_remaining_permissions(record, declared, live)
    if declared is None:
        # People disable or expire a live key just to stop a leak. With no manifest entry to agree,
        # that is no reason to disable or expire the replacement.
        return narrowed

    live_key = live.keys.get(record.id)
    narrowed = _disabled_if_both_agree(narrowed, declared, live_key)
    return _with_earlier_expiry_if_confirmed(narrowed, declared, live_key, now=live.now)


def _with_remaining_permissions(
    record: KeyRecord, declared: DesiredKey | None, live: LiveOrganization
) -> KeyRecord:
    """Return a key's saved record with only the roles, addresses and endpoints that remain.

    One of those remains if the live key or the key's manifest entry (`declared`) still has it.
    """
    settings = record.settings._replace(
        roles=_remaining_roles(record, declared, live),
        access_list=_remaining_addresses(record, declared, live.keys.get(record.id)),
    )
    return record._replace(settings=settings, bindings=_remaining_bindings(record, declared, live))


def _disabled_if_both_agree(
    record: KeyRecord, declared: DesiredKey, live_key: LiveKey | None
) -> KeyRecord:
    """Mark a key's saved record as disabled if both the manifest and the live key say it is off."""
    is_deleted_or_disabled = live_key is None or not live_key.settings.enabled
    if declared.state == "disabled" and is_deleted_or_disabled:
        return record._replace(settings=record.settings._replace(state="disabled"))
    return record


def _with_earlier_expiry_if_confirmed(
    record: KeyRecord, declared: DesiredKey, live_key: LiveKey | None, *, now: datetime
) -> KeyRecord:
    """Return a key's saved record, with the manifest's earlier expiry if the live key confirms it.

    A leaked key's replacement is copied from the result. Say the record expires in December, but
    the manifest entry (`declared`) now says June. That edit alone is not enough, since it may be
    unreviewed. An earlier expiry on the live key alone is not enough either, since people expire a
    leaked key just to stop it. Only if both end before December does the record get June.
    """
    if _outlasts_manifest_expiry(record, declared, now) and _outlasts_live_key(record, live_key):
        settings = record.settings._replace(expire_at=declared.expire_at)
        return record._replace(settings=settings, expire_after=declared.expire_after)
    return record


def _remaining_roles(
    record: KeyRecord, declared: DesiredKey | None, live: LiveOrganization
) -> frozenset[Role]:
    """Return the roles in a key's saved `record` that the live key or the manifest still has.

    The key's replacement gets only these roles, so that it does not regain a role that was taken
    away. `declared` is the key's entry in the manifest.
    """
    live_or_declared_roles: set[Role] = set()
    if declared:
        live_or_declared_roles |= RoleResolver(live).resolve(declared).roles
    if record.id in live.keys:
        live_or_declared_roles |= live.keys[record.id].settings.roles
    return frozenset(role for role in record.settings.roles if role in live_or_declared_roles)


def _remaining_addresses(
    record: KeyRecord, declared: DesiredKey | None, live_key: LiveKey | None
) -> frozenset[AccessEntry]:
    """Return the IP addresses in a key's `record` that the live key or the manifest still allows.

    The key's replacement works only from these addresses, so that it does not regain an address
    that was taken away. `declared` is the key's entry in the manifest.
    """
    # Merge the two lists by `source`, which is an address or a range. If both lists have the same
    # source, the manifest's description of it wins.
    entries_by_source = {}
    if live_key:
        entries_by_source.update({entry.source: entry for entry in live_key.settings.access_list})
    if declared:
        entries_by_source.update({entry.source: entry for entry in declared.access_list})
    live_or_declared = frozenset(entries_by_source.values())
    return addresses.intersection(record.settings.access_list, live_or_declared)


def _remaining_bindings(
    record: KeyRecord, declared: DesiredKey | None, live: LiveOrganization
) -> Bindings | None:
    """Return the Query API endpoints (the bindings) that a leaked key's replacement may call.

    Start from the endpoints in the key's saved `record`, and add none. Drop an endpoint only if
    both the live key and the manifest entry (`declared`) have lost it. One of the two is not
    enough: an edit of the manifest may be unreviewed, and people strip a leaked key of its access
    just to stop it.
    """
    live_bindings = live.endpoints.live_bindings(record.bindings, record.id)
    if record.bindings is None or live_bindings is None:
        return None  # keyctl does not manage this key's endpoints.

    live_or_in_manifest = live_bindings.endpoints | _endpoints_in_manifest(record, declared, live)
    remaining = live_or_in_manifest & record.bindings.endpoints
    return record.bindings._replace(endpoints=remaining)


def _endpoints_in_manifest(
    record: KeyRecord, declared: DesiredKey | None, live: LiveOrganization
) -> frozenset[QueryEndpoint]:
    """Return the Query API endpoints that a key's manifest entry (`declared`) lets it call."""
    if declared is None:
        return frozenset()  # The key's entry has been removed.
    bindings = resolve_declared_endpoints(declared, record, live.endpoints).bindings
    return bindings.endpoints if bindings else frozenset()


def _outlasts_manifest_expiry(record: KeyRecord, declared: DesiredKey, now: datetime) -> bool:
    """Return whether a key copied from a saved `record` would outlive what the manifest allows.

    `declared` is the key's manifest entry. It gives either a fixed date, `expire_at`, or a
    lifetime, `expire_after`. Lifetimes count from `now`, when the copy would be created.
    """
    manifest_expiry = declared.expire_at
    if declared.expire_after:
        manifest_expiry = now + declared.expire_after

    expiry_of_copy = _expiry_if_created_at(now, record)
    return _is_later(expiry_of_copy, than=manifest_expiry)


def _outlasts_live_key(record: KeyRecord, live_key: LiveKey | None) -> bool:
    """Return whether a key's saved `record` gives it a longer life than the live key now has.

    That is so if someone has deleted the live key, or brought its expiry forward.
    """
    if live_key is None:
        return True  # The key was deleted, so it has no life left.

    recorded_expiry = record.settings.expire_at
    lifetime = record.expire_after  # Such as 90 days, in place of a fixed date.
    if lifetime and live_key.created_at:
        # keyctl starts counting the lifetime shortly before the API creates the key.
        recorded_expiry = live_key.created_at - _CREATION_DELAY + lifetime
    return _is_later(recorded_expiry, than=live_key.settings.expire_at)


def _expiry_if_created_at(created_at: datetime, record: KeyRecord) -> datetime | None:
    """Return when a key expires under a record's `expireAfter` or `expireAt`, if it has either."""
    if record.expire_after:
        return created_at + record.expire_after
    return record.settings.expire_at


def _is_later(expiry: datetime | None, *, than: datetime | None) -> bool:
    """Compare two expiry dates, where None means that a key never expires."""
    if than is None:
        return False
    return expiry is None or expiry > than
