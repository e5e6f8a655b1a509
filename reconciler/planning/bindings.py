"""Which Query API endpoints each change binds and unbinds."""

from collections.abc import Mapping
from dataclasses import replace

from reconciler.core.errors import Diagnostic
from reconciler.core.text import did_you_mean, quote, quote_all
from reconciler.model.bindings import Bindings, LiveServices, QueryEndpoint, in_order
from reconciler.model.changes import Change, Forget, NewKey, OldKeyChange
from reconciler.model.keys import Live
from reconciler.model.lifecycle import Keyring
from reconciler.model.manifest import DesiredKey, NamedEndpoint
from reconciler.model.record import Record
from reconciler.model.references import is_uuid, presumed_id


def resolve(
    key: DesiredKey, record: Record | None, live: LiveServices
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
            bound.add(replace(_find(named, recorded, live), written=written))
        except ValueError as error:
            # A revocation goes on past this error, and a renamed service must lose no binding.
            bound |= {each for each in live.found if each == _presumed(named, None, recorded)}
            faults.append(Diagnostic(f"{key.handle}: {error}", key.at("queryEndpoints", index)))
    services = recorded.services | {each.service_id for each in bound}
    return Bindings(services, frozenset(bound)), faults


def matching(written: str, names: Mapping[str, str]) -> list[str]:
    """The IDs that a name or a UUID stands for."""
    if written.lower() in names:
        return [written.lower()]
    return [found for found, name in names.items() if name == written]


def _one(kind: str, written: str, names: Mapping[str, str]) -> str:
    if len(found := matching(written, names)) > 1:
        raise ValueError(
            f"the {kind} {quote(written)} is ambiguous. Use one of these IDs: {quote_all(found)}."
        )
    if not found:
        raise ValueError(
            f"unknown {kind} {quote(written)}.{did_you_mean(written, names.values())} keyctl never "
            f"creates one. It can see: {quote_all(sorted(names.values())[:20]) or 'none'}."
        )
    return found[0]


def _find(named: NamedEndpoint, recorded: Bindings, live: LiveServices) -> QueryEndpoint:
    service_id = _one("service", named.service, live.services) if live.services else None
    if service_id is None or not live.knows(service_id):
        return _presumed(named, service_id, recorded)
    there = {each.id: each for each in live.found if each.service_id == service_id}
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
    for each in recorded.bound:
        in_service = named.service in (each.service, each.service_id)
        if in_service and (name in (each.name, each.id) if each.id else not name):
            return each
    service_id = service_id or presumed_id(named.service)
    return QueryEndpoint(service_id, name and presumed_id(name), named.service, name)


def planned(change: Change, ring: Keyring, organization: Live) -> Change:
    """The change, with what it binds and unbinds."""
    before, after, live = change.before, change.after, organization.endpoints
    if isinstance(change, Forget) or (after and before and before.id not in organization.keys):
        return change
    if after is None:
        return replace(change, unbinds=in_order(live.of(before.id) if before else ()))
    if isinstance(change, OldKeyChange) or not (after.bindings or isinstance(change, NewKey)):
        return change
    declared = after.bindings or Bindings()
    has = live.of(before.id) if before else set()
    if before and before.bindings:
        has |= before.bindings.bound
    lost = {each for each in has if each.service_id in declared.services} - declared.bound
    if not isinstance(change, NewKey):
        return replace(change, binds=in_order(declared.bound - has), unbinds=in_order(lost))
    if before is None and ring.current:
        has = live.of(ring.current.id) | {e for e in live.found if e in ring.current.was_bound_to}
    inherited = {each for each in has if each.service_id not in declared.services}
    return replace(change, binds=in_order(declared.bound | inherited), unbinds=in_order(lost))


def with_former(record: Record, live: LiveServices) -> Record:
    """A key that is gone, with the endpoints that still list it."""
    if record.ignores_endpoints:
        return record
    return record._replace(was_bound_to=record.was_bound_to | live.of(record.id))
