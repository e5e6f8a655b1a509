"""When a key is bound to its Query API endpoints and unbound, and what a failure means."""

from collections.abc import Iterable

from reconciler.core.errors import Interrupted, KeyctlError
from reconciler.execution.endpoint_writer import Immovable
from reconciler.execution.run import Run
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
            if isinstance(error, Interrupted) or not change.answers_a_leak:
                raise
            run.reporter.note(f"warning: {change.handle}: {error} Bind it by hand.")
    run.cloud.pause("a binding takes time to reach the query host", SETTLING)


def update(run: Run, change: Change, key_id: str) -> None:
    """For a key that stays. Its old keys lose what it loses."""
    for endpoint in change.binds:
        run.endpoints.put(endpoint, key_id, bound=True)
    # The current key goes last, since it is what shows the next plan that work is left.
    for each in (*({*run.journal[change.handle].key_ids} - {key_id}), key_id):
        for endpoint in {*change.unbinds} & {*run.endpoints.listing(change.handle, each)}:
            run.endpoints.put(endpoint, each, bound=False)


def release(
    run: Run, handle: str, key_id: str, hurried: bool, among: Iterable[QueryEndpoint] | None = None
) -> None:
    """Unbind a key that is on its way out. Unless `hurried`, a passing fault keeps it for now."""
    listing = run.endpoints.listing(handle, key_id)
    for endpoint in listing if among is None else {*among} & {*listing}:
        try:
            if not endpoint.made_in_console:
                run.endpoints.put(endpoint, key_id, bound=False)
        except KeyctlError as error:
            if isinstance(error, Interrupted) or not (hurried or isinstance(error, Immovable)):
                raise
            run.reporter.note(
                f"warning: {handle}: {error} Its entry stays, and can make other tools' edits fail."
            )
