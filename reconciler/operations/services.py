"""Reads the Query API endpoints of the organization's services.

The API cannot list the endpoints of a key, so each service that is read costs two requests.
"""

from collections.abc import Collection, Iterable, Mapping
from functools import partial

from reconciler.cloud.client import Cloud
from reconciler.cloud.failures import ApiError
from reconciler.model.bindings import LiveEndpoints, QueryEndpoint
from reconciler.model.manifest import DesiredKey
from reconciler.model.record import KeyRecord
from reconciler.planning.bindings import matching_ids
from reconciler.system.background import map_concurrently

# With these statuses the API refuses the request, so trying again later would not help.
_PERMANENT_ERROR_STATUSES = (400, 403, 404)
_NOTHING_READ = LiveEndpoints()


def named_services(keys: Iterable[DesiredKey], records: Iterable[KeyRecord]) -> set[str]:
    """Return the names or IDs of the services whose Query API endpoints these API keys use.

    `keys` are the keys as the manifest wants them, and `records` as keyctl last applied them.
    """
    services: set[str] = set()
    for key in keys:
        services.update(endpoint.service for endpoint in key.endpoints or ())
    for record in records:
        endpoints_in_use = record.bindings
        if endpoints_in_use:
            services.update(endpoints_in_use.service_ids)
    return services


def read_named_endpoints(cloud: Cloud, services: Collection[str]) -> LiveEndpoints:
    """Read the endpoints of the services with these names or IDs. An error goes in the result."""
    if not services:
        return _NOTHING_READ
    try:
        service_names = cloud.query_api.services()
    except ApiError as error:
        return _without_services(error)

    service_ids: set[str] = set()
    for service in services:
        service_ids.update(matching_ids(service, service_names))
    return _add_endpoints(cloud, LiveEndpoints(service_names), service_ids)


def read_all_endpoints(cloud: Cloud, known: LiveEndpoints = _NOTHING_READ) -> LiveEndpoints:
    """Read the Query API endpoints of all the organization's services.

    `known` is the result of an earlier read, whose services are not read again. An API error is not
    raised, but stored in the result's `read_error`.
    """
    try:
        service_names = known.service_names or cloud.query_api.services()
    except ApiError as error:
        return _without_services(error)

    unread_ids = set(service_names) - known.read_service_ids
    return _add_endpoints(cloud, known._replace(service_names=service_names), unread_ids)


def _without_services(error: ApiError) -> LiveEndpoints:
    return LiveEndpoints(
        read_error=f"the services cannot be read: {error}",
        error_is_temporary=error.status not in _PERMANENT_ERROR_STATUSES,
    )


def _add_endpoints(cloud: Cloud, known: LiveEndpoints, service_ids: set[str]) -> LiveEndpoints:
    """Read these services' Query API endpoints concurrently, and add them to those in `known`.

    A service that cannot be read is skipped, and the result's `read_error` gives the first error.
    """
    ordered_ids = sorted(service_ids)
    answers = map_concurrently(partial(_read_service, cloud, known.service_names), ordered_ids)

    endpoints = list(known.all)
    read_service_ids = set(known.read_service_ids)
    errors = []
    for service_id, answer in zip(ordered_ids, answers, strict=True):
        if isinstance(answer, ApiError):
            errors.append(answer)
        else:
            endpoints += answer
            read_service_ids.add(service_id)

    return LiveEndpoints(
        service_names=known.service_names,
        read_service_ids=frozenset(read_service_ids),
        all=tuple(endpoints),
        read_error=f"a service's endpoints cannot be read: {errors[0]}" if errors else "",
        error_is_temporary=any(error.status not in _PERMANENT_ERROR_STATUSES for error in errors),
    )


def _read_service(
    cloud: Cloud, service_names: Mapping[str, str], service_id: str
) -> list[QueryEndpoint] | ApiError:
    """Return a service's endpoints, or the error, so that the other services are still read."""
    try:
        return cloud.query_api.endpoints(service_id, service_names[service_id])
    except ApiError as error:
        return error
