"""Deletes a key, with the traces that it leaves in endpoints, on disk and in the state."""

from reconciler import destinations
from reconciler.core.errors import KeyctlError
from reconciler.execution import binding
from reconciler.execution.run import Run


def delete_key(run: Run, handle: str, key_id: str, *, is_revocation: bool = False) -> None:
    """Unbind a key from its endpoints, delete it, and remove its secret file and its record.

    A revocation goes ahead even if the key cannot be unbound.
    """
    binding.unbind_departing_key(run, handle, key_id, is_revocation=is_revocation)
    run.cloud.delete_key(key_id)
    run.key_search.exclude_deleted_key(key_id)

    secrets_folder = destinations.DEFAULT
    try:
        secrets_folder.discard(run.contexts.for_handle(handle), key_id)
    except KeyctlError as error:
        run.reporter.note(f"warning: {error} It holds a deleted key, and can be removed.")

    run.journal.drop(key_id, expected_handle=handle)
