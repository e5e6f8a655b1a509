"""`movedFrom`: a key's files follow it to its new handle."""

from collections.abc import Collection
from pathlib import Path

from reconciler import destinations
from reconciler.destinations import Contexts
from reconciler.execution.run import Run
from reconciler.model.changes import Move
from reconciler.model.destination import Destination, slots
from reconciler.model.lifecycle import Keyring


def renamings(
    contexts: Contexts, move: Move, key_ids: Collection[str]
) -> list[tuple[Path, Destination]]:
    """Each file that a move has yet to rename, and its new place. `key_ids` are the state's."""
    found, declared = [], slots(move.after.destinations)
    for was in contexts.resolve((*move.before.destinations, destinations.DEFAULT)):
        now = was.moved(move.source, move.handle, declared)
        file = was.file(contexts.of(move.source), key_ids)
        if file and file != now.file(contexts.of(move.handle), key_ids):
            found.append((file, now))
    return found


def carry_out(run: Run, move: Move) -> None:
    # The file goes first: a rerun finds it moved already, and the state not yet.
    context, receipt = run.contexts.of(move.handle), move.after.receipt
    for file, destination in renamings(run.contexts, move, run.journal.snapshot().owners()):
        destination.take_over(context, file)
        if renamed := destination.committed(context):
            run.contexts.to_commit.update((file, renamed))
            unmerged = run.publish([file, renamed])
            receipt = receipt and receipt._replace(unmerged=unmerged)
    run.journal.move(move.source, move.handle)
    moved = run.journal[move.handle].current or move.before
    run.journal.step(
        move.handle,
        Keyring.record,
        moved._replace(destinations=move.after.destinations, receipt=receipt),
    )
