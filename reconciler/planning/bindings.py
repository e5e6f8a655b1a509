"""Works out which Query API endpoints a key declares, and which each change binds and unbinds."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from reconciler.core.errors import Diagnostic
from reconciler.core.text import did_you_mean, quote, quote_all
from reconciler.model.bindings import Bindings, LiveEndpoints, QueryEndpoint, sort_endpoints
from reconciler.model.changes import Change, Forget, NewKey, OldKeyChange
from reconciler.model.keys import LiveOrganization
from reconciler.model.lifecycle import Keyring
from reconciler.model.manifest import DesiredKey, NamedEndpoint
from reconciler.model.record import KeyRecord
from reconciler.model.references import id_or_placeholder, is_uuid

_SERVICE_WIDE_ID = ""  # A service-wide endpoint has no ID of its own.
_MAX_NAMES_LISTED = 20


class ResolvedBindings(NamedTuple):
    bindings: Bindings | None  # None if the key does not declare `queryEndpoints`.
    errors: list[Diagnostic]  # One for each endpoint that is unknown or ambiguous.


def resolve_declared_endpoints(
    key: DesiredKey, record: KeyRecord | None, live: LiveEndpoints
) -> ResolvedBindings:
    """Look up each Query API endpoint that a key declares, and report those that are not found.

    `record` is what the state has for the key, if anything.
    """
    if key.endpoints is None:
        # The manifest says `queryEndpoints: ignore`, or does not have the field at all.
        bindings = Bindings(ignored=True) if key.ignores_endpoints else None
        return ResolvedBindings(bindings, [])

    recorded = _bindings_of(record)
    endpoints = set()
    errors = []
    for index, named in enumerate(key.endpoints):
        try:
            endpoint = _find_endpoint(named, recorded, live)
        except ValueError as error:
            location = key.location_of("queryEndpoints", index)
            errors.append(Diagnostic(f"{key.handle}: {error}", location))
            # A leaked key is replaced despite this error. If the endpoint was only renamed, keep it
            # in the result, so that the replacement still gets access to it.
            endpoints |= _find_renamed_endpoint(named, recorded, live)
        else:
            endpoints.add(_with_declared_names(endpoint, named))

    # keyctl edits endpoints only in these services. Keep the services that the manifest named
    # earlier, so that keyctl can remove the key from an endpoint that is no longer declared.
    service_ids = recorded.service_ids | {endpoint.service_id for endpoint in endpoints}
    return ResolvedBindings(Bindings(service_ids, frozenset(endpoints)), errors)


def _find_renamed_endpoint(
    named: NamedEndpoint, recorded: Bindings, live: LiveEndpoints
) -> set[QueryEndpoint]:
    """Return the live endpoint that the state knows by a name which the API no longer finds.

    The failed lookup is an error, but keyctl replaces a leaked key despite errors. If the service
    was only renamed, the new key must still be bound to the endpoint. The set may be empty.
    """
    last_known = _endpoint_without_api(named, recorded, service_id=None)
    # Endpoints compare by their IDs, which a rename does not change.
    return {endpoint for endpoint in live.all if endpoint == last_known}


def _bindings_of(record: KeyRecord | None) -> Bindings:
    """Return a record's bindings, which are empty if there is no record or it declares none."""
    if record and record.bindings:
        return record.bindings
    return Bindings()


def _with_declared_names(endpoint: QueryEndpoint, named: NamedEndpoint) -> QueryEndpoint:
    """Note on an endpoint how the manifest names it, with any UUID in lower case."""
    names = (named.service, named.endpoint or "")
    declared_names = tuple(name.lower() if is_uuid(name) else name for name in names)
    return replace(endpoint, declared_names=declared_names)


def matching_ids(name_or_id: str, names_by_id: Mapping[str, str]) -> list[str]:
    """Return the IDs that a name or a UUID stands for. A name can stand for several."""
    if name_or_id.lower() in names_by_id:
        return [name_or_id.lower()]
    return [resource_id for resource_id, name in names_by_id.items() if name == name_or_id]


def _find_unique_id(kind: str, name_or_id: str, names_by_id: Mapping[str, str]) -> str:
    """Return the ID of the one service or endpoint with this name or UUID, or raise ValueError."""
    ids = matching_ids(name_or_id, names_by_id)
    if len(ids) > 1:
        raise ValueError(
            f"the {kind} {quote(name_or_id)} is ambiguous. Use one of these IDs: {quote_all(ids)}."
        )
    if not ids:
        hint = did_you_mean(name_or_id, names_by_id.values())
        visible_names = sorted(names_by_id.values())[:_MAX_NAMES_LISTED]
        raise ValueError(
            f"unknown {kind} {quote(name_or_id)}.{hint} keyctl does not create {kind}s. It can "
            f"see these {kind}s: {quote_all(visible_names) or 'none'}."
        )
    return ids[0]


def _find_endpoint(named: NamedEndpoint, recorded: Bindings, live: LiveEndpoints) -> QueryEndpoint:
    """Find the Query API endpoint that an entry of `queryEndpoints` names, or raise ValueError.

    If keyctl could not read the service's endpoints, it assumes that the endpoint exists. It then
    looks for the ID in `recorded`, the endpoints that the state lists for the key.
    """
    could_list_services = bool(live.service_names)
    if not could_list_services:
        return _endpoint_without_api(named, recorded, service_id=None)

    service_id = _find_unique_id("service", named.service, live.service_names)
    if not live.has_read(service_id):
        return _endpoint_without_api(named, recorded, service_id=service_id)

    endpoints_by_id = {
        endpoint.id: endpoint for endpoint in live.all if endpoint.service_id == service_id
    }
    return _find_in_service(named, endpoints_by_id)


def _find_in_service(
    named: NamedEndpoint, endpoints_by_id: Mapping[str, QueryEndpoint]
) -> QueryEndpoint:
    """Pick the endpoint that a manifest names from one service's endpoints, or raise ValueError.

    A manifest that names only the service means its service-wide endpoint.
    """
    if named.endpoint is not None:
        names_by_id = {
            endpoint.id: endpoint.name for endpoint in endpoints_by_id.values() if endpoint.id
        }
        endpoint_id = _find_unique_id("endpoint", named.endpoint, names_by_id)
        return endpoints_by_id[endpoint_id]

    if _SERVICE_WIDE_ID not in endpoints_by_id:
        raise ValueError(
            f"the service {quote(named.service)} has no service-wide Query API endpoint, and "
            "keyctl does not create endpoints. Set up the endpoint in the console first."
        )
    return endpoints_by_id[_SERVICE_WIDE_ID]


def _endpoint_without_api(
    named: NamedEndpoint, recorded: Bindings, *, service_id: str | None
) -> QueryEndpoint:
    """Identify the endpoint that an entry of `queryEndpoints` means, without asking the API.

    `named` is that entry. It names a service, and either one endpoint or none, which means the
    service-wide endpoint. If the state has no such endpoint in `recorded`, build one from the
    entry, with a placeholder for each ID that is unknown.
    """
    for endpoint in recorded.endpoints:
        if _refers_to(named, endpoint):
            return endpoint

    endpoint_id = id_or_placeholder(named.endpoint) if named.endpoint else _SERVICE_WIDE_ID
    return QueryEndpoint(
        service_id=service_id or id_or_placeholder(named.service),
        id=endpoint_id,
        service_name=named.service,
        name=named.endpoint or "",
    )


def _refers_to(named: NamedEndpoint, endpoint: QueryEndpoint) -> bool:
    """Return whether an entry of `queryEndpoints` refers to this endpoint, by name or by ID."""
    if named.service not in (endpoint.service_name, endpoint.service_id):
        return False
    if endpoint.id == _SERVICE_WIDE_ID:
        return not named.endpoint

    name_or_id = named.endpoint or ""
    return name_or_id in (endpoint.name, endpoint.id)


def with_binding_changes(change: Change, keyring: Keyring, live: LiveOrganization) -> Change:
    """Add to a change the Query API endpoints that it binds its key to, and unbinds it from."""
    if isinstance(change, Forget):
        return change  # keyctl only stops managing the key, and leaves its bindings alone.
    if change.after is None:
        return _unbind_deleted_key(change, live.endpoints)

    if change.before and change.before.id not in live.keys:
        return change  # The key no longer exists, so there is nothing to bind.
    if isinstance(change, OldKeyChange):
        return change  # The update of a rotated-out key already lists the endpoints to unbind.
    if isinstance(change, NewKey):
        return _bind_new_key(change, keyring, live.endpoints)

    if change.after.bindings is None:
        return change  # The manifest does not declare `queryEndpoints` for this key.
    return _rebind_existing_key(change, change.after.bindings, live.endpoints)


def _unbind_deleted_key(delete: Change, live: LiveEndpoints) -> Change:
    """Make a delete unbind its key from every endpoint that lists it."""
    endpoints = live.bound_to(delete.before.id) if delete.before else set()
    return replace(delete, unbinds=sort_endpoints(endpoints))


def _rebind_existing_key(change: Change, declared: Bindings, live: LiveEndpoints) -> Change:
    """Make a change bind the declared endpoints that its key lacks, and unbind the undeclared."""
    bound_endpoints = endpoints_bound_to(change.before, live)
    return replace(
        change,
        binds=sort_endpoints(declared.endpoints - bound_endpoints),
        unbinds=sort_endpoints(_undeclared_endpoints(bound_endpoints, declared)),
    )


def _bind_new_key(change: NewKey, keyring: Keyring, live: LiveEndpoints) -> NewKey:
    """Work out which Query API endpoints must accept a new key, and which must drop older keys.

    Return the change with the first group in `binds`, and the second group in `unbinds`.
    """
    declared = _bindings_of(change.after)
    # In services that the manifest does not manage, the new key inherits the previous key's
    # endpoints, so that queries keep working after a rotation.
    inherited_endpoints = {
        endpoint
        for endpoint in _endpoints_of_previous_key(change, keyring, live)
        if endpoint.service_id not in declared.service_ids
    }
    binds = declared.endpoints | inherited_endpoints

    # In managed services, the previous key loses the endpoints that are not declared.
    unbinds = _undeclared_endpoints(endpoints_bound_to(change.before, live), declared)
    # A key left by an interrupted run may stay in use, so it must not keep more access than the new
    # key gets.
    unbinds |= _endpoints_of_interrupted_creates(keyring, declared, live) - binds
    return replace(change, binds=sort_endpoints(binds), unbinds=sort_endpoints(unbinds))


def _endpoints_of_interrupted_creates(
    keyring: Keyring, declared: Bindings, live: LiveEndpoints
) -> set[QueryEndpoint]:
    """Return the Query API endpoints that still accept a key left behind by an interrupted run.

    `keyring` has all the keys of one manifest entry, and `declared` has that entry's endpoints.
    """
    records = [create.record for create in keyring.unfinished_creates]
    # A standby key is left from a run that stopped while it was delivering the key's secret.
    for standby_key in keyring.standby_keys:
        create_record = standby_key.create_record or standby_key.record
        records.append(create_record._replace(id=standby_key.id))

    endpoints = set()
    for record in records:
        # Only services that the manifest names now, or named when the key was created, count. The
        # endpoints of other services are someone else's to change.
        managed_service_ids = declared.service_ids | _bindings_of(record).service_ids
        for endpoint in live.bound_to(record.id):
            if endpoint.service_id in managed_service_ids:
                endpoints.add(endpoint)
    return endpoints


def _endpoints_of_previous_key(
    change: NewKey, keyring: Keyring, live: LiveEndpoints
) -> set[QueryEndpoint]:
    """Return the endpoints of the key that a new key follows, even if that key no longer exists."""
    if change.before is None and keyring.current:
        # The state has a key, yet the plan replaces none: someone deleted it outside keyctl.
        return _endpoints_of_deleted_key(keyring.current, live)
    return endpoints_bound_to(change.before, live)


def endpoints_bound_to(record: KeyRecord | None, live: LiveEndpoints) -> set[QueryEndpoint]:
    """Return the endpoints that a key is bound to, according to the API or to the key's record."""
    if record is None:
        return set()
    return live.bound_to(record.id) | _bindings_of(record).endpoints


def _endpoints_of_deleted_key(record: KeyRecord, live: LiveEndpoints) -> set[QueryEndpoint]:
    """Return the live endpoints that still list a deleted key, or that were seen to list it."""
    formerly_bound = {endpoint for endpoint in live.all if endpoint in record.was_bound_to}
    return live.bound_to(record.id) | formerly_bound


def _undeclared_endpoints(endpoints: set[QueryEndpoint], declared: Bindings) -> set[QueryEndpoint]:
    """Select the endpoints that the manifest leaves out, in the services that it manages."""
    managed = {endpoint for endpoint in endpoints if endpoint.service_id in declared.service_ids}
    return managed - declared.endpoints


def with_former_bindings(record: KeyRecord, live: LiveEndpoints) -> KeyRecord:
    """Note in a deleted key's record the endpoints that still list the key.

    The next write to such an endpoint drops the deleted key from its list. The note lets the
    handle's next key be bound to the same endpoints all the same.
    """
    if record.ignores_endpoints:
        return record
    return record._replace(was_bound_to=record.was_bound_to | live.bound_to(record.id))
