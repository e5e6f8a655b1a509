"""Deletes a key, with the traces that it leaves in endpoints, on disk and in the state."""

from reconciler import destinations
from reconciler.core.errors import KeyctlError
from reconciler.execution import binding
from reconciler.execution.run import Run


def delete_key(run: Run, handle: str, key_id: str, *, even_if_unbind_fails: bool = False) -> None:
    """Delete an API key, along with its local secret file and its entry in the state.

    The key is first removed (unbound) from the Query API endpoints that list it. If that fails
    temporarily, this raises and keeps the key, so that a later run can try again. Pass
    `even_if_unbind_fails` when the key's access must end now.
    """
    binding.unbind_departing_key(run, handle, key_id, only_warn_on_failure=even_if_unbind_fails)
    run.cloud.delete_key(key_id)
    run.key_search.exclude_deleted_key(key_id)  # The API's list may show the key a while longer.

    # A key that declares no destination has its secret in a file in the local secrets folder.
    secrets_folder = destinations.DEFAULT
    try:
        secrets_folder.discard(run.contexts.for_handle(handle), key_id)
    except KeyctlError as error:
        run.reporter.note(
            f"warning: {error} That file holds the secret of a deleted key, so you can remove the "
            "file."
        )

    run.journal.drop(key_id, expected_handle=handle)
