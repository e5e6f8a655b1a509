"""Which Query API endpoints each change binds and unbinds."""

from collections.abc import Mapping
from dataclasses import replace

from reconciler.core.errors import Diagnostic
from reconciler.core.text import did_you_mean, quote, quote_all
from reconciler.model.bindings import Bindings, LiveEndpoints, QueryEndpoint, sort_endpoints
from reconciler.model.changes import Change, Forget, NewKey, OldKeyChange
from reconciler.model.keys import LiveOrganization
from reconciler.model.lifecycle import Keyring
from reconciler.model.manifest import DesiredKey, NamedEndpoint
from reconciler.model.record import KeyRecord
from reconciler.model.references import id_or_placeholder, is_uuid


def resolve_declared_endpoints(
    key: DesiredKey, record: KeyRecord | None, live: LiveEndpoints
) -> tuple[Bindings | None, list[Diagnostic]]:
    if key.endpoints is None:
        return Bindings(ignored=True) if key.ignores_endpoints else None, []
    recorded = (record and record.bindings) or Bindings()
    bound, faults = set(), []
    for index, named in enumerate(key.endpoints):
        try:
            written = tuple(
                n.lower() if is_uuid(n) else n for n in (named.service, named.endpoint or "")
            )
            bound.add(replace(_find(named, recorded, live), declared_names=written))
        except ValueError as error:
            # A revocation goes on past this error, and a renamed service must lose no binding.
            bound |= {each for each in live.all if each == _presumed(named, None, recorded)}
            faults.append(
                Diagnostic(f"{key.handle}: {error}", key.location_of("queryEndpoints", index))
            )
    services = recorded.service_ids | {each.service_id for each in bound}
    return Bindings(services, frozenset(bound)), faults


def matching_ids(written: str, names: Mapping[str, str]) -> list[str]:
    """The IDs that a name or a UUID stands for."""
    if written.lower() in names:
        return [written.lower()]
    return [found for found, name in names.items() if name == written]


def _one(kind: str, written: str, names: Mapping[str, str]) -> str:
    if len(found := matching_ids(written, names)) > 1:
        raise ValueError(
            f"the {kind} {quote(written)} is ambiguous. Use one of these IDs: {quote_all(found)}."
        )
    if not found:
        raise ValueError(
            f"unknown {kind} {quote(written)}.{did_you_mean(written, names.values())} keyctl never "
            f"creates one. It can see: {quote_all(sorted(names.values())[:20]) or 'none'}."
        )
    return found[0]


def _find(named: NamedEndpoint, recorded: Bindings, live: LiveEndpoints) -> QueryEndpoint:
    service_id = _one("service", named.service, live.service_names) if live.service_names else None
    if service_id is None or not live.has_read(service_id):
        return _presumed(named, service_id, recorded)
    there = {each.id: each for each in live.all if each.service_id == service_id}
    if named.endpoint is not None:
        names = {each.id: each.name for each in there.values() if each.id}
        return there[_one("endpoint", named.endpoint, names)]
    if "" not in there:
        raise ValueError(
            f"the service {quote(named.service)} has no service-wide Query API endpoint, and "
            "keyctl never creates one. Set it up in the console first."
        )
    return there[""]


def _presumed(named: NamedEndpoint, service_id: str | None, recorded: Bindings) -> QueryEndpoint:
    name = named.endpoint or ""
    for each in recorded.endpoints:
        in_service = named.service in (each.service_name, each.service_id)
        if in_service and (name in (each.name, each.id) if each.id else not name):
            return each
    service_id = service_id or id_or_placeholder(named.service)
    return QueryEndpoint(service_id, name and id_or_placeholder(name), named.service, name)


def with_binding_changes(change: Change, ring: Keyring, organization: LiveOrganization) -> Change:
    """The change, with what it binds and unbinds."""
    before, after, live = change.before, change.after, organization.endpoints
    if isinstance(change, Forget) or (after and before and before.id not in organization.keys):
        return change
    if after is None:
        return replace(change, unbinds=sort_endpoints(live.bound_to(before.id) if before else ()))
    if isinstance(change, OldKeyChange) or not (after.bindings or isinstance(change, NewKey)):
        return change
    declared = after.bindings or Bindings()
    has = live.bound_to(before.id) if before else set()
    if before and before.bindings:
        has |= before.bindings.endpoints
    lost = {each for each in has if each.service_id in declared.service_ids} - declared.endpoints
    if not isinstance(change, NewKey):
        return replace(
            change, binds=sort_endpoints(declared.endpoints - has), unbinds=sort_endpoints(lost)
        )
    if before is None and ring.current:
        has = live.bound_to(ring.current.id) | {
            e for e in live.all if e in ring.current.was_bound_to
        }
    inherited = {each for each in has if each.service_id not in declared.service_ids}
    return replace(
        change, binds=sort_endpoints(declared.endpoints | inherited), unbinds=sort_endpoints(lost)
    )


def with_former_bindings(record: KeyRecord, live: LiveEndpoints) -> KeyRecord:
    """A key that is gone, with the endpoints that still list it."""
    if record.ignores_endpoints:
        return record
    return record._replace(was_bound_to=record.was_bound_to | live.bound_to(record.id))
