"""Reads Query API endpoints. There is no look-up from a key, so each service costs two requests."""

from collections.abc import Collection, Iterable
from concurrent.futures import ThreadPoolExecutor

from reconciler.cloud.client import Cloud
from reconciler.cloud.failures import ApiError
from reconciler.model.bindings import LiveEndpoints
from reconciler.model.manifest import DesiredKey
from reconciler.model.record import KeyRecord
from reconciler.planning.bindings import matching_ids
from reconciler.planning.checks.endpoints import ends_a_key
from reconciler.plans.plan import Plan

_AT_ONCE = 16


def named_services(keys: Iterable[DesiredKey], records: Iterable[KeyRecord | None]) -> set[str]:
    """Names and IDs."""
    recorded = (record.bindings for record in records if record and record.bindings)
    named = {named.service for key in keys for named in key.endpoints or ()}
    return named.union(*(bindings.service_ids for bindings in recorded))


def needs_all(draft: Plan) -> bool:
    """Whether it replaces or deletes a key, which may be bound anywhere."""
    handles = {recovery.create.handle for recovery in draft.recoveries}
    handles |= {change.handle for change in draft.changes if ends_a_key(change, draft)}
    return bool(handles - draft.handles_ignoring_endpoints)


def _is_a_fault(error: ApiError) -> bool:
    return error.status not in (400, 403, 404)


def read_endpoints(
    cloud: Cloud, named: Collection[str] | None, known: LiveEndpoints | None = None
) -> LiveEndpoints:
    """`known`, with the endpoints of these services added. None stands for all."""
    known = known or LiveEndpoints()
    try:
        services = known.service_names or cloud.queries.services()
    except ApiError as error:
        return LiveEndpoints(
            read_error=f"the services cannot be read: {error}",
            error_is_temporary=_is_a_fault(error),
        )
    wanted = {*services} if named is None else {i for n in named for i in matching_ids(n, services)}
    found, done, trouble = list(known.all), {*known.read_service_ids}, ""
    may_pass = False
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        asked = {
            i: pool.submit(cloud.queries.endpoints, i, services[i]) for i in sorted(wanted - done)
        }
        for service_id, answer in asked.items():
            try:
                found += answer.result()
                done.add(service_id)
            except ApiError as error:
                trouble = trouble or f"a service's endpoints cannot be read: {error}"
                may_pass |= _is_a_fault(error)
    return LiveEndpoints(services, frozenset(done), tuple(found), trouble, may_pass)
