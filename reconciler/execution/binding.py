"""Decides when a key is bound to its Query API endpoints or unbound, and what a failure means."""

from collections.abc import Iterable

from reconciler.core.errors import Interrupted, KeyctlError
from reconciler.execution.endpoint_writer import PermanentEndpointError
from reconciler.execution.run import Run
from reconciler.execution.scheduler import Postpone, ResumableWork
from reconciler.model.bindings import QueryEndpoint
from reconciler.model.changes import Change, NewKey

# A binding takes seconds to reach the query host, and the API cannot say when it has.
SETTLING = 5.0


def bind_new_key(run: Run, change: NewKey, key_id: str) -> None:
    """Add a new key to the Query API endpoints that should accept it, then give them a moment."""
    for endpoint in change.binds:
        if endpoint.made_in_console:
            continue  # The API cannot change an endpoint that was made in the web console.
        try:
            run.endpoints.bind(endpoint, key_id)
        except Interrupted:
            raise
        except KeyctlError as error:
            replaces_revoked_key = change.revokes
            if not replaces_revoked_key:
                raise
            # The old key may have leaked, so a broken endpoint must not delay its replacement.
            run.reporter.note(
                f"warning: {change.handle}: {error} Bind it to that Query API endpoint by hand."
            )

    run.cloud.pause("a Query API endpoint takes time to accept a new key", SETTLING)


def update_bindings(run: Run, change: Change, key_id: str) -> ResumableWork:
    """Bind an existing key to the endpoints that it gains, then unbind it from those it loses.

    In between, the work may pause until the plan's other keys are bound, so that no endpoint is
    left without a key.
    """
    for endpoint in change.binds:
        run.endpoints.bind(endpoint, key_id)

    yield from postpone_until_new_keys_are_bound(run, change)
    unbind_from_removed_endpoints(run, change, key_id)


def unbind_from_removed_endpoints(run: Run, change: Change, key_id: str) -> None:
    """Unbind a key from each endpoint that a change removes and that lists the key.

    Any failure is raised, because the key is not being deleted, and so would keep that access.
    """
    bound_endpoints = run.endpoints.bound_to(change.handle, key_id)
    for endpoint in set(change.unbinds) & set(bound_endpoints):
        run.endpoints.unbind(endpoint, key_id)


def postpone_until_new_keys_are_bound(run: Run, change: Change) -> ResumableWork:
    """Postpone the rest of a change if it unbinds a key from an endpoint that gains another.

    An endpoint needs one key at least, so its new keys must be bound before a key leaves it.
    """
    if any(endpoint in run.endpoints.endpoints_gaining_a_key for endpoint in change.unbinds):
        yield Postpone.UNTIL_NEW_KEYS_ARE_BOUND


def unbind_departing_key(
    run: Run,
    handle: str,
    key_id: str,
    *,
    only_warn_on_failure: bool,
    only_from: Iterable[QueryEndpoint] | None = None,
) -> None:
    """Remove a replaced or unwanted key from the Query API endpoints that list it.

    If `only_from` is given, remove the key from those endpoints only.
    """
    endpoints: Iterable[QueryEndpoint] = run.endpoints.bound_to(handle, key_id)
    if only_from is not None:
        endpoints = set(only_from) & set(endpoints)

    for endpoint in endpoints:
        if endpoint.made_in_console:
            continue  # The API cannot change an endpoint that was made in the web console.
        try:
            run.endpoints.unbind(endpoint, key_id)
        except Interrupted:
            raise
        except KeyctlError as error:
            retry_may_help = not isinstance(error, PermanentEndpointError)
            if retry_may_help and not only_warn_on_failure:
                raise  # The key then stays in the state, so that a later run can try again.
            run.reporter.note(
                f"warning: {handle}: {error} The endpoint still lists the key, which can make "
                "other tools fail when they edit the endpoint."
            )
