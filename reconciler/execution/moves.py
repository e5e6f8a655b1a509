"""`movedFrom`: a key's files follow it to its new handle."""

from collections.abc import Collection
from pathlib import Path

from reconciler import destinations
from reconciler.destinations import DeliveryContexts
from reconciler.execution.run import Run
from reconciler.model.changes import Move
from reconciler.model.destination import Destination, slots_of
from reconciler.model.lifecycle import Keyring


def renamings(
    contexts: DeliveryContexts, move: Move, key_ids: Collection[str]
) -> list[tuple[Path, Destination]]:
    """Each file that a move has yet to rename, and its new place. `key_ids` are the state's."""
    found, declared = [], slots_of(move.after.destinations)
    for was in contexts.effective_destinations((*move.before.destinations, destinations.DEFAULT)):
        now = was.after_move(move.old_handle, move.handle, declared)
        file = was.file_to_move(contexts.for_handle(move.old_handle), key_ids)
        if file and file != now.file_to_move(contexts.for_handle(move.handle), key_ids):
            found.append((file, now))
    return found


def carry_out(run: Run, move: Move) -> None:
    # The file goes first: a rerun finds it moved already, and the state not yet.
    context, receipt = run.contexts.for_handle(move.handle), move.after.receipt
    for file, destination in renamings(
        run.contexts, move, run.journal.snapshot().handles_by_key_id()
    ):
        destination.adopt_file(context, file)
        if renamed := destination.committed_file(context):
            run.contexts.files_to_commit.update((file, renamed))
            unmerged = run.publish([file, renamed])
            receipt = receipt and receipt._replace(pending_merge=unmerged)
    run.journal.move(move.old_handle, move.handle)
    moved = run.journal[move.handle].current or move.before
    run.journal.transition(
        move.handle,
        Keyring.set_current,
        moved._replace(destinations=move.after.destinations, receipt=receipt),
    )
