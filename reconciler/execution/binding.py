"""Decides when a key is bound to its Query API endpoints or unbound, and what a failure means."""

from collections.abc import Iterable

from reconciler.core.errors import Interrupted, KeyctlError
from reconciler.execution.endpoint_writer import PermanentEndpointError
from reconciler.execution.run import Run
from reconciler.execution.scheduler import Chain, Lane
from reconciler.model.bindings import QueryEndpoint
from reconciler.model.changes import Change, NewKey

# A binding takes seconds to reach the query host, and the API cannot say when it has.
SETTLING = 5.0


def bind_new_key(run: Run, change: NewKey, key_id: str) -> None:
    """Bind a new key to its Query API endpoints, and wait until they should accept it.

    If the new key replaces a revoked one, a failed binding is only a warning, because no endpoint
    may hold up a revocation.
    """
    for endpoint in change.binds:
        if endpoint.made_in_console:
            continue  # The API cannot change such an endpoint, and the plan has said so.
        try:
            run.endpoints.bind(endpoint, key_id)
        except Interrupted:
            raise
        except KeyctlError as error:
            if not change.revokes:
                raise
            run.reporter.note(f"warning: {change.handle}: {error} Bind it by hand.")

    run.cloud.pause("a binding takes time to reach the query host", SETTLING)


def update_bindings(run: Run, change: Change, key_id: str) -> Chain:
    """Bind an existing key to the endpoints that it gains, then unbind it from those it loses."""
    for endpoint in change.binds:
        run.endpoints.bind(endpoint, key_id)

    yield from wait_for_other_bindings(run, change)

    bound_endpoints = run.endpoints.bound_to(change.handle, key_id)
    for endpoint in set(change.unbinds) & set(bound_endpoints):
        run.endpoints.unbind(endpoint, key_id)


def wait_for_other_bindings(run: Run, change: Change) -> Chain:
    """Postpone the rest of a change if it unbinds a key from an endpoint that gains another.

    An endpoint needs one key at least, so its new keys must be bound before a key leaves it.
    """
    if any(endpoint in run.endpoints.gaining_keys for endpoint in change.unbinds):
        yield Lane.LATER


def unbind_departing_key(
    run: Run,
    handle: str,
    key_id: str,
    *,
    is_revocation: bool,
    only_from: Iterable[QueryEndpoint] | None = None,
) -> None:
    """Unbind a key that is on its way out from its Query API endpoints, or only from some.

    A temporary failure is raised, so that the key is kept until a later run can unbind it. A
    permanent failure, or any failure during a revocation, is only a warning.
    """
    endpoints: Iterable[QueryEndpoint] = run.endpoints.bound_to(handle, key_id)
    if only_from is not None:
        endpoints = set(only_from) & set(endpoints)

    for endpoint in endpoints:
        if endpoint.made_in_console:
            continue  # The API cannot change such an endpoint.
        try:
            run.endpoints.unbind(endpoint, key_id)
        except Interrupted:
            raise
        except KeyctlError as error:
            if not is_revocation and not isinstance(error, PermanentEndpointError):
                raise
            run.reporter.note(
                f"warning: {handle}: {error} Its entry stays, and can make other tools' edits fail."
            )
