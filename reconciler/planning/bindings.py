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
    """Return the endpoints that should accept a key (its bindings), and errors for unknown ones.

    The manifest lists the endpoints in `queryEndpoints`. `record` is what keyctl saved about the
    key earlier, if anything.
    """
    if key.endpoints is None:
        # The manifest says `queryEndpoints: ignore`, or does not have the field at all.
        bindings = Bindings(ignored=True) if key.ignores_endpoints else None
        return ResolvedBindings(bindings, [])

    saved_bindings = _bindings_of(record)
    endpoints, errors = _look_up_endpoints(key, saved_bindings, live)

    # `service_ids` lists the services in which keyctl may edit endpoints. Services that the
    # manifest named earlier stay listed, so that keyctl can still remove the key from them.
    service_ids = saved_bindings.service_ids | {endpoint.service_id for endpoint in endpoints}
    return ResolvedBindings(Bindings(service_ids, frozenset(endpoints)), errors)


def _look_up_endpoints(
    key: DesiredKey, saved_bindings: Bindings, live: LiveEndpoints
) -> tuple[set[QueryEndpoint], list[Diagnostic]]:
    """Return the endpoints that a key's `queryEndpoints` names, and an error for each bad name."""
    endpoints = set()
    errors = []
    for index, named in enumerate(key.endpoints or ()):
        try:
            endpoint = _find_endpoint(named, saved_bindings, live)
        except ValueError as error:
            location = key.location_of("queryEndpoints", index)
            errors.append(Diagnostic(f"{key.handle}: {error}", location))
            # If someone has only renamed the endpoint, the key still needs access to it.
            endpoints |= _find_renamed_endpoint(named, saved_bindings, live)
        else:
            endpoints.add(_with_declared_names(endpoint, named))
    return endpoints, errors


def _find_renamed_endpoint(
    named: NamedEndpoint, recorded: Bindings, live: LiveEndpoints
) -> set[QueryEndpoint]:
    """Return the live endpoint that the state knows by a name which the API no longer finds.

    The failed lookup is an error, but keyctl replaces a leaked key despite errors. If the service
    was only renamed, the new key must still be bound to the endpoint. The set may be empty.
    """
    last_known = _guess_endpoint(named, recorded, service_id=None)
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


def _find_endpoint(
    named: NamedEndpoint, saved_bindings: Bindings, live: LiveEndpoints
) -> QueryEndpoint:
    """Find the Query API endpoint that an item of `queryEndpoints` names, or raise ValueError.

    `live` has the services and endpoints that keyctl has read from the API. Where keyctl could not
    read them, it guesses from the endpoints that it saved for this key earlier (`saved_bindings`).
    """
    if not live.service_names:
        return _guess_endpoint(named, saved_bindings, service_id=None)

    service_id = _find_unique_id("service", named.service, live.service_names)
    if not live.has_read(service_id):
        return _guess_endpoint(named, saved_bindings, service_id=service_id)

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


def _guess_endpoint(
    item: NamedEndpoint, saved_bindings: Bindings, *, service_id: str | None
) -> QueryEndpoint:
    """Find the endpoint that an item of the manifest's `queryEndpoints` means, without the API.

    Prefer an endpoint that keyctl saved in an earlier run (`saved_bindings`).
    """
    for endpoint in saved_bindings.endpoints:
        if _refers_to(item, endpoint):
            return endpoint
    return _endpoint_from_names(item, known_service_id=service_id)


def _endpoint_from_names(item: NamedEndpoint, *, known_service_id: str | None) -> QueryEndpoint:
    """Build an endpoint from the names in an item of the manifest's `queryEndpoints`.

    Only the API can turn a name into an ID, so a placeholder stands in for each unknown ID.
    """
    # An item that gives only a service means the endpoint for the whole service.
    endpoint_id = id_or_placeholder(item.endpoint) if item.endpoint else _SERVICE_WIDE_ID
    return QueryEndpoint(
        service_id=known_service_id or id_or_placeholder(item.service),
        id=endpoint_id,
        service_name=item.service,
        name=item.endpoint or "",
    )


def _refers_to(item: NamedEndpoint, candidate: QueryEndpoint) -> bool:
    """Return whether an item of `queryEndpoints` refers to the `candidate` endpoint.

    An item gives a service and optionally one of its endpoints, each by name or by ID. An item with
    only a service means the service-wide endpoint, which serves the whole service.
    """
    if item.service not in (candidate.service_name, candidate.service_id):
        return False

    name_or_id = item.endpoint or ""
    if candidate.id == _SERVICE_WIDE_ID:
        return not name_or_id
    return name_or_id in (candidate.name, candidate.id)


def with_binding_changes(change: Change, keyring: Keyring, live: LiveOrganization) -> Change:
    """Fill in which Query API endpoints must start or stop accepting a planned change's key.

    To bind a key is to add it to an endpoint's list of accepted keys. `keyring` has all the keys of
    the same manifest entry.
    """
    if isinstance(change, Forget):
        return change  # keyctl only stops managing the key, and leaves its bindings alone.
    if change.after is None:  # The change deletes the key.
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
        unbinds=sort_endpoints(_endpoints_missing_from_manifest(bound_endpoints, declared)),
    )


def _bind_new_key(change: NewKey, keyring: Keyring, live: LiveEndpoints) -> NewKey:
    """Fill in the Query API endpoints that a new key may call, and those that older keys lose.

    The new key is added to the endpoints in `binds`. The key that it replaces, and any key left
    over from an interrupted run, are removed from the endpoints in `unbinds`.
    """
    in_manifest = _bindings_of(change.after)
    granted = in_manifest.endpoints | _endpoints_taken_over_from_old_key(change, keyring, live)

    old_key_endpoints = endpoints_bound_to(change.before, live)
    lost_by_old_key = _endpoints_missing_from_manifest(old_key_endpoints, in_manifest)
    # A leftover key must not have more access than the new key.
    lost_by_leftover_keys = _endpoints_of_leftover_keys(keyring, in_manifest, live) - granted

    lost = lost_by_old_key | lost_by_leftover_keys
    return replace(change, binds=sort_endpoints(granted), unbinds=sort_endpoints(lost))


def _endpoints_taken_over_from_old_key(
    change: NewKey, keyring: Keyring, live: LiveEndpoints
) -> set[QueryEndpoint]:
    """Return the Query API endpoints that a new key takes over from the previous key.

    In a service that the key's `queryEndpoints` has named, the manifest alone decides on access, so
    nothing is taken over there.
    """
    named_service_ids = _bindings_of(change.after).service_ids
    return {
        endpoint
        for endpoint in _endpoints_of_previous_key(change, keyring, live)
        if endpoint.service_id not in named_service_ids
    }


def _endpoints_of_leftover_keys(
    keyring: Keyring, declared: Bindings, live: LiveEndpoints
) -> set[QueryEndpoint]:
    """Return the Query API endpoints that still accept a key left behind by an interrupted run.

    Only the endpoints that keyctl may edit count. Those are in the services that the manifest names
    now (`declared`), or named when the leftover key was created.
    """
    endpoints = set()
    for leftover_key in _leftover_keys(keyring):
        editable_service_ids = declared.service_ids | _bindings_of(leftover_key).service_ids
        for endpoint in live.bound_to(leftover_key.id):
            if endpoint.service_id in editable_service_ids:
                endpoints.add(endpoint)
    return endpoints


def _leftover_keys(keyring: Keyring) -> list[KeyRecord]:
    """List the keys that interrupted runs left behind, each as it was requested from the API."""
    leftover_keys = [create.record for create in keyring.unfinished_creates]
    # A key is on standby if a run created it, but was interrupted while storing its secret.
    for standby_key in keyring.standby_keys:
        # Prefer the record of the request, if keyctl kept it. That record may lack the key's ID.
        as_requested = standby_key.create_record or standby_key.record
        leftover_keys.append(as_requested._replace(id=standby_key.id))
    return leftover_keys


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


def _endpoints_missing_from_manifest(
    endpoints: set[QueryEndpoint], declared: Bindings
) -> set[QueryEndpoint]:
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
