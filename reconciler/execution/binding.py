"""When a key is bound to its Query API endpoints and unbound, and what a failure means."""

from collections.abc import Iterable

from reconciler.core.errors import Interrupted, KeyctlError
from reconciler.execution.endpoint_writer import Immovable
from reconciler.execution.run import Run
from reconciler.execution.scheduler import Lane, Steps
from reconciler.model.bindings import QueryEndpoint
from reconciler.model.changes import Change, NewKey

# A binding takes seconds to reach the query host, and the API cannot say when it has.
SETTLING = 5.0


def bind_new_key(run: Run, change: NewKey, key_id: str) -> None:
    """Returns once the endpoints can be expected to take the key."""
    for endpoint in change.binds:
        try:
            if not endpoint.made_in_console:  # The plan has said so.
                run.endpoints.put(endpoint, key_id, bound=True)
        except KeyctlError as error:
            if isinstance(error, Interrupted) or not change.revokes:
                raise
            run.reporter.note(f"warning: {change.handle}: {error} Bind it by hand.")
    run.cloud.pause("a binding takes time to reach the query host", SETTLING)


def update(run: Run, change: Change, key_id: str) -> Steps:
    """For a key that stays."""
    for endpoint in change.binds:
        run.endpoints.put(endpoint, key_id, bound=True)
    yield from after_other_keys(run, change)
    for endpoint in {*change.unbinds} & {*run.endpoints.listing(change.handle, key_id)}:
        run.endpoints.put(endpoint, key_id, bound=False)


def after_other_keys(run: Run, change: Change) -> Steps:
    """An endpoint needs one key at least, so a key leaves it only once its new ones have joined."""
    if any(endpoint in run.endpoints.joined for endpoint in change.unbinds):
        yield Lane.LATER


def release(
    run: Run, handle: str, key_id: str, revoking: bool, among: Iterable[QueryEndpoint] | None = None
) -> None:
    """Unbind a key that is on its way out. Unless `revoking`, a passing fault keeps it for now."""
    listing = run.endpoints.listing(handle, key_id)
    for endpoint in listing if among is None else {*among} & {*listing}:
        try:
            if not endpoint.made_in_console:
                run.endpoints.put(endpoint, key_id, bound=False)
        except KeyctlError as error:
            if isinstance(error, Interrupted) or not (revoking or isinstance(error, Immovable)):
                raise
            run.reporter.note(
                f"warning: {handle}: {error} Its entry stays, and can make other tools' edits fail."
            )
